"""The unstable manifolds on routes that have a wave or a cycle as an end."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.ends.features import features
from torchorb.ends.invariant import linearise
from torchorb.ends.routes import Route
from torchorb.guesses.distances import Landmarks, states_along
from torchorb.guesses.shooting.aims import Aiming
from torchorb.guesses.shooting.approaches import Cuts, cuts_of
from torchorb.guesses.shooting.manifolds import Effort, Manifold, Shots
from torchorb.integrate.trajectories import Limits
from torchorb.symmetry.operations import Generators, Matrix

_MOST_LAP_GROWTH = 12  # e-foldings; a smaller first step would drown in the cycle's own error


class MotionManifold(Manifold):
    """Shots leave the origin's marked state, and may arrive at any copy of the destination.

    Round a cycle the manifold is a tube, and the first steps cover one lap's growth.
    """

    effort = Effort(rounds=3, shots=64, samples=1000, narrowing=0.12, guesses=4, too_far=0.5)
    growth = 1.4  # ends that move have finer detail than the equilibria that chose the first grid
    _FIRST_DISTANCE, _WELL_AWAY = 0.02, 0.3  # of the size
    _ESCAPE = 30  # times the span
    _NONLINEAR = 10  # linear ranges: f has changed wholly there, so an orbit can turn back
    # Times the ends' distance. A sharp cycle's velocity can be so much wider that the error of its
    # landmarks would hide every approach, so such a component is scaled down.
    _WIDEST = 30
    _APART = 1e-3  # of the extent: ends that come nearer each other than this are the same
    _GROWTH, _DECAY, _LATE_GROWTH = 12, 5, 10  # e-foldings, that make up the duration
    _SAMPLES_PER_EXTENT, _FEWEST_SAMPLES, _MOST_SAMPLES = 5, 300, 3000
    _PDE_TOLERANCE, _ODE_TOLERANCE = 1e-5, 1e-7
    _DELAY = 0.08  # an approach that is 12 e-foldings later must be e times closer
    _STRIDE = 4  # of the samples that tell whether a shot has left

    def __init__(
        self, routes: Sequence[Route], device: torch.device, is_backward: bool = False
    ) -> None:
        super().__init__(routes, device, is_backward)
        self._periods = self.tensor(
            [[getattr(r.origin, "period", 0), getattr(r.destination, "period", 0)] for r in routes]
        )
        self._rate = self.tensor(self.rates[:, 0].real)
        self._states = [states_along(self.field, ends) for ends in (self.left, self.aimed_at)]
        seen = self._states
        if self.field.space.angles:
            seen = [features(self.field, self.field.unpack(each)) for each in seen]
        extents = [(each - each[:, :1]).norm(dim=2).amax(1) for each in seen]
        sliding = self.ends[:, 0].norm(dim=1) * bool(self.field.shift_axes)
        self._extent = torch.stack([*extents, sliding]).amax(0)
        members = torch.arange(len(routes), device=device)
        self._apart = self.landmarks.distances(self._states[0], members).amin(1)
        is_from_rest = not self.field.space.resolution and not self.aiming.has_laps
        if is_from_rest and (self._extent > (widest := self._WIDEST * self._apart)).any():
            self.landmarks = Landmarks(self.field, self.aimed_at, widest)

    @staticmethod
    def linearise(ends: Sequence[Any], symmetries: Generators) -> None:
        linearise(ends, symmetries)

    @property
    def aiming(self) -> Aiming:
        return Aiming(self.rates.shape[1], has_laps=bool(getattr(self.left[0], "period", 0)))

    @cached_property
    def _size(self) -> Tensor:
        """The least of the ends' extent and their distance, leaving out one that is zero.

        Zero has no size, and the extent of a rotation is only that of its angle's circle, so the
        linear range stands in. A shot is well away from a rotation once it has left that range.
        """
        angles = self.field.unpack(self._states[0]).real[..., list(self.field.space.angles)]
        rotates = (angles.amax(1) - angles.amin(1) > torch.pi).any(1)
        size = self._extent.where((self._extent > 0) & ~rotates, torch.inf)
        size = size.minimum(self._apart.where(~self._is_loop, torch.inf))
        is_zero = ~self.ends[:, 0].any(1) & (self._periods[:, 0] == 0)
        if not (is_zero | rotates).any():  # host read
            return size
        size = size.minimum(self._NONLINEAR * self.linear_range).where(is_zero, size)
        return size.minimum(self.linear_range / self._WELL_AWAY).where(rotates, size)

    @property
    def _is_loop(self) -> Tensor:
        return self._apart <= self._APART * self._extent

    @cached_property
    def _span(self) -> Tensor:
        """How far an orbit is expected to go. An ODE's loop may be far larger than its cycle."""
        span = self._extent + self._apart
        if self.field.space.resolution or not self._is_loop.any():  # host read
            return span
        return span.maximum(self._NONLINEAR * self.linear_range).where(self._is_loop, span)

    @cached_property
    def first_distances(self) -> Tensor:
        return self._FIRST_DISTANCE * self._size[:, None] / self.axes.norm(dim=2).amax(1, True)

    def _first_steps(
        self, members: Tensor, aims: np.ndarray, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        ends, steps = super()._first_steps(members, aims, values)
        growth = (self._rate * self._periods[:, 0]).clamp_max(_MOST_LAP_GROWTH)[members]
        return ends, steps * (-growth * self.tensor(self.aiming.laps(aims))).exp()[:, None]

    @cached_property
    def limits(self) -> Limits:
        settling = self.tensor(self._DECAY / self.tails[:, 1, 0]).minimum(
            self._LATE_GROWTH / self._rate
        )
        duration = (
            self._GROWTH / self._rate + self._periods[:, 0] + 2 * self._periods[:, 1] + settling
        )
        speeds = self.field.rhs(torch.cat(self._states, dim=1), self.given).norm(dim=2).amax(1)
        extents = float((duration * speeds / self._extent.maximum(self._apart)).max())
        samples = np.clip(
            self._SAMPLES_PER_EXTENT * extents, self._FEWEST_SAMPLES, self._MOST_SAMPLES
        )
        tolerance = self._PDE_TOLERANCE if self.field.space.resolution else self._ODE_TOLERANCE
        # A rotation moves an angle ever further, and is no escape.
        turning = duration * speeds if self.field.space.angles else 0
        return Limits(duration, tolerance, self._ESCAPE * self._span + turning, int(samples))

    @cached_property
    def _origins(self) -> Landmarks:
        return Landmarks(self.field, self.left)

    def distances(self, shots: Shots, mirror: Matrix | None = None) -> Tensor:
        """The largest over the last lap, since a path can cross a cycle without following it.

        One that repels strongly cannot be followed for longer than it takes to grow. And a shot
        must first leave its origin, which may be a copy of its destination.
        """
        paths, members = shots.paths, shots.members
        rates = self.tensor([route.spectra()[1].values[0].real for route in self.routes])
        windows = self._periods[:, 1].minimum(1 / rates.clamp_min(1e-300))[members]
        gaps = recent_maxima(super().distances(shots), paths.times, windows)
        # Approaches are scored against the farthest state, so a wild excursion must not count.
        gaps = gaps.minimum(self._span[members, None])
        away = self._origins.distances(paths.x[:, :: self._STRIDE], members).cummax(1).values
        away = away.repeat_interleave(self._STRIDE, dim=1)[:, : gaps.shape[1]]
        return gaps.cummax(1).values.where(away < self._WELL_AWAY * self._size[members, None], gaps)

    def cuts(self, shots: Shots, mirror: Matrix | None = None) -> Cuts:
        """Lateness counts in e-foldings, since a path beside a cycle has minima in every lap.

        A stiff origin's rate says nothing of a slow lap, which must be waited for all the same.
        """
        rates = self._rate.minimum(_MOST_LAP_GROWTH / self._periods[:, 1])
        growth = rates[shots.members, None] * shots.paths.times.nan_to_num(0)
        penalties = (self._DELAY * growth).clamp_max(600).exp()
        return cuts_of(self.distances(shots), self.effort.too_far, penalties)


def recent_maxima(values: Tensor, times: Tensor, windows: Tensor) -> Tensor:
    """The largest of (shots, samples) values within each shot's window before each time.

    A window is covered by two runs of samples whose length is a power of two.
    """
    times = times.nan_to_num(torch.inf)
    first = torch.searchsorted(times, times - windows[:, None])
    lengths = torch.arange(1, times.shape[1] + 1, device=times.device) - first
    lengths = lengths.where(times.isfinite(), 1)
    result = runs = values
    for power in range(1, int(lengths.max()).bit_length()):  # host read
        runs = runs.maximum(pad(runs, (2 ** (power - 1), 0))[:, : times.shape[1]])
        earliest = runs.gather(1, (first + 2**power - 1).clamp_max(times.shape[1] - 1))
        result = runs.maximum(earliest).where(lengths >= 2**power, result)
    return result
