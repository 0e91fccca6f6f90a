"""Refining rough loops until they are cycles, by the loop and the verdicts of any other curve."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.ends.invariant import Facts
from torchorb.ends.periodic.collocation import confirmed
from torchorb.ends.periodic.correction import curves_of, loops_of, suit_collocation
from torchorb.ends.periodic.fading import has_faded
from torchorb.ends.periodic.problem import TIME_SCALES, PeriodicProblem, problem_key
from torchorb.equations.base import VectorField
from torchorb.meshes.conversion import mesh_of
from torchorb.refinement.boundaries.closed import Ring, on_elements, subspaces_of
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import Status
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.devices import CPU

_ACCURACY, _LARGE_ACCURACY = 1e-6, 1e-3  # the most that the last, finer grids may change a cycle
_LOCAL = 3e-3  # of that: the local error of a candidate, which leaves its witness near the floor
_STEPS = 120  # a loop that takes more is not near a cycle


def _by_collocation(
    cycles: Sequence[Cycle], field: VectorField, bound: float
) -> list[Cycle | None]:
    """Confirmed by Newton's method on Radau's equations, which feels what least squares cannot."""
    loops = loops_of(cycles, [each.system for each in cycles], field)
    found = confirmed(field, cycles[0].operation, loops, bound)
    exact = [
        each and replace(cycle, curve=curves_of(field, each[0])[0], error=each[1], facts=Facts())
        for cycle, each in zip(cycles, found, strict=True)
    ]

    def measured(rows: list[int]) -> Sequence[Cycle | None]:
        if not (some := [each for each in picked(exact, rows) if each]):
            return [None] * len(rows)
        closed = PeriodicProblem(some, [each.system for each in some], field).measured()
        members = zip(some, closed.defect.tolist(), closed.gap.tolist(), strict=True)
        done = [replace(one, defect=defect, error=one.error + gap) for one, defect, gap in members]
        return [None if lost else one for one, lost in zip(done, closed.is_degenerate, strict=True)]

    return by_groups([each and each.layout for each in exact], measured)


def _finished(
    outcomes: Sequence[Outcome], settings: Settings, device: torch.device
) -> list[Cycle | None]:
    """For loops of one problem. Least squares can neither fix the time that a stiff cycle lingers,
    nor always close its gaps, so collocation has the last word where it applies. Where it
    does not, an ODE's loop must not owe its closing to a rate that has faded.
    """
    rings = [each.route or each.attempt.route for each in outcomes]
    loops = [ring.loop for ring in rings if isinstance(ring, Ring)]
    field = loops[0].system.field(loops[0].resolution, rings[0].symmetries, device)
    is_suited = suit_collocation(loops, field)

    def finish(rows: list[int]) -> Sequence[Cycle | None]:
        some, verdicts = picked(loops, rows), picked(outcomes, rows)
        if is_suited[rows[0]]:
            return _by_collocation(some, field, settings.error_bound)
        defects = PeriodicProblem(some, [each.system for each in some], field).measured().defect
        return [
            replace(loop, defect=defect, error=each.error)
            if each.status == Status.CONVERGED and (loop.resolution or not has_faded(loop, field))
            else None
            for loop, defect, each in zip(some, defects.tolist(), verdicts, strict=True)
        ]

    return by_groups(is_suited, finish)


def _cycles_of(
    loops: Sequence[Cycle], levels: Sequence[float | None], accuracy: float, device: torch.device
) -> list[Cycle | None]:
    settings = Settings(accuracy=accuracy, device=str(device))
    attempts = [
        Attempt(
            Tag("", number), Ring(loop, loop, symmetries, level), loop.curve, loop.curve,
            Phase.NEAR, _LOCAL * accuracy, _STEPS, loop.period / TIME_SCALES,
            is_near=True, is_impatient=True,
        )
        for number, (loop, symmetries, level) in enumerate(
            zip(loops, subspaces_of(loops), levels, strict=True)
        )
    ]  # fmt: skip
    close = [
        each
        for each in Refiner(settings).refine(attempts)
        if each.evidence.level <= accuracy and not each.evidence.is_collapsed
    ]
    rings = [each.route or each.attempt.route for each in close]
    keys = [problem_key(ring.loop, ring.symmetries) for ring in rings if isinstance(ring, Ring)]
    cycles = by_groups(keys, lambda rows: _finished(picked(close, rows), settings, device))
    found = dict(zip([each.attempt.tag.trial for each in close], cycles, strict=True))
    return [
        replace(each, facts=Facts()) if each else None for each in map(found.get, range(len(loops)))
    ]


def cycles_near(
    loops: Sequence[Cycle], levels: Sequence[float | None], device: torch.device = CPU
) -> list[Cycle | None]:
    """The cycle near each loop, at its level of a declared first integral; None if there is none.

    A cycle is its candidate's witness, and its `error` is the distance between those two.
    """
    placed = [
        replace(
            loop,
            curve=on_elements(loop, mesh_of(loop.curve).edges[0].numpy()),
            operation=loop.placed_operation,
            placement=None,
        )
        for loop in loops
    ]
    is_large = [loop.curve.modes.shape[-1] >= LARGE_STATE for loop in loops]

    def refined(rows: list[int]) -> list[Cycle | None]:
        accuracy = _LARGE_ACCURACY if is_large[rows[0]] else _ACCURACY
        return _cycles_of(picked(placed, rows), picked(levels, rows), accuracy, device)

    return by_groups(is_large, refined)
