"""Which members a search has, and the guess of each.

A guess depends on the seed and the member alone, never on what is computed beside it.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import count, cycle, islice

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.pairs import inside, routes_between, routes_for
from torchorb.ends.routes import Route
from torchorb.ends.wave import Wave
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.base import Guess
from torchorb.guesses.blends import blend
from torchorb.guesses.seeds import KINDS, SEEDED_SECTIONS, Seeder
from torchorb.guesses.shooting import SharedShots, Shooting, shots_for
from torchorb.refinement.settings import footprint
from torchorb.runtime.devices import CPU
from torchorb.studies.obstacles import obstacle
from torchorb.studies.search.records import NO_GUESS, MemberRecord
from torchorb.symmetry.operations import Generators, describe

Node = Equilibrium | InvariantSolution
MAX_MEMBERS = 100_000  # beyond this a search would take weeks, and is refused
_SHOTS_PER_SEED, _MOST_SHOTS = 4, 128  # from one origin, in one subspace


@dataclass(frozen=True)
class Planned:
    number: int
    route: int
    kind: str
    """"plain", "trajectory" or one of KINDS."""
    rank: int = 0
    shift: float = 0.0


@dataclass
class Plan:
    """Routes between equilibria come first, and their members are numbered from zero. The next
    numbers, two for each of those, are kept for the halves of chains. Then follow the members that
    have a wave or a cycle as an end.
    """

    seed: int
    seeds: int
    free: int
    routes: list[Route] = field(default_factory=list)
    members: dict[int, Planned] = field(default_factory=dict)
    first_part: int = 0
    barred: list[tuple[str, str]] = field(default_factory=list)
    """Pairs with a moving end that have no members, since no orbit is to be expected."""
    _shots: dict[str, SharedShots] = field(default_factory=dict)
    _cuts: dict[int, Sequence[Guess]] = field(default_factory=dict)
    _seeders: dict[int, Seeder] = field(default_factory=dict)

    def _random(self, *names: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(" ".join(names).encode())])

    def _trajectories(self, route: Route, device: torch.device) -> Sequence[Guess]:
        """Shots at a moving end close in on it. Those between equilibria serve all destinations."""
        origin, symmetry = route.origin.label, describe(route.symmetries)
        shooting = Shooting(count=self.seeds, sections=SEEDED_SECTIONS)
        if route.is_truncated:
            random = self._random(origin, route.destination.label, symmetry)
            return shots_for([route], (), [random], shooting, device)[0]
        if (key := f"{origin} {symmetry}") not in self._shots:
            shots = min(_SHOTS_PER_SEED * self.seeds, _MOST_SHOTS)
            self._shots[key] = SharedShots(route, shots, self._random(key), device)
        return self._shots[key].guesses(route, shooting)

    @cached_property
    def _is_isolated(self) -> list[bool]:
        return [r.spare_dimensions(self.free) == 0 or not r.origin.resolution for r in self.routes]

    def is_reserve(self, member: Planned) -> bool:
        """Whether it waits for the blends and trajectories of its route, which may settle it.

        Only where a PDE's orbits would be isolated is every seed worth its cost from the start.
        """
        return member.kind in KINDS and not self._is_isolated[member.route]

    def record(self, member: Planned) -> MemberRecord:
        """The member's row before anything is known of it."""
        route = self.routes[member.route]
        return MemberRecord(
            member.number,
            route.origin.label,
            route.destination.label,
            describe(route.symmetries),
            member.kind,
            member.shift,
            NO_GUESS,
            route=member.route,
        )

    def guess(self, member: Planned, device: torch.device = CPU) -> Guess | None:
        """None where no trajectory came near the destination, or the blend would be a point."""
        if member.kind == "trajectory":
            if member.route not in self._cuts:
                self._cuts[member.route] = self._trajectories(self.routes[member.route], device)
            guesses = self._cuts[member.route]
            return guesses[member.rank] if member.rank < len(guesses) else None
        seeder = self._seeders.setdefault(member.route, Seeder(self.routes[member.route]))
        if member.kind != "plain":
            random = np.random.default_rng([self.seed, member.number])
            return seeder.seeded(member.kind, random, member.shift)
        if seeder.route.is_loop() and not member.shift:
            return None
        return blend(seeder.route, shift=member.shift, sections=SEEDED_SECTIONS)


