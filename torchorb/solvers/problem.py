"""The least-squares problem for a batch of curves, on any mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.base import Free, VectorField, named
from torchorb.equations.swept import swept
from torchorb.meshes.curves import Curves
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import squared_norm
from torchorb.solvers.drift import Drift
from torchorb.solvers.drift_preconditioner import DriftCorrections
from torchorb.solvers.extra_unknowns import (
    ExtraUnknowns,
    bordered,
    bordered_rows,
    end_sections,
)
from torchorb.solvers.folds import Folds
from torchorb.solvers.iterate import (
    Equations,
    Iterate,
    Jacobian,
    Scheme,
    Start,
    Terms,
    by_blocks,
)
from torchorb.solvers.levenberg import Model
from torchorb.solvers.on_rational import OnRational


@dataclass(frozen=True)
class CurveProblem:
    """Minimise a scheme's cost over the inner nodes and any extra unknowns.

    Nothing is shared between members, so none depends on the others in its batch.
    """

    scheme: Scheme
    free: tuple[str, ...] = ()
    shift_axes: tuple[int, ...] = ()
    folds: Folds | None = None

    @property
    def field(self) -> VectorField:
        return self.scheme.field

    def named(self, values: Tensor, terms: Terms | None = None) -> Free:
        """The free parameters, and any others that are each member's own."""
        given = terms.sweep.named() if terms and terms.sweep else {}
        return {**given, **named(self.free, values)}

    def start(self, start: Start) -> Iterate:
        start = start.to(self.field.device)
        curves, terms = start.curves, start.terms
        free = self.named(curves.values, terms)
        x = self.field.pack(curves.modes)
        units = self.field.units(x, terms.time_scale, free)
        point = Iterate(
            x, curves.mesh, curves.values, terms, units, None, x, x, x, None, x[:, 0, 0]
        )
        point = self._sampled(point, x, curves.values)
        softening = self.scheme.softening(point, lambda: self.jacobian(point), free)
        return self._weighed(replace(point, softening=softening))

    def curves(self, point: Iterate) -> Curves:
        modes = self.field.unpack(point.x)
        return Curves(modes, self.field.space.resolution, point.mesh, point.values)

    def _sampled(self, point: Iterate, x: Tensor, values: Tensor) -> Iterate:
        free, (states, velocity) = self.named(values, point.terms), point.mesh.sample(x)
        ends_move = self.free or point.terms.slides is not None
        return replace(
            point,
            x=x,
            values=values,
            states=states,
            velocity=velocity,
            residual=self.field.rhs(states, free) - velocity,
            end_residual=self.field.rhs(end_sections(x), free) if ends_move else None,
        )

    def _weighed(self, point: Iterate) -> Iterate:
        cost = squared_norm(self.scheme.weigh(point, point.x, point.residual))
        if point.end_residual is not None:  # refuses a step that loses an equilibrium
            cost = cost + squared_norm(self.scheme.weigh_ends(point, point.end_residual))
        if arclength := point.terms.arclength:
            gap = arclength.of(point.x, point.values) - arclength.level
            cost = cost + self.scheme.damping_unit(point) * gap**2
        return replace(point, cost=cost)

    def evaluate(self, point: Iterate, x: Tensor, values: Tensor) -> Iterate:
        """Other curves and parameters, with the mesh and the weights of `point`."""
        return self._weighed(self._sampled(point, x, values))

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

    def displaced(self, point: Iterate, step: Tensor, drift: Drift | None = None) -> Tensor:
        """The curves after a flat step of their inner nodes."""
        change = step.view(len(point), -1, self.field.size) / self.scheme.node_weights(point)
        if drift:
            return drift.displaced(change)
        return point.x + pad(point.plain(change), (0, 0, 1, 1))

    def model(self, point: Iterate, damping: Tensor) -> Model:
        """`damping` is relative to the scheme's unit."""
        scheme, free, jacobian = (
            self.scheme,
            self.named(point.values, point.terms),
            self.jacobian(point),
        )
        if (softening := scheme.softening(point, lambda: jacobian, free)) is not point.softening:
            point = self._weighed(replace(point, softening=softening))
        relative, damping, corrections = damping, damping * scheme.damping_unit(point), None
        if self.shift_axes and isinstance(scheme, OnRational) and scheme.resolves_drift:
            drift = Drift.at(point, self.field, self.shift_axes, relative)
            equations, corrections = scheme.drifting_equations(
                point, jacobian, damping, free, drift
            )
        else:
            equations = scheme.equations(point, jacobian, damping, free)
        whole = scheme.weigh(point, point.x, point.residual)
        rows = equations.project(whole)

        def moved(x: Tensor, values: Tensor) -> Iterate:
            return self._weighed(scheme.retimed(self._sampled(point, x, values), damping))

        def downhill_at(other: Iterate) -> Tensor:
            return -equations.pull_back(scheme.weigh(point, other.x, other.residual))

        interior = Model(
            point,
            damping,
            -equations.pull_back(rows),
            equations.normal,
            equations.precondition,
            lambda z: moved(self.displaced(point, z), point.values),
            0.0 if rows is whole else squared_norm(whole) - squared_norm(rows),
            downhill_at if scheme.corrects_steps and not point.terms.arclength else None,
            equations.rows,
        )
        if not self.free and not self.shift_axes and point.terms.slides is None:
            return interior
        return self._with_extras(interior, jacobian, equations, rows, moved, corrections)

    def _with_extras(
        self,
        interior: Model,
        jacobian: Jacobian,
        equations: Equations,
        rows: Tensor,
        evaluate: Callable[[Tensor, Tensor], Iterate],
        corrections: DriftCorrections | None,
    ) -> Model:
        point, scheme = interior.point, self.scheme
        drift = corrections.drift if corrections else None
        field = swept(self.field, point.terms.sweep.named() if point.terms.sweep else {})
        extras = ExtraUnknowns(field, self.free, self.shift_axes, point, self.folds)
        columns = []
        for index, lift in enumerate(extras.lifts):
            values, slopes = point.mesh.sample(lift)
            change = (
                point.plain(jacobian.along.tangent(point.balanced(values).contiguous())) - slopes
            )
            if index < len(extras.forcings):
                change = change + extras.forcings[index]
            columns.append(equations.project(scheme.weigh(point, lift, change)))
        # In these units a unit step changes the residual as much as one in the curve does.
        stacked, rate = torch.stack(columns, dim=1).flatten(2), scheme.damping_unit(point).sqrt()
        squares = stacked.square().sum(-1)
        for index, latent in enumerate(extras.latent_forcings):
            squares[:, index] += squared_norm(scheme.weigh(point, 0 * point.x, latent))
        norms = squares.sqrt() / rate[:, None]
        units = torch.where(norms > 1e-12 * point.extent()[:, None], 1 / norms, 0)
        stacked = stacked * units[..., None]
        cross = torch.stack([equations.pull_back(column) for column in columns], dim=1)
        count = len(columns)

        def moved(z: Tensor) -> Iterate:
            x = self.displaced(point, z[:, :-count].contiguous(), drift)
            return evaluate(*extras.moved(x, z[:, -count:] * units))

        arclength_row = None
        if arclength := point.terms.arclength:
            border = torch.stack([(arclength.along * lift).sum((1, 2)) for lift in extras.lifts], 1)
            along_values = (arclength.along_values[:, None] @ extras.directions)[:, 0]
            border = border + pad(along_values, (0, count - len(self.free)))
            inner = point.plain(arclength.along[:, 1:-1]) / scheme.node_weights(point)
            gap = arclength.of(point.x, point.values) - arclength.level
            gradient = torch.cat([inner.flatten(1), border * units], dim=1)
            arclength_row = gradient * rate[:, None], (gap * rate)[:, None]
        idle = (units == 0).to(units.dtype)
        shares = torch.ones_like(units)  # of the damping
        if drift:  # a shift of the destination is the drift of the last section
            shares[:, -len(drift.axes) :] -= drift.relief[:, None]
        if inner_downhill := interior.downhill_at:

            def downhill_at(other: Iterate) -> Tensor:
                flat = scheme.weigh(point, other.x, other.residual).flatten(1)
                return torch.cat([inner_downhill(other), -(stacked @ flat[..., None])[..., 0]], 1)

            interior = interior._replace(downhill_at=downhill_at)
        if interior.rows:
            interior = interior._replace(
                rows=bordered_rows(interior.rows, stacked, rate, arclength_row)
            )
        model = bordered(
            interior,
            cross * units[..., None],
            stacked @ stacked.mT + torch.diag_embed(interior.damping[:, None] * shares + idle),
            -(stacked @ rows.flatten(1)[..., None])[..., 0],
            moved,
            arclength_row,
        )
        return corrections.completed(model, units, shares, rate) if corrections else model

    def gap(self, point: Iterate) -> Tensor:
        """The sum of the jumps that would make the curve a trajectory, over its extent."""
        total = self.scheme.jumps(point, point.residual, self.named(point.values, point.terms)).sum(
            1
        )
        if point.end_residual is not None:
            drift = torch.linalg.vector_norm(point.balanced(point.end_residual), dim=(1, 2))
            total = total + drift * point.terms.time_scale
        return total / point.extent()

    def relative_cost(self, point: Iterate) -> Tensor:
        """The cost, over that of a curve whose residual is as large as its velocity."""
        return point.cost / squared_norm(self.scheme.weigh(point, point.x, point.velocity))

    def misfit(self, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """See `Scheme.misfit`."""
        return self.scheme.misfit(point)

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
            *self.misfit(point),
            arc,
            point.cost.sqrt(),
        ]
        return torch.stack(columns, dim=1)
