"""Blends with random bumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchorb.ends.equilibrium import natural_size
from torchorb.ends.routes import Route
from torchorb.guesses.base import Guess
from torchorb.guesses.blends import blend
from torchorb.spaces.base import States

KINDS = ("unstable", "random", "stable", "loop")
SEEDED_SECTIONS = 63  # of the one coarse grid that a search's members share


@dataclass(frozen=True)
class Seeder:
    route: Route

    @cached_property
    def _size(self) -> float:
        space, (origin, destination) = self.route.system.space(), self.route.ends()
        distance = float(space.norm(destination - origin))
        # A field's size tells the scale of its equation; a vector's may be a mere offset.
        scale = max(distance, float(space.norm(origin))) if space.resolution else distance
        return scale or natural_size(self.route.origin)

    def _vectors(self, kind: str, random: np.random.Generator) -> np.ndarray:
        leaving, arriving = self.route.spectra()
        if kind == "unstable" and len(leaving.unstable):
            return leaving.vectors[leaving.unstable]
        if kind == "stable" and len(arriving.stable):
            return arriving.vectors[arriving.stable[:2]]
        field = self.route.field()
        # Coordinates run from large scales to small, so this envelope makes a smooth field.
        count = field.coarse_size()
        width = random.uniform(0.1, 0.35) * count if field.space.resolution else np.inf
        return np.exp(-((np.arange(count) / width) ** 2))[:, None] * np.eye(count, field.size)

    def _bump(self, kind: str, size: float, random: np.random.Generator) -> States:
        vectors, field = self._vectors(kind, random), self.route.field()
        weights = random.standard_normal(len(vectors)) + 1j * random.standard_normal(len(vectors))
        x = torch.tensor((weights @ vectors).real)
        return field.states(size * x / field.length(x).clamp_min(1e-300))

    def seeded(self, kind: str, random: np.random.Generator, shift: float = 0.0) -> Guess:
        """A blend plus a bump of random sign and size along the named kind of direction.

        A "loop" has two bumps: out along an unstable direction and back along a stable one.
        """
        size, widen = self._size * 2 ** random.uniform(-1.5, 1), 2 ** random.uniform(0, 2)
        parts = [("unstable", -0.6), ("stable", 0.6)] if kind == "loop" else [(kind, 0.0)]
        bumps = [(self._bump(part, size, random), delay) for part, delay in parts]
        return blend(self.route, bumps, shift, widen, SEEDED_SECTIONS)


def random_bumps(route: Route, free: tuple[str, ...], random: np.random.Generator) -> list[Guess]:
    """A `Source`."""
    seeder = Seeder(route)
    return [seeder.seeded(kind, random) for kind in KINDS * 6]
