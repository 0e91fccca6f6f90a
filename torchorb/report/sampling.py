"""The times and points at which to draw an orbit."""

from collections.abc import Sequence

import numpy as np

from torchorb.refinement.orbit import Orbit
from torchorb.spaces.walls.polynomials import chebyshev_points, values_at

MOST_COMPONENTS = 6  # of a field that are drawn, so that each panel stays readable


def even_in_angle(orbit: Orbit, count: int) -> np.ndarray:
    return orbit.s0 - orbit.S / np.tan(np.linspace(1e-9, np.pi - 1e-9, count))


def even_in_length(orbit: Orbit, shares: np.ndarray) -> np.ndarray:
    """The times at which the given shares of the arc length have been travelled."""
    steps = np.linalg.norm(np.diff(orbit.u.reshape(len(orbit.u), -1), axis=0), axis=1)
    times = orbit.s.clip(orbit.s[1], orbit.s[-2])
    return np.interp(shares * steps.sum(), np.r_[0, steps.cumsum()], times)


def window(orbit: Orbit) -> tuple[float, float]:
    """The times between which the orbit does more than stay with its ends."""
    if orbit.ends is None:
        early, late = even_in_length(orbit, np.array([0.003, 0.997]))
        margin = 0.15 * (late - early) or 1.0
        return early - margin, late + margin
    before, after = (3 * orbit.S + 2 * end.times[-1] for end in orbit.ends)
    return max(orbit.s[1], -before), min(orbit.s[-2], after)


def even_in_time(orbit: Orbit, count: int) -> np.ndarray:
    """Within the window, and at any finer nodes."""
    times, nodes = np.linspace(*window(orbit), count), between_nodes(orbit)
    return np.union1d(times, nodes[(nodes > times[0]) & (nodes < times[-1])])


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


def cross_sections(fields: np.ndarray) -> np.ndarray:
    """(..., x, y, z) fields of a channel -> their means along x, (..., z, y), on even grids."""
    return on_even_grid(fields.mean(-3).swapaxes(-2, -1), (False, True))


def is_complex(names: Sequence[str]) -> bool:
    """Whether components so named are the real and imaginary parts of complex fields."""
    parts = [f"{part} {name[3:]}" for name in names[::2] for part in ("Re", "Im")]
    return bool(names) and list(names) == parts


def components_of(orbit: Orbit, states: np.ndarray) -> np.ndarray:
    """(count, state...) -> (components, count, x, y) on even grids."""
    grid = states.shape[states.ndim - len(orbit.domain) :]
    fields = states.reshape(len(states), -1, *grid)
    fields = cross_sections(fields) if len(grid) == 3 else on_even_grid(fields, orbit.walls)
    return fields.swapaxes(0, 1)[:MOST_COMPONENTS]


def histories(orbit: Orbit) -> np.ndarray:
    """A 1D field, with all time mapped to a finite axis; if an end moves, over the window."""
    times = np.linspace(*window(orbit), 1200) if orbit.ends else even_in_angle(orbit, 900)
    return components_of(orbit, orbit.at(times))


def snapshots(orbit: Orbit, count: int) -> tuple[list[str], np.ndarray]:
    """2D fields at even steps of arc length, both ends included; if one moves, of time."""
    if orbit.ends:
        times = np.linspace(*window(orbit), count)
        return [f"s = {time:.3g}" for time in times], components_of(orbit, orbit.at(times))
    times = even_in_length(orbit, np.linspace(0, 1, count))[1:-1]
    labels = ["s = −∞", *(f"s = {time:.3g}" for time in times), "s = ∞"]
    return labels, components_of(
        orbit, np.concatenate([orbit.u[:1], orbit.at(times), orbit.u[-1:]])
    )
