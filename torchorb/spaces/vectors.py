"""The states of an ODE."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.devices import CPU
from torchorb.runtime.uploads import constant
from torchorb.spaces.base import Coordinates, Space
from torchorb.symmetry.groups import closure, minimal_generators
from torchorb.symmetry.operations import Generators, Matrix, Operation


@cache
def _identity(components: int) -> Matrix:
    return Matrix(np.eye(components))


@dataclass(frozen=True)
class VectorSpace(Space):
    components: int
    generators: Generators
    angles: tuple[int, ...] = ()
    resolution = ()
    domain = ()
    translation_axes = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.components,)

    @property
    def identity(self) -> Operation:
        return _identity(self.components)

    def to_physical(self, modes: Tensor) -> Tensor:
        return modes.real.clone()

    def from_physical(self, values: Tensor) -> Tensor:
        return values.to(torch.complex128)

    def norm(self, modes: Tensor) -> Tensor:
        return torch.linalg.vector_norm(torch.view_as_real(modes), dim=(-2, -1))

    def act(self, operation: Operation, modes: Tensor) -> Tensor:
        assert isinstance(operation, Matrix)
        entries = constant(operation.entries.T, modes.device, modes.dtype)
        return modes @ entries + constant(operation.offset, modes.device, modes.dtype)

    def _turns(self, states: Tensor) -> Tensor:
        """The multiple of 2π nearest each angle; one within rounding of -π counts as π."""
        turns = torch.zeros_like(states.real)
        turns[..., self.angles] = (states.real[..., self.angles] / math.tau - 0.5 - 1e-9).ceil()
        return math.tau * turns

    def wrapped(self, states: Tensor) -> Tensor:
        return states - self._turns(states) if self.angles else states

    def unwrapped(self, modes: Tensor) -> Tensor:
        return modes - self._turns(modes.diff(dim=0, prepend=modes[:1])).cumsum(0)

    def turn_towards(self, target: Tensor, modes: Tensor) -> Matrix:
        if not self.angles:
            return _identity(self.components)
        gap = torch.atleast_2d(target - modes).mean(0)
        return Matrix(np.eye(self.components), self._turns(gap).cpu().numpy())

    def placements(self, target: Tensor, modes: Tensor) -> list[Operation]:
        elements: list[Any] = closure(self.identity, self.generators)
        if not self.angles:
            return elements
        return [self.turn_towards(target, self.act(g, modes)) @ g for g in elements]

    def stabilizer(self, modes: Tensor, tolerance: float = 1e-6) -> Generators:
        """The symmetries that fix the states without whole turns, which fix no linear subspace."""
        others = closure(self.identity, self.generators)[1:]
        return minimal_generators(self.identity, self.fixing(others, modes, tolerance))

    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "VectorCoordinates":
        return VectorCoordinates(self, symmetries, device)


@lru_cache(maxsize=256)
def _fixed_basis(symmetries: Generators, device: torch.device, _exact_keys: Hashable) -> Tensor:
    """Orthonormal rows that span the null space of Σ (g - 1)ᵀ(g - 1)."""
    moved = [g.entries - np.eye(len(g.entries)) for g in symmetries if isinstance(g, Matrix)]
    gaps, vectors = np.linalg.eigh(sum(m.T @ m for m in moved))
    return constant(vectors[:, gaps < 1e-9].T, device)


class VectorCoordinates(Coordinates):
    """u = x @ basis, where the rows of the basis span what the symmetries fix."""

    def __init__(self, space: VectorSpace, symmetries: Generators, device: torch.device) -> None:
        self.space, self.symmetries, self.device = space, symmetries, device
        self._basis = None
        if symmetries:
            self._basis = _fixed_basis(symmetries, device, tuple(g.exact_key for g in symmetries))
        self.wavenumbers = np.zeros(space.components if self._basis is None else len(self._basis))

    def spread(self, x: Tensor) -> Tensor:
        """Coordinates -> real components."""
        return x if self._basis is None else x @ self._basis

    def collect(self, u: Tensor) -> Tensor:
        return u if self._basis is None else u @ self._basis.T

    def pack(self, modes: Tensor) -> Tensor:
        return self.collect(modes.real.contiguous().to(self.device))

    def unpack(self, x: Tensor) -> Tensor:
        return self.spread(x).to(torch.complex128)
