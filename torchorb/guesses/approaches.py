"""Where trajectories come nearest their destination."""

from typing import NamedTuple

import numpy as np

_ARRIVED = 0.01
_LATER = 1.3  # how much closer each later approach must be to count as equally good


class Cut(NamedTuple):
    score: float
    member: int
    step: int


def cuts_of(distances: np.ndarray) -> list[Cut]:
    """The approaches of (trajectories, times) distances, the best first.

    Of a trajectory's approaches, an earlier one is preferred unless a later one is much closer.
    Every trajectory's best approach comes before any second best.
    """
    cuts: list[tuple[int, Cut]] = []
    for member, row in enumerate(np.where(np.isfinite(distances), distances, np.inf)):
        closeness = row / np.maximum.accumulate(np.where(np.isfinite(row), row, 0)).clip(1e-30)
        arrived = np.flatnonzero(closeness < _ARRIVED)
        closeness = closeness[: arrived[0] + 1] if len(arrived) else closeness
        turning = (closeness <= np.r_[closeness[1:], np.inf]) & (
            closeness < np.r_[0, closeness[:-1]]
        )
        best, own = 0.95, []
        for order, index in enumerate(np.flatnonzero(turning & (np.arange(len(turning)) > 3))):
            if closeness[index] < best:
                own.append(Cut(closeness[index] * _LATER**order, member, int(index)))
                best = closeness[index] / 2
        cuts += enumerate(sorted(own))
    return [cut for _, cut in sorted(cuts)]
