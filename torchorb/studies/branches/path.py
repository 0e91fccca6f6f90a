"""The points of a branch so far, and the arcs and limits that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.meshes.curves import even_in_length
from torchorb.studies.branches import limits
from torchorb.studies.branches.arcs import Arc
from torchorb.studies.branches.charts import Point
from torchorb.studies.branches.corrector import Corrector
from torchorb.studies.branches.geometry import Geometry

_SAME = 0.02  # of an orbit's size: a branch that comes this near its first orbit has closed
_MOST_GAIN = 100.0  # a first change that is smaller still may be the noise of the tails


class Step(NamedTuple):
    point: Point
    geometry: Geometry | None
    rates: limits.Rates
    growth: float
    """The length that the next step should have, over that of this one."""


@dataclass(frozen=True, eq=False)
class Path:
    """From the first orbit towards the value `end` of the varied parameter."""

    corrector: Corrector
    end: float
    first_change: float
    """Of the varied parameter."""
    scales: Tensor
    """Of all parameters that are solved for."""
    steps: tuple[Step, ...] = ()

    def __len__(self) -> int:
        return len(self.steps)

    def extended(self, point: Point, growth: float = 1.0) -> Self:
        geometry = self.corrector.geometry(point)
        rates = limits.rates_of(point, geometry)
        return replace(self, steps=(*self.steps, Step(point, geometry, rates, growth)))

    @property
    def span(self) -> float:
        return self.end - self.corrector.start.parameters[self.corrector.name]

    @property
    def values(self) -> np.ndarray:
        """(steps, parameters), the varied one first."""
        return np.array([step.point.curve.values[0].numpy() for step in self.steps])

    @property
    def rates(self) -> list[limits.Rates]:
        return [step.rates for step in self.steps]

    @cached_property
    def limit(self) -> limits.Terminus | None:
        """Where the branch seems to be heading for an end."""
        return limits.limit(self.rates, self.values)

    @property
    def may_end_early(self) -> bool:
        """Whether that limit could come before the end value."""
        if (limit := self.limit) is None:
            return False
        return self.share(limit.values[0]) < 1 + limit.uncertainty[0] / abs(self.span)

    def share(self, value: float) -> float:
        """0 at the first value of the varied parameter and 1 at the end."""
        return 1 + (value - self.end) / self.span

    def share_at(self, step: int) -> float:
        return self.share(self.steps[step].point.curve.values[0, 0].item())

    @cached_property
    def _gain(self) -> float:
        """That which makes a truncated orbit's first change count like that of the parameter.

        Such an orbit moves mostly along its ends, which a chart leaves out. Without a gain, a fold
        would be a sharp corner.
        """
        if len(self) < 2 or not self.steps[0].point.route.is_truncated:
            return 1.0
        chart = self.corrector.chart(self.steps[0].point, self.scales)
        (offset,) = chart.offsets([self.steps[1].point.curve])
        in_states = chart.length(replace(offset, values=0 * offset.values))
        return float(np.clip(abs(self.share_at(1)) / max(in_states, 1e-300), 1, _MOST_GAIN))

    def arc(self, first: int, base: int, last: int) -> Arc:
        """Through the steps from `first` to `last`, on the grids of one of them.

        The varied parameter counts against its range, and a free one against its scale or, if that
        is more, the range which the first step suggests.
        """
        ranges, first = self.scales.clone(), max(first, 0)
        if len(self) > 1:
            change = (self.steps[1].point.curve.values - self.steps[0].point.curve.values)[0].abs()
            ranges = ranges.maximum(change * abs(self.span) / change[0])
        ranges[0] = abs(self.span)
        chart = self.corrector.chart(self.steps[base].point, ranges).magnified(self._gain)
        curves = [step.point.curve for step in self.steps[first : last + 1]]
        return Arc.through(chart, curves, base - first)

    @cached_property
    def ahead(self) -> Arc:
        """The parabola through the last three steps; at first, the varied parameter's axis."""
        last = len(self) - 1
        arc = self.arc(last - 2, last, last)
        if last:
            return arc
        behind = torch.zeros_like(arc.offsets[0].values)
        behind[0, 0] = -self.first_change
        offsets = replace(arc.offsets[0], values=behind), *arc.offsets
        return replace(arc, places=(-abs(self.first_change / self.span), 0.0), offsets=offsets)

    def place_of(self, share: float, low: float, high: float) -> float:
        """On the arc ahead, between two places."""
        from scipy.optimize import brentq

        return brentq(lambda place: self.share(self.ahead.value_at(place)) - share, low, high)

    def _has_closed(self) -> bool:
        """Whether the last step passed the first orbit again."""
        if len(self) < 4 or not self.share_at(-2) < 0 < self.share_at(-1):
            return False
        chart, first = self.ahead.chart, self.steps[0].point.curve
        curve = self.ahead.at(self.place_of(0, self.ahead.places[-2], 0))
        shapes = [even_in_length(chart.space, each) for each in (curve, first)]
        gap = chart.space.norm(shapes[0] - shapes[1]).max() / chart.size
        changes = (curve.values - first.values) / chart.ranges[: first.values.shape[1]]
        return bool(max(gap, changes.abs().max()) < _SAME)

    def reason_to_stop(self) -> str:
        """Empty, unless the last step has reached the end value or will never lead there."""
        name = self.corrector.name
        if self.share_at(-1) >= 1:
            return f"reached {name} = {self.end:g}"
        if self.share_at(-1) < -1:
            return f"the branch turned back and left the range of {name}"
        return (
            "the branch is a closed curve, and is back at its start" if self._has_closed() else ""
        )
