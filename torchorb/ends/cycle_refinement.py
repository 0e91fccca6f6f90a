"""Refining a batch of rough loops until they are cycles between and beyond their grid points too.

Each round solves the loops on their present grids and moves them to finer ones. A loop whose grids
are nearly fine enough becomes a claim, and is a cycle once the next grids hardly change it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchorb.ends.collocation import confirmed
from torchorb.ends.cycle_solving import curves_of, loops_of, suit_collocation
from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.ends.motions import Cycle, Facts
from torchorb.ends.periodic_problem import EXPLAINED, FLOOR, Closed, PeriodicProblem, problem_key
from torchorb.equations.base import VectorField
from torchorb.meshes.base import on_ladder
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import split
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.devices import CPU
from torchorb.solvers.driver import StopRule
from torchorb.solvers.estimate import ErrorEstimate
from torchorb.spaces.stabilizers import stabilizers
from torchorb.symmetry.operations import Generators

_ROUNDS = 10
_MOST_REPEATS = 16
_MOST_ELEMENTS, _MOST_PARTS = 4096, 4  # of a cycle; and into which one round cuts an element
_SYMMETRIC = 1e-5  # a loop that a symmetry fixes this nearly is solved within its subspace
_HOPELESS, _CLOSE = 0.05, 1e-4  # misfits: no cycle is near; the linear model is good
_REPEATS = 1e-3  # of the extent: how nearly a loop with a defect below `_CLOSE` repeats its parts
_TARGET, _LARGE_TARGET = 1e-10, 1e-7  # the local error that is asked of the grids
_CLAIMED, _CONFIRMED = 1e3, 1e4  # times that: a claim's grid error; its change on the next grids
_LEAP = 1e-4  # of the grid error: the most that an estimate from one grid can promise for the next
_ALIASING = 1.1  # a claim's grid in space grows by at least this, so that it aliases differently
_FIRST_DAMPING, _NEAR_DAMPING, _CLOSE_DAMPING = 1e-4, 1e-5, 1e-9
_FIRST_RULE = StopRule(0.0, 30, grid_share=1e-3, patience=3, progress=0.1)
_LATER_RULE = StopRule(np.inf, 20, 1e-13, least_gap=1e-6, patience=2, progress=0.16)


@dataclass(frozen=True)
class _Candidate:
    loop: Cycle
    level: float | None
    damping: float = _FIRST_DAMPING
    misfit: float = np.inf
    """On the grids before."""
    is_prime: bool = False
    """Whether it is known not to run through a shorter cycle several times."""
    claim: Cycle | None = None


_Step = _Candidate | Cycle | None
"""A loop on its way to other grids, a cycle, or nothing where no cycle is near."""


def _target(loop: Cycle) -> float:
    return _LARGE_TARGET if loop.curve.modes.shape[-1] >= LARGE_STATE else _TARGET


def _on_elements(cycle: Cycle, edges: np.ndarray) -> Curves:
    mesh = ElementMesh.single(edges)
    return Curves.single(cycle.states(mesh.times()[0]), mesh)


def _prime(cycle: Cycle) -> Cycle:
    """The least part of it that closes, up to any symmetry."""
    space, counts = cycle.system.space(cycle.resolution), range(_MOST_REPEATS, 0, -1)
    times = cycle.phases(7) + cycle.period * torch.tensor([*counts]).double()[:, None] ** -1
    times[-1] = cycle.phases(7)
    states = cycle.states(times.flatten()).modes.unflatten(0, times.shape)
    first, sizes = states[-1], space.norm(states)
    bound = _REPEATS * float(space.norm(first - first.mean(0)).norm())
    is_possible = ((sizes - sizes[-1]).norm(dim=1) < bound).numpy() | bool(space.angles)
    for index in np.flatnonzero(is_possible[:-1]):
        operation, gap = space.align(states[index], first)
        if gap < bound:
            edges, period = mesh_of(cycle.curve).edges[0].numpy(), cycle.period / counts[index]
            edges = np.r_[edges[edges < 0.97 * period], period]
            places = np.linspace(0, len(edges) - 1, 2 * max(len(edges) // 2, 2) + 2)
            curve = _on_elements(cycle, np.interp(places, range(len(edges)), edges))
            return replace(cycle, curve=curve, operation=operation, facts=Facts())
    return cycle


def _finer(estimate: ErrorEstimate, targets: np.ndarray, least_growth: float) -> list[Curves]:
    """On grids that should cause no more than each target. A ring has an odd number of elements."""
    curves, mesh = estimate.curves, mesh_of(estimate.curves)
    excess = np.nan_to_num(estimate.shortfall(in_defect=False).cells) / targets[:, None]
    parts = np.ceil((2 * excess) ** (1 / mesh.degree)).clip(1, _MOST_PARTS).astype(int)
    parts[excess <= 1] = 1
    # The worst elements fill the count up to a ladder, so that members stay in one batch.
    counts, ranks = parts.sum(1, keepdims=True), (-excess / parts**mesh.degree).argsort().argsort()
    missing = np.where(counts > mesh.elements, on_ladder(counts - 1) + 1 - counts, 0)
    parts += missing // mesh.elements + (ranks < missing % mesh.elements)
    parts[parts.sum(1) > _MOST_ELEMENTS] = 1
    resolutions = estimate.resolutions_for(targets, False, estimate.field.symmetries, least_growth)

    def move(rows: list[int]) -> list[Curves]:
        edges = np.array([split(mesh.edges[row].numpy(), parts[row]) for row in rows])
        moved = curves.select(rows).on(ElementMesh(torch.from_numpy(edges), mesh.degree))
        moved = moved.within(estimate.system.space(resolutions[rows[0]]))
        return replace(moved, values=moved.values[:, :0]).apart()

    return by_groups(zip(parts.sum(1).tolist(), resolutions, strict=True), move)


def _by_collocation(cycles: Sequence[Cycle], field: VectorField) -> list[Cycle | None]:
    """Confirmed by Newton's method on Radau's equations, which feels what least squares cannot."""
    loops = loops_of(cycles, [each.system for each in cycles], field)
    found = confirmed(field, cycles[0].operation, loops, _CONFIRMED * _target(cycles[0]))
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


def _changes(closed: Closed, rows: list[int], claims: Sequence[Cycle]) -> np.ndarray:
    """Of some members from their claims, in the states and in the period."""

    def distances(some: list[int]) -> np.ndarray:
        claimed = Curves.concatenate([claims[each].curve for each in some])
        return closed.estimate.select(picked(rows, some)).distance(claimed, has_free_ends=True)

    periods = mesh_of(closed.estimate.curves).edges[rows, -1].numpy()
    delays = abs([claim.period for claim in claims] / periods - 1)
    return np.maximum(by_groups([claim.layout for claim in claims], distances), delays)


def _verdicts(
    closed: Closed, cycles: list[Cycle], claims: dict[int, Cycle]
) -> dict[int, Cycle | None]:
    """For those members with a claim whose matter is now settled."""
    field, target, rows = closed.problem.field, _target(cycles[0]), np.array(list(claims), int)
    is_suited = np.array(suit_collocation(picked(cycles, rows), field), bool)
    verdicts: dict[int, Cycle | None] = {}
    if suited := rows[is_suited].tolist():
        verdicts.update(zip(suited, _by_collocation(picked(cycles, suited), field), strict=True))
    if others := rows[~is_suited & (closed.gap[rows] < max(FLOOR, target))].tolist():
        errors = _changes(closed, others, [claims[row] for row in others]) + closed.gap[others]
        for row, error in zip(others, errors.tolist(), strict=True):
            if error < _CONFIRMED * target:
                verdicts[row] = replace(cycles[row], defect=float(closed.defect[row]), error=error)
    return verdicts


def _refined(closed: Closed, members: dict[int, _Candidate]) -> dict[int, _Step]:
    """Members with their solved loops, on their way to finer grids."""
    rows, target = list(members), _target(closed.problem.loops[0])
    is_claim = closed.grid_error[rows] < _CLAIMED * target
    is_claim &= [each.is_prime for each in members.values()]
    targets = np.maximum(np.where(is_claim, target / 100, target), _LEAP * closed.grid_error[rows])

    def move(some: list[int]) -> list[Curves]:
        growth = _ALIASING if is_claim[some[0]] else 1.0
        return _finer(closed.estimate.select(picked(rows, some)), targets[some], growth)

    finer = by_groups(is_claim.tolist(), move)
    return {
        row: replace(
            each,
            loop=replace(each.loop, curve=curve, facts=Facts()),
            damping=_CLOSE_DAMPING if each.misfit < _CLOSE else _NEAR_DAMPING,
            claim=each.loop if does_claim else None,
        )
        for (row, each), curve, does_claim in zip(members.items(), finer, is_claim, strict=True)
    }


def _advanced(candidates: Sequence[_Candidate], field: VectorField) -> list[_Step]:
    """One round, for candidates of one problem and one damping."""
    loops, first = [each.loop for each in candidates], candidates[0]
    levels = None
    if first.level is not None:
        levels = torch.tensor([each.level for each in candidates], dtype=torch.float64)
    problem = PeriodicProblem(loops, [loop.system for loop in loops], field, levels)
    rule = _FIRST_RULE if first.damping == _FIRST_DAMPING else _LATER_RULE
    closed = problem.solved(first.damping, rule)
    # A misfit that the grids do not explain must at least halve from one to the next.
    allowed = np.maximum([0.5 * each.misfit for each in candidates], EXPLAINED * closed.grid_error)
    is_alive = closed.misfit <= allowed.clip(FLOOR, _HOPELESS)
    is_alive &= np.isfinite(closed.gap) & ~closed.is_degenerate
    cycles, steps, going = closed.cycles(), dict[int, _Step](), {}
    for row in np.flatnonzero(is_alive).tolist():
        own = replace(candidates[row], loop=cycles[row], misfit=closed.misfit[row])
        if not own.is_prime and closed.defect[row] < _CLOSE:
            own = replace(own, is_prime=True)
            if (shorter := _prime(own.loop)) is not own.loop:
                steps[row] = replace(own, loop=shorter, misfit=np.inf)
                continue
        going[row] = own
    if claims := {row: each.claim for row, each in going.items() if each.claim}:
        steps |= _verdicts(closed, cycles, claims)
    if going := {row: each for row, each in going.items() if row not in steps}:
        steps |= _refined(closed, going)
    return [steps.get(row) for row in range(len(candidates))]


def _subspaces(loops: Sequence[Cycle]) -> list[Generators]:
    def found(rows: list[int]) -> list[Generators]:
        first, modes = loops[rows[0]], torch.cat([loops[row].curve.modes[:, ::5] for row in rows])
        return stabilizers(first.system.space(first.resolution), modes, _SYMMETRIC)

    return by_groups([(loop.system.reference, loop.layout) for loop in loops], found)


def _round(candidates: Sequence[_Candidate], device: torch.device) -> list[_Step]:
    subspaces = _subspaces([each.loop for each in candidates])

    def advance(rows: list[int]) -> list[_Step]:
        first = candidates[rows[0]].loop
        field = first.system.field(first.resolution, subspaces[rows[0]], device)
        return _advanced(picked(candidates, rows), field)

    pairs = zip(candidates, subspaces, strict=True)
    return by_groups([(problem_key(each.loop, own), each.damping) for each, own in pairs], advance)


def cycles_near(
    loops: Sequence[Cycle], levels: Sequence[float | None], device: torch.device = CPU
) -> list[Cycle | None]:
    """The cycle near each loop, at its level of a declared first integral; None if there is none.

    A cycle keeps the symmetries of its states. Its `error` is the change on the last, finer grids.
    """
    steps: list[_Step] = []
    for loop, level in zip(loops, levels, strict=True):
        curve = _on_elements(loop, mesh_of(loop.curve).edges[0].numpy())
        placed = replace(loop, curve=curve, operation=loop.placed_operation, placement=None)
        steps.append(_Candidate(placed, level))
    for _ in range(_ROUNDS):
        going = {row: each for row, each in enumerate(steps) if isinstance(each, _Candidate)}
        for row, step in zip(going, _round(list(going.values()), device), strict=True):
            steps[row] = step
    return [replace(each, facts=Facts()) if isinstance(each, Cycle) else None for each in steps]
