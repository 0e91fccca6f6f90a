"""Comparing candidates with their witnesses, the solutions next to them on finer grids."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchorb.meshes.curves import Curves
from torchorb.refinement import phases
from torchorb.refinement.batch import Batch
from torchorb.refinement.checks.dimensions import Dimensions
from torchorb.refinement.checks.necks import hidden_errors
from torchorb.refinement.checks.passages import (
    Passage,
    can_be_joined,
    doubtful_passages,
    rest_stiffness,
)
from torchorb.refinement.state import Candidate, Evidence, Witness
from torchorb.refinement.tolerances import FINEST, TRANSVERSAL_FLOOR
from torchorb.runtime.batched import by_groups, picked
from torchorb.solvers.estimate import FLOOR
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.problem import CurveProblem
from torchorb.spaces.base import stacked

_SAME_END = 0.01  # a large end is given to three digits only
_HIGHEST_FLOOR = 0.01  # of the tolerance, however much rounding leaves


class _Checks(NamedTuple):
    """What is asked only of a witness whose gap has closed."""

    passage: Passage | None = None
    in_rests: float = 0.0
    in_necks: float = 0.0
    is_transversal: bool = True


def _distances(batch: Batch, candidates: Sequence[Candidate]) -> np.ndarray:
    def measure(members: list[int]) -> np.ndarray:
        coarser = Curves.concatenate([candidates[member].curve for member in members])
        return batch.select(members).estimate.distance(coarser, batch.boundary.has_free_ends)

    return np.array(by_groups([candidate.curve.shape for candidate in candidates], measure))


def _rounding(problem: CurveProblem, point: Iterate) -> np.ndarray:
    """The gap that comes of rounding the states, and of rounding within f."""
    generator, free = torch.Generator().manual_seed(0), problem.named(point.values, point.terms)
    noise = 2 * torch.rand(point.x.shape[1:], dtype=torch.float32, generator=generator) - 1
    # A change of a thousand last bits makes f round afresh, and is still linear.
    other = problem.evaluate(point, point.x * (1 + 1000 * 2**-52 * noise.to(point.x)), point.values)
    change = problem.field.linearize(point.states, free).tangent(other.states - point.states)
    within_f = other.residual + other.velocity - point.residual - point.velocity - change
    errors = (other.residual - point.residual) / 1000 + within_f
    return (problem.scheme.jumps(point, errors, free).sum(1) / point.extent()).cpu().numpy()


def _rests(
    batch: Batch, problem: CurveProblem, point: Iterate, gaps: np.ndarray, grid_errors: np.ndarray
) -> tuple[list[Passage | None], np.ndarray]:
    """Each member's passage whose rest is least settled, if beyond the bound; and its error."""
    bound, sought = batch.settings.error_bound, len(batch.first.sought(batch.free))
    found = doubtful_passages(batch, np.maximum(grid_errors, 0.1 * gaps / bound))
    doubtful = {
        member: passages
        for member, passages in found.items()
        if not can_be_joined(batch.routes[member], passages, sought)
    }
    worst: list[Passage | None] = [None] * len(batch)
    errors = np.zeros(len(batch))
    for rank in range(max(map(len, doubtful.values()), default=0)):
        members = [member for member, passages in doubtful.items() if len(passages) > rank]
        times = np.array([doubtful[member][rank].time for member in members])
        least = grid_errors[members].clip(FINEST)
        stiffness = rest_stiffness(problem, point.select(members), times, least)
        for member, error in zip(members, gaps[members] / stiffness.clip(1e-300), strict=True):
            if error > errors[member]:
                errors[member] = error
                worst[member] = doubtful[member][rank] if error > bound else None
    return worst, errors


