"""Coordinates for the orbits near one point of a branch, and the distances between them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.ends.routes import Route
from torchorb.ends.tails import shortened
from torchorb.equations.frames import group_tangents
from torchorb.meshes.curves import Curves, as_real, length_shares, progress
from torchorb.runtime.batched import by_groups, picked
from torchorb.spaces.base import Space

_FITTING_STEPS = 8  # of the search for the shifts that bring two orbits nearest
_SHORT_CUT = 3e-3  # of the extent; a longer tail slips round its cycle when the period changes
_CORE_CUT = 0.1  # of the extent; nearer to its end than this, a curve is in its tail
_AT_REST = 1e-8  # of the fastest of flow and translations: a slower one has no direction
_SAME_END = 1e-6  # of the extent
_CLOCK_RANGE = 2.0  # the logarithm of a stretch of time that counts like a parameter's whole range


class Point(NamedTuple):
    """An orbit of a branch, or a guess of one. The varied parameter is the curve's first value."""

    route: Route
    curve: Curves
    width: float = 0.0
    """See `Guess.width`."""

    @property
    def is_loop(self) -> bool:
        """Judged against the curve's extent, since an end at zero has no size of its own."""
        modes = self.curve.modes[0]
        distances = self.route.system.space(self.curve.resolution).norm(modes - modes[0])
        return bool(distances[-1] <= _SAME_END * distances.max())


@dataclass(frozen=True)
class Chart(ABC):
    """Near one curve: d² = ∫ w |δu|² dℓ / size³ + Σ (δp / range)², with ℓ its arc length.

    Weighting by arc length counts a change at one front the same however long the orbit is. An
    offset from the base is a `Curves` on the base's grids, with one value for each range.
    """

    point: Point
    space: Space
    ranges: Tensor
    size: float
    weights: Tensor
    """w dℓ / size³ at each node."""

    @property
    def base(self) -> Curves:
        return self.point.curve

    def zero(self) -> Curves:
        return replace(self.base, modes=0 * self.base.modes, values=0 * self.ranges[None])

    def magnified(self, gain: float) -> Self:
        """With changes of the states counting so many times more, if they need to."""
        return self

    def length(self, offset: Curves) -> float:
        shape = (self.space.norm(offset.modes) ** 2 * self.weights).sum()
        return math.sqrt(shape + (offset.values / self.ranges).square().sum())

    @abstractmethod
    def offsets(self, curves: Sequence[Curves]) -> list[Curves]:
        """curve - base for each single curve, without what only shifts it along itself."""

    @abstractmethod
    def moved(self, offset: Curves) -> Curves:
        """base + offset."""

    def normal(self, direction: Curves, at: Curves) -> Curves:
        """For `Attempt.tangent`: the plane across a direction, for a curve that `moved` gave."""
        length = self.length(direction)
        values = (direction.values / (length * self.ranges**2))[:, : at.values.shape[1]]
        return replace(at, modes=direction.modes / (length * self.size**3), values=values)


def _size_and_weights(base: Curves, space: Space) -> tuple[float, Tensor]:
    """Those of a `Chart` with w = 1."""
    size = float(space.norm(base.modes - base.modes[:, :1]).max())
    shares = length_shares(base.real_modes)
    return size, shares / shares.sum() * space.norm(base.modes.diff(dim=1)).sum() / size**3


@dataclass(frozen=True)
class RetimingChart(Chart):
    """For orbits between equilibria, with w = 1.

    Curves are compared after the shift and the stretch of time that fit best, so that a loop which
    only slows down is easy to foresee. An offset's last value is the logarithm of that stretch.
    """

    middle: float
    """The time that a stretch leaves in place."""

    @classmethod
    def near(cls, point: Point, space: Space, ranges: Tensor) -> Self:
        base = point.curve
        size, weights = _size_and_weights(base, space)
        middle = float((weights * base.mesh.times())[:, 1:-1].sum() / weights.sum())
        return cls(point, space, pad(ranges, (0, 1), value=_CLOCK_RANGE), size, weights, middle)

    def _times(self, since: np.ndarray, clocks: np.ndarray) -> Tensor:
        """Where curves with (batch, 2) shifts and stretches are, so long after the middle."""
        return torch.from_numpy(self.middle + np.exp(clocks[:, 1:]) * (since + clocks[:, :1]))

    def _clocks(self, curves: Curves, since: np.ndarray) -> np.ndarray:
        """By Gauss-Newton. The ends' moves and a change of size are no matter of timing.

        A loop's size is fitted. That of any other orbit is measured, since where it is straight a
        change of size acts much like a stretch.
        """
        inner, modes = slice(1, -1, 3), self.base.real_modes
        blend, since = progress(modes)[:, inner, None].numpy(), since[inner]
        roots = self.weights[:, inner, None].sqrt().numpy()

        def between_ends(x: np.ndarray) -> np.ndarray:
            return x[:, :1] + blend * (x[:, -1:] - x[:, :1])

        target = (modes.numpy()[:, inner] - between_ends(modes.numpy())) * roots
        own, nudge = between_ends(curves.real_modes.numpy()), 1e-3 * np.diff(since).min()
        extents = self.space.norm(curves.modes - curves.modes[:, :1]).amax(1).numpy()
        clocks, is_loop = np.zeros((len(curves), 2)), self.point.is_loop
        shrinking = 1.0 if is_loop else self.size / extents[:, None, None]
        for _ in range(_FITTING_STEPS):
            pairs = as_real(curves.at(self._times(np.r_[since, since + nudge], clocks)))
            now, later = np.split(pairs.numpy(), 2, axis=1)
            flow, gap = (shrinking * roots * each for each in ((later - now) / nudge, own - now))
            columns = [flow, flow * (since + clocks[:, :1])[..., None], is_loop * target + 0 * flow]
            tables = np.stack([*columns, gap + target], -1).reshape(len(curves), -1, 4)
            sizes = []
            for clock, table in zip(clocks, tables, strict=True):
                change = np.linalg.lstsq(table[:, :3], table[:, 3], rcond=None)[0][:2]
                # The linear model means little for a change of over half the curve's size.
                sizes.append(np.linalg.norm(table[:, :2] @ change) / np.linalg.norm(target))
                clock += change / max(1, 2 * sizes[-1], 2 * abs(change[1]))
            if max(sizes) < 1e-3:
                break
        return clocks

    def offsets(self, curves: Sequence[Curves]) -> list[Curves]:
        base, since = self.base, self.base.mesh.times()[0].numpy() - self.middle

        def alike(rows: list[int]) -> list[Curves]:
            some = Curves.concatenate(picked(curves, rows)).within(self.space)
            clocks = self._clocks(some, since)
            modes = some.at(self._times(since, clocks))
            modes[:, [0, -1]] = some.modes[:, [0, -1]]
            values = torch.cat([some.values - base.values, torch.from_numpy(clocks[:, 1:])], 1)
            pairs = zip((modes - base.modes).split(1), values.split(1), strict=True)
            return [replace(base, modes=change, values=own) for change, own in pairs]

        return by_groups([curve.shape for curve in curves], alike)

    def moved(self, offset: Curves) -> Curves:
        base, stretch = self.base, math.exp(offset.values[0, -1])
        mesh, values = base.mesh.slowed(stretch, self.middle), base.values + offset.values[:, :-1]
        return Curves(base.modes + offset.modes, base.resolution, mesh, values)


