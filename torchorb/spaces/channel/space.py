"""Velocity fields between walls at y = ±1, periodic in x and z.

Modes are Legendre coefficients in y of `torch.fft.rfft2` in x and z, laid out as (component,
degree, x, z). Solvers use the amplitudes of Stokes modes, which are solenoidal and vanish at the
walls, so that pressure drops out. For a wavevector along the unit vector e, and with
n = e_y × e, they are

    toroidal:  i φ n,             φ = 0 at the walls
    poloidal:  i φ' e + |k| φ e_y,  φ = φ' = 0 at the walls

and for the mean flow φ e_x and φ e_z, with the toroidal φ.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Coordinates, Resolution, Resolved
from torchorb.spaces.fields import Action, FieldSpace
from torchorb.spaces.fourier.basis import Basis, fixed_basis
from torchorb.spaces.walls import polynomials
from torchorb.spaces.walls.basis import eigenbasis
from torchorb.symmetry.operations import Generators, Symmetry

MAX_POINTS = 96, 128, 96  # along x, y and z; this bounds the memory that one state takes
_STREAMWISE_WEIGHT = 2  # shear stretches structures along x, so spectra fall faster there
_NO_SLIP, _CLAMPED = ((1.0,),), ((1.0,), (0.0, 1.0))


@dataclass(frozen=True, eq=False)
class ChannelLayout:
    points: Resolution
    components: int = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components, self.points[1], self.points[0], self.points[2] // 2 + 1

    @cached_property
    def _indices(self) -> np.ndarray:
        return np.indices(self.shape).reshape(4, -1)

    @property
    def component(self) -> np.ndarray:
        return self._indices[0]

    @cached_property
    def numbers(self) -> np.ndarray:
        half, (_, degree, x, z) = self.points[0] // 2, self._indices
        return np.stack([(x + half) % self.points[0] - half, 0 * degree, z], axis=1)

    @cached_property
    def orders(self) -> np.ndarray:
        return abs(self.numbers) + np.outer(self._indices[1], [0, 1, 0])

    @cached_property
    def multiplicity(self) -> np.ndarray:
        z = self.numbers[:, 2]
        return np.where((z == 0) | (2 * z == self.points[2]), 1.0, 2.0)

    def moved(self, reflect: tuple[bool, ...], shift: tuple[float, ...]) -> Action:
        """The action on Fourier modes alone. Those with a negative k_z are held as conjugates."""
        source = self.numbers * np.where(reflect, -1, 1)
        conjugate = source[:, 2] < 0
        x = np.where(conjugate, -source[:, 0], source[:, 0]) % self.points[0]
        index = np.ravel_multi_index((*self._indices[:2], x, self._indices[3]), self.shape)
        return index, conjugate, np.exp(2j * np.pi * (source @ shift % 1.0))

    def action(self, g: Symmetry) -> Action:
        return _action(self, g)


@lru_cache(maxsize=32)
def _action(layout: ChannelLayout, g: Symmetry) -> Action:
    index, conjugate, factor = layout.moved(g.reflect, g.shift)
    parity = (-1.0) ** (layout.orders[:, 1] * g.reflect[1])
    return index, conjugate, factor * parity * np.array(g.sign)[layout.component]


_layout_of = lru_cache(maxsize=32)(ChannelLayout)


def along_y(entries: Tensor, fields: Tensor) -> Tensor:
    """A real matrix, (new, old), times complex fields (..., old, x, z)."""
    flat = torch.view_as_real(fields.resolve_conj()).flatten(-3)
    return torch.view_as_complex(
        (entries.to(flat.dtype) @ flat).unflatten(-1, (*fields.shape[-2:], 2))
    )


def regridded(fields: Tensor, points: tuple[int, int]) -> Tensor:
    """(..., x, z) spectra padded or cut for a grid of these points, without Nyquist entries."""
    x = (min(points[0], fields.shape[-2]) - 1) // 2
    z = min((points[1] + 1) // 2, fields.shape[-1] - 1)
    result = fields.new_zeros(*fields.shape[:-2], points[0], points[1] // 2 + 1)
    result[..., : x + 1, :z] = fields[..., : x + 1, :z]
    result[..., points[0] - x :, :z] = fields[..., fields.shape[-2] - x :, :z]
    return result


@dataclass(frozen=True)
class ChannelSpace(FieldSpace):
    @property
    def walls(self) -> tuple[bool, ...]:
        return False, True, False

    @property
    def layout(self) -> ChannelLayout:
        return _layout_of(self.resolution)

    @property
    def highest(self) -> tuple[int, ...]:
        x, y, z = self.resolution
        return (x - 1) // 2, y - 1, (z - 1) // 2

    def _across(self, kind: str, device: torch.device) -> Tensor:
        return polynomials.matrix(kind, self.resolution[1], self.resolution[1], device).mT

    def to_physical(self, modes: Tensor) -> Tensor:
        fields = modes.unflatten(-1, self.layout.shape)
        fields = along_y(self._across("to_chebyshev", modes.device), fields)
        return torch.fft.irfft2(fields, self.resolution[::2], norm="forward").transpose(-3, -2)

    def from_physical(self, values: Tensor) -> Tensor:
        fields = torch.fft.rfft2(values.transpose(-3, -2), norm="forward")
        return along_y(self._across("from_chebyshev", values.device), fields).flatten(-4)

    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "StokesCoordinates":
        return StokesCoordinates(self, symmetries, device)

    def adopt(self, states: Resolved) -> Tensor:
        if states.resolution == self.resolution:
            return states.modes
        fields = states.modes.unflatten(-1, _layout_of(states.resolution).shape)
        if states.resolution[2] % 2:  # an odd grid has no Nyquist entry to leave out
            fields = torch.nn.functional.pad(fields, (0, 1))
        x, y, z = self.resolution
        fields = regridded(fields[..., :y, :, :], (x, z))
        return torch.nn.functional.pad(fields, (0, 0, 0, 0, 0, y - fields.shape[-3])).flatten(-4)

    def with_points(self, points: int) -> Resolution:
        """N is along x and z, and y gets 1.8 times as many."""
        if points > (limit := round(MAX_POINTS[1] / 1.85)):
            raise InputError(f"N = {points} is too large for a channel; the limit is {limit}")
        return points, 2 * round(0.9 * points), points

    def grown(self, factor: float, symmetries: Generators = ()) -> Resolution:
        pairs = zip(self.resolution, MAX_POINTS, strict=True)
        return tuple(max(n, min(2 * math.ceil(factor * n / 2), limit)) for n, limit in pairs)

    def holding(self, modes: Tensor, left_out: float) -> Resolution:
        x, y, z = (self._last_order(modes, left_out, orders) for orders in self.layout.orders.T)
        return 2 * x + 2, 2 * (y // 2) + 2, 2 * z + 2

    def wave(self, number: int, axis: int = 0, phase: float = 0.0) -> Tensor:
        """A roll with so many waves along x, or along z."""
        if axis == 1 or not 1 <= number <= self.highest[axis]:
            return super().wave(number, axis, phase)
        turns = number * torch.arange(self.resolution[axis]) / self.resolution[axis] + phase
        values = torch.zeros(self.shape, dtype=torch.float64)
        values[1] = (2 * math.pi * turns.double()).sin().view(-1, *[1] * (2 - axis))
        whole = self.coordinates()
        return whole.unpack(whole.pack(self.from_physical(values)))


class _Stokes(NamedTuple):
    """The Stokes eigenfunctions, laid out like modes with the two families for components."""

    series: Tensor
    """(family, x, z, function, degree)."""
    first: Tensor
    """The horizontal direction of the toroidal family, times its factor: (2, 1, x, z)."""
    second: Tensor
    """That of the poloidal family's slope."""
    lengths: Tensor
    """|k|: (x, z)."""
    eigenvalues: np.ndarray
    """Of minus the Stokes operator; infinite where there is no function."""
    parities: np.ndarray


