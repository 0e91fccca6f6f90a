"""The policy: what follows from the evidence after each solve. Nothing here has side effects.

A curve within the tolerance is only a candidate. It is converged once Newton's method on a finer
grid has closed its gaps, and has moved it no further than the bound on the error.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from torchorb.refinement.settings import Settings
from torchorb.refinement.state import (
    CANDIDATES,
    Attempt,
    Candidate,
    Evidence,
    Limit,
    Phase,
    Witness,
)
from torchorb.refinement.tolerances import FINEST, PARAMETER_DIGITS
from torchorb.solvers.driver import Stop
from torchorb.solvers.estimate import EXPLAINED, FLOOR

_NEAR = 3e-2  # a residual below which the linear model is good
_NEARLY_SOLVED = 1e-3  # a stall below this may be a curved valley and not a floor
# So that every solve ends; most take two or three grids.
_MAX_GRIDS, _MAX_WITNESSES, _MAX_POLISHES = 30, 8, 14


class Cause(Enum):
    DIVERGED = auto()
    COLLAPSED = auto()
    BUDGET = auto()
    J_ARC = auto()
    FLOOR = auto()
    ELSEWHERE = auto()
    OTHER_END = auto()
    CHAIN = auto()
    UNRESOLVED = auto()
    UNCONFIRMED = auto()
    INACCURATE = auto()
    SENSITIVE = auto()
    JUMP = auto()
    TANGENT = auto()
    LOST_END = auto()


@dataclass(frozen=True)
class Accept:
    pass


@dataclass(frozen=True)
class Fail:
    cause: Cause


@dataclass(frozen=True)
class Polish:
    pass


@dataclass(frozen=True)
class Refine:
    """Solve again, on grids that cause no more than `target`."""

    target: float
    phase: Phase
    bound: float


@dataclass(frozen=True)
class Confirm:
    """Look for a candidate's witness, on grids whose local error is no more than `target`."""

    target: float
    candidate: Candidate


Decision = Accept | Fail | Polish | Refine | Confirm


def is_promising(stop: Stop, misfit: float, truncation: float) -> bool:
    """After screening: whether a finer grid could explain what is left of the residual."""
    return misfit <= (_NEAR if stop == Stop.BUDGET else np.clip(3 * truncation, 5e-3, 0.08))


def decide(attempt: Attempt, now: Evidence, settings: Settings) -> Decision:
    """What to do with one member after a solve. Every verdict on a curve is made here."""
    if attempt.candidate is not None:
        return _after_witness(attempt, attempt.candidate, now, settings)
    if now.stop == Stop.DIVERGED:
        return Fail(Cause.DIVERGED)
    if now.is_collapsed:
        return Fail(Cause.COLLAPSED)
    is_within = now.is_on_requested_grid and _is_within(now, settings)
    has_floor, is_stuck = _has_floor(attempt, now), _is_stuck(attempt, now)
    if is_within and (now.level <= attempt.bound or has_floor or is_stuck):
        if now.J_arc < (settings.J_arc or np.inf):
            return first_confirmation(attempt, now)
        return Polish() if attempt.polishes < _MAX_POLISHES else Fail(Cause.J_ARC)
    if attempt.iterations >= attempt.budget:
        return Fail(Cause.BUDGET)
    if has_floor and not now.is_on_requested_grid:
        return Refine(np.inf, Phase.NEAR, attempt.bound)
    # Bold steps along a field's long truncated orbit would cost a hundred times its solve.
    is_affordable = now.is_small or now.in_conditions is None
    if has_floor and is_affordable and (now.misfit < _NEARLY_SOLVED or any(now.null_ends)):
        candidate = Candidate(attempt.curve, attempt.route, now, is_within=False, is_bold=True)
        return _confirmation(_loosened(candidate, now) or candidate)
    if has_floor:
        return Fail(Cause.FLOOR)
    return Fail(Cause.UNRESOLVED) if is_stuck else _refinement(attempt, now, settings)


def _is_within(now: Evidence, settings: Settings) -> bool:
    if settings.accuracy:
        return max(now.in_time, now.in_space, now.cut) <= settings.accuracy
    return now.audit is not None and max(now.audit.defect, now.cut) <= settings.tol


