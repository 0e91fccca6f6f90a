"""The least-squares problem for a batch of curves, on any mesh and with any kind of ends."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchorb.equations.base import Free, VectorField, named
from torchorb.linalg.cg import Operator
from torchorb.meshes.curves import Curves
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import squared_norm
from torchorb.runtime.devices import CPU
from torchorb.solvers.bordering import bordered, bordered_rows
from torchorb.solvers.iterate import Iterate, Jacobian, Scheme, Start, Terms, by_blocks
from torchorb.solvers.levenberg import Model

_NO_EFFECT = 1e-12  # of a curve's extent: an unknown that changes its residual less is held


class Unknowns(NamedTuple):
    """The P unknowns beside the nodes, such as free parameters, shifts and durations."""

    columns: Tensor
    """The change of the weighted residual with each: (batch, P, rows)."""
    moved: Callable[[Tensor, Tensor], Iterate]
    """The point after a flat step of the nodes and (batch, P) changes."""
    along_arclength: tuple[Tensor, Tensor] | None
    """The gradient of any pseudo-arclength condition, in the step and in the changes."""
    latent: Tensor | float = 0.0
    """The square of what each column could gain, were the curve somewhat different."""
    relief: Tensor | float = 0.0
    """The share of the damping that each is spared."""
    completed: Callable[[Model, Tensor, Tensor, Tensor], Model] | None = None
    """Amends the whole model, given the unknowns' units, their shares of the damping, and |L|."""


class Linearised(NamedTuple):
    """A problem near one point. L takes flat steps of the nodes to flat weighted residuals."""

    model: Model
    """With the nodes as its only unknowns."""
    rows: Tensor
    rows_at: Callable[[Iterate], Tensor] | None
    """The same at another point, if poor steps are to be corrected."""
    pull_back: Operator
    """Lᵀ; and `tangent` is L, where that is at hand."""
    tangent: Operator | None = None
    unknowns: Unknowns | None = None


