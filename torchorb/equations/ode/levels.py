"""Keeping an ODE's states on one level of its conserved quantities.

If g(u) is conserved and its gradient does not vanish, equilibria and cycles come in families, and
a solve would slide along them to other values of g. So it works with

    f(u) - κ (g(u) - level) D ∇g / (∇gᵀ D ∇g),

which equals f on the level and makes that attract at the rate κ (Baumgarte 1972). Ends are then
isolated, and their unstable directions are those within the level.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime import autodiff
from torchorb.runtime.recording import recorded
from torchorb.runtime.uploads import moved

Integral = Callable[[Tensor, Mapping[str, Tensor]], Tensor]
_ROUNDING = 1e-11  # of f's largest term: a combination of its components below this is zero
_SYMMETRIC = 1e-9  # relative, as for the check of a declared symmetry
_FLOOR = 1e-6  # of ∇gᵀ D ∇g at the origin; it keeps the term smooth where that vanishes


def linear_laws(rates: Tensor) -> Tensor:
    """Orthonormal rows w with w · f = 0, from more values of f than it has components."""
    rates = rates[rates.isfinite().all(1) & rates.any(1)]
    if len(rates) <= rates.shape[1]:
        return rates[:0]
    units = rates.abs().median(0).values
    units = units.where(units > 0, 1)
    scaled = rates / units
    _, sizes, rows = torch.linalg.svd(
        scaled / scaled.abs().amax(1, keepdim=True), full_matrices=False
    )
    laws = rows[sizes < _ROUNDING * sizes[0]]
    laws = laws.where(laws.abs() > _ROUNDING, 0) / units
    return torch.linalg.qr(laws.T).Q.T


def with_gradient(
    integral: Integral, u: Tensor, parameters: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """Its values, (...), and its gradients, (..., dim); both can be differentiated again."""
    with recorded(), torch.enable_grad():
        at = u if u.requires_grad else u.detach().requires_grad_()
        values = integral(at, parameters)
        gradients = autodiff.gradient(values.sum(), at)
    if u.requires_grad or any(each.requires_grad for each in parameters.values()):
        return values, gradients
    return values.detach(), gradients.detach()


@dataclass(frozen=True, eq=False)
class Levels:
    """Those of the linear laws, and then that of any other integral."""

    laws: Tensor
    """(count, dim)."""
    integral: Integral | None
    values: Tensor
    rate: float
    """κ."""
    planes: Tensor
    """1 / size² for each component whose plane is invariant, and else zero. There D is that times
    the component's square, so that the plane stays invariant. Elsewhere it is one."""
    floors: Tensor

    @classmethod
    def through(
        cls,
        ends: Tensor,
        laws: Tensor,
        integral: Integral | None,
        parameters: Mapping[str, Tensor],
        planes: tuple[int, ...],
        rate: float,
    ) -> "Levels":
        """Those of the first of two (2, dim) ends."""
        weights = torch.zeros_like(ends[0])
        weights[list(planes)] = 1 / ends.square().sum(1).max().clamp_min(1e-300)
        none = ends.new_zeros(len(laws) + (integral is not None))
        draft = cls(laws, integral, none, rate, weights, none)
        values, gradients = draft.measured(ends[0], parameters)
        floors = _FLOOR * (gradients * draft._directions(ends[0], gradients)).sum(-1)
        return cls(laws, integral, values, rate, weights, floors.clamp_min(1e-100))

    def are_kept_by(self, symmetry: np.ndarray) -> bool:
        """Whether an orthogonal map, which commutes with f, keeps the linear laws' levels."""
        nearest = (self.values[: len(self.laws)] @ self.laws).numpy()
        return bool(abs(symmetry @ nearest - nearest).max() <= _SYMMETRIC * abs(nearest).max())

    def measured(self, u: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The quantities, (..., count); and gradients that broadcast to (..., count, dim)."""
        laws = moved(self.laws, u.device)
        if self.integral is None:
            return u @ laws.T, laws
        value, gradient = with_gradient(self.integral, u, parameters)
        gradients = [laws.expand(*u.shape[:-1], -1, -1), gradient[..., None, :]]
        return torch.cat([u @ laws.T, value[..., None]], -1), torch.cat(gradients, -2)

    def _directions(self, u: Tensor, gradients: Tensor) -> Tensor:
        planes = moved(self.planes, u.device)
        return gradients * (planes * u.square() + (planes == 0))[..., None, :]

    def pull(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The term that is added to f, for (..., dim) states."""
        values, gradients = self.measured(u, parameters)
        directions = self._directions(u, gradients)
        squares = (gradients * directions).sum(-1) + moved(self.floors, u.device)
        amounts = (moved(self.values, u.device) - values) / squares
        return self.rate * (amounts[..., None] * directions).sum(-2)
