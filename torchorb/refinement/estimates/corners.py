"""Finding where a curve crosses a corner, a steep layer or a jump of f."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.solvers.estimate import ErrorEstimate

_ZOOMS = (4, 8, *[8] * 3, *[32] * 5)  # together, to about the rounding of a time
_SHARE = 0.6  # of the change over an interval; a smooth function spreads it evenly
_GRADING = 3  # the ratio of successive elements on each side of a layer


class Layer(NamedTuple):
    """A change that is far narrower than the interval between two nodes."""

    time: float
    width: float
    """Zero for a true jump."""
    interval: float


def layers_of(
    function: Callable[[Tensor], Tensor], times: Tensor, least: Tensor
) -> dict[int, list[Layer]]:
    """Zoom in on functions of time, (batch, count) -> (batch, count, size), between given times.

    Each interval is searched for one change larger than its entry in `least`. The result holds the
    members that have any.
    """
    start, length = times[:, :-1], times.diff()
    interval, is_open = length, torch.ones_like(length, dtype=torch.bool)
    found: dict[int, list[Layer]] = defaultdict(list)

    def record(where: Tensor, widths: Tensor) -> None:
        rows = torch.stack([start + length / 2, widths, interval], -1)[where].tolist()
        for member, row in zip(where.nonzero()[:, 0].tolist(), rows, strict=True):
            found[member].append(Layer(*row))

    for depth, parts in enumerate(_ZOOMS):
        grid = start[..., None] + length[..., None] * torch.linspace(0, 1, parts + 1).to(times)
        changes = function(grid.flatten(1)).unflatten(1, (-1, parts + 1)).diff(dim=2).norm(dim=-1)
        (largest, where), total = changes.max(2), changes.sum(2)
        kept = is_open & (largest > _SHARE * total) & (largest > least)
        start, length = start + length * where / parts, length / parts
        if depth >= 2:  # concentrated twice over, so no accident of a smooth function
            record(is_open & ~kept & (total > least), length)
        # The open intervals move to the front, and as many stay as any member needs: a host read.
        order = (~kept).int().argsort(dim=1, stable=True)[:, : int(kept.sum(1).max())]
        start, length, least, interval, is_open = (
            each.gather(1, order) for each in (start, length, least, interval, kept)
        )
        if not order.shape[1]:
            break
    record(is_open, 0 * length)
    return {member: _distinct(sorted(layers)) for member, layers in found.items()}


def _distinct(layers: list[Layer]) -> list[Layer]:
    """One that lies on a node is found from both sides."""
    gaps = np.diff([-np.inf, *(layer.time for layer in layers)])
    return [layer for layer, gap in zip(layers, gaps, strict=True) if gap > 1e-8 * layer.interval]


class Crossings:
    """What f does along each curve of a batch."""

    def __init__(self, estimate: ErrorEstimate) -> None:
        self._estimate, self._field, self._units = estimate, estimate.field, estimate.units
        self._times = estimate.mesh.times()[:, 1:-1]
        self._moves = estimate.profile.nodes[:, 1:-1].diff(dim=1).norm(dim=-1)

    def _states(self, times: Tensor) -> Tensor:
        return self._estimate.mesh.at(self._estimate.x, times)

    def _of_f(self, least: Tensor) -> dict[int, list[Layer]]:
        def f(times: Tensor) -> Tensor:
            return self._field.rhs(self._states(times), self._estimate.free) / self._units

        return layers_of(f, self._times, least)

    def _of_jacobian(self, least: Tensor) -> dict[int, list[Layer]]:
        if self._estimate.system.is_analytic():
            return {}
        generator = torch.Generator().manual_seed(0)
        probe = 0.5 + torch.rand(self._field.size, dtype=torch.float32, generator=generator)

        def pulled(times: Tensor) -> Tensor:
            states = self._states(times)
            row = (probe.to(states) / self._units).expand_as(states)
            return self._field.linearize(states, self._estimate.free).adjoint(row) * self._units

        return layers_of(pulled, self._times, least)

    def edges(self, errors: np.ndarray) -> dict[int, np.ndarray]:
        """An edge on each corner that could cause a member's relative error, and graded ones
        around each layer.
        """
        durations, extent = self._times.diff(), self._estimate.profile.extent
        error = (torch.from_numpy(errors).to(extent) * extent)[:, None]
        times: dict[int, list[float]] = defaultdict(list)
        corners = self._of_jacobian(error / (self._moves * durations).clamp_min(1e-300))
        for member, layers in corners.items():
            times[member] += [corner.time for corner in layers if not corner.width]
        for member, layers in self._of_f((error + 1e-9 * self._moves) / durations).items():
            for time, width, interval in layers:
                count = int(np.log(interval / width) / np.log(_GRADING)) + 2 if width else 0
                offsets = width * float(_GRADING) ** np.arange(count)
                times[member] += [time, *(time - offsets), *(time + offsets)]
        bounds = self._times[:, [0, -1]].tolist()
        inside = {
            i: [t for t in own if bounds[i][0] < t < bounds[i][1]] for i, own in times.items()
        }
        return {member: np.unique(own) for member, own in inside.items() if own}

    def jumps(self) -> list[float]:
        """The times at which f jumps along a single curve, by over a millionth of its top speed."""
        if self._estimate.system.is_analytic():  # a curve that is steep in time looks the same
            return []
        least = (1e-6 * (self._moves / self._times.diff()).max()).expand_as(self._moves)
        return [layer.time for layer in self._of_f(least).get(0, []) if not layer.width]