@lru_cache(maxsize=16)
def _stokes(resolution: Resolution, domain: tuple[float, ...], device: torch.device) -> _Stokes:
    (_, count, *plane), step = _layout_of(resolution).shape, polynomials.derivative(resolution[1])
    numbers = np.stack(
        np.meshgrid(np.fft.fftfreq(plane[0], 1 / plane[0]), range(plane[1]), indexing="ij")
    )
    wavevectors = 2 * np.pi * numbers / np.reshape(domain[::2], (2, 1, 1))
    lengths, series = np.hypot(*wavevectors), np.zeros((2, *plane, count, count))
    values, parities = np.full((2, count, *plane), np.inf), np.ones((2, count, *plane))
    plain = eigenbasis(((_NO_SLIP, _NO_SLIP),), (count,), (2.0,), 0.0, False)
    for x, z in np.ndindex(*plane):
        if (2 * abs(numbers[:, x, z]) >= resolution[::2]).any():
            continue
        k, pair = float(lengths[x, z]), [(plain, plain.squares + lengths[x, z] ** 2)] * 2
        if k:
            own = eigenbasis(((_CLAMPED, _CLAMPED),), (count,), (2.0,), k, True)
            pair[1] = own, np.square(own.series @ step @ step - k**2 * own.series).sum(1)
        for family, (basis, rates) in enumerate(pair):
            series[family, x, z, : len(rates)] = basis.series
            values[family, : len(rates), x, z] = rates
            parities[family, : len(rates), x, z] = basis.parities[:, 0]
    along = 1j * wavevectors / np.where(lengths, lengths, 1)
    across = np.stack([along[1], -along[0]])
    across[:, 0, 0] = 1, 0
    tensors = (series, across[:, None], along[:, None], lengths)
    a, b, c, d = (torch.tensor(each, device=device) for each in tensors)
    return _Stokes(a, b, c, d, values.ravel(), parities.ravel())


