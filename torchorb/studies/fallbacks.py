"""Guesses of our own, for homoclinic orbits and for when the blend does not do."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchorb.ends.folds import folds_of
from torchorb.ends.routes import Route, routes_between
from torchorb.equations.base import System
from torchorb.equations.sensitivity import parameter_scales
from torchorb.guesses.base import Guess, Source
from torchorb.guesses.blends import blend, plain_blend
from torchorb.guesses.seeds import random_bumps
from torchorb.guesses.shooting import MAX_AIMED_SIZE, shootings_for
from torchorb.refinement.decide import Cause
from torchorb.refinement.loop import Refiner, Screened
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import Status
from torchorb.refinement.outcome import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt
from torchorb.refinement.state import Attempt
from torchorb.studies.request import Request

_MOST_ROUTES = 12
_REFINED_PER_ROUND = 4
_STRAYED = 0.05  # a parameter that moved further may have passed the orbit that was meant
_ALL_BUT_SOLVED = 1e-7


def _rounds(request: Request, route: Route, free: tuple[str, ...]) -> Iterator[list[Guess]]:
    """Batches of further guesses, the most promising source first."""
    routes, is_loop = [route], route.is_loop()
    free = () if folds_of(route, free) else free  # shots at other values would have no fold
    if is_loop or (request.movable and request.shift is None) or route.field().shift_axes:
        routes = routes_between(request.origin, route.destination, translates_only=True)
        if is_loop:
            routes = [replace(r, destination=request.origin) for r in routes]
            routes = list({r.symmetries: r for r in routes}.values())
    routes = [r for r in routes if free or not r.obstacle()]
    routes = [r for r in routes if r.field().size and _can_leave(r)][:_MOST_ROUTES]
    plan: list[tuple[Source, list[Route]]] = []
    if not is_loop:
        plan.append((plain_blend, [r for r in routes if r is not route and r.symmetries]))
    shootings = [(source, [each]) for each in routes for source in shootings_for(each, bool(free))]
    plan += sorted(shootings, key=lambda pair: pair[0].width)
    if is_loop or (free and not route.origin.resolution):
        plan.append((random_bumps, routes))
    random = np.random.default_rng(0)
    for source, chosen in plan:
        yield [guess for each in chosen for guess in source(each, free, random)]


def _can_leave(route: Route) -> bool:
    return bool(len(route.spectra()[0].unstable) or len(route.spectra()[0].null))


def parameter_moves(system: System, attempt: Attempt, free: tuple[str, ...]) -> np.ndarray:
    """How far each free parameter has gone from its value in the system, relative to its scale."""
    given, curve = {name: system.parameters[name] for name in free}, attempt.curve
    field = system.field(curve.resolution, attempt.route.symmetries)
    scales = parameter_scales(field, field.pack(curve.modes[0, ::4]), given).numpy()
    return (curve.values[0].numpy() - list(given.values())) / scales


def _parameter_move(system: System, attempt: Attempt, free: tuple[str, ...]) -> float:
    """To 1 %; of two orbits, the nearer is the one meant."""
    return round(float(np.linalg.norm(parameter_moves(system, attempt, free))), 2)


def _badness(system: System, outcome: Outcome, free: tuple[str, ...]) -> tuple[int, float]:
    if outcome.status == Status.CONVERGED:
        return 0, _parameter_move(system, outcome.attempt, free)
    if outcome.cause == Cause.SENSITIVE:  # it solves the equation, and its advice is what helps
        return 0, np.inf
    return 2 if outcome.cause in (Cause.COLLAPSED, Cause.DIVERGED) else 1, outcome.evidence.misfit


def _try_round(refiner: Refiner, system: System, attempts: list[Attempt]) -> Iterator[Outcome]:
    """Screen a batch, then refine its simplest promising members until one converges."""

    def simplicity(solved: Screened) -> tuple[bool, bool, float, float]:
        move = _parameter_move(system, solved.attempt, refiner.settings.free)
        rank = move if solved.is_promising else solved.reading["misfit"]
        return solved.is_hopeless, not solved.is_promising, rank, solved.reading["arc_length"]

    for solved in sorted(refiner.screen(attempts), key=simplicity)[:_REFINED_PER_ROUND]:
        yield (outcome := next(refiner.refine([solved.attempt])))
        if outcome.status == Status.CONVERGED:
            return


def stands(request: Request, outcome: Outcome, settings: Settings) -> bool:
    """Whether a first outcome is final, or other guesses deserve a try."""
    if request.guess is not None or request.bump is not None or settings.method == "descent":
        return True
    if outcome.cause == Cause.JUMP:
        return True
    if outcome.status == Status.CONVERGED:
        is_cheap = (
            outcome.family_dimension > 0 or outcome.attempt.route.field().size <= MAX_AIMED_SIZE
        )
        return (
            not is_cheap
            or _parameter_move(request.origin.system, outcome.attempt, settings.free) < _STRAYED
        )
    if outcome.status not in (Status.UNDER_RESOLVED, Status.OUT_OF_BUDGET):
        return outcome.cause == Cause.ELSEWHERE
    is_limited_by_user = settings.M or settings.N or settings.max_iterations
    return bool(is_limited_by_user) or outcome.evidence.level < _ALL_BUT_SOLVED


def best_fallback(
    refiner: Refiner, request: Request, route: Route, first: Outcome | None
) -> Outcome:
    start, settings, tried = time.perf_counter(), refiner.settings, 0
    outcomes = [first] if first else []
    for guesses in filter(None, _rounds(request, route, settings.free)):
        numbered = enumerate(guesses, tried + 1)
        outcomes += _try_round(
            refiner,
            route.system,
            [first_attempt(Tag(request.name, n), guess, settings) for n, guess in numbered],
        )
        tried += len(guesses)
        if any(each.status == Status.CONVERGED or each.cause == Cause.JUMP for each in outcomes):
            break
    if not outcomes:
        outcomes += refiner.refine([first_attempt(Tag(request.name), blend(route), settings)])
    best = min(outcomes, key=lambda outcome: _badness(route.system, outcome, settings.free))
    if first and best.status != Status.CONVERGED and best.cause != Cause.SENSITIVE:
        best = first  # the verdict on the guess that was asked for
    seconds = time.perf_counter() - start + (first.attempt.seconds if first else 0)
    return replace(best, attempt=replace(best.attempt, seconds=seconds))
