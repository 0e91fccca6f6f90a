"""Cycles that attract, or that repel: a trajectory is followed until it repeats itself.

Its steps are the integrator's own, so no time scale is assumed, and the lap comes with a mesh that
resolves the jumps of a relaxation oscillation.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.features import features
from torchorb.equations.base import FIXED, System, VectorField
from torchorb.integrate import radau
from torchorb.integrate.trajectories import Limits, Trajectories
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import States

_TOLERANCE = 1e-6  # of a step; a lap is only a guess for the solver
_STEPS_PER_STAGE, _STAGES = 96, 9  # steps before the first look for a lap, and the usual looks
_MOST_STAGES = 40  # enough for several laps with dozens of fast oscillations in each
_FOREVER = 1e30  # a member at rest gets there in a few dozen steps
_ESCAPE = 1e6  # times a typical size
_SAMPLES_PER_ELEMENT = _SHORTEST_LAP = 12  # both in steps of the integrator
_CLOSED = 5e-3  # of a lap's extent; the chords between samples stray by a tenth of that
_SAME_DURATION = 0.01  # two laps whose times agree so well are one that repeats
_AT_REST = 1e-4  # of the state's size


class Lap(NamedTuple):
    """Rising times from zero, and the states (times, size) at them."""

    times: np.ndarray
    x: np.ndarray


class Fate(NamedTuple):
    lap: Lap | None = None
    is_wandering: bool = False
    """It has neither repeated, come to rest nor escaped."""


def _last_returns(path: Tensor, last: Tensor, is_scaled: bool) -> Tensor:
    """Where paths (members, samples, features) last passed their states with the numbers `last`.

    The places are in samples, and NaN for a path that never did. Distances count against the range
    of what came after; with `is_scaled`, in each component.
    """
    ago = torch.arange(path.shape[1], device=path.device)
    back = path.take_along_dim((last[:, None] - ago).clamp_min(0)[..., None], dim=1)
    back = back - back[:, :1]
    ranges = (back.cummax(1).values - back.cummin(1).values)[:, 1:]
    largest = ranges.amax(2, keepdim=True)
    units = (ranges.maximum(1e-6 * largest) if is_scaled else largest) + 1e-300
    offsets, chords = back[:, :-1] / units, back.diff(dim=1) / units
    shares = -(offsets * chords).sum(2) / (chords.square().sum(2) + 1e-300)
    gaps = (offsets + shares[..., None] * chords).norm(dim=2)
    is_return = (gaps < _CLOSED) & (shares >= 0) & (shares <= 1) & (ago[:-1] >= _SHORTEST_LAP)
    is_return &= (chords * back[:, 1:2] / units).sum(2) > 0
    distance = (ago[:-1] + shares).where(is_return, torch.inf).amin(1)
    return (last - distance).nan_to_num(neginf=torch.nan)


def _at_places(paths: Trajectories, places: Tensor) -> Trajectories:
    """Each member's sample at a place (members,) that may lie between two."""
    before = places.nan_to_num(0).long().clamp(0, paths.times.shape[1] - 2)[:, None]
    share = places - before[:, 0]

    def between(early: Tensor, late: Tensor) -> Tensor:
        return torch.lerp(early, late, share.view(-1, *[1] * (early.ndim - 1)))

    return paths.combine(between, paths.sample(before), paths.sample(before + 1))


def _last_laps(field: VectorField, paths: Trajectories) -> Tensor:
    """The places at which the members' last laps begin, or NaN.

    The last two laps must close and take as long; in chaos, any state comes back in the end.
    """
    path, is_scaled = features(field, field.unpack(paths.x)), not field.space.resolution
    last = paths.counts() - 1
    begin = _last_returns(path, last, is_scaled)
    earlier_end = begin.nan_to_num(0).long()
    places = _last_returns(path, earlier_end, is_scaled), earlier_end.double(), begin
    first, second, third = (_at_places(paths, each).times[:, 0] for each in places)
    ratio = (second - first) / (paths.last().times[:, 0] - third)
    return begin.where((ratio - 1).abs() <= _SAME_DURATION, torch.nan)


def _fate_on(path: Trajectories, begin: float, sense: float, size: float) -> Fate:
    """Of one member on the host, whose last lap begins at the given place."""
    first = _at_places(path, path.times.new_tensor([begin]))
    rest = slice(int(begin) + 2, int(path.counts()))
    times = np.r_[0, (path.times[0, rest] - first.times[0]).numpy()]
    x = torch.cat([first.x[0], path.x[0, rest]]).numpy()
    if np.ptp(x, axis=0).max() < _AT_REST * min(size, abs(x).max()):
        return Fate()
    return Fate(Lap(times, x) if sense > 0 else Lap(times[-1] - times[::-1], x[::-1]))


def fates_of(
    field: VectorField, starts: Tensor, senses: Tensor, size: float, duration: float = 0.0
) -> list[Fate]:
    """Of the trajectories from states (members, size), in the senses of time (members,) of ±1.

    `size` is that of a typical state. The ensemble is integrated in stages, after each of which the
    members whose fate is known leave it. A lap must show after two stages in a row, since chaos too
    can follow an unstable cycle for two laps. Members get further stages while they have lasted
    less than `duration`, as fast oscillations use up the steps long before a slow lap repeats.
    """
    # A population may fall by many decades and recover; a field's small modes do not matter.
    floor = size * (0.1 if field.space.resolution else 1e-6)
    sizes, steps = starts.new_tensor(size), _STEPS_PER_STAGE
    limits = Limits(_FOREVER, _TOLERANCE, _ESCAPE * size, sizes=sizes, floor=floor, steps=steps)
    fates = [Fate(is_wandering=True)] * len(starts)
    members, paths = torch.arange(len(starts), device=starts.device), None
    had_lap = torch.zeros_like(members, dtype=torch.bool)
    for stage in range(1, _MOST_STAGES + 1):
        more, could_go_on = radau.follow(field.rhs, starts, limits, FIXED, senses[members])
        paths = more if paths is None else paths.followed_by(more)
        begins = _last_laps(field, paths.padded(paths.times.shape[1] + 1))
        is_known = ~could_go_on | (begins.isfinite() & had_lap)
        for row in is_known.nonzero()[:, 0].tolist():
            member, path = int(members[row]), paths.select([row]).to(CPU)
            begin, sense = float(begins[row]), float(senses[member])
            fates[member] = _fate_on(path, begin, sense, size) if could_go_on[row] else Fate()
        goes_on = ~is_known
        if stage >= _STAGES:
            goes_on &= paths.last().times[:, 0] < duration
        if not goes_on.any():
            break
        members, paths, had_lap = (
            members[goes_on],
            paths.select(goes_on),
            begins.isfinite()[goes_on],
        )
        starts = paths.last().x[:, 0]
    return fates


def loop_along(system: System, field: VectorField, lap: Lap) -> Cycle:
    from scipy.interpolate import CubicSpline

    steps = len(lap.times) - 1
    count = 2 * max(2, steps // (2 * _SAMPLES_PER_ELEMENT)) + 1
    mesh = ElementMesh.single(
        np.interp(np.linspace(0, steps, count + 1), range(steps + 1), lap.times)
    )
    x = torch.from_numpy(CubicSpline(lap.times, lap.x)(mesh.times()[0].numpy()))
    modes = field.states(x.to(field.device)).modes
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
