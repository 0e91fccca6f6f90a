"""Projection boundary conditions (Beyn 1990), which truncate an orbit next to its two ends."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchorb.equations.base import Free, VectorField
from torchorb.meshes.elements import ElementMesh
from torchorb.solvers.iterate import Conditions

SQUARED_CUT = 10
"""The conditions err by up to this many times the square of the relative distance from an end."""


def _orthonormal(rows: Tensor) -> Tensor:
    """With the same span. Zero rows, which pad a member that has fewer than others, stay so."""
    return torch.linalg.qr(rows.mT).Q.mT * rows.any(-1, keepdim=True)


@dataclass(frozen=True)
class Projection(Conditions):
    """A curve leaves one state by its unstable directions, and reaches one by its stable ones.

    Both states keep their phases, and the time between them is an unknown instead: for each end
    that is a cycle, the elements on that side of s = 0 stretch. The shifts move the destination.
    """

    states: Tensor
    """The marked states of the origin and the destination: (batch, 2, size)."""
    slopes: Tensor
    """Their derivatives in each free parameter: (batch, 2, free, size)."""
    parameters: Tensor
    """The values of the free parameters at which the states were found: (batch, free)."""
    leaving: Tensor
    """Rows that span the origin's unstable directions: (batch, count, size)."""
    normals: Tensor
    """Rows that span the complement of the destination's stable directions."""
    pulls: Tensor
    """The weight of the whole distance from each state: (batch, 2). The linear conditions err by
    the square of that distance, so a weight equal to it holds the curve near at no further cost.
    """
    widths: Tensor
    """Of the part of each curve that lies between its tails: (batch,)."""
    periods: Tensor
    """(batch, 2); zero for an end that is no cycle."""
    cycles: tuple[int, ...]
    """The ends that are cycles: 0 for the origin and 1 for the destination."""
    field: VectorField

    is_ring = False

    def in_units(self, units: Tensor) -> Self:
        leaving, normals = _orthonormal(self.leaving / units), _orthonormal(self.normals * units)
        return replace(self, leaving=leaving, normals=normals)

    def shifted(self, shifts: Tensor) -> Self:
        """For destinations that are translated by (batch, axes) shifts."""

        def moved(rows: Tensor) -> Tensor:
            return self.field.translated(self.field.unpack(rows), shifts[:, None])

        states = torch.cat([self.states[:, :1], moved(self.states[:, 1:])], dim=1)
        slopes = torch.stack([self.slopes[:, 0], moved(self.slopes[:, 1])], dim=1)
        return replace(self, states=states, slopes=slopes, normals=moved(self.normals))

    def own_error(self) -> Tensor | float:
        return SQUARED_CUT * self.pulls.amax(1).square()

    def offsets(self, ends: Tensor, values: Tensor) -> Tensor:
        """From the marked states to the first and last states: (..., batch, 2, size)."""
        field, (first, last), count = self.field, ends.unbind(-2), self.parameters.shape[1]
        if field.shift_axes:
            last = field.translated(field.unpack(last), -values[..., count:])
        moves = (values[..., :count] - self.parameters)[..., None, :, None]
        return torch.stack([first, last], -2) - self.states - (moves * self.slopes).sum(-2)

    def residual(self, ends: Tensor, values: Tensor, units: Tensor, free: Free) -> Tensor:
        offsets = self.offsets(ends, values) / units
        early, late = offsets.split(1, -2)
        rows = [early - early @ self.leaving.mT @ self.leaving, late @ self.normals.mT]
        pulled = self.pulls[..., None] * offsets
        return torch.cat([each.flatten(-2) for each in (*rows, pulled)], dim=-1)

    def dragged(self, mesh: ElementMesh) -> Tensor:
        step = torch.sigmoid(2 * mesh.times() / self.widths[:, None])
        return (step - step[:, :1]) / (step[:, -1:] - step[:, :1])

    def stretches(self, mesh: ElementMesh) -> Tensor:
        """Without a cycle there is one that does nothing, so that some unknown is always left."""
        middles = (mesh.edges[:, 1:] + mesh.edges[:, :-1]) / 2
        pinned = mesh.edges[:, 1:-1].gather(1, mesh.edges[:, 1:-1].abs().argmin(1, keepdim=True))
        reach = self.periods.maximum(self.widths[:, None])
        shares = [
            ((middles - pinned) * (2 * end - 1) > 0) * (-middles.abs() / reach[:, end, None]).exp()
            for end in self.cycles
        ]
        return torch.stack(shares or [0 * middles], dim=1)
