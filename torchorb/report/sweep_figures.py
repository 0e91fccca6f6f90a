"""The picture of a sweep: curves over one parameter, or maps over two."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchorb.io.sweep_table import PICTURE, SweepTable
from torchorb.refinement.orbit import Status
from torchorb.report.canvas import NOISE, new_figure, plain, save, without_noise

_STATUS_COLOURS = {
    Status.CONVERGED: "#a6d8a8",
    Status.UNDER_RESOLVED: "#f0c419",
    Status.LOCAL_MINIMUM: "#e07000",
    Status.NEAR_MISS: "#e377c2",
    Status.COLLAPSED: "#8c564b",
    Status.CHAIN: "#7b4fb0",
    Status.DIVERGED: "#c81e1e",
    Status.OUT_OF_BUDGET: "#222222",
    Status.NO_END: "#5b7f95",
    Status.UNFINISHED: "#cccccc",
}
_STATUS_SCALE = {
    "cmap": ListedColormap([_STATUS_COLOURS[status] for status in Status]),
    "vmin": -0.5,
    "vmax": len(Status) - 0.5,
}
_MOST_NAMED_CURVES = 10  # matplotlib's colours repeat after these
_MOST_ROWS_OF_MAPS = 8  # more would be too small to read

Series = dict[str, np.ndarray]
"""The indices of the members that differ only along the axes, under a label that names the rest."""


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _axes_and_series(sweep: SweepTable) -> tuple[list[str], Series]:
    """The one or two parameters with the most values are the axes, and the rest part the series.

    An input that tells no further members apart, such as a parameter that moves in step with
    another, plays no part.
    """
    parameters = sorted(sweep.varied.items(), key=lambda item: -len(set(item[1])))
    keys: list[tuple[Any, ...]] = [()] * len(sweep.orbits)
    axes: list[str] = []
    labels: list[list[str]] = [[] for _ in keys]
    inputs: list[tuple[str, Any]] = [*parameters, *sweep.options.items()]
    for place, (name, values) in enumerate(inputs):
        longer = [(*key, value) for key, value in zip(keys, values, strict=True)]
        if len(set(longer)) == len(set(keys)):
            continue
        keys = longer
        if place < len(parameters) and len(axes) < 2:
            axes.append(name)
        else:
            for label, value in zip(labels, values, strict=True):
                label.append(f"{name} = {_text(value)}")
    series: dict[str, list[int]] = {}
    for member, label in enumerate(labels):
        series.setdefault(plain(", ".join(label)), []).append(member)
    in_given_order = [name for name in sweep.varied if name in axes]
    return in_given_order, {label: np.array(members) for label, members in series.items()}


def _status_codes(sweep: SweepTable) -> np.ndarray:
    codes = {status: float(code) for code, status in enumerate(Status)}
    return np.array([codes[status] for status in sweep.statuses])


def _results(sweep: SweepTable) -> list[tuple[str, np.ndarray]]:
    *free, (_, arc_length) = sweep.results()
    # An orbit to a wave or a cycle has no length of its own, so this one jumps with its interval.
    is_truncated = any(orbit and orbit.ends for orbit in sweep.orbits)
    title = "arc length, as truncated" if is_truncated else "arc length"
    return [*((plain(name), values) for name, values in free), (title, arc_length)]


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _draw_map(axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, scale: Any) -> Any:
    """Cells if the members fill most of a grid, and else dots."""
    (xs, columns), (ys, rows) = (np.unique(each, return_inverse=True) for each in (x, y))
    if len(xs) * len(ys) > 2 * len(values):
        return axes.scatter(x, y, c=values, **scale)
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = values
    return axes.pcolormesh(_cell_edges(xs), _cell_edges(ys), cells, **scale)


def _as_curves(sweep: SweepTable, name: str, series: Series) -> Figure:
    x, results, is_named = sweep.varied[name], _results(sweep), len(series) <= _MOST_NAMED_CURVES
    heights = [2.2] * len(results) + [0.3 + 0.2 * min(len(series), _MOST_NAMED_CURVES)]
    figure = new_figure(8, 1.3 + sum(heights))
    *panels, strip = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for axes, (title, values) in zip(panels, results, strict=True):
        for label, members in series.items():
            members = members[np.argsort(x[members], kind="stable")]
            size = 6 if len(members) <= 100 else 2
            axes.plot(x[members], values[members], ".-", label=label, markersize=size)
        if len(found := values[np.isfinite(values)]):
            without_noise(axes, found)
        else:
            axes.set_yticks([])
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
    if 1 < len(series) <= _MOST_NAMED_CURVES:
        panels[0].legend(fontsize=8)

    rows, codes = np.zeros(len(x)), _status_codes(sweep)
    for row, members in enumerate(series.values()):
        rows[members] = row
    _draw_map(strip, x, rows, codes, _STATUS_SCALE)
    # Among thousands, the cell of a single failure is narrower than a pixel.
    failed = np.array(sweep.statuses) != Status.CONVERGED
    strip.scatter(x[failed], rows[failed], c=codes[failed], marker="|", **_STATUS_SCALE)
    strip.set(xlabel=plain(name), ylabel="status", ylim=(len(series) - 0.5, -0.5))
    labels = list(series) if is_named and len(series) > 1 else []
    strip.set_yticks(range(len(labels)), labels, fontsize=8)
    return figure


def _colour_scale(values: np.ndarray) -> dict[str, float]:
    """One for all series, and never so fine as to show only a solver's error."""
    found = values[np.isfinite(values)]
    low, high = (found.min(), found.max()) if len(found) else (0.0, 0.0)
    size = max(-low, high)
    margin = 0.1 * (size or 1.0) if high - low <= NOISE * size else 0.0
    return {"vmin": low - margin, "vmax": high + margin}


