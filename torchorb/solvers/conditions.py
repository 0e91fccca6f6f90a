"""What a curve of finite duration must meet: itself, or the manifolds of two ends."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchorb.equations.base import VectorField
from torchorb.meshes.elements import ElementMesh
from torchorb.symmetry.operations import Operation


def _translated(field: VectorField, modes: Tensor, shifts: Tensor) -> Tensor:
    for axis, shift in zip(field.shift_axes, shifts.unbind(-1), strict=True):
        modes = field.space.translate(modes, shift, axis)
    return field.pack(modes)


@dataclass(frozen=True)
class Closure:
    """u(T) is `operation` u(0), translated by the curve's shifts.

    Cycles of a conservative system come in families, of which `excess`, zero at the wanted level of
    the first integral, picks one.
    """

    field: VectorField
    operation: Operation
    excess: Callable[[Tensor], Tensor] | None = None
    is_ring = True

    def rows(self, ends: Tensor, values: Tensor, units: Tensor) -> Tensor:
        first, last = ends.unbind(-2)
        image = self.field.space.act(self.operation, self.field.unpack(first))
        rows = (last - _translated(self.field, image, values)) / units[:, 0]
        return rows if self.excess is None else torch.cat([rows, self.excess(first)[..., None]], -1)

    def dragged(self, mesh: ElementMesh) -> Tensor:
        return mesh.times() / mesh.edges[:, -1:]

    def stretches(self, mesh: ElementMesh) -> Tensor:
        return torch.ones_like(mesh.lengths)[:, None]


@dataclass(frozen=True)
class Footing:
    """A state on an end, in the coordinates of a field, and what must hold beside it."""

    state: Tensor
    slopes: Tensor
    """Its derivative in each free parameter: (free, size)."""
    directions: Tensor
    """At an origin the unstable ones; at a destination the normals of the stable ones."""
    period: float
    """Zero unless the end is a cycle."""
    pull: float
    """The weight of the whole distance from the state. The linear conditions err by the square of
    that distance, so with a weight equal to it the curve is held near the end at no further cost.
    """


@dataclass(frozen=True)
class Manifolds:
    """A curve leaves a state by its unstable directions, and reaches one by its stable ones.

    Both states keep their phases, and the time between them is an unknown instead: for each end
    that is a cycle, the elements on that side of s = 0 stretch. The shifts move the destination.
    """

    field: VectorField
    origin: Footing
    destination: Footing
    parameters: Tensor
    """The values of the free ones at which the footings were found."""
    width: float
    """Of the part of the curve that lies between the tails."""
    is_ring = False

    def offsets(self, ends: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        (first, last), count = ends.unbind(-2), len(self.parameters)
        last = _translated(self.field, self.field.unpack(last), -values[..., count:])
        moves = values[..., :count] - self.parameters
        return (
            first - self.origin.state - moves @ self.origin.slopes,
            last - self.destination.state - moves @ self.destination.slopes,
        )

    def rows(self, ends: Tensor, values: Tensor, units: Tensor) -> Tensor:
        early, late = (each / units[0] for each in self.offsets(ends, values))
        leaving = torch.linalg.qr((self.origin.directions / units[0]).T).Q
        normals = torch.linalg.qr((self.destination.directions * units[0]).T).Q
        exact = early - early @ leaving @ leaving.T, late @ normals
        return torch.cat([*exact, self.origin.pull * early, self.destination.pull * late], dim=-1)

    def dragged(self, mesh: ElementMesh) -> Tensor:
        times = mesh.times()
        step = torch.sigmoid(2 * times / self.width)
        return (step - step[:, :1]) / (step[:, -1:] - step[:, :1])

    def stretches(self, mesh: ElementMesh) -> Tensor:
        """Without a cycle there is one that does nothing, so that some unknown is always left."""
        middles = (mesh.edges[:, 1:] + mesh.edges[:, :-1]) / 2
        pinned = mesh.edges[:, 1:-1].gather(1, mesh.edges[:, 1:-1].abs().argmin(1, keepdim=True))
        shares = [
            ((middles - pinned) * side > 0) * (-middles.abs() / max(self.width, end.period)).exp()
            for side, end in ((-1, self.origin), (1, self.destination))
            if end.period
        ]
        return torch.stack(shares or [0 * middles], dim=1)
