"""The one loop: solve attempts on their present grids, in batches, and act on each decision."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchorb.ends.folds import onto_folds
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement import regrid, setup
from torchorb.refinement.decide import (
    Confirm,
    Decision,
    Polish,
    Refine,
    decide,
    first_confirmation,
    is_promising,
)
from torchorb.refinement.evidence import gather
from torchorb.refinement.observer import SILENT, Observer
from torchorb.refinement.orbit import HISTORY, Orbit, Status, stored_rows
from torchorb.refinement.outcome import Outcome, conclude, to_orbit
from torchorb.refinement.settings import Settings, footprint
from torchorb.refinement.state import Attempt, Evidence, Phase
from torchorb.refinement.survey import Survey
from torchorb.refinement.sweeps import batches_of, sweep_of
from torchorb.runtime.devices import CPU, find_device
from torchorb.runtime.memory import in_parts
from torchorb.solvers.driver import READING, Stop, run
from torchorb.solvers.iterate import Start
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.steady import polish


class Solved(NamedTuple):
    """An attempt after a solve on one grid."""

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


def _as_history(readings: np.ndarray, offsets: np.ndarray, curve: Curves) -> np.ndarray:
    records = np.zeros(len(readings), HISTORY)
    for name in ("J", "J_arc", "step"):
        records[name] = readings[name]
    records["iteration"] = readings["iteration"] + offsets[:, 0]
    records["effort"] = readings["effort"] + offsets[:, 1]
    records["M"] = len(stored_rows(curve.mesh)) - 2
    return records


def _with_polished_ends(
    problem: CurveProblem, swept: Sequence[str], attempts: Sequence[Attempt]
) -> list[Attempt]:
    """Ends must be equilibria of this grid's equation, or the tails cannot settle."""
    field, first = problem.field, attempts[0]
    may_be_off = field.space.resolution or problem.free or first.phase != Phase.CONFIRM
    if not may_be_off or (first.claim and any(first.claim.loose)):
        return list(attempts)
    curves = Curves.concatenate([each.curve for each in attempts])
    if first.folds:
        curves = onto_folds(curves, first.route, problem.free, first.folds)
    ends = field.pack(curves.modes[:, [0, -1]]).flatten(0, 1)[:, None]
    values = {**problem.named(curves.values), **sweep_of(attempts, problem, swept).named()}
    free = {name: each.to(field.device).repeat_interleave(2) for name, each in values.items()}
    enough = 1e-7 if first.phase in (Phase.SCREEN, Phase.ROUGH) else 1e-15
    polished = field.unpack(polish(field, ends, free, damping=1e-10, enough=enough))
    curves = curves.with_ends(polished.view(len(curves), 2, -1).cpu())
    return [replace(each, curve=curves.select(slice(i, i + 1))) for i, each in enumerate(attempts)]


