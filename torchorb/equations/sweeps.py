"""Batches whose members have parameters of their own.

Each member has a `System`, but all are computed with the fields of one `reference`, which are given
the values that differ as tensors.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, System, named
from torchorb.errors import InputError
from torchorb.runtime.batched import Batched, picked
from torchorb.runtime.devices import CPU
from torchorb.runtime.usercode import relative_gap

_ROUNDING = 1e-10  # between two ways of evaluating f


@dataclass(frozen=True)
class Sweep(Batched):
    """The parameters in which members differ from a reference."""

    values: Tensor
    """(batch, names)."""
    names: tuple[str, ...]
    norms: Tensor
    """Each member's norm of a state over that of the reference, whose domain may differ."""

    @classmethod
    def of(
        cls, systems: Sequence[System], reference: System | None = None, without: Sequence[str] = ()
    ) -> "Sweep":
        """By default against the first member's own reference. It has no names if none differ."""
        reference = reference or systems[0].reference
        table = parameter_table([reference, *systems])
        differs = (table[1:] != table[0]).any(0)
        columns = {
            name: index
            for index, name in enumerate(reference.parameters)
            if differs[index] and name not in without
        }
        values, names = torch.from_numpy(table[1:, list(columns.values())]), tuple(columns)
        norms = values.new_ones(len(values)) * reference.norm_ratio(named(names, values))
        return cls(values, names, norms)

    def named(self) -> Free:
        return named(self.names, self.values)


def parameter_table(systems: Sequence[System]) -> np.ndarray:
    """(members, parameters)."""
    return np.array([[*each.parameters.values()] for each in systems]).reshape(len(systems), -1)


def common(systems: Sequence[System], device: torch.device = CPU) -> tuple[System, Free]:
    """One system whose fields serve members of one reference, and what its fields must be given."""
    if len(systems) == 1:
        return systems[0], FIXED
    return systems[0].reference, Sweep.of(systems).to(device).named()


def _extremes(table: np.ndarray) -> list[int]:
    """The rows in which a parameter that differs is least or greatest; else the first."""
    varying = table[:, np.ptp(table, axis=0) > 0]
    return np.unique(np.r_[varying.argmin(0), varying.argmax(0)]).tolist() or [0]


def most_demanding(systems: Sequence[System]) -> System:
    """A reference for these members: the one, of those at the extremes, with the finest grids."""
    if not systems[0].space().resolution:
        return systems[0].reference
    candidates = [each.surveyed() for each in picked(systems, _extremes(parameter_table(systems)))]
    return candidates[0] if len(candidates) == 1 else max(candidates, key=_demands)


def _demands(system: System) -> tuple[float, ...]:
    """Of equal grids, that with the least damping gives the cautious estimate of an error."""
    first = system.space().resolution
    stiffest = float(system.field().rates(torch.zeros(0)).abs().max())
    return math.prod(first), math.prod(system.audit_space(first).resolution), -stiffest


def treats_members_apart(system: System, names: Sequence[str], table: np.ndarray) -> bool:
    """Whether f, given (members, names) values at once, is each member's own.

    It is not if it branches on a parameter or reduces over it, or if that shapes the basis. Any of
    those shows in a member at which the parameter is least or greatest.
    """
    field, values = system.field(), torch.from_numpy(table)
    generator = torch.Generator().manual_seed(0)
    x = 0.1 + torch.rand(1, 2, field.size, dtype=torch.float64, generator=generator)
    x = x * torch.from_numpy(np.exp(-field.coordinates.wavenumbers))
    try:
        for name in names:
            system.require_free(name)
        together = field.rhs(x.expand(len(values), -1, -1).contiguous(), named(names, values))
    except InputError:
        return False

    def alone(row: int) -> Tensor:
        return system.beside(**dict(zip(names, table[row].tolist(), strict=True))).field().rhs(x)[0]

    return all(relative_gap(together[row], alone(row)) < _ROUNDING for row in _extremes(table))


def solves_apart(system: System, free: tuple[str, ...]) -> bool:
    """The same for free parameters, which come to differ during a solve."""

    def compute() -> bool:
        given = np.array([system.parameters[name] for name in free])
        return treats_members_apart(
            system, free, given + 0.01 * np.outer([0, 1], abs(given) + 0.01)
        )

    return not free or system.recalled(f"solves apart {free}", compute)


def _structure(system: System) -> tuple[object, ...]:
    """What members must have in common to share their grids and their symmetries."""
    space = system.space()
    grid = tuple(round(math.log2(count)) for count in space.resolution)
    return (
        grid,
        space.translation_axes,
        [g.key for g in space.generators],
        system.invariant_planes(),
    )


def swept_systems(system: System, members: Sequence[Mapping[str, float]]) -> list[System]:
    """The system at each member's parameters, with as few references as their structure allows.

    Examining an equation is dear, so that is done at the extremes of each parameter and in the
    middle. Where those differ, the members are halved.
    """
    own = [system.beside(**system.checked_parameters(values)) for values in members]
    table, results = parameter_table(own), dict[int, System]()
    is_varying = np.ptp(table, axis=0) > 0
    names = [name for name, varies in zip(system.parameters, is_varying, strict=True) if varies]

    @cache
    def examined(row: int) -> System:
        (result := own[row].surveyed()).check()
        return result

    if names and not treats_members_apart(examined(0), names, table[:, is_varying]):
        return [examined(row) for row in range(len(own))]
    waiting = [np.lexsort(table.T[::-1])] if names else [np.arange(len(own))]
    while waiting:
        rows = waiting.pop()
        places = {*_extremes(table[rows]), len(rows) // 2} if names else {0}
        tried = [examined(row) for row in rows[sorted(places)].tolist()]
        if any(_structure(each) != _structure(tried[0]) for each in tried[1:]):
            waiting += np.array_split(rows, 2)
            continue
        reference = most_demanding(tried)
        results |= {row: reference.beside(**own[row].parameters) for row in rows.tolist()}
    return [results[row] for row in range(len(own))]
