"""What the vector fields of all PDEs share: the scales of their coordinates."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField
from torchorb.integrate import etdrk4
from torchorb.integrate.etdrk4 import Semilinear
from torchorb.integrate.trajectories import Limits, Trajectories
from torchorb.runtime.batched import per_member
from torchorb.runtime.uploads import constant
from torchorb.spaces.fields import FieldSpace

MAX_COARSE_SIZE = 160  # coupled coordinates; the cost of a block grows with their cube
JACOBIAN_CHUNK = 2**20  # grid values per pass; bounds the memory of a Jacobian block
_ALIKE = 10  # components whose sizes differ by less than this share a unit
_LEAST_UNIT = 1e-9  # of the largest component, so that rounding is never taken for a scale


@lru_cache(maxsize=64)
def _mixtures(sections: int, count: int, device: torch.device) -> Tensor:
    """Normal random weights, drawn on the host so that every device has the same ones."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(sections, count, dtype=torch.float64, generator=generator).to(device)


def shapes_of(curves: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Orthonormal shapes (batch, shapes, size) that roughly span how curves differ from their first
    states, and the amounts (batch, sections, 1 + shapes) of that state and of each shape.

    Where f is quadratic, A is affine, so its blocks along a curve follow from those of the shapes.
    Random mixtures of the sections find them without the host read that an SVD would take.
    """
    changes, sections = curves - curves[:, :1], curves.shape[1]
    mixing = _mixtures(sections, min(most, sections - 1), curves.device)
    shapes = torch.linalg.qr(changes.mT @ mixing).Q
    return torch.nn.functional.pad(changes @ shapes, (1, 0), value=1.0), shapes.mT


class GridField(VectorField):
    space: FieldSpace

    @property
    @abstractmethod
    def _host_rates(self) -> np.ndarray:
        """The sizes of `rates`, at the system's own parameters."""

    @property
    @abstractmethod
    def _large_scales(self) -> slice:
        """The coordinates that set the equation's pace."""

    @property
    @abstractmethod
    def _active(self) -> int:
        """How many coordinates the coarsest grid holds well."""

    @cached_property
    def _membership(self) -> Tensor:
        """(size, groups): which component each coordinate is of, with a phase's pair as one."""
        groups = self.coordinates.components.copy()
        for first, second in self.space.pairs:
            groups[groups == second] = first
        table = groups[:, None] == np.unique(groups)
        return constant(table, self.device, torch.float64)

    def _component_units(self, x: Tensor, free: Free) -> Tensor | None:
        """At (batch, sections, size) states, each component's size or what the others drive in it.

        Both scale with that component's unit. The largest is one.
        """
        member = self._membership
        if member.shape[1] < 2:
            return None
        x, rates = x[:, :: max(1, x.shape[1] // 4)].nan_to_num(0, 0, 0), self.rates(x, free).abs()
        smooth = (member.cumsum(0) <= 3) * member  # the three largest scales of each component
        weights = torch.arange(self.size, dtype=x.dtype, device=x.device).cos()
        copies = x.expand(member.shape[1], *x.shape)
        pulled = self.linearize(copies.contiguous(), free).adjoint(
            (smooth.T * weights)[:, None, None].expand_as(copies)
        )
        coupling = (pulled.nan_to_num(0, 0, 0).square() @ smooth).mean(2).sqrt().movedim(0, 1)
        own = coupling.diagonal(dim1=1, dim2=2)
        pace = own.maximum(
            (rates @ smooth)[..., 0, :] / 3 if rates.ndim == 3 else rates @ smooth / 3
        )
        sizes = (x.square() @ member).amax(1).sqrt()
        forced = (self.rhs(x, free).nan_to_num(0, 0, 0).square() @ smooth).amax(1).sqrt() / pace
        sizes = sizes.maximum(0.1 * forced.nan_to_num(0, 0, 0))
        driven = ((coupling - torch.diag_embed(own)) * sizes[:, None]).amax(-1) / pace
        sizes = sizes.maximum(0.1 * driven.nan_to_num(0, 0, 0))
        shares = (sizes / sizes.amax(1, keepdim=True)).nan_to_num(1)
        shares = torch.where(shares > 0, (_ALIKE * shares).clamp(_LEAST_UNIT, 1), 1)
        return (shares @ member.T)[:, None]

    def units(self, x: Tensor, time_scale: Tensor, free: Free = FIXED) -> Tensor | None:
        return self._component_units(x, free)

    def balance(
        self, x: Tensor, free: Free = FIXED, jacobian: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        rates = self.rates(x, free).abs()
        typical = rates[..., self._large_scales].amax(-1, keepdim=True).clamp_min(1e-300)
        units = self._component_units(x, free)
        columns = torch.ones_like(x) if units is None else units.expand_as(x)
        return 1 / ((rates + typical) * columns), columns

    def _worth_coupling(self, most: int) -> int:
        # Cutting through the active modes is worse than having no coarse block at all.
        # Where damping sets in slowly, as with viscosity, many more modes are active.
        rates = self._host_rates
        active = max(self._active, int((rates < 200 * rates[self._large_scales].max()).sum()))
        count = min(4 * math.ceil(active / 4), most)  # multiples of four are fastest
        return self.size if self.size <= count + 4 else count

    @cached_property
    def _coarse_size(self) -> int:
        return self._worth_coupling(MAX_COARSE_SIZE)

    def coarse_size(self) -> int:
        return self._coarse_size if self.size else 0

    def slowest_uncoupled(self) -> float:
        return float(self._host_rates[self.coarse_size() :].min(initial=np.inf))

    def nonlinearity(
        self, x: Tensor, direction: Tensor, rate: Tensor, free: Free = FIXED
    ) -> Callable[[Tensor], Tensor]:
        size = torch.linalg.vector_norm
        units = self._component_units(x + 1e-6 * size(x, dim=2, keepdim=True) * direction, free)
        weights = 1 if units is None else 1 / units
        probe = direction / size(weights * direction, dim=2, keepdim=True)

        def response(at: Tensor) -> Tensor:
            return weights * self.linearize(at, free).tangent(probe)

        def has_changed(distance: Tensor) -> Tensor:
            change = response(x + per_member(distance) * direction) - before
            return ~(size(change, dim=(1, 2)) < 0.25 * rate)

        before = response(x)
        return has_changed

    def _semilinear(self, free: Free) -> Semilinear:
        """f as its stiff diagonal and the rest."""

        def rest(x: Tensor, own: Free) -> Tensor:
            return self.rhs(x, own) - self.rates(x, own) * x

        return Semilinear(self.rates(torch.zeros(0), free), rest)

    def integrate(
        self,
        x: Tensor,
        times: np.ndarray,
        tolerance: float,
        radius: float = np.inf,
        free: Free = FIXED,
    ) -> Tensor:
        return self.follow(x, Limits(float(times[-1]), tolerance, radius, len(times)), free).x

    def follow(
        self, x: Tensor, limits: Limits, free: Free = FIXED, is_backward: bool = False
    ) -> Trajectories:
        assert not is_backward, "damped modes would grow without bound"
        return etdrk4.follow(self._semilinear(free), self.rhs, x, limits, free)
