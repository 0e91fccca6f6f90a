"""Guesses for ODEs, from trajectories that are aimed at the destination.

A shot is set by the free parameters and by its direction within the manifold. Each round of shots
closes in on the nearest approaches so far. Where one number sets a shot, it also closes in on
places where neighbours part for good: an orbit runs between those that escape on either side,
though none of them may yet come near.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchorb.ends.routes import Route
from torchorb.equations.sensitivity import parameter_scales
from torchorb.guesses.approaches import Cut, cuts_of
from torchorb.guesses.base import Guess
from torchorb.guesses.fans import Fan, Manifold
from torchorb.guesses.tracking import tracked
from torchorb.symmetry.operations import Matrix

MAX_AIMED_SIZE = 32
"""Beyond this many components, Jacobians are too dear for more than one round."""
_ROUNDS = 4
_FIRST_SHOTS, _SCATTERED_SHOTS, _CLOSER_SHOTS = 41, 120, 15
_FOLLOWED = 4  # approaches, and as many partings
_TRACKED = 2
_NEAR_ENOUGH, _FAR = 0.03, 0.15
_GUESSES = 8


@dataclass(frozen=True)
class _Shot:
    aim: np.ndarray
    """A sign; then the parameters' offsets, in their ranges; then the direction."""
    fan: Fan
    """Of this shot alone."""
    cuts: list[Cut]

    @property
    def score(self) -> float:
        return self.cuts[0].score if self.cuts else 1.0


@dataclass(frozen=True)
class Aimed:
    """A `Source`. Free parameters range over `width` times their scale, to either side."""

    width: float = 0.25
    is_backward: bool = False
    mirror: Matrix | None = None
    """A reversor: shots are aimed at the states that it fixes, and then reflected."""

    def __call__(
        self, route: Route, free: tuple[str, ...], random: np.random.Generator
    ) -> list[Guess]:
        manifold = Manifold(route, free, self.is_backward)
        if not manifold.dimension:
            return []
        gunner = _Gunner(manifold, self, random)
        shots = gunner.fire(gunner.first_aims())
        is_aimable = gunner.numbers and manifold.field.size <= MAX_AIMED_SIZE
        for _ in range(_ROUNDS - 1 if is_aimable else 0):
            if not len(aims := gunner.closer_aims(shots)):
                break
            shots += gunner.fire(aims)
        best = gunner.leaders(shots, _GUESSES)
        is_far = all(shot.score > _FAR for shot in best[:1])
        if is_far and is_aimable and len(free) == gunner.numbers == 1 and self.mirror is None:
            best = [*gunner.tracked(shots), *best]
        cuts = [
            (shot, cut) for rank in (0, 1) for shot in best for cut in shot.cuts[rank : rank + 1]
        ]
        return [manifold.guess(shot.fan, cut, self.mirror) for shot, cut in cuts[:_GUESSES]]