class Ends(ABC):
    """How the first and last state of each curve enter the problem."""

    def prepared(self, terms: Terms, units: Tensor) -> Terms:
        """For states in (batch, 1, size) units."""
        return terms

    @abstractmethod
    def residual(self, problem: "CurveProblem", point: Iterate) -> Tensor | None:
        """That of the boundary conditions; None if no step can change it."""

    @abstractmethod
    def rows(self, scheme: Scheme, point: Iterate, residual: Tensor) -> Tensor:
        """Its weighted form, whose squares add to the cost."""

    @abstractmethod
    def gap(self, point: Iterate, residual: Tensor) -> Tensor:
        """The distance that it amounts to, in the curve's units."""

    def misfit(self, scheme: Scheme, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """See `Scheme.misfit`."""
        return scheme.misfit(point)

    @abstractmethod
    def linearised(
        self, problem: "CurveProblem", point: Iterate, jacobian: Jacobian, damping: Tensor
    ) -> Linearised:
        """`damping` is relative to the scheme's unit."""


@dataclass(frozen=True)
class CurveProblem:
    """Minimise a scheme's cost, and that of the boundary conditions, over the nodes and any further
    unknowns. A curve's `values` begin with its free parameters.

    Nothing is shared between members, so none depends on the others in its batch.
    """

    scheme: Scheme
    ends: Ends
    free: tuple[str, ...] = ()
    shift_axes: tuple[int, ...] = ()
    _started: list[tuple[Iterate, Jacobian]] = dataclasses.field(
        default_factory=list, init=False, repr=False, compare=False
    )
    """The last start with its exact Jacobian, which the model that follows need not find again."""
    _undamped: list[tuple[Iterate, Model, Linearization | None]] = dataclasses.field(
        default_factory=list, init=False, repr=False, compare=False
    )

    @property
    def field(self) -> VectorField:
        return self.scheme.field

    def named(self, values: Tensor, terms: Terms) -> Free:
        """The free parameters, and any others that are each member's own."""
        return {**terms.given(), **named(self.free, values[:, : len(self.free)])}

    def start(self, start: Start) -> Iterate:
        start = start.to(self.field.device)
        curves, terms = start.curves, start.terms
        free = self.named(curves.values, terms)
        x = self.field.pack(curves.modes)
        units = self.field.units(x, terms.time_scale, free)
        terms = self.ends.prepared(terms, torch.ones_like(x[:, :1]) if units is None else units)
        point = Iterate(
            x, curves.mesh, curves.values, terms, units, None, x, x, x, None, x[:, 0, 0]
        )
        point = self.sampled(point, x, curves.values)
        jacobian = cache(lambda: self.jacobian(point))
        started = self.weighed(
            replace(point, row_scaling=self.scheme.row_scaling(point, jacobian, free))
        )
        if self.scheme.coupled == self.field.size and jacobian.cache_info().currsize:
            self._started[:] = [(started, jacobian())]
        return started

    def found(self, point: Iterate) -> Curves:
        """On the host."""
        modes = self.field.unpack(point.x)
        return Curves(modes, self.field.space.resolution, point.mesh, point.values).to(CPU)

    def work(self, point: Iterate) -> int:
        """About how many values the largest tensor of a step holds."""
        width = max(math.prod(self.field.space.shape), self.scheme.coupled**2 // 4)
        return point.x.shape[0] * point.x.shape[1] * width

    def sampled(self, point: Iterate, x: Tensor, values: Tensor) -> Iterate:
        """Other curves and parameters on the point's mesh, with their residual but not its cost."""
        free, (states, velocity) = self.named(values, point.terms), point.mesh.sample(x)
        residual = self.field.rhs(states, free) - velocity
        point = replace(
            point, x=x, values=values, states=states, velocity=velocity, residual=residual
        )
        if (at_ends := self.ends.residual(self, point)) is None:
            return point
        return replace(point, end_residual=at_ends)

    def weighed(self, point: Iterate) -> Iterate:
        """With its cost."""
        cost = squared_norm(self.scheme.weigh(point, point.x, point.residual))
        if point.end_residual is not None:
            cost = cost + squared_norm(self.ends.rows(self.scheme, point, point.end_residual))
        if arclength := point.terms.arclength:
            gap = arclength.of(point.x, point.values) - arclength.level
            cost = cost + self.scheme.damping_unit(point) * gap**2
        return replace(point, cost=cost)

    def evaluate(self, point: Iterate, x: Tensor, values: Tensor) -> Iterate:
        """Other curves and parameters, with the mesh and the weights of `point`."""
        return self.weighed(self.sampled(point, x, values))

    def blocks(self, point: Iterate, states: Tensor, rows: int) -> Tensor:
        """A at the states, in the point's units: (batch, states, rows, coupled)."""
        coupled, free = self.scheme.coupled, self.named(point.values, point.terms)
        blocks = self.field.jacobian(states, coupled, free, rows).contiguous()
        if (units := point.units) is None:
            return blocks
        return blocks * (units[..., :coupled] / units.mT[:, :rows])[:, None]

    def jacobian(self, point: Iterate) -> Jacobian:
        field, coupled, free = (
            self.field,
            self.scheme.coupled,
            self.named(point.values, point.terms),
        )
        blocks = self.blocks(point, point.states, self.scheme.block_rows()) if coupled else None
        if blocks is not None and coupled == field.size:
            return Jacobian(by_blocks(blocks), blocks)
        plain = field.linearize(point.states, free)
        along = Linearization(
            lambda v: point.balanced(plain.tangent(point.plain(v))),
            lambda r: point.plain(plain.adjoint(point.balanced(r))),
        )
        return Jacobian(along, blocks)

    def flow(self, point: Iterate) -> Tensor:
        """f at the inner nodes, in the point's units: (batch, sections, size)."""
        free = self.named(point.values, point.terms)
        return point.balanced(self.field.rhs(point.x[:, 1:-1], free))

    def _with_jacobian(self, point: Iterate) -> tuple[Iterate, Jacobian]:
        """The point, with the row scaling that its Jacobian leads to."""
        if self._started and (known := self._started.pop())[0] is point:
            return known
        free, jacobian = self.named(point.values, point.terms), self.jacobian(point)
        row_scaling = self.scheme.row_scaling(point, lambda: jacobian, free)
        if row_scaling is not point.row_scaling:
            point = self.weighed(replace(point, row_scaling=row_scaling))
        return point, jacobian

    def model(self, point: Iterate, damping: Tensor) -> Model:
        """`damping` is relative to the scheme's unit."""
        return self.linear(point, damping)[0]

    def linear(self, point: Iterate, damping: Tensor) -> tuple[Model, Linearization | None]:
        """The model; and the map from its steps to flat weighted residuals, if that is at hand."""
        point, jacobian = self._with_jacobian(point)
        near = self.ends.linearised(self, point, jacobian, damping)
        model, pull_back, tangent = near.model, near.pull_back, near.tangent
        if near.unknowns:
            model, pull_back, tangent = self._bordered(near, near.unknowns)
        if (rows_at := near.rows_at) and point.terms.arclength is None:
            model = model._replace(downhill_at=lambda other: -pull_back(rows_at(other)))
        return model, Linearization(tangent, pull_back) if tangent else None

    def undamped(self, point: Iterate) -> tuple[Model, Linearization | None]:
        """`linear` with no damping. It is kept, as several checks of a witness ask for it."""
        if not self._undamped or self._undamped[0][0] is not point:
            self._undamped[:] = [(point, *self.linear(point, torch.zeros_like(point.cost)))]
        return self._undamped[0][1:]

    def _bordered(
        self, near: Linearised, unknowns: Unknowns
    ) -> tuple[Model, Operator, Operator | None]:
        """The model, Lᵀ and L with the further unknowns after the nodes.

        Their units are such that a unit step changes the residual as much as one of the nodes does.
        """
        interior, point = near.model, near.model.point
        rate, count = self.scheme.damping_unit(point).sqrt()[:, None], unknowns.columns.shape[1]
        norms = (unknowns.columns.square().sum(-1) + unknowns.latent).sqrt() / rate
        units = torch.where(norms > _NO_EFFECT * point.extent()[:, None], 1 / norms, 0)
        columns, shares = (
            unknowns.columns * units[..., None],
            torch.ones_like(units) - unknowns.relief,
        )
        arclength_row = None
        if (arclength := point.terms.arclength) and unknowns.along_arclength:
            inner, border = unknowns.along_arclength
            gap = arclength.of(point.x, point.values) - arclength.level
            arclength_row = torch.cat([inner, border * units], dim=1) * rate, gap[:, None] * rate
        if interior.rows:
            rows = bordered_rows(interior.rows, columns, rate[:, 0], arclength_row)
            interior = interior._replace(rows=rows)
        model = bordered(
            interior,
            torch.stack([near.pull_back(column) for column in columns.unbind(1)], dim=1),
            columns @ columns.mT
            + torch.diag_embed(interior.damping[:, None] * shares + (units == 0)),
            -(columns @ near.rows[..., None])[..., 0],
            lambda z: unknowns.moved(z[:, :-count].contiguous(), z[:, -count:] * units),
            arclength_row,
        )
        if unknowns.completed:
            model = unknowns.completed(model, units, shares, rate[:, 0])

        def pull_back(rows: Tensor) -> Tensor:
            return torch.cat([near.pull_back(rows), (columns @ rows[..., None])[..., 0]], dim=1)

        def tangent(z: Tensor) -> Tensor:
            assert near.tangent is not None
            return near.tangent(z[:, :-count].contiguous()) + (z[:, None, -count:] @ columns)[:, 0]

        return model, pull_back, tangent if near.tangent else None

    def gap(self, point: Iterate) -> Tensor:
        """The sum of the jumps that would make the curve a trajectory, over its extent."""
        free = self.named(point.values, point.terms)
        total = self.scheme.jumps(point, point.residual, free).sum(1)
        if point.end_residual is not None:
            total = total + self.ends.gap(point, point.end_residual)
        return total / point.extent()

    def relative_cost(self, point: Iterate) -> Tensor:
        """The cost, over that of a curve whose residual is as large as its velocity."""
        return point.cost / squared_norm(self.scheme.weigh(point, point.x, point.velocity))

    def measures(self, point: Iterate) -> Tensor:
        """J, J_arc, misfit, truncation, cut, arc length and the root of the cost: (batch, 7)."""
        weights = point.mesh.weights()
        speed, error = self.field.length(point.velocity), self.field.length(point.residual)
        if sweep := point.terms.sweep:
            speed, error = speed * sweep.norms[:, None], error * sweep.norms[:, None]
        arc = (speed * weights).sum(1)
        columns = [
            (error.square() * weights).sum(1).sqrt(),
            (error * speed * weights).sum(1) / arc,
            *self.ends.misfit(self.scheme, point),
            arc,
            point.cost.sqrt(),
        ]
        return torch.stack(columns, dim=1)
