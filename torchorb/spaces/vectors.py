"""The states of an ODE."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Coordinates, Space
from torchorb.symmetry.groups import closure, minimal_generators
from torchorb.symmetry.operations import Generators, Matrix, Operation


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
        return Matrix(np.eye(self.components))

    def to_physical(self, modes: Tensor) -> Tensor:
        return modes.real.clone()

    def from_physical(self, values: Tensor) -> Tensor:
        return values.to(torch.complex128)

    def norm(self, modes: Tensor) -> Tensor:
        return torch.linalg.vector_norm(torch.view_as_real(modes), dim=(-2, -1))

    def act(self, operation: Operation, modes: Tensor) -> Tensor:
        assert isinstance(operation, Matrix)
        entries, offset = (
            torch.from_numpy(a).to(modes) for a in (operation.entries, operation.offset)
        )
        return modes @ entries.T + offset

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
        gap = torch.atleast_2d(target - modes).mean(0)
        return Matrix(np.eye(self.components), self._turns(gap).cpu().numpy())

    def placements(self, target: Tensor, modes: Tensor) -> list[Operation]:
        elements: list[Any] = closure(self.identity, self.generators)
        return [self.turn_towards(target, self.act(g, modes)) @ g for g in elements]

    def stabilizer(self, modes: Tensor, tolerance: float = 1e-6) -> Generators:
        """Without turns, since what those help to fix is no linear subspace."""
        elements = closure(self.identity, self.generators)
        return minimal_generators(
            self.identity, (g for g in elements if self.fixes(g, modes, tolerance))
        )

    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "VectorCoordinates":
        return VectorCoordinates(self, symmetries, device)


class VectorCoordinates(Coordinates):
    """u = x @ basis, where the rows of the basis span what the symmetries fix."""

    def __init__(self, space: VectorSpace, symmetries: Generators, device: torch.device) -> None:
        self.space, self.symmetries, self.device = space, symmetries, device
        self._basis: Tensor | None = None
        size = space.components
        if symmetries:
            moved = [g.entries - np.eye(size) for g in symmetries if isinstance(g, Matrix)]
            gaps, vectors = np.linalg.eigh(sum(m.T @ m for m in moved))
            self._basis = torch.from_numpy(vectors[:, gaps < 1e-9].T.copy()).to(device)
            size = len(self._basis)
        self.wavenumbers = np.zeros(size)

    def spread(self, x: Tensor) -> Tensor:
        """Coordinates -> real components."""
        return x if self._basis is None else x @ self._basis

    def collect(self, u: Tensor) -> Tensor:
        return u if self._basis is None else u @ self._basis.T

    def pack(self, modes: Tensor) -> Tensor:
        return self.collect(modes.real.contiguous().to(self.device))

    def unpack(self, x: Tensor) -> Tensor:
        return self.spread(x).to(torch.complex128)
