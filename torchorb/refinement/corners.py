"""Finding where a curve crosses a corner, a steep layer or a jump of f."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import VectorField
from torchorb.meshes.base import Mesh

_ZOOMS = (4, 8, *[8] * 3, *[32] * 5)  # together, to about the rounding of a time
_SHARE = 0.6  # of the change over an interval; a smooth function spreads it evenly
_GRADING = 3


class Step(NamedTuple):
    """A change that is far narrower than the interval between two nodes."""

    time: float
    width: float
    """Zero for a true jump."""
    interval: float


def steps_of(function: Callable[[Tensor], Tensor], times: Tensor, least: Tensor) -> list[Step]:
    """Zoom in on a function of time, (count,) -> (count, size), between consecutive times.

    Each interval is searched for one step larger than its entry in `least`.
    """
    start, length = times[:-1], times.diff()
    interval, found = length, []
    for depth, parts in enumerate(_ZOOMS):
        grid = start[:, None] + length[:, None] * torch.linspace(0, 1, parts + 1).to(times)
        changes = function(grid.flatten()).unflatten(0, grid.shape).diff(dim=1).norm(dim=-1)
        largest, where = changes.max(1)
        kept = (largest > _SHARE * changes.sum(1)) & (largest > least)
        start, length = start + length * where / parts, length / parts
        if depth >= 2:  # concentrated twice over, so no accident of a smooth function
            resolved = torch.stack([start + length / 2, length, interval], 1)[~kept]
            found += resolved[changes.sum(1)[~kept] > least[~kept]].tolist()
        start, length, least, interval = (each[kept] for each in (start, length, least, interval))
        if not len(start):
            break
    found += torch.stack([start + length / 2, 0 * length, interval], 1).tolist()
    steps = sorted(Step(*row) for row in found)
    # One that lies on a node is found from both sides.
    is_new = np.diff([-np.inf, *(step.time for step in steps)])
    return [step for step, gap in zip(steps, is_new, strict=True) if gap > 1e-8 * step.interval]


class Crossings:
    """What f does along a single curve x * units, with x of shape (nodes, size)."""

    def __init__(self, field: VectorField, mesh: Mesh, x: Tensor, units: Tensor) -> None:
        self._field, self._mesh, self._x, self._units = field, mesh, x, units
        self._times, self._moves = mesh.times()[0, 1:-1], x[1:-1].diff(dim=0).norm(dim=-1)

    def _states(self, times: Tensor) -> Tensor:
        return self._mesh.at(self._x[None], times[None]) * self._units

    def _of_f(self, least: Tensor) -> list[Step]:
        return steps_of(
            lambda t: self._field.rhs(self._states(t))[0] / self._units, self._times, least
        )

    def _of_jacobian(self, least: Tensor) -> list[Step]:
        probe = 0.5 + torch.rand(
            self._field.size, dtype=torch.float32, generator=torch.Generator().manual_seed(0)
        )

        def pulled(times: Tensor) -> Tensor:
            states = self._states(times)
            row = (probe.to(states) / self._units).expand_as(states)
            return self._field.linearize(states).adjoint(row)[0] * self._units

        return steps_of(pulled, self._times, least)

    def edges(self, error: float) -> np.ndarray:
        """An edge on each corner that could cause this error, and graded ones around each layer."""
        durations = self._times.diff()
        corners = self._of_jacobian(error / (self._moves * durations).clamp_min(1e-300))
        times = [corner.time for corner in corners if not corner.width]
        for time, width, interval in self._of_f(error / durations + 1e-9 * self._moves / durations):
            count = int(np.log(interval / width) / np.log(_GRADING)) + 2 if width else 0
            offsets = width * float(_GRADING) ** np.arange(count)
            times += [time, *(time - offsets), *(time + offsets)]
        return np.unique([t for t in times if self._times[0] < t < self._times[-1]])

    def discontinuities(self) -> list[float]:
        """The times at which f itself jumps, by over a millionth of the top speed."""
        least = (1e-6 * (self._moves / self._times.diff()).max()).expand_as(self._moves)
        return [step.time for step in self._of_f(least) if not step.width]
