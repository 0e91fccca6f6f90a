"""Curves as the solvers hold them, and what a mesh must tell the solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField
from torchorb.equations.sweeps import Sweep
from torchorb.linalg.cg import Operator
from torchorb.linalg.tridiagonal import inverse_root
from torchorb.meshes.base import Mesh
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import Batched
from torchorb.solvers.levenberg import Rows


@dataclass(frozen=True)
class PseudoArclength(Batched):
    """The pseudo-arclength condition <along, x> + <along_values, values> = level (Keller 1977)."""

    along: Tensor
    along_values: Tensor
    level: Tensor

    def of(self, x: Tensor, values: Tensor) -> Tensor:
        return (self.along * x).sum((-2, -1)) + (self.along_values * values).sum(-1)


@dataclass(frozen=True)
class Conditions(Batched, ABC):
    """What the first and last state of each curve must meet, where they are unknowns too."""

    @property
    @abstractmethod
    def is_ring(self) -> bool:
        """Whether they tie the last state to the first."""

    def in_units(self, units: Tensor) -> Self:
        """Prepared for states in (batch, 1, size) units."""
        return self

    def own_error(self) -> Tensor | float:
        """The relative residual that even an exact solution leaves in them: (batch,)."""
        return 0.0

    @abstractmethod
    def residual(self, ends: Tensor, values: Tensor, units: Tensor, free: Free) -> Tensor:
        """Of (..., batch, 2, size) states, with the curves' `values`: (..., batch, rows)."""

    @abstractmethod
    def dragged(self, mesh: ElementMesh) -> Tensor:
        """The share of a change of shift by which each node moves: (batch, nodes)."""

    @abstractmethod
    def stretches(self, mesh: ElementMesh) -> Tensor:
        """For each unknown of the clock, how much each element takes: (batch, count, elements)."""


@dataclass(frozen=True)
class Terms(Batched):
    """What each member brings to its problem besides its curve."""

    time_scale: Tensor
    slack: Tensor
    """How far, relative to its size, an undamped step may move a curve for no real gain."""
    gap_goal: Tensor
    """The gap that such steps are to reach."""
    null_directions: Tensor | None = None
    """Orthonormal directions, (batch, count, 2, size), in which the ends are free to move."""
    arclength: PseudoArclength | None = None
    sweep: Sweep | None = None
    conditions: Conditions | None = None

    def given(self) -> Free:
        """The parameters that are each member's own, but are not solved for."""
        return self.sweep.named() if self.sweep else FIXED


@dataclass(frozen=True)
class Start(Batched):
    curves: Curves
    terms: Terms


@dataclass(frozen=True)
class Iterate(Batched):
    """Curves in the coordinates of one field, with their residual r = f(u) - du/ds."""

    x: Tensor
    """(batch, sections + 2, size)."""
    mesh: Mesh
    values: Tensor
    terms: Terms
    units: Tensor | None
    """Of each coordinate, (batch, 1, size); the cost and the damping are taken in these."""
    row_scaling: Tensor | None
    """Matrices that weight down the stiff rows of r; see `row_scaling_for`."""
    states: Tensor
    """u at the quadrature points, (batch, points, size); `velocity` and `residual` likewise."""
    velocity: Tensor
    residual: Tensor
    end_residual: Tensor | None
    """That of the boundary conditions, where it can change; see `Ends.residual`."""
    cost: Tensor

    def balanced(self, field: Tensor) -> Tensor:
        return field if self.units is None else field / self.units

    def plain(self, field: Tensor) -> Tensor:
        return field if self.units is None else field * self.units

    def extent(self) -> Tensor:
        """The greatest distance from the origin, in the curve's own units."""
        return torch.linalg.vector_norm(self.balanced(self.x - self.x[:, :1]), dim=-1).amax(1)


def end_sections(x: Tensor) -> Tensor:
    """A view of the first and the last of (batch, sections, ...) states."""
    return x[:, :: x.shape[1] - 1]


class Jacobian(NamedTuple):
    """A along curves, in their own units."""

    along: Linearization
    blocks: Tensor | None
    """Its leading blocks, (batch, points, rows, coupled), if any coordinates are coupled."""


class Equations(NamedTuple):
    """For flat steps z of the inner nodes, which change the weighted residual by L z."""

    pull_back: Operator
    """Weighted residuals -> Lᵀ r."""
    normal: Operator
    """LᵀL + μ."""
    precondition: Operator
    project: Operator = lambda rows: rows
    """Takes out of weighted residuals what `Scheme.retimed` will remove; L includes it."""
    rows: Rows | None = None


@dataclass(frozen=True)
class Scheme(ABC):
    """The weights of the cost on one kind of mesh, and its normal equations."""

    field: VectorField
    coupled: int
    """Leading coordinates that the preconditioner couples; it treats the rest one by one."""

    @property
    def corrects_steps(self) -> bool:
        """Whether a poor step gets a second-order correction."""
        return False

    def block_rows(self) -> int:
        return self.coupled

    @abstractmethod
    def row_scaling(
        self, point: Iterate, jacobian: Callable[[], Jacobian], free: Free
    ) -> Tensor | None:
        """For the next step; the point's own if it is to stay."""

    def retimed(self, point: Iterate, damping: Tensor) -> Iterate:
        """The same states at other times, where the mesh can move to lower the cost."""
        return point

    @abstractmethod
    def damping_unit(self, point: Iterate) -> Tensor:
        """The size of LᵀL for a step as smooth as the curve."""

    @abstractmethod
    def weigh(self, point: Iterate, x: Tensor, residual: Tensor) -> Tensor:
        """The rows, (batch, rows, size), whose squares make up the cost; linear in x and r."""

    @abstractmethod
    def weigh_ends(self, point: Iterate, residual: Tensor) -> Tensor:
        """The same for f at the ends."""

    @abstractmethod
    def node_weights(self, point: Iterate) -> Tensor:
        """A step z moves the inner nodes by z / node_weights, in the curve's units."""

    @abstractmethod
    def equations(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> Equations: ...

    @abstractmethod
    def misfit(self, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """The relative residual that steps on this mesh can remove, that which its spacing causes,
        and that which cutting off the tails may cause.
        """

    @abstractmethod
    def jumps(self, point: Iterate, residual: Tensor, free: Free) -> Tensor:
        """How far the flow strays from the curve over successive stretches: (batch, stretches).

        Only the smooth part of the residual counts. A least-squares solution leaves almost none of
        that unless no orbit is near, so it shows a floor that lies far below the mesh's own error.
        """


def row_scaling_for(squares: Tensor) -> Tensor:
    """W with WᵀW = (I + squares)⁻¹, for squares = T² A Aᵀ.

    Over a time T a stiff row turns a residual r into an error of r / λ, not r T. Without W those
    rows confine the curve to a narrow, curved valley around the slow manifold, along which
    Gauss-Newton can only creep. The zeros of the cost do not change.
    """
    squares = squares.nan_to_num(0, 0, 0)
    squares.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-14).add_(1)  # the factor outweighs rounding
    return inverse_root(squares)


def times_vectors(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(batch, points or 1, m, n) times (batch, points, n)."""
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].mT
    return (vectors[..., None, :] @ matrices.mT)[..., 0, :]


def by_blocks(blocks: Tensor) -> Linearization:
    return Linearization(partial(times_vectors, blocks), partial(times_vectors, blocks.mT))
