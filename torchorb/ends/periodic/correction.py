"""Correcting a batch of cycles at nearby parameters, on their present grids."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import Facts, sweep_over, unplaced_splittings
from torchorb.ends.periodic.collocation import SETTLED, Loops, collocated, is_small_ode
from torchorb.ends.periodic.problem import PeriodicProblem, is_point
from torchorb.equations.base import System, VectorField
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.runtime.batched import picked
from torchorb.runtime.devices import CPU
from torchorb.solvers.driver import StopRule
from torchorb.solvers.estimate import EXPLAINED, FLOOR
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Operation

_DAMPING = 1e-10  # a cycle at nearby parameters is within reach of Newton's method
# Least squares goes on until the gap closes or stops falling.
_RULE = StopRule(np.inf, 15, 1e-13, least_gap=1e-7, patience=3, progress=0.16)


def suit_collocation(cycles: Sequence[Cycle], field: VectorField) -> list[bool]:
    """Whether each is a small ODE's, with no neutral direction but that along it."""
    if not is_small_ode(field):
        return [False] * len(cycles)
    found = unplaced_splittings(cycles, [field.symmetries] * len(cycles), field.device)
    return [each is not None and each.neutral.tolist().count(True) == 1 for each in found]


def loops_of(cycles: Sequence[Cycle], systems: Sequence[System], field: VectorField) -> Loops:
    curves = Curves.concatenate([cycle.curve for cycle in cycles]).to(field.device)
    return Loops(field.adopt(curves), mesh_of(curves), sweep_over(systems).to(field.device))


def curves_of(field: VectorField, loops: Loops) -> list[Curves]:
    modes = field.unpack(loops.x)
    return Curves(modes, field.space.resolution, loops.mesh, loops.x[:, 0, :0]).to(CPU).apart()


def _with(cycle: Cycle, system: System, curve: Curves, operation: Operation, facts: Facts) -> Cycle:
    return Cycle(
        system=system, curve=curve, operation=operation, facts=facts, label=cycle.label,
        defect=cycle.defect, error=cycle.error, placement=cycle.placement,
    )  # fmt: skip


def _by_collocation(
    cycles: Sequence[Cycle], systems: Sequence[System], field: VectorField, settled: float
) -> list[Cycle | None]:
    operation = cycles[0].operation
    loops, is_found = collocated(field, operation, loops_of(cycles, systems, field), settled)
    is_found &= ~is_point(loops.x).cpu().numpy()
    return [
        _with(cycles[row], systems[row], curve, operation, Facts(field.symmetries))
        if is_found[row]
        else None
        for row, curve in enumerate(curves_of(field, loops))
    ]


def _levels_of(cycles: Sequence[Cycle]) -> Tensor | None:
    """Of the declared first integral, each at its cycle's own parameters."""
    system, resolution = cycles[0].system, cycles[0].resolution
    if system.level(States(cycles[0].marked, resolution)) is None:
        return None
    free = sweep_over([cycle.system for cycle in cycles]).named()
    marked = States(torch.stack([cycle.marked for cycle in cycles])[:, None], resolution)
    return system.conserved(system.to_physical(marked, free), free)[:, 0]


def _by_least_squares(
    cycles: Sequence[Cycle], systems: Sequence[System], field: VectorField
) -> list[Cycle | None]:
    closed = PeriodicProblem(cycles, systems, field, _levels_of(cycles)).solved(_DAMPING, _RULE)
    is_found = ~closed.is_degenerate & (closed.misfit < (EXPLAINED * closed.grid_error).clip(FLOOR))
    return [each if found else None for each, found in zip(closed.cycles(), is_found, strict=True)]


def corrected_cycles(
    cycles: Sequence[Cycle], systems: Sequence[System], field: VectorField, settled: float = SETTLED
) -> list[Cycle | None]:
    """Cycles of one layout at their systems' nearby parameters; `field` is the first system's.

    Newton's method alone serves a small ODE's isolated cycle while it is near. Least squares
    reaches further, and also takes fields and the families of a conservative system.
    """
    results: dict[int, Cycle | None] = dict.fromkeys(range(len(cycles)))

    def finish(starts: dict[int, Cycle]) -> None:
        is_suited = suit_collocation(list(starts.values()), field)
        if rows := list(compress(starts, is_suited)):
            found = _by_collocation(
                [starts[i] for i in rows], picked(systems, rows), field, settled
            )
            results.update(zip(rows, found, strict=True))

    finish(dict(enumerate(cycles)))
    if left := [row for row, cycle in results.items() if cycle is None]:
        rough = _by_least_squares(picked(cycles, left), picked(systems, left), field)
        results.update(zip(left, rough, strict=True))
        finish({row: cycle for row, cycle in zip(left, rough, strict=True) if cycle is not None})
    return list(results.values())
