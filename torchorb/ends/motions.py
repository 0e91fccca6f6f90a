"""Ends that move: travelling waves and cycles. An equilibrium can stand among them as a wave."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.ends import floquet
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.segments import mesh_of
from torchorb.ends.spectrum import DENSE_SIZE, Spectrum, spectrum
from torchorb.equations.base import System, VectorField
from torchorb.equations.frames import in_frame, slides
from torchorb.meshes.curves import Curves
from torchorb.spaces.base import Resolution, States
from torchorb.symmetry.operations import Generators, Operation

_NEUTRAL_MULTIPLIER = 1e-4  # the accuracy of a double one, as a conserved quantity gives
_NEUTRAL_RATE = 1e-6  # of the leading eigenvalues


class Splitting(NamedTuple):
    """The linearised flow at an end's state, within a subspace. Directions are modes, as rows."""

    values: np.ndarray
    """Rates of growth, by falling real part."""
    neutral: np.ndarray
    trivial: np.ndarray
    """The neutral ones that only move along the end."""
    vectors: Tensor
    """The real and the imaginary parts of the eigenvectors: (2, count, modes)."""
    leaving: Tensor
    """They span the unstable directions."""
    normals: Tensor
    """They span what is normal to the stable directions."""
    resolution: Resolution
    is_exact: bool = True
    """A large state has no left eigenvectors at hand, so its normals are only a stand-in."""


def _trivial(values: np.ndarray, matrix: Tensor, tangents: Tensor) -> np.ndarray:
    """Which eigenvalues belong to the tangents; under a mirror, a translation has -1."""
    _, sizes, span = torch.linalg.svd(tangents, full_matrices=False)
    span, trivial = span[sizes > 1e-6 * sizes.sum()], np.zeros(len(values), bool)
    for own in np.linalg.eigvals((span @ matrix @ span.T).numpy()):
        trivial[np.where(trivial, np.inf, abs(values - own)).argmin()] = True
    return trivial


def _split(
    field: VectorField, basis: Tensor | None, matrix: Tensor, tangents: Tensor, period: float
) -> Splitting:
    """`matrix` is the Jacobian, or with a period the map round a cycle, within a basis if given."""
    from scipy.linalg import schur

    def rates_of(values: np.ndarray) -> np.ndarray:
        return np.log(np.where(values, values, 1e-300) + 0j) / period if period else values + 0j

    values, vectors = np.linalg.eig(matrix.numpy())
    rates = rates_of(values)
    order = np.lexsort((-rates.imag, -rates.real))
    rates, vectors = rates[order], vectors.T[order].astype(complex)
    trivial = _trivial(values[order], matrix, tangents if basis is None else tangents @ basis.T)
    noise = _NEUTRAL_MULTIPLIER / period if period else _NEUTRAL_RATE * abs(rates[:10]).max()
    neutral = trivial | (abs(rates.real) <= noise)
    edge = max(noise, 1.01 * abs(rates[neutral].real).max(initial=0))

    def spanning(entries: np.ndarray, least: float) -> np.ndarray:
        def is_wanted(real: float, imaginary: float) -> bool:
            return bool(rates_of(np.array(complex(real, imaginary))).real > least)

        _, columns, count = schur(entries, sort=is_wanted)
        return columns[:, :count].T

    def as_modes(rows: np.ndarray) -> Tensor:
        x = torch.from_numpy(np.ascontiguousarray(rows))
        return field.unpack(x if basis is None else x @ basis)

    entries = matrix.numpy()
    return Splitting(
        rates, neutral, trivial, as_modes(np.stack([vectors.real, vectors.imag])),
        as_modes(spanning(entries, edge)),
        as_modes(spanning(entries.T if basis is None else entries, -edge)),
        field.space.resolution, basis is None,
    )  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(ABC):
    """A solution that repeats itself up to symmetry, with one state on it marked as at time zero.

    It is held as found, and a `placement` carries it to where it is wanted.
    """

    system: System = field(repr=False)
    label: str = ""
    defect: float = math.nan
    error: float = math.nan
    placement: Operation | None = field(default=None, repr=False)
    _splittings: dict[Generators, Splitting] = field(default_factory=dict, repr=False)

    @property
    @abstractmethod
    def resolution(self) -> Resolution: ...

    @property
    def period(self) -> float:
        """Zero, unless it is a cycle."""
        return 0.0

    @abstractmethod
    def _unplaced(self, times: Tensor) -> Tensor: ...

    @abstractmethod
    def _linearised(self, symmetries: Generators) -> Splitting: ...

    @abstractmethod
    def later(self, duration: float) -> tuple[Self, float]:
        """With the marked state at least that much later, or earlier; and how much it is."""

    def _placed(self, modes: Tensor, resolution: Resolution) -> Tensor:
        space = self.system.space(resolution)
        return modes if self.placement is None else space.act(self.placement, modes)

    def states(self, times: Tensor) -> States:
        return States(self._placed(self._unplaced(times), self.resolution), self.resolution)

    def at(self, times: np.ndarray | list[float]) -> np.ndarray:
        """The states in physical space at any times: (len(times), state...)."""
        wanted = torch.tensor(np.atleast_1d(times), dtype=torch.float64)
        return self.system.to_physical(self.states(wanted)).numpy()

    @property
    def modes(self) -> Tensor:
        return self.states(torch.zeros(1, dtype=torch.float64)).modes[0]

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

    def transformed(self, operation: Operation) -> Self:
        return replace(self, placement=operation @ self.placement if self.placement else operation)

    def splitting(self, symmetries: Generators = ()) -> Splitting:
        if move := self.placement:
            symmetries = tuple(move.inverse() @ g @ move for g in symmetries)
        known = (s for key, s in self._splittings.items() if _keys(key) == _keys(symmetries))
        if (found := next(known, None)) is None:
            found = self._splittings[symmetries] = self._linearised(symmetries)
        zero = self._placed(found.vectors.new_zeros(found.vectors.shape[-1]), found.resolution)
        parts = (found.vectors, found.leaving, found.normals)
        vectors, leaving, normals = (self._placed(each, found.resolution) - zero for each in parts)
        return found._replace(vectors=vectors, leaving=leaving, normals=normals)

    def spectrum(self, symmetries: Generators = ()) -> Spectrum:
        found, coarse = self.splitting(symmetries), self.system.space().coordinates(symmetries)
        real, imaginary = coarse.adopt(States(found.vectors, found.resolution)).numpy()
        return Spectrum(found.values, real + 1j * imaginary, found.neutral, found.trivial)

    @property
    def unstable_dimension(self) -> int:
        return len(self.splitting().leaving)

    @property
    def neutral_dimension(self) -> int:
        return int(self.splitting().neutral.sum())

    def _field_within(self, size: int, symmetries: Generators) -> VectorField:
        """On its own grid if that has at most so many unknowns, or else on a coarser one."""
        own = self.system.field(self.resolution, symmetries)
        coarser = tuple(map(min, self.resolution, self.system.space().grown(4 / 3)))
        return own if own.size <= size else self.system.field(coarser, symmetries)


