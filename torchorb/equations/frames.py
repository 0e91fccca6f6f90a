"""An equation seen from a frame that moves along its continuous symmetries."""

from typing import Any, cast

import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved
from torchorb.symmetry.operations import Generators


def slides(field: VectorField, x: Tensor) -> Tensor:
    """The change of states with a translation along each free axis: (..., axes, size)."""
    modes = field.unpack(x)
    return torch.stack(
        [field.pack(field.space.translation_rate(modes, axis)) for axis in field.shift_axes], -2
    )


def _duals(directions: Tensor) -> Tensor:
    """Rows that give a vector's part along each direction; nothing, along one that is not there."""
    gram = directions @ directions.mT
    ridge = 1e-13 * gram.diagonal(dim1=-2, dim2=-1).sum(-1) + 1e-200
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_ex(gram + ridge[..., None, None] * identity, directions).result


def drift_rates(field: VectorField, x: Tensor) -> Tensor:
    """The turns per time along each free axis that best explain f: (..., axes)."""
    return (_duals(slides(field, x)) @ field.rhs(x)[..., None])[..., 0]


class _Frame:
    """Moves at given rates, or else at those that suit each state best.

    Then the roots of `rhs` are the waves and the equilibria. The derivative leaves out a term that
    vanishes at roots, as in Kaufman's variable projection.
    """

    def __init__(self, field: VectorField, rates: Tensor | None) -> None:
        self._field, self._rates = field, rates

    def __getattr__(self, name: str) -> Any:
        return getattr(self._field, name)

    def _rates_at(self, x: Tensor) -> Tensor:
        return (drift_rates(self._field, x) if self._rates is None else self._rates)[..., None, :]

    def _carried(self, rates: Tensor, v: Tensor) -> Tensor:
        return (rates @ slides(self._field, v))[..., 0, :]

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        f, own = self._field.rhs(x), slides(self._field, x)
        rates = (_duals(own) @ f[..., None]).mT if self._rates is None else self._rates[None]
        return f - (rates @ own)[..., 0, :]

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        plain, rates, own = self._field.linearize(x), self._rates_at(x), slides(self._field, x)
        duals = _duals(own)

        def across(v: Tensor) -> Tensor:
            return v - ((duals @ v[..., None]).mT @ own)[..., 0, :] if self._rates is None else v

        return Linearization(
            lambda v: across(plain.tangent(v) - self._carried(rates, v)),
            lambda r: plain.adjoint(pulled := across(r)) + self._carried(rates, pulled),
        )

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        field, axes = self._field, torch.eye(count, self._field.size).to(x)
        turning = slides(field, axes)[..., :count].permute(1, 2, 0).flatten(1)
        blocks = field.jacobian(x, count) - (self._rates_at(x) @ turning)[..., 0, :].unflatten(
            -1, (count, count)
        )
        if self._rates is not None:
            return blocks
        own = slides(field, x)[..., :count]
        return blocks - own.mT @ (_duals(own) @ blocks)


def in_frame(field: VectorField, rates: Tensor | None = None) -> VectorField:
    return cast(VectorField, _Frame(field, rates)) if field.shift_axes else field


class _Comoving:
    def __init__(self, system: System) -> None:
        self.system = system

    def __getattr__(self, name: str) -> Any:
        return getattr(self.system, name)

    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> VectorField:
        return in_frame(self.system.field(resolution, symmetries, device))

    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        field, f = (
            self.system.field(states.resolution, (), states.modes.device),
            self.system.rhs(states),
        )
        rates = drift_rates(field, field.pack(states.modes)).unbind(-1)
        for axis, rate in zip(field.shift_axes, rates, strict=True):
            f = f - rate[..., None] * field.space.translation_rate(states.modes, axis)
        return f


def comoving(system: System) -> System:
    """For finding and polishing roots only: its equilibria are the system's, and its waves."""
    return cast(System, _Comoving(system))
