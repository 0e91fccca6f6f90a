"""How far states are from an end, wherever its symmetries and its own motion may put it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.cycle import Cycle
from torchorb.ends.features import SHIFT_SAMPLES, copies, features
from torchorb.ends.invariant import InvariantSolution, states_at
from torchorb.equations.base import VectorField
from torchorb.equations.frames import group_tangents
from torchorb.meshes.conversion import mesh_of

_PHASES, _PHASES_WITH_SHIFTS, _MOST_PHASES = 192, 48, 1024  # at which a cycle is sampled
_PAIRS_PER_PASS = 2**21  # of a state and a landmark


def _phases(field: VectorField, ends: Sequence[InvariantSolution]) -> Tensor:
    """(ends, count) times over one period. An ODE's follow its mesh, which crowds at jumps."""
    meshes = [mesh_of(end.curve).edges[0].numpy() for end in ends if isinstance(end, Cycle)]
    if field.space.resolution or not meshes:
        count = _PHASES_WITH_SHIFTS if field.shift_axes else _PHASES
        return torch.stack([end.phases(count) for end in ends])
    count = np.clip(2 * max(map(len, meshes)), _PHASES, _MOST_PHASES)
    places = np.linspace(0, 1, count, endpoint=False)
    times = [np.interp(places * (len(each) - 1), range(len(each)), each) for each in meshes]
    return torch.from_numpy(np.stack(times))


def states_along(field: VectorField, ends: Sequence[End]) -> Tensor:
    """(ends, count, size) states over one period of ends of one kind; one, if they have none."""
    if motions := [end for end in ends if isinstance(end, InvariantSolution)]:
        return field.adopt(states_at(motions, _phases(field, motions)))
    return field.pack(torch.stack([field.space.adopt(end) for end in ends]))[:, None]


class Landmarks:
    """Samples of the copies of each member's end, and the tangents that bridge the gaps.

    A route chooses among the discrete copies of an equilibrium, so only its translates count.
    """

    def __init__(
        self, field: VectorField, ends: Sequence[End], widest: Tensor | None = None
    ) -> None:
        """An ODE's components that range over more than (members,) `widest` count as that wide."""
        self._field, self._is_moving = field, isinstance(ends[0], InvariantSolution)
        states = states_along(field, ends)
        points, tangents, self._weights = self._copies(states), [], None
        if widest is not None:
            ranges = (points.amax(2) - points.amin(2)).amax(1, keepdim=True)
            self._weights = (widest[:, None, None] / ranges).nan_to_num(1).clamp_max(1)
            points = points * self._weights[:, None]
        if states.shape[1] > 1:
            chords = points.diff(dim=2)
            tangents.append(torch.cat([chords, chords[:, :, -1:]], dim=2))
        if field.shift_axes:
            tangents.append(self._copies(group_tangents(field, states)[..., 0, :]))
        self._points, *self._tangents = (each.flatten(1, 2) for each in (points, *tangents))
        self._margins = None
        if states.shape[1] > 1 and not field.space.resolution:
            # Along a sharp jump the landmarks can lie further apart than it is from a slow branch,
            # so the one whose chord could come nearest is a second candidate.
            self._margins = self._tangents[0].norm(dim=2)[:, None] / 2

    def _copies(self, x: Tensor) -> Tensor:
        """(members, copies, count, features)."""
        field = self._field
        if self._is_moving:
            return copies(field, x)[0].transpose(0, 1)
        modes = field.unpack(x)[:, None]
        for axis in field.shift_axes[:1]:
            shifts = torch.arange(SHIFT_SAMPLES, dtype=x.dtype, device=x.device) / SHIFT_SAMPLES
            modes = field.space.translate(modes, shifts[:, None], axis)
        return field.pack(modes)

    def _bridged(self, states: Tensor, members: Tensor, numbers: Tensor) -> Tensor:
        """The distances from the tangents at the landmarks with (rows, count) numbers."""
        chosen = members[:, None], numbers
        gaps = states - self._points[chosen]
        for along in (each[chosen] for each in self._tangents):
            share = (gaps * along).sum(2) / along.square().sum(2).clamp_min(1e-200)
            gaps = gaps - share.clamp(-1, 1)[..., None] * along
        return gaps.norm(dim=2)

    def distances(self, x: Tensor, members: Tensor) -> Tensor:
        """From (rows, count, size) states to the ends of their (rows,) members: (rows, count)."""
        field, parts = self._field, []
        rows = max(1, _PAIRS_PER_PASS // (x.shape[1] * self._points.shape[1]))
        for some, own in zip(x.split(rows), members.split(rows), strict=True):
            gaps = some.nan_to_num(1e50, 1e50, -1e50)
            if self._is_moving:  # its many landmarks are compared in the leading coordinates alone
                gaps = features(field, field.unpack(gaps))
            if self._weights is not None:
                gaps = gaps * self._weights[own]
            table = torch.cdist(gaps, self._points[own])
            least = self._bridged(gaps, own, table.argmin(2))
            if self._margins is not None:
                second = table.sub_(self._margins[own]).argmin(2)
                least = least.minimum(self._bridged(gaps, own, second))
            parts.append(least)
        return torch.cat(parts).where(x.isfinite().all(-1), torch.nan)


def distances(field: VectorField, end: End, x: Tensor) -> np.ndarray:
    """From (count, size) states to the nearest copy of any state of one end."""
    member = torch.zeros(1, dtype=torch.long, device=x.device)
    return Landmarks(field, [end]).distances(x[None], member)[0].cpu().numpy()
