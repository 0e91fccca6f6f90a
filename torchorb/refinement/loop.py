"""The one loop: solve a batch on its present grids, gather evidence, decide, and act.

An `Attempt` is a member's curve and its record so far. Attempts on like grids are stacked into a
`Batch`, on which all arithmetic is done. Only `decide` sees members singly, as a few numbers each.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.meshes.curves import Curves
from torchorb.refinement import phases, regrid
from torchorb.refinement.actions import Step, acted_on
from torchorb.refinement.batch import Batch
from torchorb.refinement.batching import batch_of, batches, grid_keys, members_that_fit
from torchorb.refinement.decide import (
    decide,
    first_confirmation,
    is_promising,
    usual_target,
)
from torchorb.refinement.evidence import gather
from torchorb.refinement.histories import as_history, spent_before, with_histories
from torchorb.refinement.observer import SILENT, Observer
from torchorb.refinement.orbit import Orbit, Status
from torchorb.refinement.results.orbits import to_orbits
from torchorb.refinement.results.verdicts import Outcome, without_end
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Evidence, Phase
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.memory import in_parts
from torchorb.solvers.driver import READING, Finished, Stop, Watcher, run

_MARGIN = 0.3  # of a target: a few more elements cost less than one member's further turns alone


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
            for members in batches(due, self.settings):
                steps = in_parts(self._advance, members)
                attempts += [each for each in steps if type(each) is Attempt]
                yield steps

    def turn(self, attempts: Sequence[Attempt]) -> list[Step]:
        """What one turn of the loop makes of each attempt, in their order. Their tags differ."""
        parts = batches(attempts, self.settings)
        steps = [step for members in parts for step in in_parts(self._advance, members)]
        by_tag = {(step if isinstance(step, Attempt) else step.attempt).tag: step for step in steps}
        return [by_tag[each.tag] for each in attempts]

    def _advance(self, attempts: Sequence[Attempt]) -> list[Step]:
        """One turn of the loop, for attempts that can be one batch."""
        start = time.perf_counter()
        batch, result, lost = self._solve(batch_of(attempts, self.settings))
        if result is None:
            return [*lost]
        evidence = gather(batch, result.stops, result.last)
        seconds = (time.perf_counter() - start) / len(attempts)
        members = [each.but(seconds=each.seconds + seconds) for each in batch.attempts]
        decisions = list(map(decide, members, evidence, [self.settings] * len(members)))
        return [*lost, *acted_on(batch.with_attempts(members), decisions, evidence)]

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
        for members in batches(attempts, self.settings):
            start = time.perf_counter()
            batch, result, _ = self._solve(batch_of(members, self.settings))
            seconds = (time.perf_counter() - start) / len(members)
            if result is not None:
                for each, stop, last in zip(batch.attempts, result.stops, result.last, strict=True):
                    yield Screened(each.but(phase=Phase.NEAR, seconds=seconds), Stop(stop), last)

    def judge(self, attempt: Attempt) -> Outcome:
        """Hold a curve, as it is, to the standard of a solve: look for its witness."""
        batch = batch_of([attempt.but(candidates_left=1)], self.settings)
        problem = batch.boundary.problem(batch)
        measured = problem.measures(problem.start(phases.start_of(batch)))[0].tolist()
        readings = np.array([(0, *measured, 0, 0, 0, 0)], READING)
        evidence = gather(batch, np.array([Stop.REACHED]), readings)
        (witness,) = acted_on(batch, [first_confirmation(attempt, evidence[0])], evidence)
        assert isinstance(witness, Attempt)
        return next(self.refine([witness]))

    def thinned(self, attempt: Attempt) -> Attempt:
        """For a guess that inherits its mesh, which would otherwise only ever grow."""
        batch = batch_of([attempt], self.settings)
        return attempt.but(curve=regrid.thinned(batch, 0.3 * attempt.bound))

    def regridded(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        """Curves that are all but solved, moved at once to the grids that their tolerance needs.

        Truncated ones stay, since their grids can only be as good as their tails are long.
        """

        def move(members: list[int]) -> list[Attempt]:
            batch = batch_of(picked(attempts, members), self.settings)
            if batch.boundary.has_free_ends:
                return batch.attempts
            targets = np.array([usual_target(each, self.settings) for each in batch.attempts])
            return regrid.for_refinement(batch, _MARGIN * targets)

        return by_groups(grid_keys(attempts, self.settings), move)

    def _solve(self, batch: Batch) -> tuple[Batch, Finished | None, list[Outcome]]:
        """On the present grids. The outcomes are those of members that have lost an end."""
        batch, is_lost = batch.boundary.with_exact_ends(batch)
        lost = [without_end(batch.attempts[member]) for member in np.flatnonzero(is_lost)]
        if is_lost.all():
            return batch, None, lost
        batch = batch.select(np.flatnonzero(~is_lost))
        problem = batch.boundary.problem(batch)
        room, coupled = len(batch), problem.scheme.coupled
        # Other batches have been cut to fit already.
        if room > 1 and (batch.first.phase is Phase.SCREEN or coupled > batch.shared.coarse_size()):
            room = members_that_fit(batch, coupled)
        result = run(
            problem,
            phases.method_for(batch, problem),
            phases.start_of(batch),
            phases.rule_for(batch, problem),
            min(room, self.capacity or room),
            self._watcher(batch),
        )
        batch = batch.boundary.solved(batch, result.found)
        return batch.with_attempts(with_histories(batch, result)), result, lost

    def _watcher(self, batch: Batch) -> Watcher:
        offsets, tags = spent_before(batch), [each.tag for each in batch.attempts]

        def watch(members: np.ndarray, readings: np.ndarray, now: Callable[[], Curves]) -> None:
            if batch.first.phase == Phase.CONFIRM:  # a witness is not the member's own curve
                self.observer.stage("confirming", int(readings["iteration"][0]), 0)
                return
            records = as_history(readings, offsets[members], batch.curves)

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
    waits = [each.candidate and each.curve.modes.shape[-1] < LARGE_STATE for each in attempts]
    due = [each for each, wait in zip(attempts, waits, strict=True) if not wait]
    rest = [each for each, wait in zip(attempts, waits, strict=True) if wait]
    return (due, rest) if due else (rest, [])
