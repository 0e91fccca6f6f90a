"""Pictures of waves and cycles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.ends.cycle import Cycle
from torchorb.ends.wave import Wave
from torchorb.report.canvas import (
    RESULT,
    add_colour_bar,
    draw_series,
    layers,
    new_figure,
    plain,
    show_field,
)
from torchorb.report.channel_figures import draw_section
from torchorb.report.sampling import MOST_COMPONENTS, cross_sections, on_even_grid

_MOST_SHOWN = 24  # waves or cycles; more would be too small to read
_COLUMNS = 4  # of panels, unless one wave or cycle needs more


def _panel_count(end: Wave | Cycle) -> int:
    space = end.system.space()
    return {0: 2, 3: 1}.get(len(space.domain), min(space.components, MOST_COMPONENTS))


def _title(end: Wave | Cycle) -> str:
    if isinstance(end, Cycle):
        rates = {"period": f"{end.period:.6g}"}
    else:
        rates = {"speed": f"{end.speed:.4g}"}
        rates |= {"frequency": f"{end.frequency:.4g}"} if end.frequency else {}
    text = ", ".join(f"{name} {value}" for name, value in rates.items())
    separator = ",\n" if len(rates) > 1 else ", "
    return plain(f"{end.label}: {text}{separator}{end.unstable_dimension} unstable")


def _draw_vectors(panels: Sequence[Any], end: Wave | Cycle, duration: float) -> None:
    """Draw the plane of the two components that vary most, and all components against time."""
    states = end.at(times := np.linspace(0, duration, 2000))
    names = end.system.names or [f"u[{i}]" for i in range(states.shape[1])]
    shown = np.resize(np.sort(np.argsort(-np.ptp(states, axis=0))[:2]), 2)
    panels[0].plot(*states[:, shown].T, color=RESULT)
    panels[0].plot(*states[0, shown], "ko", ms=3)
    panels[0].set(xlabel=plain(names[shown[0]]), ylabel=plain(names[shown[1]]))
    draw_series(panels[1], times, states, names)
    panels[1].set(xlabel="t", xlim=(0, duration))


def _draw(panels: Sequence[Any], end: Wave | Cycle) -> None:
    space = end.system.space()
    duration = end.period if isinstance(end, Cycle) else 1 / (max(map(abs, end.turns)) or 1)
    panels[0].set_title(_title(end), fontsize=9)
    if not space.domain:
        _draw_vectors(panels, end, duration)
        return
    if len(space.domain) == 3:
        draw_section(panels[0], cross_sections(end.u), space.domain[2])
        return
    is_plane = len(space.domain) == 2
    states = end.u if is_plane else end.at(np.linspace(0, duration, 400))
    if space.components == 1:
        states = states[None]
    elif not is_plane:
        states = states.swapaxes(0, 1)
    across, up = space.domain if is_plane else (duration, *space.domain)
    fields = on_even_grid(states[: len(panels)], space.walls)
    for axes, layer in zip(panels, layers(fields, end.system.names), strict=True):
        add_colour_bar(show_field(axes, layer.values, (0, across, 0, up), layer.scale), axes, layer)
        axes.set(xlabel="x" if is_plane else "t", ylabel="y" if is_plane else "x")


def motions_figure(ends: Sequence[Wave | Cycle]) -> Figure:
    """Every component over one period, or while a wave crosses the domain; in 2D, at time zero."""
    shown = ends[:_MOST_SHOWN]
    each = max(map(_panel_count, shown))
    abreast = min(len(shown), max(1, _COLUMNS // each))
    rows = math.ceil(len(shown) / abreast)
    figure = new_figure(3.4 * abreast * each, 2.7 * rows)
    for index, end in enumerate(shown):
        places = range(index * each + 1, index * each + 1 + _panel_count(end))
        _draw([figure.add_subplot(rows, abreast * each, place) for place in places], end)
    return figure
