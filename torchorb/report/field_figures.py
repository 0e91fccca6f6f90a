"""Panels for orbits of fields: space-time plots, snapshots and animations."""

from itertools import count
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.refinement.orbit import Orbit
from torchorb.report.canvas import add_colour_bar, as_gif, layers, new_figure, plain, show_field
from torchorb.report.sampling import histories, snapshots, window

_FRAMES = 48  # of an animation, which then lasts about six seconds
_LABEL_INCHES = 0.42  # the room that one label of the time axis needs
_LEEWAY = 0.17  # of that room: how far a label may move to reach a round time


def _roundest(low: float, high: float) -> float:
    """The number between these that takes the fewest digits."""
    power = 10.0 ** np.ceil(np.log10(max(abs(low), abs(high))))
    steps = (power * factor / 10**digits for digits in count() for factor in (1, 0.5, 0.2))
    step = next(step for step in steps if np.ceil(low / step) * step <= high)
    return float(np.ceil(low / step) * step)


def _round_times(orbit: Orbit, inches: float) -> np.ndarray:
    """Round times at nearly even places along a mapped axis of this length."""
    intervals = 2 * max(2, int(inches / _LABEL_INCHES / 2))
    places = np.pi / intervals * (np.arange(1, intervals)[:, None] + [-_LEEWAY, _LEEWAY])
    return np.array([_roundest(*bounds) for bounds in orbit.s0 - orbit.S / np.tan(places)])


def draw_history_of_field(axes: Any, orbit: Orbit, field: np.ndarray, scale: dict[str, Any]) -> Any:
    axes.set(xlabel="s", ylabel="x")
    axes.tick_params("x", labelsize=8)
    if orbit.ends:
        return show_field(axes, field, (*window(orbit), 0, orbit.domain[0]), scale)
    image = show_field(axes, field, (0, np.pi, 0, orbit.domain[0]), scale)
    inches = axes.get_position().width * axes.figure.get_figwidth()
    times = _round_times(orbit, inches)
    places = np.arctan2(orbit.S, orbit.s0 - times)
    axes.set_xticks(
        [0, *places, np.pi], ["−∞", *(f"{t + 0:g}".replace("-", "−") for t in times), "∞"]
    )
    return image


def draw_histories(figure: Figure, cells: Any, orbit: Orbit, guess: Orbit | None) -> None:
    """Guess and result: above each other for one component, else side by side for each."""
    curves = {"guess": guess, "result": orbit}
    shown = {key: layers(histories(curve), orbit.names) for key, curve in curves.items() if curve}
    results = shown["result"]
    shape = (len(shown), 1) if len(results) == 1 else (len(results), len(shown))
    panels = (
        cells.subgridspec(*shape, hspace=0.45, wspace=0.16).subplots().reshape(len(results), -1)
        if len(shown) * len(results) > 1
        else np.array([[figure.add_subplot(cells)]])
    )
    for index, row in enumerate(panels):
        scale = results[index].scale
        for axes, (title, fields) in zip(row, shown.items(), strict=True):
            image = draw_history_of_field(axes, orbit, fields[index].values, scale)
            axes.set_title(title * (not index), fontsize=10)
            if panels.size > 1:
                axes.label_outer()
        add_colour_bar(image, list(row), results[index], fraction=0.04, pad=0.02)


def draw_plane(
    axes: Any, orbit: Orbit, field: np.ndarray, title: str, scale: dict[str, Any]
) -> Any:
    image = show_field(axes, field, (0, orbit.domain[0], 0, orbit.domain[1]), scale)
    axes.set(title=title, aspect="equal", xlabel="x", ylabel="y")
    return image


def draw_snapshots(figure: Figure, cells: Any, orbit: Orbit) -> None:
    """Eight of one component, or four of each."""
    is_single = orbit.u.ndim == 3
    labels, fields = snapshots(orbit, 8 if is_single else 4)
    panels = (
        cells.subgridspec(2 if is_single else len(fields), 4).subplots().reshape(len(fields), -1)
    )
    for row, layer in zip(panels, layers(fields, orbit.names), strict=True):
        for axes, label, field in zip(row, labels, layer.values, strict=True):
            image = draw_plane(axes, orbit, field, label, layer.scale)
            axes.label_outer()
        add_colour_bar(image, list(row), layer, shrink=0.7)


def animation(orbit: Orbit) -> bytes:
    labels, fields = snapshots(orbit, _FRAMES)
    shown = layers(fields, orbit.names)
    figure, images = new_figure(4.6 * len(shown), 4), []
    for index, layer in enumerate(shown, 1):
        axes = figure.add_subplot(1, len(shown), index)
        images.append(draw_plane(axes, orbit, layer.values[0], "", layer.scale))
        add_colour_bar(images[-1], axes, layer, shrink=0.8)

    def show(number: int) -> None:
        for image, layer in zip(images, shown, strict=True):
            image.set_data(layer.values[number].T)
        figure.suptitle(plain(f"{orbit.origin} → {orbit.destination}, {labels[number]}"))

    return as_gif(figure, show, _FRAMES)