def usual_target(attempt: Attempt, settings: Settings) -> float:
    """For the grids on which a curve should become a candidate."""
    target = 0.6 * attempt.bound
    if attempt.sought(settings.free):
        return min(target, max(30 * PARAMETER_DIGITS * attempt.bound, FLOOR))
    return target


def _refinement(attempt: Attempt, now: Evidence, settings: Settings) -> Refine:
    target = usual_target(attempt, settings)
    levels = [each.level for each in (*attempt.past, now)]
    # Where a finer grid gained nothing, its own estimate of its error was too low.
    near = EXPLAINED * attempt.bound
    misses = sum(0.5 * before < after < near for before, after in pairwise(levels))
    target /= 5**misses
    if now.stop == Stop.STALLED:  # enough to tell a floor from the grid's error
        telling = now.misfit / (3 * EXPLAINED)
        target = max(telling, FINEST if misses else target)
    is_close = max(now.in_time, now.misfit) < _NEAR and now.in_tails < _NEAR
    return Refine(target, Phase.CLOSE if is_close else Phase.NEAR, attempt.bound)


def _has_floor(attempt: Attempt, now: Evidence) -> bool:
    """A stall that the grids do not explain, or that finer ones did not move.

    Lengthening a hyperbolic tail always ends. At a neutral end it need not, as the curve may creep.
    """
    if (
        now.stop == Stop.STALLED
        and attempt.past
        and now.cut > max(_NEAR, 0.75 * attempt.past[-1].cut)
    ):
        return True  # a longer tail has come no nearer its end
    if now.stop != Stop.STALLED or now.misfit < FLOOR or now.misfit < EXPLAINED * now.by_tails:
        return False
    if now.misfit > EXPLAINED * max(now.truncation, now.in_space / 3, now.in_neutral_tails):
        return True
    stalls = [each.misfit for each in attempt.past if each.stop == Stop.STALLED]
    is_unmoved = bool(stalls) and 0.6 < now.misfit / stalls[-1] < 3  # a rise is a feature now seen
    repeats = sum(abs(e.truncation - now.truncation) < 0.01 * now.truncation for e in attempt.past)
    was_not_refined = repeats == 1 and now.limit == Limit.NONE and now.misfit < 10 * now.truncation
    return is_unmoved and now.misfit > 2 * now.truncation and not was_not_refined


def _is_stuck(attempt: Attempt, now: Evidence) -> bool:
    """Whether further grids have stopped helping: at once where nothing more can be done."""
    levels = [each.level for each in (*attempt.past, now) if each.is_on_requested_grid]
    if len(attempt.past) >= _MAX_GRIDS:
        return True
    if now.limit != Limit.NONE or now.level == now.in_neutral_tails > EXPLAINED * attempt.bound:
        return len(levels) > 1 and levels[-1] > 0.5 * levels[-2]
    if now.in_tails > now.level / EXPLAINED:
        return False
    return len(levels) > 4 and min(levels[-3:]) > 0.5 * min(levels[:-3])


def first_confirmation(attempt: Attempt, now: Evidence) -> Confirm:
    """For a curve within the tolerance. No mesh holds a whole algebraic tail, so its end slides."""
    return _confirmation(Candidate(attempt.curve, attempt.route, now, True, now.algebraic_tails))


def _confirmation(candidate: Candidate) -> Confirm:
    """The next witness must be far better than the last curve, and in the end below the floor."""
    last = (candidate.evidence, *candidate.witnesses)[-1]
    target = last.grid_error / EXPLAINED
    is_closed = last.witness is not None and last.witness.gap <= last.witness.floor
    if is_closed or (last.is_small and candidate.is_within):
        target = min(target, FLOOR / 10)
    return Confirm(max(target, FINEST), candidate)


def _loosened(candidate: Candidate, now: Evidence) -> Candidate | None:
    """Let the destination slide, or if it already does, the origin too."""
    if now.null_ends[1] and not candidate.loose[1]:
        return replace(candidate, loose=(candidate.loose[0], True))
    if now.null_ends[0] and not candidate.loose[0]:
        return replace(candidate, loose=(True, candidate.loose[1]))
    return None


