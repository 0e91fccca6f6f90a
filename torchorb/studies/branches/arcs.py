"""Smooth arcs through some points of a branch, which predict further ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Self

from torchorb.meshes.curves import Curves
from torchorb.studies.branches.charts import Chart, combined


@dataclass(frozen=True)
class Arc:
    """The polynomial through some curves of a branch, in the distance along it."""

    chart: Chart
    places: tuple[float, ...]
    offsets: tuple[Curves, ...]

    @classmethod
    def through(cls, chart: Chart, curves: Sequence[Curves], base: int) -> Self:
        """Of successive curves. That with the number `base` is the chart's own, at place zero."""
        offsets = chart.offsets([*curves[:base], *curves[base + 1 :]])
        offsets.insert(base, chart.zero())
        chords = [chart.length(combined((-1, 1), pair)) for pair in pairwise(offsets)]
        places = list(accumulate(chords, initial=0.0))
        return cls(chart, tuple(place - places[base] for place in places), tuple(offsets))

    def _weights(self, place: float) -> list[float]:
        return [
            math.prod((place - other) / (own - other) for other in self.places if other != own)
            for own in self.places
        ]

    def value_at(self, place: float) -> float:
        """That of the varied parameter."""
        pairs = zip(self._weights(place), self.offsets, strict=True)
        change = sum(weight * offset.values[0, 0].item() for weight, offset in pairs)
        return self.chart.base.values[0, 0].item() + change

    def at(self, place: float) -> Curves:
        return self.chart.moved(combined(self._weights(place), self.offsets))

    def across(self, place: float, curve: Curves) -> Curves:
        """The plane across the arc at a place, for the curve that `at` gives there."""
        nudge = 1e-3 * (max(self.places) - min(self.places))
        pairs = zip(self._weights(place - nudge), self._weights(place + nudge), strict=True)
        direction = combined([later - earlier for earlier, later in pairs], self.offsets)
        return self.chart.normal(direction, curve)
