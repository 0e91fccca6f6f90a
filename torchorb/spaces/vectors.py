"""The states of an ODE."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Coordinates, Space
from torchorb.symmetry.operations import Generators, Matrix, Operation


@dataclass(frozen=True)
class VectorSpace(Space):
    components: int
    generators: Generators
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
        return modes @ torch.from_numpy(operation.entries.T).to(modes)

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
