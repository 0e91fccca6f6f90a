"""Which members a search has, and the guess of each.

A guess depends on the seed and the member alone, never on what is computed beside it.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice

import numpy as np
import torch

from torchorb.ends.base import End
from torchorb.ends.routes import Route, inside, routes_between
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.base import Guess
from torchorb.guesses.blends import blend
from torchorb.guesses.seeds import KINDS, SEEDED_SECTIONS, Seeder
from torchorb.guesses.shooting import SharedShots, Shooting
from torchorb.refinement.settings import footprint
from torchorb.studies.search.records import MemberRecord
from torchorb.symmetry.operations import Generators, describe

MAX_MEMBERS = 100_000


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
    routes: list[Route]
    members: list[Planned]
    seed: int
    seeds: int
    free: int
    _shots: dict[str, SharedShots] = field(default_factory=dict)
    _cuts: dict[int, Sequence[Guess]] = field(default_factory=dict)
    _seeders: dict[int, Seeder] = field(default_factory=dict)

    def _trajectories(self, index: int) -> Sequence[Guess]:
        route = self.routes[index]
        if index in self._cuts:
            return self._cuts[index]
        source = f"{route.origin.label} {describe(route.symmetries)}"
        random = np.random.default_rng([self.seed, zlib.crc32(source.encode())])
        if source not in self._shots:
            self._shots[source] = SharedShots(route, min(4 * self.seeds, 128), random)
        guesses = self._shots[source].guesses(
            route, Shooting(count=self.seeds, sections=SEEDED_SECTIONS)
        )
        return self._cuts.setdefault(index, guesses)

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
            "no guess",
            route=member.route,
        )

    def guess(self, member: Planned) -> Guess | None:
        """None where no trajectory came near the destination, or the blend would be a point."""
        if member.kind == "trajectory":
            guesses = self._trajectories(member.route)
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


def _shifts(route: Route, count: int) -> list[float]:
    """Even steps over the relative positions that differ."""
    axes = route.field().shift_axes
    if not axes:
        return [0.0]
    periods = [route.system.space().period_counts(end)[axes[0]] for end in route.ends()]
    if 0 in periods:
        return [0.0]
    return [step / count / math.lcm(*periods) for step in range(count)]


def make_plan(
    pairs: Sequence[tuple[End, End]],
    seeds: int,
    shifts: int,
    seed: int,
    free: int,
    within: Generators = (),
) -> Plan:
    """Members for every route. Where dimensions are against a PDE's orbit, a quarter as many."""
    placed = ((inside(origin, within) if within else origin, last) for origin, last in pairs)
    routes = [
        r for first, last in placed if first for r in routes_between(first, last, within=within)
    ]
    routes = [r for r in routes if len(r.spectra()[0].unstable) and len(r.spectra()[1].stable)]
    members: list[Planned] = []
    for index, route in enumerate(routes):
        is_worthwhile = route.spare_dimensions(free) >= 0 or not route.origin.resolution
        count = seeds if is_worthwhile else math.ceil(seeds / 4)
        offsets = _shifts(route, shifts)
        require_few(len(members) + count * len(offsets), 1)
        kinds = cycle(KINDS)
        recipes = [("trajectory", rank, 0.0) for rank in range(max(2, count // 2))]
        for shift in offsets:
            recipes += [("plain", 0, shift), *((kind, 0, shift) for kind in islice(kinds, count))]
        members += [Planned(len(members) + i, index, *recipe) for i, recipe in enumerate(recipes)]
    return Plan(routes, members, seed, seeds, free)
