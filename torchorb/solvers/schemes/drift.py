"""Steps that translate each section of a curve by its own amount, where a symmetry allows that.

If f commutes with translations, the group tangent t = ∂u/∂x solves the linearised equation. A step
α(s) t then changes the residual by only -α'(s) t, and over the long tails of the rational grid α
can build up at almost no cost. The residual hardly shows such a drift, although it displaces the
whole orbit. So these steps need three things that others do not: they are damped less, they are
taken as exact translations, and they have their own parts in the preconditioner.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchorb.equations.base import VectorField
from torchorb.solvers.iterate import Iterate

_UNIFORM = 0.03  # of a curve's longest tangent: a section with a shorter one has no phase


def dual_basis(tangents: Tensor) -> Tensor:
    """Rows that give a vector's coefficients in the tangents, and fade where those vanish.

    With the Gram matrix G of a section's tangents T, that is (G² + δ⁴)⁻¹ G T in place of G⁻¹ T.
    """
    gram = tangents @ tangents.mT
    floor = _UNIFORM**2 * gram.diagonal(dim1=2, dim2=3).amax((1, 2), keepdim=True)
    regular = gram @ gram
    regular.diagonal(dim1=2, dim2=3).add_(floor.square().clamp_min(1e-200))
    return torch.linalg.inv_ex(regular).inverse @ gram @ tangents


def amounts_of(rows: Tensor, vectors: Tensor) -> Tensor:
    """(batch, sections, axes, size) times (batch, sections, size) -> (batch, sections, axes, 1)."""
    return (rows * vectors[:, :, None]).sum(-1, keepdim=True)


def combined(rows: Tensor, amounts: Tensor) -> Tensor:
    """The transpose of `amounts_of`. A sum over a single axis would cost as much as the product."""
    terms = rows * amounts
    return terms[:, :, 0] if terms.shape[2] == 1 else terms.sum(2)


@dataclass(frozen=True)
class Drift:
    """The group tangents at a point's inner sections, in its units."""

    point: Iterate
    field: VectorField
    axes: tuple[int, ...]
    tangents: Tensor
    """(batch, sections, axes, size), and `duals` likewise."""
    duals: Tensor
    relief: Tensor
    """The share of the damping that a drift is spared: (batch,)."""

    @classmethod
    def at(
        cls, point: Iterate, field: VectorField, axes: tuple[int, ...], damping: Tensor
    ) -> "Drift":
        """A relative damping μ below one becomes μ² for a drift.

        A cautious step is then cautious in all directions. Near a solution, μ itself would still
        outweigh the cost of a drift, which falls with the square of the tails' duration.
        """
        modes = field.unpack(point.x[:, 1:-1])
        rates = (field.pack(field.space.translation_rate(modes, axis)) for axis in axes)
        tangents = torch.stack([point.balanced(rate) for rate in rates], dim=2)
        return cls(point, field, axes, tangents, dual_basis(tangents), (1 - damping).clamp_min(0))

    def damped(self, steps: Tensor) -> Tensor:
        """The part of steps (batch, sections, size) that the damping holds back."""
        return steps - combined(self._spared, amounts_of(self.duals, steps))

    @cached_property
    def _spared(self) -> Tensor:
        return self.tangents * self.relief[:, None, None, None]

    def displaced(self, change: Tensor) -> Tensor:
        """The curves after a change of their inner sections, whose drift is an exact translation.

        To first order this is x + change.
        """
        point, field, amounts = self.point, self.field, amounts_of(self.duals, change)
        rest = change - combined(self.tangents, amounts)
        modes = field.unpack(point.x[:, 1:-1] + point.plain(rest))
        for axis, amount in zip(self.axes, amounts[..., 0].unbind(-1), strict=True):
            modes = field.space.translate(modes, amount, axis)
        return torch.cat([point.x[:, :1], field.pack(modes), point.x[:, -1:]], dim=1)
