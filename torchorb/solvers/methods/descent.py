"""The paper's method: descent along the gradient of J², in a fictitious time τ."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchorb.runtime.batched import Batched, per_member
from torchorb.solvers.boundaries.pinned import displaced
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.preconditioners import diagonal_in_space
from torchorb.solvers.schemes.rational import curve_linearization, rational_mesh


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
