"""Choosing the shots of each round, from how near those of the earlier rounds came.

An aim is a row: a sign, the offsets of the varied parameters, the place within one lap's growth if
the origin is a cycle, and the direction within the manifold. All but the sign lie in about [-1, 1].
A manifold of one dimension has no direction beside the sign, one of two has an angle, and a larger
one a weight for each axis. Arrays are (members, shots, ...), with NaN for a shot that is not taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

NEAR_ENOUGH = 0.03
"""A score from which Gauss-Newton steps converge, so that closing in further would not pay."""
_FOLLOWED = 4  # approaches that a round closes in on, and as many partings
_ON_A_LINE, _SCATTERED = 41, 120  # shots of a first round, for each sign
_AT_GIVEN_VALUES = 8  # of the scattered ones
_APART_ON_A_LINE, _APART = 0.02, 0.2  # aims that are closer lead to the same orbit
_PARTED = 0.5  # the relative difference between the last states of neighbours
# Of shots that come about as near, prefer those nearest the given parameters, then the nearest.
_OFFSET_PENALTY, _TIE_BREAK = 0.1, 0.01


@dataclass(frozen=True)
class Aiming:
    """The layout of the aims at one manifold."""

    dimension: int
    varied: int = 0
    has_laps: bool = False

    @property
    def _turns(self) -> int:
        return self.dimension - 1 if self.dimension <= 2 else self.dimension

    @property
    def numbers(self) -> int:
        """How many set a shot, beside its sign."""
        return self.varied + self.has_laps + self._turns

    def offsets(self, aims: np.ndarray) -> np.ndarray:
        return aims[..., 1 : 1 + self.varied]

    def laps(self, aims: np.ndarray) -> np.ndarray:
        """By what share of a lap each shot starts earlier."""
        return (aims[..., 1 + self.varied] + 1) / 2 if self.has_laps else 0 * aims[..., 0]

    def weights(self, aims: np.ndarray) -> np.ndarray:
        """Unit vectors, in the manifold's axes."""
        signs, turns = aims[..., :1], aims[..., 1 + self.varied + self.has_laps :]
        if self.dimension == 2:
            turns = np.concatenate([np.cos(np.pi / 2 * turns), np.sin(np.pi / 2 * turns)], axis=-1)
        return (
            signs * turns / np.linalg.norm(turns, axis=-1, keepdims=True) if self._turns else signs
        )

    def along(self, weights: np.ndarray) -> np.ndarray:
        """Aims with these (shots, dimension) weights, at the given values and over a whole lap."""
        signs = np.where((weights[:, :1] < 0) & (self.dimension <= 2), -1.0, 1.0)
        turns = weights / abs(weights).max(1, keepdims=True)
        if self.dimension <= 2:
            turns = np.arctan2(signs * weights[:, 1:], signs * weights[:, :1]) / (np.pi / 2)
        laps = np.linspace(-1, 1, len(weights), endpoint=False)[:, None]
        return np.c_[signs, np.zeros((len(weights), self.varied)), laps[:, : self.has_laps], turns]

    def covering(self, random: np.random.Generator) -> np.ndarray:
        """One member's first aims, over all directions and the whole ranges of the parameters."""
        if self.numbers <= 1:
            aims = np.linspace(-1, 1, _ON_A_LINE)[:, None] if self.numbers else np.zeros((1, 0))
        else:
            aims = random.uniform(-1, 1, (_SCATTERED, self.numbers))
            aims[:_AT_GIVEN_VALUES, : self.varied] = 0
        signs = np.repeat([1.0, -1.0] if self.dimension <= 2 else [1.0], len(aims))
        return np.c_[signs, np.resize(aims, (len(signs), self.numbers))]

    def leaders(self, aims: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
        """The numbers, (members, count), of the best shots that beat their neighbours; or -1.

        Among shots that all arrive, the best is the nearest in parameters.
        """
        members, offsets = np.arange(len(aims)), np.linalg.norm(self.offsets(aims), axis=-1)
        ranks = np.maximum(scores, NEAR_ENOUGH) * (1 + _OFFSET_PENALTY * np.nan_to_num(offsets))
        ranks += _TIE_BREAK * scores
        if self.numbers == 1:
            line = members[:, None], in_line(aims)
            around = np.pad(scores[line], ((0, 0), (1, 1)), constant_values=np.inf)
            is_least = (scores[line] < around[:, :-2]) & (scores[line] <= around[:, 2:])
            ranks[line] = np.where(is_least, ranks[line], np.inf)
        chosen, apart = [], _APART_ON_A_LINE if self.numbers == 1 else _APART
        for _ in range(count):
            best = ranks.argmin(1)
            chosen.append(np.where(ranks[members, best] < np.inf, best, -1))
            ranks[abs(aims - aims[members, best, None]).max(-1) <= apart] = np.inf
        return np.stack(chosen, axis=1)

    def closer(
        self,
        aims: np.ndarray,
        scores: np.ndarray,
        fates: np.ndarray,
        count: int,
        spread: float,
        randoms: Sequence[np.random.Generator],
    ) -> np.ndarray:
        """About so many aims for each member that is not yet near enough, around its leaders.

        On a line they also close in on `partings`: an orbit runs between trajectories that escape
        to either side, though none of them may yet come near.
        """
        members, leaders = np.arange(len(aims))[:, None], self.leaders(aims, scores, _FOLLOWED)
        is_due = (leaders[:, 0] < 0) | (scores[members[:, 0], leaders[:, 0]] >= NEAR_ENOUGH)
        is_leader = (leaders >= 0) & is_due[:, None]
        if self.numbers > 1:
            scatter = np.zeros((len(aims), count // _FOLLOWED, 1 + self.numbers))
            for member in np.flatnonzero(is_due).tolist():
                scatter[member, :, 1:] = randoms[member].uniform(-1, 1, scatter[0, :, 1:].shape)
            centres = np.where(is_leader[..., None], aims[members, leaders], np.nan)
            closer = centres[:, :, None] + spread * scatter[:, None]
        else:
            line = in_line(aims)
            places = (line[..., None] == np.where(is_leader, leaders, -1)[:, None]).any(-1)
            is_open = (partings(aims, fates) > 0) & is_due[:, None] | places[:, 1:] | places[:, :-1]
            is_open &= np.diff(aims[members, line, 0]) == 0
            gaps = np.argsort(~is_open, axis=1, kind="stable")[:, : is_open.sum(1).max()]
            left, right = (aims[members, line[members, gaps + side]] for side in (0, 1))
            left[~is_open[members, gaps]] = np.nan
            closer = np.linspace(left, right, count // (2 * _FOLLOWED) + 2, axis=2)[:, :, 1:-1]
        return closer.reshape(len(aims), -1, 1 + self.numbers)


def in_line(aims: np.ndarray) -> np.ndarray:
    """The order of aims that have one number, by sign and then by that number."""
    return np.lexsort((aims[..., 1], aims[..., 0]))


def partings(aims: np.ndarray, fates: np.ndarray) -> np.ndarray:
    """For the few gaps `in_line` across which the last states differ most, by how much; else 0.

    That is relative to the larger state, so it exceeds one only if they lie to different sides.
    """
    line = np.arange(len(aims))[:, None], in_line(aims)
    fates = np.nan_to_num(fates[line], posinf=0, neginf=0)
    fates /= abs(fates).max(1, keepdims=True).clip(1e-300)
    sizes = np.linalg.norm(fates, axis=2).clip(1e-300)
    change = np.linalg.norm(np.diff(fates, axis=1), axis=2) / np.maximum(
        sizes[:, 1:], sizes[:, :-1]
    )
    change *= np.diff(aims[line][..., 0]) == 0
    return (
        change * ((-change).argsort(1, kind="stable").argsort(1) < _FOLLOWED) * (change > _PARTED)
    )


def random_weights(dimension: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Mixtures of so many directions: both signs of one, a circle in two, else normal."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension > 2:
        return random.standard_normal((count, dimension))
    turns = 2 * np.pi * (np.arange(count) + random.random()) / count
    return np.stack([np.cos(turns), np.sin(turns)], axis=1)
