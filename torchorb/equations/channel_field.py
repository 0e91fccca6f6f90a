"""The Navier-Stokes equations in a channel, on one grid and in one symmetric subspace.

With the base flow U(y) e_x, the total velocity V = U e_x + u and its vorticity W,

    f(u) = P (V × W + F) + ∇²u / Re,

where P projects onto the Stokes modes. Products are exact: half as many points more than modes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Elimination, Free
from torchorb.equations.elimination import eliminate, probes_for, ranks_in
from torchorb.equations.flow import by_exponentials
from torchorb.equations.grid_field import GridField, shapes_of
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.memory import points_per_pass
from torchorb.spaces import polynomials
from torchorb.spaces.channel import ChannelSpace, StokesCoordinates, along_y, regridded
from torchorb.spaces.channel_cell import Cell
from torchorb.spaces.spectra import fft_size
from torchorb.symmetry.operations import Generators

_WIDEST_GROUP = 384  # which keeps memory linear; wider ones save no iterations
_LARGE_SCALES = 3.2  # half waves from wall to wall


def _cross(a: Tensor, b: Tensor) -> Tensor:
    (a0, a1, a2), (b0, b1, b2) = a.unbind(-4), b.unbind(-4)
    parts = (a1 * b2, a2, b1), (a2 * b0, a0, b2), (a0 * b1, a1, b0)
    return torch.stack([torch.addcmul(first, p, q, value=-1) for first, p, q in parts], dim=-4)


class Products:
    """Between modes and values on the grid of products, (..., component, y, x, z)."""

    def __init__(self, space: ChannelSpace, device: torch.device) -> None:
        (x, count, z), self._space = space.highest, space
        self.points = fft_size(3 * x + 1), (3 * count + 2) // 2, fft_size(3 * z + 1)
        self._up, self._down = (
            polynomials.matrix(kind, count + 1, self.points[1], device).mT
            for kind in ("to_gauss", "from_gauss")
        )
        self.slope = polynomials.matrix("derivative", count + 1, 1, device).mT
        numbers = space.layout.numbers.T.reshape(3, *space.layout.shape)[:, 0, 0]
        self._dx, self._dz = (
            torch.tensor(2j * np.pi * numbers[axis] / space.domain[axis], device=device)
            for axis in (0, 2)
        )
        nodes, weights = polynomials.gauss_rule(self.points[1])
        self.weights = torch.tensor(weights, device=device)[:, None, None]
        places = [
            np.arange(n) * size / n for n, size in zip(self.points, space.domain, strict=True)
        ]
        self.x, self.y, self.z = (
            torch.tensor(each, device=device)
            for each in (places[0][:, None], nodes[:, None, None], places[2])
        )

    def curl(self, modes: Tensor) -> Tensor:
        fields = modes.unflatten(-1, self._space.layout.shape)
        u, v, w = fields.unbind(-4)
        du, dw = along_y(self.slope, fields[..., ::2, :, :, :]).unbind(-4)
        parts = [dw - self._dz * v, self._dz * u - self._dx * w, self._dx * v - du]
        return torch.stack(parts, dim=-4).flatten(-4)

    def values(self, modes: Tensor) -> Tensor:
        fields, plane = (
            along_y(self._up, modes.unflatten(-1, self._space.layout.shape)),
            self.points[::2],
        )
        return torch.fft.irfft2(regridded(fields, (plane[0], plane[1])), plane, norm="forward")

    def both(self, modes: Tensor) -> tuple[Tensor, Tensor]:
        """The values of a velocity and of its curl."""
        return self.values(modes), self.values(self.curl(modes))

    def modes(self, values: Tensor) -> Tensor:
        x, _, z = self._space.resolution
        fields = regridded(torch.fft.rfft2(values, norm="forward"), (x, z))
        return along_y(self._down, fields).flatten(-4)

    def mean(self, values: Tensor) -> Tensor:
        """Over the last four axes, summed over the first of them."""
        return (values * self.weights).mean((-2, -1)).sum((-2, -1))

    def base_flow(self, profile: Tensor) -> tuple[Tensor, Tensor]:
        """Its velocity and its vorticity, from U at the points `y`: (..., y, 1, 1)."""
        shear = (self._up @ self.slope @ self._down @ profile[..., 0])[..., None]
        zero = torch.zeros_like(profile)
        return torch.stack([profile, zero, zero], -4), torch.stack([zero, zero, -shear], -4)


@dataclass(frozen=True)
class Driving:
    """Parameters broadcast against (..., y, x, z)."""

    profile: Callable[[Products, Mapping[str, Tensor]], Tensor]
    force: Callable[[Products, Mapping[str, Tensor]], Tensor] | None
    parameters: Mapping[str, Tensor]
    coupled: Callable[[Generators], int]


def _crossed(*pairs: tuple[Tensor, Tensor]) -> list[Tensor]:
    """The sum of a × b, for values in a cell."""
    parts = []
    for i, j in ((1, 2), (2, 0), (0, 1)):
        (a, b), *others = pairs
        total = (a[i] * b[j]).addcmul_(a[j], b[i], value=-1)
        for a, b in others:
            total.addcmul_(a[i], b[j]).addcmul_(a[j], b[i], value=-1)
        parts.append(total)
    return parts


def _advected(cell: Cell, change: Tensor, totals: Tensor) -> Tensor:
    """P (u × W + V × curl u), from the values of u and curl u, and the weighted ones of V and W."""
    return cell.transposed(_crossed((change[:3], totals[3:]), (totals[:3], change[3:])))


def _pulled_back(cell: Cell, r: Tensor, totals: Tensor) -> Tensor:
    """Its transpose."""
    values = cell.values(r, 3)
    return cell.transposed([*_crossed((totals[3:], values)), *_crossed((values, totals[:3]))])


class ChannelField(GridField):
    coordinates: StokesCoordinates
    space: ChannelSpace
    eliminates, precision = True, torch.float32

    def __init__(self, coordinates: StokesCoordinates, driving: Driving) -> None:
        super().__init__(coordinates)
        self._driving, self.products = driving, Products(self.space, self.device)
        self._eigenvalues = torch.tensor(coordinates.eigenvalues, device=self.device)
        self._cells: dict[tuple[int, torch.dtype], Cell] = {}
        self._rows = max(1, points_per_pass(self.device) // math.prod(self.products.points))

    def _parameters_at(self, varying: Mapping[str, Any], index: int) -> Mapping[str, Tensor]:
        return {**self._driving.parameters, **{n: v[index] for n, v in varying.items()}}

    def _passes(
        self, x: Tensor, free: Free, rows: int
    ) -> list[tuple[Tensor, Mapping[str, Tensor]]]:
        """The flattened states, so many at a time, with their parameters."""
        each = {
            name: value[:, None].expand(x.shape[:-1]).reshape(-1, 1, 1, 1).split(rows)
            for name, value in free.items()
        }
        parts = x.reshape(-1, self.size).split(rows)
        return [(part, self._parameters_at(each, index)) for index, part in enumerate(parts)]

    def totals(
        self, x: Tensor, parameters: Mapping[str, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """V and W at (count, size) states."""
        profile = self._driving.profile(self.products, parameters or self._driving.parameters)
        (u, curl), (flow, shear) = (
            self.products.both(self.unpack(x)),
            self.products.base_flow(profile),
        )
        return u + flow, curl + shear

    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        number = free["Re"][:, None, None] if "Re" in free else self._driving.parameters["Re"]
        return -self._eigenvalues / number

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        parts = []
        for part, parameters in self._passes(x, free, self._rows):
            values = _cross(*self.totals(part, parameters))
            if self._driving.force:
                values = values + self._driving.force(self.products, parameters)
            parts.append(self.pack(self.products.modes(values)))
        return torch.cat(parts).view(x.shape) + self.rates(x, free) * x

    def _cell(self, count: int, dtype: torch.dtype = torch.float32) -> Cell:
        if (count, dtype) not in self._cells:
            self._cells[count, dtype] = Cell(self.coordinates, count, dtype)
        return self._cells[count, dtype]

    def _base_flow(self, cell: Cell, parameters: Mapping[str, Tensor]) -> Tensor:
        """Its velocity and vorticity, laid out for the cell."""
        flow = torch.cat(
            self.products.base_flow(self._driving.profile(self.products, parameters)), -4
        )
        flow = flow.reshape(-1, 6, len(self.products.y))[..., cell.levels]
        return flow.transpose(0, 1)[:, None, None].to(cell.weights)

    def _totals(self, cell: Cell, x: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return cell.values(x).add_(self._base_flow(cell, parameters)).mul_(cell.weights)

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        """Advection is in single precision: it only shapes steps, and f judges them."""
        cell, rates = self._cell(self.size), self.rates(x, free)
        rows = cell.states_per_pass
        totals = [self._totals(cell, *each) for each in self._passes(x, free, rows)]

        def along(product: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            def apply(v: Tensor) -> Tensor:
                parts = list(map(product, v.reshape(-1, self.size).split(rows), totals))
                return torch.cat(parts).view(v.shape).to(v.dtype).addcmul_(rates, v)

            return apply

        return Linearization(
            along(lambda v, at: _advected(cell, cell.values(v), at)),
            along(partial(_pulled_back, cell)),
        )

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        """Short of the whole, blocks only precondition. They are then made in single precision,
        from the part of the state that the leading modes' cell holds.
        """
        rows, is_whole, members = rows or count, count == self.size, []
        cell = self._cell(rows, torch.float64 if is_whole else torch.float32)
        axes = torch.eye(count, self.size).to(cell.weights).split(cell.states_per_pass)
        for index, own in enumerate(x.nan_to_num(0, 0, 0)):
            parameters = self._parameters_at(free, index)
            amounts, shapes = shapes_of(own, is_exact=is_whole)
            totals = [
                self._totals(cell, own[:1], parameters),
                *(cell.values(shape[None]) * cell.weights for shape in shapes),
            ]
            blocks = torch.cat(
                [
                    torch.stack([_advected(cell, change, at)[:, :rows] for at in totals])
                    for change in map(cell.values, axes)
                ],
                dim=1,
            )
            members.append(torch.tensordot(amounts.to(blocks), blocks.mT, 1))
        result = torch.stack(members).double()
        result.diagonal(dim1=-2, dim2=-1).add_(self.rates(x, free)[..., :count])
        return result

    def elimination(self, x: Tensor, count: int, free: Free = FIXED) -> Elimination:
        """About the mean over x and time, which advects most, streamwise wavenumbers do not mix.

        Only so many coordinates of each are kept together. The finer ones see the mean over z as
        well, about which no wavenumbers mix.
        """
        cell, (along_x, _, along_z) = self._cell(self.size), self.coordinates.orders.T
        is_fine = ranks_in(along_x) >= max(_WIDEST_GROUP, np.bincount(along_x[:count]).max())
        groups = along_x + (along_x.max() + 1) * (along_z + 1) * is_fine
        probes, mean = probes_for(groups, x), x.mean(1, keepdim=True).nan_to_num(0, 0, 0)
        images = probes * self.rates(x, free).expand_as(mean)
        for own, averaged in ((~is_fine, along_x), (is_fine, along_x + along_z)):
            chosen, kept = (torch.tensor(each, device=self.device) for each in (own, averaged == 0))
            parts = (probes[: np.bincount(groups[own]).max(initial=0)] * chosen).split(
                cell.states_per_pass
            )
            for index, state in enumerate(mean * kept if own.any() else ()):
                totals = self._totals(cell, state, self._parameters_at(free, index))
                advected = torch.cat([_advected(cell, cell.values(part), totals) for part in parts])
                images[index, : len(advected)] += advected * chosen
        return eliminate(images, groups, count)

    @property
    def _host_rates(self) -> np.ndarray:
        return self.coordinates.eigenvalues / float(self._driving.parameters["Re"])

    @cached_property
    def _large_scales(self) -> slice:
        return slice(max(1, int((self.coordinates.wavenumbers <= _LARGE_SCALES).sum())))

    @property
    def _active(self) -> int:
        return self._driving.coupled(self.symmetries)

    def coarse_size(self) -> int:
        return min(self._active, self.size - 1)

    def slowest_uncoupled(self) -> float:
        """Advection outweighs viscosity far beyond the coupled modes."""
        return 0.0

    def integrate(
        self, x: Tensor, times: np.ndarray, tolerance: float, radius: float = np.inf
    ) -> Tensor:
        rates = self.rates(x)
        return by_exponentials(
            None, rates, lambda y: self.rhs(y) - rates * y, x, times, tolerance, radius
        )
