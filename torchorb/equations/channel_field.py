"""The Navier-Stokes equations in a channel, on one grid and in one symmetric subspace.

With the base flow U(y) e_x, the total velocity V = U e_x + u and its vorticity W,

    f(u) = P (V × W + F) + ∇²u / Re,

where P projects onto the Stokes modes. Products are exact: half as many points more than modes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Elimination, Free
from torchorb.equations.elimination import eliminate, probes_for
from torchorb.equations.flow import by_exponentials
from torchorb.equations.grid_field import GridField
from torchorb.runtime.autodiff import Linearization
from torchorb.spaces import polynomials
from torchorb.spaces.base import States
from torchorb.spaces.channel import ChannelSpace, StokesCoordinates, along_y, regridded
from torchorb.spaces.spectra import fft_size

_CHUNK = 2**17  # grid points per pass, so that the fields stay in the cache
_LARGE_SCALES = 3.2  # half waves from wall to wall
_SHAPES_LEFT_OUT = 2e-3  # of a curve's size, in the blocks that only precondition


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

    def curl(self, modes: Tensor, transposed: bool = False) -> Tensor:
        fields = modes.unflatten(-1, self._space.layout.shape)
        u, v, w = fields.unbind(-4)
        slopes = along_y(-self.slope.mT if transposed else self.slope, fields[..., ::2, :, :, :])
        du, dw = slopes.unbind(-4)
        dx, dz = self._dx.to(modes.dtype), self._dz.to(modes.dtype)
        parts = [dw - dz * v, dz * u - dx * w, dx * v - du]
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
    coupled: Callable[[], int]


class _Leading:
    """The first Stokes modes and their vorticity, as values on the least grid that holds them."""

    def __init__(self, field: "ChannelField", count: int) -> None:
        x, functions, z = field.coordinates.orders[:count].max(0).tolist()
        y, is_whole = field.space.resolution[1], count == field.size
        resolution = 2 * x + 2, min(y, 2 * functions + 4, 24), 2 * z + 2
        self.space = field.space if is_whole else field.space.resized(resolution)
        self.grid = Products(self.space, field.device)
        precision = torch.float64 if is_whole else torch.float32
        axes = torch.eye(count, field.size, dtype=torch.float64, device=field.device).split(32)
        every = (self.space.adopt(States(field.unpack(a), field.space.resolution)) for a in axes)
        parts = [[each.to(precision) for each in self.grid.both(modes)] for modes in every]
        self.modes, self._curls = (torch.cat(each) for each in zip(*parts, strict=True))

    def block(self, velocity: Tensor, vorticity: Tensor) -> Tensor:
        """The mean of φ_i · (φ_j × W + V × curl φ_j)."""
        weights = self.grid.weights / math.prod(self.grid.points[::2])
        velocity, vorticity = ((each * weights).to(self.modes) for each in (velocity, vorticity))
        pairs = zip(self.modes.split(16), self._curls.split(16), strict=True)
        images = torch.cat([_cross(a, vorticity).add_(_cross(velocity, b)) for a, b in pairs])
        return self.modes.flatten(1) @ images.flatten(1).T


class ChannelField(GridField):
    coordinates: StokesCoordinates
    space: ChannelSpace

    def __init__(self, coordinates: StokesCoordinates, driving: Driving) -> None:
        super().__init__(coordinates)
        self._driving, self.products = driving, Products(self.space, self.device)
        self._eigenvalues = torch.tensor(coordinates.eigenvalues, device=self.device)
        self._leading: _Leading | None = None
        self._rows = max(1, _CHUNK // math.prod(self.products.points))

    def _parameters(self, x: Tensor, free: Free) -> list[Mapping[str, Tensor]]:
        """For each pass over the flattened states."""
        each = {
            name: value[:, None].expand(x.shape[:-1]).reshape(-1, 1, 1, 1).split(self._rows)
            for name, value in free.items()
        }
        passes = range(math.ceil(x[..., 0].numel() / self._rows))
        return [self._parameters_at(each, index) for index in passes]

    def _parameters_at(self, varying: Mapping[str, Any], index: int) -> Mapping[str, Tensor]:
        return {**self._driving.parameters, **{n: v[index] for n, v in varying.items()}}

    def _passes(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.reshape(-1, self.size).split(self._rows)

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
        for part, parameters in zip(self._passes(x), self._parameters(x, free), strict=True):
            values = _cross(*self.totals(part, parameters))
            if self._driving.force:
                values = values + self._driving.force(self.products, parameters)
            parts.append(self.pack(self.products.modes(values)))
        return torch.cat(parts).view(x.shape) + self.rates(x, free) * x

    def _tangent(self, v: Tensor, velocity: Tensor, vorticity: Tensor) -> Tensor:
        change, curl = self.products.both(self.unpack(v).to(torch.complex64))
        return self.pack(self.products.modes(_cross(change, vorticity) + _cross(velocity, curl)))

    def _adjoint(self, r: Tensor, velocity: Tensor, vorticity: Tensor) -> Tensor:
        grid = self.products
        values = grid.values(self.unpack(r).to(torch.complex64))
        twisted = grid.curl(grid.modes(_cross(values, velocity)), transposed=True)
        return self.pack(grid.modes(_cross(vorticity, values)) + twisted)

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        """Advection is in single precision: it only shapes steps, and f judges them."""
        exact = map(self.totals, self._passes(x), self._parameters(x, free))
        totals = [[each.float() for each in pair] for pair in exact]
        rates = self.rates(x, free)

        def along(
            product: Callable[[Tensor, Tensor, Tensor], Tensor],
        ) -> Callable[[Tensor], Tensor]:
            def apply(v: Tensor) -> Tensor:
                parts = [product(p, *each) for p, each in zip(self._passes(v), totals, strict=True)]
                return torch.cat(parts).view(v.shape).addcmul_(rates, v)

            return apply

        return Linearization(along(self._tangent), along(self._adjoint))

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        """A is affine in the state, so its blocks along a curve follow from those of a few shapes.

        Short of the whole they only precondition, and are made in single precision from the part
        of the state that the leading modes' grid holds.
        """
        rows, is_whole = rows or count, count == self.size
        if self._leading is None or len(self._leading.modes) != rows:
            self._leading = _Leading(self, rows)
        leading, members = self._leading, []
        modes = leading.space.adopt(
            States(self.unpack(x.nan_to_num(0, 0, 0)), self.space.resolution)
        )
        for index, own in enumerate(modes):
            parameters = self._parameters_at(free, index)
            flow = leading.grid.base_flow(self._driving.profile(leading.grid, parameters))
            if len(own) == 1:
                totals = (a + b for a, b in zip(leading.grid.both(own), flow, strict=True))
                members.append(leading.block(*totals)[None].double())
                continue
            left, sizes, shapes = (
                each.to(x)
                for each in torch.linalg.svd(
                    torch.view_as_real(own).flatten(1).cpu(), full_matrices=False
                )
            )
            rank = max(1, int((sizes > (1e-14 if is_whole else _SHAPES_LEFT_OUT) * sizes[0]).sum()))
            shapes = torch.view_as_complex(shapes[:rank].contiguous().unflatten(1, (-1, 2)))
            parts = [leading.block(*leading.grid.both(each)) for each in shapes]
            blocks = torch.tensordot((left * sizes)[:, :rank], torch.stack(parts).double(), 1)
            members.append(blocks.add_(leading.block(*flow)))
        result = torch.stack(members)[..., :count]
        result.diagonal(dim1=-2, dim2=-1).add_(self.rates(x, free)[..., :count])
        return result

    def elimination(self, x: Tensor, count: int, free: Free = FIXED) -> Elimination:
        """About the mean over x and time, which advects most, streamwise wavenumbers do not mix."""
        numbers = self.coordinates.orders[:, 0]
        mean = x.mean(1, keepdim=True) * torch.tensor(numbers == 0, device=self.device)
        probes, members = probes_for(numbers, x), []
        for index, state in enumerate(mean.nan_to_num(0, 0, 0)):
            parameters = self._parameters_at(free, index)
            totals = [each.float() for each in self.totals(state, parameters)]
            images = torch.cat([self._tangent(part, *totals) for part in self._passes(probes)])
            members.append(images - probes * self._eigenvalues / parameters["Re"])
        return eliminate(torch.stack(members), numbers, count)

    @property
    def _host_rates(self) -> np.ndarray:
        return self.coordinates.eigenvalues / float(self._driving.parameters["Re"])

    @cached_property
    def _large_scales(self) -> slice:
        return slice(max(1, int((self.coordinates.wavenumbers <= _LARGE_SCALES).sum())))

    @property
    def _active(self) -> int:
        return self._driving.coupled()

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
