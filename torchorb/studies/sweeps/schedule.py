"""The order in which the members of a sweep are solved, and which of them guess for which.

An orbit depends smoothly on its parameters, so a solved neighbour is a nearly exact guess. One
member is solved from its own guess, then a few that are spread over the range, then all the rest.
"""

from typing import NamedTuple

import numpy as np

_SPREAD = 8  # members that are solved before the rest, so that each of those has a near neighbour


class Turn(NamedTuple):
    """The members to solve next."""

    by_themselves: list[int]
    from_neighbours: dict[int, int]


class Schedule:
    """A member that fails tries again once a solved one is twice as near, and last of all from its
    own guess. So no member fails where it would have converged alone.
    """

    def __init__(self, parameters: np.ndarray, home: np.ndarray, first: list[int]) -> None:
        """`parameters` are (members, names). Members with checkpoints come `first`. If none is
        solved, so does the one nearest `home`, since labels and guesses were given for that.
        """
        ranges = np.ptp(parameters, axis=0)
        scales = np.where(ranges > 0, ranges, np.inf)
        self._points, count = parameters / scales, len(parameters)
        self._first, self._from_home = first, self._distances(home / scales)
        self._is_solved, self._is_over, self._has_tried_own = np.zeros((3, count), bool)
        self._nearest, self._last_tried = np.full((2, count), np.inf)
        self._neighbours = np.zeros(count, int)
        self._own_at_once, self._spreads, self._most_spreads = 1, 0, 1

    def _distances(self, point: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._points - point, axis=1)

    def _spread(self, is_candidate: np.ndarray, is_taken: np.ndarray, count: int) -> list[int]:
        """Each in turn is the candidate farthest from all that are taken."""
        if count >= is_candidate.sum():
            return np.flatnonzero(is_candidate).tolist()
        gaps, chosen = np.where(is_candidate, np.inf, -1), []
        for row in np.flatnonzero(is_taken).tolist():
            gaps = np.minimum(gaps, self._distances(self._points[row]))
        for _ in range(count):
            chosen.append(row := int(gaps.argmax()))
            gaps = np.minimum(gaps, self._distances(self._points[row]))
            gaps[row] = -1
        return chosen

    def spread_twice(self) -> None:
        """For where guesses can be good enough to need no step, given neighbours twice as near."""
        self._most_spreads = 2

    def given_up(self, members: list[int]) -> None:
        self._is_over[members] = True

    def converged(self, members: list[int]) -> None:
        self._is_solved[members] = self._is_over[members] = True
        if len(unsolved := np.flatnonzero(~self._is_over)) and members:
            for part in np.array_split(unsolved, -(-len(unsolved) * len(members) // 2**20)):
                gaps = np.linalg.norm(self._points[part, None] - self._points[members], axis=2)
                is_nearer = gaps.min(1) < self._nearest[part]
                self._neighbours[part[is_nearer]] = np.array(members)[gaps.argmin(1)[is_nearer]]
                self._nearest[part] = np.minimum(self._nearest[part], gaps.min(1))

    def next_turn(self) -> Turn:
        """Empty when nothing is left to try."""
        may_borrow = ~self._is_over & (self._nearest < 0.5 * self._last_tried)
        if may_borrow.any() and not self._first:
            is_many = self._spreads < self._most_spreads and may_borrow.sum() > 1.5 * _SPREAD
            rows = self._spread(
                may_borrow, self._is_solved, _SPREAD if is_many else len(may_borrow)
            )
            self._last_tried[rows], self._spreads = self._nearest[rows], self._spreads + 1
            return Turn([], dict(zip(rows, self._neighbours[rows].tolist(), strict=True)))
        rows, self._first, is_tried = self._first, [], self._is_over | self._has_tried_own
        if not rows and not is_tried.any():
            rows = [int(self._from_home.argmin())]
        elif not rows:
            self._own_at_once *= 2
            rows = self._spread(~is_tried, is_tried, self._own_at_once)
        self._has_tried_own[rows] = True
        return Turn(rows, {})
