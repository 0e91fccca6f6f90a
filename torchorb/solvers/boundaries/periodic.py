"""Periodic boundary conditions, up to a symmetry."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchorb.equations.base import Free, VectorField
from torchorb.meshes.elements import ElementMesh
from torchorb.solvers.iterate import Conditions
from torchorb.symmetry.operations import Operation


@dataclass(frozen=True)
class Periodic(Conditions):
    """u(T) is `operation` u(0), translated by the curve's shifts.

    Cycles of a conservative system come in families. With an `integral`, which maps states
    (..., batch, size) and parameters to its values, each member's level picks one.
    """

    levels: Tensor
    slopes: Tensor
    """The typical size of the integral's gradient, which scales its row: (batch,)."""
    field: VectorField
    operation: Operation
    integral: Callable[[Tensor, Free], Tensor] | None = None

    is_ring = True

    def residual(self, ends: Tensor, values: Tensor, units: Tensor, free: Free) -> Tensor:
        field, (first, last) = self.field, ends.unbind(-2)
        image = field.space.act(self.operation, field.unpack(first))
        rows = (last - field.translated(image, values)) / units[:, 0]
        if self.integral is None:
            return rows
        excess = (self.integral(first, free) - self.levels) / self.slopes
        return torch.cat([rows, excess[..., None]], -1)

    def dragged(self, mesh: ElementMesh) -> Tensor:
        return mesh.times() / mesh.edges[:, -1:]

    def stretches(self, mesh: ElementMesh) -> Tensor:
        return torch.ones_like(mesh.lengths)[:, None]
