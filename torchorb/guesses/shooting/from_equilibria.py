"""The manifolds of equilibria, on routes whose other end is one too."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.ends.routes import Route
from torchorb.equations.sensitivity import scales_of
from torchorb.guesses.shooting.aims import random_weights
from torchorb.guesses.shooting.manifolds import Effort, Manifold, Shots
from torchorb.integrate.trajectories import Limits, Trajectories
from torchorb.solvers.steady import polish
from torchorb.spaces.vectors import VectorCoordinates
from torchorb.symmetry.operations import Matrix

MAX_AIMED_SIZE = 32
"""Beyond this many components, an ODE's Jacobians are too dear for more than one round."""
_NEUTRAL = 1e-6  # of the largest eigenvalue; an end that is polished roughly moves a zero so far


class PdeManifold(Manifold):
    """That of a PDE's equilibrium. Its shots are dear, and Gauss-Newton steps close wide gaps."""

    effort = Effort(rounds=1, shots=16, samples=160, narrowing=1.0, guesses=6)
    _FIRST_DISTANCE, _ESCAPE = 0.2, 300  # of the linear range
    _GROWTH, _DECAY, _LONGEST = 12, 8, 400  # e-foldings at the two ends; time scales
    _TOLERANCE = 1e-3

    @cached_property
    def first_distances(self) -> Tensor:
        return (
            self._FIRST_DISTANCE * self.linear_range[:, None] / self.axes.norm(dim=2).amax(1, True)
        )

    @cached_property
    def limits(self) -> Limits:
        duration = self.tensor((1 / self.tails[..., 0]) @ [self._GROWTH, self._DECAY])
        duration = duration.minimum(self._LONGEST * self.time_scales)
        radius = self._ESCAPE * self.linear_range + 10 * self.ends.diff(dim=1).norm(dim=(1, 2))
        return Limits(duration, self._TOLERANCE, radius, self.effort.samples)


