"""Spaces of states, and real coordinates on their symmetric subspaces.

A state is a flat complex128 vector of `modes`: the Fourier coefficients of a field, or the
components of an ODE. Whatever keeps modes keeps their `resolution` beside them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.runtime.batched import by_groups
from torchorb.runtime.devices import CPU
from torchorb.symmetry.groups import closure, minimal_generators
from torchorb.symmetry.operations import Generators, Operation

Resolution = tuple[int, ...]
"""Grid points along each spatial axis; empty for an ODE."""


class Resolved(Protocol):
    @property
    def modes(self) -> Tensor: ...

    @property
    def resolution(self) -> Resolution: ...


@dataclass(frozen=True)
class States:
    """Modes (..., modes) and their resolution."""

    modes: Tensor
    resolution: Resolution


def finest(*resolutions: Resolution) -> Resolution:
    return tuple(max(counts) for counts in zip(*resolutions, strict=True))


class Space(ABC):
    """All states of one resolution: their norm, their grid and how symmetries act on them.

    The defaults describe a state that has no spatial axis.
    """

    components: int
    resolution: Resolution
    domain: tuple[float, ...]
    """The length of each spatial axis."""
    generators: Generators
    """The declared discrete symmetries."""
    translation_axes: tuple[int, ...]
    """The axes along which every translation is a symmetry."""
    angles: tuple[int, ...] = ()
    """The components that are taken modulo 2π."""

    @property
    def axes(self) -> int:
        """How many numbers a translation has."""
        return len(self.resolution)

    @property
    def walls(self) -> tuple[bool, ...]:
        """Which spatial axes have walls, and so Chebyshev points; the others are periodic."""
        return (False,) * len(self.resolution)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one state in physical space."""

    @property
    @abstractmethod
    def identity(self) -> Operation: ...

    @abstractmethod
    def to_physical(self, modes: Tensor) -> Tensor:
        """(..., modes) complex -> (..., state...) real."""

    @abstractmethod
    def from_physical(self, values: Tensor) -> Tensor:
        """(..., state...) real -> (..., modes) complex."""

    @abstractmethod
    def norm(self, modes: Tensor) -> Tensor:
        """|q| over the last axis: Euclidean for an ODE, sqrt(∫ q² dx) for a field."""

    @abstractmethod
    def act(self, operation: Operation, modes: Tensor) -> Tensor: ...

    @abstractmethod
    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "Coordinates": ...

    # Resolution

    def adopt(self, states: Resolved) -> Tensor:
        """The modes of states of any resolution, padded or cut to this one."""
        return states.modes

    def with_points(self, points: int) -> Resolution:
        """The resolution that a user means by N = `points`."""
        raise InputError("N sets a spatial grid, and this system is an ODE")

    def grown(self, factor: float, symmetries: Generators = ()) -> Resolution:
        """A resolution at least `factor` times this one, or the largest allowed."""
        return self.resolution

    def growth_for(self, modes: Tensor, reduction: float) -> float:
        """By how much to grow, if the spectrum goes on decaying, to cut the error so many times."""
        return 1.0

    def holding(self, modes: Tensor, left_out: float) -> Resolution:
        """The least resolution at which solvers drop no more of the modes than `left_out`."""
        return self.resolution

    def tail(self, modes: Tensor) -> float:
        """The size of the last fifth of the spectrum, relative to its largest entry."""
        return 0.0

    def defect(self, residual: Tensor) -> Tensor:
        """The norm in which a residual on this grid is judged."""
        return self.norm(residual)

    def exact_on_grid(self, symmetries: Generators) -> Generators:
        """Those of the symmetries that aliasing does not break."""
        return symmetries

    def wave(self, number: int, axis: int = 0, phase: float = 0.0) -> Tensor:
        """The modes of sin(2π (number x / L + phase)) in every component."""
        raise InputError("a wave needs a PDE whose coarsest grid holds it")

    # Angles

    def wrapped(self, states: Tensor) -> Tensor:
        """The same states with every angle in (-π, π]."""
        return states

    def unwrapped(self, modes: Tensor) -> Tensor:
        """(count, modes) successive states, without the jumps that wrapping leaves."""
        return modes

    def turn_towards(self, target: Tensor, modes: Tensor) -> Operation:
        """The whole turns that take `modes` nearest `target`."""
        return self.identity

    # Symmetries

    def translation(self, shift: Sequence[float] | np.ndarray) -> Operation:
        """u(x) -> u(x + shift * L), with one shift for each axis."""
        return self.identity

    def step(self, axis: int, shift: float) -> Any:
        """The translation along one axis."""
        return self.translation(np.eye(self.axes)[axis] * shift)

    def unmirrored_axes(self, symmetries: Generators) -> tuple[int, ...]:
        """The translation axes that none of the symmetries reverses."""
        flips = [getattr(g, "reflect", ()) for g in symmetries]
        return tuple(a for a in self.translation_axes if not any(each[a] for each in flips))

    def translation_rate(self, modes: Tensor, axis: int) -> Tensor:
        """The derivative of `translate` with respect to the shift, at zero."""
        raise InputError("an ODE has no spatial axis to shift along")

    def translate(self, modes: Tensor, shift: Tensor, axis: int) -> Tensor:
        """u(x) -> u(x + shift * L) along an axis; `shift` broadcasts against modes[..., 0]."""
        rates = self.translation_rate(modes.new_ones(modes.shape[-1]), axis)
        return modes * torch.exp(shift[..., None] * rates)

    def fitting_shift(self, target: Tensor, modes: Tensor) -> np.ndarray:
        """The translation, along the invariant axes, that takes `modes` nearest `target`."""
        return np.zeros(self.axes)

    def period_counts(self, modes: Tensor, tolerance: float = 1e-6) -> list[int]:
        """How often the states repeat along each axis: 0 if uniform, 1 if it is not invariant."""
        return []

    def placements(self, target: Tensor, modes: Tensor) -> list[Operation]:
        """Each discrete symmetry, followed by the translation that best fits modes to target."""
        return closure(self.identity, self.generators)

    def standard_placements(self, modes: Tensor) -> list[Operation]:
        """The operations among which the standard copy of a state is chosen."""
        return closure(self.identity, self.generators)

    def mirror_moves(self, modes: Tensor, symmetries: Generators) -> list[Operation]:
        """Translations that could bring a mirror of the state onto one of `symmetries`."""
        return [self.identity]

    def align(self, target: Tensor, modes: Tensor) -> tuple[Operation, float]:
        """The symmetry g that minimises |target - g modes|, and that distance."""
        candidates = self.placements(target, modes)
        gaps = [
            torch.linalg.vector_norm(self.norm(target - self.act(g, modes))) for g in candidates
        ]
        values = torch.stack(gaps).tolist()
        return candidates[int(np.argmin(values))], min(values)

    def fixing(
        self, operations: Sequence[Operation], modes: Tensor, tolerance: float = 1e-6
    ) -> list[Operation]:
        """The operations that move no state in (..., modes) by over `tolerance` of the largest."""
        if not operations:
            return []
        gaps = torch.stack([self.norm(self.act(g, modes) - modes).max() for g in operations])
        return list(compress(operations, (gaps <= tolerance * self.norm(modes).max()).tolist()))

    def distances(self, target: Tensor, states: Tensor) -> Tensor:
        """The distance that `align` gives, for each of (count, modes) states."""
        copies = torch.stack([self.act(g, states) for g in closure(self.identity, self.generators)])
        return self.norm(self.wrapped(copies - target)).amin(0)

    def fixes(self, operation: Operation, modes: Tensor, tolerance: float = 1e-6) -> bool:
        return bool(self.fixing([operation], modes, tolerance))

    def stabilizer(self, modes: Tensor, tolerance: float = 1e-6) -> Generators:
        """Generators of the discrete symmetries that fix every state in (..., modes)."""
        fixing = self.fixing(self.placements(modes, modes), modes, tolerance)
        return minimal_generators(self.identity, fixing)

    def resized(self, resolution: Resolution) -> Self:
        return self