def _as_maps(sweep: SweepTable, names: Sequence[str], series: Series) -> Figure:
    x, y = (sweep.varied[name] for name in names)
    results, codes = _results(sweep), _status_codes(sweep)
    shown = list(series.items())[:_MOST_ROWS_OF_MAPS]
    figure = new_figure(4.2 * (len(results) + 1), 0.9 + 3.2 * len(shown))
    grid = figure.subplots(len(shown), len(results) + 1, sharex=True, sharey=True, squeeze=False)
    for (*panels, last), (label, members) in zip(grid, shown, strict=True):
        for axes, (title, values) in zip(panels, results, strict=True):
            drawn = _draw_map(axes, x[members], y[members], values[members], _colour_scale(values))
            figure.colorbar(drawn, ax=axes)
            axes.set_title(f"{title}\n{label}".strip(), fontsize=10)
        _draw_map(last, x[members], y[members], codes[members], _STATUS_SCALE)
        last.set_title(f"status\n{label}".strip(), fontsize=10)
        panels[0].set_ylabel(plain(names[1]))
    for axes in grid[-1]:
        axes.set_xlabel(plain(names[0]))
        axes.locator_params("x", nbins=5)
    return figure


def sweep_figure(sweep: SweepTable) -> Figure:
    """The free parameters, the arc length and the status. Only orbits have the first two."""
    names, series = _axes_and_series(sweep)
    title = sweep.system
    if (first := next(filter(None, sweep.orbits), None)) and not {"from", "to"} & {*sweep.options}:
        title += f": {first.origin} → {first.destination}"
    if len(names) == 1:
        figure = _as_curves(sweep, names[0], series)
    else:
        figure = _as_maps(sweep, names, series)
        if len(series) > _MOST_ROWS_OF_MAPS:
            title += f" (the first {_MOST_ROWS_OF_MAPS} of {len(series)} combinations)"
    figure.suptitle(plain(title))
    keys = [
        Patch(color=_STATUS_COLOURS[status], label=f"{status} ({number})")
        for status, number in Counter(sweep.statuses).most_common()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 4), frameon=False)
    return figure


def draw_sweep(sweep: SweepTable, folder: Path) -> Path:
    return save(sweep_figure(sweep), folder / PICTURE)
