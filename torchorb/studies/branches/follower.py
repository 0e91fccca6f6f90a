"""Following a branch by pseudo-arclength.

A verdict costs far more than a corrector's steps, and little more for many small curves than for
one. So the follower marches ahead by rough steps, and then solves and judges those points as one
batch. Where that cannot be done, or has just failed, it takes a single step.
"""

import math
from collections.abc import Iterator, Sequence

from torchorb.equations.sensitivity import parameter_scales
from torchorb.refinement.observer import Observer
from torchorb.refinement.orbit import Orbit
from torchorb.studies.branches import limits, predictor
from torchorb.studies.branches.charts import Point
from torchorb.studies.branches.corrector import LOST_END, Corrector, EndError
from torchorb.studies.branches.path import Path
from torchorb.studies.branches.predictor import FIRST_STEP, Stride
from torchorb.studies.branches.records import Event

_SMALLEST_STEP = 1e-4  # in a chart's distance; less where the steps are already short
_CORRECTOR_STEPS = 30  # beyond these, a shorter step along the branch is cheaper
_LOCATED, _ROUGHLY = 1e-7, 1e-2  # of the range of the varied parameter
_MOST_POINTS = 16  # in one batch; they are all that an interrupted run loses


class Follower:
    """Holds the orbits so far, and adds more until the varied parameter equals `end`.

    A branch that is born at a `source` value of that parameter sets off away from it.
    """

    def __init__(
        self, corrector: Corrector, end: float, observer: Observer, source: float | None = None
    ) -> None:
        self.corrector, self.observer, self.name = corrector, observer, corrector.name
        given = {name: corrector.start.parameters[name] for name in corrector.free}
        first_change = FIRST_STEP * (end - given[self.name])
        if source is not None:
            first_change = 2 * FIRST_STEP * (given[self.name] - source)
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
        found, point = path.limit, path.steps[-1].point
        if found is not None and last.arc_length < 0.7 * self.orbits[-4].arc_length:
            found = limits.at_bogdanov_takens(found, self.corrector, point) or found
            found = limits.at_merging_ends(self.corrector, path.rates, path.values, point) or found
        if found is None or found.uncertainty[0] > tolerance * abs(path.span):
            return ""
        if path.share(found.values[0]) > 1 + _LOCATED:
            return ""
        solved = dict(zip(self.corrector.free, found.values.tolist(), strict=True))
        self.ending = Event(found.kind, last.parameters | solved, last, len(path) - 1)
        error = f" ± {found.uncertainty[0]:.0e}" if found.uncertainty[0] else ""
        return f"the branch ends at {self.name} = {found.values[0]:.8g}{error}, {found.meaning}"

    def _reason_to_stop(self, max_steps: int) -> str:
        if reason := self.path.reason_to_stop():
            return reason
        if len(self.path) > max_steps:
            return f"{max_steps} steps are used up; raise --max-steps"
        return self._limit(_LOCATED)

    def _judged(
        self, strides: Sequence[Stride], sharpening: float
    ) -> Iterator[tuple[Orbit, Point, float] | str]:
        """The orbits with their bends, and then why the next of these points has none, if so."""
        is_first = len(strides) == 1 and not len(self.path)  # no shorter step could help then
        predictions = [each.prediction for each in strides]
        iterations = None if is_first else _CORRECTOR_STEPS
        drafts = self.corrector.drafts(predictions, iterations, self.observer, sharpening)
        bends, failure = [], ""
        for stride, draft in zip(strides, drafts, strict=True):
            bend = math.inf if draft.failure else stride.measured(draft.curve)[1]
            if predictor.is_astray(self.path, draft.curve, bend):
                failure = draft.failure or "a sharp bend"
                break
            bends.append(bend)
        results = self.corrector.confirmed(drafts[: len(bends)])
        for (orbit, point), bend in zip(results, bends, strict=True):
            if point is None:
                failure = LOST_END if orbit.converged else orbit.status
                break
            yield orbit, point, bend
        if failure:
            yield failure

    def _take(
        self, strides: Sequence[Stride], sharpening: float, max_steps: int
    ) -> tuple[str, str]:
        """Add those points that hold. Returns why the branch stops, and why a point has failed."""
        for result in self._judged(strides, sharpening):
            if isinstance(result, str):
                return "", result
            orbit, point, bend = result
            growth = predictor.growth_after(bend) if len(self.path) else 1.0
            self.path = self.path.extended(point, growth)
            self.orbits.append(orbit)
            self.observer.finished(orbit.settings["member"], orbit)
            self.observer.stage("continuing", round(100 * max(self.path.share_at(-1), 0)), 100)
            if reason := self._reason_to_stop(max_steps):
                return reason, ""
        return "", ""

    def _step(self, length: float | None, max_steps: int) -> str:
        """Add one point, by ever shorter steps. Returns why the branch stops, if it does."""
        if not len(path := self.path):
            reason, failure = self._take([predictor.first_stride(path)], 1.0, max_steps)
            return f"the starting curve does not converge ({failure})" if failure else reason
        length, sharpening = length or predictor.usual_length(path), limits.sharpening(path.rates)
        while True:
            try:
                stride = predictor.next_stride(path, length)
                reason, failure = self._take([stride], sharpening, max_steps)
            except EndError as error:
                reason, failure = "", str(error)
            if not failure or (reason := self._limit(10 * _LOCATED)):
                return reason
            length = predictor.shorter(path, length)
            if length < _SMALLEST_STEP * min(1, -100 * path.ahead.places[-2]):
                stuck = f"no step beyond the last orbit converges ({failure})"
                return self._limit(_ROUGHLY) or stuck

    def _steps(self, count: int, max_steps: int) -> tuple[str, bool]:
        """Add up to so many points. Returns why the branch stops, and whether a march has held."""
        before = len(self.path)
        strides, ahead = predictor.march(
            self.path, min(count, max_steps + 1 - before), self.observer
        )
        if not strides:
            return self._step(None, max_steps), False
        # A branch that arrives needs no extrapolation to a limit, and so no sharper tolerance.
        sharpening = 1.0 if ahead.share_at(-1) >= 1 else limits.sharpening(ahead.rates)
        reason, failure = self._take(strides, sharpening, max_steps)
        if failure:
            return self._step(strides[len(self.path) - before].length, max_steps), False
        return reason, True

    def run(self, max_steps: int) -> tuple[bool, str]:
        """Whether the end value is reached, and why the branch stops."""
        count, reason = _MOST_POINTS, self._reason_to_stop(max_steps) if len(self.path) else ""
        while not reason:
            if self.corrector.can_batch and not self.path.may_end_early:
                reason, has_held = self._steps(count, max_steps)
                count = min(2 * count, _MOST_POINTS) if has_held else 2
            else:
                reason = self._step(None, max_steps)
        return bool(len(self.path)) and self.path.share_at(-1) >= 1, reason
