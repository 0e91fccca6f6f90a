"""An equation seen from a frame that moves along its continuous symmetries."""

from collections.abc import Callable
from typing import Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Elimination, Free, System, Values, VectorField
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved, Space
from torchorb.symmetry.operations import Generators


def group_tangents(field: VectorField, x: Tensor) -> Tensor:
    """The derivative of states in a translation along each free axis: (..., axes, size)."""
    if not field.shift_axes:
        return x[..., None, :][..., :0, :]
    modes = field.unpack(x)
    return torch.stack(
        [field.pack(field.space.translation_rate(modes, axis)) for axis in field.shift_axes], -2
    )


def _duals(directions: Tensor) -> Tensor:
    """Rows that give a vector's part along each direction; nothing, along one that is zero."""
    gram = directions @ directions.mT
    ridge = 1e-13 * gram.diagonal(dim1=-2, dim2=-1).sum(-1) + 1e-200
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_ex(gram + ridge[..., None, None] * identity, directions).result


def _combined(amounts: Tensor, directions: Tensor) -> Tensor:
    """(..., axes) amounts of (..., axes, size) directions."""
    return (amounts[..., None, :] @ directions)[..., 0, :]


def drift_rates(field: VectorField, x: Tensor, free: Free = FIXED) -> Tensor:
    """The turns per time along each free axis that best explain f: (..., axes)."""
    return (_duals(group_tangents(field, x)) @ field.rhs(x, free)[..., None])[..., 0]


def drift(field: VectorField, x: Tensor, free: Free = FIXED) -> Tensor:
    """The part of f that only translates the states: (..., size)."""
    return _combined(drift_rates(field, x, free), group_tangents(field, x))


class _Eliminating(Protocol):
    """A field that `eliminates`, and can do so in a frame with (batch, axes) turns per time."""

    def elimination(self, x: Tensor, count: int, free: Free, turns: Tensor) -> Elimination: ...


