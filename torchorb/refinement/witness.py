"""Comparing a claimed curve with its witness, the solution next to it on a finer grid."""

import math

import numpy as np
import torch

from torchorb.equations.sensitivity import parameter_scales
from torchorb.meshes.curves import Curves
from torchorb.refinement.decide import FINEST, FLOOR, TRANSVERSAL_FLOOR
from torchorb.refinement.necks import hidden_error
from torchorb.refinement.passages import Passage, can_be_joined, doubtful_passages, rest_stiffness
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Claim, Witness
from torchorb.refinement.survey import SMALL_COMPONENT_SLACK, Survey
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.problem import CurveProblem

_SAME_END = 0.01  # a large end is given to three digits only


def _distance(survey: Survey, claimed: Curves) -> float:
    """The largest distance at equal times, after the best shift in time, over the extent."""
    field, units, profile = survey.field, survey.units, survey.profile
    trace = claimed.mesh.to(field.device).trace(field.adopt(claimed)[0] / units, 2)
    mesh, velocity, shift = survey.curve.mesh.to(field.device), trace.velocity, 0.0
    for _ in range(3):
        gaps = mesh.at(profile.nodes[None], trace.times[None] + shift)[0] - trace.x
        change = float((gaps * velocity).sum() / velocity.square().sum())
        gaps, shift = gaps - change * velocity, shift - change
        if abs(change) * float(velocity.abs().max()) < 1e-4 * profile.extent:
            break
    plain = float(field.length(gaps * units).max()) / survey.extent
    return max(plain, float(gaps.norm(dim=-1).max()) / profile.extent / SMALL_COMPONENT_SLACK)


def _rounding(problem: CurveProblem, point: Iterate) -> float:
    """The gap that comes of rounding the states, and of rounding within f."""
    generator, free = torch.Generator().manual_seed(0), problem.named(point.values)
    noise = (2 * torch.rand(point.x.shape, dtype=torch.float32, generator=generator) - 1).to(
        point.x
    )
    # A change of a thousand last bits makes f round afresh, and is still linear.
    other = problem.evaluate(point, point.x * (1 + 1000 * 2**-52 * noise), point.values)
    change = problem.field.linearize(point.states, free).tangent(other.states - point.states)
    within_f = other.residual + other.velocity - point.residual - point.velocity - change
    errors = (other.residual - point.residual) / 1000 + within_f
    return float(problem.scheme.jumps(point, errors, free).sum() / point.extent())


def _rests(
    survey: Survey,
    problem: CurveProblem,
    point: Iterate,
    gap: float,
    grid_error: float,
    bound: float,
) -> tuple[Passage | None, float]:
    """The passage whose rest is least settled, if beyond the bound, and the error it leaves."""
    hidden = max(grid_error, 0.1 * gap / bound)
    passages = doubtful_passages(survey.field, survey.profile.trace, survey.units, hidden)
    sought = len(survey.attempt.sought(survey.free))
    if not passages or can_be_joined(survey.route, passages, sought):
        return None, 0.0
    least = max(grid_error, FINEST)
    errors = [
        gap / (rest_stiffness(problem, point, each.time, least) or 1e-300) for each in passages
    ]
    return passages[int(np.argmax(errors))] if max(errors) > bound else None, max(errors)


def _has_other_end(survey: Survey, claim: Claim, bound: float) -> bool:
    """Free parameters and sliding move ends on purpose; so do the translations that are left."""
    route = survey.attempt.route
    if survey.free or not survey.curve.resolution:
        return False
    for given, index in ((route.origin, 0), (route.destination, -1)):
        space = survey.system.common_space(given, reached := survey.curve.end(index))
        first, last = space.adopt(given), space.adopt(reached)
        limit = max(3 * bound * survey.extent, _SAME_END * float(space.norm(first)))
        limit = max(limit, _SAME_END * survey.extent)
        is_far = not claim.loose[index] and space.norm(last - first) > limit
        if is_far and space.align(first, last)[1] > limit:
            return True
    return False


def witness_of(
    survey: Survey,
    claim: Claim,
    problem: CurveProblem,
    point: Iterate,
    grid_error: float,
    settings: Settings,
) -> Witness:
    """`point` is the surveyed curve in `problem`, and `grid_error` its own local error."""
    tolerance = settings.accuracy or settings.tol
    route = survey.most_symmetric_route(10 * max(grid_error, claim.evidence.grid_error))
    sought = len(survey.attempt.sought(survey.free))
    is_strict = (
        claim.evidence.is_small or route.spare_dimensions(sought, survey.algebraic_tails) < 0
    )
    gap, rounding = float(problem.gap(point)), _rounding(problem, point)
    floor = FLOOR if is_strict else max(FLOOR, TRANSVERSAL_FLOOR * tolerance)
    floor = max(floor, min(5 * rounding, 0.01 * tolerance))

    changes = (survey.curve.values - claim.curve.values)[0].abs()
    values = {name: survey.system.parameters[name] for name in survey.free}
    relative = max(
        (changes / parameter_scales(survey.field, survey.x, values)).tolist(), default=0.0
    )
    passage, in_rests, in_necks = None, 0.0, 0.0
    if gap <= floor:
        unsettled = gap + 0.1 * rounding
        passage, in_rests = _rests(
            survey, problem, point, unsettled, grid_error, settings.error_bound
        )
        family = survey.family_in_reach(route)
        in_necks = hidden_error(problem, point, family, max(grid_error, FINEST))
    error = max(_distance(survey, claim.curve), relative) + grid_error + gap
    error += max(in_rests, in_necks)
    return Witness(
        gap,
        floor,
        is_strict,
        error if math.isfinite(error) else math.inf,
        dict(zip(survey.free, changes.tolist(), strict=True)),
        relative,
        max(survey.end_moves),
        passage,
        _has_other_end(survey, claim, settings.error_bound),
        in_necks,
    )
