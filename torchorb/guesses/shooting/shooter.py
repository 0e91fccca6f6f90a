"""The shooter: rounds of trajectories that close in on the destination, for a batch of routes.

Each round is one ensemble for all members. It is aimed by `aims`, leaves the ends along their
`manifolds`, and is cut at its nearest `approaches`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchorb.ends.planes import within_planes
from torchorb.ends.routes import Route
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import SAMPLED_SECTIONS
from torchorb.guesses.shooting.aims import in_line, partings
from torchorb.guesses.shooting.approaches import MOST_CUTS, Cuts
from torchorb.guesses.shooting.from_equilibria import OdeManifold, PdeManifold
from torchorb.guesses.shooting.from_motions import MotionManifold
from torchorb.guesses.shooting.manifolds import Manifold, Shots
from torchorb.guesses.shooting.placing import Guesses, Placing
from torchorb.guesses.shooting.tracking import FAR, tracked, tracked_cuts
from torchorb.runtime.batched import by_groups, groups, picked
from torchorb.runtime.devices import CPU
from torchorb.runtime.memory import available_bytes
from torchorb.symmetry.operations import Matrix

_WIDTHS = (0.25, 1.0, 4.0)  # of a free parameter's size: the ranges that are tried in turn
_TRACKED = 2  # edges of one member
_CUTS_PER_SHOT = 2  # of an aimed one; its later approaches are other orbits than the one meant
_BYTES_PER_VALUE = 32  # of a sample, with its slope and what it takes to measure them
_CPU_BYTES = 2**30  # beyond this a CPU gains nothing from a larger ensemble


@dataclass(frozen=True)
class Shooting:
    """A way to shoot, and a `Source`."""

    width: float = _WIDTHS[0]
    """The free parameters of an ODE range over this times their scale, to either side."""
    is_backward: bool = False
    mirror: Matrix | None = None
    """A reversor: shots are aimed at the states that it fixes, and then reflected."""
    count: int | None = None
    """The most guesses for a route; by default as many as its kind of end is worth."""
    sections: int = SAMPLED_SECTIONS
    """Of a guess's first rational grid."""
    is_planar: bool = False
    """Shots between moving ends keep to the invariant plane that holds both."""

    def __call__(
        self, route: Route, free: tuple[str, ...], random: np.random.Generator
    ) -> list[Guess]:
        return list(shots_for([route], free, [random], self)[0])


