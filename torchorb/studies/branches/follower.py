"""Stepping along a branch by pseudo-arclength."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.outcome import Outcome, to_orbit
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt
from torchorb.refinement.state import Phase
from torchorb.studies.branches import limits
from torchorb.studies.branches.geometry import Geometry
from torchorb.studies.branches.records import NON_HYPERBOLIC, Event

_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.04, 0.15, 1e-4
_SHORT_STEP = 0.01
_CORRECTOR_STEPS = 30
_LOCATED, _ROUGHLY = 2e-7, 1e-2  # of the range of the varied parameter


class Step(NamedTuple):
    outcome: Outcome
    settings: Settings
    curve: Curves
    """With the varied parameter among its values."""

    @property
    def status(self) -> Status:
        return self.outcome.status


class Follower:
    """Distances along the branch add the change of the curve, relative to its size, to those of the
    parameters, relative to their ranges. The varied parameter is the first of a curve's values.
    """

    def __init__(
        self,
        system: System,
        start: Orbit,
        name: str,
        end: float,
        settings: Settings,
        observer: Observer,
    ) -> None:
        self.system, self.start, self.name, self.end = system, start, name, end
        self.settings, self.observer = settings, observer
        self.free = (name, *settings.free)
        self.first = self.curve(start)
        self.symmetries = symmetries_of(system, self.first, 1e-9)
        self.span = end - system.parameters[name]
        modes = self.first.modes[0]
        self.size = float(system.space(self.first.resolution).norm(modes - modes[0]).max())
        self.orbits: list[Orbit] = []
        self.rates: list[tuple[float, float]] = []
        self.ending: Event | None = None

    def curve(self, orbit: Orbit) -> Curves:
        return curve_of(orbit, self.system, self.free)

    def _system_at(self, curve: Curves) -> System:
        values = curve.values[0].tolist()
        return self.system.with_parameters(**dict(zip(self.free, values, strict=True)))

    def geometry(self, orbit: Orbit) -> Geometry:
        """For an ODE only."""
        curve = self.curve(orbit)
        route = route_of(self._system_at(curve), curve, self.symmetries)
        return Geometry(route, curve)

    def _inner(self, step: Curves, other: Tensor) -> float:
        norm = self.system.space(step.resolution).norm
        return float((norm(step.modes + other) ** 2 - norm(step.modes - other) ** 2).mean()) / 4

    def length(self, step: Curves) -> float:
        shape = self._inner(step, step.modes) / self.size**2
        return math.sqrt(shape + float((step.values / self.ranges()).square().sum()))

    def ranges(self) -> Tensor:
        """A free parameter's range is its size or, if more, what the first step suggests."""
        ranges = torch.full_like(self.first.values[0], math.inf)
        if len(self.orbits) > 1:
            values = [[orbit.parameters[name] for name in self.free] for orbit in self.orbits[:2]]
            first, second = ranges.new_tensor(values)
            change = (second - first).abs()
            ranges = torch.maximum(first.abs(), change * abs(self.span) / change[0])
        ranges[0] = abs(self.span)
        return ranges.where(ranges > 1e-9 * abs(self.span), math.inf)

    def difference(self, later: Curves, earlier: Curves) -> Curves:
        """later - earlier on the later grid, without any part that only slides in time."""
        space, times = self.system.space(later.resolution), later.mesh.times()
        change = later.modes - space.adopt(earlier.on(later.mesh))
        nudge = 1e-3 * float(times.diff().min())
        flow = later.at(times + nudge) - later.at(times - nudge)
        slide = replace(later, modes=flow * self.size / space.norm(flow).max())
        change = change - slide.modes * self._inner(slide, change) / self._inner(slide, slide.modes)
        return replace(later, modes=change, values=later.values - earlier.values)

    def solve(
        self,
        guess: Curves,
        tangent: Curves | None,
        tag: Tag | None = None,
        observer: Observer | None = None,
    ) -> Step:
        """Correct across the tangent; with none, at the guess's own value of the parameter."""
        system = self._system_at(guess)
        if tangent is not None:
            weights = self.ranges() ** -2
            tangent = replace(
                tangent, modes=tangent.modes / self.size**2, values=tangent.values * weights
            )
        limit = self.settings.max_iterations or (_CORRECTOR_STEPS if self.orbits else None)
        free = self.free[1:] if tangent is None else self.free
        settings = replace(self.settings, free=free, max_iterations=limit)
        route = route_of(
            system, guess, self.symmetries, (self.start.origin, self.start.destination)
        )
        attempt = first_attempt(
            tag or Tag(f"step {len(self.orbits):04d}"), Guess.stored(route, guess), settings
        )
        attempt = replace(attempt, phase=Phase.CLOSE, tangent=tangent)
        outcome = next(Refiner(settings, observer or self.observer).refine([attempt]))
        curve = outcome.attempt.curve
        values = torch.cat([guess.values[:, :1], curve.values], dim=1)[:, -len(self.free) :]
        return Step(outcome, settings, replace(curve, values=values))

    def orbit(self, step: Step) -> Orbit:
        orbit = to_orbit(step.outcome, step.settings, self.first.end(-1))
        orbit.shift = (orbit.shift + self.start.shift) % 1.0
        return orbit

    def add(self, orbit: Orbit) -> None:
        self.orbits.append(orbit)
        if not orbit.domain:
            self.rates.append(limits.tail_rates(self.geometry(orbit)))

    def publish(self, step: Step) -> None:
        self.add(self.orbit(step))
        self.observer.finished(step.outcome.attempt.tag.name, self.orbits[-1])

    def _limit(self, tolerance: float) -> str:
        """If the branch is known this well to end short of its goal, record that and say so."""
        values = np.array([[orbit.parameters[name] for name in self.free] for orbit in self.orbits])
        found, last = limits.limit(self.rates, values), self.orbits[-1]
        if found is None or found.uncertainty[0] > tolerance * abs(self.span):
            return ""
        if (found.values[0] - self.end) / self.span > _LOCATED:
            return ""
        parameters = last.parameters | dict(zip(self.free, found.values.tolist(), strict=True))
        self.ending = Event(NON_HYPERBOLIC, parameters, last, len(self.orbits) - 1)
        return (
            f"the branch ends at {self.name} = {found.values[0]:.8g} ± {found.uncertainty[0]:.0e}, "
            "where an end is no longer hyperbolic"
        )

    def share(self, curve: Curves) -> float:
        """0 at the first value of the parameter and 1 at the end."""
        return 1 + (float(curve.values[0, 0]) - self.end) / self.span

    def direction(self) -> tuple[Curves, float]:
        """The last secant as a unit vector, and its length; at first, the parameter's axis."""
        last = self.curve(self.orbits[-1])
        if len(self.orbits) == 1:
            along = torch.zeros_like(last.values)
            along[0, 0] = self.span
            return replace(last, modes=0 * last.modes, values=along), _FIRST_STEP
        secant = self.difference(last, self.curve(self.orbits[-2]))
        length = self.length(secant)
        return replace(secant, modes=secant.modes / length, values=secant.values / length), length

    def attempt(self, last: Curves, tangent: Curves, step: float) -> tuple[Step, float]:
        """One predictor-corrector step, and its correction relative to the step."""
        rate = float(tangent.values[0, 0]) / self.span
        arrives = self.share(last) + 1.2 * step * rate >= 1
        taken = (1 - self.share(last)) / rate if arrives else step
        guess = replace(
            last,
            modes=last.modes + taken * tangent.modes,
            values=last.values + taken * tangent.values,
        )
        if arrives:
            guess.values[0, 0] = self.end
        solved = self.solve(guess, None if arrives else tangent)
        if solved.status != Status.CONVERGED or self.share(solved.curve) > 1:
            return solved, math.inf
        correction = self.length(self.difference(solved.curve, guess))
        # The first step has no secant yet, so it is judged against the largest step.
        # Nor does a secant improve as the step shrinks, so a tiny correction always passes.
        return solved, correction / (
            max(step, _SHORT_STEP) if len(self.orbits) > 1 else _LARGEST_STEP
        )

    def run(self, max_steps: int) -> tuple[bool, str]:
        if not self.orbits:
            solved = self.solve(self.first, None)
            if solved.status != Status.CONVERGED:
                return False, f"the starting curve does not converge ({solved.status})"
            self.publish(solved)
        growth = 1.0
        while (share := self.share(last := self.curve(self.orbits[-1]))) < 1:
            self.observer.stage("continuing", round(100 * max(share, 0)), 100)
            if share < -1:
                return False, f"the branch turned back and left the range of {self.name}"
            if len(self.orbits) > max_steps:
                return False, f"{max_steps} steps are used up; raise --max-steps"
            if reason := self._limit(_LOCATED):
                return False, reason
            tangent, step = self.direction()
            step = min(min(growth, limits.longest_step(self.rates)) * step, _LARGEST_STEP)
            solved, bend = self.attempt(last, tangent, step)
            while bend > 0.4:  # so long a correction may have jumped to another branch
                if (step := step / 2) < _SMALLEST_STEP:
                    cause = "a sharp bend" if solved.status == Status.CONVERGED else solved.status
                    stuck = f"no step beyond the last orbit converges ({cause})"
                    return False, self._limit(_ROUGHLY) or stuck
                solved, bend = self.attempt(last, tangent, step)
            self.publish(solved)
            growth = 1.7 if bend < 0.1 else 1.0 if bend < 0.25 else 0.7
        self.observer.stage("continuing", 100, 100)
        return True, f"reached {self.name} = {self.end:g}"
