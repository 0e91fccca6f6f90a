"""Pictures of waves and cycles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.ends.cycle import Cycle
from torchorb.ends.wave import Wave
from torchorb.meshes.conversion import mesh_of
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
from torchorb.report.equilibrium_figures import Layout
from torchorb.report.sampling import MOST_COMPONENTS, cross_sections, on_even_grid

Trajectory = Callable[[np.ndarray], np.ndarray]
"""Times -> the states in physical space, (times, state...)."""
_MOST_SHOWN = 24  # waves or cycles; more would be too small to read
_POINTS, _POINTS_PER_ELEMENT = 2000, 16  # at least, so that a drawn curve shows no corners
_COLUMNS = 4  # of panels, unless one wave or cycle needs more


def panel_count(layout: Layout) -> int:
    return {0: 2, 3: 1}.get(len(layout.domain), min(layout.components, MOST_COMPONENTS))


def motion_title(
    label: str, unstable: float, period: float, speed: float = 0.0, frequency: float = 0.0
) -> str:
    """The title of a cycle, or of a wave if the period is zero."""
    rates = {"period": f"{period:.6g}"} if period else {"speed": f"{speed:.4g}"}
    rates |= {"frequency": f"{frequency:.4g}"} if frequency else {}
    text = ", ".join(f"{name} {value}" for name, value in rates.items())
    separator = ",\n" if len(rates) > 1 else ", "
    return f"{label}: {text}{separator}{unstable:g} unstable"


def _draw_vectors(panels: Sequence[Any], layout: Layout, at: Trajectory, edges: np.ndarray) -> None:
    """Draw the plane of the two components that vary most, and all components against time."""
    # Even steps within each element follow a fast jump, which even steps in time would cut off.
    steps = np.linspace(0, len(edges) - 1, max(_POINTS, _POINTS_PER_ELEMENT * len(edges)))
    states, duration = at(times := np.interp(steps, range(len(edges)), edges)), edges[-1]
    names = layout.names or [f"u[{i}]" for i in range(states.shape[1])]
    shown = np.resize(np.sort(np.argsort(-np.ptp(states, axis=0))[:2]), 2)
    panels[0].plot(*states[:, shown].T, color=RESULT)
    panels[0].plot(*states[0, shown], "ko", ms=3)
    panels[0].set(xlabel=plain(names[shown[0]]), ylabel=plain(names[shown[1]]))
    draw_series(panels[1], times, states, names)
    panels[1].set(xlabel="t", xlim=(0, duration))


def draw_motion(
    panels: Sequence[Any], layout: Layout, at: Trajectory, edges: np.ndarray, title: str
) -> None:
    """Draw states into `panel_count` panels; in 2D and 3D, only those at time zero.

    `edges` are the times from zero to the last one shown, closer where the motion is fast.
    """
    duration = edges[-1]
    panels[0].set_title(plain(title), fontsize=9)
    if not layout.domain:
        _draw_vectors(panels, layout, at, edges)
        return
    if len(layout.domain) == 3:
        draw_section(panels[0], cross_sections(at(np.zeros(1))[0]), layout.domain[2])
        return
    is_plane = len(layout.domain) == 2
    states = at(np.zeros(1))[0] if is_plane else at(np.linspace(0, duration, 400))
    if layout.components == 1:
        states = states[None]
    elif not is_plane:
        states = states.swapaxes(0, 1)
    across, up = layout.domain if is_plane else (duration, *layout.domain)
    fields = on_even_grid(states[: len(panels)], layout.walls)
    for axes, layer in zip(panels, layers(fields, layout.names), strict=True):
        add_colour_bar(show_field(axes, layer.values, (0, across, 0, up), layer.scale), axes, layer)
        axes.set(xlabel="x" if is_plane else "t", ylabel="y" if is_plane else "x")


def _draw(panels: Sequence[Any], end: Wave | Cycle) -> None:
    if isinstance(end, Cycle):
        edges = mesh_of(end.curve).edges[0].cpu().numpy()
        title = motion_title(end.label, end.unstable_dimension, end.period)
    else:
        edges = np.array([0, 1 / (max(map(abs, end.turns)) or 1)])
        title = motion_title(end.label, end.unstable_dimension, 0.0, end.speed, end.frequency)
    draw_motion(panels, Layout.of(end.system), end.at, edges, title)


def motions_figure(ends: Sequence[Wave | Cycle]) -> Figure:
    """Every component over one period, or while a wave crosses the domain; in 2D, at time zero."""
    shown = ends[:_MOST_SHOWN]
    each = max(counts := [panel_count(Layout.of(end.system)) for end in shown])
    abreast = min(len(shown), max(1, _COLUMNS // each))
    rows = math.ceil(len(shown) / abreast)
    figure = new_figure(3.4 * abreast * each, 2.7 * rows)
    for index, end in enumerate(shown):
        places = range(index * each + 1, index * each + 1 + counts[index])
        _draw([figure.add_subplot(rows, abreast * each, place) for place in places], end)
    return figure
