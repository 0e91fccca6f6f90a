"""Which attempts can share a batch although their parameters differ."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch

from torchorb.equations.base import VectorField
from torchorb.equations.sweeps import Sweep
from torchorb.errors import InputError
from torchorb.refinement.state import Attempt
from torchorb.runtime.usercode import relative_gap
from torchorb.solvers.problem import CurveProblem

Group = Sequence[tuple[Attempt, CurveProblem]]


def sweep_of(attempts: Sequence[Attempt], problem: CurveProblem, names: Sequence[str]) -> Sweep:
    systems, unit = [each.route.system for each in attempts], problem.field.coordinates.unit
    rows = [
        [
            *(system.parameters[name] for name in names),
            math.sqrt(math.prod(system.space().domain)) / unit,
        ]
        for system in systems
    ]
    table = torch.tensor(rows, dtype=torch.float64)
    return Sweep(table[:, :-1], tuple(names), table[:, -1])


def _agrees(group: Group, names: Sequence[str]) -> bool:
    """Whether the first member's field, given the others' values, is each one's own.

    It is not if f branches on a parameter, or if that shapes the basis or the sampling.
    """
    attempts, problem = [attempt for attempt, _ in group], group[0][1]
    fields: list[VectorField] = [each.field for _, each in group]
    if problem.folds or any(field.size != problem.field.size for field in fields):
        return False
    x = problem.field.pack(torch.cat([each.curve.modes[:, ::16] for each in attempts]))
    try:
        for name in names:
            attempts[0].route.system.require_free(name)
        given = sweep_of(attempts, problem, names).to(x.device).named()
        free = {
            name: x.new_tensor([each.route.system.parameters[name] for each in attempts])
            for name in problem.free
        }
        shared = problem.field.rhs(x, {**given, **free})
    except InputError:
        return False
    own = torch.cat([field.rhs(row[None]) for field, row in zip(fields, x, strict=True)])
    return relative_gap(shared, own) < 1e-10


def batches_of(group: Group) -> list[tuple[Group, tuple[str, ...]]]:
    """Attempts on like grids -> batches, each with the fixed parameters that differ within it."""
    values = [attempt.route.system.parameters for attempt, _ in group]
    names = tuple(
        name
        for name, first in values[0].items()
        if name not in group[0][1].free and any(each[name] != first for each in values)
    )
    if not names or _agrees(group, names):
        return [(group, names)]
    alike = defaultdict(list)
    for member, own in zip(group, values, strict=True):
        alike[tuple(own[name] for name in names)].append(member)
    return [(members, ()) for members in alike.values()]