class MovingFrame(VectorField):
    """f(x) - Σ c t(x), for the group tangents t and a rate c along each of them.

    `turns` gives each member's rates, (batch, axes). Without it they are the `drift_rates` of each
    state, and the roots are then the waves and the equilibria. In that case the derivative leaves
    out a term that vanishes at roots, as in Kaufman's variable projection.

    A translation makes nothing grow or decay, so all scales are those of the field at rest.
    """

    def __init__(self, at_rest: VectorField, turns: Tensor | None = None) -> None:
        super().__init__(at_rest.coordinates)
        self._at_rest, self._turns = at_rest, turns
        self.couples_all_scales, self.precision = at_rest.couples_all_scales, at_rest.precision
        self.eliminates = at_rest.eliminates

    def _turns_at(self, x: Tensor, free: Free) -> Tensor:
        if self._turns is None:
            return drift_rates(self._at_rest, x, free)
        return self._turns[:, None].expand(*x.shape[:-1], -1)

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        f, tangents = self._at_rest.rhs(x, free), group_tangents(self, x)
        if self._turns is None:
            return f - _combined((_duals(tangents) @ f[..., None])[..., 0], tangents)
        return f - _combined(self._turns_at(x, free), tangents)

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        plain, turns = self._at_rest.linearize(x, free), self._turns_at(x, free)
        tangents = group_tangents(self, x)
        duals = _duals(tangents)

        def advected(v: Tensor) -> Tensor:
            return _combined(turns, group_tangents(self, v))

        def projected(v: Tensor) -> Tensor:
            if self._turns is not None:
                return v
            return v - _combined((duals @ v[..., None])[..., 0], tangents)

        def adjoint(r: Tensor) -> Tensor:
            r = projected(r)
            return plain.adjoint(r) + advected(r)  # the generator of a translation is skew

        return Linearization(lambda v: projected(plain.tangent(v) - advected(v)), adjoint)

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        rows, axes = rows or count, torch.eye(count, self.size, dtype=x.dtype, device=x.device)
        generators = group_tangents(self, axes)[..., :rows].permute(1, 2, 0).flatten(1)
        advection = (self._turns_at(x, free) @ generators).unflatten(-1, (rows, count))
        blocks = self._at_rest.jacobian(x, count, free, rows) - advection
        if self._turns is not None:
            return blocks
        tangents = group_tangents(self, x)[..., :rows]
        return blocks - tangents.mT @ (_duals(tangents) @ blocks)

    def elimination(self, x: Tensor, count: int, free: Free = FIXED) -> Elimination:
        """The frame carries fine scales along as fast as the flow does, so it must be included."""
        turns = self._turns_at(x, free).mean(1).nan_to_num(0, 0, 0)
        return cast(_Eliminating, self._at_rest).elimination(x, count, free, turns)

    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        return self._at_rest.rates(x, free)

    def balance(
        self, x: Tensor, free: Free = FIXED, jacobian: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return self._at_rest.balance(x, free)

    def units(self, x: Tensor, time_scale: Tensor, free: Free = FIXED) -> Tensor | None:
        return self._at_rest.units(x, time_scale, free)

    def coarse_size(self) -> int:
        return self._at_rest.coarse_size()

    def nonlinearity(
        self, x: Tensor, direction: Tensor, rate: Tensor, free: Free = FIXED
    ) -> Callable[[Tensor], Tensor]:
        return self._at_rest.nonlinearity(x, direction, rate, free)

    def integrate(
        self,
        x: Tensor,
        times: np.ndarray,
        tolerance: float,
        radius: float = np.inf,
        free: Free = FIXED,
    ) -> Tensor:
        raise NotImplementedError("trajectories are followed in the frame at rest")


def in_frame(field: VectorField, turns: Tensor | None = None) -> VectorField:
    """The field in a `MovingFrame`; or itself, if its states cannot translate."""
    return MovingFrame(field, turns) if field.shift_axes else field


class Comoving(System):
    """A system in the frame that suits each state best, for finding and correcting roots.

    Its equilibria are the equilibria and the travelling waves of the system at rest.
    """

    def __init__(self, at_rest: System) -> None:
        super().__init__(at_rest.name, at_rest.parameters)
        self.at_rest = at_rest
        self.dealias, self.spatial_share = at_rest.dealias, at_rest.spatial_share

    def with_parameters(self, /, **values: float) -> Self:
        return type(self)(self.at_rest.with_parameters(**values))

    def beside(self, /, **values: float) -> Self:
        return type(self)(self.at_rest.beside(**values))

    def starting_at(self, resolution: Resolution) -> Self:
        return type(self)(self.at_rest.starting_at(resolution))

    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> VectorField:
        return in_frame(self.at_rest.field(resolution, symmetries, device))

    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        field = self.at_rest.field(states.resolution, (), states.modes.device)
        f, turns = (
            self.at_rest.rhs(states, free),
            drift_rates(field, field.pack(states.modes), free),
        )
        for axis, rate in zip(field.shift_axes, turns.unbind(-1), strict=True):
            f = f - rate[..., None] * field.space.translation_rate(states.modes, axis)
        return f

    # The frame changes nothing about the states themselves.

    def check(self) -> None:
        self.at_rest.check()

    def coarsest_space(self) -> Space:
        return self.at_rest.coarsest_space()

    def audit_space(self, resolution: Resolution) -> Space:
        return self.at_rest.audit_space(resolution)

    def norm_ratio(self, free: Free) -> Tensor | float:
        return self.at_rest.norm_ratio(free)

    def background(self, resolution: Resolution, parameters: Values = FIXED) -> Tensor:
        return self.at_rest.background(resolution, parameters)

    def response(
        self, residual: Tensor, resolution: Resolution, rates: Tensor, free: Free = FIXED
    ) -> Tensor:
        return self.at_rest.response(residual, resolution, rates, free)
