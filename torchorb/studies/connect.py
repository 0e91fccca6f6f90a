"""Connecting given ends: a batch of requests in, one result for each out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.equations.sweeps import parameter_table
from torchorb.errors import InputError
from torchorb.meshes.curves import even_in_length
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer
from torchorb.refinement.orbit import Orbit, Status
from torchorb.refinement.results.orbits import to_orbits, without_curve
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt
from torchorb.refinement.stored import stored_attempt
from torchorb.runtime.batched import groups, picked
from torchorb.studies.fallbacks import Case, best_fallbacks, parameter_moves, which_stand
from torchorb.studies.obstacles import explained, missing_manifold
from torchorb.studies.request import Request, own_start, require_fit
from torchorb.studies.sweeps.neighbours import as_neighbour, from_neighbours
from torchorb.studies.sweeps.schedule import Schedule
from torchorb.symmetry.operations import Generators, describe

_FAR = 0.25  # of a parameter's scale, or of a guess's extent: the user is told of a larger change


def _surprises(
    cases: Sequence[Case], outcomes: Sequence[Outcome], settings: Settings
) -> Iterator[str]:
    """The ways in which orbits ended far from what was given."""
    attempts, systems = [each.attempt for each in outcomes], [each.route.system for each in cases]
    moves = parameter_moves(systems, attempts, settings)
    for member, index in np.argwhere(abs(moves) > _FAR).tolist():
        name, attempt = settings.free[index], attempts[member]
        given, solved = systems[member].parameters[name], attempt.curve.values[0, index]
        change = f"ended at {solved:.6g}, far from the {given:g} that was given"
        yield f"{attempt.tag.name}: {name} {change}"
    for case, attempt in zip(cases, attempts, strict=True):
        if case.request.guess and attempt.is_near and not case.route.is_truncated:
            space = case.route.system.space()
            before, after = (even_in_length(space, each) for each in (attempt.first, attempt.curve))
            gap = float(space.norm(after - before).max() / space.norm(before - before[0]).max())
            if gap > _FAR:
                difference = f"differs from the guess's by {gap:.0%} of its extent"
                yield f"{attempt.tag.name}: the orbit's shape {difference}"


class _Connection:
    """The progress of one call: which requests have their results, and which have failed so far."""

    def __init__(
        self, system: System, requests: Sequence[Request], settings: Settings, observer: Observer
    ) -> None:
        self.system, self.settings, self.observer = system, settings, observer
        self.refiner, self.requests = Refiner(settings, observer), {r.name: r for r in requests}
        self.results = {r.name: r.result for r in requests if r.result}
        self.solved: dict[str, Attempt] = {}
        """The converged attempts of sweeps, from which other members can start."""
        self.failures: dict[str, Outcome] = {}
        """The verdicts on members' own guesses, which stand unless a neighbour does better."""
        self.histories: dict[str, np.ndarray] = {}
        self._record = asdict(settings)

    def _given(self, request: Request) -> dict[str, float]:
        return self.system.parameters | request.given.get("parameters", {})

    def _announce(self, request: Request, symmetries: Generators) -> None:
        if request.name not in self.histories:
            described = request.given | {"symmetry": describe(symmetries)}
            self.observer.started(request.name, described | self._given(request) | self._record)

    def _continued(self, attempt: Attempt) -> Attempt:
        """A member's steps are numbered on from those of its earlier starts."""
        history = self.histories.setdefault(attempt.tag.name, attempt.history)
        if history is attempt.history or not history.size:
            return attempt
        return attempt.but(history=history, budget=attempt.budget + int(history["iteration"][-1]))

    def _finish(self, request: Request, orbit: Orbit) -> None:
        orbit.settings |= {"request": request.given, "first_parameters": self._given(request)}
        self.results[request.name] = orbit
        self.observer.finished(request.name, orbit)

    def publish(self, outcomes: Sequence[Outcome]) -> None:
        requests = [self.requests[each.attempt.tag.name] for each in outcomes]
        orbits = to_orbits(outcomes, self.settings, [each.destination for each in requests])
        for request, outcome, orbit in zip(requests, outcomes, orbits, strict=True):
            if request.sweep is not None and orbit.converged:
                self.solved[request.name] = as_neighbour(outcome)
            self._finish(request, orbit)

    def give_up(self, request: Request, reason: str) -> None:
        system = self.system.beside(**self._given(request))
        labels = request.origin.label, request.destination.label
        self._finish(request, without_curve(system, labels, request.name, self.settings, reason))

    def _conclude(self, cases: Sequence[Case], outcomes: Sequence[Outcome]) -> None:
        """With the best that each member's own guesses have led to."""
        converged = [i for i, each in enumerate(outcomes) if each.status == Status.CONVERGED]
        for remark in _surprises(
            picked(cases, converged), picked(outcomes, converged), self.settings
        ):
            self.observer.note(remark)
        final = []
        for case, outcome in zip(cases, outcomes, strict=True):
            outcome = explained(case.route, outcome, len(self.settings.free))
            if outcome.status == Status.CONVERGED or case.request.sweep is None:
                final.append(outcome)
            else:
                self.failures[case.request.name] = outcome
                self.histories[case.request.name] = outcome.attempt.history
        self.publish(final)

    def solve_by_themselves(self, requests: Sequence[Request]) -> None:
        """From the guesses that were given, or from blends; and then from guesses of our own."""
        routes: dict[str, Route] = {}
        attempts = []
        for request in requests:
            if reason := missing_manifold(request.origin, request.destination):
                if request.sweep is None:
                    raise InputError(reason)
                self.give_up(request, reason)
                continue
            routes[request.name], attempt = own_start(request, self.settings, self.observer)
            self._announce(request, routes[request.name].symmetries)
            attempts += [self._continued(attempt)] if attempt else []
        cases = {name: Case(self.requests[name], route) for name, route in routes.items()}
        for outcomes in self.refiner.verdicts(attempts):
            own = [cases[each.attempt.tag.name] for each in outcomes]
            cases |= {
                c.request.name: replace(c, first=o) for c, o in zip(own, outcomes, strict=True)
            }
            standing = which_stand(own, outcomes, self.settings)
            self._conclude(picked(own, standing), picked(outcomes, standing))
            for case in picked(own, standing):
                del cases[case.request.name]
        for done, outcomes in best_fallbacks(self.refiner, list(cases.values())):
            self._conclude(done, outcomes)

    def converged(self, sweep: Sequence[Request], rows: Iterable[int]) -> list[int]:
        results = ((row, self.results.get(sweep[row].name)) for row in rows)
        return [row for row, orbit in results if orbit and orbit.converged]

    def _attempt_of(self, request: Request) -> Attempt:
        """That of a converged member, which an earlier call may have solved."""
        if request.name not in self.solved:
            orbit = self.results[request.name]
            system = request.origin.system.beside(**orbit.parameters)
            self.solved[request.name] = stored_attempt(system, orbit, self.settings)
        return self.solved[request.name]

    def borrowed(self, sweep: Sequence[Request], nearest: dict[int, int]) -> list[Attempt]:
        """Attempts for the members of a sweep that are to start from their neighbours."""
        if not nearest:
            return []
        rows = self.converged(sweep, range(len(sweep)))
        attempts = from_neighbours(
            sweep, rows, lambda row: self._attempt_of(sweep[row]), nearest, self.settings
        )
        for attempt in attempts:
            self._announce(self.requests[attempt.tag.name], attempt.route.symmetries)
        return list(map(self._continued, attempts))

    def solve_borrowed(self, attempts: Sequence[Attempt]) -> None:
        """Only convergence counts here. Any other verdict is left to a member's own guess."""
        for outcomes in self.refiner.verdicts(attempts):
            self.histories |= {each.attempt.tag.name: each.attempt.history for each in outcomes}
            self.publish([each for each in outcomes if each.status == Status.CONVERGED])


