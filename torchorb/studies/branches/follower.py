"""Following a branch by pseudo-arclength.

A verdict costs far more than a corrector's steps, and little more for many small curves than for
one. So the follower marches ahead by rough steps, and then solves and judges those points as one
batch. Where that cannot be done, or has just failed, the batch is a single prediction.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchorb.equations.sensitivity import parameter_scales
from torchorb.meshes.curves import Curves
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit
from torchorb.studies.branches import limits
from torchorb.studies.branches.charts import Chart, Point, combined
from torchorb.studies.branches.corrector import LOST_END, Corrector, EndError, Prediction
from torchorb.studies.branches.path import Path
from torchorb.studies.branches.records import Event

_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.06, 0.35, 1e-4
_SHORT_STEP = 0.01
_AIMED_BEND, _LARGEST_BEND = 0.1, 0.35  # a correction, relative to its step
_CORRECTOR_STEPS = 30
_LOCATED, _ROUGHLY = 1e-7, 1e-2  # of the range of the varied parameter
_MOST_POINTS = 16  # in one batch; they are all that an interrupted run loses
_MOST_NUMBERS = 50_000  # in its curves; beyond this, arithmetic leaves a batch nothing to save
_TRANSVERSAL = 0.2  # the varied parameter's part of a unit tangent; from here on no fold is near
_BEND = "a sharp bend"


class _Stride(NamedTuple):
    """A point to solve for, and how it was first predicted. The first orbit has no chart."""

    prediction: Prediction
    length: float = 0.0
    chart: Chart | None = None
    predicted: Curves | None = None
    scale: float = 1.0
    """The length against which a correction counts."""

    def bend(self, curve: Curves) -> float:
        if self.chart is None or self.predicted is None:
            return 0.0
        offsets = self.chart.offsets([self.predicted, curve])
        return self.chart.length(combined((-1, 1), offsets)) / self.scale


def _tag(path: Path) -> Tag:
    return Tag(f"step {len(path):04d}")


def _growth(bend: float) -> float:
    """A parabola's error, relative to the step, goes like the step's square."""
    return float(np.clip(math.sqrt(_AIMED_BEND / max(bend, 1e-9)), 0.6, 2.0))


def _usual_length(path: Path) -> float:
    growth = min(path.steps[-1].growth, limits.longest_step(path.rates))
    return min(-path.ahead.places[-2] * growth, _LARGEST_STEP)


def _shorter(path: Path, length: float) -> float:
    return length / (2 if len(path) > 1 else 4)


def _far_from_folds(strides: list[_Stride], span: float) -> list[_Stride]:
    """Marched points keep their values of the parameter, unless a fold is near any of them.

    They then share a batch with the first and the last orbit, and have one unknown less.
    """
    planes = [each.prediction.across for each in strides if each.prediction.across is not None]
    shares = np.array([plane.values[0, 0].item() * span for plane in planes])
    if not ((shares > _TRANSVERSAL).all() or (shares < -_TRANSVERSAL).all()):
        return strides
    return [each._replace(prediction=each.prediction._replace(across=None)) for each in strides]


class Follower:
    """Holds the orbits so far, and adds more until the varied parameter equals `end`.

    A branch that is born at a `source` value of that parameter sets off away from it.
    """

    def __init__(
        self, corrector: Corrector, end: float, observer: Observer, source: float | None = None
    ) -> None:
        self.corrector, self.end, self.observer, self.name = (
            corrector,
            end,
            observer,
            corrector.name,
        )
        given = {name: corrector.start.parameters[name] for name in corrector.free}
        first_change = _FIRST_STEP * (end - given[self.name])
        if source is not None:
            first_change = 2 * _FIRST_STEP * (given[self.name] - source)
        curve = corrector.first.curve
        field = corrector.system.field(curve.resolution, corrector.symmetries)
        scales = parameter_scales(field, field.pack(curve.modes[0, ::4]), given)
        self.path = Path(corrector, end, first_change, scales)
        self.orbits: list[Orbit] = []
        self.ending: Event | None = None

    def resume(self, orbits: Sequence[Orbit]) -> None:
        for orbit in orbits:
            self.path = self.path.extended(self.corrector.stored(orbit))
            self.orbits.append(orbit)

    def _limit(self, tolerance: float) -> str:
        """If the branch is known this well to end short of its goal, record that and say so."""
        path, last = self.path, self.orbits[-1]
        found = path.limit
        if found is not None and last.arc_length < 0.7 * self.orbits[-4].arc_length:
            found = limits.at_bogdanov_takens(found, self.corrector, path.steps[-1].point) or found
        if found is None or found.uncertainty[0] > tolerance * abs(path.span):
            return ""
        if path.share(found.values[0]) > 1 + _LOCATED:
            return ""
        solved = dict(zip(self.corrector.free, found.values.tolist(), strict=True))
        self.ending = Event(found.kind, last.parameters | solved, last, len(path) - 1)
        error = f" ± {found.uncertainty[0]:.0e}" if found.uncertainty[0] else ""
        return f"the branch ends at {self.name} = {found.values[0]:.8g}{error}, {found.meaning}"

    def _reason_to_stop(self, path: Path, max_steps: int) -> str:
        if path.share_at(-1) >= 1:
            return f"reached {self.name} = {self.end:g}"
        if path.share_at(-1) < -1:
            return f"the branch turned back and left the range of {self.name}"
        if path.has_closed():
            return "the branch is a closed curve, and is back at its start"
        if len(path) > max_steps:
            return f"{max_steps} steps are used up; raise --max-steps"
        return ""

    def _first_stride(self) -> _Stride:
        return _Stride(Prediction(_tag(self.path), self.corrector.first, None))

    def _stride(self, path: Path, length: float) -> _Stride:
        """The step of that length along the arc ahead; or to the end value, if that is near."""
        arc = path.ahead
        if path.share(arc.value_at(1.2 * length)) >= 1:
            curve, across = arc.at(path.place_of(1, 0, 1.2 * length)), None
            curve.values[0, 0] = self.end
        else:
            across = arc.across(length, curve := arc.at(length))
        prediction = Prediction(_tag(path), self.corrector.guess(curve, arc.chart.point), across)
        # The first step has no secant yet, so it is judged against the largest step.
        # Nor does a secant improve as the step shrinks, so a tiny correction always passes.
        scale = max(length, _SHORT_STEP) if len(path) > 1 else _LARGEST_STEP
        return _Stride(prediction, length, arc.chart, curve, scale)

    def _is_astray(self, curve: Curves, bend: float) -> bool:
        """Whether a corrected curve may be on another branch, or is beyond the end value."""
        return not bend <= _LARGEST_BEND or self.path.share(curve.values[0, 0].item()) > 1

    def _marched(self, path: Path, length: float) -> tuple[_Stride, float] | None:
        """A stride whose point is roughly on the branch, and its bend."""
        try:
            stride = self._stride(path, length)
            rough = self.corrector.rough(stride.prediction, self.observer)
        except EndError:
            return None
        if not rough or self._is_astray(rough.point.curve, bend := stride.bend(rough.point.curve)):
            return None
        marched = stride.prediction._replace(point=rough.point, earlier=rough.attempt)
        return stride._replace(prediction=marched), bend

    def _march(self, count: int, max_steps: int) -> list[_Stride]:
        """Up to `count` further points. It stops where finer grids may be what a step needs."""
        path, strides, numbers = self.path, list[_Stride](), 0
        if not len(path):
            strides, path = [self._first_stride()], path.extended(self.corrector.first)
        while len(strides) < count and numbers < _MOST_NUMBERS:
            length = _usual_length(path)
            found = self._marched(path, length) or self._marched(path, _shorter(path, length))
            if found is None:
                break
            strides.append(found[0])
            path = path.extended(point := found[0].prediction.point, _growth(found[1]))
            numbers += point.curve.modes.numel()
            is_sharper = limits.sharpening(path.rates) > limits.sharpening(self.path.rates)
            if is_sharper or path.may_end_early or self._reason_to_stop(path, max_steps):
                break
        return _far_from_folds(strides, path.span)

    def _judged(self, strides: Sequence[_Stride]) -> Iterator[tuple[Orbit, Point, float] | str]:
        """The orbits with their bends, and then why the next of these points has none, if so."""
        corrector, sharpening = self.corrector, limits.sharpening(self.path.rates)
        is_alone = len(strides) == 1 and not len(self.path)  # no shorter step could help then
        predictions = [each.prediction for each in strides]
        iterations = None if is_alone else _CORRECTOR_STEPS
        drafts = corrector.drafts(predictions, iterations, self.observer, sharpening)
        bends, failure = [], ""
        for stride, draft in zip(strides, drafts, strict=True):
            bend = math.inf if draft.failure else stride.bend(draft.curve)
            if self._is_astray(draft.curve, bend):
                failure = draft.failure or _BEND
                break
            bends.append(bend)
        results = corrector.confirmed(drafts[: len(bends)])
        for (orbit, point), bend in zip(results, bends, strict=True):
            if point is None:
                failure = LOST_END if orbit.converged else orbit.status
                break
            yield orbit, point, bend
        if failure:
            yield failure

    def _take(self, strides: Sequence[_Stride], max_steps: int) -> tuple[str, str]:
        """Add those points that hold. Returns why the branch stops, and why a point has failed."""
        for result in self._judged(strides):
            if isinstance(result, str):
                return "", result
            orbit, point, bend = result
            self.path = self.path.extended(point, _growth(bend) if len(self.path) else 1.0)
            self.orbits.append(orbit)
            self.observer.finished(orbit.settings["member"], orbit)
            self.observer.stage("continuing", round(100 * max(self.path.share_at(-1), 0)), 100)
            if reason := self._reason_to_stop(self.path, max_steps) or self._limit(_LOCATED):
                return reason, ""
        return "", ""

    def _step(self, length: float | None, max_steps: int) -> str:
        """Add one point, by ever shorter steps. Returns why the branch stops, if it does."""
        if not len(path := self.path):
            reason, failure = self._take([self._first_stride()], max_steps)
            return f"the starting curve does not converge ({failure})" if failure else reason
        length = length or _usual_length(path)
        while True:
            try:
                reason, failure = self._take([self._stride(path, length)], max_steps)
            except EndError as error:
                reason, failure = "", str(error)
            if not failure or (reason := self._limit(10 * _LOCATED)):
                return reason
            length = _shorter(path, length)
            if length < _SMALLEST_STEP * min(1, -100 * path.ahead.places[-2]):
                stuck = f"no step beyond the last orbit converges ({failure})"
                return self._limit(_ROUGHLY) or stuck

    def run(self, max_steps: int) -> tuple[bool, str]:
        """Whether the end value is reached, and why the branch stops."""
        count, reason = _MOST_POINTS, ""
        if len(self.path):
            reason = self._reason_to_stop(self.path, max_steps) or self._limit(_LOCATED)
        while not reason:
            may_march = self.corrector.can_batch and not self.path.may_end_early
            strides, before = self._march(count, max_steps) if may_march else [], len(self.path)
            reason, failure = self._take(strides, max_steps)
            count = 2 if failure or not strides else min(2 * count, _MOST_POINTS)
            if failure or not strides:
                length = strides[len(self.path) - before].length if strides else None
                reason = self._step(length, max_steps)
        return bool(len(self.path)) and self.path.share_at(-1) >= 1, reason
