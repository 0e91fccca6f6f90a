"""Guesses between ends that move: given states, or trajectories, with a tail on each end."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import reach
from torchorb.ends.motions import Motion
from torchorb.ends.routes import Route
from torchorb.ends.spans import Span
from torchorb.equations.base import VectorField
from torchorb.guesses.approaches import Cut
from torchorb.guesses.distances import distances
from torchorb.guesses.samples import Samples
from torchorb.guesses.shooting import unstable_directions
from torchorb.guesses.truncated import span_through

_SHOTS, _ROUNDS, _FOLLOWED = 64, 3, 8
_FIRST_DISTANCE = 0.02
_ARRIVED, _NEAR_ENOUGH, _TOO_FAR = 0.01, 0.04, 0.5
_DELAY = 0.08
_WELL_AWAY = 0.3
_HALVINGS, _JUMP = 16, 3e-3  # of each component's range, that the trapezoidal rule may miss


@dataclass(frozen=True)
class _Volley:
    """Trajectories that leave the origin's marked state by small steps."""

    steps: Tensor
    x: Tensor
    distances: np.ndarray

    growth: float
    """E-foldings from one time to the next; a later approach must be closer to count as much."""

    def cuts(self) -> list[Cut]:
        """The best approach of each trajectory, the best first."""
        gaps = np.nan_to_num(self.distances, nan=np.inf)
        farthest = np.maximum.accumulate(np.nan_to_num(self.distances), axis=1)
        closeness = (gaps / farthest.clip(1e-300)).clip(_ARRIVED)
        scores = closeness * np.exp((_DELAY * self.growth * np.arange(gaps.shape[1])).clip(max=600))
        scores[closeness > _TOO_FAR] = np.inf
        cuts = (Cut(row.min(), member, int(row.argmin())) for member, row in enumerate(scores))
        return sorted(cut for cut in cuts if cut.score < np.inf and cut.step > 3)


