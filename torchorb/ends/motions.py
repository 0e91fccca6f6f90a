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

from torchorb.ends import floquet
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.spectrum import DENSE_SIZE, Spectrum, spectrum
from torchorb.ends.splitting import Splitting, splittings
from torchorb.equations.base import Free, System, VectorField
from torchorb.equations.frames import group_tangents, in_frame
from torchorb.equations.sweeps import Sweep
from torchorb.errors import InputError
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.runtime.batched import by_groups, groups, picked
from torchorb.runtime.devices import CPU
from torchorb.spaces.actions import act_each, act_linearly, composed, power, pulled_back
from torchorb.spaces.base import Resolution, States, finest
from torchorb.symmetry.operations import Generators, Operation

JACOBIAN_ENTRIES = 2**24
"""The most that are held at once, which bounds the members in one pass."""
_UNIFORM = 1e-7  # of a state: a shorter group tangent is rounding, and the state does not move


@dataclass(eq=False)
class Facts:
    """What is known of a solution as it was found. All its placed copies share one of these."""

    isotropy: Generators | None = None
    """The symmetries that fix each of its states."""
    splittings: dict[Hashable, Splitting | None] = field(default_factory=dict)
    """By the keys of a subspace's symmetries; None where f has no finite derivative."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(ABC):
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
        """The states in physical space at any times: (len(times), state...)."""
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
        """Its mean over time."""
        return float(self.system.energy(self.states(self.phases(256))).mean())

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


def _own_parameters(ends: Sequence[Motion], reference: System, device: torch.device) -> Free:
    return Sweep.of([end.system for end in ends], reference).to(device).named()


def _in_passes(ends: Sequence[Motion], entries: int) -> list[slice]:
    """For members that each need so many entries of Jacobians."""
    most = max(1, JACOBIAN_ENTRIES // max(entries, 1))
    return [slice(first, first + most) for first in range(0, len(ends), most)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Wave(Motion):
    """u(x, t) = U(x - speed t) exp(i frequency t)."""

    shape: States = field(repr=False)
    turns: tuple[float, ...] = field(repr=False)
    """Per time, along each axis of the space's translations."""

    @classmethod
    def at_rest(cls, state: Equilibrium) -> "Wave":
        shape, turns = States(state.modes, state.resolution), (0.0,) * state.system.space().axes
        return cls(system=state.system, label=state.label, shape=shape, turns=turns)

    @property
    def resolution(self) -> Resolution:
        return self.shape.resolution

    @property
    def marked(self) -> Tensor:
        return self.shape.modes

    @property
    def layout(self) -> Hashable:
        return self.shape.resolution

    @property
    def is_at_rest(self) -> bool:
        return not any(self.turns)

    @property
    def placed_turns(self) -> np.ndarray:
        return np.where(getattr(self.placement, "reflect", False), -1, 1) * np.array(self.turns)

    @property
    def velocity(self) -> tuple[float, ...]:
        """Along each spatial axis."""
        domain = self.system.space().domain
        return tuple((0.0 - self.placed_turns[: len(domain)] * domain).tolist())

    @property
    def speed(self) -> float:
        """Along x; or, where it can also move along y, the size of its velocity."""
        return math.hypot(*self.velocity) if any(self.velocity[1:]) else self.velocity[0]

    @property
    def frequency(self) -> float:
        """At which the phase of a complex field turns."""
        return 2 * math.pi * float(self.placed_turns[len(self.resolution) :].sum())

    @property
    def eigenvalues(self) -> np.ndarray:
        """In the moving frame, by falling real part; of a large state, the leading ones."""
        return self.splitting().values

    @classmethod
    def _trajectories(cls, ends: Sequence[Self], times: Tensor) -> Tensor:
        modes = torch.stack([end.shape.modes for end in ends]).to(times.device)
        modes, turns = modes[:, None].expand(*times.shape, -1), np.array([e.turns for e in ends])
        space = ends[0].system.space(ends[0].resolution)
        for axis in np.flatnonzero(turns.any(0)).tolist():
            modes = space.translate(modes, times * times.new_tensor(turns[:, [axis]]), axis)
        return modes

    def later(self, duration: float) -> tuple["Wave", float]:
        if not any(self.turns):
            return self, duration
        move = self.system.space().translation(self.placed_turns * duration)
        return self.transformed(move), duration

    @classmethod
    def _splittings(
        cls, ends: Sequence[Self], symmetries: Generators, device: torch.device
    ) -> list[Splitting | None]:
        field = ends[0]._field_within(DENSE_SIZE // 2, symmetries, device)
        if field.size > DENSE_SIZE:
            return [end._leading_splitting(field.space.resolution, symmetries) for end in ends]
        results = []
        for part in _in_passes(ends, field.size**2):
            frame, x, tangents = _in_own_frames(field, ends[part])
            free = _own_parameters(ends[part], ends[0].system, device)
            jacobians = frame.jacobian(x, field.size, free)[:, 0]
            results += splittings(jacobians, tangents, None, field.unpack, field.space.resolution)
        return results

    def _leading_splitting(
        self, resolution: Resolution, symmetries: Generators
    ) -> Splitting | None:
        """For a large state, within the span of its leading eigenvectors."""
        frame, x, tangents = _in_own_frames(self.system.field(resolution, symmetries), [self])
        vectors = torch.from_numpy(spectrum(frame, self.shape).vectors)
        _, sizes, basis = torch.linalg.svd(torch.cat([vectors.real, vectors.imag]), False)
        basis = basis[sizes > 1e-6]
        along = frame.linearize(x.expand(1, len(basis), -1).contiguous())
        within = basis @ along.tangent(basis[None]).mT
        return _split_within(frame, basis, within, tangents, None)


def _in_own_frames(field: VectorField, waves: Sequence[Wave]) -> tuple[VectorField, Tensor, Tensor]:
    """The field as each wave sees it, their (batch, 1, size) states, and their group tangents."""
    modes = torch.stack([wave.shape.modes for wave in waves])[:, None]
    x = field.adopt(States(modes, waves[0].resolution))
    turns = x.new_tensor([wave.turns for wave in waves])[:, list(field.shift_axes)]
    tangents = group_tangents(field, x[:, 0])
    does_move = tangents.norm(dim=-1, keepdim=True) > _UNIFORM * x.norm(dim=-1, keepdim=True)
    return in_frame(field, turns), x, tangents * does_move


def _split_within(
    field: VectorField, basis: Tensor, matrix: Tensor, tangents: Tensor, periods: np.ndarray | None
) -> Splitting | None:
    """For one member, whose (1, count, count) matrix acts on the rows of an orthonormal basis."""

    def as_modes(amounts: Tensor) -> Tensor:
        return field.unpack(amounts @ basis)

    resolution = field.space.resolution
    return splittings(matrix, tangents @ basis.T, periods, as_modes, resolution, is_exact=False)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Cycle(Motion):
    """u(t + period) = g u(t), for the symmetry g that `closing` describes."""

    curve: Curves = field(repr=False)
    """One period, on elements from time zero."""
    operation: Operation = field(repr=False)

    @property
    def resolution(self) -> Resolution:
        return self.curve.resolution

    @property
    def marked(self) -> Tensor:
        return self.curve.modes[0, 0]

    @property
    def layout(self) -> Hashable:
        return self.curve.resolution, self.curve.modes.shape[1], mesh_of(self.curve).degree

    @cached_property
    def period(self) -> float:
        return float(mesh_of(self.curve).edges[0, -1])

    @property
    def placed_operation(self) -> Operation:
        move = self.placement
        return move @ self.operation @ move.inverse() if move else self.operation

    @property
    def closing(self) -> str:
        is_plain = self.operation.key == self.system.space().identity.key
        return "none" if is_plain else str(self.placed_operation)

    @property
    def shift(self) -> float:
        """u(x, t + period) = u(x + shift, t), with |shift| at most half the domain.

        Zero if it closes by a mirror.
        """
        space, g = self.system.space(), self.placed_operation
        for axis in space.unmirrored_axes((g,))[:1]:
            if axis < len(space.domain):
                return ((getattr(g, "shift")[axis] + 0.5) % 1 - 0.5) * space.domain[axis]  # noqa: B009
        return 0.0

    @property
    def multipliers(self) -> np.ndarray:
        """By falling size; of a large state, the leading ones."""
        return np.exp(self.splitting().values * self.period)

    def later(self, duration: float) -> tuple["Cycle", float]:
        laps = int(math.copysign(math.ceil(abs(duration) / self.period - 1e-9), duration))
        move = composed(self.placement, power(self.operation, laps))
        return self._placed_by(move), laps * self.period

    @classmethod
    def _trajectories(cls, ends: Sequence[Self], times: Tensor) -> Tensor:
        curves = Curves.concatenate([end.curve for end in ends]).to(times.device)
        periods, space = mesh_of(curves).edges[:, -1:], ends[0].system.space(curves.resolution)
        laps = (times / periods).floor()
        modes, laps = curves.at(times - laps * periods), laps.nan_to_num(0, 0, 0).long()
        for sense in (1, -1):  # apply g to the power of the laps, one binary digit at a time
            counts = (sense * laps).clamp_min(0)
            for digit in range(int(counts.max()).bit_length() if counts.numel() else 0):
                powers = [power(end.operation, sense << digit) for end in ends]
                is_due = (counts >> digit) % 2 == 1
                modes = act_each(space, powers, modes).where(is_due[..., None], modes)
        return modes

    @classmethod
    def _splittings(
        cls, ends: Sequence[Self], symmetries: Generators, device: torch.device
    ) -> list[Splitting | None]:
        field = ends[0]._field_within(floquet.DENSE_SIZE, symmetries, device)
        resolution, results = field.space.resolution, []
        if field.size > floquet.DENSE_SIZE and resolution:
            return [end._leading_splitting(resolution, symmetries, device) for end in ends]
        for part in _in_passes(ends, ends[0].curve.modes.shape[1] * field.size**2):
            curves = Curves.concatenate([end.curve for end in ends[part]]).to(device)
            free = _own_parameters(ends[part], ends[0].system, device)
            mesh, x = mesh_of(curves), field.adopt(curves)
            columns = field.unpack(floquet.flow_derivative(field, mesh, x, free).mT)
            inverses = [power(end.operation, -1) for end in ends[part]]
            monodromy = field.pack(act_linearly(field.space, inverses, columns)).mT
            tangents, periods = _along_cycle(field, x, free), mesh.edges[:, -1].cpu().numpy()
            results += splittings(monodromy, tangents, periods, field.unpack, resolution)
        return results

    def _leading_splitting(
        self, resolution: Resolution, symmetries: Generators, device: torch.device
    ) -> Splitting | None:
        """For a large state, within a Krylov space of the monodromy matrix."""
        field = self.system.field(resolution, symmetries, device)
        x, inverse = field.adopt(self.curve), self.operation.inverse()

        def back(states: Tensor) -> Tensor:
            return field.pack(field.space.act(inverse, field.unpack(states)))

        basis, within = floquet.leading_part(field, x[0, 0], self.period, back)
        tangents = _along_cycle(field, x, {})
        return _split_within(field, basis, within[None], tangents, np.array([self.period]))


def _along_cycle(field: VectorField, x: Tensor, free: Free) -> Tensor:
    """f and the group tangents, (batch, count, size), at the first of each member's states."""
    flow, first = field.rhs(x[:, :1], free), x[:, :1]
    tangents = group_tangents(field, x[:, 0]) / first.norm(dim=-1, keepdim=True)
    return torch.cat([flow / flow.norm(dim=-1, keepdim=True), tangents], dim=1)


def states_at(ends: Sequence[Motion], times: Tensor) -> States:
    """The placed states of each end at its own (batch, count) times: (batch, count, modes).

    They are on the device of the times, and at the finest resolution that any end has.
    """
    parts = groups([(end.system.reference, end.layout) for end in ends])
    common = ends[0].system.space(finest(*(ends[rows[0]].resolution for rows in parts)))

    def placed(some: Sequence[Motion], own_times: Tensor) -> Tensor:
        modes, resolution = type(some[0])._trajectories(some, own_times), some[0].resolution
        modes = act_each(common.resized(resolution), [end.placement for end in some], modes)
        return common.adopt(States(modes, resolution))

    if len(parts) == 1:
        return States(placed(ends, times), common.resolution)
    modes = torch.cat([placed(picked(ends, rows), times[rows]) for rows in parts])
    return States(modes[np.concatenate(parts).argsort().tolist()], common.resolution)


def unplaced_splittings(
    ends: Sequence[Motion], subspaces: Sequence[Generators], device: torch.device = CPU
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
    ends: Sequence[Motion], found: Sequence[Splitting], symmetries: Generators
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


def linearise(ends: Sequence[Motion], symmetries: Generators, device: torch.device = CPU) -> None:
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