def require_few(seeds: int, shifts: int) -> None:
    if seeds * shifts > MAX_MEMBERS:
        raise InputError(f"this search has over {MAX_MEMBERS} members; lower --seeds or --shifts")


def default_batch_size(system: System, device: torch.device) -> int:
    """What half the device's memory holds; a CPU gains nothing beyond a few dozen members."""
    needs = footprint(system, system.space().resolution, SEEDED_SECTIONS)
    return min(needs.members_that_fit(device), 48 if device.type == "cpu" else 4096)


def _shifts(route: Route, steps: int) -> list[float]:
    """Even steps over the relative positions that differ."""
    axes = route.field().shift_axes
    if not axes:
        return [0.0]
    periods = [route.system.space().period_counts(end)[axes[0]] for end in route.ends()]
    if 0 in periods:
        return [0.0]
    return [step / steps / math.lcm(*periods) for step in range(steps)]


def _recipes(route: Route, plan: Plan, shifts: int) -> list[tuple[str, int, float]]:
    """The kind, rank and shift of each member of a route.

    Where dimensions are against a PDE's orbit there are a quarter as many. A blend of moving ends
    would have to guess their phases, so those get only trajectories.
    """
    if route.is_truncated:
        return [("trajectory", rank, 0.0) for rank in range(math.ceil(plan.seeds / 2))]
    is_worthwhile = route.spare_dimensions(plan.free) >= 0 or not route.origin.resolution
    seeds, kinds = plan.seeds if is_worthwhile else math.ceil(plan.seeds / 4), cycle(KINDS)
    recipes = [("trajectory", rank, 0.0) for rank in range(max(2, seeds // 2))]
    for shift in _shifts(route, shifts):
        recipes += [("plain", 0, shift), *((kind, 0, shift) for kind in islice(kinds, seeds))]
    return recipes


def _routes(origin: Node, destination: Node, within: Generators, plan: Plan) -> list[Route]:
    """Those on which an orbit could leave and arrive. With a moving end, whose members are dear,
    the manifolds must also have dimensions enough to meet.
    """
    if (placed := inside(origin, within) if within else origin) is None:
        return []
    if not isinstance(placed, InvariantSolution) or not isinstance(destination, InvariantSolution):
        routes = routes_between(placed, destination, within=within)
        return [route for route in routes if route.counts[0].unstable and route.counts[1].stable]
    if not placed.unstable_dimension:
        return []
    routes = routes_for(placed, destination, within)
    if obstacle(placed, destination, routes, plan.free):
        plan.barred.append((placed.label, destination.label))
        return []
    return [route for route in routes if not obstacle(placed, destination, [route], plan.free)]


def make_plan(
    pairs: Sequence[tuple[Node, Node]],
    seeds: int,
    shifts: int,
    seed: int,
    free: int,
    within: Generators = (),
) -> Plan:
    """Members for every route of every pair."""
    plan = Plan(seed, seeds, free)

    def add(some: Sequence[tuple[Node, Node]], first: int) -> None:
        numbers = count(first)
        for route in (route for pair in some for route in _routes(*pair, within, plan)):
            for recipe, number in zip(_recipes(route, plan, shifts), numbers, strict=False):
                plan.members[number] = Planned(number, len(plan.routes), *recipe)
            plan.routes.append(route)
            require_few(len(plan.members), 1)

    @cache
    def moving(end: Node) -> InvariantSolution:
        return end if isinstance(end, InvariantSolution) else Wave.at_rest(end)

    resting = [
        pair for pair in pairs if not any(isinstance(end, InvariantSolution) for end in pair)
    ]
    add(resting, 0)
    plan.first_part = len(plan.members)
    add([(moving(a), moving(b)) for a, b in pairs if (a, b) not in resting], 3 * plan.first_part)
    return plan
