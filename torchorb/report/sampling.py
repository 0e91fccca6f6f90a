"""The times and points at which to draw an orbit."""

import numpy as np

from torchorb.refinement.orbit import Orbit
from torchorb.spaces.polynomials import chebyshev_points, values_at

MOST_COMPONENTS = 6


def even_in_angle(orbit: Orbit, count: int) -> np.ndarray:
    return orbit.s0 - orbit.S / np.tan(np.linspace(1e-9, np.pi - 1e-9, count))


def even_in_length(orbit: Orbit, shares: np.ndarray) -> np.ndarray:
    """The times at which the given shares of the arc length have been travelled."""
    steps = np.linalg.norm(np.diff(orbit.u.reshape(len(orbit.u), -1), axis=0), axis=1)
    times = orbit.s.clip(orbit.s[1], orbit.s[-2])
    return np.interp(shares * steps.sum(), np.r_[0, steps.cumsum()], times)


def smooth(orbit: Orbit) -> np.ndarray:
    """States close enough to be joined by straight lines, however many turns the curve makes."""
    if orbit.edges is None:
        return orbit.at(even_in_angle(orbit, 900))
    return orbit.at(between_nodes(orbit))


def between_nodes(orbit: Orbit) -> np.ndarray:
    nodes = orbit.s[1:-1]
    return np.interp(
        np.linspace(0, len(nodes) - 1, max(900, 3 * len(nodes))), range(len(nodes)), nodes
    )


def on_even_grid(fields: np.ndarray, walls: tuple[bool, ...]) -> np.ndarray:
    """(..., x, y) fields at the centres of enough equal cells to look smooth."""
    for axis, is_wall in enumerate(walls, -len(walls)):
        values, count = np.moveaxis(fields, axis, -1), fields.shape[axis]
        cells = max(count, 128 // len(walls))
        if is_wall:
            series = np.linalg.inv(values_at(chebyshev_points(count), count))
            values = values @ (series @ values_at((2 * np.arange(cells) + 1) / cells - 1, count))
        elif cells > count:
            values = np.fft.irfft(
                np.fft.rfft(values, norm="forward")[..., : (count + 1) // 2], cells, norm="forward"
            )
        fields = np.moveaxis(values, -1, axis)
    return fields


def components_of(orbit: Orbit, states: np.ndarray) -> np.ndarray:
    """(count, state...) -> (components, count, x, y) on even grids."""
    grid = states.shape[states.ndim - len(orbit.domain) :]
    fields = on_even_grid(states.reshape(len(states), -1, *grid), orbit.walls)
    return fields.swapaxes(0, 1)[:MOST_COMPONENTS]


def histories(orbit: Orbit) -> np.ndarray:
    """A 1D field, with all time mapped to a finite axis."""
    return components_of(orbit, orbit.at(even_in_angle(orbit, 900)))


def snapshots(orbit: Orbit, count: int) -> tuple[list[str], np.ndarray]:
    """2D fields at even steps of arc length, both ends included."""
    times = even_in_length(orbit, np.linspace(0, 1, count))[1:-1]
    labels = ["s = −∞", *(f"s = {time:.3g}" for time in times), "s = ∞"]
    return labels, components_of(
        orbit, np.concatenate([orbit.u[:1], orbit.at(times), orbit.u[-1:]])
    )
