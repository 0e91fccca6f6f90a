"""A periodic PDE on one grid and in one symmetric subspace."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free
from torchorb.equations.flow import by_exponentials
from torchorb.equations.grid_field import JACOBIAN_CHUNK, GridField
from torchorb.equations.pde_terms import Formulas, Terms
from torchorb.runtime import autodiff
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, States
from torchorb.spaces.fourier import FourierCoordinates, FourierSpace
from torchorb.spaces.spectra import fft_size

Term = Callable[[Tensor], Tensor]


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
    sampled: Terms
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
        self.couples_all_scales = scales.coefficients > scales.coarsest

    def _elsewhere(self, resolution: Resolution, device: torch.device) -> "FourierField":
        coordinates = self.space.resized(resolution).coordinates(self.symmetries, device)
        parameters = {name: value.to(device) for name, value in self._parameters.items()}
        return FourierField(coordinates, self._formulas, parameters, self._scales)

    def _prepare(self, parameters: dict[str, Tensor]) -> _Setting:
        terms = Terms(self._formulas, self.space.layout, parameters, self.device)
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

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        setting = self._setting(free)
        return self._with_linear_part(setting.sampled.nonlinear, x, setting)

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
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
        return self._elsewhere(resolution, self.device)

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        rows, written = rows or count, self._formulas.linearization is not None
        small = self._holding(rows)
        x = x if small is self else small.adopt(States(self.unpack(x), self.space.resolution))
        values = x[..., 0].numel() * math.prod(small._sampling.shape)
        units = torch.eye(count if written else rows, small.size, dtype=x.dtype, device=x.device)
        chunks = units.split(max(1, JACOBIAN_CHUNK // values))
        if not written:
            pulled = (autodiff.jacobian_rows(lambda y: small.rhs(y, free), x, c) for c in chunks)
            return torch.cat([r[..., :count] for r in pulled]).movedim(0, -2)
        tangent = small.linearize(x, free).tangent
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

    def integrate(
        self, x: Tensor, times: np.ndarray, tolerance: float, radius: float = np.inf
    ) -> Tensor:
        def term(modes: Tensor) -> Tensor:
            return self._sampled(self._fixed.sampled.nonlinear, modes)

        symbol = self._fixed.symbol.to(torch.complex128)
        return by_exponentials(self.coordinates, symbol, term, x, times, tolerance, radius)
