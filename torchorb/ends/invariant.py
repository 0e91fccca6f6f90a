"""Ends that move: travelling waves and cycles. An equilibrium can stand among them as a wave.

Each is a light handle. `states_at` and `linearise` do the arithmetic for any number of them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.spectrum import Spectrum
from torchorb.ends.splitting import Splitting, splittings
from torchorb.equations.base import Free, System, VectorField
from torchorb.equations.sweeps import Sweep
from torchorb.errors import InputError
from torchorb.runtime.batched import by_groups, groups, picked
from torchorb.runtime.devices import CPU
from torchorb.spaces.actions import act_each, act_linearly, composed, pulled_back
from torchorb.spaces.base import Resolution, States, finest
from torchorb.symmetry.operations import Generators, Operation

JACOBIAN_ENTRIES = 2**24
"""The most that are held at once, which bounds the members in one pass."""


@dataclass(eq=False)
class Facts:
    """What is known of a solution as it was found. All its placed copies share one of these."""

    isotropy: Generators | None = None
    """The symmetries that fix each of its states."""
    splittings: dict[Hashable, Splitting | None] = field(default_factory=dict)
    """By the keys of a subspace's symmetries; None where f has no finite derivative."""


@dataclass(frozen=True, eq=False, kw_only=True)
class InvariantSolution(ABC):
    """An invariant solution that repeats itself up to symmetry, with its state at time zero marked.

    It is held as found, and a `placement` carries it to where it is wanted. A copy with other
    states or parameters needs new `facts`.
    """

    system: System = field(repr=False)
    label: str = ""
    defect: float = math.nan
    error: float = math.nan
    placement: Operation | None = field(default=None, repr=False)
    facts: Facts = field(default_factory=Facts, repr=False)
    _linearised: dict[Generators, tuple[Splitting, Spectrum]] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    @abstractmethod
    def resolution(self) -> Resolution: ...

    @property
    @abstractmethod
    def marked(self) -> Tensor:
        """The modes at time zero, before the placement."""

    @property
    @abstractmethod
    def layout(self) -> Hashable:
        """Equal for ends whose tensors can be stacked."""

    @property
    def period(self) -> float:
        """Zero, unless it is a cycle."""
        return 0.0

    @property
    def is_at_rest(self) -> bool:
        return False

    @classmethod
    @abstractmethod
    def _trajectories(cls, ends: Sequence[Self], times: Tensor) -> Tensor:
        """For ends of one layout, the modes at (batch, count) times, before the placement."""

    @classmethod
    @abstractmethod
    def _splittings(
        cls, ends: Sequence[Self], symmetries: Generators, device: torch.device
    ) -> list[Splitting | None]:
        """For ends of one layout, before the placement."""

    @abstractmethod
    def later(self, duration: float) -> tuple[Self, float]:
        """A copy whose marked state is at least that much later, or earlier; and by how much."""

    def states(self, times: Tensor) -> States:
        return States(states_at([self], times[None]).modes[0], self.resolution)

    def at(self, times: np.ndarray | list[float]) -> np.ndarray:
        """Evaluate the solution in physical space.

        Args:
            times: Any times, also beyond one period.

        Returns:
            The states, of shape (len(times), state...).
        """
        wanted = torch.tensor(np.atleast_1d(times), dtype=torch.float64)
        return self.system.to_physical(self.states(wanted)).numpy()

    @cached_property
    def modes(self) -> Tensor:
        """Those of the state at time zero."""
        if self.placement is None:
            return self.marked
        return self.system.space(self.resolution).act(self.placement, self.marked)

    @property
    def u(self) -> np.ndarray:
        """The state at time zero."""
        return self.at([0.0])[0]

    @property
    def energy(self) -> float:
        """Its mean over time, with any angles taken between -π and π."""
        modes = self.system.space(self.resolution).wrapped(self.states(self.phases(256)).modes)
        return float(self.system.energy(States(modes, self.resolution)).mean())

    def phases(self, count: int) -> Tensor:
        """Even steps over one period, or the one time that a wave needs."""
        return torch.arange(count if self.period else 1).double() * self.period / count

    def _placed_by(self, placement: Operation | None) -> Self:
        other = object.__new__(type(self))  # `replace` takes ten times as long
        other.__dict__.update(self.__dict__, placement=placement, _linearised={})
        other.__dict__.pop("modes", None)
        return other

    def transformed(self, operation: Operation) -> Self:
        return self._placed_by(composed(operation, self.placement))

    def _linearisation(self, symmetries: Generators) -> tuple[Splitting, Spectrum]:
        if symmetries not in self._linearised:
            linearise([self], symmetries)
        if symmetries not in self._linearised:
            raise InputError(f"f has no finite derivative along {self.label or 'an end'}")
        return self._linearised[symmetries]

    def splitting(self, symmetries: Generators = ()) -> Splitting:
        return self._linearisation(symmetries)[0]

    def spectrum(self, symmetries: Generators = ()) -> Spectrum:
        return self._linearisation(symmetries)[1]

    @property
    def unstable_dimension(self) -> int:
        return len(self.splitting().leaving)

    @property
    def neutral_dimension(self) -> int:
        return int(self.splitting().neutral.sum())

    def _field_within(self, size: int, symmetries: Generators, device: torch.device) -> VectorField:
        """The field on its own grid if that has at most so many unknowns, else on a coarser one."""
        own = self.system.field(self.resolution, symmetries, device)
        if own.size <= size:
            return own
        coarser = tuple(map(min, self.resolution, self.system.space().grown(4 / 3)))
        return self.system.field(coarser, symmetries, device)


