"""Where a path comes nearest a state, up to symmetry; and so whether two ends are the same."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import InvariantSolution
from torchorb.meshes.conversion import mesh_of
from torchorb.spaces.base import Resolved, Space, States
from torchorb.symmetry.operations import Operation

_ZOOMS = (0.3, 0.05, 0.005)  # of the samples' spacing: the widths of successive parabolas
_STRANDS = 3  # a long cycle passes a state several times, and samples cannot tell which is nearest


def _squared_gaps(space: Space, target: Tensor, states: Tensor) -> np.ndarray:
    return space.distances(target, states).square().numpy()


def passing(
    space: Space, path: Callable[[Tensor], Tensor], times: np.ndarray, target: Tensor
) -> tuple[Operation, float, float]:
    """The symmetry and the time that bring a path, times -> modes, nearest; and the distance."""
    gaps = _squared_gaps(space, target, path(torch.from_numpy(times)))
    dips = np.flatnonzero((gaps <= np.r_[gaps[1:], np.inf]) & (gaps <= np.r_[np.inf, gaps[:-1]]))
    dips = dips[gaps[dips].argsort()[:_STRANDS]]
    best, least = times[dips], gaps[dips]
    for zoom in _ZOOMS if len(times) > 1 else ():  # to the vertex of a parabola
        step = zoom * np.gradient(times)[dips]
        around = torch.from_numpy(np.r_[best - step, best, best + step])
        before, least, after = _squared_gaps(space, target, path(around)).reshape(3, -1)
        bend = np.maximum(before + after - 2 * least, 1e-300)
        move = (before - after).clip(-6 * bend, 6 * bend) / (2 * bend)
        best = (best + step * move).clip(*times[[0, -1]])
    time = float(best[least.argmin()]) if len(dips) else 0.0
    operation, gap = space.align(target, path(torch.tensor([time], dtype=torch.float64))[0])
    return operation, time, gap


def nearest(end: InvariantSolution, state: Resolved) -> tuple[InvariantSolution, float, float]:
    """The copy of an end that passes nearest a state, the time at which it does, and how near."""
    space, times = end.system.common_space(end, state), np.zeros(1)
    if isinstance(end, Cycle):
        edges = mesh_of(end.curve).edges[0].numpy()
        places = np.linspace(0, len(edges) - 1, max(33, 2 * len(edges)))
        times = np.interp(places, range(len(edges)), edges)
    operation, time, gap = passing(
        space, lambda at: space.adopt(end.states(at)), times, space.adopt(state)
    )
    return end.transformed(operation), time, gap


def is_same(a: InvariantSolution, b: InvariantSolution, tolerance: float = 1e-3) -> bool:
    """Up to symmetry and a shift in time."""
    if abs(a.period - b.period) > tolerance * a.period:
        return False
    modes = a.states(a.phases(16)).modes
    size = a.system.norm(States(modes - modes[0] * bool(a.period), a.resolution)).max()

    def is_passed(state: Resolved) -> bool:
        return nearest(a, state)[2] <= 10 * tolerance * float(size)

    if (is_near := is_passed(b)) or not isinstance(b, Cycle):
        return is_near
    # At a hairpin turn, as where components have unlike units, the nearest point can be missed.
    return all(is_passed(States(each, b.resolution)) for each in b.states(b.phases(3)[1:]).modes)
