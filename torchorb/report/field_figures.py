"""Panels for orbits of fields: space-time plots, snapshots and animations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchorb.refinement.orbit import Orbit
from torchorb.report.canvas import as_gif, colours, component_label, new_figure, plain, show_field
from torchorb.report.sampling import histories, snapshots, window

_FRAMES = 48  # of an animation, which then lasts about six seconds
_LABEL_INCHES = 0.55  # the room that one label of the time axis needs


def _round_times(orbit: Orbit, least_gap: float) -> np.ndarray:
    """Round values whose places on the mapped axis are far enough apart to label."""
    step = np.diff(MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, orbit.S))[0]
    times = step * (round(orbit.s0 / step) + np.array([0, -2, 2, -5, 5, -10, 10, -20, 20]))
    kept, places = [], [0, np.pi]
    for time in times:
        place = np.arctan2(orbit.S, orbit.s0 - time)
        if min(abs(np.subtract(places, place))) > least_gap:
            kept.append(time)
            places.append(place)
    return np.array(kept)


def draw_history_of_field(axes: Any, orbit: Orbit, field: np.ndarray, scale: dict[str, Any]) -> Any:
    axes.set(xlabel="s", ylabel="x")
    if orbit.ends:
        return show_field(axes, field, (*window(orbit), 0, orbit.domain[0]), scale)
    image = show_field(axes, field, (0, np.pi, 0, orbit.domain[0]), scale)
    inches = axes.get_position().width * axes.figure.get_figwidth()
    times = _round_times(orbit, np.pi * _LABEL_INCHES / inches)
    places = np.arctan2(orbit.S, orbit.s0 - times)
    axes.set_xticks(
        [0, *places, np.pi], ["−∞", *(f"{t + 0:g}".replace("-", "−") for t in times), "∞"]
    )
    return image


def draw_histories(figure: Figure, cells: Any, orbit: Orbit, guess: Orbit | None) -> None:
    """Guess and result: above each other for one component, else side by side for each."""
    results = histories(orbit)
    shown = {"guess": histories(guess), "result": results} if guess else {"result": results}
    shape = (len(shown), 1) if len(results) == 1 else (len(results), len(shown))
    panels = (
        cells.subgridspec(*shape, hspace=0.45, wspace=0.16).subplots().reshape(len(results), -1)
        if len(shown) * len(results) > 1
        else np.array([[figure.add_subplot(cells)]])
    )
    for index, row in enumerate(panels):
        scale = colours(results[index], results)
        for axes, (title, fields) in zip(row, shown.items(), strict=True):
            image = draw_history_of_field(axes, orbit, fields[index], scale)
            axes.set_title(title * (not index), fontsize=10)
            if panels.size > 1:
                axes.label_outer()
        figure.colorbar(
            image, ax=list(row), label=component_label(orbit, index), fraction=0.04, pad=0.02
        )


def draw_plane(
    axes: Any, orbit: Orbit, field: np.ndarray, title: str, scale: dict[str, Any]
) -> Any:
    image = show_field(axes, field, (0, orbit.domain[0], 0, orbit.domain[1]), scale)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return image


def draw_snapshots(figure: Figure, cells: Any, orbit: Orbit) -> None:
    """Eight of one component, or four of each."""
    is_single = orbit.u.ndim == 3
    labels, fields = snapshots(orbit, 8 if is_single else 4)
    panels = (
        cells.subgridspec(2 if is_single else len(fields), 4).subplots().reshape(len(fields), -1)
    )
    for index, (row, series) in enumerate(zip(panels, fields, strict=True)):
        for axes, label, field in zip(row, labels, series, strict=True):
            image = draw_plane(axes, orbit, field, label, colours(series, fields))
        figure.colorbar(image, ax=list(row), label=component_label(orbit, index), shrink=0.7)


def animation(orbit: Orbit) -> bytes:
    labels, fields = snapshots(orbit, _FRAMES)
    figure, images = new_figure(4.6 * len(fields), 4), []
    for index, series in enumerate(fields):
        axes = figure.add_subplot(1, len(fields), index + 1)
        images.append(draw_plane(axes, orbit, series[0], "", colours(series, fields)))
        figure.colorbar(images[-1], ax=axes, label=component_label(orbit, index), shrink=0.8)

    def show(number: int) -> None:
        for image, series in zip(images, fields, strict=True):
            image.set_data(series[number].T)
        figure.suptitle(plain(f"{orbit.origin} → {orbit.destination}, {labels[number]}"))

    return as_gif(figure, show, _FRAMES)
