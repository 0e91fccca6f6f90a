"""A batch of curves: states on a mesh, with the values of their free parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.meshes.base import Mesh
from torchorb.runtime.batched import Batched
from torchorb.spaces.base import Resolution, Space, States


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


def even_in_length(space: Space, curve: Curves) -> Tensor:
    """A single curve at even steps of arc length, which no shift in time changes: (25, modes)."""
    states = as_modes(curve.mesh.trace(curve.within(space).real_modes[0], 8).x)
    travelled = np.r_[0, space.norm(states.diff(dim=0)).cumsum(0).numpy()]
    places = np.interp(np.linspace(0, travelled[-1], 25), travelled, np.arange(len(states)))
    below = np.minimum(places.astype(int), len(states) - 2)
    share = torch.tensor(places - below)[:, None]
    return states[below] * (1 - share) + states[below + 1] * share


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