def stacked(space: Space, states: Sequence[Resolved]) -> Tensor:
    """The modes of states of any resolutions, in one space and along a new first axis."""
    resolutions = [each.resolution for each in states]

    def adopted(members: list[int]) -> Tensor:
        modes = torch.stack([states[member].modes for member in members])
        return space.adopt(States(modes, resolutions[members[0]]))

    if len(set(resolutions)) == 1:
        return adopted(list(range(len(states))))
    return torch.stack(by_groups(resolutions, adopted))


class Coordinates(ABC):
    """Real orthogonal coordinates x, (..., size), of the states that some symmetries fix.

    Solvers thus neither store nor multiply the entries that a symmetry determines. Coordinates are
    ordered from the largest scales to the smallest.
    """

    space: Space
    symmetries: Generators
    device: torch.device
    wavenumbers: np.ndarray
    """For each coordinate, the length of its integer wavevector; zeros for an ODE."""
    components: np.ndarray
    """For each coordinate of a field, the component that it moves."""
    unit: float = 1.0
    """The norm of a state with |x| = 1."""
    shift_axes: tuple[int, ...] = ()
    """Axes along which a translation keeps states inside this subspace."""

    @property
    def size(self) -> int:
        return len(self.wavenumbers)

    @abstractmethod
    def pack(self, modes: Tensor) -> Tensor:
        """Project modes of this space, from any device, onto the subspace."""

    @abstractmethod
    def unpack(self, x: Tensor) -> Tensor: ...

    def adopt(self, states: Resolved) -> Tensor:
        """Project states of any resolution."""
        return self.pack(self.space.adopt(states))

    def length(self, x: Tensor) -> Tensor:
        """`Space.norm` of the states with these coordinates."""
        return torch.linalg.vector_norm(x, dim=-1) * self.unit
