"""Guesses of our own, for homoclinic orbits, for moving ends, and for when the blend does not do.

All members that need them go through their rounds of guesses side by side, as batches.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, filterfalse, islice
from typing import NamedTuple

import numpy as np
import torch

from torchorb.ends.folds import folds_of
from torchorb.ends.pairs import routes_between, routes_for
from torchorb.ends.routes import Route
from torchorb.ends.tails import ends_of
from torchorb.equations.base import System
from torchorb.guesses.base import Guess, Source
from torchorb.guesses.blends import blend, plain_blend
from torchorb.guesses.seeds import random_bumps
from torchorb.guesses.shooting import MAX_AIMED_SIZE, Shooting, shootings_for, shots_for
from torchorb.guesses.truncated import truncated_blend
from torchorb.refinement.batching import batch_of, grid_keys
from torchorb.refinement.decide import Cause
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.loop import Refiner, Screened
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import Status
from torchorb.refinement.results.verdicts import Outcome, unsolved
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt
from torchorb.runtime.batched import by_groups, groups, picked
from torchorb.runtime.devices import find_device
from torchorb.studies.obstacles import obstacle
from torchorb.studies.request import Request

_MOST_ROUTES = 12  # placements and subspaces that are tried for one request
_REFINED_PER_ROUND = 4  # of a round's guesses; beyond the best few, a new source does better
_STRAYED = 0.05  # a parameter that moved further may have passed the orbit that was meant
_TELLING_MISFIT = 1e-3  # a screened guess this good is worth mentioning, if it is not refined
_MOST_NAMED = 3  # other orbits, for one request
_ALL_BUT_SOLVED = 1e-7  # a curve this good wants finer grids or more steps, not another guess
_NO_TRAJECTORY = "No trajectory comes near the destination; give a --guess."


@dataclass(frozen=True, eq=False)
class Case:
    """A request, the route that it asks for, and the verdict on its own guess if it had one."""

    request: Request
    route: Route
    first: Outcome | None = None


class _Round(NamedTuple):
    source: Source
    routes: list[Route]
    free: tuple[str, ...]
    """The parameters that the source may vary."""


def parameter_moves(
    systems: Sequence[System], attempts: Sequence[Attempt], settings: Settings
) -> np.ndarray:
    """How far the free parameters have gone from their values in each member's system, relative to
    their scales there: (batch, free).
    """
    if not settings.free or not attempts:
        return np.zeros((len(attempts), len(settings.free)))
    rows = [[system.parameters[name] for name in settings.free] for system in systems]
    given = torch.tensor(rows, dtype=torch.float64)

    def moves(members: list[int]) -> np.ndarray:
        batch = batch_of(picked(attempts, members), settings)
        scales = batch.with_curves(replace(batch.curves, values=given[members])).parameter_scales
        return ((batch.curves.values - given[members]) / scales).numpy()

    return np.array(by_groups(grid_keys(attempts, settings), moves))


def _distances(
    cases: Sequence[Case], attempts: Sequence[Attempt], settings: Settings
) -> np.ndarray:
    """The length of those moves, to 1 %. Of two orbits, the nearer is the one that was meant."""
    moves = parameter_moves([case.route.system for case in cases], attempts, settings)
    return np.linalg.norm(moves, axis=1).round(2)


def _stands(request: Request, outcome: Outcome, distance: float, settings: Settings) -> bool:
    if request.guess or request.bump or settings.method == "descent":
        return True
    if outcome.cause == Cause.JUMP:
        return True
    if outcome.status == Status.CONVERGED:
        if distance < _STRAYED or request.is_truncated:
            return True
        size = outcome.attempt.route.field().size
        return outcome.family_dimension <= 0 and size > MAX_AIMED_SIZE  # too dear to shoot
    if outcome.status not in (Status.UNDER_RESOLVED, Status.OUT_OF_BUDGET):
        return outcome.cause == Cause.ELSEWHERE
    is_limited_by_user = settings.M or settings.N or settings.max_iterations
    return bool(is_limited_by_user) or outcome.evidence.level < _ALL_BUT_SOLVED


def which_stand(cases: Sequence[Case], firsts: Sequence[Outcome], settings: Settings) -> list[int]:
    """The first outcomes that are final. For the others, further guesses deserve a try."""
    distances = np.zeros(len(cases))
    rows = [i for i, outcome in enumerate(firsts) if outcome.status == Status.CONVERGED]
    distances[rows] = _distances(picked(cases, rows), [firsts[i].attempt for i in rows], settings)
    members = enumerate(zip(cases, firsts, distances, strict=True))
    return [i for i, (case, first, far) in members if _stands(case.request, first, far, settings)]


def _rounds_between_equilibria(case: Case, free: tuple[str, ...]) -> list[_Round]:
    """The most promising source first."""
    request, route = case.request, case.route
    routes, is_loop = [route], route.is_loop()
    free = () if folds_of(route, free) else free  # shots at other values would have no fold
    if is_loop or (request.movable and request.shift is None) or route.field().shift_axes:
        routes = routes_between(request.origin, route.destination, translates_only=True)
        if is_loop:
            routes = [replace(r, destination=request.origin) for r in routes]
            routes = list({r.symmetries: r for r in routes}.values())
    routes = [r for r in routes if free or not r.obstacle()]
    routes = [r for r in routes if r.field().size and r.counts[0].unstable + r.counts[0].null]
    routes = routes[:_MOST_ROUTES]
    placed = [r for r in routes if r is not route and r.symmetries]
    rounds = [] if is_loop else [_Round(plain_blend, placed, free)]
    shootings = [(source, each) for each in routes for source in shootings_for(each, bool(free))]
    rounds += [_Round(s, [each], free) for s, each in sorted(shootings, key=lambda p: p[0].width)]
    if is_loop or (free and not route.origin.resolution):
        rounds.append(_Round(random_bumps, routes, free))
    return rounds


@dataclass(eq=False)
class _Trials:
    """One case's way through its rounds."""

    case: Case
    rounds: Iterator[_Round]
    outcomes: list[Outcome]
    is_ruled_out: bool = False
    """Whether no orbit is to be expected, so that one guess is enough."""
    queue: Iterator[Attempt] = field(default_factory=lambda: iter(()))
    """Those of the present round that are still to be refined."""
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    numbers: Iterator[int] = field(default_factory=lambda: count(1))
    promising: list[Attempt] = field(default_factory=list)
    """The guesses that a screening has found so, whether or not they were refined."""
    width: float = 0.0
    """The widest range of the free parameters that shots have covered; see `Shooting.width`."""

    @classmethod
    def of(cls, case: Case, free: tuple[str, ...]) -> "_Trials":
        outcomes = [case.first] if case.first else []
        if not case.route.is_truncated:
            return cls(case, iter(_rounds_between_equilibria(case, free)), outcomes)
        (origin,), (destination,) = ends_of([case.route])
        routes = routes_for(origin, destination)
        routes.sort(key=lambda route: route.spare_dimensions(len(free)) < 0)
        rounds = [_Round(s, [route], free) for route in routes for s in shootings_for(route, False)]
        is_ruled_out = bool(obstacle(origin, destination, routes, len(free)))
        # The first trajectory stands for the member's own guess, and so gets its checkpoints.
        return cls(case, iter(rounds), outcomes, is_ruled_out, numbers=count(len(outcomes)))

    def attempts(self, guesses: Sequence[Guess], settings: Settings) -> Iterator[Attempt]:
        name = self.case.request.name
        return (first_attempt(Tag(name, next(self.numbers)), each, settings) for each in guesses)