def _schedule(system: System, sweep: Sequence[Request]) -> Schedule:
    table = parameter_table([system, *(request.origin.system for request in sweep)])
    schedule = Schedule(table[1:], table[0], [i for i, each in enumerate(sweep) if each.resume])
    results = {row: each.result for row, each in enumerate(sweep) if each.result}
    schedule.given_up([row for row, orbit in results.items() if not orbit.converged])
    schedule.converged([row for row, orbit in results.items() if orbit.converged])
    return schedule


def connect(
    system: System, requests: Sequence[Request], settings: Settings, observer: Observer = SILENT
) -> list[Orbit]:
    """Solve all requests, which have distinct names, as batches.

    Those that differ only in their parameters take guesses from each other; see `Schedule`.
    """
    if any(request.is_truncated for request in requests):
        require_fit(settings)
    state = _Connection(system, requests, settings, observer)
    for request in requests:
        if request.lost and not request.result:
            state.give_up(request, request.lost)
    pending = [request for request in requests if not request.lost]
    # The descent is there to be watched from its guess.
    keys = [None if settings.method == "descent" else request.sweep for request in pending]
    alone = [
        request
        for request, key in zip(pending, keys, strict=True)
        if key is None and not request.result
    ]
    sweeps = [picked(pending, rows) for rows in groups(keys) if keys[rows[0]] is not None]
    schedules = [_schedule(system, sweep) for sweep in sweeps]
    while any(map(any, turns := [schedule.next_turn() for schedule in schedules])) or alone:
        borrowed = []
        for sweep, turn in zip(sweeps, turns, strict=True):
            alone += picked(sweep, turn.by_themselves)
            borrowed += state.borrowed(sweep, turn.from_neighbours)
        state.solve_by_themselves(alone)
        state.solve_borrowed(borrowed)
        alone = []
        for sweep, schedule, turn in zip(sweeps, schedules, turns, strict=True):
            tried = [*turn.by_themselves, *turn.from_neighbours]
            schedule.given_up([row for row in tried if sweep[row].name in state.results])
            schedule.converged(rows := state.converged(sweep, tried))
            if any(state.solved[sweep[row].name].finer for row in rows[:1]):
                schedule.spread_twice()
    state.publish([each for name, each in state.failures.items() if name not in state.results])
    return [state.results[request.name] for request in requests]
