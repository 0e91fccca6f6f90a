"""Real fields between walls: on an interval, on a rectangle, or in a channel that is periodic in x.

Modes are Legendre coefficients across walls, and those of `torch.fft.rfft` along a periodic axis.
They hold a field less its background, so they obey the homogeneous conditions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.runtime.uploads import constant
from torchorb.spaces.base import Coordinates, Resolution, Resolved
from torchorb.spaces.fields import Action, FieldSpace, action_terms
from torchorb.spaces.fourier.basis import Basis, fixed_basis
from torchorb.spaces.fourier.spectra import fft_size
from torchorb.spaces.walls import polynomials
from torchorb.spaces.walls.basis import eigenbasis
from torchorb.spaces.walls.polynomials import Conditions, along
from torchorb.symmetry.operations import Generators, Symmetry

MAX_POINTS = {(True,): (1024,), (True, True): (56, 56), (False, True): (256, 192)}
"""By which axes have walls. A rectangle's basis is one dense matrix."""


@dataclass(frozen=True, eq=False)
class WallLayout:
    components: int
    points: Resolution
    is_channel: bool
    own_parities: np.ndarray | None = None
    """For amplitudes of other functions than Legendre's, laid out in the same way."""

    @property
    def shape(self) -> tuple[int, ...]:
        first, *others = self.points
        return (self.components, first // 2 + 1 if self.is_channel else first, *others)

    @cached_property
    def _indices(self) -> np.ndarray:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @property
    def component(self) -> np.ndarray:
        return self._indices[:, 0]

    @property
    def orders(self) -> np.ndarray:
        return self._indices[:, 1:]

    @cached_property
    def numbers(self) -> np.ndarray:
        return self.orders * (np.arange(len(self.points)) < self.is_channel)

    @cached_property
    def multiplicity(self) -> np.ndarray:
        first = self.numbers[:, 0]
        return np.where((first == 0) | (2 * first == self.points[0]), 1.0, 2.0)

    @cached_property
    def parities(self) -> np.ndarray:
        if self.own_parities is not None:
            return self.own_parities
        return (-1.0) ** self.orders[:, self.is_channel :]

    def action(self, g: Symmetry) -> Action:
        across = np.array(g.reflect[self.is_channel : len(self.points)])
        is_mirrored = self.is_channel and g.reflect[0]
        turns = self.numbers[:, 0] * g.shift[0] * (-1 if is_mirrored else 1) % 1.0
        factor = np.array(g.sign)[self.component] * self.parities[:, across].prod(1)
        count = len(factor)
        return np.arange(count), np.full(count, is_mirrored), factor * np.exp(2j * np.pi * turns)


_layout_of = lru_cache(maxsize=64)(WallLayout)


@dataclass(frozen=True, kw_only=True)
class WallSpace(FieldSpace):
    conditions: tuple[tuple[Conditions, ...], ...]
    """For each component, and each axis with walls."""
    streams: tuple[int, ...] = ()
    """The components that are streamfunctions, and so count with their gradients."""

    @property
    def is_channel(self) -> bool:
        return len(self.conditions[0]) < len(self.resolution)

    @property
    def walls(self) -> tuple[bool, ...]:
        return (not self.is_channel, True)[: len(self.resolution)]

    @property
    def layout(self) -> WallLayout:
        return _layout_of(self.components, self.resolution, self.is_channel)

    @property
    def highest(self) -> tuple[int, ...]:
        pairs = zip(self.resolution, self.walls, strict=True)
        return tuple(n - 1 if is_wall else (n - 1) // 2 for n, is_wall in pairs)

    def fields(self, modes: Tensor) -> Tensor:
        """(..., modes) -> (..., components, x, y); real unless in a channel."""
        fields = modes.unflatten(-1, self.layout.shape)
        return fields if self.is_channel else fields.real

    def flat(self, fields: Tensor) -> Tensor:
        return fields.flatten(-1 - len(self.resolution)).to(torch.complex128)

    def across(self, fields: Tensor, kind: str, counts: Resolution, points: Resolution) -> Tensor:
        """One of `polynomials.matrix` along every axis with walls."""
        for axis in range(self.is_channel - len(self.resolution), 0):
            entries = polynomials.matrix(kind, counts[axis], points[axis], fields.device)
            fields = along(fields, entries, axis)
        return fields

    def slope(self, fields: Tensor, axis: int, length: Tensor | float) -> Tensor:
        """The derivative of fields of any resolution, along an axis of this length."""
        last, device = axis - len(self.resolution), fields.device
        if self.walls[axis]:
            entries = polynomials.matrix("derivative", fields.shape[last], 1, device)
            return along(fields, entries, last) * (2 / length)
        numbers = torch.arange(fields.shape[last], dtype=torch.float64, device=device)
        return fields * (2j * math.pi * numbers[:, None] / length)

    def to_physical(self, modes: Tensor) -> Tensor:
        values = self.fields(modes)
        if self.is_channel:
            values = torch.fft.irfft(values, self.resolution[0], dim=-2, norm="forward")
        values = self.across(values, "to_chebyshev", self.resolution, self.resolution)
        return values.reshape(*modes.shape[:-1], *self.shape)

    def from_physical(self, values: Tensor) -> Tensor:
        fields = self.across(values, "from_chebyshev", self.resolution, self.resolution)
        if self.is_channel:
            fields = torch.fft.rfft(fields, dim=-2, norm="forward")
        return fields.flatten(-len(self.shape)).to(torch.complex128)

    def norm(self, modes: Tensor) -> Tensor:
        if not self.streams:
            return super().norm(modes)
        is_stream = constant(np.isin(self.layout.component, self.streams), modes.device)
        fields = self.fields(modes * is_stream)
        slopes = (self.flat(self.slope(fields, *each)) for each in enumerate(self.domain))
        return sum(map(self._squares, slopes), self._squares(modes * ~is_stream)).sqrt()

    def _weighted(
        self,
        modes: Tensor,
        orders: Sequence[int],
        gain: Callable[[int, np.ndarray, np.ndarray], Any],
    ) -> Tensor:
        """Expand each component in products of eigenfunctions of one axis, and weight those.

        `gain` takes the component, the squared wavenumbers, and which functions the grid resolves.
        """
        parts = list(self.fields(modes).unbind(-1 - len(self.domain)))
        for component, (series, order) in enumerate(zip(parts, orders, strict=True)):
            squares, is_resolved, bases = np.zeros(1), np.ones(1, bool), {}
            if self.is_channel:
                squares = (2 * np.pi / self.domain[0] * np.arange(series.shape[-2]))[:, None] ** 2
            for axis, conditions in enumerate(
                self.conditions[component], self.is_channel - len(self.domain)
            ):
                count, later = self.resolution[axis], [1] * (-1 - axis)
                values, rows = polynomials.slope_eigenfunctions(conditions, count, order)
                squares = squares + (values ** (1 / order) * (2 / self.domain[axis]) ** 2).reshape(
                    -1, *later
                )
                is_resolved = is_resolved & (np.arange(len(rows)) < 2 / np.pi * count).reshape(
                    -1, *later
                )
                bases[axis] = constant(rows, series.device)
                series = along(series, bases[axis].T, axis)
            series = series * constant(gain(component, squares, is_resolved), series.device)
            for axis, basis in bases.items():
                series = along(series, basis, axis)
            parts[component] = series
        return self.flat(torch.stack(parts, -1 - len(self.domain)))

    @property
    def orders(self) -> list[int]:
        """Half the order of each component's equation, or the conditions at one wall."""
        return [max(len(side) for axis in each for side in axis) for each in self.conditions]

    def obeying(self, modes: Tensor) -> Tensor:
        """The nearest modes that obey the conditions."""
        return self._weighted(modes, self.orders, lambda *_: 1.0)

    def streams_inverted(self, modes: Tensor) -> Tensor:
        """The same modes with ∇²ψ replaced by ψ in every streamfunction."""
        inverted = self._weighted(
            modes,
            [1] * self.components,
            lambda c, squares, _: -1 / squares if c in self.streams else 1.0,
        )
        is_stream = constant(np.isin(self.layout.component, self.streams), modes.device)
        return inverted.where(is_stream, modes)

    def damped(self, modes: Tensor, gain: Callable[[int, np.ndarray], np.ndarray]) -> Tensor:
        """The modes times a function of the component and the squared wavenumber."""
        return self._weighted(modes, self.orders, lambda c, squares, _: gain(c, squares))

    def defect(self, residual: Tensor) -> Tensor:
        """Only waves that the grid resolves count, as on a periodic one. The other polynomials hug
        the walls, where a fourth derivative amplifies rounding like the degree's eighth power.
        """
        return self.norm(self._weighted(residual, self.orders, lambda _, __, kept: 1.0 * kept))

    def coordinates(
        self, symmetries: Generators = (), device: torch.device = CPU
    ) -> "WallCoordinates":
        return WallCoordinates(self, symmetries, device)

    # Resolution

    def adopt(self, states: Resolved) -> Tensor:
        if states.resolution == self.resolution:
            return states.modes
        source = self.resized(states.resolution).layout
        fields = states.modes.unflatten(-1, source.shape)
        if self.is_channel and states.resolution[0] != self.resolution[0]:
            # A Nyquist entry is split between +k and -k, or dropped.
            least = min(states.resolution[0], self.resolution[0])
            numbers = torch.arange(source.shape[1], dtype=torch.float64, device=fields.device)
            nyquist = 0.5 * (least == states.resolution[0])
            fields = fields * torch.where(2 * numbers == least, nyquist, 1.0)[:, None]
        changes = np.subtract(self.layout.shape, source.shape)[:0:-1]
        fields = pad(fields, [int(each) for change in changes for each in (0, change)])
        return fields.flatten(-len(source.shape))

    def with_points(self, points: int) -> Resolution:
        if (limit := min(MAX_POINTS[self.walls])) < points:
            raise InputError(f"N = {points} is too large between these walls; the limit is {limit}")
        return (points,) * len(self.resolution)

    def grown(self, factor: float, symmetries: Generators = ()) -> Resolution:
        return tuple(
            max(n, min(4 * math.ceil(factor * n / 4) if is_wall else fft_size(factor * n), limit))
            for n, is_wall, limit in zip(
                self.resolution, self.walls, MAX_POINTS[self.walls], strict=True
            )
        )

    def holding(self, modes: Tensor, left_out: float) -> Resolution:
        lasts = (self._last_order(modes, left_out, orders) for orders in self.layout.orders.T)
        return tuple(
            2 * (last // 2 if is_wall else last) + 2
            for last, is_wall in zip(lasts, self.walls, strict=True)
        )

    def wave(self, number: int, axis: int = 0, phase: float = 0.0) -> Tensor:
        """The modes of a sine wave, whose `number` counts half waves along an axis with walls."""
        is_wall, points = self.walls[axis], self.resolution[axis]
        if not 1 <= number <= self.highest[axis] // (1 + is_wall):
            return super().wave(number, axis, phase)
        turns = (
            (polynomials.chebyshev_points(points) + 1) / 4
            if is_wall
            else np.arange(points) / points
        )
        values = torch.tensor(np.sin(2 * np.pi * (number * turns + phase)))
        values = values.view(-1, *[1] * (len(self.resolution) - 1 - axis))
        whole = self.coordinates()
        return whole.unpack(whole.pack(self.from_physical(values.expand(self.shape).contiguous())))


class _Functions(NamedTuple):
    """`Eigenbasis` for every component and wavenumber, padded with zeros to the layout of modes."""

    series: Tensor
    """(components, wavenumbers, functions, terms)."""
    duals: Tensor
    squares: np.ndarray
    """For each entry of the layout; infinite where there is no function."""
    parities: np.ndarray


@lru_cache(maxsize=24)
def _functions(space: WallSpace, device: torch.device) -> _Functions:
    counts, lengths = space.resolution[space.is_channel :], space.domain[space.is_channel :]
    shape = space.components, space.layout.shape[1] if space.is_channel else 1, math.prod(counts)
    series, duals = np.zeros((2, *shape, shape[-1]))
    squares, parities = np.full(shape, np.inf), np.ones((*shape, len(counts)))
    for component, number in np.ndindex(shape[0], space.highest[0] + 1 if space.is_channel else 1):
        is_stream = component in space.streams
        wavenumber = 2 * math.pi * number / space.domain[0]
        # A plain field's functions suit every wavenumber alike.
        basis = eigenbasis(
            space.conditions[component], counts, lengths, wavenumber * is_stream, is_stream
        )
        rows = component, number, slice(len(basis.series))
        series[rows], duals[rows], parities[rows] = basis.series, basis.duals, basis.parities
        squares[rows] = basis.squares + wavenumber**2 * (not is_stream)
        if component in space.fixed_means and not number:
            squares[component, 0, basis.squares.argmin()] = np.inf
    tensors = (torch.tensor(each, device=device) for each in (series, duals))
    return _Functions(
        next(tensors), next(tensors), squares.ravel(), parities.reshape(-1, len(counts))
    )


@lru_cache(maxsize=256)
def _subspace(space: WallSpace, symmetries: tuple[Symmetry, ...], device: torch.device) -> Basis:
    functions = _functions(_bare(space), device)
    layout = replace(space.layout, own_parities=functions.parities)
    count = len(functions.squares)
    is_real = layout.numbers[:, 0] == 0
    operations = [[(np.arange(count), is_real, np.ones(count))]]
    operations += [action_terms(layout, g, space.pairs) for g in symmetries]
    keys = layout.component, functions.squares.round(6)
    return fixed_basis(
        operations, np.isfinite(functions.squares), keys, layout.multiplicity, device
    )


def _bare(space: WallSpace) -> WallSpace:
    return replace(space, generators=(), translation_axes=(), pairs=())


class WallCoordinates(Coordinates):
    """The amplitudes of eigenfunctions. `wavenumbers` count half waves across the domain."""

    space: WallSpace

    def __init__(self, space: WallSpace, symmetries: Generators, device: torch.device) -> None:
        self.space, self.symmetries, self.device = space, symmetries, device
        self._functions = _functions(_bare(space), device)
        self._basis = _subspace(
            space, tuple(g for g in symmetries if isinstance(g, Symmetry)), device
        )
        self.components = space.layout.component[self._basis.modes]
        self.squares = self._functions.squares[self._basis.modes]
        """The mean of |∇φ|² over that of φ², for each coordinate."""
        longest = max(
            size / (2 - is_wall) for size, is_wall in zip(space.domain, space.walls, strict=True)
        )
        self.wavenumbers = np.sqrt(self.squares.clip(0)) * longest / math.pi
        self.unit = math.sqrt(math.prod(space.domain))
        self.shift_axes = space.unmirrored_axes(symmetries)

    def _times(self, parts: Tensor, matrices: Tensor) -> Tensor:
        """Interleaved real and imaginary parts, (..., 2 modes), times a matrix for each block."""
        blocks = parts.unflatten(-1, (*matrices.shape[:3], 2))
        if self.space.is_channel:
            return torch.einsum("...cbir,cbij->...cbjr", blocks, matrices).flatten(-4)
        real = torch.einsum("...cbi,cbij->...cbj", blocks[..., 0], matrices)
        return pad(real[..., None], (0, 1)).flatten(-4)

    def _products(self, modes: Tensor, matrices: Tensor) -> Tensor:
        parts = torch.view_as_real(modes.to(self.device).resolve_conj()).flatten(-2)
        return self._basis.project(self._times(parts, matrices.mT))

    def pack(self, modes: Tensor) -> Tensor:
        return self._products(modes, self._functions.duals)

    def tested(self, modes: Tensor) -> Tensor:
        """The mean of a field times each function; `pack`, except for a streamfunction."""
        return self._products(modes, self._functions.series)

    def unpack(self, x: Tensor) -> Tensor:
        parts = self._times(self._basis.embed(x), self._functions.series)
        return torch.view_as_complex(parts.unflatten(-1, (-1, 2)).contiguous())
