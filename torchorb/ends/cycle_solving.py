"""Solving the periodic boundary-value problem for a batch of cycles, on their present grids."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchorb.ends.collocation import SETTLED, Loops, collocated
from torchorb.ends.motions import Cycle, Facts, sweep_over, unplaced_splittings
from torchorb.ends.recurrences import is_small_ode
from torchorb.ends.segments import Effort, Inspection, mesh_of, problem_on, settle
from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.equations.frames import drift
from torchorb.meshes.curves import Curves
from torchorb.runtime import autodiff
from torchorb.runtime.batched import picked
from torchorb.runtime.devices import CPU
from torchorb.solvers.iterate import Start, Terms
from torchorb.solvers.periodic import Periodic
from torchorb.spaces.base import Space, States
from torchorb.symmetry.operations import Operation

FLOOR = 1e-10
"""The largest gap of a true cycle."""
EXPLAINED = 30
"""A misfit of up to so many times the grids' error is theirs, and no sign of a missing cycle."""
_POINT = 1e-5  # of a loop's states: with a smaller extent it is an equilibrium
_WAVE = 0.02  # of a loop's velocity: if no more than this is left in a moving frame, it is a wave
_NEARBY = Effort(1e-10, 15, enough=1e-13)


def periodic(
    system: System,
    field: VectorField,
    operation: Operation,
    levels: Tensor | None,
    like: Tensor,
    free: Free = FIXED,
) -> Periodic:
    """`like` holds a state of each member, at which the first integral's slope is typical."""
    ones = like.new_ones(len(like))
    if levels is None:
        return Periodic(0 * ones, ones, field, operation)

    def integral(x: Tensor, parameters: Free) -> Tensor:
        return system.conserved(field.unpack(x).real[..., None, :], parameters)[..., 0]

    slopes = autodiff.linearize(lambda x: integral(x, free), like).adjoint(ones).norm(dim=1)
    return Periodic(levels.to(ones), slopes, field, operation, integral)


def closed_by(space: Space, operation: Operation, axes: Sequence[int], shifts: Tensor) -> Operation:
    for axis, shift in zip(axes, shifts.tolist(), strict=True):
        operation = space.step(axis, shift) @ operation
    return operation


def _shifts_from(base: Operation, cycles: Sequence[Cycle], axes: Sequence[int]) -> Tensor:
    """The translations that turn `base` into each cycle's closing operation: (batch, axes)."""
    if not axes:
        return torch.zeros(len(cycles), 0, dtype=torch.float64)
    moves: list[Any] = [cycle.operation @ base.inverse() for cycle in cycles]
    return torch.tensor([picked(g.shift, axes) for g in moves], dtype=torch.float64)


def _is_point(x: Tensor) -> Tensor:
    return ~((x - x[:, :1]).norm(dim=-1).amax(1) > _POINT * x.norm(dim=-1).amax(1))


def is_degenerate(field: VectorField, x: Tensor, velocity: Tensor, free: Free = FIXED) -> Tensor:
    """Whether each of (batch, points, size) loops is all but a point, or only translates."""
    if not field.shift_axes:
        return _is_point(x)
    in_frame = (velocity - drift(field, x, free)).norm(dim=(1, 2))
    return _is_point(x) | ~(in_frame > _WAVE * velocity.norm(dim=(1, 2)))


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
    is_found &= ~_is_point(loops.x).cpu().numpy()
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
    base, sweep, axes = cycles[0].operation, sweep_over(systems), field.shift_axes
    curves = Curves.concatenate([cycle.curve for cycle in cycles]).within(field.space)
    curves, free = (
        replace(curves, values=_shifts_from(base, cycles, axes)),
        sweep.to(field.device).named(),
    )
    closure = periodic(systems[0], field, base, _levels_of(cycles), field.adopt(curves)[:, 0], free)
    scales, problem = mesh_of(curves).edges[:, -1] / 6, problem_on(field)
    ones = torch.ones_like(scales)
    point = problem.start(Start(curves, Terms(scales, ones, ones, sweep=sweep, conditions=closure)))
    point, _ = settle(problem, point, _NEARBY)
    is_lost = is_degenerate(field, point.states, point.velocity, free).tolist()
    results: list[Cycle | None] = []
    for row, own in enumerate(point.apart()):
        seen = Inspection(systems[row], problem, own)
        operation = closed_by(field.space, base, axes, own.values[0])
        is_found = not is_lost[row] and seen.misfit < max(FLOOR, EXPLAINED * seen.grid_error)
        cycle = _with(cycles[row], systems[row], seen.curve, operation, Facts(field.symmetries))
        results.append(cycle if is_found else None)
    return results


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
