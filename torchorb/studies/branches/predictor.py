"""Predicting further points of a branch: one step ahead, or a march of rough steps."""

import math
from typing import NamedTuple

import numpy as np

from torchorb.meshes.curves import Curves
from torchorb.refinement.observer import Observer, Tag
from torchorb.studies.branches import limits
from torchorb.studies.branches.charts import Chart, combined
from torchorb.studies.branches.corrector import EndError, Prediction
from torchorb.studies.branches.path import Path

FIRST_STEP, _LARGEST_STEP = 0.06, 0.35
"""In a chart's distance, in which the whole range of the varied parameter is one."""
_SHORT_STEP = 0.01  # a secant does not improve as the step shrinks, so a tiny correction passes
_AIMED_BEND, _LARGEST_BEND = 0.1, 0.35  # a correction, relative to its step
_MOST_NUMBERS = 50_000  # in the curves of a march; beyond this a batch saves nothing but calls
_TRANSVERSAL = 0.2  # the varied parameter's part of a unit tangent; from here on no fold is near


class Stride(NamedTuple):
    """A point to solve for, and how it was first predicted. The first orbit has no chart."""

    prediction: Prediction
    length: float = 0.0
    chart: Chart | None = None
    predicted: Curves | None = None
    scale: float = 1.0
    """The length against which a correction counts."""
    offset: Curves | None = None
    """That of the predicted curve in the chart, once it is known."""

    def measured(self, curve: Curves) -> tuple["Stride", float]:
        """With its offset; and the bend, which is the correction that leads to a curve."""
        if self.chart is None or self.predicted is None:
            return self, 0.0
        if self.offset is None:
            offsets = self.chart.offsets([self.predicted, curve])
        else:
            offsets = [self.offset, *self.chart.offsets([curve])]
        bend = self.chart.length(combined((-1, 1), offsets)) / self.scale
        return self._replace(offset=offsets[0]), bend


def is_astray(path: Path, curve: Curves, bend: float) -> bool:
    """Whether a corrected curve may be on another branch, or is beyond the end value."""
    return not bend <= _LARGEST_BEND or path.share(curve.values[0, 0].item()) > 1


def growth_after(bend: float) -> float:
    """A parabola's error, relative to the step, goes like the step's square."""
    return float(np.clip(math.sqrt(_AIMED_BEND / max(bend, 1e-9)), 0.6, 2.0))


def usual_length(path: Path) -> float:
    growth = min(path.steps[-1].growth, limits.longest_step(path.rates))
    return min(-path.ahead.places[-2] * growth, _LARGEST_STEP)


def shorter(path: Path, length: float) -> float:
    return length / (2 if len(path) > 1 else 4)


def _tag(path: Path) -> Tag:
    return Tag(f"step {len(path):04d}")


def first_stride(path: Path) -> Stride:
    """Of an empty path: to the given orbit, which needs a verdict like any other."""
    return Stride(Prediction(_tag(path), path.corrector.first, None))


def next_stride(path: Path, length: float) -> Stride:
    """The step of that length along the arc ahead; or to the end value, if that is near."""
    arc = path.ahead
    if path.share(arc.value_at(1.2 * length)) >= 1:
        curve, across = arc.at(path.place_of(1, 0, 1.2 * length)), None
        curve.values[0, 0] = path.end
    else:
        across = arc.across(length, curve := arc.at(length))
    prediction = Prediction(_tag(path), path.corrector.guess(curve, arc.chart.point), across)
    # The first step has no secant yet, so it is judged against the largest step.
    scale = max(length, _SHORT_STEP) if len(path) > 1 else _LARGEST_STEP
    return Stride(prediction, length, arc.chart, curve, scale)


def _rough_stride(path: Path, length: float, observer: Observer) -> tuple[Stride, float] | None:
    """One whose point is roughly on the branch, and its bend."""
    try:
        stride = next_stride(path, length)
        if (rough := path.corrector.rough(stride.prediction, observer)) is None:
            return None
    except EndError:
        return None
    stride, bend = stride.measured(rough.point.curve)
    if is_astray(path, rough.point.curve, bend):
        return None
    marched = stride.prediction._replace(point=rough.point, earlier=rough.attempt)
    return stride._replace(prediction=marched), bend


def _without_planes(strides: list[Stride], span: float) -> list[Stride]:
    """Marched points keep their values of the parameter, unless a fold is near any of them.

    They then share a batch with the first and the last orbit, and have one unknown less.
    """
    planes = [each.prediction.across for each in strides if each.prediction.across is not None]
    shares = np.array([plane.values[0, 0].item() * span for plane in planes])
    if not ((shares > _TRANSVERSAL).all() or (shares < -_TRANSVERSAL).all()):
        return strides
    return [each._replace(prediction=each.prediction._replace(across=None)) for each in strides]


def march(path: Path, count: int, observer: Observer) -> tuple[list[Stride], Path]:
    """Up to `count` further points, and the path through them. None of them has a verdict yet.

    It stops short where finer grids may be what a step needs, or where the branch may end.
    """
    strides, numbers = list[Stride](), 0
    if not len(path):
        strides, path = [first_stride(path)], path.extended(path.corrector.first)
    while len(strides) < count and numbers < _MOST_NUMBERS:
        length = usual_length(path)
        found = _rough_stride(path, length, observer)
        if not (found := found or _rough_stride(path, shorter(path, length), observer)):
            break
        strides.append(found[0])
        path = path.extended(point := found[0].prediction.point, growth_after(found[1]))
        numbers += point.curve.modes.numel()
        if path.may_end_early or path.reason_to_stop():
            break
    return _without_planes(strides, path.span), path
