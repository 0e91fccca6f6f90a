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
from torchorb.studies.branches.corrector import Corrector, Prediction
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
        found = limits.limit(path.rates, path.values)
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

    def _stride(self, path: Path, length: float) -> _Stride:
        """The step of that length along the arc ahead; or to the end value, if that is near."""
        arc = path.ahead
        if path.share(arc.value_at(1.2 * length)) >= 1:
            curve, across = arc.at(path.place_of(1, 0, 1.2 * length)), None
            curve.values[0, 0] = self.end
        else:
            across = arc.across(length, curve := arc.at(length))
        prediction = Prediction(_tag(path), self.corrector.guess(curve), across)
        # The first step has no secant yet, so it is judged against the largest step.
        # Nor does a secant improve as the step shrinks, so a tiny correction always passes.
        scale = max(length, _SHORT_STEP) if len(path) > 1 else _LARGEST_STEP
        return _Stride(prediction, length, arc.chart, curve, scale)

    def _is_astray(self, curve: Curves, bend: float) -> bool:
        """Whether a corrected curve may be on another branch, or is beyond the end value."""
        return not bend <= _LARGEST_BEND or self.path.share(curve.values[0, 0].item()) > 1

    def _march(self, length: float | None, count: int, max_steps: int) -> list[_Stride]:
        """Up to `count` further points that are roughly on the branch; or a single prediction."""
        path, strides, numbers, has_missed = self.path, list[_Stride](), 0, False
        if not len(path):
            strides.append(_Stride(Prediction(_tag(path), self.corrector.first, None)))
            path = path.extended(self.corrector.first)
        while len(strides) < count and numbers < _MOST_NUMBERS:
            stride = self._stride(path, length or _usual_length(path))
            if count == 1:
                return [stride]
            rough = self.corrector.rough(stride.prediction, self.observer)
            bend = stride.bend(rough.point.curve) if rough else math.inf
            if rough is None or self._is_astray(rough.point.curve, bend):
                if has_missed:  # finer grids may be what it takes
                    return strides or [stride]
                length, has_missed = _shorter(path, stride.length), True
                continue
            # Away from folds a point keeps its value of the parameter, as the first and last do.
            tag, _, across, _ = stride.prediction
            if across is not None and abs(across.values[0, 0].item() * path.span) > _TRANSVERSAL:
                across = None
            marched = Prediction(tag, rough.point, across, rough.attempt)
            strides.append(stride._replace(prediction=marched))
            path, length, has_missed = path.extended(rough.point, _growth(bend)), None, False
            numbers += rough.point.curve.modes.numel()
            is_sharper = limits.sharpening(path.rates) > limits.sharpening(self.path.rates)
            if is_sharper or not rough.is_accurate or self._reason_to_stop(path, max_steps):
                break
        return strides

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
            if not orbit.converged:
                failure = orbit.status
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

    def run(self, max_steps: int) -> tuple[bool, str]:
        """Whether the end value is reached, and why the branch stops."""
        most = count = _MOST_POINTS if self.corrector.can_batch else 1
        length, reason = None, ""
        if len(self.path):
            reason = self._reason_to_stop(self.path, max_steps) or self._limit(_LOCATED)
        while not reason:
            strides, was_single = self._march(length, count, max_steps), count == 1
            reason, failure = self._take(strides, max_steps)
            length, count = None, 1 if failure else min(2 * count, most)
            if not (failure and was_single):
                continue
            if not len(self.path):
                return False, f"the starting curve does not converge ({failure})"
            reason, length = self._limit(10 * _LOCATED), _shorter(self.path, strides[0].length)
            if not reason and length < _SMALLEST_STEP * min(1, -100 * self.path.ahead.places[-2]):
                reason = self._limit(_ROUGHLY)
                reason = reason or f"no step beyond the last orbit converges ({failure})"
        return self.path.share_at(-1) >= 1, reason
