"""Connecting given ends: a batch of requests in, one result for each out."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.refinement.decide import Cause
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.outcome import Outcome, to_orbit
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt
from torchorb.refinement.state import Attempt, Phase
from torchorb.studies.fallbacks import best_fallback, stands
from torchorb.studies.request import Request, first_guess
from torchorb.symmetry.operations import describe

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
    first, last = route.spectra()
    if len(first.null) or len(last.null):  # the count then depends on how the orbit arrives
        return ""
    if not len(first.unstable):
        return (
            f" Within the guess's symmetry ({describe(route.symmetries)}) the origin "
            "has no unstable direction; break it with --bump v1."
        )
    missing = -route.spare_dimensions(len(settings.free))
    if missing <= 0:
        return ""
    where = " within the guess's symmetry" if route.symmetries else ""
    more = "more " if settings.free else ""
    return (
        f" The origin has {len(first.unstable)} and the destination {len(last.unstable)} unstable "
        f"directions{where}, so in general an orbit needs {missing} {more}free "
        f"parameter{'s' * (missing > 1)}: add --free NAME."
    )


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
    for name, request in by_name.items():
        routes[name], guess = first_guess(request, observer)
        attempts += [_attempt(request, guess, settings)] if guess else []
        described = request.given | {"symmetry": describe(routes[name].symmetries)}
        observer.started(name, described | system.parameters | asdict(settings))

    results: dict[str, Orbit] = {}

    def publish(name: str, outcome: Outcome) -> None:
        advice = outcome.advice + _explanation(routes[name], outcome, settings)
        orbit = to_orbit(replace(outcome, advice=advice), settings, by_name[name].destination)
        orbit.settings |= {"request": by_name[name].given, "first_parameters": system.parameters}
        results[name] = orbit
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
