"""The paper's boundary condition: the first and last node are two equilibria, and no unknowns."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.linalg.cg import Operator
from torchorb.runtime.batched import squared_norm
from torchorb.solvers.boundaries.extra_unknowns import ExtraUnknowns
from torchorb.solvers.folds import Folds
from torchorb.solvers.iterate import Iterate, Jacobian, Scheme, end_sections
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem, Ends, Linearised, Unknowns
from torchorb.solvers.schemes.drift import Drift
from torchorb.solvers.schemes.drift_preconditioner import DriftCorrections
from torchorb.solvers.schemes.rational import OnRational


def displaced(scheme: Scheme, point: Iterate, step: Tensor, drift: Drift | None = None) -> Tensor:
    """The curves after a flat step of their inner nodes."""
    change = step.view(len(point), -1, scheme.field.size) / scheme.node_weights(point)
    if drift:
        return drift.displaced(change)
    return point.x + pad(point.plain(change), (0, 0, 1, 1))


def _moved(
    problem: CurveProblem, point: Iterate, x: Tensor, values: Tensor, damping: Tensor
) -> Iterate:
    return problem.weighed(problem.scheme.retimed(problem.sampled(point, x, values), damping))


@dataclass(frozen=True)
class PinnedEnds(Ends):
    """They follow any free parameters, on their `folds` if they lie on such."""

    folds: Folds | None = None

    def residual(self, problem: CurveProblem, point: Iterate) -> Tensor | None:
        """f at the ends, (batch, 2, size). Its cost refuses a step that loses an equilibrium."""
        if not problem.free and point.terms.null_directions is None:
            return None
        return problem.field.rhs(end_sections(point.x), problem.named(point.values, point.terms))

    def rows(self, scheme: Scheme, point: Iterate, residual: Tensor) -> Tensor:
        return scheme.weigh_ends(point, residual)

    def gap(self, point: Iterate, residual: Tensor) -> Tensor:
        speed = torch.linalg.vector_norm(point.balanced(residual), dim=(1, 2))
        return speed * point.terms.time_scale

    def linearised(
        self, problem: CurveProblem, point: Iterate, jacobian: Jacobian, damping: Tensor
    ) -> Linearised:
        scheme, free = problem.scheme, problem.named(point.values, point.terms)
        relative, damping, corrections = damping, damping * scheme.damping_unit(point), None
        if problem.shift_axes and isinstance(scheme, OnRational) and scheme.resolves_drift:
            drift = Drift.at(point, problem.field, problem.shift_axes, relative)
            equations, corrections = scheme.drifting_equations(
                point, jacobian, damping, free, drift
            )
        else:
            equations = scheme.equations(point, jacobian, damping, free)
        whole = scheme.weigh(point, point.x, point.residual)
        rows = equations.project(whole)
        model = Model(
            point,
            damping,
            -equations.pull_back(rows),
            equations.normal,
            equations.precondition,
            lambda z: _moved(problem, point, displaced(scheme, point, z), point.values, damping),
            0.0 if rows is whole else squared_norm(whole) - squared_norm(rows),
            rows=equations.rows,
        )

        def rows_at(other: Iterate) -> Tensor:
            return scheme.weigh(point, other.x, other.residual).flatten(1)

        unknowns = None
        if problem.free or problem.shift_axes or point.terms.null_directions is not None:
            unknowns = self._unknowns(problem, model, jacobian, equations.project, corrections)
        return Linearised(
            model,
            rows.flatten(1),
            rows_at if scheme.corrects_steps else None,
            lambda flat: equations.pull_back(flat.reshape(whole.shape)),
            unknowns=unknowns,
        )

    def _unknowns(
        self,
        problem: CurveProblem,
        model: Model,
        jacobian: Jacobian,
        project: Operator,
        corrections: DriftCorrections | None,
    ) -> Unknowns:
        point, scheme, drift = (
            model.point,
            problem.scheme,
            corrections.drift if corrections else None,
        )
        extras = ExtraUnknowns(problem.field, problem.free, problem.shift_axes, point, self.folds)
        columns = []
        for index, lift in enumerate(extras.lifts):
            values, slopes = point.mesh.sample(lift)
            change = (
                point.plain(jacobian.along.tangent(point.balanced(values).contiguous())) - slopes
            )
            if index < len(extras.forcings):
                change = change + extras.forcings[index]
            columns.append(project(scheme.weigh(point, lift, change)).flatten(1))
        latent, relief = point.cost.new_zeros(2, len(point), len(columns))
        for index, forcing in enumerate(extras.latent_forcings):
            latent[:, index] = squared_norm(scheme.weigh(point, 0 * point.x, forcing))
        if drift:  # a shift of the destination is the drift of the last section
            relief[:, -len(drift.axes) :] = drift.relief[:, None]
        along_arclength = None
        if arclength := point.terms.arclength:
            border = torch.stack([(arclength.along * lift).sum((1, 2)) for lift in extras.lifts], 1)
            along_values = (arclength.along_values[:, None] @ extras.directions)[:, 0]
            inner = point.plain(arclength.along[:, 1:-1]) / scheme.node_weights(point)
            others = len(columns) - len(problem.free)
            along_arclength = inner.flatten(1), border + pad(along_values, (0, others))

        def moved(step: Tensor, changes: Tensor) -> Iterate:
            x, values = extras.moved(displaced(scheme, point, step, drift), changes)
            return _moved(problem, point, x, values, model.damping)

        completed = corrections.completed if corrections else None
        return Unknowns(torch.stack(columns, 1), moved, along_arclength, latent, relief, completed)