class _Shooter:
    def __init__(self, route: Route, random: np.random.Generator) -> None:
        origin, destination, system = route.origin, route.destination, route.system
        assert isinstance(origin, Motion) and isinstance(destination, Motion)
        self.route, self.random, self.origin, self.destination = route, random, origin, destination
        self.field = field = system.field(system.space().grown(1.4), route.symmetries)
        self.start, self.rate = field.adopt(origin), route.spectra()[0].values[0].real
        states = [field.adopt(end.states(end.phases(64))) for end in (origin, destination)]
        extent = max(float((each - each[0]).norm(dim=1).max()) for each in states)
        self.size = max(extent, float(self.start.norm()) * bool(field.shift_axes))
        apart = float(distances(field, destination, states[0]).min())
        self.radius = 30 * (self.size + apart)
        self.size = min(apart if apart > 1e-3 * self.size else np.inf, self.size or np.inf)
        duration = 12 / self.rate + origin.period + 2 * destination.period
        duration += min(5 / route.tails()[1].rate, 10 / self.rate)
        speeds = [field.rhs(each[None]).norm(dim=-1).max() for each in states]
        count = (
            5
            * duration
            * float(max(speeds))
            / max(extent, float(self.start.norm()) * bool(field.shift_axes), apart)
        )
        self.times = np.linspace(0, duration, int(np.clip(count, 300, 3000)))

    def directions(self, count: int) -> Tensor:
        coarse = self.route.field().states(unstable_directions(self.route, count, self.random))
        vectors = self.field.adopt(coarse)
        return vectors / vectors.norm(dim=1, keepdim=True)

    def first_steps(self) -> Tensor:
        """Round a cycle the manifold is a tube, and its steps must cover one lap's growth."""
        directions = self.directions(_SHOTS)
        if not self.origin.period and not self.start.any():
            self.size = min(
                self.size, 10 * reach(self.field, self.origin, directions[0], self.rate)
            )
        if not self.origin.period:
            return _FIRST_DISTANCE * self.size * directions
        laps = torch.linspace(0, 1, _SHOTS + 1, dtype=torch.float64)[:-1, None]
        growth = min(self.rate * self.origin.period, 12)
        steps = directions.repeat(_SHOTS // len(directions), 1) * (-growth * laps).exp()
        return _FIRST_DISTANCE * self.size * steps

    def _sustained(self, gaps: np.ndarray) -> np.ndarray:
        """The largest over the last lap, since a path can cross a cycle without following it.

        One that repels strongly cannot be followed for longer than it takes to grow.
        """
        rate = max(self.route.spectra()[1].values[0].real, 1e-300)
        count = round(min(self.destination.period, 1 / rate) / self.times[1])
        padded = np.pad(gaps, ((0, 0), (count, 0)), "edge")
        return np.lib.stride_tricks.sliding_window_view(padded, count + 1, axis=1).max(-1)

    def fire(self, steps: Tensor) -> _Volley:
        tolerance = 1e-5 if self.field.space.resolution else 1e-8
        x = self.field.integrate(self.start + steps, self.times, tolerance, self.radius)
        gaps = self._sustained(distances(self.field, self.destination, x))
        # It must first leave its origin, which may be a copy of its destination.
        left = np.fmax.accumulate(distances(self.field, self.origin, x[:, ::4]), axis=1)
        is_early = left.repeat(4, axis=1)[:, : gaps.shape[1]] < _WELL_AWAY * self.size
        return _Volley(
            steps,
            x,
            np.where(is_early, np.fmax.accumulate(gaps, axis=1), gaps),
            self.rate * self.times[1],
        )

    def closer(self, volley: _Volley, spread: float) -> Tensor:
        best = volley.steps[[cut.member for cut in volley.cuts()[:_FOLLOWED]]]
        around = best.repeat(_SHOTS // len(best), 1)
        directions = self.directions(len(around))
        directions = directions[self.random.integers(len(directions), size=len(around))]
        amounts = spread * torch.from_numpy(self.random.random((len(around), 1)))
        return around + amounts * around.norm(dim=1, keepdim=True) * directions


def _filled_in(field: VectorField, times: np.ndarray, x: Tensor) -> Samples:
    """An ODE's trajectory at even times, with steps halved wherever it jumps between two."""
    ranges, step = (x.amax(0) - x.amin(0)).clamp_min(1e-3 * float(x.std(0).max())), times[1]
    for _ in range(0 if field.space.resolution else _HALVINGS):
        flow = field.rhs(x[None])[0]
        misses = ((x.diff(dim=0) - step * (flow[1:] + flow[:-1]) / 2) / ranges).norm(dim=1).numpy()
        rough = np.flatnonzero((misses > _JUMP) & (np.diff(times) > 0.75 * step))
        if not len(rough):
            break
        step /= 2
        between = field.integrate(x[rough], np.array([0, step]), 1e-8, np.inf)[:, -1]
        if not between.isfinite().all():
            break
        order = (times := np.r_[times, times[rough] + step]).argsort()
        times, x = times[order], torch.cat([x, between])[order]
    return Samples(times, field.unpack(x), field.space.resolution)


def voyages(
    route: Route, free: tuple[str, ...], count: int, random: np.random.Generator
) -> list[Span]:
    """From the trajectories that come nearest the destination, after closing in on the best."""
    shooter = _Shooter(route, random)
    volley = shooter.fire(shooter.first_steps())
    for attempt in range(1, _ROUNDS):
        cuts = volley.cuts()
        if len(volley.steps) <= 2 or not cuts or cuts[0].score < _NEAR_ENOUGH:
            break
        more = shooter.fire(shooter.closer(volley, 0.5 * 0.2**attempt))
        volley = replace(
            volley,
            steps=torch.cat([volley.steps, more.steps]),
            x=torch.cat([volley.x, more.x]),
            distances=np.vstack([volley.distances, more.distances]),
        )
    chosen: list[tuple[Cut, Tensor]] = []
    for cut in volley.cuts():
        step = volley.steps[cut.member]
        is_new = all(
            (step - other).norm() > 0.5 * step.norm()
            or abs(cut.step - known.step) > 0.15 * cut.step
            for known, other in chosen
        )
        if is_new and len(chosen) < count:
            chosen.append((cut, step))
    field, spans = shooter.field, []
    for cut, _ in chosen:
        taken = slice(cut.step + 1)
        samples = _filled_in(field, shooter.times[taken], volley.x[cut.member, taken])
        spans.append(span_through(route, samples, free, start=0.0))
    return spans
