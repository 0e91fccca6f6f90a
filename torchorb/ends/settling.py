"""Cycles that attract, or that repel: a trajectory is followed until it repeats itself.

Its steps are the integrator's own, so no time scale is assumed, and the lap comes with a mesh that
resolves the jumps of a relaxation oscillation.
"""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.motions import Cycle
from torchorb.ends.recurrences import features
from torchorb.equations.base import System, VectorField
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.spaces.base import States

_TOLERANCE = 1e-7
_STEPS_PER_LOOK, _LOOKS = 500, 20
_STEPS_PER_ELEMENT = 12
_CLOSED = 5e-3  # of a lap's extent; the chords between steps stray by a tenth of that
_SAME_DURATION = 0.01
_AT_REST = 1e-4  # of the state's size


class Lap(NamedTuple):
    """Rising times from zero, and the states (times, size) at them."""

    times: np.ndarray
    x: np.ndarray


class Fate(NamedTuple):
    lap: Lap | None = None
    is_wandering: bool = False
    """It has neither repeated, come to rest nor escaped."""


def _steps(
    field: VectorField, start: Tensor, sense: int, size: float
) -> Iterator[tuple[float, np.ndarray]]:
    from scipy.integrate import LSODA

    def velocity(_: float, x: np.ndarray) -> np.ndarray:
        return sense * field.rhs(torch.tensor(x[None, None]))[0, 0].numpy()

    def jacobian(_: float, x: np.ndarray) -> np.ndarray:
        return sense * field.jacobian(torch.tensor(x[None, None]), field.size)[0, 0].numpy()

    # A population may fall by many decades and recover; a field's small modes do not matter.
    floor = _TOLERANCE * size * (0.1 if field.space.resolution else 1e-6)
    solver = LSODA(velocity, 0, start.numpy(), 1e30, rtol=_TOLERANCE, atol=floor, jac=jacobian)
    while solver.step() is None and solver.status == "running":
        if not solver.step_size > 1e-12 * solver.t:  # it blows up
            return
        yield solver.t, solver.y


def _last_return(path: np.ndarray, is_scaled: bool) -> float | None:
    """The place, in steps, at which a path (steps, features) last passed its final state.

    Distances count against the range of what came after; with `is_scaled`, in each component.
    """
    back = path[::-1] - path[-1]
    ranges = (np.maximum.accumulate(back) - np.minimum.accumulate(back))[1:]
    largest = ranges.max(1, keepdims=True)
    units = (np.maximum(ranges, 1e-6 * largest) if is_scaled else largest) + 1e-300
    offsets, chords = back[:-1] / units, np.diff(back, axis=0) / units
    shares = -(offsets * chords).sum(1) / (np.square(chords).sum(1) + 1e-300)
    gaps = np.linalg.norm(offsets + shares.clip(0, 1)[:, None] * chords, axis=1)
    is_return = (gaps < _CLOSED) & (shares >= 0) & (shares <= 1)
    is_return &= (chords * back[1] / units).sum(1) > 0
    is_return[:_STEPS_PER_ELEMENT] = False
    first = int(is_return.argmax())
    return len(path) - 1 - first - shares[first] if is_return.any() else None


def _last_lap(field: VectorField, times: np.ndarray, x: np.ndarray) -> Lap | None:
    """If the last two laps close and take as long; in chaos, any state comes back in the end."""
    path = features(field, field.unpack(torch.tensor(x))).numpy()
    is_scaled = not field.space.resolution
    if (place := _last_return(path, is_scaled)) is None:
        return None
    step = int(place)
    if (earlier := _last_return(path[: step + 1], is_scaled)) is None:
        return None
    before, begin = np.interp([earlier, place], range(len(times)), times)
    if abs((times[step] - before) / (times[-1] - begin) - 1) > _SAME_DURATION:
        return None
    first = x[step] + (place - step) * (x[step + 1] - x[step])
    return Lap(np.r_[0, times[step + 2 :] - begin], np.vstack([first, x[step + 2 :]]))


def fate_of(field: VectorField, start: Tensor, sense: int, size: float) -> Fate:
    """Of the trajectory from a state (size,), forwards or backwards; `size` is a typical one."""
    steps, taken = _steps(field, start, sense, size), [(0.0, start.numpy())]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # a step that fails ends the trajectory
        for _ in range(_LOOKS):
            taken += (more := list(islice(steps, _STEPS_PER_LOOK)))
            times, x = (np.array(each) for each in zip(*taken, strict=True))
            if len(more) < _STEPS_PER_LOOK or not abs(x[-1]).max() < 1e12 * size:
                return Fate()
            if not (lap := _last_lap(field, times, x)):
                continue
            if np.ptp(lap.x, axis=0).max() < _AT_REST * min(size, abs(lap.x).max()):
                return Fate()
            return Fate(lap if sense > 0 else Lap(lap.times[-1] - lap.times[::-1], lap.x[::-1]))
    return Fate(is_wandering=True)


def loop_along(system: System, field: VectorField, lap: Lap) -> Cycle:
    from scipy.interpolate import CubicSpline

    steps = len(lap.times) - 1
    count = 2 * max(2, steps // (2 * _STEPS_PER_ELEMENT)) + 1
    mesh = ElementMesh.single(
        np.interp(np.linspace(0, steps, count + 1), range(steps + 1), lap.times)
    )
    modes = field.unpack(torch.from_numpy(CubicSpline(lap.times, lap.x)(mesh.times()[0].numpy())))
    curve = Curves.single(States(modes, field.space.resolution), mesh)
    return Cycle(
        system=system, curve=curve, operation=field.space.turn_towards(modes[-1], modes[0])
    )


def starts_astride(lap: Lap) -> list[Tensor]:
    """A state just within a lap and one just outside, from which nested cycles are reached."""
    low, high = lap.x.min(0), lap.x.max(0)
    widest = (high - low).argmax()
    outermost = lap.x[lap.x[:, widest].argmax()]
    step = 0.02 * (high - low) * (np.arange(len(low)) == widest)
    return [torch.tensor(outermost + side * step) for side in (-1, 1)]
