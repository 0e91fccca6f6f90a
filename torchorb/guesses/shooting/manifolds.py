"""Unstable and stable manifolds: how shots leave an end, and how near they come to the other.

A `Manifold` is all that the shooter knows of a kind of end.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends import equilibrium
from torchorb.ends.routes import Route
from torchorb.equations.base import Free, named
from torchorb.equations.sweeps import common
from torchorb.guesses.distances import Landmarks
from torchorb.guesses.shooting.aims import Aiming, random_weights
from torchorb.guesses.shooting.approaches import Cuts, cuts_of
from torchorb.integrate.trajectories import Limits, Trajectories, of_members
from torchorb.runtime.batched import Batched
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Generators, Matrix

_MOST_LEAD, _MOST_EXCESS = 4, 3  # faster directions start e^(lead × excess in rate) times smaller


@dataclass(frozen=True)
class Shots(Batched):
    """An ensemble of trajectories, with the member that each belongs to."""

    members: Tensor
    values: Tensor
    """(shots, varied): its parameters."""
    ends: Tensor
    """(shots, 2, size): at those, the state that it leaves and the one that it is aimed at."""
    paths: Trajectories


class Effort(NamedTuple):
    """How many shots a kind of manifold is worth."""

    rounds: int
    shots: int
    """About as many in each round."""
    samples: int
    """Of a typical one."""
    narrowing: float
    """Of the scatter around the best shots, from one round to the next."""
    guesses: int
    too_far: float = 0.95
    """An approach counts if it is nearer than this share of the largest distance before it."""


class Manifold(ABC):
    """The origins' unstable manifolds or, followed backwards, the destinations' stable ones.

    The routes differ only in parameters, and their manifolds have one dimension. Tensors have a row
    for each route, and are on the device.
    """

    effort: Effort
    growth = 1.0
    """Of the grid on which shots are integrated, over the coarsest one."""

    def __init__(
        self, routes: Sequence[Route], device: torch.device, is_backward: bool = False
    ) -> None:
        self.routes, self.is_backward, first = routes, is_backward, routes[0]
        self.system, self.given = common([route.system for route in routes], device)
        resolution = self.system.space().grown(self.growth) if self.growth > 1 else None
        self.field = self.system.field(resolution, first.symmetries, device)
        pairs = [
            (r.destination, r.origin) if is_backward else (r.origin, r.destination) for r in routes
        ]
        self.left, self.aimed_at = zip(*pairs, strict=True)
        modes = torch.stack([self.field.space.adopt(end) for pair in pairs for end in pair])
        self.ends = self.field.pack(modes).unflatten(0, (-1, 2))
        spectra = [end.spectrum(first.symmetries) for end in self.left]
        chosen = [self.directions(route, is_backward) for route in routes]
        self.rates, vectors, self.is_neutral = (
            np.stack([getattr(each, name)[own] for each, own in zip(spectra, chosen, strict=True)])
            for name in ("values", "vectors", "neutral")
        )
        axes = np.where((self.rates.imag >= 0)[..., None], vectors.real, vectors.imag)
        coarse = self.system.space().coordinates(first.symmetries)
        self.axes = self.field.adopt(
            States(coarse.unpack(torch.from_numpy(axes)), coarse.space.resolution)
        ) * (self.field.coordinates.unit / coarse.unit)
        self.tails = np.array([[(t.rate, t.is_neutral) for t in r.tails()] for r in routes])
        self.time_scales = self.tensor([route.time_scale() for route in routes])
        self.varied: tuple[str, ...] = ()
        self.centres = self.ranges = self.ends.new_zeros(len(routes), 0)

    @classmethod
    def directions(cls, route: Route, is_backward: bool) -> np.ndarray:
        """The numbers of the eigenvalues whose vectors span it."""
        return route.spectra()[1].stable if is_backward else route.spectra()[0].unstable

    @staticmethod
    def linearise(ends: Sequence[Any], symmetries: Generators) -> None:
        """Find the spectra of many ends at once."""
        equilibrium.linearise(ends, symmetries)

    def tensor(self, values: np.ndarray | Sequence[Any]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.field.device)

    @property
    def aiming(self) -> Aiming:
        return Aiming(self.rates.shape[1], len(self.varied))

    @cached_property
    def linear_range(self) -> Tensor:
        """How far from each end f is about linear, along the manifold's two fastest axes."""
        rates, typical = self.tensor(abs(self.rates).max(1)), 1 / self.time_scales
        rates, axes = rates.where(rates > 1e-6 * typical, typical), self.axes[:, :2]
        directions = axes / axes.norm(dim=2, keepdim=True)
        return equilibrium.reach(self.field, self.ends[:, 0], directions, rates, self.given).amin(1)

    def vary(self, free: tuple[str, ...], width: float) -> None:  # noqa: B027
        """Let shots range over `width` times each parameter's scale, if the ends can follow."""

    def random_aims(self, member: int, count: int, random: np.random.Generator) -> np.ndarray:
        """Faster directions start smaller, or they would be all that is ever seen."""
        weights, rates = random_weights(self.rates.shape[1], count, random), self.rates[member].real
        excess = (rates / rates.min() - 1).clip(0, _MOST_EXCESS)
        weights = weights * np.exp(-random.uniform(0, _MOST_LEAD, (len(weights), 1)) * excess)
        if self.aiming.has_laps:
            weights = np.resize(weights, (count, len(rates)))
        return self.aiming.along(weights)

    def first_aims(self, member: int, random: np.random.Generator) -> np.ndarray:
        return self.random_aims(member, self.effort.shots, random)

    def parameters(self, members: Tensor, values: Tensor) -> Free:
        """Those of each shot."""
        return {**of_members(self.given, members), **named(self.varied, values)}

    def shoot(self, members: Tensor, aims: np.ndarray, length: float = math.inf) -> Shots:
        """One trajectory for each of (shots,) members and their aims, no longer than `length`."""
        offsets = self.tensor(self.aiming.offsets(aims))
        values = self.centres[members] + offsets * self.ranges[members]
        ends, steps = self._first_steps(members, aims, values)
        limits = self.limits if length == math.inf else replace(self.limits, length=length)
        paths = self.follow(members, values, ends[:, 0] + steps, limits)
        return Shots(members, values, ends, paths)

    def follow(self, members: Tensor, values: Tensor, x: Tensor, limits: Limits) -> Trajectories:
        """From (shots, size) states, within limits that have a row for each member."""
        own: dict[str, Any] = {
            k: v[members] for k, v in vars(limits).items() if isinstance(v, Tensor)
        }
        free = self.parameters(members, values)
        return self.field.follow(x, replace(limits, **own), free, self.is_backward)

    def _first_steps(
        self, members: Tensor, aims: np.ndarray, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The ends of each shot, and the step by which it leaves the first."""
        weights = self.tensor(self.aiming.weights(aims)) * self.first_distances[members]
        return self.ends[members], (weights[:, None] @ self.axes[members])[:, 0]

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(self.field, self.aimed_at)

    def distances(self, shots: Shots, mirror: Matrix | None = None) -> Tensor:
        """From the other end, or from the states that a reversor fixes: (shots, samples)."""
        return self.landmarks.distances(shots.paths.x, shots.members)

    def cuts(self, shots: Shots, mirror: Matrix | None = None) -> Cuts:
        return cuts_of(self.distances(shots, mirror), self.effort.too_far)

    def fates(self, shots: Shots) -> Tensor:
        """(shots, any) numbers that jump between neighbours with an orbit between them."""
        return shots.values.new_zeros(len(shots), 1)

    @property
    @abstractmethod
    def first_distances(self) -> Tensor:
        """How long a first step along each axis is: (members, dimension), or (members, 1)."""

    @property
    @abstractmethod
    def limits(self) -> Limits: ...