def _keys(symmetries: Generators) -> list[object]:
    return [g.key for g in symmetries]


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

    def _unplaced(self, times: Tensor) -> Tensor:
        modes, space = self.shape.modes.expand(len(times), -1), self.system.space(self.resolution)
        for axis in np.flatnonzero(self.turns).tolist():
            modes = space.translate(modes, times * self.turns[axis], axis)
        return modes

    def later(self, duration: float) -> tuple["Wave", float]:
        if not any(self.turns):
            return self, duration
        move = self.system.space().translation(self.placed_turns * duration)
        return self.transformed(move), duration

    def _linearised(self, symmetries: Generators) -> Splitting:
        still = self._field_within(DENSE_SIZE // 2, symmetries)
        frame = in_frame(still, torch.tensor([self.turns[a] for a in still.shift_axes]).double())
        x = still.adopt(self.shape)[None, None]
        tangents = slides(still, x)[0, 0] if still.shift_axes else x[0, :0]
        tangents = tangents[tangents.norm(dim=1) > 1e-7 * x.norm()]
        if still.size <= DENSE_SIZE:
            return _split(still, None, frame.jacobian(x, still.size)[0, 0], tangents, 0.0)
        vectors = torch.from_numpy(spectrum(frame, self.shape).vectors)
        _, sizes, basis = torch.linalg.svd(torch.cat([vectors.real, vectors.imag]), False)
        basis = basis[sizes > 1e-6]
        along = frame.linearize(x.expand(len(basis), 1, -1).contiguous())
        return _split(still, basis, basis @ along.tangent(basis[:, None])[:, 0].T, tangents, 0.0)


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

    def _power(self, count: int) -> Operation:
        result, g = self.system.space().identity, self.operation
        for _ in range(abs(count)):
            result = result @ (g if count > 0 else g.inverse())
        return result

    def _unplaced(self, times: Tensor) -> Tensor:
        laps, space = (times / self.period).floor(), self.system.space(self.resolution)
        modes = self.curve.at((times - laps * self.period)[None])[0]
        for lap in laps[laps != 0].unique().tolist():
            modes[laps == lap] = space.act(self._power(int(lap)), modes[laps == lap])
        return modes

    def later(self, duration: float) -> tuple["Cycle", float]:
        laps = int(math.copysign(math.ceil(abs(duration) / self.period - 1e-9), duration))
        move = self.placement @ self._power(laps) if self.placement else self._power(laps)
        return replace(self, placement=move), laps * self.period

    def _linearised(self, symmetries: Generators) -> Splitting:
        field = self._field_within(floquet.DENSE_SIZE, symmetries)
        x, home = field.adopt(self.curve)[0], self.operation.inverse()

        def back(states: Tensor) -> Tensor:
            return field.pack(field.space.act(home, field.unpack(states)))

        tangents = field.rhs(x[None, :1])[0]
        if field.shift_axes:
            tangents = torch.cat([tangents / tangents.norm(), slides(field, x[0]) / x[0].norm()])
        if field.size > floquet.DENSE_SIZE and self.resolution:
            return _split(
                field, *floquet.leading_part(field, x[0], self.period, back), tangents, self.period
            )
        columns = floquet.transfer_matrix(field, mesh_of(self.curve), x).T
        return _split(field, None, (back(columns) - back(0 * columns)).T, tangents, self.period)
