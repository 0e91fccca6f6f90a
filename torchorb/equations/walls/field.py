"""A PDE between walls, on one grid and in one symmetric subspace."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free
from torchorb.equations.grid_field import GridField
from torchorb.equations.walls.terms import WallTerms
from torchorb.runtime import autodiff
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.uploads import constant
from torchorb.spaces.walls.space import WallCoordinates, WallSpace

_CHUNK = 2**17  # grid values per pass, so that the many terms of f stay in the cache
_EXACT, _PROBES = 48, 23  # leading modes that get a probe each, and probes that the rest share
_LEAST_LARGE = 2.5  # half waves


class WallField(GridField):
    """Galerkin's method: f is tested against each eigenfunction."""

    coordinates: WallCoordinates
    space: WallSpace
    couples_all_scales = True  # the roughest eigenfunctions lie at the walls, where all others end

    def __init__(
        self,
        coordinates: WallCoordinates,
        terms: WallTerms,
        diagonal: Callable[["WallField"], np.ndarray],
        active_wavenumber: float,
    ) -> None:
        """`diagonal` gives `stiff_diagonal`, from a cache."""
        super().__init__(coordinates)
        self._terms, self._diagonal, self._active_wavenumber = terms, diagonal, active_wavenumber
        # The equation of a streamfunction is for its Laplacian, and ∫ φ ∇²φ = -1.
        signs = np.where(np.isin(coordinates.components, self.space.streams), -1.0, 1.0)
        self._signs = constant(signs, self.device)

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        terms, shape = self._terms, (-1, *[1] * (1 + len(self.space.resolution)))
        if free:
            values = {name: value.view(shape) for name, value in free.items()}
            terms = replace(terms, parameters={**terms.parameters, **values})
        return self._signs * self.coordinates.tested(terms.f(self.unpack(x)))

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        return autodiff.linearize(lambda y: self.rhs(y, free), x)

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        values = x[..., 0].numel() * self.space.components * math.prod(self._terms.points)
        units = torch.eye(rows or count, self.size, dtype=x.dtype, device=x.device)
        chunks = units.split(max(1, _CHUNK // values))
        pulled = (autodiff.jacobian_rows(lambda y: self.rhs(y, free), x, c) for c in chunks)
        return torch.cat([each[..., :count] for each in pulled]).movedim(0, -2)

    def _diagonal_at(self, x: Tensor) -> np.ndarray:
        """Exact for the smooth functions. The rough ones are probed many at once, as their own
        rates far outweigh what they do to each other.
        """
        numbers = np.arange(self.size)
        probes = np.where(numbers < _EXACT, numbers, _EXACT + numbers % _PROBES)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        rows = torch.tensor((probes == np.unique(probes)[:, None]) * signs, device=self.device)
        return (autodiff.jacobian_rows(self.rhs, x, rows)[:, 0, 0] * rows).sum(0).cpu().numpy()

    def stiff_diagonal(self, trial: Callable[[], Tensor]) -> np.ndarray:
        """Of A at the background; or beside it, if f is singular or has no diffusion there.

        `trial` gives the modes of a state at which f is known to be finite.
        """
        x = torch.zeros(1, 1, self.size, dtype=torch.float64, device=self.device)
        diagonal = self._diagonal_at(x)
        if not (np.isfinite(diagonal).all() and diagonal[-1] < -abs(diagonal[0])):
            x[..., : self.space.components] = 0.1
            diagonal = self._diagonal_at(x)
        if not np.isfinite(diagonal).all():
            diagonal = self._diagonal_at(self.pack(trial()))
        return np.nan_to_num(diagonal)

    @cached_property
    def _rates(self) -> Tensor:
        return constant(self._diagonal(self), self.device)

    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        return self._rates

    @property
    def _host_rates(self) -> np.ndarray:
        return abs(self._diagonal(self))

    @cached_property
    def _large_scales(self) -> slice:
        wavenumbers = self.coordinates.wavenumbers
        limit = max(
            _LEAST_LARGE,
            0.2 * self._active_wavenumber,
            wavenumbers[self._diagonal(self) > 0].max(initial=0),
        )
        return slice(max(1, int((wavenumbers <= limit).sum())))

    @property
    def _active(self) -> int:
        return int((self.coordinates.wavenumbers <= self._active_wavenumber).sum())