@dataclass(frozen=True)
class CoreChart(Chart):
    """For truncated orbits, whose tails slip along their ends as a period or a speed changes.

    So w is a Gaussian over the core, the base has short tails, and curves are compared at equal
    times, across the base's flow and its translations. The core is all that lies clear of both
    ends: at a fold two orbits differ in phase only, which may show in no shorter part of them.
    """

    taper: Tensor
    """w at each node."""
    outwards: Tensor
    """Each node's time from the middle of the core, over half the core's duration."""

    @classmethod
    def near(cls, point: Point, space: Space, ranges: Tensor) -> Self:
        base, route = shortened(point.curve, point.route, _SHORT_CUT, point.width)
        size, weights = _size_and_weights(base, space)
        first, last = shortened(base, route, _CORE_CUT, point.width)[0].mesh.times()[0, [0, -1]]
        half = max(float(last - first) / 2, 2 * point.width)
        outwards = (base.mesh.times() - (first + last) / 2) / half
        taper = (-(outwards**2)).exp()
        taper[:, [0, -1]] = 0  # the plane then ignores whatever a solve adds to the tails
        taper /= (taper * weights).sum() * size**2
        point = Point(route, base, point.width)
        return cls(point, space, ranges, size, weights * taper, taper, outwards)

    def magnified(self, gain: float) -> Self:
        return replace(self, weights=gain**2 * self.weights, taper=gain**2 * self.taper)

    def offsets(self, curves: Sequence[Curves]) -> list[Curves]:
        base, route = self.base, self.point.route
        field = route.system.field(base.resolution, route.symmetries)
        x = field.pack(base.modes)
        neutral = field.rhs(x)[..., None, :]
        if field.shift_axes:
            neutral = torch.cat([neutral, group_tangents(field, x)], -2)
        inverse, results = torch.linalg.pinv(neutral, _AT_REST), []
        for curve in curves:
            change = field.adopt(replace(curve, modes=curve.at(base.mesh.times()))) - x
            change = change - (change[..., None, :] @ inverse @ neutral)[..., 0, :]
            values = curve.values - base.values
            results.append(replace(base, modes=field.unpack(change), values=values))
        return results

    def moved(self, offset: Curves) -> Curves:
        """All of the core moves, and the tails stay."""
        base = self.base
        shares = (-((self.outwards / 2) ** 4)).exp()[..., None]
        modes = base.modes + shares * offset.modes
        return replace(base, modes=modes, values=base.values + offset.values)

    def normal(self, direction: Curves, at: Curves) -> Curves:
        plane = super().normal(direction, at)
        return replace(plane, modes=plane.modes * self.taper[..., None])


@dataclass(frozen=True)
class ParameterChart(Chart):
    """For a family of truncated orbits, with w = 0.

    Each solve also moves such a curve within its family. A secant through the curves would take
    that for the way of the branch, and turn back at folds that are none.
    """

    @classmethod
    def near(cls, point: Point, space: Space, ranges: Tensor) -> Self:
        base, route = shortened(point.curve, point.route, _SHORT_CUT, point.width)
        size, weights = _size_and_weights(base, space)
        return cls(Point(route, base, point.width), space, ranges, size, 0 * weights)

    def offsets(self, curves: Sequence[Curves]) -> list[Curves]:
        return [replace(self.zero(), values=each.values - self.base.values) for each in curves]

    def moved(self, offset: Curves) -> Curves:
        return replace(self.base, values=self.base.values + offset.values)


def combined(weights: Sequence[float], steps: Sequence[Curves]) -> Curves:
    """Σ weight * step, for curves on the same grids."""
    numbers = torch.tensor(weights, dtype=torch.float64)
    modes, values = (torch.stack([getattr(s, n) for s in steps], -1) for n in ("modes", "values"))
    return replace(steps[0], modes=modes @ numbers.to(modes), values=values @ numbers)
