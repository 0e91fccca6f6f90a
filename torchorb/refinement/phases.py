"""The start, the method and the stopping rule with which a batch is solved in each phase."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.equations.base import named
from torchorb.meshes.curves import Curves, length_shares
from torchorb.refinement.batch import Batch
from torchorb.refinement.state import Attempt, Phase
from torchorb.refinement.tolerances import FINEST, PARAMETER_DIGITS, TRANSVERSAL_FLOOR
from torchorb.runtime.batched import by_groups, per_member, picked
from torchorb.solvers.driver import Method, StopRule
from torchorb.solvers.estimate import FLOOR
from torchorb.solvers.iterate import PseudoArclength, Start, Terms
from torchorb.solvers.methods.descent import Descent
from torchorb.solvers.methods.gauss_newton import BOLD_SLACK, GaussNewton, Newton
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.elements import OnElements

# The first μ of each phase: the nearer a curve is to an orbit, the more its linear model is
# trusted.
_DAMPING = {Phase.ROUGH: 0.3, Phase.NEAR: 1e-2, Phase.CLOSE: 1e-6, Phase.POLISH: 1e-8}
_DAMPING[Phase.MARCH] = _DAMPING[Phase.CLOSE]
_MARCH_MISFIT, _MARCH_STEPS = 1e-4, 6  # a hundredth of what a prediction errs by; few, or it is far
_ACCURACY_IN_1D = {Phase.NEAR: 0.05, Phase.CLOSE: 0.005}
"""There a step's preconditioner takes as long to build as a digit takes to gain."""
_FIRST_MISFIT = 1e-3  # a first spatial grid is rarely better than this
_CAUTIOUS_STEPS, _BOLD_STEPS = 4, 25  # of a witness: next to its candidate, and along a valley


def _on_mesh(curves: Sequence[Curves], batch: Batch) -> Tensor:
    """The coordinates of a single curve for each member, on that member's grids."""

    def move(members: list[int]) -> Sequence[Tensor]:
        alike = Curves.concatenate(picked(curves, members))
        mesh = batch.curves.mesh.select(members)
        is_there = alike.shape == batch.curves.shape and alike.mesh.times().equal(mesh.times())
        return batch.field.adopt(alike if is_there else alike.on(mesh)).unbind()

    return torch.stack(by_groups([each.shape for each in curves], move))


def _pseudo_arclength(batch: Batch) -> PseudoArclength | None:
    """Confine each curve to the plane through it that is normal to its attempt's tangent.

    States are weighted by arc length, so the plane is the same on any mesh.
    """
    tangents = [each.tangent for each in batch.attempts if each.tangent is not None]
    if not tangents:
        return None
    field, values = batch.field, batch.curves.values.to(batch.device)
    x, along = field.pack(batch.curves.modes), _on_mesh(tangents, batch)
    units = field.units(x, batch.time_scales.to(x), named(batch.free, values))
    weights = ((x - x[:, :1]) / (1 if units is None else units)).norm(dim=-1).amax(1)
    gradient = field.coordinates.unit**3 * along * length_shares(x)[..., None]
    across = torch.cat([each.values for each in tangents]).to(x)
    plane = PseudoArclength(per_member(weights) * gradient, weights[:, None] * across, weights)
    if not len(batch.first.history):  # next to a fold, polishing the ends moves a guess a long way
        x = _on_mesh([each.first for each in batch.attempts], batch)
    return replace(plane, level=plane.of(x, values))


def _slack(attempt: Attempt) -> float:
    if attempt.candidate is None or attempt.candidate.is_bold:
        return BOLD_SLACK
    return 0.1 * max(attempt.candidate.evidence.grid_error, FINEST)


def start_of(batch: Batch) -> Start:
    slacks, goals = (
        torch.tensor(list(map(measure, batch.attempts)), dtype=torch.float64)
        for measure in (_slack, _gap_goal)
    )
    sweep = batch.sweep()
    terms = Terms(
        batch.time_scales,
        slacks,
        goals,
        None,
        _pseudo_arclength(batch),
        sweep if sweep.names else None,
    )
    return batch.boundary.with_conditions(batch, Start(batch.curves, terms))


def has_exact_steps(problem: CurveProblem) -> bool:
    return isinstance(problem.scheme, OnElements) and problem.scheme.coupled == problem.field.size