def _remainder(now: Evidence) -> float:
    if now.witness is None:
        return np.inf
    return max(now.witness.gap, now.grid_error) if now.witness.is_strict else now.witness.gap


def _after_witness(
    attempt: Attempt, candidate: Candidate, now: Evidence, settings: Settings
) -> Decision:
    witness, earlier = now.witness, candidate.witnesses
    if witness is None:  # Newton's method ran away from the curve
        return Fail(Cause.FLOOR)
    if witness.has_other_end:
        return Fail(Cause.OTHER_END)
    candidate = replace(candidate, witnesses=(*earlier, now))
    may_go_on = len(earlier) < (_MAX_WITNESSES // 2 if attempt.is_impatient else _MAX_WITNESSES)
    if not _remainder(now) <= witness.floor:
        if may_go_on and (further := _closing_further(candidate, now)):
            return further
        may_stretch = (
            now.is_small and now.in_conditions is None and not settings.needs_rational_grid
        )
        may_retime = may_stretch and attempt.candidates_left > 1
        if now.stop == Stop.BUDGET and candidate.is_within and may_retime:
            # Still on its way along a valley, which a solve that may stretch time follows faster.
            return Refine(FLOOR, Phase.CLOSE, FLOOR)
        is_floor = witness.gap > witness.floor and now.limit == Limit.NONE
        return Fail(Cause.FLOOR if is_floor else Cause.UNCONFIRMED)
    if witness.passage is not None:
        is_best = candidate.is_bold and now.grid_error < EXPLAINED * FINEST
        if is_best or attempt.is_impatient or not may_go_on:
            return Fail(Cause.CHAIN)
        return Confirm(FINEST, replace(candidate, is_bold=True))
    if not witness.is_transversal:
        return Fail(Cause.TANGENT)
    if witness.end_move > (settings.accuracy or settings.tol):
        is_tail = witness.end_move < EXPLAINED * now.in_neutral_tails
        return _confirmation(candidate) if is_tail and may_go_on else Fail(Cause.ELSEWHERE)
    return _by_error(attempt, candidate, witness, settings)


def _closing_further(candidate: Candidate, now: Evidence) -> Confirm | None:
    """The next thing to try on a witness that is not yet an orbit."""
    remainder, looser = _remainder(now), _loosened(candidate, now)
    by_grids = max(now.grid_error, now.by_tails, now.in_neutral_tails)
    is_explained, is_unfinished = remainder <= EXPLAINED * by_grids, now.stop == Stop.BUDGET
    is_falling = all(remainder < 0.5 * _remainder(each) for each in candidate.witnesses[-2:-1])
    is_falling |= remainder < now.by_tails  # as after a change from the rational grid to elements
    if looser and not any(candidate.loose):
        candidate = looser
    elif is_unfinished and not candidate.is_bold:
        candidate = replace(candidate, is_bold=True)
    elif not (is_falling and (is_explained or is_unfinished)):
        if not looser and candidate.is_bold:
            return None
        candidate = looser or replace(candidate, is_bold=True)
    return _confirmation(candidate) if is_explained else Confirm(np.inf, candidate)


def _by_error(
    attempt: Attempt, candidate: Candidate, witness: Witness, settings: Settings
) -> Decision:
    """A true orbit is at hand. Accept the candidate, or go on from that orbit."""
    if candidate.is_within and witness.error <= settings.error_bound:
        wanted = max(PARAMETER_DIGITS * attempt.bound, FLOOR)
        may_improve = attempt.candidates_left == CANDIDATES and not (settings.M or settings.N)
        if attempt.sought(settings.free) and witness.parameter_error > wanted and may_improve:
            return Refine(attempt.bound, Phase.CLOSE, attempt.bound)
        return Accept()
    if attempt.candidates_left <= 1:
        is_sensitive = witness.in_necks > 0.5 * witness.error
        return Fail(Cause.SENSITIVE if is_sensitive else Cause.INACCURATE)
    bound = attempt.bound
    if candidate.is_within:
        reduction = max(0.3 * settings.error_bound / witness.error, 1e-3)
        bound = max(min(bound, candidate.evidence.level) * reduction, FLOOR / 100)
    return Refine(0.6 * bound, Phase.CLOSE, bound)
