"""The grid on which a channel's products are exact: half as many points more than modes."""

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.uploads import constant
from torchorb.spaces.channel.space import ChannelSpace, along_y, regridded
from torchorb.spaces.fourier.spectra import fft_size
from torchorb.spaces.walls import polynomials


class Products:
    """Transforms between modes and values, (..., component, y, x, z), on a dealiased grid."""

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
            constant(2j * np.pi * numbers[axis] / space.domain[axis], device) for axis in (0, 2)
        )
        nodes, weights = polynomials.gauss_rule(self.points[1])
        self.weights = constant(weights, device)[:, None, None]
        places = [
            np.arange(n) * size / n for n, size in zip(self.points, space.domain, strict=True)
        ]
        self.x, self.y, self.z = (
            constant(each, device) for each in (places[0][:, None], nodes[:, None, None], places[2])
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
        """The mean over the channel of (..., component, y, x, z) values, summed over components."""
        return (values * self.weights).mean((-2, -1)).sum((-2, -1))

    def base_flow(self, profile: Tensor) -> tuple[Tensor, Tensor]:
        """The base flow's velocity and vorticity, from U at the points `y`: (..., y, 1, 1)."""
        shear = (self._up @ self.slope @ self._down @ profile[..., 0])[..., None]
        zero = torch.zeros_like(profile)
        return torch.stack([profile, zero, zero], -4), torch.stack([zero, zero, -shear], -4)