def method_for(batch: Batch, problem: CurveProblem) -> Method:
    attempt, settings = batch.first, batch.settings
    if attempt.phase == Phase.CONFIRM:
        return Newton(0.0, 1e-7, 12) if has_exact_steps(problem) else Newton(0.0, 3e-4, 400)
    if settings.method == "descent":
        return Descent(settings.max_step)
    phase = attempt.phase
    if phase == Phase.SCREEN:
        phase = Phase.NEAR if attempt.is_near else Phase.ROUGH
    damping = _DAMPING[phase]
    if not attempt.curve.resolution:
        # Each component of an ODE has unit size, so a step that moves them all would be held back
        # the more, the more there are.
        damping *= 2 / max(problem.field.size, 2)
    if attempt.phase == Phase.SCREEN:
        return GaussNewton(damping, cg_tolerance=0.2, cg_iterations=10, corrects=False)
    # Near a solution the model is good, so fewer and more exact steps are cheaper.
    accuracy = 0.1 if phase in (Phase.ROUGH, Phase.NEAR) else 0.02
    if len(attempt.curve.resolution) == 1:
        accuracy = _ACCURACY_IN_1D.get(phase, accuracy)
    return GaussNewton(
        damping,
        accuracy,
        40 if attempt.is_impatient else 200,
        leaps=len(attempt.curve.resolution) > 1,
    )


def _gap_goal(attempt: Attempt) -> float:
    """Far enough below the floor, and the candidate's own error, to settle their distance."""
    if (candidate := attempt.candidate) is None:
        return 0.0
    witnesses = [each.witness for each in candidate.witnesses if each.witness]
    if any(each.passage for each in witnesses):  # how long it rests shows only in the last digits
        return FINEST
    # A large state's first witness counts on the higher floor; its verdict says if it may.
    is_large = attempt.curve.modes.shape[-1] >= LARGE_STATE
    floor = max(FLOOR, TRANSVERSAL_FLOOR * attempt.bound * is_large)
    floor = witnesses[-1].floor if witnesses else floor
    return min(max(0.01 * candidate.evidence.grid_error, FLOOR / 20), floor / 3)


def rule_for(batch: Batch, problem: CurveProblem) -> StopRule:
    attempts, first, settings = batch.attempts, batch.first, batch.settings
    if first.phase == Phase.CONFIRM:
        goals = np.array([_gap_goal(each) for each in attempts])
        is_bold = [each.candidate is not None and each.candidate.is_bold for each in attempts]
        steps = np.where(is_bold, _BOLD_STEPS, _CAUTIOUS_STEPS)
        rule = StopRule(np.inf, steps, goals, least_gap=FLOOR / 3, patience=_BOLD_STEPS)
        if batch.boundary.has_free_ends and not has_exact_steps(problem):  # its steps are dear
            rule = replace(rule, patience=3, progress=0.3)
        return rule
    if first.phase == Phase.SCREEN:
        return StopRule(_FIRST_MISFIT, 50, grid_share=1.0, patience=5, progress=0.08)
    if first.phase == Phase.MARCH:
        return StopRule(_MARCH_MISFIT, _MARCH_STEPS, grid_share=0.1, patience=2, progress=0.5)
    left = np.array([each.budget - each.iterations for each in attempts])
    goal, J_arc = 0.2 * np.array([each.bound for each in attempts]), settings.J_arc or np.inf
    if settings.method == "descent":
        share = 0.0 if settings.J_arc else 0.03
        return StopRule(goal, left, J_arc=J_arc, grid_share=share, patience=50, progress=1e-3)
    if first.phase == Phase.POLISH:
        return StopRule(goal, left, J_arc=0.8 * J_arc, patience=2, progress=0.3)
    spared = np.array([0.0 if each.finer is None else each.bound for each in attempts])
    rule = StopRule(goal, left, start_misfit=spared, grid_share=0.5)
    is_bound_by_space = first.route.system.spatial_share and settings.accuracy
    if (settings.free and not is_bound_by_space) or isinstance(problem.scheme, OnElements):
        # Parameters are more sensitive than the defect, and an exact step gains many digits.
        rule = replace(rule, misfit=PARAMETER_DIGITS * 0.01 * goal, grid_share=0.05)
    if isinstance(problem.scheme, OnElements):  # stretching finds a little to gain for ever
        rule = replace(rule, patience=8, progress=0.1)
        rule = replace(rule, is_exact=first.phase == Phase.CLOSE and has_exact_steps(problem))
    if first.phase == Phase.ROUGH and first.curve.resolution:
        rule = replace(rule, misfit=np.maximum(rule.misfit, _FIRST_MISFIT))
    return replace(rule, patience=6, progress=0.2) if first.is_impatient else rule
