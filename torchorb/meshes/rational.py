"""The paper's mesh: one rational Chebyshev series over all time, so that no tail is cut off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.meshes import chebyshev
from torchorb.meshes.base import Hints, Mesh, Profile, Shortfall, Trace, on_ladder
from torchorb.meshes.chebyshev import TimeGrid, angles_of, interpolate, time_grid, unit_times
from torchorb.runtime.batched import by_groups, per_member

_CHUNK = 2**18  # values transformed at once; bounds the memory that a trace adds
_SIGNALS = 6  # random mixtures of the coordinates that stand in for all of them
_TRIED = 95  # sections on which maps are compared
_BAND = 0.55  # of all terms: those beyond it are the higher ones
_POWER = 1.7  # see `sections_for`
_USUAL_GAIN = 5.0  # of a new map, on which `sections_for` already counts
_ROUGH_SCALE = 0.85
"""Of the best S for a rough curve. Its core will sharpen, and the error grows much faster with too
large an S than with too small a one."""


def _stretch(count: int, sections: int) -> float:
    """From the best S on `count` sections to that on more, by a power of their number."""
    return 1.1 * (sections / count) ** 0.42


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
        rate = chebyshev.angles(intervals - 1, x.device).sin().square() / self.scale[:, None]
        values = x.new_empty(len(x), intervals + 1, x.shape[2])
        slopes, width = torch.empty_like(values), max(2, _CHUNK // intervals // len(x))
        for start in range(0, x.shape[2], width):
            part = ..., slice(start, start + width)
            values[part], slopes[part] = chebyshev.oversample(x[part], intervals)
        weights = math.pi / intervals / rate
        weights[:, 0] = weights[:, -1] = 0
        times = replace(self, count=intervals - 1).times()
        return Trace(times, values, slopes.mul_(rate[..., None]), weights)

    def shortfall(self, profile: Profile, in_defect: bool) -> Shortfall:
        """What lies between the sections, beyond the residual that the solver left on them."""
        defects = profile.defect_of(profile.residual)
        density = (defects.shape[1] - 1) // (self.count + 1)
        everywhere, on_sections = defects.amax(1), defects[:, density:-1:density].amax(1)
        last_terms = time_grid(self.count, profile.nodes.device).last_terms @ profile.nodes
        predicted = 2 * profile.defect_of(last_terms).amax(1) / self.scale.to(defects.device)
        is_solved = (on_sections < 0.3 * everywhere) & in_defect
        cells = everywhere.where(is_solved, everywhere.minimum(predicted))
        return Shortfall.without_tails(cells[:, None].cpu().numpy())

    def refined(
        self, profile: Profile, shortfall: Shortfall, targets: np.ndarray, hints: Hints
    ) -> list["RationalMesh | None"]:
        if (stays := shortfall.cells[:, 0] <= targets).all():
            return [None] * len(self)
        best, sections = self.planned(profile, shortfall, targets)

        def grown(members: list[int]) -> Sequence["RationalMesh | None"]:
            if stays[members[0]]:
                return [None] * len(members)
            return best.select(members)._with_sections(int(sections[members[0]])).apart()

        return by_groups(sections * ~stays, grown)

    def planned(
        self, profile: Profile, shortfall: Shortfall, targets: np.ndarray
    ) -> tuple["RationalMesh", np.ndarray]:
        """The best maps, on few sections, and the sections that they need to meet the targets.

        A curve that has changed its shape on this grid may want a new map more than sections.
        """
        best, gains = self._best_maps(profile.nodes, min(self.count, _TRIED))
        errors = shortfall.cells[:, 0]
        if self.count < _TRIED:
            best = replace(best, scale=_ROUGH_SCALE * best.scale)
        elif self.count > _TRIED:  # a coarser grid holds too rough a curve to tell
            gains = gains ** ((self.count / (_BAND * _TRIED)) ** (1 / _POWER)) / _USUAL_GAIN
            errors = np.minimum(errors, np.maximum(errors / gains, 2 * targets))
        return best, self.sections_for(Shortfall.without_tails(errors[:, None]), targets)

    def sections_for(self, shortfall: Shortfall, targets: np.ndarray) -> np.ndarray:
        """Both the band of frequencies in the core and the length of the tails grow with the
        number d of digits. Resolving both takes M ~ d^1.5 in the limit; d^1.7 fits the paper's.
        """
        errors = np.nan_to_num(shortfall.cells[:, 0], nan=0.5).clip(1e-300, 0.5)
        digits = np.log(3 / targets.clip(max=1)) / np.log(3 / errors)
        wanted = on_ladder(self.count * (digits.clip(max=2.6) ** _POWER).clip(1.15) + 1) - 1
        wanted = np.maximum(np.minimum(wanted, self.most_sections), self.count)
        return np.where(shortfall.cells[:, 0] <= targets, self.count, wanted)

    def remapped(
        self, x: Tensor, sections: int, scale: Tensor | None = None, band: float = _BAND
    ) -> "RationalMesh":
        """Grids of `sections` with the S and s0 that leave the least slope in the higher terms.

        `x` holds the curves, (batch, M + 2, size). A given `scale` is kept. The higher terms are
        those past the share `band` of all.
        """
        count = min(self.count, sections, _TRIED if scale is None else 2 * _TRIED + 1)
        if scale is None:
            return self._best_maps(x, count, None, band)[0]._with_sections(sections)
        best, _ = self._best_maps(x, count, scale / _stretch(count, sections), band)
        return RationalMesh(scale, best.center, sections)

    def with_at_least(self, sections: float) -> "RationalMesh":
        wanted = on_ladder(sections + 1) - 1
        return self if sections <= self.count else self._with_sections(wanted)

    def _with_sections(self, sections: int) -> "RationalMesh":
        return RationalMesh(_stretch(self.count, sections) * self.scale, self.center, sections)

    def _best_maps(
        self, x: Tensor, count: int, scale: Tensor | None = None, band: float = _BAND
    ) -> tuple["RationalMesh", np.ndarray]:
        """The best grids of `count` sections, and by what factors they beat the present maps."""
        if x.shape[2] > _SIGNALS:
            generator = torch.Generator().manual_seed(0)
            x = x @ torch.randn(x.shape[2], _SIGNALS, dtype=torch.float32, generator=generator).to(
                x
            )
        now, middle = (each.to(x.device)[:, None] for each in (self.scale, self.center))
        # Too few samples would alias away the core of a curve, and so favour the largest S.
        unit, low = unit_times(max(count, _TRIED), x.device), int(band * count)
        orders = torch.arange(len(unit), dtype=x.dtype, device=x.device)[low:]
        slopes = []

        def cheapest(scales: Tensor, centers: Tensor) -> Tensor:
            """The column of the best among (batch, candidates) grids."""
            times = (centers[..., None] + scales[..., None] * unit).flatten(1)
            sampled = interpolate(x, angles_of(times, now, middle)).unflatten(1, (-1, len(unit)))
            high = chebyshev.cosine_coefficients(sampled)[:, :, low:].norm(dim=-1)
            slopes.append(((high @ orders) / scales).nan_to_num(torch.inf))
            return slopes[-1].argmin(1, keepdim=True)

        chosen, center = now * (count / self.count) ** 0.42, middle
        if scale is not None:
            chosen = scale.to(x.device)[:, None]
        for spread in (1.0, 0.4) if scale is None else (1.0, 0.4, 0.15):
            offsets = spread * torch.linspace(-1, 1, 5, dtype=x.dtype, device=x.device)
            centers = center + 0.5 * now * offsets
            center = centers.gather(1, cheapest(chosen, centers))
            if scale is None:
                scales = chosen * 2**offsets
                chosen = scales.gather(1, cheapest(scales, center))
        gains = (slopes[0][:, 2] / slopes[-1].amin(1)).nan_to_num(1.0, 1.0)
        return RationalMesh(chosen[:, 0].cpu(), center[:, 0].cpu(), count), gains.cpu().numpy()
