"""Distances between the orbits of a branch, and smooth arcs through them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.meshes.curves import Curves, as_real, length_shares, progress
from torchorb.spaces.base import Space

_FITTING_STEPS = 8
_CLOCK_RANGE = 2.0


@dataclass(frozen=True)
class Metric:
    """Near one curve: d² = ∫ |δu|² dℓ / size³ + Σ (δp / range)², with ℓ its arc length.

    Weighting by arc length counts a change at one front the same however long the orbit is. Curves
    are compared after the shift and the stretch of time that fit best, so that a loop which only
    slows down is easy to foresee. An offset's last value is the logarithm of that stretch.
    """

    base: Curves
    space: Space
    ranges: Tensor
    size: float
    weights: Tensor
    """Of each node."""
    middle: float
    """The time that a stretch leaves in place."""

    @classmethod
    def near(cls, base: Curves, space: Space, ranges: Tensor) -> Self:
        modes = base.modes
        size = float(space.norm(modes[0] - modes[0, 0]).max())
        shares = length_shares(as_real(modes))
        shares = shares / shares.sum()
        weights = shares * space.norm(modes.diff(dim=1)).sum() / size**3
        middle = float((shares * base.mesh.times())[:, 1:-1].sum())
        return cls(base, space, pad(ranges, (0, 1), value=_CLOCK_RANGE), size, weights, middle)

    def length(self, step: Curves) -> float:
        shape = (self.space.norm(step.modes) ** 2 * self.weights).sum()
        return math.sqrt(shape + (step.values / self.ranges).square().sum())

    def _times(self, shift: float, stretch: float) -> Tensor:
        return self.middle + math.exp(stretch) * (self.base.mesh.times() - self.middle + shift)

    def _clock(self, curve: Curves) -> tuple[float, float]:
        """By Gauss-Newton. The ends' moves and a change of size are no matter of timing."""
        base, inner = self.base, slice(1, -1, 3)
        blend, roots = (
            progress(base.real_modes)[0, inner, None],
            self.weights[0, inner, None].sqrt(),
        )
        target, own = (
            torch.lerp(c.real_modes[0, 0], c.real_modes[0, -1], blend) for c in (base, curve)
        )
        target, times = base.real_modes[0, inner] - target, base.mesh.times()[0, inner]
        nudge, shift, stretch = 1e-3 * float(times.diff().min()), 0.0, 0.0
        for _ in range(_FITTING_STEPS):
            pair = torch.cat(
                [self._times(shift + each, stretch)[:, inner] for each in (0, nudge)], 1
            )
            now, later = as_real(curve.at(pair))[0].chunk(2)
            flow, offsets = (later - now) / nudge, (times - self.middle + shift)[:, None]
            columns = torch.stack([flow, flow * offsets, target, own - now]) * roots
            table = columns.flatten(1).T.numpy()
            change = np.linalg.lstsq(table[:, :3], table[:, 3], rcond=None)[0]
            # The linear model means little for a change of over half the curve's size.
            size = np.linalg.norm(table[:, :2] @ change[:2]) / np.linalg.norm(table[:, 2])
            shift, stretch = np.add(
                (shift, stretch), change[:2] / max(1, 2 * size, 2 * abs(change[1]))
            )
            if size < 1e-3:
                break
        return float(shift), float(stretch)

    def offset(self, curve: Curves) -> Curves:
        """curve - base, on the base's grids."""
        base = self.base
        if curve is base:
            return replace(base, modes=0 * base.modes, values=0 * self.ranges[None])
        curve = curve.within(self.space)
        shift, stretch = self._clock(curve)
        modes = curve.at(self._times(shift, stretch))
        modes[:, [0, -1]] = curve.modes[:, [0, -1]]
        values = pad(curve.values - base.values, (0, 1), value=stretch)
        return replace(base, modes=modes - base.modes, values=values)

    def moved(self, offset: Curves) -> Curves:
        """base + offset."""
        base, stretch = self.base, math.exp(offset.values[0, -1])
        mesh, values = base.mesh.slowed(stretch, self.middle), base.values + offset.values[:, :-1]
        return Curves(base.modes + offset.modes, base.resolution, mesh, values)

    def normal(self, direction: Curves, at: Curves) -> Curves:
        """For `Attempt.tangent`: the plane across a direction, for a curve that `moved` gave."""
        length = self.length(direction)
        values = (direction.values / (length * self.ranges**2))[:, :-1]
        return replace(at, modes=direction.modes / (length * self.size**3), values=values)


def combined(weights: Sequence[float], steps: Sequence[Curves]) -> Curves:
    """Σ weight * step, for curves on the same grids."""
    numbers = torch.tensor(weights, dtype=torch.float64)
    modes, values = (torch.stack([getattr(s, n) for s in steps], -1) for n in ("modes", "values"))
    return replace(steps[0], modes=modes @ numbers.to(modes), values=values @ numbers)


@dataclass(frozen=True)
class Arc:
    """The polynomial through some curves of a branch, in the distance along it."""

    metric: Metric
    places: tuple[float, ...]
    offsets: tuple[Curves, ...]

    @classmethod
    def through(cls, metric: Metric, curves: Sequence[Curves]) -> Self:
        """Of successive curves, among which is the metric's base; that is at place zero."""
        offsets, places = [metric.offset(curve) for curve in curves], [0.0]
        for index in range(1, len(curves)):
            chord = combined((-1, 1), offsets[index - 1 : index + 1])
            places.append(places[-1] + metric.length(chord))
        zero = next(p for p, curve in zip(places, curves, strict=True) if curve is metric.base)
        return cls(metric, tuple(place - zero for place in places), tuple(offsets))

    def offset_at(self, place: float) -> Curves:
        weights = [
            math.prod((place - other) / (own - other) for other in self.places if other != own)
            for own in self.places
        ]
        return combined(weights, self.offsets)

    def at(self, place: float) -> Curves:
        return self.metric.moved(self.offset_at(place))

    def across(self, place: float) -> Curves:
        """The plane across the arc at a place."""
        nudge = 1e-3 * (max(self.places) - min(self.places))
        ends = self.offset_at(place - nudge), self.offset_at(place + nudge)
        return self.metric.normal(combined((-1, 1), ends), self.at(place))