class _Gunner:
    def __init__(self, manifold: Manifold, source: Aimed, random: np.random.Generator) -> None:
        self.manifold, self.mirror, self.random = manifold, source.mirror, random
        given = {name: manifold.route.system.parameters[name] for name in manifold.free}
        self.centre = self.ranges = np.array(list(given.values()))
        # A line has only its sign, a plane one angle, and anything larger a weight for each axis.
        self.turns = {1: 0, 2: 1}.get(manifold.dimension, manifold.dimension)
        self.numbers, self.spread = len(given) + self.turns, 1.0
        if given:
            x = manifold.fan(np.ones((1, manifold.dimension)), self.centre[None]).paths.x[0]
            early = torch.tensor(x[: max(2, np.isfinite(x[:, 0]).sum() // 3)])
            self.ranges = source.width * parameter_scales(manifold.field, early, given).numpy()

    def first_aims(self) -> np.ndarray:
        if self.numbers <= 1:
            aims = np.linspace(-1, 1, _FIRST_SHOTS)[:, None] if self.numbers else np.zeros((1, 0))
        else:
            aims = self.random.uniform(-1, 1, (_SCATTERED_SHOTS, self.numbers))
            aims[:8, : len(self.centre)] = 0
        signs = (1, -1) if self.turns <= 1 else (1,)
        return np.vstack([np.c_[np.full(len(aims), sign), aims] for sign in signs])

    def fire(self, aims: np.ndarray) -> list[_Shot]:
        signs, offsets, turns = np.split(aims, [1, 1 + len(self.centre)], axis=1)
        if self.turns == 1:
            turns = np.c_[np.cos(np.pi / 2 * turns), np.sin(np.pi / 2 * turns)]
        fan = self.manifold.fan(
            signs * turns if self.turns else signs, self.centre + offsets * self.ranges
        )
        distances = self.manifold.distances(fan, self.mirror)
        return [
            _Shot(aim, fan.only(i), cuts_of(distances[i : i + 1])) for i, aim in enumerate(aims)
        ]

    def tracked(self, shots: list[_Shot]) -> list[_Shot]:
        """Follow the partings that are nearest in parameters."""
        line, found = self._in_line(shots), []
        for gap in sorted(self._partings(line), key=lambda gap: abs(line[gap].aim[1]))[:_TRACKED]:
            pair = [shot.fan.paths.member(0) for shot in line[gap : gap + 2]]
            if min(len(each.times) for each in pair) > 1:
                fan = tracked(self.manifold, line[gap].fan, pair)
                found.append(_Shot(line[gap].aim, fan, cuts_of(self.manifold.distances(fan))))
        return found

    def _in_line(self, shots: list[_Shot]) -> list[_Shot]:
        return sorted(shots, key=lambda shot: tuple(shot.aim))

    def leaders(self, shots: list[_Shot], count: int) -> list[_Shot]:
        """The best shots that are better than their neighbours."""
        if self.numbers == 1:
            line = self._in_line(shots)
            scores = np.array([np.inf, *(shot.score for shot in line), np.inf])
            is_least = (scores[1:-1] < scores[:-2]) & (scores[1:-1] <= scores[2:])
            shots = [shot for shot, least in zip(line, is_least, strict=True) if least]

        def rank(shot: _Shot) -> float:
            """Among shots that all arrive, the nearest in parameters."""
            offset = np.linalg.norm(shot.aim[1 : 1 + len(self.centre)])
            return max(shot.score, _NEAR_ENOUGH) * (1 + 0.1 * offset) + 0.01 * shot.score

        chosen: list[_Shot] = []
        for shot in sorted((shot for shot in shots if shot.cuts), key=rank):
            gaps = (abs(shot.aim - other.aim).max() for other in chosen)
            if len(chosen) < count and min(gaps, default=np.inf) > (
                0.02 if self.numbers == 1 else 0.2
            ):
                chosen.append(shot)
        return chosen

    def _partings(self, line: list[_Shot]) -> list[int]:
        """The gaps across which the trajectories' last states differ most."""
        fates = np.array([shot.fan.paths.last()[0] - shot.fan.ends[0, 0] for shot in line])
        fates = fates / np.maximum(abs(fates).max(0), 1e-300)
        sizes = np.linalg.norm(fates, axis=1) + 1e-300
        change = np.linalg.norm(np.diff(fates, axis=0), axis=1) / np.maximum(sizes[1:], sizes[:-1])
        change *= np.diff([shot.aim[0] for shot in line]) == 0
        return [int(gap) for gap in np.argsort(-change)[:_FOLLOWED] if change[gap] > 0.5]

    def closer_aims(self, shots: list[_Shot]) -> np.ndarray:
        leaders = self.leaders(shots, _FOLLOWED)
        if leaders and leaders[0].score < _NEAR_ENOUGH:
            return np.zeros(0)
        if self.numbers > 1:
            self.spread *= 0.3
            scatter = self.random.uniform(-1, 1, (_SCATTERED_SHOTS // _FOLLOWED, self.numbers))
            return np.array(
                [shot.aim + np.r_[0, self.spread * row] for shot in leaders for row in scatter]
            )
        line = self._in_line(shots)
        places = [index for index, shot in enumerate(line) if any(shot is each for each in leaders)]
        gaps = {*self._partings(line), *places, *(index - 1 for index in places)}
        pairs = [(line[i].aim, line[i + 1].aim) for i in sorted(gaps) if 0 <= i < len(line) - 1]
        between = [np.linspace(a, b, _CLOSER_SHOTS + 2)[1:-1] for a, b in pairs if a[0] == b[0]]
        return np.vstack(between) if between else np.zeros(0)


def aimed_sources(route: Route, has_free: bool) -> list[Aimed]:
    """Along the manifold with fewer dimensions first, and over ever wider ranges of parameters."""
    forward, backward = (Manifold(route, (), each).dimension or np.inf for each in (False, True))
    senses = [
        sense
        for sense, own in ((False, forward), (True, backward))
        if own <= 2 or own == min(forward, backward)
    ]
    senses.sort(key=lambda sense: backward if sense else forward)
    sources = [Aimed(0.25, False, mirror) for mirror in route.reversors()]
    sources += [Aimed(0.25, sense) for sense in senses]
    return sources + [Aimed(width, senses[0]) for width in ((1.0, 4.0) if has_free else ())]