class OdeManifold(Manifold):
    """That of an ODE's equilibrium, whose components may have unlike units."""

    _FIRST_DISTANCE, _FIRST_NEUTRAL_DISTANCE, _ESCAPE = 0.05, 0.5, 1000  # of the linear range
    _DECAYS, _NEUTRAL_DECAYS = 40, 4000  # e-foldings at each end, at the slowest rate there
    _LONGEST_PATH = 40  # in extents: several loops, after which an attractor has taken over
    _PILOT_PATH = 8  # one loop or two
    _TOLERANCE, _STEPS = 1e-4, 240
    _AT_REST = 0.02  # a speed, relative to a distance
    _UNIT_SAMPLES = 64

    @classmethod
    def directions(cls, route: Route, is_backward: bool) -> np.ndarray:
        """A null direction serves if there is no other."""
        leaving = super().directions(route, is_backward)
        return leaving if len(leaving) else route.spectra()[is_backward].null

    @cached_property
    def effort(self) -> Effort:  # type: ignore[override]
        rounds = 4 if self.field.size <= MAX_AIMED_SIZE else 1
        return Effort(rounds, shots=120, samples=400, narrowing=0.3, guesses=8)

    @cached_property
    def first_distances(self) -> Tensor:
        """Faster directions start smaller, or they would be all that is ever seen."""
        rates = abs(self.rates.real).clip(1e-300)
        shares = self._FIRST_DISTANCE ** (rates / rates.min(1, keepdims=True)).clip(1, 3)
        shares[self.is_neutral.any(1)] = self._FIRST_NEUTRAL_DISTANCE
        return self.tensor(shares) * self.linear_range[:, None]

    @cached_property
    def limits(self) -> Limits:
        rates, is_neutral = self.tails.transpose(2, 0, 1)
        duration = (np.where(is_neutral, self._NEUTRAL_DECAYS, self._DECAYS) / rates).sum(1)
        # Near a fold the linear range is tiny, and says little of how far an orbit goes.
        radius = self._ESCAPE * self.linear_range + 10 * self.ends.norm(dim=2).sum(1)
        rays = self.ends[:, :1] + pad(self.first_distances[..., None] * self.axes, (0, 0, 1, 0))
        units = self.field.units(rays, self.time_scales, self.given)
        assert units is not None
        return Limits(
            self.tensor(duration),
            self._TOLERANCE,
            radius,
            sizes=units[:, 0],
            length=self._LONGEST_PATH,
            steps=self._STEPS,
        )

    def vary(self, free: tuple[str, ...], width: float) -> None:
        """The scales are taken along the first third of a pilot shot, before it may escape."""
        if not free:
            return
        members = torch.arange(len(self.routes), device=self.field.device)
        aims = self.aiming.along(np.ones(self.rates.shape))
        paths = self.shoot(members, aims, self._PILOT_PATH).paths
        early = _evenly(paths, self._UNIT_SAMPLES, 1 / 3)
        self.varied = free
        self.centres = self.tensor(
            np.array([[r.system.parameters[k] for k in free] for r in self.routes])
        )
        scales = scales_of(self.field, early, free, self.parameters(members, self.centres))
        self.ranges = width * scales.to(self.field.device)

    def random_aims(self, member: int, count: int, random: np.random.Generator) -> np.ndarray:
        return self.aiming.along(random_weights(self.rates.shape[1], count, random))

    def first_aims(self, member: int, random: np.random.Generator) -> np.ndarray:
        return self.aiming.covering(random)

    def _first_steps(
        self, members: Tensor, aims: np.ndarray, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Both follow the varied parameters. The step is NaN past a fold, where there is no end,
        and past a bifurcation that has taken one of the manifold's directions.
        """
        ends, steps = super()._first_steps(members, aims, values)
        if not self.varied:
            return ends, steps
        field, free = self.field, self.parameters(members, values)
        twice = {name: each.repeat_interleave(2) for name, each in free.items()}
        ends = polish(field, ends.flatten(0, 1)[:, None], twice, enough=1e-10).view_as(ends)
        # The host finds the eigenvectors, as only LAPACK does that for a batch.
        blocks = field.jacobian(ends[:, :1], field.size, free)[:, 0].nan_to_num(0, 0, 0).cpu()
        rates, vectors = torch.linalg.eig(blocks if self.is_backward else -blocks)
        is_leaving = rates.real.argsort(1).argsort(1) < self.aiming.dimension
        parts = torch.linalg.pinv(vectors) @ steps.to(vectors)[..., None]
        steps = (vectors @ (parts * is_leaving[..., None]))[..., 0].real.to(steps)
        drifts = field.rhs(ends, free).norm(dim=2).amax(1) * self.time_scales[members]
        is_lost = drifts > self._AT_REST * steps.norm(dim=1)
        decays = rates.real > _NEUTRAL * rates.abs().amax(1, keepdim=True)
        is_lost |= (decays & is_leaving).any(1).to(is_lost.device)
        return ends, steps.masked_fill(is_lost[:, None], torch.nan)

    def fates(self, shots: Shots) -> Tensor:
        return shots.paths.last().x[:, 0] - shots.ends[:, 0]

    def _weights(self, shots: Shots) -> Tensor:
        """One, except for a component that stays far below what the others could drive in it."""
        u = self.field.unpack(_evenly(shots.paths, self._UNIT_SAMPLES)).real
        whole = self.system.field(None, (), self.field.device)
        free = self.parameters(shots.members, shots.values)
        units = whole.units(u, self.time_scales[shots.members], free)
        assert units is not None
        return (3 * (u.amax(1, True) - u.amin(1, True)) / units).nan_to_num(1).clamp_max(1)

    def distances(self, shots: Shots, mirror: Matrix | None = None) -> Tensor:
        """Each component counts against the most that it has been so far.

        A slow variable may still be far out when the others are back, so low speed counts as
        nearness to an end too.
        """
        coordinates, paths, weights = self.field.coordinates, shots.paths, self._weights(shots)
        assert isinstance(coordinates, VectorCoordinates)
        u, ends = coordinates.spread(paths.x), coordinates.spread(shots.ends)

        def scaled(part: Tensor, excursion: Tensor) -> Tensor:
            scale = excursion.abs().mT.contiguous().cummax(2).values.mT
            return weights * part / scale.maximum(1e-9 * scale.amax(2, True) + 1e-300)

        if mirror is not None:
            return _between_samples(scaled(u - u @ self.tensor(mirror.entries.T), u - ends[:, :1]))
        gaps, velocity = (
            self.field.space.wrapped(u - ends[:, 1:]),
            coordinates.spread(paths.velocity),
        )
        distance, speed = (scaled(each, each).norm(dim=2) for each in (gaps, velocity))
        # One that comes to rest elsewhere is slow for another reason.
        last = paths.counts()[:, None] - 1
        is_elsewhere = speed.gather(1, last) < self._AT_REST * distance.gather(1, last)
        return distance + distance.where(is_elsewhere, speed)


def _evenly(paths: Trajectories, count: int, share: float = 1.0) -> Tensor:
    """So many states, (shots, count, size), from the first share of each one's own samples."""
    places = torch.linspace(0, share, count, dtype=paths.x.dtype, device=paths.x.device)
    return paths.sample((places * (paths.counts()[:, None] - 1)).round().long()).x


def _between_samples(gaps: Tensor) -> Tensor:
    """The least norm of (shots, samples, size) vectors within half a sample of each.

    A shot crosses what a reversor fixes at full speed, so the samples alone would tell how near
    they happen to fall, and not how near it comes.
    """
    chords = (
        pad(gaps[:, 2:] - gaps[:, :-2], (0, 0, 1, 1))[:, : gaps.shape[1]].nan_to_num(0, 0, 0) / 2
    )
    shares = (gaps * chords).sum(2, True) / chords.square().sum(2, True).clamp_min(1e-300)
    return (gaps - shares.clamp(-0.5, 0.5) * chords).norm(dim=2)
