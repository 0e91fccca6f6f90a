"""The one loop: solve a batch on its present grids, gather evidence, decide, and act.

An `Attempt` is a member's curve and its record so far. Attempts on like grids are stacked into a
`Batch`, on which all arithmetic is done. Only `decide` sees members singly, as a few numbers each.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.meshes.curves import Curves
from torchorb.refinement import regrid, setup
from torchorb.refinement.batch import Batch
from torchorb.refinement.decide import (
    Accept,
    Confirm,
    Decision,
    Fail,
    Polish,
    Refine,
    decide,
    first_confirmation,
    is_promising,
    usual_target,
)
from torchorb.refinement.evidence import gather
from torchorb.refinement.observer import SILENT, Observer
from torchorb.refinement.orbit import HISTORY, Orbit, Status, stored_rows
from torchorb.refinement.outcome import Outcome, accepted, failed, without_end
from torchorb.refinement.results import to_orbits
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Evidence, Phase
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.memory import in_parts
from torchorb.solvers.driver import READING, Finished, Stop, Watcher, run

_MARGIN = 0.3  # of a target: a few more elements cost less than one member's further turns alone

Step = Attempt | Outcome
"""A member on its way to another grid, or with its verdict."""


class Screened(NamedTuple):
    """An attempt after one cheap solve."""

    attempt: Attempt
    stop: Stop
    reading: np.void

    @property
    def is_hopeless(self) -> bool:
        return self.stop in (Stop.DIVERGED, Stop.COLLAPSED)

    @property
    def is_promising(self) -> bool:
        return not self.is_hopeless and is_promising(
            self.stop, self.reading["misfit"], self.reading["truncation"]
        )


@dataclass(frozen=True)
class Refiner:
    """Takes attempts through successive grids, with at most `capacity` on the device at once."""

    settings: Settings
    observer: Observer = SILENT
    capacity: int | None = None

    def rounds(self, attempts: Sequence[Attempt]) -> Iterator[list[Step]]:
        """Yield what becomes of each batch, until every member has its outcome."""
        while attempts:
            due, attempts = _due(attempts)
            for members in setup.batches(due, self.settings):
                steps = in_parts(self._advance, members)
                attempts += [each for each in steps if type(each) is Attempt]
                yield steps

    def turn(self, attempts: Sequence[Attempt]) -> list[Step]:
        """What one turn of the loop makes of each attempt, in their order. Their tags differ."""
        batches = setup.batches(attempts, self.settings)
        steps = [step for members in batches for step in in_parts(self._advance, members)]
        by_tag = {(step if isinstance(step, Attempt) else step.attempt).tag: step for step in steps}
        return [by_tag[each.tag] for each in attempts]

    def _advance(self, attempts: Sequence[Attempt]) -> list[Step]:
        """One turn of the loop."""
        start = time.perf_counter()
        batch, result, lost = self._solve(setup.batch_of(attempts, self.settings))
        if result is None:
            return [*lost]
        evidence = gather(batch, result.stops, result.last)
        seconds = (time.perf_counter() - start) / len(attempts)
        members = [each.but(seconds=each.seconds + seconds) for each in batch.attempts]
        decisions = list(map(decide, members, evidence, [self.settings] * len(members)))
        return [*lost, *_acted_on(batch.with_attempts(members), decisions, evidence)]

    def steps(self, attempts: Sequence[Attempt]) -> Iterator[Step]:
        """Yield each attempt whenever it moves to another grid, and at last its outcome."""
        return (step for steps in self.rounds(attempts) for step in steps)

    def verdicts(self, attempts: Sequence[Attempt]) -> Iterator[list[Outcome]]:
        """Yield the outcomes of each batch as soon as they are known."""
        known = ([s for s in steps if type(s) is Outcome] for steps in self.rounds(attempts))
        return filter(None, known)

    def refine(self, attempts: Sequence[Attempt]) -> Iterator[Outcome]:
        """The same, one by one."""
        return chain.from_iterable(self.verdicts(attempts))

    def screen(
        self, attempts: Sequence[Attempt], phase: Phase = Phase.SCREEN
    ) -> Iterator[Screened]:
        """One cheap solve of each. An attempt that comes back is ready for `refine`."""
        attempts = [each.but(phase=phase) for each in attempts]
        for members in setup.batches(attempts, self.settings):
            start = time.perf_counter()
            batch, result, _ = self._solve(setup.batch_of(members, self.settings))
            seconds = (time.perf_counter() - start) / len(members)
            if result is not None:
                for each, stop, last in zip(batch.attempts, result.stops, result.last, strict=True):
                    yield Screened(each.but(phase=Phase.NEAR, seconds=seconds), Stop(stop), last)

    def judge(self, attempt: Attempt) -> Outcome:
        """Hold a curve, as it is, to the standard of a solve: look for its witness."""
        batch = setup.batch_of([attempt.but(claims_left=1)], self.settings)
        problem = batch.boundary.problem(batch)
        measured = problem.measures(problem.start(setup.start_of(batch)))[0].tolist()
        readings = np.array([(0, *measured, 0, 0, 0, 0)], READING)
        evidence = gather(batch, np.array([Stop.REACHED]), readings)
        (claimed,) = _acted_on(batch, [first_confirmation(attempt, evidence[0])], evidence)
        assert isinstance(claimed, Attempt)
        return next(self.refine([claimed]))

    def thinned(self, attempt: Attempt) -> Attempt:
        """For a guess that inherits its mesh, which would otherwise only ever grow."""
        batch = setup.batch_of([attempt], self.settings)
        return attempt.but(curve=regrid.thinned(batch, 0.3 * attempt.bound))

    def regridded(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        """Curves that are all but solved, moved at once to the grids that their tolerance needs.

        Truncated ones stay, since their grids can only be as good as their tails are long.
        """

        def move(members: list[int]) -> list[Attempt]:
            batch = setup.batch_of(picked(attempts, members), self.settings)
            if batch.boundary.has_free_ends:
                return batch.attempts
            targets = np.array([usual_target(each, self.settings) for each in batch.attempts])
            return regrid.for_refinement(batch, _MARGIN * targets)

        return by_groups(setup.grid_keys(attempts, self.settings), move)

    def _solve(self, batch: Batch) -> tuple[Batch, Finished | None, list[Outcome]]:
        """On the present grids. The outcomes are those of members that have lost an end."""
        batch, is_lost = batch.boundary.with_exact_ends(batch)
        lost = [without_end(batch.attempts[member]) for member in np.flatnonzero(is_lost)]
        if is_lost.all():
            return batch, None, lost
        batch = batch.select(np.flatnonzero(~is_lost))
        problem = batch.boundary.problem(batch)
        room = setup.members_that_fit(batch, problem.scheme.coupled) if len(batch) > 1 else 1
        result = run(
            problem,
            setup.method_for(batch, problem),
            setup.start_of(batch),
            setup.rule_for(batch, problem),
            min(room, self.capacity or room),
            self._watcher(batch),
        )
        batch = batch.boundary.solved(batch, result.found)
        return batch.with_attempts(_with_histories(batch, result)), result, lost

    def _watcher(self, batch: Batch) -> Watcher:
        offsets, tags = _offsets(batch), [each.tag for each in batch.attempts]

        def watch(members: np.ndarray, readings: np.ndarray, now: Callable[[], Curves]) -> None:
            if batch.first.phase == Phase.CONFIRM:  # a witness is not the member's own curve
                self.observer.stage("confirming", int(readings["iteration"][0]), 0)
                return
            records = _as_history(readings, offsets[members], batch.curves)

            def unfinished() -> list[Orbit]:
                order = members.argsort()
                curves = now().select(order.tolist())
                running = batch.boundary.solved(batch.select(members[order]), curves)
                outcomes = []
                for attempt, curve, record in zip(
                    running.attempts, running.curves.apart(), records[order], strict=True
                ):
                    attempt = attempt.but(curve=curve, history=np.append(attempt.history, record))
                    evidence = Evidence(Stop.RUNNING, record["J_arc"], np.nan, np.nan)
                    outcomes.append(Outcome(attempt, evidence, Status.UNFINISHED))
                return to_orbits(outcomes, self.settings)

            self.observer.checked(picked(tags, members.tolist()), records, unfinished)

        return watch


def _due(attempts: Sequence[Attempt]) -> tuple[list[Attempt], list[Attempt]]:
    """Those to solve now, and the rest. Small witnesses wait for each other, to share a batch."""
    waits = [each.claim and each.curve.modes.shape[-1] < LARGE_STATE for each in attempts]
    due = [each for each, wait in zip(attempts, waits, strict=True) if not wait]
    rest = [each for each, wait in zip(attempts, waits, strict=True) if wait]
    return (due, rest) if due else (rest, [])


def _acted_on(batch: Batch, decisions: list[Decision], evidence: list[Evidence]) -> list[Step]:
    """Members with the same kind of decision are again handled as one batch."""

    def act(members: list[int]) -> Sequence[Step]:
        part, own, found = (
            batch.select(members),
            picked(decisions, members),
            picked(evidence, members),
        )
        return _ACTIONS[type(own[0])](part, own, found)

    return by_groups(map(type, decisions), act)


def _polished(batch: Batch, decisions: list[Polish], evidence: list[Evidence]) -> list[Attempt]:
    return [
        each.but(
            curve=regrid.for_polishing(batch.select([member])),
            phase=Phase.POLISH,
            polishes=each.polishes + 1,
        )
        for member, each in enumerate(batch.attempts)
    ]


def _claimed(batch: Batch, decisions: list[Confirm], evidence: list[Evidence]) -> list[Attempt]:
    targets = np.array([each.target for each in decisions])
    pairs = zip(regrid.for_witness(batch, targets), decisions, strict=True)
    moved = [each.but(phase=Phase.CONFIRM, claim=decision.claim) for each, decision in pairs]
    return batch.boundary.continued(batch, moved, evidence, targets)


def _refined(batch: Batch, decisions: list[Refine], evidence: list[Evidence]) -> list[Attempt]:
    if batch.first.claim is not None:  # a true orbit is at hand, and the solve goes on from it
        return [
            each.but(
                phase=own.phase,
                bound=own.bound,
                past=(),
                claim=None,
                claims_left=each.claims_left - 1,
            )
            for each, own in zip(regrid.after_witness(batch), decisions, strict=True)
        ]
    targets, kind = np.array([each.target for each in decisions]), batch.curves.mesh.kind
    moved = regrid.for_refinement(batch, targets)
    moved = [
        each.but(phase=own.phase, past=(*each.past, now) if each.curve.mesh.kind == kind else ())
        for each, own, now in zip(moved, decisions, evidence, strict=True)
    ]
    return batch.boundary.continued(batch, moved, evidence, targets)


_ACTIONS: dict[type, Callable[[Batch, Any, list[Evidence]], Sequence[Step]]] = {
    Refine: _refined,
    Polish: _polished,
    Confirm: _claimed,
    Accept: accepted,
    Fail: failed,
}


def _offsets(batch: Batch) -> np.ndarray:
    """The iterations and the effort that each member has spent on earlier grids."""
    return np.array([(each.iterations, each.effort) for each in batch.attempts], float)


def _as_history(readings: np.ndarray, offsets: np.ndarray, curves: Curves) -> np.ndarray:
    records = np.zeros(len(readings), HISTORY)
    for name in ("J", "J_arc", "step"):
        records[name] = readings[name]
    records["iteration"] = readings["iteration"] + offsets[:, 0]
    records["effort"] = readings["effort"] + offsets[:, 1]
    records["M"] = len(stored_rows(curves.mesh)) - 2
    return records


def _with_histories(batch: Batch, result: Finished) -> list[Attempt]:
    """Each attempt with its solved curve. A witness's steps stay out of the history."""
    pairs = zip(batch.attempts, batch.curves.apart(), strict=True)
    if batch.first.phase == Phase.CONFIRM:
        return [each.but(curve=curve) for each, curve in pairs]
    offsets = _offsets(batch).repeat(np.diff(result.bounds), axis=0)
    records, bounds = _as_history(result.readings, offsets, batch.curves), result.bounds.tolist()
    solved = []
    for (each, curve), start, stop in zip(pairs, bounds, bounds[1:], strict=False):
        if each.history.size:  # the first reading only repeats the last one of the grid before
            history = np.concatenate([each.history, records[start + 1 : stop]], dtype=HISTORY)
        else:
            history = records[start:stop].copy()
        solved.append(each.but(curve=curve, history=history))
    return solved
