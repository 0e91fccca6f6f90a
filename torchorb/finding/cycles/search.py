"""Finding cycles: near recurrences are closed in coarse batches, and the new ones refined."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from typing import Any, cast

import numpy as np
import torch

from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.invariant import Facts
from torchorb.ends.nearness import is_same
from torchorb.ends.periodic.collocation import is_small_ode
from torchorb.ends.periodic.problem import PeriodicProblem, problem_key
from torchorb.ends.wave import Wave
from torchorb.equations.base import System, VectorField
from torchorb.finding.cycles.loops import ellipses, loop_of
from torchorb.finding.cycles.settling import fates_of, loop_along, starts_astride
from torchorb.finding.recurrences import (
    outline,
    pace,
    recurrences,
    slowest_rate,
    starts_beside,
    starts_in_proportion,
    wander,
)
from torchorb.finding.starts import CHEAP_SIZE
from torchorb.finding.waves import find_waves
from torchorb.meshes.curves import Curves
from torchorb.refinement.cycles import cycles_near
from torchorb.runtime.batched import groups, picked
from torchorb.runtime.devices import CPU
from torchorb.runtime.forks import usable_cores
from torchorb.runtime.progress import Progress
from torchorb.runtime.resuming import resumable
from torchorb.solvers.driver import StopRule
from torchorb.symmetry.groups import subgroups
from torchorb.symmetry.operations import Generators, Operation

MAX_CYCLES = 200  # chaos has infinitely many, so a search must stop somewhere
_WINDOW = 2.5  # times the shortest period, if no longest is given
_SAMPLES, _LOOPS = 96, 8  # within the longest period; and so many of those in a trajectory
_TRAJECTORIES = 48  # that wander together in one round
_SETTLERS, _MOST_ASTRIDE = 6, 20  # trajectories from beside the equilibria, and the cycles found
_SLOW_TIMES = 40  # of the slowest time scale: a transient, and the few laps that show a repeat
_FLAT = 1e-12  # of a cycle's largest component: a smaller one is zero but for rounding
_LARGEST_GAP = 0.45  # relative; a recurrence that closes worse is not tried
_ALIKE = 0.12  # loops whose marks differ by less are likely to lead to one cycle
# Loops in one batch on a CPU, where batches go to several cores; a small round.
_BATCH, _FEW = 12, 6
_OFTEN = 3  # until each cycle has been found so often, one fruitless round is not enough
# Loops in a round; and limits on rounds, and on widening the periods.
_GUESSES, _MOST_ROUNDS, _MOST_WIDENINGS = 96, 8, 5
_SCREENING_DAMPING = 3e-2  # recurrences are rough, so the first steps are cautious
# Screening need only show whether a loop closes.
_SCREENING = StopRule(np.inf, 40, 1e-4, patience=4, progress=0.134)
_CLOSED = 1e-3, 5e-3  # the least and the most misfit that a coarse mesh is taken to explain
_ALL_ENDED = "No trajectory kept wandering. For cycles that none comes near, give --guesses."
Found = tuple[Curves, Operation, str]


class Cycles(list[Cycle]):
    remark = ""


def _screened(field: VectorField, level: float | None, loops: Sequence[Cycle]) -> list[Found]:
    """Those of one problem's loops that close as well as their coarse meshes allow."""
    levels = None if level is None else torch.full((len(loops),), level, dtype=torch.float64)
    problem = PeriodicProblem(loops, [loop.system for loop in loops], field, levels)
    closed = problem.solved(_SCREENING_DAMPING, _SCREENING)
    is_closed = closed.inner_misfit < (0.1 * closed.truncation).clip(*_CLOSED)
    # A coarse mesh does not keep a level.
    is_closed &= (closed.closure < closed.truncation.clip(*_CLOSED)) & ~closed.is_degenerate
    return [(c.curve, c.operation, c.label) for c in compress(closed.cycles(), is_closed)]