@lru_cache(maxsize=64)
def _subspace(space: ChannelSpace, symmetries: tuple[Symmetry, ...], device: torch.device) -> Basis:
    stokes, layout = (
        _stokes(space.resolution, space.domain, device),
        _layout_of(space.resolution, 2),
    )
    numbers, family = layout.numbers, layout.component
    on_plane = numbers[:, 2] == 0
    partner = np.where(
        on_plane, layout.moved((True, False, False), (0, 0, 0))[0], range(len(family))
    )
    operations = [[(partner, on_plane, np.ones(len(family)))]]
    for g in symmetries:
        index, conjugate, factor = layout.moved(g.reflect, g.shift)
        x, y, z = g.sign  # those of the reflection, or all their opposites
        signs = np.where(
            numbers.any(1),
            np.array([x * (-1) ** g.reflect[2], y])[family],
            np.array([x, z])[family],
        )
        operations.append([(index, conjugate, factor * signs * stokes.parities ** g.reflect[1])])
    streamwise = 2 * np.pi * numbers[:, 0] / space.domain[0]
    scales = (stokes.eigenvalues + _STREAMWISE_WEIGHT * streamwise**2).round(6)
    kept = np.isfinite(stokes.eigenvalues)
    return fixed_basis(operations, kept, (family, scales), layout.multiplicity, device)


class StokesCoordinates(Coordinates):
    """The amplitudes of Stokes eigenfunctions. `wavenumbers` count half waves from wall to wall."""

    space: ChannelSpace

    def __init__(self, space: ChannelSpace, symmetries: Generators, device: torch.device) -> None:
        self.space, self.symmetries, self.device = space, symmetries, device
        self.stokes = _stokes(space.resolution, space.domain, device)
        own = tuple(g for g in symmetries if isinstance(g, Symmetry))
        self.basis = _subspace(replace(space, generators=(), translation_axes=()), own, device)
        self.layout = _layout_of(space.resolution, 2)
        self._slope = polynomials.matrix("derivative", space.resolution[1], 1, device)
        self.eigenvalues = self.stokes.eigenvalues[self.basis.modes]
        self.orders = self.layout.orders[self.basis.modes]
        """|k_x|, the function's number, and k_z, for each coordinate."""
        self.wavenumbers = np.sqrt(self.eigenvalues) * 2 / math.pi
        self.components = np.zeros(self.size, int)
        self.unit = math.sqrt(math.prod(space.domain))
        self.shift_axes = space.unmirrored_axes(symmetries)

    def _times(self, pattern: str, parts: Tensor) -> Tensor:
        return torch.einsum(pattern, parts, self.stokes.series)

    def unpack(self, x: Tensor) -> Tensor:
        stokes, parts = self.stokes, self.basis.embed(x).unflatten(-1, (*self.layout.shape, 2))
        parts = self._times("...cfxzr,cxzfd->...cdxzr", parts).contiguous()
        toroidal, poloidal = torch.view_as_complex(parts).split(1, -4)
        horizontal = stokes.first * toroidal + stokes.second * along_y(self._slope.mT, poloidal)
        horizontal[..., 1, :, 0, 0] = poloidal[..., 0, :, 0, 0]
        u, w = horizontal.split(1, -4)
        return torch.cat([u, stokes.lengths * poloidal, w], dim=-4).flatten(-4)

    def pack(self, modes: Tensor) -> Tensor:
        stokes = self.stokes
        u, v, w = (
            modes.to(self.device, torch.complex128)
            .unflatten(-1, self.space.layout.shape)
            .unbind(-4)
        )
        (a, b), (c, d) = stokes.first.conj(), stokes.second.conj()
        poloidal = along_y(self._slope, c * u + d * w) + stokes.lengths * v
        poloidal[..., 0, 0] = w[..., 0, 0]
        parts = torch.view_as_real(torch.stack([a * u + b * w, poloidal], dim=-4))
        return self.basis.project(self._times("...cdxzr,cxzfd->...cfxzr", parts).flatten(-5))
