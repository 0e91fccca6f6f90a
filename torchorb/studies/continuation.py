"""Following an orbit in a parameter by pseudo-arclength."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.outcome import Outcome, to_orbit
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt
from torchorb.refinement.state import Phase

_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.04, 0.15, 1e-4
_SHORT_STEP = 0.01
_CORRECTOR_STEPS = 30


@dataclass
class Branch:
    """Converged orbits along a branch, in order."""

    parameter: str
    orbits: list[Orbit]
    reached: bool
    """Whether the last orbit is at the requested end."""
    reason: str
    """Why the branch stops where it does."""

    @property
    def folds(self) -> list[int]:
        """Indices of the orbits at which the parameter turns back."""
        return turning_points(np.array([orbit.parameters[self.parameter] for orbit in self.orbits]))


def turning_points(values: np.ndarray) -> list[int]:
    steps = np.diff(values)
    return (np.flatnonzero(steps[1:] * steps[:-1] < 0) + 1).tolist()


class _Step(NamedTuple):
    outcome: Outcome
    settings: Settings
    curve: Curves
    """With the varied parameter among its values."""

    @property
    def status(self) -> Status:
        return self.outcome.status


class _Follower:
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

    def curve(self, orbit: Orbit) -> Curves:
        return curve_of(orbit, self.system, self.free)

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

    def solve(self, guess: Curves, tangent: Curves | None) -> _Step:
        """Correct across the tangent; with none, at the guess's own value of the parameter."""
        system = self.system.with_parameters(
            **dict(zip(self.free, guess.values[0].tolist(), strict=True))
        )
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
            Tag(f"step {len(self.orbits):04d}"), Guess.stored(route, guess), settings
        )
        attempt = replace(attempt, phase=Phase.CLOSE, tangent=tangent)
        outcome = next(Refiner(settings, self.observer).refine([attempt]))
        curve = outcome.attempt.curve
        values = torch.cat([guess.values[:, :1], curve.values], dim=1)[:, -len(self.free) :]
        return _Step(outcome, settings, replace(curve, values=values))

    def publish(self, step: _Step) -> None:
        orbit = to_orbit(step.outcome, step.settings, self.first.end(-1))
        orbit.shift = (orbit.shift + self.start.shift) % 1.0
        self.orbits.append(orbit)
        self.observer.finished(step.outcome.attempt.tag.name, orbit)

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

    def attempt(self, last: Curves, tangent: Curves, step: float) -> tuple[_Step, float]:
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
            tangent, step = self.direction()
            step = min(growth * step, _LARGEST_STEP)
            solved, bend = self.attempt(last, tangent, step)
            while bend > 0.4:  # so long a correction may have jumped to another branch
                if (step := step / 2) < _SMALLEST_STEP:
                    cause = "a sharp bend" if solved.status == Status.CONVERGED else solved.status
                    return False, f"no step beyond the last orbit converges ({cause})"
                solved, bend = self.attempt(last, tangent, step)
            self.publish(solved)
            growth = 1.7 if bend < 0.1 else 1.0 if bend < 0.25 else 0.7
        self.observer.stage("continuing", 100, 100)
        return True, f"reached {self.name} = {self.end:g}"


def follow(
    system: System,
    start: Orbit,
    name: str,
    end: float,
    settings: Settings,
    max_steps: int = 100,
    observer: Observer = SILENT,
    done: Sequence[Orbit] = (),
) -> Branch:
    """Continue `start` until parameter `name` equals `end`, after the orbits already `done`."""
    system.with_parameters(**{name: end}).check()
    replace(settings, free=(name,)).check(system)
    if name in settings.free:
        raise InputError(f"{name} cannot be both varied and free")
    if end == system.parameters[name]:
        raise InputError(f"the orbit is already at {name} = {end:g}")
    if not 1 <= max_steps <= 9999:
        raise InputError(f"the number of steps must be from 1 to 9999, not {max_steps}")
    follower = _Follower(system, start, name, end, settings, observer)
    follower.orbits += done
    reached, reason = follower.run(max_steps)
    missing = -route_of(system, follower.first, follower.symmetries).spare_dimensions(
        len(settings.free)
    )
    if len(follower.orbits) <= 1 and missing > 0:
        reason += f"; in general this orbit needs {missing} more free parameter(s): add --free NAME"
    return Branch(name, follower.orbits, reached, reason)
