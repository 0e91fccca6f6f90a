"""Verdicts: the status and advice that a decision amounts to, and the result as an `Orbit`."""

import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from torchorb.ends.routes import shift_between
from torchorb.meshes.conversion import rational_for
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.audit import Audit, audit_as_stored
from torchorb.refinement.decide import Accept, Cause, Fail
from torchorb.refinement.orbit import Orbit, Status, stored_rows
from torchorb.refinement.passages import Passage, doubtful_passages
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Evidence, Limit
from torchorb.refinement.survey import Survey, solved_system
from torchorb.runtime.devices import find_device
from torchorb.spaces.base import Resolved
from torchorb.symmetry.operations import describe

_NEAR_MISS = 1e-5  # a floor below this, or within the tolerance, could be taken for an orbit
_CHAIN_DEFECT, _CHAIN_CLOSENESS = 0.05, 0.15
_LARGEST_TOLERANCE = 1e-2
_NO_ORBIT_NEAR = "try another shift, bump or guess, or `torchorb search`."
_SENSITIVE = (
    "The curve solves the equation, but errors too small to measure grow large along it, so the "
    "true orbit may be far off. If a component all but vanishes and recovers, use its logarithm."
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


def _resolution_advice(survey: Survey, now: Evidence, settings: Settings) -> tuple[Status, str]:
    level, in_space = now.level, now.in_space > now.in_time
    what = f"{'an error' if settings.accuracy else 'a defect'} of {level:.1e}"
    if now.limit == Limit.USER:
        cure = "raise -N or leave it out" if in_space else "raise -M, or leave -M and -S out"
        where = "The spatial grid" if in_space else f"M = {survey.curve.mesh.sections}"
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


def _elsewhere_advice(survey: Survey, loose: tuple[bool, bool], move: float) -> str:
    end, verb = (-1, "arrives at") if not loose[0] else (0, "leaves from")
    state = survey.system.to_physical(survey.curve.end(end))
    place = f"a state with mean {float(state.mean()):.8g}"
    if not survey.curve.resolution:
        rounded = np.where(abs(state.numpy()) > 1e-12 * survey.extent, state.numpy(), 0)
        place = ",".join(f"{value:.9g}" for value in rounded[:12]) + ",..." * (len(rounded) > 12)
    return (
        f"That end is one of a continuum of equilibria. The nearest orbit {verb} {place} instead "
        f"({move:.0e} of its extent away); name that state, or free a parameter."
    )


def _explained(
    cause: Cause, survey: Survey, now: Evidence, settings: Settings
) -> tuple[Status, str]:
    claim, witness = survey.attempt.claim, now.witness
    if cause in _PLAIN:
        return _PLAIN[cause]
    if cause == Cause.UNRESOLVED:
        return _resolution_advice(survey, now, settings)
    if claim is not None and witness is not None:
        if cause == Cause.ELSEWHERE:
            return Status.NEAR_MISS, _elsewhere_advice(survey, claim.loose, witness.end_move)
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
    if claim is not None and (claim.is_within or claim.evidence.in_time <= _NEAR_MISS):
        size = f" of {witness.gap:.0e}" if witness else ""
        return Status.NEAR_MISS, f"The cost has a floor{size}: the manifolds pass close, but miss."
    advice = f"The cost stopped falling and a finer grid does not help; {_NO_ORBIT_NEAR}"
    return Status.LOCAL_MINIMUM, advice


def _rest_at_equilibrium(survey: Survey, now: Evidence) -> Passage | None:
    """A close passage that explains a failure better than its immediate cause."""
    if now.witness is not None and now.witness.passage is not None:
        return now.witness.passage
    if now.is_collapsed or not (defect := survey.defect_in_time) < _CHAIN_DEFECT:
        return None
    passages = doubtful_passages(survey.field, survey.profile.trace, survey.units, defect)
    return next((p for p in passages if p.state and p.closeness < _CHAIN_CLOSENESS), None)


def conclude(decision: Accept | Fail, survey: Survey, now: Evidence, settings: Settings) -> Outcome:
    attempt, claim, witness = survey.attempt, survey.attempt.claim, now.witness
    final = replace(attempt, curve=claim.curve) if claim else attempt
    outcome = Outcome(final, claim.evidence if claim else now, Status.CONVERGED)
    if witness and (isinstance(decision, Accept) or decision.cause == Cause.INACCURATE):
        outcome = replace(outcome, error=witness.error, parameter_errors=witness.parameter_errors)
    if isinstance(decision, Accept):
        route = survey.most_symmetric_route(1e-3)
        dimension = survey.family_dimension(route)
        final = replace(final, route=replace(attempt.route, symmetries=route.symmetries))
        return replace(outcome, attempt=final, family_dimension=dimension)
    may_be_jump = decision.cause in (Cause.FLOOR, Cause.UNRESOLVED, Cause.BUDGET)
    if (
        may_be_jump
        and not survey.curve.resolution
        and (times := survey.crossings.discontinuities())
    ):
        advice = f"f is discontinuous where the curve is at s = {times[0]:.6g}"
        advice += "; smooth the jump, as with a steep tanh."
        return replace(outcome, status=Status.UNDER_RESOLVED, advice=advice, cause=Cause.JUMP)
    status, advice = _explained(decision.cause, survey, now, settings)
    passage = None
    if decision.cause not in (Cause.DIVERGED, Cause.ELSEWHERE, Cause.J_ARC):
        passage = _rest_at_equilibrium(survey, now)
    if passage is not None:
        place = f"a third equilibrium (relative distance {passage.closeness:.0e})"
        status = Status.CHAIN
        advice = (
            f"The curve rests at {place if passage.state else 'a third state'} near "
            f"s = {passage.time:.4g}; connect to and from that state separately."
        )
    return replace(outcome, status=status, advice=advice, cause=decision.cause, passage=passage)


def to_orbit(outcome: Outcome, settings: Settings, unshifted: Resolved | None = None) -> Orbit:
    """An outcome as a result; its shift is measured from the `unshifted` destination."""
    attempt = outcome.attempt
    curve, route, rows = attempt.curve, attempt.route, stored_rows(attempt.curve.mesh)
    system = solved_system(route.system, curve, settings.free)
    checked: Audit = outcome.evidence.audit or audit_as_stored(system, curve)
    record = asdict(settings) | {"source": system.source, "builtin": system.is_builtin}
    if system.dealias is not None:
        record["dealias"] = system.dealias
    if attempt.tangent is not None:
        record |= {"free": settings.free[1:], "varied": settings.free[0]}
    mapping, mesh = rational_for(curve), curve.mesh
    return Orbit(
        u=system.to_physical(curve)[0, rows].numpy(),
        S=float(mapping.scale),
        s0=0.0 if settings.S else float(mapping.center),
        edges=mesh.edges[0].numpy() if isinstance(mesh, ElementMesh) else None,
        system=system.name,
        names=system.names,
        parameters=dict(system.parameters),
        status=outcome.status,
        J_arc=outcome.evidence.J_arc,
        defect=checked.defect,
        arc_length=checked.arc_length,
        error=outcome.error,
        parameter_errors=outcome.parameter_errors,
        device=str(find_device(settings.device)),
        origin=route.origin.label,
        destination=route.destination.label,
        advice=outcome.advice,
        shift=0.0 if unshifted is None else shift_between(system, unshifted, curve.end(-1)),
        symmetry=describe(route.symmetries),
        family_dimension=max(0, outcome.family_dimension),
        unstable_dimensions=route.unstable_dimensions(),
        seconds=attempt.seconds,
        domain=system.space().domain,
        walls=system.space().walls,
        settings=record | {"member": attempt.tag.name},
        history=attempt.history,
        observables={name: mean[0, rows].numpy() for name, mean in system.observe(curve).items()},
        _system=system,
        guess=system.to_physical(attempt.guess.on(mesh, curve.resolution))[0, rows].numpy(),
    )
