"""Refining rough loops until they are cycles between and beyond their grid points too."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchorb.ends.collocation import confirmed
from torchorb.ends.cycle_solving import (
    FLOOR,
    closed_by,
    curves_of,
    is_degenerate,
    loops_of,
    periodic,
    suit_collocation,
)
from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.ends.motions import Cycle, Facts
from torchorb.ends.segments import Effort, Inspection, mesh_of, problem_on, settle, start_of
from torchorb.equations.base import System, VectorField
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.symmetry.operations import Generators

_ROUNDS = 10
_MOST_REPEATS = 16


def _solved(
    system: System, cycle: Cycle, symmetries: Generators, level: float | None, effort: Effort
) -> tuple[Inspection, Cycle]:
    field = system.field(cycle.resolution, symmetries)
    problem = problem_on(field)
    closure = periodic(
        system,
        field,
        cycle.operation,
        None if level is None else torch.tensor([level], dtype=torch.float64),
        field.adopt(cycle.curve)[:, 0],
    )
    curve = replace(cycle.curve, values=torch.zeros(1, len(field.shift_axes)).double())
    point, _ = settle(
        problem,
        start_of(problem, curve, closure, curve.values.new_tensor([cycle.period / 6])),
        effort,
    )
    seen = Inspection(system, problem, point)
    operation = closed_by(field.space, cycle.operation, field.shift_axes, point.values[0])
    return seen, replace(cycle, system=system, curve=seen.curve, operation=operation, facts=Facts())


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
                return replace(cycle, curve=curve, operation=operation, facts=Facts())
    return cycle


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
        if claim is not None and suit_collocation([cycle], seen.field)[0]:
            loops = loops_of([cycle], [system], seen.field)
            if (exact := confirmed(seen.field, cycle.operation, loops, 1e4 * target)[0]) is None:
                return None
            (curve,) = curves_of(seen.field, exact[0])
            return _measured(replace(cycle, curve=curve, error=exact[1], facts=Facts()), seen.field)
        if claim is not None and seen.gap < max(FLOOR, target):
            error = max(seen.distance(claim.curve), abs(claim.period / cycle.period - 1)) + seen.gap
            if error < 1e4 * target:
                return replace(cycle, defect=seen.defect, error=error)
        claim = cycle if is_prime and seen.grid_error < 1e3 * target else None
        wanted = max(target / 100 if claim else target, 1e-4 * seen.grid_error)
        cycle = replace(cycle, curve=seen.finer(wanted, False, 1.1 if claim else 1.0))
        effort = Effort(1e-9 if seen.misfit < 1e-4 else 1e-5, 20, patience=2, enough=1e-13)
    return None