class _Tally:
    """All shots so far. Arrays are (members, shots, ...), as in `aims`."""

    def __init__(
        self, manifold: Manifold, routes: Sequence[Route], shooting: Shooting, free: tuple[str, ...]
    ) -> None:
        """Guesses are for the `routes`, whose subspace may be wider than the manifold's."""
        self.manifold, self.routes, self.shooting, self.free = manifold, routes, shooting, free
        self._rounds: list[Shots] = []
        self._tables: list[list[np.ndarray]] = []

    def shoot(self, aims: np.ndarray) -> None:
        manifold, is_taken = self.manifold, np.isfinite(aims).all(2)
        members = torch.from_numpy(is_taken.nonzero()[0].copy()).to(manifold.field.device)
        shots = manifold.shoot(members, aims[is_taken])
        self.add(aims, shots, manifold.cuts(shots, self.shooting.mirror))

    def add(self, aims: np.ndarray, shots: Shots, cuts: Cuts) -> None:
        """Shots and cuts have a row for each aim that is not NaN."""
        manifold, is_taken = self.manifold, np.isfinite(aims).all(2)
        numbers = sum(map(len, self._rounds)) + np.arange(len(shots))
        parts = *cuts, manifold.fates(shots).cpu().numpy(), numbers

        def table(rows: np.ndarray, blank: float) -> np.ndarray:
            whole = np.full((*is_taken.shape, *rows.shape[1:]), blank, rows.dtype)
            whole[is_taken] = rows
            return whole

        self._rounds.append(shots)
        self._tables.append([aims, *map(table, parts, (np.inf, 0, 0, -1))])
        self.aims, self.scores, self.samples, self.fates, self.numbers = (
            np.concatenate(each, axis=1) for each in zip(*self._tables, strict=True)
        )

    def shots(self, numbers: np.ndarray) -> Shots:
        """Those with the given numbers, which rise."""
        firsts = np.cumsum([0, *map(len, self._rounds)])
        parts = [
            shots.select((numbers[(first <= numbers) & (numbers < last)] - first).tolist())
            for shots, first, last in zip(self._rounds, firsts, firsts[1:], strict=False)
        ]
        return _joined(parts)

    def track_edges(self, members: np.ndarray) -> None:
        """Add shots along the partings of these members that are nearest in parameters.

        Those to different sides come first: how far one step overshoots can make the others.
        """
        line, changes = in_line(self.aims), partings(self.aims, self.fates)
        aims, found = np.full_like(self.aims[:, :_TRACKED], np.nan), []
        for member in members:
            gaps = np.flatnonzero(changes[member])
            offsets = abs(self.aims[member, line[member, gaps], 1])
            gaps = gaps[np.lexsort((offsets, changes[member, gaps] <= 1))[:_TRACKED]]
            aims[member, : len(gaps)] = self.aims[member, line[member, gaps]]
            for gap in gaps:
                pair = self.numbers[member, line[member, gap : gap + 2]]
                shots = self.shots(np.sort(pair)).select(pair.argsort().tolist())
                found.append(tracked(self.manifold, shots))
        if found:
            edges = _joined(found)
            self.add(aims, edges, tracked_cuts(self.manifold, edges))

    def guesses(self, leaders: np.ndarray, cuts: int) -> list[Sequence[Guess]]:
        """From (members, any) shots, or -1: the best cut of each, then the second best, and on."""
        manifold, shooting = self.manifold, self.shooting
        chosen = np.arange(len(leaders))[:, None], leaders
        scores, samples = (
            each[chosen][..., :cuts].swapaxes(1, 2) for each in (self.scores, self.samples)
        )
        is_cut = (scores < np.inf) & (leaders >= 0)[:, None]
        is_cut &= is_cut.reshape(len(leaders), -1).cumsum(1).reshape(is_cut.shape) <= self.count
        numbers = np.broadcast_to(self.numbers[chosen][:, None], is_cut.shape)[is_cut]
        numbers, rows = np.unique(numbers, return_inverse=True)
        shots = self.shots(numbers)
        shots = replace(shots, paths=shots.paths.first(samples[is_cut].max(initial=0) + 1))
        coordinates = manifold.field.space.coordinates(manifold.field.symmetries)
        maker = Placing(
            shots.to(CPU),
            coordinates,
            self.free,
            shooting.is_backward,
            shooting.mirror,
            shooting.sections,
        )
        each = np.split(np.c_[rows, samples[is_cut]], is_cut.sum((1, 2)).cumsum()[:-1])
        return [Guesses(maker, r, own.tolist()) for r, own in zip(self.routes, each, strict=True)]

    @property
    def count(self) -> int:
        return self.shooting.count or self.manifold.effort.guesses

    def best_guesses(self) -> list[Sequence[Guess]]:
        """For shots that lie so far apart that each may lead to another orbit."""
        return self.guesses(self.scores[..., 0].argsort(1, kind="stable"), MOST_CUTS)


def _joined(parts: Sequence[Shots]) -> Shots:
    samples = max(each.paths.times.shape[1] for each in parts)
    return Shots.concatenate([replace(each, paths=each.paths.padded(samples)) for each in parts])


def _shoot(
    manifold: Manifold,
    routes: Sequence[Route],
    free: tuple[str, ...],
    randoms: Sequence[np.random.Generator],
    shooting: Shooting,
) -> list[Sequence[Guess]]:
    manifold.vary(free, shooting.width)
    aiming, effort = manifold.aiming, manifold.effort
    tally = _Tally(manifold, routes, shooting, free)
    tally.shoot(np.stack([manifold.first_aims(*each) for each in enumerate(randoms)]))
    for done in range(1, effort.rounds if aiming.numbers else 0):
        spread, scores = effort.narrowing**done, tally.scores[..., 0]
        aims = aiming.closer(tally.aims, scores, tally.fates, effort.shots, spread, randoms)
        if np.isnan(aims).all():
            break
        tally.shoot(aims)
    if effort.rounds == 1 and not aiming.varied:
        return tally.best_guesses()
    leaders = aiming.leaders(tally.aims, tally.scores[..., 0], tally.count)
    known = tally.aims.shape[1]
    if effort.rounds > 1 and aiming.varied == aiming.numbers == 1 and shooting.mirror is None:
        tally.track_edges(np.flatnonzero(tally.scores[..., 0].min(1) > FAR))
        edges = np.tile(np.arange(known, tally.aims.shape[1]), (len(leaders), 1))
        leaders = np.c_[edges, leaders]
    return tally.guesses(leaders, _CUTS_PER_SHOT)


def kind_of(route: Route) -> type[Manifold]:
    if route.is_truncated:
        return MotionManifold
    return PdeManifold if route.origin.resolution else OdeManifold