@dataclass(frozen=True)
class Refiner:
    """Takes attempts through successive grids; those on like grids are solved as one batch."""

    settings: Settings
    observer: Observer = SILENT
    capacity: int | None = None

    def screen(self, attempts: Sequence[Attempt]) -> Iterator[Solved]:
        """One cheap solve of each. An attempt that comes back is ready for `refine`."""
        for solved in self._solve([replace(each, phase=Phase.SCREEN) for each in attempts]):
            yield solved._replace(attempt=replace(solved.attempt, phase=Phase.NEAR))

    def steps(self, attempts: Sequence[Attempt]) -> Iterator[Attempt | Outcome]:
        """Yield each attempt whenever it moves to another grid, and at last its outcome."""
        while attempts:
            solves, attempts = self._solve(attempts), []
            for attempt, stop, reading in solves:
                start, survey = time.perf_counter(), self._survey(attempt)
                now = gather(survey, stop, reading, self.settings)
                result = self._after(decide(attempt, now, self.settings), survey, now)
                timed = result if isinstance(result, Attempt) else result.attempt
                timed = replace(timed, seconds=timed.seconds + time.perf_counter() - start)
                if isinstance(result, Attempt):
                    attempts.append(timed)
                yield timed if isinstance(result, Attempt) else replace(result, attempt=timed)

    def refine(self, attempts: Sequence[Attempt]) -> Iterator[Outcome]:
        """Yield each outcome as soon as it is known."""
        return (step for step in self.steps(attempts) if isinstance(step, Outcome))

    def judge(self, attempt: Attempt) -> Outcome:
        """Hold a curve, as it is, to the standard of a solve: look for its witness."""
        survey = self._survey(replace(attempt, claims_left=1))
        problem = setup.problem_for(attempt, self.settings, survey.device)
        measured = problem.measures(problem.start(setup.start_of(attempt, problem)))[0].tolist()
        reading = np.array([(0, *measured, 0, 0, 0, 0)], READING)[0]
        now = gather(survey, Stop.REACHED, reading, self.settings)
        claimed = self._after(first_confirmation(attempt.curve, now), survey, now)
        assert isinstance(claimed, Attempt)
        return next(self.refine([claimed]))

    def thinned(self, attempt: Attempt) -> Attempt:
        """For a guess that inherits its mesh, which would otherwise only ever grow."""
        return replace(attempt, curve=regrid.thinned(self._survey(attempt), 0.3 * attempt.bound))

    def _survey(self, attempt: Attempt) -> Survey:
        return Survey(attempt, self.settings.free, find_device(self.settings.device))

    def _after(self, decision: Decision, survey: Survey, now: Evidence) -> Attempt | Outcome:
        attempt, settings = survey.attempt, self.settings
        match decision:
            case Polish():
                curve, count = regrid.for_polishing(survey), attempt.polishes + 1
                return replace(attempt, curve=curve, phase=Phase.POLISH, polishes=count)
            case Confirm(target, claim):
                curve = regrid.for_witness(survey, target, settings)
                return replace(attempt, curve=curve, phase=Phase.CONFIRM, claim=claim)
            case Refine(target, phase, bound) if attempt.claim is None:
                curve, past = regrid.for_refinement(survey, target, settings), (*attempt.past, now)
                is_alike = curve.mesh.kind == attempt.curve.mesh.kind
                return replace(attempt, curve=curve, phase=phase, past=past if is_alike else ())
            case Refine(_, phase, bound) if attempt.claim is not None:
                curve = regrid.after_witness(survey, attempt.claim.curve, settings)
                afresh = replace(attempt, past=(), claim=None, claims_left=attempt.claims_left - 1)
                return replace(afresh, curve=curve, phase=phase, bound=bound)
        assert not isinstance(decision, Refine)
        return conclude(decision, survey, now, settings)

    def _solve(self, attempts: Sequence[Attempt]) -> Iterator[Solved]:
        device = find_device(self.settings.device)
        groups: dict[tuple[Any, ...], list[tuple[Attempt, CurveProblem]]] = defaultdict(list)
        for attempt in attempts:
            problem = setup.problem_for(attempt, self.settings, device)
            options = {k: v for k, v in vars(problem.scheme).items() if k != "field"}
            groups[*setup.batch_key(attempt), *options.values()].append((attempt, problem))
        for group in groups.values():
            for batch, swept in batches_of(group):
                yield from self._solve_batch([each for each, _ in batch], batch[0][1], swept)

    def _solve_batch(
        self, attempts: list[Attempt], problem: CurveProblem, swept: Sequence[str]
    ) -> Iterator[Solved]:
        clock, settings = time.perf_counter(), self.settings
        attempts = in_parts(partial(_with_polished_ends, problem, swept), attempts)
        first, offsets = attempts[0], np.array([each.offsets for each in attempts])
        is_witness, seconds = first.phase == Phase.CONFIRM, np.zeros(len(attempts))

        def watcher(members: np.ndarray, readings: np.ndarray, now: Callable[[], Curves]) -> None:
            nonlocal clock
            clock, previous = time.perf_counter(), clock
            seconds[members] += (clock - previous) / len(members)
            if is_witness:  # it is not the member's curve, so it stays out of its history
                self.observer.stage("confirming", int(readings["iteration"][0]), 0)
                return
            records = _as_history(readings, offsets[members], first.curve)

            def unfinished() -> list[Orbit]:
                curves, orbits = now().to(CPU), []
                for row, member in enumerate(members):
                    history = np.append(attempts[member].history, records[row])
                    running = replace(attempts[member], curve=curves.select([row]), history=history)
                    evidence = Evidence(Stop.RUNNING, records[row]["J_arc"], np.nan, np.nan)
                    orbits.append(to_orbit(Outcome(running, evidence, Status.UNFINISHED), settings))
                return orbits

            self.observer.checked([attempts[i].tag for i in members], records, unfinished)

        mesh = first.curve.mesh
        needs = footprint(
            first.route.system,
            first.curve.resolution,
            mesh.sections,
            isinstance(mesh, ElementMesh),
            problem.field.symmetries,
            problem.scheme.coupled,
        )
        room = needs.members_that_fit(problem.field.device)
        result = run(
            problem,
            setup.method_for(first, problem, settings),
            Start.concatenate([setup.start_of(each, problem, swept) for each in attempts]),
            setup.rule_for(attempts, problem, settings),
            min(room, self.capacity or room),
            watcher,
        )
        for member, (attempt, curve) in enumerate(
            zip(attempts, result.curves.apart(), strict=True)
        ):
            readings = result.history(member)[bool(len(attempt.history)) :]
            records = _as_history(
                readings[: 0 if is_witness else None], offsets[[member]], first.curve
            )
            attempt = replace(
                attempt,
                curve=curve,
                history=np.concatenate([attempt.history, records]),
                seconds=attempt.seconds + float(seconds[member]),
            )
            yield Solved(attempt, Stop(result.stops[member]), result.last[member])
            clock = time.perf_counter()