def sweep_over(systems: Sequence[System]) -> Sweep:
    """Each member's parameters, for the fields of the first."""
    return Sweep.of(systems, systems[0])


def own_parameters(
    ends: Sequence[InvariantSolution], reference: System, device: torch.device
) -> Free:
    return Sweep.of([end.system for end in ends], reference).to(device).named()


def in_passes(ends: Sequence[InvariantSolution], entries: int) -> list[slice]:
    """For members that each need so many entries of Jacobians."""
    most = max(1, JACOBIAN_ENTRIES // max(entries, 1))
    return [slice(first, first + most) for first in range(0, len(ends), most)]


def split_within(
    field: VectorField, basis: Tensor, matrix: Tensor, tangents: Tensor, periods: np.ndarray | None
) -> Splitting | None:
    """For one member, whose (1, count, count) matrix acts on the rows of an orthonormal basis."""

    def as_modes(amounts: Tensor) -> Tensor:
        return field.unpack(amounts @ basis)

    resolution = field.space.resolution
    return splittings(matrix, tangents @ basis.T, periods, as_modes, resolution, is_exact=False)[0]


def states_at(ends: Sequence[InvariantSolution], times: Tensor) -> States:
    """The placed states of each end at its own (batch, count) times: (batch, count, modes).

    They are on the device of the times, and at the finest resolution that any end has.
    """
    parts = groups([(end.system.reference, end.layout) for end in ends])
    common = ends[0].system.space(finest(*(ends[rows[0]].resolution for rows in parts)))

    def placed(some: Sequence[InvariantSolution], own_times: Tensor) -> Tensor:
        modes, resolution = type(some[0])._trajectories(some, own_times), some[0].resolution
        modes = act_each(common.resized(resolution), [end.placement for end in some], modes)
        return common.adopt(States(modes, resolution))

    if len(parts) == 1:
        return States(placed(ends, times), common.resolution)
    modes = torch.cat([placed(picked(ends, rows), times[rows]) for rows in parts])
    return States(modes[np.concatenate(parts).argsort().tolist()], common.resolution)


def unplaced_splittings(
    ends: Sequence[InvariantSolution], subspaces: Sequence[Generators], device: torch.device = CPU
) -> list[Splitting | None]:
    """Of each end as it was found, within its own subspace. Each is computed once."""
    keys = [tuple(g.key for g in symmetries) if symmetries else () for symmetries in subspaces]
    missing = {
        (end.facts, key): row
        for row, (end, key) in enumerate(zip(ends, keys, strict=True))
        if key not in end.facts.splittings
    }
    due = list(missing.values())
    for part in groups([(ends[i].system.reference, ends[i].layout, keys[i]) for i in due]):
        rows = picked(due, part)
        some, first = picked(ends, rows), rows[0]
        found = type(some[0])._splittings(some, subspaces[first], device)
        for end, each in zip(some, found, strict=True):
            end.facts.splittings[keys[first]] = each
    return [end.facts.splittings[key] for end, key in zip(ends, keys, strict=True)]


def _placed_linearisations(
    ends: Sequence[InvariantSolution], found: Sequence[Splitting], symmetries: Generators
) -> list[tuple[Splitting, Spectrum]]:
    """For splittings whose tensors have the same shapes."""
    system, resolution = ends[0].system, found[0].resolution
    vectors, placements = torch.stack([each.vectors for each in found]), [e.placement for e in ends]
    if any(placements):
        leaving = torch.stack([each.leaving for each in found])
        parts = [vectors.flatten(1, 2), leaving, torch.stack([each.normals for each in found])]
        images = act_linearly(system.space(resolution), placements, torch.cat(parts, dim=1))
        flat, leaving, normals = images.split([each.shape[1] for each in parts], dim=1)
        vectors = flat.view_as(vectors)
        found = [
            Splitting(*each[:3], vectors[row], leaving[row], normals[row], *each[6:])
            for row, each in enumerate(found)
        ]
    coarse = system.space().coordinates(symmetries).adopt(States(vectors, resolution)).numpy()
    eigenvectors = coarse[:, 0] + 1j * coarse[:, 1]
    return [
        (each, Spectrum(each.values, eigenvectors[row], each.neutral, each.trivial))
        for row, each in enumerate(found)
    ]


def linearise(
    ends: Sequence[InvariantSolution], symmetries: Generators, device: torch.device = CPU
) -> None:
    """Compute at once what `splitting(symmetries)` and `spectrum(symmetries)` of these ends return.

    An end along which f has no finite derivative is left out, and raises when it is asked.
    """
    ends = [end for end in ends if symmetries not in end._linearised]
    subspaces = [
        pulled_back(symmetries, end.placement) if symmetries and end.placement else symmetries
        for end in ends
    ]
    every = unplaced_splittings(ends, subspaces, device)
    ends = [end for end, each in zip(ends, every, strict=True) if each is not None]
    found = [each for each in every if each is not None]
    keys = [
        (end.system.reference, s.resolution, s.vectors.shape, s.leaving.shape, s.normals.shape)
        for end, s in zip(ends, found, strict=True)
    ]
    results = by_groups(
        keys,
        lambda rows: _placed_linearisations(picked(ends, rows), picked(found, rows), symmetries),
    )
    for end, result in zip(ends, results, strict=True):
        end._linearised[symmetries] = result
