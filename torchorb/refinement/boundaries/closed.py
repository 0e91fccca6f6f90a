"""Periodic boundary conditions, under which the loop refines rough loops into cycles."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import Facts
from torchorb.ends.periodic.problem import PeriodicProblem, are_degenerate, problem_key
from torchorb.ends.planes import kept_on_planes
from torchorb.ends.routes import Route
from torchorb.meshes.base import Shortfall, Tails
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.batch import Batch, Boundary
from torchorb.refinement.state import Attempt, Evidence, Phase
from torchorb.runtime.batched import by_groups, picked
from torchorb.solvers.boundaries.free import problem_on
from torchorb.solvers.iterate import Start
from torchorb.solvers.problem import CurveProblem
from torchorb.spaces.stabilizers import stabilizers
from torchorb.symmetry.operations import Generators

_SYMMETRIC = 1e-5  # a loop that a symmetry fixes this nearly is solved within its subspace
_MOST_REPEATS = 16  # of a shorter cycle, that a loop is searched for
_CLOSE = 1e-4  # the error below which a loop shows whether it repeats itself
_REPEATS = 1e-3  # of the extent: how nearly such a loop then repeats its parts


@dataclass(frozen=True)
class Ring(Route):
    """The route of a closed curve, whose origin and destination are the loop itself."""

    level: float | None = None
    """Of a declared first integral."""
    is_prime: bool = False
    """Whether the loop is known not to run through a shorter cycle several times."""

    @property
    def loop(self) -> Cycle:
        return cast(Cycle, self.origin)

    def through(self, loop: Cycle, **changes: Any) -> "Ring":
        return replace(self, origin=loop, destination=loop, **changes)


def on_elements(cycle: Cycle, edges: np.ndarray) -> Curves:
    mesh = ElementMesh.single(edges)
    return Curves.single(cycle.states(mesh.times()[0]), mesh)


def _prime(cycle: Cycle) -> Cycle:
    """The least part of a cycle that closes, up to any symmetry; often the cycle itself."""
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
            curve = on_elements(cycle, np.interp(places, range(len(edges)), edges))
            return replace(cycle, curve=curve, operation=operation, facts=Facts())
    return cycle


def subspaces_of(loops: Sequence[Cycle]) -> list[Generators]:
    def found(rows: list[int]) -> list[Generators]:
        first, modes = loops[rows[0]], torch.cat([loops[row].curve.modes[:, ::5] for row in rows])
        return stabilizers(first.system.space(first.resolution), modes, _SYMMETRIC)

    return by_groups([(loop.system.reference, loop.layout) for loop in loops], found)


def _with_odd_counts(curves: Sequence[Curves]) -> list[Curves]:
    """The solver for a ring needs an odd number of elements, so the longest may be halved."""

    def odd(members: list[int]) -> list[Curves]:
        part = Curves.concatenate(picked(curves, members))
        if (mesh := mesh_of(part)).elements % 2:
            return picked(curves, members)
        longest = mesh.lengths.argmax(1, keepdim=True)
        middles = (mesh.edges.gather(1, longest) + mesh.edges.gather(1, longest + 1)) / 2
        return part.on(ElementMesh(torch.cat([mesh.edges, middles], dim=1).sort().values)).apart()

    return by_groups([each.shape for each in curves], odd)


def _rings(attempts: Sequence[Attempt]) -> list[Ring]:
    return [cast(Ring, each.route) for each in attempts]


def _problem(batch: Batch) -> PeriodicProblem:
    rings, levels = _rings(batch.attempts), None
    if rings[0].level is not None:
        levels = torch.tensor([ring.level for ring in rings], dtype=torch.float64)
    loops = [
        replace(ring.loop, curve=each.curve)
        for ring, each in zip(rings, batch.attempts, strict=True)
    ]
    return PeriodicProblem(loops, batch.systems, batch.field, levels)


class Closed(Boundary):
    """The period and any shift are unknowns, and each ring holds its latest solved loop."""

    has_free_ends, connects = True, False

    def key(self, attempt: Attempt) -> Hashable:
        (ring,) = _rings([attempt])
        return problem_key(ring.loop, ring.symmetries)[1:], ring.level is None

    def problem(self, batch: Batch) -> CurveProblem:
        return problem_on(batch.field)

    def with_conditions(self, batch: Batch, start: Start) -> Start:
        own = _problem(batch).start
        return Start(own.curves, replace(start.terms, conditions=own.terms.conditions))

    def solved(self, batch: Batch, curves: Curves) -> Batch:
        modes = kept_on_planes(batch.shared, batch.curves.modes, curves.modes)
        curves = replace(curves, modes=modes)
        pairs = zip(
            batch.attempts, _rings(batch.attempts), _problem(batch).cycles(curves), strict=True
        )
        attempts = [each.but(route=ring.through(loop)) for each, ring, loop in pairs]
        solved = batch.with_curves(replace(curves, values=curves.values[:, :0]))
        return solved.with_attempts(attempts)

    def are_degenerate(self, batch: Batch) -> np.ndarray:
        return are_degenerate(batch.estimate)

    def tail_errors(self, batch: Batch, is_stalled: np.ndarray) -> dict[str, list[Any]]:
        return {"in_conditions": [0.0] * len(batch)}

    def mesh_needs(self, batch: Batch, in_defect: bool) -> Shortfall:
        return Shortfall.without_tails(batch.estimate.shortfall(in_defect).cells)

    def tails(self, batch: Batch, is_witness: bool) -> Tails:
        ones = np.ones((len(batch), 2))
        return Tails(ones, 0 * ones, ones < 0, np.inf * ones)

    def continued(
        self, batch: Batch, moved: list[Attempt], evidence: Sequence[Evidence], targets: np.ndarray
    ) -> list[Attempt]:
        """A loop that repeats a shorter one starts again as that, and any keeps its symmetries."""
        attempts = list(moved)
        for member, (ring, now) in enumerate(zip(_rings(moved), evidence, strict=True)):
            if not ring.is_prime and now.level < _CLOSE:
                loop, attempt = _prime(ring.loop), moved[member]
                if loop is not ring.loop:
                    attempt = attempt.but(
                        curve=loop.curve, phase=Phase.CLOSE, candidate=None, past=()
                    )
                attempts[member] = attempt.but(route=ring.through(loop, is_prime=True))
        rings, curves = _rings(attempts), _with_odd_counts([each.curve for each in attempts])
        subspaces = subspaces_of([ring.loop for ring in rings])
        return [
            each.but(curve=curve, route=replace(ring, symmetries=own))
            for each, ring, curve, own in zip(attempts, rings, curves, subspaces, strict=True)
        ]


CLOSED = Closed()
