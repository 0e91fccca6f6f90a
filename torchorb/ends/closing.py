"""Making waves and cycles exact, and telling them apart."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.collocation import collocated, confirmed
from torchorb.ends.equilibrium import LARGE_STATE, resolve
from torchorb.ends.motions import Cycle, Motion, Wave
from torchorb.ends.recurrences import is_small_ode
from torchorb.ends.segments import Effort, Inspection, mesh_of, problem_on, settle, start_of
from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.equations.frames import comoving, drift_rates, slides
from torchorb.equations.truncation import Missed
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime import autodiff
from torchorb.runtime.devices import CPU
from torchorb.solvers.periodic import Periodic
from torchorb.solvers.steady import roots_near
from torchorb.spaces.base import Resolution, Resolved, Space, States, finest
from torchorb.symmetry.operations import Generators, Operation

FLOOR = 1e-10
"""The largest gap of a true cycle."""
_ROUNDS = 10
_MOST_REPEATS = 16
_AT_REST = 1e-6  # of the pace of the largest scales; aliasing can push a state along that fast


def wave_at(system: System, state: Resolved, label: str = "") -> Wave:
    """From a root in its own frame; with no turns at all if it is an equilibrium."""
    space = system.space(state.resolution)
    field = system.field(state.resolution, space.stabilizer(state.modes, 1e-9))
    x, turns = field.adopt(state)[None, None], np.zeros(space.axes)
    shape = States(state.modes, state.resolution)
    if not field.shift_axes:
        return Wave(system=system, label=label, shape=shape, turns=tuple(turns))
    rates, pace = drift_rates(field, x)[0, 0], 1 / float(field.balance(x)[0].max())
    moves = rates.abs() * slides(field, x)[0, 0].norm(dim=-1)
    turns[list(field.shift_axes)] = (rates * (moves > _AT_REST * pace * x.norm())).numpy()
    whole = comoving(system).field(space.resolution)
    missed = Missed.of(
        comoving(system), whole, whole.adopt(state)[None, None], x.new_tensor([pace])
    )
    size, speed = float(system.norm(state)), float(field.length(field.rhs(x))) or math.inf
    return Wave(
        system=system, label=label, shape=shape, turns=tuple(turns.tolist()),
        defect=missed.size(True) / speed, error=missed.size(False) / (size or 1.0),
    )  # fmt: skip


def wave_near(system: System, state: Resolved, device: torch.device = CPU) -> Wave | None:
    is_invariant = bool(system.space().translation_axes)
    exact = resolve(comoving(system) if is_invariant else system, state, device)
    return wave_at(system, exact) if exact else None


def periodic(
    system: System, field: VectorField, operation: Operation, level: float | None, like: Tensor
) -> Periodic:
    """`like` holds a state of each member, at which the first integral's slope is typical."""
    ones = like.new_ones(len(like))
    if level is None:
        return Periodic(0 * ones, ones, field, operation)

    def integral(x: Tensor, free: Free = FIXED) -> Tensor:
        return system.conserved(field.unpack(x).real[..., None, :], free)[..., 0]

    slopes = autodiff.linearize(integral, like).adjoint(ones).norm(dim=1)
    return Periodic(level * ones, slopes, field, operation, integral)


def closed_by(space: Space, operation: Operation, axes: Sequence[int], shifts: Tensor) -> Operation:
    for axis, shift in zip(axes, shifts.tolist(), strict=True):
        operation = space.step(axis, shift) @ operation
    return operation


def _solved(
    system: System, cycle: Cycle, symmetries: Generators, level: float | None, effort: Effort
) -> tuple[Inspection, Cycle]:
    field = system.field(cycle.resolution, symmetries)
    problem = problem_on(field)
    closure = periodic(system, field, cycle.operation, level, field.adopt(cycle.curve)[:, 0])
    curve = replace(cycle.curve, values=torch.zeros(1, len(field.shift_axes)).double())
    point, _ = settle(
        problem,
        start_of(problem, curve, closure, curve.values.new_tensor([cycle.period / 6])),
        effort,
    )
    seen = Inspection(system, problem, point)
    operation = closed_by(field.space, cycle.operation, field.shift_axes, point.values[0])
    return seen, replace(
        cycle, system=system, curve=seen.curve, operation=operation, _splittings={}
    )


