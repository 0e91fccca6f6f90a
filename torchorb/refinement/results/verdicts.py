"""Verdicts: the status and the advice that a decision amounts to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchorb.ends.routes import Route
from torchorb.meshes.curves import Curves
from torchorb.refinement.batch import Batch
from torchorb.refinement.checks.dimensions import Dimensions
from torchorb.refinement.checks.necks import deepest_dip
from torchorb.refinement.checks.passages import doubtful_passages
from torchorb.refinement.decide import Accept, Cause, Fail
from torchorb.refinement.estimates.corners import Crossings
from torchorb.refinement.orbit import Status
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Evidence, Limit, Passage
from torchorb.solvers.driver import Stop

_GAINED_SYMMETRY = 1e-3  # of a state: an orbit that is this nearly symmetric is reported as such
_NEAR_MISS = 1e-5  # a floor below this, or within the tolerance, could be taken for an orbit
# A failed curve is called a chain only if it is this good, and passes a third state this closely.
_CHAIN_DEFECT, _CHAIN_CLOSENESS = 0.05, 0.15
_LARGEST_TOLERANCE = 1e-2  # no --tol can accept a worse curve, so raising it is no advice
_UNKNOWN = Evidence(Stop.STALLED, math.nan, math.inf, math.nan)
_NO_ORBIT_NEAR = "try another shift, bump or guess, or `torchorb search`."
_SENSITIVE = (
    "The curve solves the equation, but errors too small to measure grow large along it, so the "
    "true orbit may be far off. If a component all but vanishes and recovers, use its logarithm."
)
_MAY_BE_NECK = (
    Cause.FLOOR,
    Cause.CHAIN,
    Cause.TANGENT,
    Cause.UNRESOLVED,
    Cause.UNCONFIRMED,
    Cause.SENSITIVE,
)
_PLAIN = {
    Cause.DIVERGED: (
        Status.DIVERGED,
        "f gave NaN or infinity on the guess; give a guess inside f's domain.",
    ),
    Cause.COLLAPSED: (
        Status.COLLAPSED,
        "The curve shrank onto the equilibrium; try a larger guess or bump.",
    ),
    Cause.BUDGET: (
        Status.OUT_OF_BUDGET,
        "The cost was still falling; raise --max-iterations, or pass this file as --guess.",
    ),
    Cause.OTHER_END: (
        Status.UNDER_RESOLVED,
        "On another grid an end turned into a different equilibrium; give it on a finer grid.",
    ),
    Cause.TANGENT: (
        Status.NEAR_MISS,
        "The curve solves the equation, but the manifolds do not cross along it, so it may be a "
        "chain or a near miss. Free a parameter, or declare a symmetry or an integral.",
    ),
    Cause.LOST_END: (
        Status.LOCAL_MINIMUM,
        "The free parameters moved to where an end no longer exists.",
    ),
    Cause.J_ARC: (
        Status.OUT_OF_BUDGET,
        "The defect is within tolerance, but J_arc is not below its bound.",
    ),
}


@dataclass(frozen=True, eq=False)
class Outcome:
    attempt: Attempt
    """With the curve that the verdict is about."""
    evidence: Evidence
    status: Status
    advice: str = ""
    cause: Cause | None = None
    error: float = math.nan
    parameter_errors: dict[str, float] = field(default_factory=dict)
    family_dimension: int = 0
    """Of a converged curve; negative if its manifolds meet with too few dimensions."""
    passage: Passage | None = None
    route: Route | None = None
    """Of a converged curve: its ends as they finally lie, with any symmetry that it has gained."""
    witness: Curves | None = None
    """Of a converged curve: the same orbit on finer grids."""


def _resolution_advice(batch: Batch, now: Evidence, settings: Settings) -> tuple[Status, str]:
    level, in_space = now.level, now.in_space > now.in_time
    what = f"{'an error' if settings.accuracy else 'a defect'} of {level:.1e}"
    if now.limit == Limit.USER:
        cure = "raise -N or leave it out" if in_space else "raise -M, or leave -M and -S out"
        where = "The spatial grid" if in_space else f"M = {batch.curves.mesh.sections}"
        return Status.UNDER_RESOLVED, f"{where} leaves {what}; {cure}."
    if level > _LARGEST_TOLERANCE and now.limit == Limit.NONE:
        return Status.LOCAL_MINIMUM, f"Finer grids do not lower {what}; {_NO_ORBIT_NEAR}"
    grid = "grid in space" if in_space else "mesh in time"
    why = {
        Limit.NONE: f"A finer {grid} no longer lowers {what}",
        Limit.SIZE: f"The largest {grid} leaves {what}",
        Limit.MEMORY: f"A finer {grid} does not fit in memory, and this one leaves {what}",
    }[now.limit]
    if level > _LARGEST_TOLERANCE:
        return Status.UNDER_RESOLVED, f"{why}."
    flag = "--accuracy" if settings.accuracy else "--tol"
    other = ", or bound the error with --accuracy" if in_space and not settings.accuracy else ""
    return Status.UNDER_RESOLVED, f"{why}; raise {flag} above that{other}."


def _elsewhere_advice(batch: Batch, loose: tuple[bool, bool], move: float) -> str:
    end, verb = (-1, "arrives at") if not loose[0] else (0, "leaves from")
    state = batch.systems[0].to_physical(batch.curves.end(end))
    place = f"a state with mean {float(state.mean()):.8g}"
    if not batch.curves.resolution:
        rounded = np.where(abs(state.numpy()) > 1e-12 * batch.estimate.extent[0], state.numpy(), 0)
        place = ",".join(f"{value:.9g}" for value in rounded[:12])
        if len(rounded) > 12:
            place += ",..."
    return (
        f"That end is one of a continuum of equilibria. The nearest orbit {verb} {place} instead "
        f"({move:.0e} of its extent away); name that state, or free a parameter."
    )


def _explained(cause: Cause, batch: Batch, now: Evidence, settings: Settings) -> tuple[Status, str]:
    candidate, witness = batch.first.candidate, now.witness
    if cause in _PLAIN:
        return _PLAIN[cause]
    if cause == Cause.UNRESOLVED:
        return _resolution_advice(batch, now, settings)
    if candidate is not None and witness is not None:
        if cause == Cause.ELSEWHERE:
            return Status.NEAR_MISS, _elsewhere_advice(batch, candidate.loose, witness.end_move)
        if cause == Cause.SENSITIVE:
            return Status.UNDER_RESOLVED, _SENSITIVE
        if cause == Cause.INACCURATE:
            cure = "leave out -N, -M and -S" if settings.N or settings.M else "lower --tol"
            advice = f"An orbit exists, but {witness.error:.0e} of the curve's extent away"
            return (
                Status.UNDER_RESOLVED,
                f"{advice} (the bound is {settings.error_bound:g}); {cure}.",
            )
        if cause in (Cause.UNCONFIRMED, Cause.CHAIN):
            left = max(witness.gap, now.grid_error)
            advice = (
                f"No grid within the limits confirms an orbit here; the finest leaves {left:.0e}."
            )
            return Status.UNDER_RESOLVED, advice
    if candidate is not None and (candidate.is_within or candidate.evidence.in_time <= _NEAR_MISS):
        gaps = [each.witness.gap for each in (*candidate.witnesses, now) if each.witness]
        size = f" of {min(gaps):.0e}" if gaps else ""
        return Status.NEAR_MISS, f"The cost has a floor{size}: the manifolds pass close, but miss."
    if candidate is None and now.misfit <= _NEAR_MISS:
        return Status.NEAR_MISS, f"The cost stalls at {now.misfit:.0e}, and finer grids leave that."
    advice = f"The cost stopped falling and a finer grid does not help; {_NO_ORBIT_NEAR}"
    return Status.LOCAL_MINIMUM, advice


def _rest_at_equilibrium(batch: Batch, now: Evidence) -> Passage | None:
    """A close passage that explains a failure better than its immediate cause."""
    if now.witness is not None and now.witness.passage is not None:
        return now.witness.passage
    if now.is_collapsed or not (defects := batch.estimate.defect_in_time)[0] < _CHAIN_DEFECT:
        return None
    passages = doubtful_passages(batch, defects).get(0, [])
    return next((p for p in passages if p.state and p.closeness < _CHAIN_CLOSENESS), None)


def _neck_advice(batch: Batch, now: Evidence) -> str:
    """For a curve that roughly solves the equation; empty unless it has a neck."""
    system = batch.shared
    if now.stop == Stop.DIVERGED or not batch.estimate.defect_in_time[0] < _CHAIN_DEFECT:
        return ""
    if (dip := deepest_dip(batch.curves, system.invariant_planes())) is None:
        return ""
    name = system.names[dip.component] if system.names else f"component {dip.component}"
    return (
        f"The solve stalls at a neck: near s = {dip.time:.4g}, {name} falls to {dip.depth:.0e} of "
        "its size and then recovers, which amplifies the least error. Use its logarithm."
    )


def _as_candidate(attempt: Attempt, now: Evidence) -> tuple[Attempt, Evidence]:
    """A verdict is about the candidate, if there is one, and not about its witness."""
    if (candidate := attempt.candidate) is None:
        return attempt, now
    return attempt.but(
        curve=candidate.curve, route=candidate.route, candidate=None
    ), candidate.evidence


def accepted(
    batch: Batch, decisions: Sequence[Accept], evidence: Sequence[Evidence]
) -> list[Outcome]:
    routes = batch.boundary.most_symmetric(batch, np.full(len(batch), _GAINED_SYMMETRY))
    families = np.zeros(len(batch), int)
    if batch.boundary.connects:
        families = Dimensions(batch, [each.algebraic_tails for each in evidence]).of_family(routes)
    return [
        Outcome(
            *_as_candidate(attempt, now),
            Status.CONVERGED,
            error=now.witness.error,
            parameter_errors=now.witness.parameter_errors,
            family_dimension=family,
            route=route,
            witness=attempt.curve,
        )
        for attempt, now, route, family in zip(
            batch.attempts, evidence, routes, families.tolist(), strict=True
        )
        if now.witness
    ]


def _failure(batch: Batch, cause: Cause, now: Evidence) -> Outcome:
    """Of a single member."""
    outcome = Outcome(*_as_candidate(batch.first, now), Status.UNDER_RESOLVED, cause=cause)
    if not batch.boundary.connects:  # a loop that is no cycle is dropped, and needs no advice
        return outcome
    if now.witness and cause == Cause.INACCURATE:
        errors = now.witness.error, now.witness.parameter_errors
        outcome = replace(outcome, error=errors[0], parameter_errors=errors[1])
    may_be_jump = (
        cause in (Cause.FLOOR, Cause.UNRESOLVED, Cause.BUDGET) and now.stop != Stop.DIVERGED
    )
    if may_be_jump and not batch.curves.resolution and (times := Crossings(batch.estimate).jumps()):
        advice = f"f is discontinuous where the curve is at s = {times[0]:.6g}"
        advice += "; smooth the jump, as with a steep tanh."
        return replace(outcome, advice=advice, cause=Cause.JUMP)
    if cause in _MAY_BE_NECK and (advice := _neck_advice(batch, now)):
        return replace(outcome, advice=advice, cause=Cause.SENSITIVE)
    status, advice = _explained(cause, batch, now, batch.settings)
    passage = None
    if cause not in (Cause.ELSEWHERE, Cause.J_ARC) and now.stop != Stop.DIVERGED:
        passage = _rest_at_equilibrium(batch, now)
    if passage is not None:
        place = f"a third equilibrium (relative distance {passage.closeness:.0e})"
        status = Status.CHAIN
        advice = (
            f"The curve rests at {place if passage.state else 'a third state'} near "
            f"s = {passage.time:.4g}; connect to and from that state separately."
        )
    return replace(outcome, status=status, advice=advice, passage=passage)


def failed(batch: Batch, decisions: Sequence[Fail], evidence: Sequence[Evidence]) -> list[Outcome]:
    """Each failure is diagnosed by itself."""
    members = enumerate(zip(decisions, evidence, strict=True))
    return [_failure(batch.select([i]), decision.cause, now) for i, (decision, now) in members]


def unsolved(attempt: Attempt, advice: str) -> Outcome:
    """For a guess that is not worth a solve."""
    return Outcome(attempt, _UNKNOWN, Status.LOCAL_MINIMUM, advice, Cause.FLOOR)


def without_end(attempt: Attempt) -> Outcome:
    """For a member whose wave or cycle does not exist at the parameters that it has reached."""
    return Outcome(*_as_candidate(attempt, _UNKNOWN), *_PLAIN[Cause.LOST_END], Cause.LOST_END)
