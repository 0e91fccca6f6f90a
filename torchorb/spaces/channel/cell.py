"""Velocity and vorticity at the fewest points that integrate a channel's triple products exactly.

The mean of a · (b × curl c) over the box, for fields that some symmetries fix, is its mean over a
cell whose images tile the box. No FFT can keep to a cell, so the transforms are dense matrices: one
along y for each wavenumber, then one along x and one along z. At these sizes they are also faster.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.memory import points_per_pass
from torchorb.runtime.precision import full_float32
from torchorb.runtime.uploads import constant
from torchorb.spaces.channel.space import StokesCoordinates
from torchorb.spaces.fourier.basis import SparseMap
from torchorb.spaces.walls import polynomials
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Symmetry

_TURNS = 1j, 1, 1j, 1j, 1, 1j  # u, v, w and their curl are these times real profiles


def _midpoints(group: Sequence[Symmetry], axis: int, degree: int) -> np.ndarray:
    """Midpoints, in turns, whose mean is exact for series of this degree that the group fixes."""
    repeats = len({round(g.shift[axis], 9) % 1 for g in group if not g.reflect[axis]})
    mirrors = [g.shift[axis] / 2 for g in group if g.reflect[axis]]
    copies = repeats * (2 if mirrors else 1)
    count = degree // copies + 1
    return (mirrors or [0.0])[0] + (np.arange(count) + 0.5) / count / copies


def _real_matrix(entries: np.ndarray) -> np.ndarray:
    """(old, real or imaginary) -> (real or imaginary, new), from complex (new, old)."""
    parts = np.stack([entries, 1j * entries], axis=-1).reshape(len(entries), -1)
    return np.concatenate([parts.real, parts.imag])


def _profiles(
    coordinates: StokesCoordinates, x: np.ndarray, z: np.ndarray, y: np.ndarray
) -> Tensor:
    """The profiles of u, v, w and their curl, less `_TURNS`: (6, z * x, family * function, y)."""
    space, series = coordinates.space, coordinates.stokes.series.cpu().numpy()
    series = series[:, x][:, :, z].transpose(0, 2, 1, 3, 4)
    step, values = (
        polynomials.derivative(series.shape[-1]),
        polynomials.values_at(y, series.shape[-1]),
    )
    (t, p), (dt, dp) = series @ values, series @ (step @ values)
    ddp = series[1] @ (step @ step @ values)
    kx = (2 * np.pi * x / space.domain[0])[:, None, None]
    kz = (2 * np.pi * z / space.domain[2])[:, None, None, None]
    k = np.hypot(kx, kz)
    ex, ez, bend = kx / np.where(k, k, 1), kz / np.where(k, k, 1), ddp - k**2 * p
    toroidal = np.stack([ez * t, 0 * t, -ex * t, -ex * dt, -k * t, -ez * dt])
    poloidal = np.stack([ex * dp, k * p, ez * dp, ez * bend, 0 * p, -ex * bend])
    toroidal[[0, 5], 0, 0], poloidal[[2, 3], 0, 0] = (t[0, 0], -dt[0, 0]), (p[0, 0], dp[0, 0])
    return torch.tensor(np.concatenate([toroidal, poloidal], axis=3)).flatten(1, 2)


class Cell:
    """The transform to values in the part of the channel from which symmetries give the rest.

    It takes the coordinates whose wavenumbers reach no further than those of the first `count`.
    The others count as zero. Values are laid out as (component, z, x, state, y).
    """

    def __init__(self, coordinates: StokesCoordinates, count: int, dtype: torch.dtype) -> None:
        space, device = coordinates.space, coordinates.device
        last_x, _, last_z = coordinates.orders[:count].max(0, initial=0).tolist()
        x, z = np.r_[: last_x + 1, -last_x:0], np.arange(last_z + 1)
        group = cast(list[Symmetry], closure(space.identity, coordinates.symmetries))
        upright = [g for g in group if not g.reflect[1]]
        along_x = [g for g in upright if not g.reflect[2] and not g.shift[2]]
        y, weights = polynomials.gauss_rule((3 * space.highest[1] + 2) // 2)
        self.levels = slice(len(y) // 2 if len(upright) < len(group) else 0, None)
        """Which of the Gauss points it has."""
        if self.levels.start:
            weights = weights * np.where(abs(y) < 1e-9, 1, 2)
        waves_x = np.exp(2j * np.pi * np.outer(_midpoints(along_x, 0, 3 * last_x), x))
        waves_z = np.exp(2j * np.pi * np.outer(_midpoints(upright, 2, 3 * last_z), z))

        def tensor(array: np.ndarray) -> Tensor:
            return constant(array, device, dtype)

        self.weights = tensor(weights[self.levels] / len(waves_x) / len(waves_z))
        self._shape = len(waves_z), len(waves_x), -1, len(self.weights)
        self.states_per_pass = max(
            1, points_per_pass(device) // (len(waves_z) * len(waves_x) * len(self.weights))
        )
        self._y = _profiles(coordinates, x, z, y[self.levels]).to(device, dtype)
        self._x = [tensor(_real_matrix(turn * waves_x)).expand(len(z), -1, -1) for turn in _TURNS]
        self._z = tensor(_real_matrix(waves_z * np.where(z, 2, 1))[: len(waves_z)])

        is_held = (coordinates.orders[:, ::2] <= (last_x, last_z)).all(1)[
            coordinates.basis.entries[0]
        ]
        numbers, places, values = (each[is_held] for each in coordinates.basis.entries)
        family, function, kx, kz, part = np.unravel_index(places, (*coordinates.layout.shape, 2))
        is_mean = (kx == 0) & (kz == 0)  # its amplitudes take -i, to cancel their turn
        kx = np.where(kx > last_x, kx - space.resolution[0] + len(x), kx)
        shape = len(z), len(x), 2, 2, space.resolution[1]
        places = np.ravel_multi_index((kz, kx, part ^ is_mean, family, function), shape)
        values, size = np.where(is_mean, -values, values), int(np.prod(shape))
        self._embed = SparseMap((numbers, places, values), (coordinates.size, size), device, dtype)
        self._collect = SparseMap(
            (places, numbers, values), (size, coordinates.size), device, dtype
        )

    @full_float32
    def values(self, x: Tensor, components: int = 6) -> Tensor:
        """(states, size) -> the velocity, and then its curl."""
        _, waves, functions, _ = self._y.shape
        amplitudes = self._embed(x.to(self._y.dtype)).view(len(x), 2 * waves, functions)
        amplitudes = amplitudes.transpose(0, 1).reshape(waves, -1, functions)
        result = amplitudes.new_empty(components, *self._shape[:2], len(x), self._shape[3])
        for out, along_y, along_x in zip(result, self._y, self._x, strict=False):
            lines = torch.bmm(amplitudes, along_y).view(len(along_x), along_x.shape[2], -1)
            planes = torch.bmm(along_x, lines).view(self._z.shape[1], -1)
            torch.mm(self._z, planes, out=out.flatten(1))
        return result

    @full_float32
    def transposed(self, values: Sequence[Tensor]) -> Tensor:
        """The transpose of `values`. With `weights` in three components, it projects a force."""
        (_, waves, functions, levels), states = self._y.shape, values[0].shape[2]
        amplitudes = self._y.new_zeros(waves, 2 * states, functions)
        for each, along_y, along_x in zip(values, self._y, self._x, strict=False):
            planes = (self._z.T @ each.flatten(1)).view(len(along_x), along_x.shape[1], -1)
            amplitudes.baddbmm_(torch.bmm(along_x.mT, planes).view(waves, -1, levels), along_y.mT)
        return self._collect(amplitudes.view(2 * waves, states, -1).transpose(0, 1).flatten(1))