def _guesses(
    trials: Sequence[_Trials], rounds: Sequence[_Round], device: torch.device
) -> list[Sequence[Guess]]:
    """Members that shoot in the same way do so as one ensemble."""

    def alike(members: list[int]) -> Sequence[Sequence[Guess]]:
        (source, _, free), randoms = rounds[members[0]], [trials[i].random for i in members]
        if isinstance(source, Shooting):
            return shots_for([rounds[i].routes[0] for i in members], free, randoms, source, device)
        return [
            [guess for route in rounds[i].routes for guess in source(route, free, random)]
            for i, random in zip(members, randoms, strict=True)
        ]

    return by_groups([(each.source, each.free) for each in rounds], alike)


def _begin_rounds(refiner: Refiner, trials: Sequence[_Trials], rounds: Sequence[_Round]) -> None:
    """Queue each member's best few guesses: the simplest of those that a screening finds promising.

    Trajectories between moving ends come ranked by how near they pass, and are dear to screen.
    """
    settings, attempts = refiner.settings, list[Attempt]()
    found = _guesses(trials, rounds, find_device(settings.device))
    for each, (source, _, _), guesses in zip(trials, rounds, found, strict=True):
        each.width = max(each.width, getattr(source, "width", 0.0))
        each.queue = each.attempts(guesses, settings)
        if not each.case.route.is_truncated:
            attempts += each.queue
    by_name, screened = {t.case.request.name: t for t in trials}, list(refiner.screen(attempts))
    names = [each.attempt.tag.name for each in screened]
    cases = [by_name[name].case for name in names]
    distances = _distances(cases, [each.attempt for each in screened], settings)

    def simplicity(row: int) -> tuple[bool, bool, float, float]:
        each: Screened = screened[row]
        rank = distances[row] if each.is_promising else each.reading["misfit"]
        return each.is_hopeless, not each.is_promising, rank, each.reading["arc_length"]

    for rows in groups(names):
        ranked = (screened[row].attempt for row in sorted(rows, key=simplicity))
        (own := by_name[names[rows[0]]]).queue = islice(ranked, _REFINED_PER_ROUND)
        if settings.free:
            own.promising += [each.attempt for each in picked(screened, rows) if _is_near(each)]


def _is_near(screened: Screened) -> bool:
    return screened.is_promising and screened.reading["misfit"] < _TELLING_MISFIT


