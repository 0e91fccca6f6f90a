"""Panels for flows in a channel: streaks and rolls, and a projection of state space."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.refinement.orbit import Orbit
from torchorb.report.canvas import as_gif, colours, draw_path, new_figure, plain, show_field
from torchorb.report.sampling import even_in_length, snapshots, window

_ARROWS = 16  # along each axis of a cross-section; more would hide its colours
_FRAMES = 48  # of an animation, which then lasts about six seconds
_STREAKS = "u, mean along x; arrows: (w, v)"


def _rolls(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z, y = (((np.arange(_ARROWS) + 0.5) * n / _ARROWS).astype(int) for n in fields.shape[-2:])
    return fields[2][..., z[:, None], y], fields[1][..., z[:, None], y]


def draw_section(
    axes: Any, fields: np.ndarray, width: float, every: np.ndarray | None = None
) -> tuple[Any, Any]:
    """Draw a cross-section, (3, z, y), and return its image of streaks and its arrows of rolls.

    Colours and lengths are scaled to suit `every`, (3, count, z, y).
    """
    every = fields if every is None else every
    size = max(float(abs(every[0]).max()), 1e-12)
    image = show_field(axes, fields[0], (0, width, -1, 1), colours(np.array([-size, size])))
    middles = (np.arange(_ARROWS) + 0.5) / _ARROWS
    longest = max(float(np.hypot(*_rolls(every)).max()), 1e-3 * size)
    places = np.meshgrid(width * middles, 2 * middles - 1, indexing="ij")
    arrows = axes.quiver(*places, *_rolls(fields), pivot="mid", scale=0.7 * _ARROWS * longest)
    axes.set(aspect="equal", xlabel="z", ylabel="y", yticks=[-1, 0, 1])
    return image, arrows


def draw_sections(figure: Figure, cells: Any, orbit: Orbit) -> None:
    labels, fields = snapshots(orbit, 9)
    panels = cells.subgridspec(3, 3).subplots().ravel()
    for index, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        image, _ = draw_section(axes, fields[:, index], orbit.domain[2], fields)
        axes.set_title(label, fontsize=10)
        axes.label_outer()
    figure.colorbar(image, ax=list(panels), label=_STREAKS, shrink=0.7)


def draw_state_space(axes: Any, orbit: Orbit) -> None:
    """Project an orbit onto the line between its ends and the leading direction across it."""
    times = np.linspace(*window(orbit), 200)
    times = np.union1d(times, even_in_length(orbit, np.linspace(0, 1, 200)))
    y = orbit.positions[1]
    weights = np.sqrt(np.gradient(y) / np.gradient(y).sum() / orbit.u[0, 0, :, 0].size)[:, None]
    states = np.concatenate([orbit.u[:1], orbit.at(times), orbit.u[-1:]])
    points = ((states - states[0]) * weights).reshape(len(states), -1)
    chord = points[-1] / max(float(np.linalg.norm(points[-1])), 1e-300)
    rest = points - np.outer(along := points @ chord, chord)
    values, vectors = np.linalg.eigh(rest @ rest.T)
    across = vectors[:, -1] * np.sqrt(max(values[-1], 0))
    draw_path(axes, orbit, along, across)
    axes.set(xlabel="towards the destination", ylabel="leading direction across")


def animation(orbit: Orbit) -> bytes:
    labels, fields = snapshots(orbit, _FRAMES)
    figure = new_figure(6, 4.2)
    image, arrows = draw_section(figure.add_subplot(), fields[:, 0], orbit.domain[2], fields)
    figure.colorbar(image, label=_STREAKS, shrink=0.8)

    def show(number: int) -> None:
        image.set_data(fields[0, number].T)
        arrows.set_UVC(*_rolls(fields[:, number]))
        figure.suptitle(plain(f"{orbit.origin} → {orbit.destination}, {labels[number]}"))

    return as_gif(figure, show, _FRAMES)