def is_degenerate(field: VectorField, x: Tensor, velocity: Tensor) -> Tensor:
    """For (batch, points, size) loops: whether each is all but a point, or only translates."""
    extent = (x - x[:, :1]).norm(dim=-1).amax(1)
    is_point = ~(extent > 1e-5 * x.norm(dim=-1).amax(1))
    if not field.shift_axes:
        return is_point
    drift = (drift_rates(field, x)[..., None, :] @ slides(field, x))[..., 0, :]
    return is_point | ~((velocity - drift).norm(dim=(1, 2)) > 0.02 * velocity.norm(dim=(1, 2)))


def _on_elements(cycle: Cycle, edges: np.ndarray) -> Curves:
    mesh = ElementMesh.single(edges)
    return Curves.single(cycle.states(mesh.times()[0]), mesh)


def _prime(cycle: Cycle, tolerance: float) -> Cycle:
    """The least part of it that closes, up to any symmetry."""
    space, times = cycle.system.space(cycle.resolution), cycle.phases(7)
    first = cycle.states(times).modes
    extent = float(space.norm(first - first.mean(0)).norm())
    for count in range(_MOST_REPEATS, 1, -1):
        later = cycle.states(times + cycle.period / count).modes
        if space.angles or (space.norm(later) - space.norm(first)).norm() < tolerance * extent:
            operation, gap = space.align(later, first)
            if gap < tolerance * extent:
                edges = mesh_of(cycle.curve).edges[0].numpy()
                edges = np.r_[edges[edges < 0.97 * cycle.period / count], cycle.period / count]
                places = np.linspace(0, len(edges) - 1, 2 * max(len(edges) // 2, 2) + 2)
                curve = _on_elements(cycle, np.interp(places, range(len(edges)), edges))
                return replace(cycle, curve=curve, operation=operation, _splittings={})
    return cycle


def _suits_collocation(cycle: Cycle, field: VectorField) -> bool:
    """Whether it is a small ODE's, with no neutral direction but that along it."""
    return is_small_ode(field) and cycle.splitting(field.symmetries).neutral.sum() == 1


def _measured(cycle: Cycle, field: VectorField) -> Cycle | None:
    """With its defect; None if it is all but a point."""
    problem = problem_on(field)
    closure = periodic(cycle.system, field, cycle.operation, None, field.adopt(cycle.curve)[:, 0])
    point = start_of(
        problem, cycle.curve, closure, cycle.curve.values.new_tensor([cycle.period / 6])
    )
    if is_degenerate(field, point.states, point.velocity):
        return None
    seen = Inspection(cycle.system, problem, point)
    return replace(cycle, defect=seen.defect, error=cycle.error + seen.gap)


def cycle_near(rough: Cycle, level: float | None = None) -> Cycle | None:
    """Refine a loop until it is a cycle between and beyond its grid points too; None if it is not.

    It keeps the symmetries of its states. `error` is the change on the last, finer grids.
    """
    system, edges = rough.system, mesh_of(rough.curve).edges[0].numpy()
    cycle, is_prime = replace(rough, curve=_on_elements(rough, edges), placement=None), False
    cycle = replace(cycle, operation=rough.placed_operation)
    effort, misfits, claim = Effort(1e-4, 30, progress=0.2), [], None
    for _ in range(_ROUNDS):
        space = system.space(cycle.resolution)
        symmetries = space.stabilizer(cycle.curve.modes[0, ::5], 1e-5)
        seen, cycle = _solved(system, cycle, symmetries, level, effort)
        if not math.isfinite(seen.gap) or is_degenerate(
            seen.field, seen.point.states, seen.point.velocity
        ):
            return None
        misfits.append(seen.misfit)
        if (
            seen.misfit > max(FLOOR, 30 * seen.grid_error, 0.5 * [0.0, *misfits][-2])
            and len(misfits) > 1
        ):
            return None
        if seen.misfit > 0.05:
            return None
        if not is_prime and seen.defect < 1e-4:
            is_prime, shorter = True, _prime(cycle, 1e-3)
            if shorter is not cycle:
                cycle, misfits = shorter, []
                continue
        target = 1e-7 if cycle.curve.modes.shape[-1] >= LARGE_STATE else 1e-10
        if claim is not None and _suits_collocation(cycle, seen.field):
            exact = confirmed(seen.field, cycle, 1e4 * target)
            return exact and _measured(exact, seen.field)
        if claim is not None and seen.gap < max(FLOOR, target):
            error = max(seen.distance(claim.curve), abs(claim.period / cycle.period - 1)) + seen.gap
            if error < 1e4 * target:
                return replace(cycle, defect=seen.defect, error=error)
        claim = cycle if is_prime and seen.grid_error < 1e3 * target else None
        wanted = max(target / 100 if claim else target, 1e-4 * seen.grid_error)
        cycle = replace(cycle, curve=seen.finer(wanted, False, 1.1 if claim else 1.0))
        effort = Effort(1e-9 if seen.misfit < 1e-4 else 1e-5, 20, patience=2, enough=1e-13)
    return None


def polished(
    end: Motion, system: System, resolution: Resolution, afresh: bool = False
) -> Motion | None:
    """At a system's nearby parameters, and on at least that grid; with the same marked state."""
    resolution = finest(resolution, end.resolution)
    is_fine = resolution == end.resolution or end.error < 1e-9
    if is_fine and system.parameters == end.system.parameters and not afresh:
        return end
    space = system.space(resolution)
    if isinstance(end, Cycle):
        symmetries = end.system.space(end.resolution).stabilizer(end.curve.modes[0, ::5], 1e-8)
        level = end.system.level(States(end.curve.modes[0, 0], end.resolution))
        finer = replace(end, curve=end.curve.within(space))
        seen, cycle = _solved(system, finer, symmetries, level, Effort(1e-10, 15, enough=1e-13))
        is_lost = is_degenerate(seen.field, seen.point.states, seen.point.velocity)
        if is_lost or not seen.misfit < max(FLOOR, 30 * seen.grid_error):
            return None
        return collocated(seen.field, cycle) if _suits_collocation(cycle, seen.field) else cycle
    assert isinstance(end, Wave)
    symmetries = end.system.space(end.resolution).stabilizer(end.shape.modes, 1e-9)
    field = (comoving(system) if any(end.turns) else system).field(resolution, symmetries)
    x, is_root = field.adopt(end.shape)[None, None], torch.tensor(True)
    if field.size:
        x, is_root = roots_near(field, x)
    wave = wave_at(system, field.states(x[0, 0]), end.label)
    return replace(wave, placement=end.placement) if is_root else None


def carried(end: Motion, system: System) -> Motion:
    """To a system's parameters, by steps that each change the end but little."""
    first, last, done, step = end.system.parameters, system.parameters, 0.0, 1.0
    while done < 1:
        share = min(1.0, done + step)
        values = {name: value + share * (last[name] - value) for name, value in first.items()}
        moved = polished(
            end, system if share == 1 else system.with_parameters(**values), end.resolution
        )
        norm = system.space(end.resolution).norm
        if moved and norm(moved.modes - end.modes) <= 0.1 * norm(end.modes):
            end, done, step = moved, share, 2 * step
        elif (step := step / 4) < 1e-3:
            raise InputError(f"{end.label} cannot be followed beyond {values}")
    return end
