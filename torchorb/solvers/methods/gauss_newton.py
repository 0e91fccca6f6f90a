"""The ways to deform curves. Each advances a batch by one check interval."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchorb.solvers.iterate import Iterate
from torchorb.solvers.levenberg import Damped, LevenbergMarquardt
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.rational import OnRational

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
