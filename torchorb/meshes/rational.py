"""The paper's mesh: one rational Chebyshev series over all time, so that no tail is cut off."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.meshes import chebyshev
from torchorb.meshes.base import Hints, Mesh, Profile, Shortfall, Trace, on_ladder
from torchorb.meshes.chebyshev import TimeGrid, angles_of, interpolate, time_grid, unit_times
from torchorb.runtime.batched import per_member

_CHUNK = 2**18  # values transformed at once; bounds the memory that a trace adds
_SIGNALS = 6  # random mixtures of the coordinates that stand in for all of them


@dataclass(frozen=True)
class RationalMesh(Mesh):
    """Section j lies at s = center - scale cot(jπ / (M + 1)), and is its own quadrature point."""

    scale: Tensor
    """S: (batch,)."""
    center: Tensor
    """s0: (batch,)."""
    count: int
    """M."""

    kind = "rational"
    most_sections = 2047

    @classmethod
    def single(cls, sections: int, scale: float, center: float = 0.0) -> "RationalMesh":
        numbers = torch.tensor([[scale], [center]], dtype=torch.float64)
        return cls(numbers[0], numbers[1], sections)

    @property
    def sections(self) -> int:
        return self.count

    @property
    def grid(self) -> TimeGrid:
        return time_grid(self.count, self.scale.device)

    def times(self) -> Tensor:
        unit = unit_times(self.count, self.scale.device)
        return self.center[:, None] + self.scale[:, None] * unit

    def slowed(self, factor: float, still: float) -> "RationalMesh":
        center = still + factor * (self.center - still)
        return replace(self, scale=factor * self.scale, center=center)

    def weights(self) -> Tensor:
        return self.scale[:, None] * self.grid.weights

    def sample(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[:, 1:-1], self.grid.derivative(x).div_(per_member(self.scale))

    def at(self, x: Tensor, times: Tensor) -> Tensor:
        return interpolate(x, angles_of(times, self.scale[:, None], self.center[:, None]))

    def trace(self, x: Tensor, density: int) -> Trace:
        intervals = density * (self.count + 1)
        rate = chebyshev.angles(intervals - 1, x.device).sin().square() / self.scale
        values = x.new_empty(intervals + 1, x.shape[1])
        slopes, width = torch.empty_like(values), max(2, _CHUNK // intervals)
        for start in range(0, x.shape[1], width):
            columns = slice(start, start + width)
            values[:, columns], slopes[:, columns] = chebyshev.oversample(x[:, columns], intervals)
        weights = math.pi / intervals / rate
        weights[0] = weights[-1] = 0
        times = self.center + self.scale * unit_times(intervals - 1, x.device)
        return Trace(times, values, slopes.mul_(rate[:, None]), weights)

    def shortfall(self, profile: Profile, in_defect: bool) -> Shortfall:
        """What lies between the sections, beyond the residual that the solver left on them."""
        defects = profile.defect_of(profile.residual)
        density = (len(defects) - 1) // (self.count + 1)
        everywhere, on_sections = float(defects.max()), float(defects[density:-1:density].max())
        last_terms = time_grid(self.count, profile.nodes.device).last_terms @ profile.nodes
        predicted = 2 * float(profile.defect_of(last_terms).max()) / float(self.scale)
        is_solved = in_defect and on_sections < 0.3 * everywhere
        return Shortfall(np.array([everywhere if is_solved else min(everywhere, predicted)]))

    def refined(
        self, profile: Profile, shortfall: Shortfall, target: float, hints: Hints
    ) -> "RationalMesh":
        sections = self.sections_for(shortfall, target)
        return self if shortfall.cells[0] <= target else self.remapped(profile.nodes, sections)

    def sections_for(self, shortfall: Shortfall, target: float) -> int:
        """Both the band of frequencies in the core and the length of the tails grow with the
        number d of digits. Resolving both takes M ~ d^1.5 in the limit; d^1.7 fits the paper's.
        """
        if (error := float(shortfall.cells[0])) <= target:
            return self.count
        digits = math.log(3 / target) / math.log(3 / min(error, 0.5))
        wanted = on_ladder(self.count * max(min(digits, 2.6) ** 1.7, 1.15) + 1) - 1
        return max(min(wanted, self.most_sections), self.count)

    def remapped(
        self, x: Tensor, sections: int, scale: float | None = None, band: float = 0.55
    ) -> "RationalMesh":
        """A grid of `sections` with the S and s0 that leave the least slope in the higher terms.

        `x` is the curve, (M + 2, size). A given `scale` is kept. The higher terms are those past
        the share `band` of all.
        """
        if x.shape[1] > _SIGNALS:
            mixing = torch.randn(
                x.shape[1],
                _SIGNALS,
                dtype=torch.float32,
                generator=torch.Generator().manual_seed(0),
            )
            x = x @ mixing.to(x)
        now, middle = float(self.scale), float(self.center)
        count = min(self.count, sections, 95 if scale is None else 191)
        # Candidates are tried on `count` sections; the best S grows like a power of their number.
        stretch = 1.1 * (sections / count) ** 0.42
        unit, low = unit_times(count, x.device), int(band * count)
        orders = torch.arange(count + 2).to(x)[low:]

        def cheapest(scales: np.ndarray, centers: np.ndarray) -> tuple[float, float]:
            pairs = torch.tensor(np.array(np.broadcast_arrays(scales, centers))).to(x)[..., None]
            sampled = interpolate(x, angles_of(pairs[1] + pairs[0] * unit, now, middle))
            high = chebyshev.cosine_coefficients(sampled)[:, low:].norm(dim=-1)
            best = int(((high @ orders) / pairs[0, :, 0]).nan_to_num(torch.inf).argmin())
            return float(pairs[0, best]), float(pairs[1, best])

        chosen, center = (scale / stretch if scale else now * (count / self.count) ** 0.42), middle
        for spread in (1.0, 0.4) if scale is None else (1.0, 0.4, 0.15):
            offsets = spread * np.linspace(-1, 1, 5)
            _, center = cheapest(np.array(chosen), center + 0.5 * now * offsets)
            if scale is None:
                chosen, _ = cheapest(chosen * 2**offsets, np.array(center))
        return RationalMesh.single(sections, scale or chosen * stretch, center)
