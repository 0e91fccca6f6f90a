"""Putting fields from other people's grids onto torchorb's."""

import numpy as np

from torchorb.errors import InputError
from torchorb.spaces.base import Space
from torchorb.spaces.walls.polynomials import chebyshev_points

Positions = tuple[np.ndarray | None, ...]
"""Along each spatial axis, where a file gives them."""
_SLACK = 0.05  # of a step, for positions that were written with few digits


def _roughness(values: np.ndarray) -> float:
    spectrum = abs(np.fft.rfft(values))
    return float(spectrum[..., 3 * spectrum.shape[-1] // 4 :].max())


def _from_chebyshev(values: np.ndarray) -> float:
    return _roughness(np.concatenate([values, values[..., -2:0:-1]], axis=-1))


def _periodic(values: np.ndarray, x: np.ndarray | None, length: float, name: str) -> np.ndarray:
    if x is None:  # drop a last point that repeats the first, if the field is smoother without it
        repeats = np.allclose(values[..., 0], values[..., -1], 0, 1e-5 * abs(values).max())
        is_closed = repeats and _roughness(values[..., :-1]) < 0.1 * _roughness(values)
        return values[..., :-1] if is_closed else values
    step = np.ptp(x) / (len(x) - 1)
    is_even = abs(x - x[0] - step * np.arange(len(x))).max() <= _SLACK * step
    if abs(np.ptp(x) - length) <= _SLACK * step:
        values, x = values[..., :-1], x[:-1]
    elif abs(np.ptp(x) + step - length) > (_SLACK * step if is_even else np.diff(x).max()):
        raise InputError(
            f"its {name} covers a length of {np.ptp(x) + step:.6g}, and the domain has {length:.6g}"
        )
    if not is_even:
        from scipy.interpolate import make_interp_spline

        closed = np.concatenate([values, values[..., :1]], axis=-1)
        spline = make_interp_spline(np.r_[x, x[0] + length], closed, 5, axis=-1, bc_type="periodic")
        return spline(np.arange(len(x)) * length / len(x))
    cells = x[0] / step
    if abs(cells - round(cells)) <= _SLACK:
        return np.roll(values, round(cells), axis=-1)
    turns = np.exp(-2j * np.pi * np.arange(len(x) // 2 + 1) * x[0] / length)
    return np.fft.irfft(np.fft.rfft(values) * turns, len(x))


def _walled(values: np.ndarray, x: np.ndarray | None, length: float, name: str) -> np.ndarray:
    """The low wall may be anywhere, and the points need not reach the walls."""
    from scipy.interpolate import BarycentricInterpolator, make_interp_spline

    count = values.shape[-1]
    wanted = length / 2 * chebyshev_points(count)
    if x is None:
        even = _walled(values, np.linspace(0, length, count), length, name)
        return even if _from_chebyshev(even) < 0.1 * _from_chebyshev(values) else values
    steps, x = np.diff(x), x - (x[0] + x[-1]) / 2
    if not -_SLACK * steps.mean() <= length - np.ptp(x) <= 1.05 * (steps[0] + steps[-1]):
        raise InputError(
            f"its {name} covers a length of {np.ptp(x):.6g}, and the domain has {length:.6g}"
        )
    if (abs(x - wanted) <= _SLACK * np.gradient(wanted)).all():
        return values
    if (
        max(steps[0], steps[-1]) < 8 / count * steps.max() < 0.5 * steps.max()
    ):  # as Gauss points lie
        return BarycentricInterpolator(x, values, axis=-1)(wanted)
    return make_interp_spline(x, values, 7, axis=-1)(wanted)


def on_own_grid(space: Space, fields: np.ndarray, positions: Positions) -> np.ndarray:
    """(..., x, y) values at the given positions, or at those that their smoothness suggests."""
    count = len(space.resolution)
    for axis, x in enumerate(positions or (None,) * count):
        values, name = np.moveaxis(fields, axis - count, -1), "xyz"[axis]
        if x is not None:
            if x[0] > x[-1]:
                values, x = values[..., ::-1], x[::-1]
            if not (np.diff(x) > 0).all():
                raise InputError(f"its {name} neither rises nor falls throughout")
            if np.array_equal(x - x[0], np.arange(len(x))) and abs(len(x) - space.domain[axis]) > 1:
                x = None  # only the points' numbers
        place = _walled if space.walls[axis] else _periodic
        fields = np.moveaxis(place(values, x, space.domain[axis], name), -1, axis - count)
    return np.ascontiguousarray(fields)
