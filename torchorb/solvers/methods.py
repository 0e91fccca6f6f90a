"""The ways to deform curves. Each advances a batch by one check interval."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchorb.runtime.batched import Batched, per_member
from torchorb.solvers.boundaries.pinned import displaced
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.levenberg import Damped, LevenbergMarquardt
from torchorb.solvers.on_rational import OnRational, curve_linearization, rational_mesh
from torchorb.solvers.preconditioners import diagonal_in_space
from torchorb.solvers.problem import CurveProblem

BOLD_SLACK = 0.1
"""That of steps which may leave a curve's neighbourhood for an orbit further away."""
_RATIONAL_SHARE = 1e-3
"""Of a cautious step's damping. The rational grid's preconditioner takes a family's directions for
stiffer than they are, so CG stops before it slides along them. Damping them in full would only add
outlying eigenvalues, each of which costs dozens of iterations."""


@dataclass(frozen=True)
class GaussNewton(LevenbergMarquardt):
    interval: int = 1

    @property
    def backtracks(self) -> bool:
        return not self.leaps

    def advance(self, problem: CurveProblem, state: Damped[Iterate]) -> Damped[Iterate]:
        scheme = problem.scheme
        if problem.shift_axes and isinstance(scheme, OnRational) and scheme.is_precise:
            # A drift is all but undamped, and would carry a first step from a coarser grid far
            # along a family. A damping as large as the cost keeps to the nearest orbit
            # (Yamashita and Fukushima 2001).
            least = problem.relative_cost(state.point) * (state.work == 0)
            state = replace(state, damping=state.damping.maximum(least))
        return self.step(problem, state)

    def _gap(self, problem: CurveProblem, point: Iterate) -> Tensor:
        return torch.full_like(point.cost, torch.inf)

    def controls(self, problem: CurveProblem, state: Damped[Iterate]) -> Tensor:
        gap = self._gap(problem, state.point)
        return torch.stack([state.damping, state.work, state.promise, gap], dim=1)


@dataclass(frozen=True)
class Newton(GaussNewton):
    """Steps that are all taken, with a damping that vanishes with the cost.

    Near an orbit these follow soft, curved valleys, in which steps that must lower the cost only
    creep. With μ = cost / slack, what a mesh leaves of the cost cannot push a curve along a family
    of orbits by more than about its slack. The bound on μ lets a step undo a large residual.
    """

    def advance(self, problem: CurveProblem, state: Damped[Iterate]) -> Damped[Iterate]:
        cost = problem.relative_cost(state.point)
        damping = torch.minimum(cost / state.point.terms.slack, 0.1 * cost.sqrt())
        if isinstance(problem.scheme, OnRational):
            damping = damping.minimum(cost / BOLD_SLACK + _RATIONAL_SHARE * damping)
        model = problem.model(state.point, damping)
        point, tolerance = model.point, None
        if self.cg_tolerance is not None:  # only as exact as it takes to close the gap
            wanted = 0.5 * point.terms.gap_goal / problem.gap(point)
            # If a somewhat tighter solve can close it, that costs less than another step.
            is_in_reach = (wanted > self.cg_tolerance / 50) & (model.rows is None)
            tolerance = wanted.where(is_in_reach, wanted.clamp_min(self.cg_tolerance))
            tolerance = tolerance.clamp_max(100 * self.cg_tolerance)[:, None]
        trial, expected, work, *_ = self.attempt(model, tolerance)
        moved = trial.where(trial.cost.isfinite(), point)
        return Damped(moved, damping, expected / point.cost, state.work + work)

    def _gap(self, problem: CurveProblem, point: Iterate) -> Tensor:
        return problem.gap(point)


@dataclass(frozen=True)
class Descending(Batched):
    point: Iterate
    step: Tensor
    tau: Tensor


@dataclass(frozen=True)
class Descent:
    """The paper's du/dτ = -L†r, by Euler steps that treat d²/ds² and the symbol implicitly.

    A step that would raise J is refused and Δτ halved, so J is monotone; after a good step Δτ
    grows again. In units of the time scale squared it starts at 0.01, and ends at 0.1 unless
    `largest_step` sets another limit.
    """

    largest_step: float | None = None
    interval: int = 200

    def _largest(self, point: Iterate) -> Tensor:
        unit = point.terms.time_scale**2
        return torch.full_like(unit, self.largest_step) if self.largest_step else 0.1 * unit

    def start(self, point: Iterate) -> Descending:
        first = torch.minimum(0.01 * point.terms.time_scale**2, self._largest(point))
        return Descending(point, first, torch.zeros_like(first))

    def advance(self, problem: CurveProblem, state: Descending) -> Descending:
        point, step, tau = state.point, state.step, state.tau
        mesh, largest = rational_mesh(point), self._largest(point)
        stiffness = problem.field.rates(point.x).square()
        for _ in range(self.interval):
            linear = curve_linearization(mesh, problem.jacobian(point).along)
            implicit = diagonal_in_space(mesh.grid, mesh.scale, stiffness + per_member(1 / step))
            weighted = point.balanced(point.residual) * mesh.grid.root_weights
            x = displaced(problem.scheme, point, -implicit(linear.adjoint(weighted)))
            trial = problem.evaluate(point, x, point.values)
            better = trial.cost <= point.cost
            point, tau = trial.where(better, point), tau + step * better
            step = torch.where(better, 1.02 * step, step / 2).clamp_min(1e-300).minimum(largest)
        return Descending(point, step, tau)

    def controls(self, problem: CurveProblem, state: Descending) -> Tensor:
        ones = torch.ones_like(state.tau)
        return torch.stack([state.step, state.tau, ones, torch.inf * ones], dim=1)
