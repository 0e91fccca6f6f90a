"""An ODE in one symmetric subspace."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField
from torchorb.integrate import radau
from torchorb.integrate.trajectories import Limits, Trajectories
from torchorb.runtime import autodiff, usercode
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member
from torchorb.spaces.vectors import VectorCoordinates

MAX_COARSE_SIZE = 256  # coupled components; the cost of a block grows with their cube
_BALANCING_ROUNDS = 12  # scales need be right only to a factor of a few
_LEAST_UNIT = 1e-9
"""Of the largest unit. A component that tends to zero all along an orbit has no size of its own."""


class OdeField(VectorField):
    def __init__(
        self,
        coordinates: VectorCoordinates,
        f: Callable[[Tensor, Mapping[str, Tensor]], Tensor],
        adjoint: Callable[..., Tensor] | None,
        parameters: dict[str, Tensor],
    ) -> None:
        super().__init__(coordinates)
        self._spread, self._collect = coordinates.spread, coordinates.collect
        self._f, self._adjoint, self._parameters = f, adjoint, parameters

    def _values(self, free: Free) -> dict[str, Tensor]:
        return self._parameters | {name: value[:, None] for name, value in free.items()}

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        # A copy, since users' functions may write into their argument or return it.
        return self._collect(self._f(self._spread(x.clone()), self._values(free)))

    def _written_adjoint(self, x: Tensor, r: Tensor, free: Free) -> Tensor:
        assert self._adjoint is not None
        u, r = torch.broadcast_tensors(self._spread(x.clone()), self._spread(r.clone()))
        return self._collect(usercode.call(self._adjoint, u, r, **self._values(free)))

    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization:
        automatic = autodiff.linearize(lambda y: self.rhs(y, free), x)
        if self._adjoint is None:
            return automatic
        return Linearization(automatic.tangent, lambda r: self._written_adjoint(x, r, free))

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        units = torch.eye(rows or count, self.size, dtype=x.dtype, device=x.device)
        if self._adjoint is None:
            blocks = autodiff.jacobian_rows(lambda y: self.rhs(y, free), x, units)
        else:
            blocks = self._written_adjoint(x, units[:, None, None], free)
        return blocks[..., :count].movedim(0, -2)

    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        ends = self.jacobian(torch.stack([x[:, 0], x[:, -1]], dim=1), self.size, free)
        return ends.diagonal(dim1=-2, dim2=-1).mean(1, keepdim=True)

    def balance(
        self, x: Tensor, free: Free = FIXED, jacobian: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Alternate between normalising the rows and the columns of |A| (Sinkhorn)."""
        sizes = (self.jacobian(x, self.size, free) if jacobian is None else jacobian).abs()
        sizes = sizes.flatten(0, -3)
        transposed, rows = sizes.mT, (columns := torch.ones_like(sizes[..., :1]))
        for _ in range(_BALANCING_ROUNDS):
            rows = torch.bmm(sizes, columns).reciprocal_().nan_to_num_(1, 1)
            columns = torch.bmm(transposed, rows).reciprocal_().nan_to_num_(1, 1)
        return rows.view(x.shape), columns.view(x.shape)

    def coarse_size(self) -> int:
        return min(self.size, MAX_COARSE_SIZE)

    def units(self, x: Tensor, time_scale: Tensor, free: Free = FIXED) -> Tensor:
        """Give each component the larger of its range and the response that the others drive.

        Both scale with that component's unit, so the solver sees the same problem in any units.
        """
        extent = (x.amax(1, keepdim=True) - x.amin(1, keepdim=True)).nan_to_num(0, 0)
        blocks = self.jacobian(x[:, :: max(1, x.shape[1] // 16)], self.size, free)
        coupling = blocks.abs().nan_to_num(0, 0).mean(1)
        own = coupling.diagonal(dim1=-2, dim2=-1)
        coupling = (coupling - torch.diag_embed(own)) / (
            per_member(1 / time_scale) + own[..., None]
        )

        def driven(sizes: Tensor) -> Tensor:
            return (coupling * sizes).amax(-1)[:, None]

        units = torch.maximum(extent, 0.3 * driven(extent))
        for _ in range(min(self.size - 1, 8)):
            units = torch.where(units > 0, units, driven(units))
        largest = units.amax(-1, keepdim=True)
        largest = torch.where(largest > 0, largest, 1)
        return torch.where(units > 0, torch.maximum(units, _LEAST_UNIT * largest), largest)

    def nonlinearity(
        self, x: Tensor, direction: Tensor, rate: Tensor, free: Free = FIXED
    ) -> Callable[[Tensor], Tensor]:
        """Judged by the leading eigenvalues, which do not depend on the components' units."""

        def eigenvalues(at: Tensor) -> Tensor:
            blocks = self.jacobian(at, self.size, free)[:, 0].cpu()
            return torch.linalg.eigvals(blocks.nan_to_num(1e100).clamp(-1e100, 1e100))

        before = eigenvalues(x)
        leading = before.gather(1, before.real.argsort(descending=True)[:, :4])
        allowed = 0.05 * leading.abs().maximum(rate.cpu()[:, None])

        def has_changed(distance: Tensor) -> Tensor:
            after = eigenvalues(x + per_member(distance) * direction)
            moves = (after[..., None] - leading[:, None]).abs().amin(1)
            return (moves > allowed).any(1).to(x.device)

        return has_changed

    def integrate(
        self,
        x: Tensor,
        times: np.ndarray,
        tolerance: float,
        radius: float = np.inf,
        free: Free = FIXED,
    ) -> Tensor:
        return radau.at_times(self.rhs, x, times, tolerance, radius, free)

    def follow(
        self, x: Tensor, limits: Limits, free: Free = FIXED, is_backward: bool = False
    ) -> Trajectories:
        senses = -torch.ones_like(x[:, 0]) if is_backward else None
        return radau.follow(self.rhs, x, limits, free, senses)[0]
