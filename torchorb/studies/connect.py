"""Connecting given ends: a batch of requests in, one result for each out."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import even_in_length
from torchorb.refinement.decide import Cause
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.outcome import Outcome
from torchorb.refinement.results import to_orbit
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt
from torchorb.refinement.state import Attempt, Phase
from torchorb.studies.fallbacks import best_fallback, parameter_moves, stands
from torchorb.studies.request import Request, first_guess
from torchorb.symmetry.operations import describe

_FAR = 0.25
_WITHOUT_ORBIT = (
    Status.LOCAL_MINIMUM,
    Status.NEAR_MISS,
    Status.COLLAPSED,
    Status.OUT_OF_BUDGET,
    Status.CHAIN,
)


def _explanation(route: Route, outcome: Outcome, settings: Settings) -> str:
    """What the dimensions of the manifolds say about a failure."""
    if outcome.status not in _WITHOUT_ORBIT or outcome.cause == Cause.ELSEWHERE:
        return ""
    if route.is_loop():
        route = replace(route, symmetries=outcome.attempt.route.symmetries)
    if not settings.free and (obstacle := route.obstacle()):
        return f" {obstacle}"
    if levels := route.levels():
        return (
            f" The first integral is {levels[0]:.9g} at the origin and {levels[1]:.9g} at the "
            "destination, so they are connected only where a free parameter makes those equal."
        )
    first, last = route.spectra()
    if len(first.null) or len(last.null):  # the count then depends on how the orbit arrives
        return ""
    if not len(first.unstable):
        return (
            f" Within the guess's symmetry ({describe(route.symmetries)}) the origin "
            "has no unstable direction; break it with --bump v1."
        )
    spare = max(
        each.spare_dimensions(len(settings.free)) for each in (route, route.within_planes())
    )
    missing = -spare - route.bonus_dimensions(route.reversors())
    if missing <= 0:
        return ""
    where = " within the guess's symmetry" if route.symmetries else ""
    more = "more " if settings.free else ""
    return (
        f" The origin has {len(first.unstable)} and the destination {len(last.unstable)} unstable "
        f"directions{where}, so in general an orbit needs {missing} {more}free "
        f"parameter{'s' * (missing > 1)}: add --free NAME."
    )


def _surprises(system: System, outcome: Outcome, free: tuple[str, ...]) -> Iterator[str]:
    """The ways in which an orbit ended far from what was given."""
    attempt, space = outcome.attempt, system.space()
    for name, move in zip(free, parameter_moves(system, attempt, free), strict=True):
        if abs(move) > _FAR:
            given, solved = system.parameters[name], attempt.curve.values[0, free.index(name)]
            yield f"{name} ended at {solved:.6g}, far from the {given:g} that was given"
    if attempt.is_near and not attempt.tag.trial:
        before, after = (even_in_length(space, each) for each in (attempt.first, attempt.curve))
        gap = float(space.norm(after - before).max() / space.norm(before - before[0]).max())
        if gap > _FAR:
            yield f"the orbit's shape differs from the guess's by {gap:.0%} of its extent"


def _attempt(request: Request, guess: Guess, settings: Settings) -> Attempt:
    attempt, checkpoint = first_attempt(Tag(request.name), guess, settings), request.resume
    if checkpoint is None:
        return attempt
    curve = curve_of(checkpoint, guess.route.system, settings.free)
    history, seconds = checkpoint.history, checkpoint.seconds
    return replace(attempt, curve=curve, phase=Phase.NEAR, history=history, seconds=seconds)


def connect(
    system: System, requests: Sequence[Request], settings: Settings, observer: Observer = SILENT
) -> list[Orbit]:
    """Solve all requests, which have distinct names, as a batch.

    A blend that fails is followed by guesses of our own.
    """
    refiner, by_name = Refiner(settings, observer), {request.name: request for request in requests}
    routes: dict[str, Route] = {}
    attempts = []

    def given_system(name: str) -> System:
        own = by_name[name].given.get("parameters")
        return system.with_parameters(**own) if own else system

    for name, request in by_name.items():
        routes[name], guess = first_guess(request, observer)
        attempts += [_attempt(request, guess, settings)] if guess else []
        described = request.given | {"symmetry": describe(routes[name].symmetries)}
        observer.started(name, described | given_system(name).parameters | asdict(settings))

    results: dict[str, Orbit] = {}

    def publish(name: str, outcome: Outcome) -> None:
        advice = outcome.advice + _explanation(routes[name], outcome, settings)
        orbit = to_orbit(replace(outcome, advice=advice), settings, by_name[name].destination)
        own = given_system(name)
        orbit.settings |= {"request": by_name[name].given, "first_parameters": own.parameters}
        results[name] = orbit
        for remark in _surprises(own, outcome, settings.free) if orbit.converged else ():
            observer.note(f"{name}: {remark}")
        observer.finished(name, orbit)

    firsts: dict[str, Outcome] = {}
    for outcome in refiner.refine(attempts):
        firsts[name := outcome.attempt.tag.name] = outcome
        if stands(by_name[name], outcome, settings):
            publish(name, outcome)
    for name, request in by_name.items():
        if name not in results:
            publish(name, best_fallback(refiner, request, routes[name], firsts.get(name)))
    return [results[name] for name in by_name]