def _name_others(refiner: Refiner, trials: _Trials, best: Outcome) -> None:
    """Tell of the orbits, and the guesses that came close to one, at other free parameters."""
    settings, tried = refiner.settings, {each.attempt.tag for each in trials.outcomes}
    found = [each.attempt for each in trials.outcomes if each.status == Status.CONVERGED]
    others = [*found, *(each for each in trials.promising if each.tag not in tried)]
    if not settings.free or best.status != Status.CONVERGED or len(others) < 2:
        return
    attempts = [best.attempt, *others]
    moves = parameter_moves([trials.case.route.system] * len(attempts), attempts, settings)
    named = [0]
    for row, attempt in enumerate(others, 1):
        if len(named) > _MOST_NAMED or abs(moves[named] - moves[row]).max(1).min() < _STRAYED:
            continue
        named.append(row)
        is_orbit = row <= len(found)
        pairs = zip(settings.free, attempt.curve.values[0].tolist(), strict=True)
        place = ", ".join(f"{name} = {value:.{7 if is_orbit else 3}g}" for name, value in pairs)
        what = "another orbit converged at" if is_orbit else "there may be another orbit near"
        refiner.observer.note(f"{trials.case.request.name}: {what} {place}")


def _last_resort(refiner: Refiner, trials: _Trials) -> Outcome:
    """Where no source had a guess, so that there is a curve to judge."""
    tag, route = Tag(trials.case.request.name), trials.case.route
    if not route.is_truncated:
        return next(refiner.refine([first_attempt(tag, blend(route), refiner.settings)]))
    attempt = first_attempt(tag, truncated_blend(route), refiner.settings)
    return unsolved(attempt, "" if trials.is_ruled_out else _NO_TRAJECTORY)


def _best(refiner: Refiner, trials: _Trials, seconds: float) -> Outcome:
    outcomes, first = trials.outcomes or [_last_resort(refiner, trials)], trials.case.first
    converged = [each for each in outcomes if each.status == Status.CONVERGED]
    # A sensitive curve solves the equation, and its advice is what helps.
    best = next((each for each in outcomes if each.cause == Cause.SENSITIVE), first)
    if len(converged) > 1:
        attempts = [each.attempt for each in converged]
        best = converged[
            _distances([trials.case] * len(attempts), attempts, refiner.settings).argmin()
        ]
    elif converged:
        best = converged[0]
    elif best is None:  # else the verdict is on the guess that was asked for
        hopeless = Cause.COLLAPSED, Cause.DIVERGED
        best = min(outcomes, key=lambda each: (each.cause in hopeless, each.evidence.misfit))
    _name_others(refiner, trials, best)
    seconds += first.attempt.seconds if first else 0
    return replace(best, attempt=best.attempt.but(seconds=seconds))


def best_fallbacks(
    refiner: Refiner, cases: Sequence[Case]
) -> Iterator[tuple[list[Case], list[Outcome]]]:
    """Yield cases with their best outcomes, as soon as they converge or run out of guesses."""
    going = [_Trials.of(case, refiner.settings.free) for case in cases]
    start, seconds = time.perf_counter(), 0.0
    while going:
        rounds = {each: own for each in going if (own := next(each.rounds, None))}
        _begin_rounds(refiner, list(rounds), list(rounds.values()))
        trying, tried = list(rounds), set[_Trials]()
        while attempts := list(chain.from_iterable(islice(each.queue, 1) for each in trying)):
            found = {each.attempt.tag.name: each for each in refiner.refine(attempts)}
            trying = [each for each in trying if each.case.request.name in found]
            for each in trying:
                each.outcomes.append(found[each.case.request.name])
            tried.update(trying)
            trying = [
                each
                for each in trying
                if each.outcomes[-1].status != Status.CONVERGED and not each.is_ruled_out
            ]
        over = [each for each in going if each in tried and _is_over(each)]
        ended = set(over) - _widened(over, refiner.settings)
        done = [each for each in going if each not in rounds or each in ended]
        seconds, start = seconds + (time.perf_counter() - start) / len(going), time.perf_counter()
        going = list(filterfalse(set(done).__contains__, going))
        if done:
            yield [each.case for each in done], [_best(refiner, each, seconds) for each in done]


def _widened(trials: Sequence[_Trials], settings: Settings) -> set[_Trials]:
    """Those whose nearest orbit lies beyond the parameters that were shot at, so that a nearer one
    may lie between. Only their wider shots are left to them.
    """
    found = [
        (each, outcome.attempt)
        for each in trials
        if settings.free and not (each.case.first and each.case.first.status == Status.CONVERGED)
        for outcome in each.outcomes
        if outcome.status == Status.CONVERGED
    ]
    distances = _distances([each.case for each, _ in found], [own for _, own in found], settings)
    is_covered = {
        each for (each, _), far in zip(found, distances, strict=True) if far <= each.width
    }
    widened = {each for each, _ in found} - is_covered
    for each in widened:
        each.rounds = iter([r for r in each.rounds if getattr(r.source, "width", 0) > each.width])
    return widened


def _is_over(trials: _Trials) -> bool:
    return trials.is_ruled_out or any(
        each.status == Status.CONVERGED or each.cause == Cause.JUMP for each in trials.outcomes
    )
