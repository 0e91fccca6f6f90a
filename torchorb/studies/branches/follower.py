"""Stepping along a branch by pseudo-arclength."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.sensitivity import parameter_scales
from torchorb.meshes.curves import Curves, even_in_length
from torchorb.refinement.observer import Observer
from torchorb.refinement.orbit import Orbit
from torchorb.studies.branches import limits
from torchorb.studies.branches.corrector import Corrector
from torchorb.studies.branches.geometry import Geometry
from torchorb.studies.branches.metric import Arc, Metric, combined
from torchorb.studies.branches.records import Event

_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.06, 0.35, 1e-4
_SHORT_STEP = 0.01
_AIMED_BEND, _LARGEST_BEND = 0.1, 0.35  # a correction, relative to its step
_CORRECTOR_STEPS = 30
_LOCATED, _ROUGHLY = 1e-7, 1e-2  # of the range of the varied parameter
_SAME = 0.02  # of an orbit's size


class Step(NamedTuple):
    orbit: Orbit
    curve: Curves
    geometry: Geometry | None
    """Of an ODE's orbit."""


class Follower:
    """Holds the steps so far, and adds more until the varied parameter equals `end`.

    A branch that is born at a `source` value of that parameter sets off away from it.
    """

    def __init__(
        self, corrector: Corrector, end: float, observer: Observer, source: float | None = None
    ) -> None:
        self.corrector, self.end, self.observer = corrector, end, observer
        self.name, self.span = corrector.name, end - corrector.start.parameters[corrector.name]
        self._first_change = _FIRST_STEP * self.span
        if source is not None:
            self._first_change = 0.12 * (corrector.start.parameters[self.name] - source)
        self.steps: list[Step] = []
        self.ending: Event | None = None
        self._rates: list[limits.Rates] = []

    @property
    def values(self) -> np.ndarray:
        """(steps, parameters), the varied one first."""
        return np.array([step.curve.values[0].numpy() for step in self.steps])

    @cached_property
    def _scales(self) -> Tensor:
        corrector, first = self.corrector, self.corrector.first
        field = corrector.system.field(first.resolution, corrector.symmetries)
        given = {name: corrector.start.parameters[name] for name in corrector.free}
        return parameter_scales(field, field.pack(first.modes[0, ::4]), given)

    def arc(self, first: int, base: int, last: int) -> Arc:
        """Through the steps from `first` to `last`, on the grids of one of them.

        The varied parameter counts against its range, and a free one against its scale or, if that
        is more, the range which the first step suggests.
        """
        ranges = self._scales.clone()
        if len(self.steps) > 1:
            change = (self.steps[1].curve.values - self.steps[0].curve.values)[0].abs()
            ranges = ranges.maximum(change * abs(self.span) / change[0])
        ranges[0] = abs(self.span)
        curve = self.steps[base].curve
        metric = Metric.near(curve, self.corrector.system.space(curve.resolution), ranges)
        return Arc.through(metric, [step.curve for step in self.steps[max(first, 0) : last + 1]])

    def add(self, orbit: Orbit) -> None:
        curve = self.corrector.curve(orbit)
        geometry = None if orbit.domain else self.corrector.geometry(curve)
        self.steps.append(Step(orbit, curve, geometry))
        if geometry:
            self._rates.append(limits.tail_rates(geometry))

    def _publish(self, orbit: Orbit) -> None:
        self.add(orbit)
        self.observer.finished(orbit.settings["member"], orbit)

    def _limit(self, tolerance: float) -> str:
        """If the branch is known this well to end short of its goal, record that and say so."""
        found, last = limits.limit(self._rates, self.values), self.steps[-1].orbit
        if found is not None and last.arc_length < 0.7 * self.steps[-4].orbit.arc_length:
            found = limits.at_bogdanov_takens(found, self.corrector, self.steps[-1].curve) or found
        if found is None or found.uncertainty[0] > tolerance * abs(self.span):
            return ""
        if (found.values[0] - self.end) / self.span > _LOCATED:
            return ""
        solved = dict(zip(self.corrector.free, found.values.tolist(), strict=True))
        self.ending = Event(found.kind, last.parameters | solved, last, len(self.steps) - 1)
        error = f" ± {found.uncertainty[0]:.0e}" if found.uncertainty[0] else ""
        return f"the branch ends at {self.name} = {found.values[0]:.8g}{error}, {found.meaning}"

    def _share(self, curve: Curves) -> float:
        """0 at the first value of the parameter and 1 at the end."""
        return 1 + (float(curve.values[0, 0]) - self.end) / self.span

    def _place_of(self, arc: Arc, share: float, low: float, high: float) -> float:
        from scipy.optimize import brentq

        return brentq(lambda place: self._share(arc.at(place)) - share, low, high)

    def _has_closed(self, arc: Arc) -> bool:
        """Whether the last step passed the first orbit again."""
        if len(self.steps) < 4 or not self._share(self.steps[-2].curve) < 0 < self._share(
            arc.at(0)
        ):
            return False
        curve, first = arc.at(self._place_of(arc, 0, arc.places[-2], 0)), self.steps[0].curve
        metric = arc.metric
        shapes = [even_in_length(metric.space, each) for each in (curve, first)]
        gap = metric.space.norm(shapes[0] - shapes[1]).max() / metric.size
        return bool(
            max(gap, ((curve.values - first.values) / metric.ranges[:-1]).abs().max()) < _SAME
        )

    def _ahead(self) -> Arc:
        """The parabola through the last three steps; at first, the varied parameter's axis."""
        last = len(self.steps) - 1
        arc = self.arc(last - 2, last, last)
        if last:
            return arc
        behind = torch.zeros_like(arc.offsets[0].values)
        behind[0, 0] = -self._first_change
        offsets = replace(arc.offsets[0], values=behind), *arc.offsets
        return replace(arc, places=(-abs(self._first_change / self.span), 0.0), offsets=offsets)

    def _attempt(self, arc: Arc, step: float) -> tuple[Orbit | str, float]:
        """The next orbit, or why there is none; and the correction relative to the step."""
        arrives = self._share(arc.at(1.2 * step)) >= 1
        guess = arc.at(self._place_of(arc, 1, 0, 1.2 * step) if arrives else step)
        if arrives:
            guess.values[0, 0] = self.end
        draft = self.corrector.draft(
            guess,
            None if arrives else arc.across(step),
            f"step {len(self.steps):04d}",
            _CORRECTOR_STEPS,
            self.observer,
            limits.sharpening(self._rates),
        )
        if draft.failure:
            return draft.failure, math.inf
        offsets = [arc.metric.offset(curve) for curve in (guess, draft.curve)]
        # The first step has no secant yet, so it is judged against the largest step.
        # Nor does a secant improve as the step shrinks, so a tiny correction always passes.
        scale = max(step, _SHORT_STEP) if len(self.steps) > 1 else _LARGEST_STEP
        bend = arc.metric.length(combined((-1, 1), offsets)) / scale
        if bend > _LARGEST_BEND or self._share(draft.curve) > 1:  # perhaps another branch
            return "a sharp bend", bend
        orbit = self.corrector.confirmed(draft)
        return orbit if orbit.converged else orbit.status, bend

    def _reason_to_stop(self, arc: Arc, max_steps: int) -> str:
        if self._share(self.steps[-1].curve) < -1:
            return f"the branch turned back and left the range of {self.name}"
        if self._has_closed(arc):
            return "the branch is a closed curve, and is back at its start"
        if len(self.steps) > max_steps:
            return f"{max_steps} steps are used up; raise --max-steps"
        return self._limit(_LOCATED)

    def run(self, max_steps: int) -> tuple[bool, str]:
        corrector, growth = self.corrector, 1.0
        if not self.steps:
            draft = corrector.draft(corrector.first, None, "step 0000", observer=self.observer)
            if not (orbit := corrector.confirmed(draft)).converged:
                return False, f"the starting curve does not converge ({orbit.status})"
            self._publish(orbit)
        while (share := self._share(self.steps[-1].curve)) < 1:
            self.observer.stage("continuing", round(100 * max(share, 0)), 100)
            if reason := self._reason_to_stop(arc := self._ahead(), max_steps):
                return False, reason
            growth = min(growth, limits.longest_step(self._rates))
            step = min(-arc.places[-2] * growth, _LARGEST_STEP)
            result, bend = self._attempt(arc, step)
            while isinstance(result, str):
                if reason := self._limit(10 * _LOCATED):
                    return False, reason
                if (step := step / (2 if len(self.steps) > 1 else 4)) < _SMALLEST_STEP * min(
                    1, -100 * arc.places[-2]
                ):
                    stuck = f"no step beyond the last orbit converges ({result})"
                    return False, self._limit(_ROUGHLY) or stuck
                result, bend = self._attempt(arc, step)
            self._publish(result)
            # A parabola's error, relative to the step, goes like the step's square.
            growth = float(np.clip(math.sqrt(_AIMED_BEND / max(bend, 1e-9)), 0.6, 2.0))
        self.observer.stage("continuing", 100, 100)
        return True, f"reached {self.name} = {self.end:g}"