def _ensembles(routes: Sequence[Route], is_backward: bool) -> list[Hashable]:
    """Keys that are equal for routes whose shots can be one ensemble."""
    keys = [(r.system.reference, type(r.origin), type(r.destination), r.symmetries) for r in routes]
    for members in groups(keys):
        ends = [end for r in picked(routes, members) for end in (r.origin, r.destination)]
        kind_of(routes[members[0]]).linearise(ends, routes[members[0]].symmetries)
    dimensions = [len(kind_of(route).directions(route, is_backward)) for route in routes]
    return list(zip(keys, dimensions, strict=True))


def _members_that_fit(example: Manifold, free: tuple[str, ...]) -> int:
    effort, field = example.effort, example.field
    is_aimed = example.aiming.numbers or (free and isinstance(example, OdeManifold))
    values = (effort.rounds * effort.shots if is_aimed else 2) * effort.samples * field.size
    budget = available_bytes(field.device) // 4
    budget = min(budget, _CPU_BYTES) if field.device == CPU else budget
    return max(1, budget // (_BYTES_PER_VALUE * values))


def shots_for(
    routes: Sequence[Route],
    free: tuple[str, ...],
    randoms: Sequence[np.random.Generator],
    shooting: Shooting = Shooting(),
    device: torch.device = CPU,
) -> list[Sequence[Guess]]:
    """Each route's guesses, the best first. Routes that differ only in parameters shoot together.

    A route draws from its own generator alone.
    """
    confined = within_planes(routes) if shooting.is_planar else routes

    def together(members: list[int]) -> list[Sequence[Guess]]:
        first = confined[members[0]]
        if not len(kind_of(first).directions(first, shooting.is_backward)):
            return [()] * len(members)
        kind, results = kind_of(first), []
        if (room := len(members)) > 1:
            room = _members_that_fit(kind([first], device, shooting.is_backward), free)
        for part in np.array_split(members, -(-len(members) // room)):
            manifold = kind(picked(confined, part), device, shooting.is_backward)
            results += _shoot(manifold, picked(routes, part), free, picked(randoms, part), shooting)
        return results

    return by_groups(_ensembles(confined, shooting.is_backward), together)


def _shootings_between_motions(route: Route) -> list[Shooting]:
    """Random shots never stay in an invariant plane that repels, so that gets shots of its own.

    They come first, unless the plane leaves less room for an orbit than the whole space does.
    """
    (planar,) = within_planes([route])
    if planar is route or not planar.counts[0].unstable:
        return [Shooting()]
    is_likely = planar.spare_dimensions() >= min(0, route.spare_dimensions())
    return [Shooting(is_planar=is_likely), Shooting(is_planar=not is_likely)]


def shootings_for(route: Route, has_free: bool) -> list[Shooting]:
    """The ways to shoot along a route, the most promising first.

    Between an ODE's equilibria, those are along the manifold with fewer dimensions first, and over
    ever wider ranges of the parameters.
    """
    if route.is_truncated:
        return _shootings_between_motions(route)
    if kind_of(route) is not OdeManifold:
        return [Shooting()]
    dimensions = {
        each: len(OdeManifold.directions(route, each)) or np.inf for each in (False, True)
    }
    most = max(2, min(dimensions.values()))
    senses = sorted(
        (each for each in dimensions if dimensions[each] <= most), key=dimensions.__getitem__
    )
    return [
        *(Shooting(mirror=mirror) for mirror in route.reversors()),
        *(Shooting(is_backward=sense) for sense in senses),
        *(Shooting(width, senses[0]) for width in (_WIDTHS[1:] if has_free else ())),
    ]


class SharedShots:
    """One round of random shots from an equilibrium, which serves any destination."""

    def __init__(
        self, route: Route, count: int, random: np.random.Generator, device: torch.device = CPU
    ) -> None:
        loop = Route(route.origin, route.origin, route.symmetries)
        manifold = kind_of(loop)([loop], device)
        self._aims, self._device = manifold.random_aims(0, count, random), device
        members = torch.zeros(len(self._aims), dtype=torch.long, device=device)
        self._shots = manifold.shoot(members, self._aims)

    def guesses(self, route: Route, shooting: Shooting) -> Sequence[Guess]:
        """For a route with the same origin and symmetries."""
        manifold = kind_of(route)([route], self._device)
        tally, ends = _Tally(manifold, [route], shooting, ()), manifold.ends[self._shots.members]
        shots = replace(self._shots, ends=ends)
        tally.add(self._aims[None], shots, manifold.cuts(shots))
        return tally.best_guesses()[0]
