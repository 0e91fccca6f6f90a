"""The members of a search that have a wave or a cycle as an end. Each is solved on its own."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import torch

from torchorb.ends.motions import Motion
from torchorb.ends.nearness import passing
from torchorb.ends.placing import routes_for
from torchorb.ends.routes import Route, inside
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.guesses.shooting import Shooting, shots_for
from torchorb.refinement.orbit import Orbit, curve_of
from torchorb.studies.obstacles import obstacle
from torchorb.studies.search.records import MemberRecord
from torchorb.symmetry.operations import Generators, describe

_SAME = 1e-3  # of an orbit's extent


@dataclass
class Voyages:
    """Each route has `ranks` members: the trajectories that come nearest its destination."""

    routes: list[Route] = field(default_factory=list)
    obstacles: dict[tuple[str, str], str] = field(default_factory=dict)
    """Why a pair has no members."""
    ranks: int = 0
    seed: int = 0
    free: tuple[str, ...] = ()
    first_member: int = 0
    first_route: int = 0
    _spans: dict[int, Sequence[Guess]] = field(default_factory=dict)

    def records(self) -> list[MemberRecord]:
        """Before anything is known of them."""
        rows: list[MemberRecord] = []
        for (index, route), _ in product(enumerate(self.routes), range(self.ranks)):
            ends = route.origin.label, route.destination.label
            row = *ends, describe(route.symmetries), "trajectory", 0.0, "no guess"
            number = self.first_member + len(rows)
            rows.append(MemberRecord(number, *row, route=self.first_route + index))
        return rows

    def is_family(self, record: MemberRecord) -> bool:
        return self.routes[record.route - self.first_route].spare_dimensions(len(self.free)) > 0

    def guess(self, record: MemberRecord) -> Guess | None:
        index, rank = divmod(record.member - self.first_member, self.ranks)
        if index not in self._spans:
            name = f"{record.origin} {record.destination} {record.symmetry}"
            random = np.random.default_rng([self.seed, zlib.crc32(name.encode())])
            shooting = Shooting(count=self.ranks)
            self._spans[index] = shots_for([self.routes[index]], self.free, [random], shooting)[0]
        guesses = self._spans[index]
        return guesses[rank] if rank < len(guesses) else None


def plan_voyages(
    pairs: Sequence[tuple[Motion, Motion]], free: tuple[str, ...], within: Generators
) -> Voyages:
    """Only on routes whose manifolds have dimensions enough to meet."""
    plan = Voyages(free=free)
    for given, destination in pairs:
        origin = inside(given, within) if within else given
        if not isinstance(origin, Motion) or not origin.unstable_dimension:
            continue
        routes = routes_for(origin, destination, within)
        if reason := obstacle(origin, destination, routes, len(free)):
            plan.obstacles[origin.label, destination.label] = reason
        else:
            plan.routes += [r for r in routes if not obstacle(origin, destination, [r], len(free))]
    return plan


def twin_among(system: System, orbit: Orbit, listed: Sequence[Orbit]) -> Orbit | None:
    """One state settles an orbit, so a twin is one that passes through the middle of this."""
    space, own = system.space(), curve_of(orbit, system).within(system.space())
    middle = own.at(torch.zeros(1, 1, dtype=torch.float64))[0, 0]
    extent = float(space.norm(own.modes[0] - middle).max())

    def gap(other: Orbit) -> float:
        curve = curve_of(other, system).within(space)
        times = other.s[abs(other.s) < 3 * max(orbit.S, other.S)][::3]
        return passing(space, lambda at: curve.at(at[None])[0], times, middle)[2]

    return next((other for other in listed if gap(other) < _SAME * extent), None)
