"""Fourier coefficients of real periodic fields: layout, resampling and symmetry operations.

Coefficients are those of `torch.fft.rfftn(u, norm="forward")`, so they do not depend on the
number of points. Axis 0 is x; the last axis holds non-negative wavenumbers only.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.uploads import constant
from torchorb.symmetry.operations import Symmetry


def fft_size(at_least: float, multiple: int = 2) -> int:
    """The next even multiple of `multiple` that FFTs handle quickly."""
    step = math.lcm(2, multiple)
    count = max(1, math.ceil(at_least / step))
    while pow(30, 32, count):
        count += 1
    return count * step


@dataclass(frozen=True)
class Layout:
    """How `components` fields on a grid of `points` lie in a flat vector of modes."""

    components: int
    points: tuple[int, ...]

    @property
    def dimensions(self) -> int:
        return len(self.points)

    @property
    def half_shape(self) -> tuple[int, ...]:
        return (*self.points[:-1], self.points[-1] // 2 + 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.components, *self.half_shape)

    @cached_property
    def axis_numbers(self) -> list[np.ndarray]:
        full = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in self.points[:-1]]
        return [*full, np.arange(self.points[-1] // 2 + 1)]

    @cached_property
    def numbers(self) -> np.ndarray:
        """Integer wavevector of each mode: (modes, dimensions)."""
        mesh = np.stack(np.meshgrid(*self.axis_numbers, indexing="ij"), axis=-1)
        return np.tile(mesh.reshape(-1, self.dimensions), (self.components, 1))

    @cached_property
    def orders(self) -> np.ndarray:
        return abs(self.numbers)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The Euclidean length of each mode's integer wavevector."""
        return np.linalg.norm(self.numbers, axis=1)

    @cached_property
    def shells(self) -> np.ndarray:
        """The largest absolute wavenumber index of each mode, over the axes."""
        return abs(self.numbers).max(axis=1)

    @cached_property
    def component(self) -> np.ndarray:
        return np.repeat(np.arange(self.components), math.prod(self.half_shape))

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """mean(u²) = Σ multiplicity |mode|²: most modes also stand for their conjugates."""
        last = self.numbers[:, -1]
        return np.where((last == 0) | (2 * last == self.points[-1]), 1.0, 2.0)

    def locate(self, numbers: np.ndarray, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each wavevector is stored, and whether as its conjugate."""
        conjugate = numbers[:, -1] < 0
        stored = np.where(conjugate[:, None], -numbers, numbers) % self.points
        return np.ravel_multi_index((component, *stored.T), self.shape), conjugate

    @cached_property
    def _reflections(self) -> dict[tuple[bool, ...], tuple[np.ndarray, ...]]:
        return {}

    def action(self, g: Symmetry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(g u)[k] = factor[k] * u[index[k]], conjugated before the product where flagged."""
        if g.reflect not in self._reflections:
            source = self.numbers * np.where(g.reflect[: self.dimensions], -1, 1)
            self._reflections[g.reflect] = source, *self.locate(source, self.component)
        source, index, conjugate = self._reflections[g.reflect]
        turns = (source @ np.array(g.shift[: self.dimensions])) % 1.0
        return index, conjugate, np.array(g.sign)[self.component] * np.exp(2j * np.pi * turns)


layout_of = lru_cache(maxsize=64)(Layout)


def resample(layout: Layout, modes: Tensor, points: tuple[int, ...]) -> Tensor:
    """Pad or truncate to another grid. A Nyquist entry is split between +k and -k, or dropped."""
    if points == layout.points:
        return modes
    fields = modes.unflatten(-1, layout.shape)
    for axis in range(-layout.dimensions, 0):
        old, new = layout.points[axis], points[axis]
        low, shape = (min(old, new) + 1) // 2, list(fields.shape)
        shape[axis] = new // 2 + 1 if axis == -1 else new
        resized = fields.new_zeros(shape)
        resized.narrow(axis, 0, low).copy_(fields.narrow(axis, 0, low))
        if axis != -1 and low > 1:
            resized.narrow(axis, 1 - low, low - 1).copy_(fields.narrow(axis, 1 - low, low - 1))
        if new > old and old % 2 == 0:
            for position in [low] if axis == -1 else [low, -low]:
                resized.select(axis, position).copy_(fields.select(axis, low) / 2)
        fields = fields if new == old else resized
    return fields.flatten(-layout.dimensions - 1)


def _unshared(values: Tensor) -> Tensor:
    """The values with no axis that `expand` made, on which MKL's transforms fail in torch 2.6."""
    return values.contiguous() if 0 in values.stride() else values


class Grid:
    """What a PDE's functions are given: wavenumbers, positions and transforms.

    In one dimension `k` and `x` are tensors; in two they are pairs of tensors that broadcast.
    The Nyquist entry of a spectrum handed to a user's function is always zero.
    """

    def __init__(self, layout: Layout, lengths: Sequence[Tensor]) -> None:
        self._layout, self._lengths = layout, lengths
        self._axes = tuple(range(-layout.dimensions, 0))

    @property
    def device(self) -> torch.device:
        return self._lengths[0].device

    def mirrored(self) -> "Grid":
        """The same grid with every wavenumber negated."""
        return Grid(self._layout, [-length for length in self._lengths])

    def complex(self) -> "Grid":
        return _ComplexGrid(self._layout, self._lengths)

    @property
    def _numbers(self) -> list[np.ndarray]:
        return self._layout.axis_numbers

    def _per_axis(self, tensors: list[Tensor]) -> Tensor | tuple[Tensor, ...]:
        return tensors[0] if len(tensors) == 1 else tuple(tensors)

    def _along(self, axis: int, values: np.ndarray) -> Tensor:
        vector = constant(values, self.device, torch.float64)
        return vector.view(-1, *[1] * (self._layout.dimensions - 1 - axis))

    @cached_property
    def k(self) -> Tensor | tuple[Tensor, ...]:
        """Wavenumbers 2π m / L, laid out like a spectrum."""
        pairs = enumerate(zip(self._numbers, self._lengths, strict=True))
        return self._per_axis([self._along(i, 2 * np.pi * m) / size for i, (m, size) in pairs])

    @cached_property
    def x(self) -> Tensor | tuple[Tensor, ...]:
        """Positions in [0, L), laid out like a field."""
        pairs = enumerate(zip(self._layout.points, self._lengths, strict=True))
        return self._per_axis([self._along(i, np.arange(n) / n) * size for i, (n, size) in pairs])

    def to_physical(self, spectrum: Tensor) -> Tensor:
        """Values on the grid of the real field with these coefficients."""
        return torch.fft.irfftn(
            _unshared(spectrum), self._layout.points, self._axes, norm="forward"
        )

    def to_spectral(self, values: Tensor) -> Tensor:
        """Fourier coefficients of a real field."""
        return torch.fft.rfftn(_unshared(values), dim=self._axes, norm="forward")


class _ComplexGrid(Grid):
    """The grid of complex fields, whose spectra hold every wavenumber."""

    @property
    def _numbers(self) -> list[np.ndarray]:
        return [np.fft.fftfreq(n, 1 / n).round() for n in self._layout.points]

    def to_physical(self, spectrum: Tensor) -> Tensor:
        return torch.fft.ifftn(_unshared(spectrum), dim=self._axes, norm="forward")

    def to_spectral(self, values: Tensor) -> Tensor:
        return torch.fft.fftn(_unshared(values), dim=self._axes, norm="forward")
