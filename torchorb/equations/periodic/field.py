"""A periodic PDE on one grid and in one symmetric subspace."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free
from torchorb.equations.grid_field import JACOBIAN_CHUNK, MAX_COARSE_SIZE, GridField, shapes_of
from torchorb.equations.periodic.terms import Formulas, SampledTerms
from torchorb.integrate.etdrk4 import Semilinear
from torchorb.runtime import autodiff
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.devices import CPU
from torchorb.runtime.memory import points_per_pass
from torchorb.spaces.base import Resolution, States
from torchorb.spaces.fourier.space import FourierCoordinates, FourierSpace
from torchorb.spaces.fourier.spectra import fft_size

Term = Callable[[Tensor], Tensor]
_LINES = 16  # times larger passes in 1D, where each line is transformed once and needs no cache
_FEWEST_SECTIONS = 4  # in one pass
_PLAIN_GRID = 40**2  # on which the usual block is about the best
_SHAPES = 32  # that stand for a curve, in the blocks that only precondition
_LONG = 4  # sections for each coordinate, from which on it pays to find out whether A is affine


@dataclass(frozen=True)
class Scales:
    """Wavenumber indices that say where an equation is active."""

    large: int
    """Up to here lie the modes that set its pace."""
    coarsest: int
    """The highest on its coarsest grid."""
    coefficients: int
    """The highest in its dependence on position."""
    is_quasilinear: bool
    """Whether the nonlinear term holds the highest derivative, so that no scale is on its own."""


class _Setting(NamedTuple):
    sampled: SampledTerms
    """On the grid where products are formed."""
    symbol: Tensor
    growth: Tensor
    """Real part of the symbol, for each coordinate."""
    rotation: Tensor | None
    """i times its imaginary part, for each mode; it mixes coordinates in pairs."""


def sampling_resolution(resolution: Resolution, band: int) -> Resolution:
    """Where to form products, so that a coefficient finer than the state does not alias.

    A coarse solve is then a true truncation of the equation, and not another equation.
    """
    return tuple(n if 3 * band <= n else fft_size(n + band) for n in resolution)


class FourierField(GridField):
    coordinates: FourierCoordinates
    space: FourierSpace

    def __init__(
        self,
        coordinates: FourierCoordinates,
        formulas: Formulas,
        parameters: dict[str, Tensor],
        scales: Scales,
    ) -> None:
        super().__init__(coordinates)
        self._formulas, self._parameters, self._scales = formulas, parameters, scales
        resolution = sampling_resolution(self.space.resolution, scales.coefficients)
        self._sampling = self.space.resized(resolution)
        self._smaller: dict[Resolution, FourierField] = {}
        self.couples_all_scales = scales.coefficients > scales.coarsest

    def _elsewhere(self, resolution: Resolution, device: torch.device) -> "FourierField":
        coordinates = self.space.resized(resolution).coordinates(self.symmetries, device)
        parameters = {name: value.to(device) for name, value in self._parameters.items()}
        return FourierField(coordinates, self._formulas, parameters, self._scales)

    def _prepare(self, parameters: dict[str, Tensor]) -> _Setting:
        terms = SampledTerms(self._formulas, self.space.layout, parameters, self.device)
        symbol, layout = terms.symbol, self._sampling.layout
        return _Setting(
            terms if layout == terms.layout else replace(terms, layout=layout),
            symbol,
            symbol.real[..., self.coordinates.mode],
            1j * symbol.imag if symbol.is_complex() else None,
        )

    @cached_property
    def _fixed(self) -> _Setting:
        return self._prepare(self._parameters)

    def _setting(self, free: Free) -> _Setting:
        if not free:
            return self._fixed
        shape = (-1, *[1] * (1 + len(self.space.resolution)))
        return self._prepare(self._parameters | {k: v.view(shape) for k, v in free.items()})

    def _padded(self, modes: Tensor) -> Tensor:
        return self._sampling.adopt(States(modes, self.space.resolution))

    def _sampled(self, term: Term, modes: Tensor) -> Tensor:
        return self.space.adopt(States(term(self._padded(modes)), self._sampling.resolution))

    def _with_linear_part(self, term: Term, x: Tensor, setting: _Setting, sense: int = 1) -> Tensor:
        modes = self.unpack(x)
        result = self._sampled(term, modes)
        if setting.rotation is not None:
            result = result + sense * setting.rotation * modes
        return torch.addcmul(self.pack(result), setting.growth, x)

    def _sections_per_pass(self, x: Tensor) -> int:
        points = math.prod(x.shape[:-2]) * math.prod(self._sampling.shape)
        most = points_per_pass(self.device) * (_LINES if len(self.space.resolution) == 1 else 1)
        return max(_FEWEST_SECTIONS, most // max(points, 1))

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        setting, count = self._setting(free), self._sections_per_pass(x)
        whole = partial(self._with_linear_part, setting.sampled.nonlinear, setting=setting)
        if x.ndim < 2 or x.shape[-2] <= count:
            return whole(x)
        return torch.cat([whole(part) for part in x.split(count, -2)], -2)

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        if x.ndim < 2 or x.shape[-2] <= (count := self._sections_per_pass(x)):
            return self._linearize(x, free)
        parts = [self._linearize(part, free) for part in x.split(count, -2)]

        def in_passes(which: int, v: Tensor) -> Tensor:
            pairs = zip(parts, v.expand(*v.shape[:-2], *x.shape[-2:]).split(count, -2), strict=True)
            return torch.cat([maps[which](part) for maps, part in pairs], -2)

        return Linearization(partial(in_passes, 0), partial(in_passes, 1))

    def _linearize(self, x: Tensor, free: Free) -> Linearization:
        if self._formulas.linearization is None:
            return autodiff.linearize(lambda y: self.rhs(y, free), x)
        setting = self._setting(free)
        written = setting.sampled.written_linearization(self._padded(self.unpack(x)))
        return Linearization(
            lambda v: self._with_linear_part(written.tangent, v, setting),
            lambda r: self._with_linear_part(written.adjoint, r, setting, -1),
        )

    def _holding(self, count: int) -> "FourierField":
        """The smallest grid on which products of the leading coordinates do not alias."""
        points = fft_size(max(3 * math.ceil(self.coordinates.wavenumbers[count - 1]) + 1, 16))
        resolution = tuple(min(points, n) for n in self.space.resolution)
        if resolution == self.space.resolution:
            return self
        if resolution not in self._smaller:
            self._smaller[resolution] = self._elsewhere(resolution, self.device)
        return self._smaller[resolution]

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        small = self._holding(rows := rows or count)
        x = x if small is self else small.adopt(States(self.unpack(x), self.space.resolution))
        is_dear = len(self.space.resolution) > 1 and x.shape[1] > _SHAPES + 1
        is_long = not free and x.shape[1] > _LONG * small.size
        if count == self.size or not (is_dear or is_long) or not self._is_quadratic:
            return small._blocks(x, count, free, rows)
        x = x.nan_to_num(0, 0, 0)
        if is_dear:
            amounts, shapes = shapes_of(x, _SHAPES)
        else:  # every coordinate is a shape
            amounts = torch.nn.functional.pad(x - x[:, :1], (1, 0), value=1.0)
            shapes = torch.eye(small.size, dtype=x.dtype, device=x.device)
        size = amounts[..., 1:].abs().amax((1, 2), keepdim=True).clamp_min(1e-100)
        states = x[:, :1] + size * torch.nn.functional.pad(shapes, (0, 0, 1, 0))
        blocks = small._blocks(states, count, free, rows).flatten(2)
        blocks = torch.cat([blocks[:, :1], (blocks[:, 1:] - blocks[:, :1]) / size], dim=1)
        return (amounts @ blocks).unflatten(2, (rows, count))

    @cached_property
    def _is_quadratic(self) -> bool:
        """Whether third differences of f vanish, along random lines of all sizes."""
        field = self._elsewhere(
            self._holding(min(self.size, MAX_COARSE_SIZE)).space.resolution, CPU
        )
        generator, sizes = torch.Generator().manual_seed(0), torch.tensor([1e-2, 1.0, 1e2])
        start, step = torch.randn(2, 3, 1, field.size, dtype=torch.float64, generator=generator)
        states = sizes[:, None, None] * (start + torch.arange(4)[:, None] * step)
        f = field.rhs(states)
        return bool((f.diff(n=3, dim=1).norm(dim=(1, 2)) < 1e-10 * f.norm(dim=(1, 2))).all())

    def wide_size(self) -> int:
        """Factoring K coordinates costs K³, and is given as long as some 25 products with A."""
        if len(self.space.resolution) < 2 or not self.size or not self._is_quadratic:
            return self.coarse_size()
        most = MAX_COARSE_SIZE * (math.prod(self.space.shape) / _PLAIN_GRID) ** (1 / 3)
        most = min(most, 0.75 * self.size)
        return max(self.coarse_size(), self._worth_coupling(32 * int(most / 32)))

    def _blocks(self, x: Tensor, count: int, free: Free, rows: int) -> Tensor:
        written = self._formulas.linearization is not None
        values = x[..., 0].numel() * math.prod(self._sampling.shape)
        units = torch.eye(count if written else rows, self.size, dtype=x.dtype, device=x.device)
        chunks = units.split(max(1, JACOBIAN_CHUNK // values))
        if not written:
            pulled = (autodiff.jacobian_rows(lambda y: self.rhs(y, free), x, c) for c in chunks)
            return torch.cat([r[..., :count] for r in pulled]).movedim(0, -2)
        tangent = self._linearize(x, free).tangent
        return torch.cat([tangent(c[:, None, None])[..., :rows] for c in chunks]).movedim(0, -1)

    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        setting = self._setting(free)
        if setting.rotation is None:
            return setting.growth
        return (setting.growth + setting.rotation[..., self.coordinates.mode]).abs()

    @cached_property
    def _large_scales(self) -> slice:
        return slice(max(1, int((self.coordinates.wavenumbers <= self._scales.large).sum())))

    @cached_property
    def _host_rates(self) -> np.ndarray:
        return self._elsewhere(self.space.resolution, CPU).rates(torch.zeros(0)).abs().numpy()

    @property
    def _active(self) -> int:
        if self._scales.is_quasilinear:
            return self.size
        return int((self.coordinates.wavenumbers <= 0.8 * self._scales.coarsest).sum())

    def _semilinear(self, free: Free) -> Semilinear:
        def term(modes: Tensor, own: Free) -> Tensor:
            return self._sampled(self._setting(own).sampled.nonlinear, modes)

        return Semilinear(self._setting(free).symbol.to(torch.complex128), term, self.coordinates)