class _Search:
    def __init__(
        self,
        system: System,
        equilibria: Sequence[Equilibrium],
        within: Generators,
        level: float | None,
        seed: int,
        device: torch.device,
        progress: Progress,
    ) -> None:
        self.system, self.equilibria, self.level = system, equilibria, level
        self.device, self.progress = device, progress
        self.random, space = np.random.default_rng(seed), system.space()
        subspaces = [within] if within else subgroups(space.identity, space.generators)[::-1]
        self.fields = [f for g in subspaces[:6] if (f := system.field(None, g, device)).size > 1]
        self.cycles: list[Cycle] = []
        self.hits: list[int] = []
        self._seen: list[tuple[Cycle, int | None]] = []
        """Coarse loops, each with the number of the cycle that it led to."""
        self._tried: dict[Generators, list[np.ndarray]] = defaultdict(list)
        self.guesses = 0
        self._reached: dict[str, set[int]] = defaultdict(set)
        """By an equilibrium's label, the numbers of the cycles that its oscillations led to."""

    def _loops(self, field: VectorField, window: float, count: int) -> list[Cycle]:
        """The nearest recurrences, held back by how many like them have been tried."""
        starts, size = starts_beside(self.equilibria, field, _TRAJECTORIES, self.random)
        paths = wander(field, starts, window / _SAMPLES, _SAMPLES * _LOOPS, 40 * size)
        found = [(paths, each) for each in recurrences(paths, _SAMPLES + 4, _LARGEST_GAP)]
        if not found:
            return []
        marks = np.array([outline(*each) for each in found])
        gaps, tried = np.array([each.gap for _, each in found]), self._tried[field.symmetries]

        def likeness(mark: np.ndarray) -> np.ndarray:
            return np.exp(-np.square((marks - mark) / _ALIKE).sum(1))

        crowds, loops = 1 + sum(map(likeness, tried), np.zeros(len(found))), []
        for _ in range(min(count, len(found))):
            best = int(((gaps + 0.05) * crowds).argmin())
            loops.append(loop_of(self.system, *found[best]))
            tried.append(marks[best])
            crowds, gaps[best] = crowds + likeness(marks[best]), np.inf
        return loops

    def _waves(self, field: VectorField) -> list[Wave]:
        if not field.shift_axes or field.size > CHEAP_SIZE:
            return []
        return find_waves(self.system, self.equilibria, _GUESSES, (), 0, self.device, self.progress)

    def _absorb(self, rough: list[Cycle], window: float, is_open: bool) -> None:
        new: list[Cycle] = []
        twins: list[int] = []
        rough = [each for each in rough if each.period < 1.02 * window or is_open]
        for loop in rough:
            known = [each for each, _ in self._seen] + new
            twin = next((i for i, each in enumerate(known) if is_same(each, loop)), len(known))
            twins.append(twin)
            new += [loop] * (twin == len(known))
        # One batch for a GPU, and a share for each core of a CPU.
        size = math.ceil(len(new) / usable_cores()) or 1
        shares = [new[first : first + size] for first in range(0, len(new), size)]
        refined = resumable("cycles: refining", partial(_refined, self.level, self.device), shares)
        for loop, parts in zip(new, chain.from_iterable(refined), strict=True):
            number = None
            if parts is not None:
                cycle = replace(loop, **parts, facts=Facts())
                alike = (i for i, each in enumerate(self.cycles) if is_same(each, cycle, 1e-4))
                if (number := next(alike, len(self.cycles))) == len(self.cycles):
                    self.cycles.append(cycle)
                    self.hits.append(0)
            self._seen.append((loop, number))
            self.progress.stage("cycles: refining", len(self._seen), max(twins) + 1)
        for loop, twin in zip(rough, twins, strict=True):
            if (number := self._seen[twin][1]) is not None:
                self.hits[number] += 1
                self._reached[loop.label].add(number)

    def fates(self) -> list[str]:
        """Sentences on the equilibria whose linear oscillations have added no cycle."""
        known: set[int] = set()
        names: dict[str, list[str]] = {"no cycle": [], "no new cycle": []}
        for label in filter(None, (state.label for state in self.equilibria)):
            if (own := self._reached[label]) <= known:
                names["no new cycle" if own else "no cycle"].append(label)
            known |= own
        return [f"Starting from {', '.join(n)} led to {fate}." for fate, n in names.items() if n]

    def window(self, have_ended: bool) -> float | None:
        """The longest period that is sought by default, once a cycle has set a time scale.

        Unless all trajectories `have_ended`, one within an invariant plane sets none, since the
        component that it lacks may be far slower.
        """
        planes = [] if have_ended else list(self.system.invariant_planes())
        periods = [
            cycle.period
            for cycle in self.cycles
            if (sizes := cycle.curve.modes.abs().amax((0, 1)))[planes].gt(_FLAT * sizes.max()).all()
        ]
        return _WINDOW * min(periods) if periods else None

    def settle(self, field: VectorField) -> bool:
        """Take in the cycles on which trajectories end, in either sense of time; whether all end.

        One that keeps wandering shows chaos, in which others would do the same.
        """
        # Its own generator leaves the rounds' guesses the same, however many are followed here.
        random = self.random.spawn(1)[0]
        count = _SETTLERS if is_small_ode(field) else _SETTLERS // 2
        count = max(count, 3 * len(self.equilibria) * (field.size == 2))
        starts, size = starts_beside(self.equilibria, field, count, random)
        senses = [1, -1] if is_small_ode(field) else [1]
        waiting = [(start, sense) for start in starts for sense in senses]
        duration = 0.0
        if is_small_ode(field) and field.size > 2:  # in a plane, any way out leads to the cycle
            waiting += [(x, 1) for x in starts_in_proportion(self.equilibria, field, random)]
            duration = _SLOW_TIMES / slowest_rate(self.equilibria)
        is_calm, done, most = True, 0, len(waiting) + _MOST_ASTRIDE
        while ensemble := waiting[done:most]:
            self.progress.stage("cycles: following trajectories", done, len(waiting))
            x, signs = zip(*ensemble, strict=True)
            job = field, torch.stack(x), x[0].new_tensor(signs), size, duration
            (fates,) = resumable("cycles: following", lambda each: fates_of(*each), [job])
            done += len(ensemble)
            chaotic = {sense for sense, fate in zip(signs, fates, strict=True) if fate.is_wandering}
            is_calm, senses = is_calm and not chaotic, [s for s in senses if s not in chaotic]
            for sense, (lap, _) in zip(signs, fates, strict=True):
                if lap is None:
                    continue
                before = len(self.cycles)
                self._absorb([loop_along(self.system, field, lap)], math.inf, is_open=True)
                if len(self.cycles) > before and -sense in senses:
                    waiting += [(beside.to(starts), -sense) for beside in starts_astride(lap)]
        return is_calm and done == len(waiting)

    def is_exhausted(self, max_period: float | None) -> bool:
        """After all trajectories have ended: whether full rounds are not worth their cost.

        In a plane every cycle attracts or repels. A field's loops are dear, so a few go ahead.
        """
        field = self.fields[0]
        if field.size > 2 and is_small_ode(field):
            return False
        window = max_period or _WINDOW * min(each.period for each in self.cycles)
        count = _FEW if field.size > 2 else 0
        return not self.round(window, count, is_open=not max_period) or not count

    def round(self, window: float, count: int, is_open: bool = False) -> int:
        """How many new cycles so many more guesses give; with `is_open`, of any period."""
        batches, before, is_first = [], len(self.cycles), not self.guesses
        for field in self.fields:
            share = count if field is self.fields[0] else count // 4
            loops = self._loops(field, window, share) if share else []
            if is_first and field is self.fields[0]:
                on_host = self.system.field(None, field.symmetries)
                loops += ellipses(self.equilibria, self._waves(field), on_host, self.level)
            self.guesses += len(loops)
            for rows in groups([problem_key(loop, field.symmetries) for loop in loops]):
                size, group = _BATCH if self.device == CPU else len(rows), picked(loops, rows)
                batches += [(field, group[i : i + size]) for i in range(0, len(group), size)]
        rough = []
        results = resumable(
            "cycles: closing loops", lambda b: _screened(b[0], self.level, b[1]), batches
        )
        for done, found in enumerate(results, 1):
            rough += [Cycle(system=self.system, curve=c, operation=g, label=n) for c, g, n in found]
            self.progress.stage("cycles: closing loops", done, len(batches))
        self._absorb(rough, window, is_open)
        return len(self.cycles) - before