def _have_other_ends(batch: Batch) -> np.ndarray:
    """Whether polishing on some grid has turned an end into another equilibrium.

    Free parameters and sliding move ends on purpose; so do the translations that are left.
    """
    is_other, candidate = np.zeros(len(batch), bool), batch.first.candidate
    if (
        batch.free
        or not batch.curves.resolution
        or batch.boundary.has_free_ends
        or candidate is None
    ):
        return is_other
    routes, extent = [each.route for each in batch.attempts], batch.estimate.extent
    share = max(3 * batch.settings.error_bound, _SAME_END)
    for index, given in ((0, [r.origin for r in routes]), (-1, [r.destination for r in routes])):
        space = batch.estimate.system.common_space(batch.curves, *given)
        first, last = stacked(space, given), space.adopt(batch.curves)[:, index]
        limits = np.maximum(share * extent, _SAME_END * space.norm(first).numpy())
        is_far = (space.norm(last - first).numpy() > limits) & (not candidate.loose[index])
        for member in np.flatnonzero(is_far):
            is_other[member] |= space.align(first[member], last[member])[1] > limits[member]
    return is_other


def witnesses_of(batch: Batch, evidence: Sequence[Evidence]) -> list[Witness]:
    """`evidence` is all else that is known of the batch's curves."""
    settings, candidates = (
        batch.settings,
        [each.candidate for each in batch.attempts if each.candidate],
    )
    problem = batch.boundary.problem(batch)
    point = problem.start(phases.start_of(batch))
    grid_errors = np.array([each.grid_error for each in evidence])
    coarser = np.array([candidate.evidence.grid_error for candidate in candidates])
    routes = batch.boundary.most_symmetric(batch, 10 * np.maximum(grid_errors, coarser))
    algebraic = [each.algebraic_tails for each in evidence]
    is_strict = np.full(len(batch), evidence[0].is_small)
    if batch.boundary.connects:
        is_strict |= Dimensions(batch, algebraic).spare(routes) < 0

    tolerance, rounding = settings.accuracy or settings.tol, _rounding(problem, point)
    gaps = problem.gap(point).cpu().numpy() + [each.in_conditions or 0.0 for each in evidence]
    floors = np.where(is_strict, FLOOR, max(FLOOR, TRANSVERSAL_FLOOR * tolerance))
    floors = np.fmax(floors, np.minimum(5 * rounding, _HIGHEST_FLOOR * tolerance))
    is_closed = gaps <= floors

    def check(members: list[int]) -> Sequence[_Checks]:
        if not (is_closed[members[0]] and batch.boundary.connects):
            return [_Checks()] * len(members)
        part = batch.select(members)
        own = point if part is batch else point.select(members)
        unsettled, local = (gaps + 0.1 * rounding)[members], grid_errors[members]
        passages, in_rests = _rests(part, problem, own, unsettled, local)
        families = Dimensions(part, picked(algebraic, members)).in_reach(picked(routes, members))
        in_necks = hidden_errors(problem, own, families, local.clip(FINEST))
        crosses = part.boundary.are_transversal(part, problem, own)
        return list(map(_Checks, passages, in_rests.tolist(), in_necks.tolist(), crosses.tolist()))

    checks = by_groups(is_closed.tolist(), check)
    changes = (
        batch.curves.values - torch.cat([candidate.curve.values for candidate in candidates])
    ).abs()
    relative = (changes / batch.parameter_scales).numpy().max(1, initial=0)
    cuts = np.array([candidate.evidence.cut for candidate in candidates])
    errors = np.max([_distances(batch, candidates), relative, cuts], axis=0) + grid_errors + gaps
    errors += np.max([(each.in_rests, each.in_necks) for each in checks], axis=1)
    columns = gaps, floors, is_strict, np.where(np.isfinite(errors), errors, np.inf), changes
    columns += relative, batch.end_moves.max(1), _have_other_ends(batch)  # type: ignore[assignment]
    return [
        Witness(
            gap, floor, strict, error, dict(zip(batch.free, moves, strict=True)), largest, end_move,
            own.passage, is_other, own.in_necks, own.is_transversal,
        )
        for own, gap, floor, strict, error, moves, largest, end_move, is_other in zip(
            checks, *(each.tolist() for each in columns), strict=True
        )
    ]  # fmt: skip
