"""Real fields on a periodic interval or rectangle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.spaces import isotropy, spectra
from torchorb.spaces.base import Coordinates, Resolution, Resolved, Space
from torchorb.spaces.fourier_basis import invariant_basis
from torchorb.spaces.spectra import Grid, Layout, fft_size, layout_of
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Generators, Operation, Symmetry

MAX_POINTS = {1: 16384, 2: 512}
"""Per axis, by the number of axes."""


@dataclass(frozen=True)
class FourierSpace(Space):
    components: int
    resolution: Resolution
    domain: tuple[float, ...]
    generators: Generators = ()
    translation_axes: tuple[int, ...] = ()
    zero_mean: bool = False
    dealias: bool = False

    @property
    def layout(self) -> Layout:
        return layout_of(self.components, self.resolution)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[self.components] * (self.components > 1), *self.resolution)

    @property
    def identity(self) -> Symmetry:
        return self.translation([0] * len(self.resolution))

    @property
    def points_per_wave(self) -> int:
        return 3 if self.dealias else 2

    @property
    def highest(self) -> tuple[int, ...]:
        """The largest wavenumber index that the solvers use, along each axis."""
        return tuple((points - 1) // self.points_per_wave for points in self.resolution)

    def to_physical(self, modes: Tensor) -> Tensor:
        values = Grid(self.layout, []).to_physical(modes.unflatten(-1, self.layout.shape))
        return values.reshape(*modes.shape[:-1], *self.shape)

    def from_physical(self, values: Tensor) -> Tensor:
        return Grid(self.layout, []).to_spectral(values).flatten(-len(self.shape))

    def norm(self, modes: Tensor) -> Tensor:
        weight = self.layout.multiplicity * math.prod(self.domain)
        squares = torch.view_as_real(modes).flatten(-2).square()
        return (squares @ torch.from_numpy(weight.repeat(2)).to(modes.device)).sqrt()

    def act(self, operation: Operation, modes: Tensor) -> Tensor:
        assert isinstance(operation, Symmetry)
        return spectra.act(self.layout, operation, modes)

    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "FourierCoordinates":
        return FourierCoordinates(self, symmetries, device)

    # Resolution

    def resized(self, resolution: Resolution) -> Self:
        return replace(self, resolution=resolution)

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

    def _sizes(self, modes: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's largest size, and how far out it lies, with 1 at the highest in use."""
        sizes = modes.reshape(-1, modes.shape[-1]).abs().amax(0).cpu().numpy()
        return sizes, (abs(self.layout.numbers) / np.maximum(self.highest, 1)).max(axis=1)

    def growth_for(self, modes: Tensor, reduction: float) -> float:
        sizes, reach = self._sizes(modes)
        drop = sizes[reach >= 0.43].max() / max(sizes[reach >= 0.83].max(), 1e-300)
        # The decay between those two shells slows further out, so count on only 0.6 of it.
        decay = 0.6 * math.log(max(drop, 1.0)) / 0.4
        return 1 + math.log(reduction) / max(decay, 1e-2)

    def holding(self, modes: Tensor, left_out: float) -> Resolution:
        squares = self._sizes(modes)[0] ** 2 * self.layout.multiplicity * math.prod(self.domain)
        from_shell_on = np.bincount(self.layout.shells, squares)[::-1].cumsum()[::-1]
        number = np.flatnonzero(from_shell_on > left_out**2).max(initial=0)
        return (self.points_per_wave * int(number) + 2,) * len(self.resolution)

    def tail(self, modes: Tensor) -> float:
        sizes, reach = self._sizes(modes)
        return float(sizes[reach >= 0.8].max() / max(sizes.max(), 1e-300))

    def exact_on_grid(self, symmetries: Generators) -> Generators:
        """Aliasing breaks a translation that does not map the grid to itself."""
        cells = {g: np.multiply(g.shift, self.resolution) for g in _translations(symmetries)}
        broken = [g for g, count in cells.items() if abs(count - count.round()).max() > 1e-6]
        return symmetries if self.dealias else tuple(g for g in symmetries if g not in broken)

    def wave(self, number: int, axis: int = 0, phase: float = 0.0) -> Tensor:
        if not 1 <= number <= self.highest[axis]:
            return super().wave(number, axis, phase)
        points, later = self.resolution[axis], len(self.resolution) - 1 - axis
        turns = number * torch.arange(points, dtype=torch.float64) / points + phase
        values = (2 * math.pi * turns).sin().view(-1, *[1] * later)
        return self.from_physical(values.expand(self.shape).contiguous())

    # Symmetries

    def translation(self, shift: Sequence[float] | np.ndarray) -> Symmetry:
        return Symmetry([False] * len(self.resolution), list(shift), [1] * self.components)

    def translation_rate(self, modes: Tensor, axis: int) -> Tensor:
        return modes * torch.from_numpy(2j * np.pi * self.layout.numbers[:, axis]).to(modes.device)

    def fitting_shift(self, target: Tensor, modes: Tensor) -> np.ndarray:
        overlap = (target.conj() * modes).reshape(-1, modes.shape[-1]).sum(0).cpu().numpy()
        weighted = overlap * self.layout.multiplicity
        return spectra.best_shift(self.layout, weighted, self.translation_axes)

    def period_counts(self, modes: Tensor, tolerance: float = 1e-6) -> list[int]:
        sizes, _ = self._sizes(modes)
        active = self.layout.numbers[sizes > tolerance * sizes.max()]
        return [
            int(np.gcd.reduce(active[:, axis])) if axis in self.translation_axes else 1
            for axis in range(len(self.resolution))
        ]

    def placements(self, target: Tensor, modes: Tensor) -> list[Operation]:
        elements: list[Any] = closure(self.identity, self.generators)
        shifts = (self.fitting_shift(target, self.act(g, modes)) for g in elements)
        return [self.translation(shift) @ g for shift, g in zip(shifts, elements, strict=True)]

    def stabilizer(self, modes: Tensor, tolerance: float = 1e-6) -> Generators:
        return isotropy.stabilizer(self, modes, tolerance)

    def standard_placements(self, modes: Tensor) -> list[Operation]:
        return isotropy.standard_placements(self, self.layout.numbers, modes)

    def mirror_moves(self, modes: Tensor, symmetries: Generators) -> list[Operation]:
        return isotropy.mirror_moves(self, modes, symmetries)


def _translations(symmetries: Generators) -> list[Symmetry]:
    return [g for g in symmetries if isinstance(g, Symmetry) and not any(g.reflect)]


class FourierCoordinates(Coordinates):
    """Coordinates with |x|² = mean(u²)."""

    space: FourierSpace

    def __init__(self, space: FourierSpace, symmetries: Generators, device: torch.device) -> None:
        self.space, self.symmetries, self.device = space, symmetries, device
        operations = tuple(g for g in symmetries if isinstance(g, Symmetry))
        self._basis = invariant_basis(
            space.layout, operations, space.highest, space.zero_mean, device
        )
        self.mode = self._basis.mode
        self.wavenumbers = np.linalg.norm(self._basis.numbers, axis=1)
        self.unit = math.sqrt(math.prod(space.domain))
        mirrored = {axis for g in operations for axis, flip in enumerate(g.reflect) if flip}
        self.shift_axes = tuple(a for a in space.translation_axes if a not in mirrored)

    def pack(self, modes: Tensor) -> Tensor:
        modes = modes.to(self.device).resolve_conj()
        return self._basis.project(torch.view_as_real(modes).flatten(-2))

    def unpack(self, x: Tensor) -> Tensor:
        return torch.view_as_complex(self._basis.embed(x).unflatten(-1, (-1, 2)))
