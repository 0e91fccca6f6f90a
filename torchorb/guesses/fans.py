"""Fans of ODE trajectories along an end's manifold, at one or many values of the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchorb.ends.base import End
from torchorb.ends.equilibrium import Equilibrium, reach
from torchorb.ends.routes import Route
from torchorb.equations.base import VectorField, named
from torchorb.equations.rosenbrock import Paths, follow
from torchorb.guesses.approaches import Cut, cuts_of
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import Samples, mirrored, through_samples
from torchorb.solvers.steady import polish
from torchorb.symmetry.operations import Matrix

_FIRST_DISTANCE, _FIRST_NEUTRAL_DISTANCE = 0.05, 0.5  # of the range in which f is linear
_ESCAPE = 1000  # times that range
_DECAYS = 40
_AT_REST = 0.02


@dataclass(frozen=True)
class Fan:
    """Trajectories, with their parameters (members, free) and both ends (members, 2, size)."""

    paths: Paths
    values: np.ndarray
    ends: np.ndarray

    def only(self, member: int) -> "Fan":
        rows, paths = slice(member, member + 1), self.paths
        return Fan(
            Paths(paths.times[rows], paths.x[rows], paths.velocity[rows]),
            self.values[rows],
            self.ends[rows],
        )


@dataclass(frozen=True, eq=False)
class Manifold:
    """The origin's unstable manifold or, followed backwards, the destination's stable one."""

    route: Route
    free: tuple[str, ...] = ()
    is_backward: bool = False

    @cached_property
    def field(self) -> VectorField:
        return self.route.field()

    @property
    def _sense(self) -> int:
        return -1 if self.is_backward else 1

    @property
    def _ends(self) -> tuple[End, ...]:
        return (self.route.origin, self.route.destination)[:: self._sense]

    @cached_property
    def _leaving(self) -> np.ndarray:
        """The numbers of its eigenvalues; a null direction serves if there is no other."""
        spectrum = self._ends[0].spectrum(self.route.symmetries)
        leaving = spectrum.stable if self.is_backward else spectrum.unstable
        return leaving if len(leaving) else spectrum.null

    @property
    def dimension(self) -> int:
        return len(self._leaving)

    @cached_property
    def _basis(self) -> np.ndarray:
        """Rows that span it near the end, as long as a first step along each should be."""
        spectrum = self._ends[0].spectrum(self.route.symmetries)
        values, vectors = spectrum.values[self._leaving], spectrum.vectors[self._leaving]
        basis = np.where((values.imag >= 0)[:, None], vectors.real, vectors.imag)
        if spectrum.neutral[self._leaving].any():
            return basis * _FIRST_NEUTRAL_DISTANCE * self._reach
        # Faster directions start smaller, or they would be all that is ever seen.
        lead = (abs(values.real) / abs(values.real).min()).clip(1, 3)
        return basis * (_FIRST_DISTANCE**lead * self._reach)[:, None]

    @cached_property
    def _reach(self) -> float:
        spectrum = self._ends[0].spectrum(self.route.symmetries)
        rate = abs(spectrum.values[self._leaving]).max()
        rate = rate if rate > 1e-6 / self.route.time_scale() else 1 / self.route.time_scale()
        directions = torch.tensor(spectrum.vectors[self._leaving[:2]].real)
        return min(reach(self.field, self._ends[0], v, rate) for v in directions)

    def _steps(self, weights: np.ndarray, values: torch.Tensor, starts: torch.Tensor) -> np.ndarray:
        """First steps, turned into the manifold as it lies at each member's parameters."""
        steps = weights / np.linalg.norm(weights, axis=1, keepdims=True) @ self._basis
        if not self.free:
            return steps
        blocks = self.field.jacobian(starts, self.field.size, named(self.free, values))[:, 0]
        rates, vectors = np.linalg.eig(self._sense * blocks.nan_to_num(0, 0, 0).numpy())
        is_leaving = (-rates.real).argsort(1).argsort(1) < self.dimension
        parts = np.linalg.pinv(vectors) @ steps[..., None]
        return (vectors @ (parts * is_leaving[..., None]))[..., 0].real

    def fan(self, weights: np.ndarray, values: np.ndarray) -> Fan:
        """Leave along (members, dimension) mixed directions, at (members, free) values."""
        field, numbers = self.field, torch.tensor(values)
        ends = torch.stack([field.adopt(end) for end in self._ends]).expand(len(weights), 2, -1)
        if self.free:
            twice = named(self.free, numbers.repeat_interleave(2, 0))
            ends = polish(field, ends.flatten(0, 1)[:, None], twice, enough=1e-10).view_as(ends)
        steps = self._steps(weights, numbers, ends[:, :1])
        if self.free:
            # Past a fold there is no equilibrium to leave.
            speeds = field.rhs(ends, named(self.free, numbers)).norm(dim=-1).amax(1).numpy()
            steps[speeds * self.route.time_scale() > _AT_REST * np.linalg.norm(steps, axis=1)] = (
                np.nan
            )

        rays = torch.cat([ends[0, :1], ends[0, :1] + torch.tensor(self._basis)])[None]
        units = field.units(rays, rays.new_tensor([self.route.time_scale()]))
        assert units is not None
        return Fan(
            self.onward(ends[:, 0].numpy() + steps, values, units[0, 0].numpy()),
            values,
            ends.numpy(),
        )

    def onward(self, starts: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> Paths:
        """Follow (members, size) states until they escape or settle; see `follow` for `sizes`."""
        field, route, numbers = self.field, self.route, torch.tensor(values)

        def f(x: np.ndarray, members: np.ndarray) -> np.ndarray:
            return (
                self._sense
                * field.rhs(torch.from_numpy(x), named(self.free, numbers[members])).numpy()
            )

        duration = sum(
            _DECAYS / tail.rate * (100 if tail.is_neutral else 1) for tail in route.tails()
        )
        # Near a fold the linear range is tiny, and says little of how far an orbit goes.
        sizes_of_ends = sum(float(field.adopt(end).norm()) for end in self._ends)
        radius = _ESCAPE * self._reach + 10 * sizes_of_ends
        return follow(f, starts, sizes, (0.01 * route.time_scale(), duration), radius)

    def _physical(self, x: np.ndarray) -> np.ndarray:
        return self.field.unpack(torch.from_numpy(x)).real.numpy()

    def _weights(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """One, except for a component that stays far below what the others could drive in it."""
        paths = torch.tensor(np.where(np.isfinite(x), x, x[:, :1]))
        time_scale = paths.new_full((len(x),), self.route.time_scale())
        units = self.route.system.field().units(
            paths, time_scale, named(self.free, torch.tensor(values))
        )
        assert units is not None
        return (
            (3 * (paths.amax(1, keepdim=True) - paths.amin(1, keepdim=True)) / units)
            .nan_to_num(1)
            .clamp_max(1)
            .numpy()
        )

    def distances(self, fan: Fan, mirror: Matrix | None = None) -> np.ndarray:
        """How far states are from the other end, or from what a reversor fixes: (members, steps).

        Each component counts against the most that it has been so far. A slow variable may still be
        far out when the others are back, so low speed counts as nearness to an end too.
        """
        x, ends = self._physical(fan.paths.x), self._physical(fan.ends)
        space, travelled = self.field.space, np.fmax.accumulate(abs(x - ends[:, :1]), axis=1)

        weights = self._weights(x, fan.values)

        def size(part: np.ndarray, scale: np.ndarray) -> np.ndarray:
            least = 1e-9 * scale.max(-1, keepdims=True) + 1e-300
            with np.errstate(invalid="ignore"):  # a trajectory that blew up
                return np.linalg.norm(weights * part / np.maximum(scale, least), axis=-1)

        if mirror is not None:
            return size(x - x @ mirror.entries.T, travelled)
        gaps = space.wrapped(torch.tensor(x - ends[:, 1:])).numpy()
        velocity = self._physical(fan.paths.velocity)
        distance, speed = (
            size(part, np.fmax.accumulate(abs(part), axis=1)) for part in (gaps, velocity)
        )
        # One that comes to rest elsewhere is slow for another reason.
        last = np.arange(len(x)), np.isfinite(speed).sum(1) - 1
        is_elsewhere = speed[last] < _AT_REST * distance[last]
        return distance + np.where(is_elsewhere[:, None], distance, speed)

    def nearest(self, fan: Fan, count: int) -> list[Guess]:
        """Guesses from a fan that left the same end, whatever it was aimed at."""
        ends = fan.ends.copy()
        ends[:, 1] = self.field.adopt(self._ends[1]).numpy()
        fan = replace(fan, ends=ends)
        return [self.guess(fan, cut) for cut in cuts_of(self.distances(fan))[:count]]

    def guess(self, fan: Fan, cut: Cut, mirror: Matrix | None = None) -> Guess:
        """The trajectory up to the cut, on a route at its own parameters and with its own turns."""
        field, route, rows = self.field, self.route, slice(cut.step + 1)
        space, values = field.space, fan.values[cut.member].tolist()
        modes = field.unpack(torch.tensor(fan.paths.x[cut.member, rows]))
        ends: list[End] = list(self._ends)
        if self.free:
            system = route.system.with_parameters(**dict(zip(self.free, values, strict=True)))
            states = (field.states(x) for x in torch.tensor(fan.ends[cut.member]))
            ends = [Equilibrium.at(system, x, e.label) for x, e in zip(states, ends, strict=True)]
        times = self._sense * fan.paths.times[cut.member, rows]
        if mirror is None and space.angles:
            ends[1] = ends[1].transformed(space.turn_towards(modes[-1], ends[1].modes))
        slopes = self._sense * field.unpack(torch.tensor(fan.paths.velocity[cut.member, rows]))
        if self.is_backward:
            times, modes, slopes, ends = times[::-1], modes.flip(0), slopes.flip(0), ends[::-1]
        samples = Samples(times, modes, (), slopes)
        samples = samples if mirror is None else mirrored(samples, mirror)
        # s = 0 is the point farthest from both ends.
        away = space.norm(samples.modes - ends[0].modes) * space.norm(samples.modes - ends[1].modes)
        samples = replace(samples, times=samples.times - samples.times[int(away.argmax())])
        return through_samples(Route(ends[0], ends[1], route.symmetries), samples)
