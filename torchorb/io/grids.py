"""Putting fields from other people's grids onto torchorb's."""

import numpy as np

from torchorb.errors import InputError
from torchorb.spaces.base import Space
from torchorb.spaces.walls.polynomials import chebyshev_points

Positions = tuple[np.ndarray | None, ...]
"""Along each spatial axis, where a file gives them."""
_SLACK = 0.05  # of a step, for positions that were written with few digits
_SMOOTHER = 0.1  # of the finest waves' size; interpolation alone changes that by far less


def _roughness(values: np.ndarray) -> float:
    spectrum = abs(np.fft.rfft(values))
    return float(spectrum[..., 3 * spectrum.shape[-1] // 4 :].max())


def _from_chebyshev(values: np.ndarray) -> float:
    return _roughness(np.concatenate([values, values[..., -2:0:-1]], axis=-1))


def _periodic(values: np.ndarray, x: np.ndarray | None, length: float, name: str) -> np.ndarray:
    if x is None:  # drop a last point that repeats the first, if the field is smoother without it
        repeats = np.allclose(values[..., 0], values[..., -1], 0, 1e-5 * abs(values).max())
        is_closed = repeats and _roughness(values[..., :-1]) < _SMOOTHER * _roughness(values)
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
    assert x is not None, "`with_wall_points` finds those that a file leaves out"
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


def is_smoother_if_even(values: np.ndarray) -> bool:
    """Whether values between walls are clearly smoother on even points than on Chebyshev points."""
    even = _walled(values, np.linspace(0, 1, values.shape[-1]), 1.0, "x")
    return _from_chebyshev(even) < _SMOOTHER * _from_chebyshev(values)


def rising(space: Space, fields: np.ndarray, positions: Positions) -> tuple[np.ndarray, Positions]:
    """Turn the axes whose positions fall, and drop positions that only number the points."""
    kept = []
    for axis, x in enumerate(positions, -len(positions)):
        if x is not None and x[0] > x[-1]:
            fields, x = np.flip(fields, axis), x[::-1]
        is_count = x is not None and np.array_equal(x - x[0], np.arange(len(x)))
        kept.append(None if is_count and abs(fields.shape[axis] - space.domain[axis]) > 1 else x)
    return fields, tuple(kept)


def on_own_grid(space: Space, fields: np.ndarray, positions: Positions) -> np.ndarray:
    """(..., x, y) values at rising positions. A periodic axis that has none is even."""
    count = len(space.resolution)
    for axis, x in enumerate(positions):
        values, name = np.moveaxis(fields, axis - count, -1), "xyz"[axis]
        if x is not None and not (np.diff(x) > 0).all():
            raise InputError(f"its {name} neither rises nor falls throughout")
        place = _walled if space.walls[axis] else _periodic
        fields = np.moveaxis(place(values, x, space.domain[axis], name), -1, axis - count)
    return np.ascontiguousarray(fields)
