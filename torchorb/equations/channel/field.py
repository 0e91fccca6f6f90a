"""The Navier-Stokes equations in a channel, on one grid and in one symmetric subspace.

With the base flow U(y) e_x, the total velocity V = U e_x + u and its vorticity W,

    f(u) = P (V × W + F) + ∇²u / Re,

where P projects onto the Stokes modes. f comes from FFTs over the whole box, and its
derivatives from a cell of the symmetry.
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
from torchorb.equations.channel.elimination import eliminate, probes_for, ranks_in
from torchorb.equations.frames import group_tangents
from torchorb.equations.grid_field import GridField, shapes_of
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.memory import points_per_pass
from torchorb.runtime.precision import full_float32
from torchorb.runtime.uploads import constant
from torchorb.spaces.channel.cell import Cell
from torchorb.spaces.channel.grid import Products
from torchorb.spaces.channel.space import ChannelSpace, StokesCoordinates
from torchorb.symmetry.operations import Generators

_WIDEST_GROUP = 384  # which keeps memory linear; wider ones save no iterations
_SHAPES = 14  # that stand for a curve, in the blocks that only precondition
_LARGE_SCALES = 3.2  # half waves from wall to wall


@dataclass(frozen=True)
class Driving:
    """Parameters broadcast against (..., y, x, z)."""

    profile: Callable[[Products, Mapping[str, Tensor]], Tensor]
    force: Callable[[Products, Mapping[str, Tensor]], Tensor] | None
    parameters: Mapping[str, Tensor]
    coupled: Callable[[Generators], int]


def _crossed(*pairs: tuple[Tensor, Tensor]) -> list[Tensor]:
    """The sum of a × b, with the components first."""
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
        self._eigenvalues = constant(coordinates.eigenvalues, self.device)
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
            velocity, vorticity = (each.movedim(-4, 0) for each in self.totals(part, parameters))
            values = torch.stack(_crossed((velocity, vorticity)), dim=-4)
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

    @full_float32
    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        """Short of the whole, blocks only precondition. They are then made in single precision,
        from the part of the state that the leading modes' cell holds.
        """
        rows, is_whole, members = rows or count, count == self.size, []
        cell = self._cell(rows, torch.float64 if is_whole else torch.float32)
        axes = torch.eye(count, self.size, dtype=cell.weights.dtype, device=self.device)
        for index, own in enumerate(x.nan_to_num(0, 0, 0)):
            parameters = self._parameters_at(free, index)
            (amounts,), (shapes,) = shapes_of(own[None], len(own) if is_whole else _SHAPES)
            totals = [
                self._totals(cell, own[:1], parameters),
                *(cell.values(shape[None]) * cell.weights for shape in shapes),
            ]
            blocks = torch.cat(
                [
                    torch.stack([_advected(cell, change, at)[:, :rows] for at in totals])
                    for change in map(cell.values, axes.split(cell.states_per_pass))
                ],
                dim=1,
            )
            members.append(torch.tensordot(amounts.to(blocks), blocks.mT, 1))
        result = torch.stack(members).double()
        result.diagonal(dim1=-2, dim2=-1).add_(self.rates(x, free)[..., :count])
        return result

    def elimination(
        self, x: Tensor, count: int, free: Free = FIXED, turns: Tensor | None = None
    ) -> Elimination:
        """About the mean over x and time, which advects most, streamwise wavenumbers do not mix.

        Only so many coordinates of each are kept together. The finer ones see the mean over z as
        well, about which no wavenumbers mix. Nor does a moving frame mix them, whose `turns` per
        time along the free axes are (batch, axes).
        """
        cell, (along_x, _, along_z) = self._cell(self.size), self.coordinates.orders.T
        is_fine = ranks_in(along_x) >= max(_WIDEST_GROUP, np.bincount(along_x[:count]).max())
        groups = along_x + (along_x.max() + 1) * (along_z + 1) * is_fine
        probes, mean = probes_for(groups, x), x.mean(1, keepdim=True).nan_to_num(0, 0, 0)
        images = probes * self.rates(x, free).expand_as(mean)
        for own, averaged in ((~is_fine, along_x), (is_fine, along_x + along_z)):
            chosen, kept = (constant(each, self.device) for each in (own, averaged == 0))
            parts = (probes[: np.bincount(groups[own]).max(initial=0)] * chosen).split(
                cell.states_per_pass
            )
            for index, state in enumerate(mean * kept if own.any() else ()):
                totals = self._totals(cell, state, self._parameters_at(free, index))
                advected = torch.cat([_advected(cell, cell.values(part), totals) for part in parts])
                images[index, : len(advected)] += advected * chosen
            if turns is not None:
                tangents = torch.cat([group_tangents(self, part) for part in parts]) * chosen
                images[:, : len(tangents)] -= torch.einsum("ba,pas->bps", turns, tangents)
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
