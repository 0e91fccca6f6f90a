"""Following ends of any kind to other parameters, by natural continuation along straight lines."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch

from torchorb.ends.base import End
from torchorb.ends.closing import corrected
from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.ends.invariant import states_at
from torchorb.ends.polishing import corrected_equilibria
from torchorb.equations.base import System
from torchorb.equations.sweeps import parameter_table, treats_members_apart
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import stacked

AnyEnd = TypeVar("AnyEnd", bound=End)

_LEASH = 0.1  # of a state: a longer move in one step may be a jump to another solution
_LEASH_AT_ZERO = 0.01  # of the distance at which the equation is nonlinear, for a state of no size
_SHORTEST_STEP = 1e-4  # of the whole change of parameters


def _corrected(ends: Sequence[Any], systems: Sequence[System], device: torch.device) -> list[Any]:
    if isinstance(ends[0], Equilibrium):
        return corrected_equilibria(ends, systems, device)
    pairs = zip(corrected(ends, systems, None, device), systems, strict=True)
    return [
        replace(end, system=own) if end and end.system is not own else end for end, own in pairs
    ]


def _sizes_and_moves(before: Sequence[Any], after: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The norms of the first ends' marked states, and their distances from those of the second."""
    both = [*before, *after]
    space = before[0].system.common_space(*both)
    if isinstance(both[0], Equilibrium):
        old, new = stacked(space, both).chunk(2)
    else:
        old, new = states_at(both, torch.zeros(len(both), 1).double()).modes[:, 0].chunk(2)
    return space.norm(old).numpy(), space.norm(new - old).numpy()


def _followed(
    ends: Sequence[AnyEnd], systems: Sequence[System], device: torch.device
) -> list[AnyEnd]:
    """For ends of one class, whose new systems have one reference."""
    first, last = parameter_table([end.system for end in ends]), parameter_table(systems)
    names, both = list(systems[0].parameters), np.r_[first, last]
    varying = np.flatnonzero(np.ptp(both, axis=0))
    if len(ends) > 1 and not treats_members_apart(
        systems[0], picked(names, varying), both[:, varying]
    ):
        # Members that are at different stages of the way could not share a field.
        return [_followed([end], [own], device)[0] for end, own in zip(ends, systems, strict=True)]
    now, (done, leashes), step = list(ends), np.zeros((2, len(ends))), np.ones(len(ends))
    # An equilibrium may pass through zero. A wave or a cycle ceases to be one there.
    keeps_leash, size_of = np.array([end.is_at_rest for end in ends]), cache(natural_size)
    while len(going := np.flatnonzero((done < 1) & (step >= _SHORTEST_STEP))):
        shares, rows = np.minimum(1.0, done + step), going.tolist()
        values = (first + shares[:, None] * (last - first)).tolist()
        there = [
            systems[row]
            if shares[row] == 1
            else systems[row].beside(**dict(zip(names, values[row], strict=True)))
            for row in rows
        ]
        moved = _corrected(before := picked(now, rows), there, device)
        after = [new or old for new, old in zip(moved, before, strict=True)]
        sizes, moves = _sizes_and_moves(before, after)
        leashes[going] = np.maximum(_LEASH * sizes, (leashes * keeps_leash)[going])
        for row in going[(leashes[going] == 0) & (moves > 0)].tolist():
            leashes[row] = _LEASH_AT_ZERO * size_of(now[row])
        is_taken = np.array([end is not None for end in moved]) & (moves <= leashes[going])
        for index in np.flatnonzero(is_taken).tolist():
            now[rows[index]] = after[index]
        done[going[is_taken]] = shares[going[is_taken]]
        step[going] *= np.where(is_taken, 2, 0.25)
    return now


def followed(
    ends: Sequence[AnyEnd], systems: Sequence[System], device: torch.device = CPU
) -> list[AnyEnd]:
    """Each end at its own system's parameters, however far away, or else where it was last found.

    Each member has its own length of step. `why_lost` tells whether it has arrived.
    """
    pairs = list(zip(ends, systems, strict=True))
    distinct = list(dict.fromkeys(pairs))  # both ends of a loop are one

    def alike(rows: list[int]) -> list[AnyEnd]:
        some, own = zip(*picked(distinct, rows), strict=True)
        return _followed(some, own, device)

    keys = [(type(end), system.reference) for end, system in distinct]
    results = dict(zip(distinct, by_groups(keys, alike), strict=True))
    return [results[pair] for pair in pairs]


def why_lost(end: End, system: System) -> str:
    """For an end that was `followed` towards a system; empty if it has arrived."""
    if (reached := end.system.parameters) == system.parameters:
        return ""
    place = ", ".join(f"{k} = {v:.6g}" for k, v in reached.items() if v != system.parameters[k])
    return f"{end.label or 'an end'} cannot be followed beyond {place}, as at a fold"