def _refined(
    level: float | None, device: torch.device, loops: Sequence[Cycle]
) -> list[dict[str, Any] | None]:
    """All of each cycle but its system, which cannot pass between processes."""
    names = "curve", "operation", "defect", "error"
    cycles = cycles_near(loops, [level] * len(loops), device)
    return [{name: getattr(each, name) for name in names} if each else None for each in cycles]


def _centred(cycle: Cycle) -> Cycle:
    """With its first angles between -π and π, and the mirror under which it closes at x = 0."""
    space, g = cycle.system.space(), cast(Any, cycle.placed_operation)
    if space.angles:
        return cycle.transformed(space.turn_towards(space.wrapped(cycle.modes), cycle.modes))
    if not space.translation_axes:
        return cycle
    axes = [a in space.translation_axes and g.reflect[a] for a in range(space.axes)]
    return cycle.transformed(space.translation(np.where(axes, g.shift, 0) / 2))


def labelled(cycles: Sequence[Cycle]) -> Cycles:
    """By rising period; among equal ones, by energy."""
    ordered = sorted(cycles, key=lambda each: (float(f"{each.period:.7e}"), each.energy))
    return Cycles(replace(_centred(each), label=f"C{i}") for i, each in enumerate(ordered, 1))


def find_cycles(
    system: System,
    equilibria: Sequence[Equilibrium],
    max_period: float | None = None,
    guesses: int | None = None,
    within: Generators = (),
    level: float | None = None,
    seed: int = 0,
    device: torch.device = CPU,
    progress: Progress = Progress(),  # noqa: B008
) -> Cycles:
    """Unless a count of guesses is given, rounds go on until one adds nothing; or two, while
    some cycle has been met only once or twice.
    """
    search = _Search(system, equilibria, within, level, seed, device, progress)
    window = max_period or 2 * math.pi / pace(equilibria)
    count, have_ended = _GUESSES if guesses is None else guesses, True
    if count and level is None and search.fields and search.fields[0].size <= CHEAP_SIZE:
        have_ended = search.settle(search.fields[0])
        if have_ended and search.cycles and guesses is None and search.is_exhausted(max_period):
            found = labelled([c for c in search.cycles if c.period <= (max_period or math.inf)])
            found.remark = _ALL_ENDED
            return found
    attracting = len(search.cycles)
    settled = 0 if max_period else attracting
    for _ in range(0 if max_period else _MOST_WIDENINGS):
        search.round(window, min(count, _GUESSES // 2), is_open=True)
        if search.window(have_ended):
            break
        window *= 2.5
    fruitless = 0
    for _ in range(_MOST_ROUNDS if max_period or search.window(have_ended) else 0):
        window = max_period or search.window(have_ended) or window
        fruitless = (fruitless + 1) * (not search.round(window, count))
        is_done = fruitless >= 1 + (min(search.hits, default=0) < _OFTEN)
        if guesses is not None or is_done or len(search.cycles) >= MAX_CYCLES:
            break
    kept = [i for i, each in enumerate(search.cycles) if each.period <= window or i < settled]
    result = labelled([search.cycles[i] for i in kept])
    once = sum(search.hits[i] == 1 for i in kept if i >= attracting)
    result.remark = f"Periods up to {window:.4g}, from {search.guesses} loops. " + (
        f"{once} of these came from only one, so there are probably more; raise --guesses."
        if once
        else "A cycle that no trajectory comes near would be missed."
    )
    if guesses == 0 or not result:
        result.remark = " ".join([result.remark, *search.fates()])
    return result
