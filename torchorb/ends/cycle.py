"""Periodic orbits as ends, which may close only up to a symmetry."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchorb.ends import floquet
from torchorb.ends.invariant import InvariantSolution, in_passes, own_parameters, split_within
from torchorb.ends.splitting import Splitting, splittings
from torchorb.equations.base import Free, VectorField
from torchorb.equations.frames import group_tangents
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.spaces.actions import act_each, act_linearly, composed, power
from torchorb.spaces.base import Resolution
from torchorb.symmetry.operations import Generators, Matrix, Operation


@dataclass(frozen=True, eq=False, kw_only=True)
class Cycle(InvariantSolution):
    """A periodic orbit up to symmetry: u(t + period) = g u(t).

    Attributes:
        label: Its name, such as "C1".
        system: The equation, at the parameters of this cycle.
        u: The state at time zero, in physical space, with any angles between -π and π.
        energy: The mean over one period, with the angles in that range throughout.
        period: The least time after which the state repeats up to a symmetry.
        closing: That symmetry g as text, or "none".
        shift: The distance in u(x, t + period) = u(x + shift, t), at most half the domain in size.
            It is positive if the pattern moves towards smaller x, and zero if g is a mirror.
        multipliers: The Floquet multipliers, by falling size; of a large state, the leading ones.
        unstable_dimension: The number of unstable directions, in the whole space.
        neutral_dimension: The number of directions that neither grow nor decay.
        defect: The relative residual of the equation.
        error: An estimate of the relative distance from the exact solution.
    """

    curve: Curves = field(repr=False)
    """One period, on elements from time zero."""
    operation: Operation = field(repr=False)

    def __repr__(self) -> str:
        closing = "" if self.closing == "none" else f", closing by {self.closing}"
        return f"<Cycle {self.label}: period {self.period:.8g}{closing}>"

    @property
    def resolution(self) -> Resolution:
        return self.curve.resolution

    @property
    def marked(self) -> Tensor:
        return self.curve.modes[0, 0]

    @property
    def layout(self) -> Hashable:
        return self.curve.resolution, self.curve.modes.shape[1], mesh_of(self.curve).degree

    @cached_property
    def period(self) -> float:
        return float(mesh_of(self.curve).edges[0, -1])

    @property
    def placed_operation(self) -> Operation:
        move = self.placement
        return move @ self.operation @ move.inverse() if move else self.operation

    @property
    def closing(self) -> str:
        g = self.operation
        g = Matrix(g.entries) if isinstance(g, Matrix) else g  # a whole turn changes no state
        is_plain = g.key == self.system.space().identity.key
        return "none" if is_plain else str(self.placed_operation)

    @property
    def shift(self) -> float:
        """u(x, t + period) = u(x + shift, t), with |shift| at most half the domain.

        Zero if it closes by a mirror.
        """
        space, g = self.system.space(), self.placed_operation
        for axis in space.unmirrored_axes((g,))[:1]:
            if axis < len(space.domain):
                return ((getattr(g, "shift")[axis] + 0.5) % 1 - 0.5) * space.domain[axis]  # noqa: B009
        return 0.0

    @property
    def multipliers(self) -> np.ndarray:
        """By falling size; of a large state, the leading ones."""
        return np.exp(self.splitting().values * self.period)

    def later(self, duration: float) -> tuple["Cycle", float]:
        laps = int(math.copysign(math.ceil(abs(duration) / self.period - 1e-9), duration))
        move = composed(self.placement, power(self.operation, laps))
        return self._placed_by(move), laps * self.period

    @classmethod
    def _trajectories(cls, ends: Sequence[Self], times: Tensor) -> Tensor:
        curves = Curves.concatenate([end.curve for end in ends]).to(times.device)
        periods, space = mesh_of(curves).edges[:, -1:], ends[0].system.space(curves.resolution)
        laps = (times / periods).floor()
        modes, laps = curves.at(times - laps * periods), laps.nan_to_num(0, 0, 0).long()
        for sense in (1, -1):  # apply g to the power of the laps, one binary digit at a time
            counts = (sense * laps).clamp_min(0)
            for digit in range(int(counts.max()).bit_length() if counts.numel() else 0):
                powers = [power(end.operation, sense << digit) for end in ends]
                is_due = (counts >> digit) % 2 == 1
                modes = act_each(space, powers, modes).where(is_due[..., None], modes)
        return modes

    @classmethod
    def _splittings(
        cls, ends: Sequence[Self], symmetries: Generators, device: torch.device
    ) -> list[Splitting | None]:
        field = ends[0]._field_within(floquet.DENSE_SIZE, symmetries, device)
        resolution, results = field.space.resolution, []
        if field.size > floquet.DENSE_SIZE and resolution:
            return [end._leading_splitting(resolution, symmetries, device) for end in ends]
        for part in in_passes(ends, ends[0].curve.modes.shape[1] * field.size**2):
            curves = Curves.concatenate([end.curve for end in ends[part]]).to(device)
            free = own_parameters(ends[part], ends[0].system, device)
            mesh, x = mesh_of(curves), field.adopt(curves)
            columns = field.unpack(floquet.flow_derivative(field, mesh, x, free).mT)
            inverses = [power(end.operation, -1) for end in ends[part]]
            monodromy = field.pack(act_linearly(field.space, inverses, columns)).mT
            tangents, periods = _along_cycle(field, x, free), mesh.edges[:, -1].cpu().numpy()
            results += splittings(monodromy, tangents, periods, field.unpack, resolution)
        return results

    def _leading_splitting(
        self, resolution: Resolution, symmetries: Generators, device: torch.device
    ) -> Splitting | None:
        """For a large state, within a Krylov space of the monodromy matrix."""
        field = self.system.field(resolution, symmetries, device)
        x, inverse = field.adopt(self.curve), self.operation.inverse()

        def back(states: Tensor) -> Tensor:
            return field.pack(field.space.act(inverse, field.unpack(states)))

        basis, within = floquet.leading_part(field, x[0, 0], self.period, back)
        tangents = _along_cycle(field, x, {})
        return split_within(field, basis, within[None], tangents, np.array([self.period]))


def _along_cycle(field: VectorField, x: Tensor, free: Free) -> Tensor:
    """f and the group tangents, (batch, count, size), at the first of each member's states."""
    flow, first = field.rhs(x[:, :1], free), x[:, :1]
    tangents = group_tangents(field, x[:, 0]) / first.norm(dim=-1, keepdim=True)
    return torch.cat([flow / flow.norm(dim=-1, keepdim=True), tangents], dim=1)
