"""Real fields on a periodic interval or rectangle."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.runtime.uploads import constant
from torchorb.spaces.base import Coordinates, Resolution, Resolved
from torchorb.spaces.fields import FieldSpace
from torchorb.spaces.fourier import spectra
from torchorb.spaces.fourier.basis import invariant_basis
from torchorb.spaces.fourier.spectra import Grid, Layout, fft_size, layout_of
from torchorb.symmetry.operations import Generators, Symmetry

MAX_POINTS = {1: 16384, 2: 512}
"""Per axis, by the number of axes."""


@dataclass(frozen=True, kw_only=True)
class FourierSpace(FieldSpace):
    dealias: bool = False

    @property
    def layout(self) -> Layout:
        return layout_of(self.components, self.resolution)

    @property
    def points_per_wave(self) -> int:
        return 3 if self.dealias else 2

    @property
    def highest(self) -> tuple[int, ...]:
        return tuple((points - 1) // self.points_per_wave for points in self.resolution)

    def to_physical(self, modes: Tensor) -> Tensor:
        values = Grid(self.layout, []).to_physical(modes.unflatten(-1, self.layout.shape))
        return values.reshape(*modes.shape[:-1], *self.shape)

    def from_physical(self, values: Tensor) -> Tensor:
        return Grid(self.layout, []).to_spectral(values).flatten(-len(self.shape))

    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "FourierCoordinates":
        return FourierCoordinates(self, symmetries, device)

    # Resolution

    def adopt(self, states: Resolved) -> Tensor:
        source = layout_of(self.components, states.resolution)
        return spectra.resample(source, states.modes, self.resolution)

    def with_points(self, points: int) -> Resolution:
        if (limit := MAX_POINTS[len(self.resolution)]) < points:
            raise InputError(f"N = {points} is too large for memory; the limit is {limit}")
        return (points,) * len(self.resolution)

    def grown(self, factor: float, symmetries: Generators = ()) -> Resolution:
        shifts = [a for g in _translations(symmetries) for a in g.shift]
        multiple = math.lcm(*(Fraction(a).limit_denominator(16).denominator for a in shifts))
        limit = MAX_POINTS[len(self.resolution)]
        return tuple(max(n, min(fft_size(factor * n, multiple), limit)) for n in self.resolution)

    def holding(self, modes: Tensor, left_out: float) -> Resolution:
        number = self._last_order(modes, left_out, self.layout.shells)
        return (self.points_per_wave * number + 2,) * len(self.resolution)

    def exact_on_grid(self, symmetries: Generators) -> Generators:
        """The symmetries less any translation off the grid's points, which aliasing breaks."""
        cells = {
            g: np.multiply(g.shift[: len(self.domain)], self.resolution)
            for g in _translations(symmetries)
        }
        broken = [g for g, count in cells.items() if abs(count - count.round()).max() > 1e-6]
        return symmetries if self.dealias else tuple(g for g in symmetries if g not in broken)

    def wave(self, number: int, axis: int = 0, phase: float = 0.0) -> Tensor:
        if not 1 <= number <= self.highest[axis]:
            return super().wave(number, axis, phase)
        points, later = self.resolution[axis], len(self.resolution) - 1 - axis
        turns = number * torch.arange(points, dtype=torch.float64) / points + phase
        values = (2 * math.pi * turns).sin().view(-1, *[1] * later)
        return self.from_physical(values.expand(self.shape).contiguous())


def _translations(symmetries: Generators) -> list[Symmetry]:
    return [g for g in symmetries if isinstance(g, Symmetry) and not any(g.reflect)]


class FourierCoordinates(Coordinates):
    """Coordinates with |x|² = mean(u²)."""

    space: FourierSpace

    def __init__(self, space: FourierSpace, symmetries: Generators, device: torch.device) -> None:
        self.space, self.symmetries, self.device = space, symmetries, device
        operations = tuple(g for g in symmetries if isinstance(g, Symmetry))
        layout = space.layout
        self._basis = invariant_basis(
            layout, operations, space.highest, space.fixed_means, space.pairs, device
        )
        self.components = layout.component[self._basis.modes]
        self.wavenumbers = layout.lengths[self._basis.modes]
        self.unit = math.sqrt(math.prod(space.domain))
        self.shift_axes = space.unmirrored_axes(symmetries)

    @cached_property
    def mode(self) -> Tensor:
        """For each coordinate, the index of one of the modes that it moves."""
        return constant(self._basis.modes, self.device, torch.int64)

    def pack(self, modes: Tensor) -> Tensor:
        modes = modes.to(self.device).resolve_conj()
        return self._basis.project(torch.view_as_real(modes).flatten(-2))

    def unpack(self, x: Tensor) -> Tensor:
        return torch.view_as_complex(self._basis.embed(x).unflatten(-1, (-1, 2)))
