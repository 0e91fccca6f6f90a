"""A batch of curves: states on a mesh, with the values of their free parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.meshes.base import Mesh
from torchorb.runtime.batched import Batched
from torchorb.spaces.base import Resolution, Space, States, stacked


@dataclass(frozen=True)
class Curves(Batched):
    modes: Tensor
    """complex128 (batch, sections + 2, modes), origin first and destination last."""
    resolution: Resolution
    mesh: Mesh
    values: Tensor
    """The free parameters: (batch, number of free parameters)."""

    @classmethod
    def single(cls, states: States, mesh: Mesh, values: Sequence[float] = ()) -> "Curves":
        numbers = torch.tensor([list(values)], dtype=torch.float64)
        return cls(states.modes[None], states.resolution, mesh, numbers)

    @property
    def shape(self) -> tuple[object, ...]:
        """Equal for curves that can be stacked."""
        return self.mesh.kind, self.modes.shape[1], getattr(self.mesh, "degree", 0), self.resolution

    @property
    def real_modes(self) -> Tensor:
        return as_real(self.modes)

    def end(self, index: int) -> States:
        """The origin (0) or destination (-1) of a single curve."""
        return States(self.modes[0, index], self.resolution)

    def at(self, times: Tensor) -> Tensor:
        """The modes at (batch, count) times."""
        return as_modes(self.mesh.at(self.real_modes, times))

    def on(self, mesh: Mesh) -> "Curves":
        """The same curves on another mesh, with the ends kept exactly."""
        if mesh is self.mesh:
            return self
        interior = self.at(mesh.times()[:, 1:-1])
        modes = torch.cat([self.modes[:, :1], interior, self.modes[:, -1:]], dim=1)
        return replace(self, modes=modes, mesh=mesh)

    def within(self, space: Space) -> "Curves":
        """The same curves at the resolution of a space."""
        return replace(self, modes=space.adopt(self), resolution=space.resolution)

    def with_ends(self, ends: Tensor) -> "Curves":
        """Move the ends to `ends` (batch, 2, modes), and the tails with them."""
        moves = ends - self.modes[:, [0, -1]]
        blend = progress(self.real_modes)[..., None]
        modes = self.modes + moves[:, :1] * (1 - blend) + moves[:, 1:] * blend
        modes[:, [0, -1]] = ends
        return replace(self, modes=modes)


def stacked_ends(space: Space, curves: Sequence[Curves]) -> Tensor:
    """The first and last states of single curves on any grids: (count, 2, modes) of a space."""
    ends = [States(each.modes[0, :: each.modes.shape[1] - 1], each.resolution) for each in curves]
    return stacked(space, ends)


def shapes_of(space: Space, curves: Curves) -> Tensor:
    """Curves at even steps of arc length, which no shift in time changes: (batch, 25, modes)."""
    states = as_modes(curves.mesh.trace(curves.within(space).real_modes, 8).x)
    travelled = pad(space.norm(states.diff(dim=1)).cumsum(1), (1, 0))
    wanted = travelled[:, -1:] * torch.linspace(0, 1, 25, dtype=torch.float64)
    after = torch.searchsorted(travelled, wanted).clamp(1, states.shape[1] - 1)
    low, high = travelled.gather(1, after - 1), travelled.gather(1, after)
    first, last = (states.take_along_dim(index[..., None], 1) for index in (after - 1, after))
    return first + (last - first) * ((wanted - low) / (high - low)).nan_to_num(0)[..., None]


def even_in_length(space: Space, curve: Curves) -> Tensor:
    """The same for a single curve: (25, modes)."""
    return shapes_of(space, curve)[0]


def progress(x: Tensor) -> Tensor:
    """A smooth step from 0 to 1 along (batch, sections, size) curves, flat in their tails."""
    travelled = torch.linalg.vector_norm(x.diff(dim=1), dim=-1).cumsum(1)
    fraction = pad(travelled / travelled[:, -1:].clamp_min(1e-300), (1, 0))
    return fraction**3 * (10 - 15 * fraction + 6 * fraction**2)


def length_shares(x: Tensor) -> Tensor:
    """The arc length that falls to each node of (batch, nodes, size) curves: (batch, nodes)."""
    chords = torch.linalg.vector_norm(x.diff(dim=1), dim=-1)
    return (pad(chords, (1, 0)) + pad(chords, (0, 1))) / 2


def as_real(modes: Tensor) -> Tensor:
    """Complex -> interleaved real and imaginary parts."""
    return torch.view_as_real(modes).flatten(-2)


def as_modes(real: Tensor) -> Tensor:
    return torch.view_as_complex(real.contiguous().unflatten(-1, (-1, 2)))
