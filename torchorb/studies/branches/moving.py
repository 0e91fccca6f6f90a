"""Following an orbit whose ends may move, by pseudo-arclength in its parameters and its core."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.following import followed, why_lost
from torchorb.ends.segments import Effort
from torchorb.ends.spans import Span, spare_dimensions
from torchorb.equations.base import System, VectorField
from torchorb.equations.frames import group_tangents
from torchorb.equations.sensitivity import parameter_scales
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit, Status
from torchorb.refinement.settings import Settings
from torchorb.refinement.span_orbits import span_of
from torchorb.refinement.spans import LostEndError, SpanRefiner
from torchorb.solvers.iterate import Anchor
from torchorb.studies.branches.records import FOLD, Branch, Event, turning_points

_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.08, 0.35, 1e-3
_AIMED_BEND, _LARGEST_BEND = 0.2, 0.6  # a correction, relative to its step
_ROUGH_CUT = 3e-3  # a long tail slips round its cycle when the period changes
_CORRECTION = Effort(1e-5, 15, patience=2, enough=1e-6)
_FOLD_SOLVES = 3


@dataclass(frozen=True)
class _Chart:
    """Offsets from one orbit: of its core, across its flow and its translations, and its values."""

    base: Span
    ranges: Tensor
    """Of the parameters."""

    @property
    def field(self) -> VectorField:
        return self.base.origin.system.field(self.base.curve.resolution, self.base.symmetries)

    def _taper(self, curve: Curves) -> Tensor:
        return (-((curve.mesh.times() / (2 * self.base.width)) ** 2)).exp()[..., None]

    def _weights(self, curve: Curves) -> Tensor:
        x, times = self.field.adopt(self.base.curve), curve.mesh.times()
        shares = torch.gradient(times, dim=1)[0][..., None] * self._taper(curve)
        return shares / shares.sum() / (x - x[:, :1]).norm(dim=-1).max() ** 2

    def _across(self, change: Tensor, curve: Curves) -> Tensor:
        field = self.field
        x = field.adopt(curve)
        neutral = field.rhs(x)[..., None, :]
        neutral = (
            torch.cat([neutral, group_tangents(field, x)], -2) if field.shift_axes else neutral
        )
        return (
            change - (change[..., None, :] @ torch.linalg.pinv(neutral, 1e-8) @ neutral)[..., 0, :]
        )

    def offset(self, other: Curves) -> Curves:
        base, field = self.base.curve, self.field
        sampled = replace(other, modes=other.at(base.mesh.times()))
        change = self._across(field.adopt(sampled) - field.adopt(base), base)
        return replace(base, modes=field.unpack(change), values=other.values - base.values)

    def dot(self, a: Curves, b: Curves) -> float:
        shape = (self._weights(a) * self.field.adopt(a) * self.field.adopt(b)).sum()
        return float(shape + (a.values * b.values / self.ranges**2).sum())

    def moved(self, direction: Curves, step: float) -> Curves:
        base = self.base.curve
        modes = base.modes + step * self._taper(base) * direction.modes
        return replace(base, modes=modes, values=base.values + step * direction.values)

    def plane(self, direction: Curves, field: VectorField, span: Span) -> Anchor:
        """Through the curve of a span, and across a direction."""
        curve, x = span.curve, field.adopt(span.curve)
        there = curve.within(self.field.space)
        along = self._across(self.field.pack(direction.at(curve.mesh.times())), there)
        along = field.adopt(self.field.states(along * self._weights(curve)))
        size = (x - x[:, :1]).norm(dim=-1).max()
        anchor = Anchor(size * along, size * (direction.values / self.ranges**2).to(x), x[0, 0, :1])
        return replace(anchor, level=anchor.of(x, curve.values.to(x)))


def _scaled(offset: Curves, factor: float) -> Curves:
    return replace(offset, modes=factor * offset.modes, values=factor * offset.values)


class MovingFollower:
    """The varied parameter, `name`, is the first of each curve's values."""

    def __init__(
        self, system: System, start: Orbit, name: str, end: float, settings: Settings,
        observer: Observer,
    ) -> None:  # fmt: skip
        self.system, self.start, self.name, self.end = system, start, name, end
        self.settings, self.observer = settings, observer
        self.free, self.span = (name, *settings.free), end - start.parameters[name]
        self.orbits: list[Orbit] = []
        self._spans: dict[int, Span] = {}

    def _span_of(self, orbit: Orbit) -> Span:
        return span_of(orbit, self.system.with_parameters(**orbit.parameters), self.free)

    def _span(self, index: int) -> Span:
        if index not in self._spans:
            self._spans[index] = self._span_of(self.orbits[index])
        return self._spans[index]

    def _share(self, curve: Curves) -> float:
        return 1 + (float(curve.values[0, 0]) - self.end) / self.span

    def _chart(self, index: int) -> _Chart:
        span = self._span(index).shortened(0, _ROUGH_CUT).shortened(-1, _ROUGH_CUT)
        field = span.origin.system.field(span.curve.resolution, span.symmetries)
        values = {name: self.start.parameters[name] for name in self.free}
        ranges = parameter_scales(field, field.adopt(span.curve)[0, ::4], values)
        if len(self.orbits) > 1:
            change = ranges.new_tensor([self.orbits[1].parameters[n] - values[n] for n in values])
            ranges = ranges.maximum((change * self.span / change[0]).abs())
        ranges[0] = abs(self.span)
        return _Chart(span, ranges)

    def _with_carried_ends(self, span: Span, curve: Curves) -> Span:
        values = dict(zip(self.free, curve.values[0].tolist(), strict=True))
        system = self.system.with_parameters(**values)
        first, last = followed([span.origin, span.destination], [system] * 2)
        if reason := why_lost(first, system) or why_lost(last, system):
            raise InputError(reason)
        return replace(span, curve=curve, origin=first, destination=last)

    def _solve(
        self, chart: _Chart, direction: Curves, step: float, title: str, is_fixed: bool = False
    ) -> tuple[Span, Orbit, float] | str:
        """The orbit and its correction relative to the step, or why there is none.

        With `is_fixed`, the varied parameter keeps its value; else the curve keeps to a plane.
        """
        guess = chart.moved(direction, step)
        if is_fixed and abs(self._share(guess) - 1) < 1e-9:
            guess.values[0, 0] = self.end
        try:
            span = self._with_carried_ends(chart.base, guess)
        except InputError:
            return "an end ceases to exist"
        if span.route.unstable_dimensions() != chart.base.route.unstable_dimensions():
            return "an end changes its number of unstable directions"
        held = guess.values[:, : int(is_fixed)]

        def whole(curve: Curves) -> Curves:
            return replace(curve, values=torch.cat([held, curve.values], dim=1))

        settings = replace(self.settings, free=self.free[is_fixed:])
        plane = None if is_fixed else partial(chart.plane, direction)
        refiner = SpanRefiner(settings, Tag(title), self.observer, plane)
        span = replace(span, curve=replace(guess, values=guess.values[:, int(is_fixed) :]))
        try:
            span = refiner.solve(span, _CORRECTION).span
        except LostEndError:
            return "an end ceases to exist"
        found = chart.offset(whole(span.curve))
        excess = chart.dot(found, found) - 2 * step * chart.dot(found, direction) + step**2
        bend = math.sqrt(max(excess, 0)) / (abs(step) if len(self.orbits) > 1 else _LARGEST_STEP)
        if not bend * min(1, abs(step) / _FIRST_STEP) ** 0.5 < _LARGEST_BEND:
            return "a sharp bend"
        verdict = refiner.refine(span, is_near=True)
        if verdict.status != Status.CONVERGED:
            return str(verdict.status)
        solved = self._with_carried_ends(verdict.span, whole(verdict.span.curve))
        return solved, refiner.orbit(verdict), bend

    def _publish(self, span: Span, orbit: Orbit) -> None:
        self._spans[len(self.orbits)] = span
        self._spans.pop(len(self.orbits) - 3, None)
        self.orbits.append(orbit)
        self.observer.finished(orbit.settings["member"], orbit)

    def _begin(self) -> Status:
        span = self._span_of(self.start)
        held, refiner = (
            span.curve.values,
            SpanRefiner(self.settings, Tag("step 0000"), self.observer),
        )
        verdict = refiner.refine(replace(span, curve=replace(span.curve, values=held[:, 1:])), True)
        if verdict.status == Status.CONVERGED:
            curve = verdict.span.curve
            curve = replace(curve, values=torch.cat([held[:, :1], curve.values], dim=1))
            self._publish(self._with_carried_ends(verdict.span, curve), refiner.orbit(verdict))
        return verdict.status

    def _heading(self, chart: _Chart) -> tuple[Curves, float]:
        """The secant of unit length, and the last step's; at first, the varied parameter's axis."""
        if len(self.orbits) == 1:
            axis = _scaled(chart.base.curve, 0.0)
            axis.values[0, 0] = self.span
            return axis, _FIRST_STEP
        behind = chart.offset(self._span(len(self.orbits) - 2).curve)
        length = math.sqrt(chart.dot(behind, behind))
        return _scaled(behind, -1 / length), length

    def run(self, max_steps: int) -> tuple[bool, str]:
        if not self.orbits and (status := self._begin()) != Status.CONVERGED:
            return False, f"the starting curve does not converge ({status})"
        growth = 1.0
        while (share := 1 + (self.orbits[-1].parameters[self.name] - self.end) / self.span) < 1:
            self.observer.stage("continuing", round(100 * max(share, 0)), 100)
            if share < -1:
                return False, f"the branch turned back and left the range of {self.name}"
            if len(self.orbits) > max_steps:
                return False, f"{max_steps} steps are used up; raise --max-steps"
            chart = self._chart(len(self.orbits) - 1)
            direction, length = self._heading(chart)
            step, pace = (
                min(growth * length, _LARGEST_STEP),
                float(direction.values[0, 0] / self.span),
            )
            while True:
                arrives = share + 1.2 * step * pace >= 1
                step = (1 - share) / pace if arrives else step
                title, is_fixed = f"step {len(self.orbits):04d}", arrives or len(self.orbits) == 1
                result = self._solve(chart, direction, step, title, is_fixed)
                if not isinstance(result, str) and self._share(result[0].curve) <= 1:
                    break
                if (step := step / 2.5) < _SMALLEST_STEP:
                    reason = result if isinstance(result, str) else "a sharp bend"
                    return False, f"no step beyond the last orbit converges ({reason})"
            self._publish(*result[:2])
            growth = float(np.clip(_AIMED_BEND / max(result[2], 1e-9), 0.6, 2.0))
        self.observer.stage("continuing", 100, 100)
        return True, f"reached {self.name} = {self.end:g}"

    def _fold(self, index: int) -> Orbit | None:
        """At the vertex of the parabola through the three nearest solves, a few times over."""
        chart = self._chart(index)
        before, after = (chart.offset(self._span(index + side).curve) for side in (-1, 1))
        chord = replace(
            after, modes=after.modes - before.modes, values=after.values - before.values
        )
        direction, orbit = _scaled(chord, chart.dot(chord, chord) ** -0.5), None
        known = {0.0: 0.0} | {
            chart.dot(o, direction): float(o.values[0, 0]) for o in (before, after)
        }
        place = 0.0
        for _ in range(_FOLD_SOLVES):
            places = sorted(known, key=lambda each: abs(each - place))[:3]
            curvature, slope, _ = np.polyfit(places, [known[each] for each in places], 2)
            if abs((vertex := -slope / (2 * curvature)) - place) < 1e-4 * np.ptp(list(known)):
                return orbit or self.orbits[index]
            if isinstance(result := self._solve(chart, direction, place := vertex, FOLD), str):
                return orbit
            found, orbit = chart.offset(result[0].curve), result[1]
            known[chart.dot(found, direction)] = float(found.values[0, 0])
        return orbit

    def folds(self) -> list[Event]:
        events = []
        for index in turning_points(np.array([o.parameters[self.name] for o in self.orbits])):
            if orbit := self._fold(index):
                events.append(Event(FOLD, orbit.parameters, orbit, index))
            else:
                self.observer.note(f"the fold near step {index} could not be located")
        return events

    def branch(self, done: Sequence[Orbit], max_steps: int) -> Branch:
        self.orbits = list(done)
        reached, reason = self.run(max_steps)
        if len(self.orbits) == 1 and not reached:
            missing = -spare_dimensions(self._span(0).route, len(self.settings.free))
            advice = f"; in general this orbit needs {missing} more free parameter(s): add --free"
            reason += advice * (missing > 0)
        return Branch(self.name, self.orbits, reached, reason, self.folds())
