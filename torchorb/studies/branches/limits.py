"""The end of a branch at which an orbit's rate of leaving or of arriving falls to zero.

Towards a saddle-node, Hopf or Bogdanov-Takens point the tails grow without bound, so no step can
arrive. The parameters are smooth functions of that rate, and are extrapolated to its zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchorb.studies.branches.geometry import Geometry

_POINTS = 5
_SMALL = 0.1  # of the largest rate along the branch
_FALL = 0.45


class Limit(NamedTuple):
    values: np.ndarray
    uncertainty: np.ndarray
    """The change when the farthest step is left out."""


def tail_rates(geometry: Geometry) -> tuple[float, float]:
    """The slowest rate at each end; NaN where the orbit does not depend on one."""

    def rate(end: int) -> float:
        spectrum, leading = geometry.spectra[end], geometry.leading(end)
        is_used = len(leading) and not len(spectrum.centre) and geometry.slow_share(end) > 0.1
        return abs(spectrum.values[leading[0]].real) if is_used else np.nan

    return rate(0), rate(1)


def longest_step(rates: Sequence[tuple[float, float]]) -> float:
    """As a multiple of the last step, the longest that leaves both rates clearly positive."""
    if len(rates) < 2:
        return np.inf
    pairs = zip(*rates[-2:], strict=True)
    return min(
        (_FALL * now / (before - now) for before, now in pairs if now < before), default=np.inf
    )


def limit(rates: Sequence[tuple[float, float]], values: np.ndarray) -> Limit | None:
    """Where (steps, parameters) values are heading, if a rate has become small and still falls."""
    limits = []
    for series in np.array(rates).T if len(rates) >= _POINTS else ():
        last = series[-_POINTS:]
        if (np.diff(last) < 0).all() and last[-1] < _SMALL * np.nanmax(series):
            best, other = (
                np.linalg.solve(
                    np.vander(last[-count:] / last[0], increasing=True), values[-count:]
                )[0]
                for count in (_POINTS, _POINTS - 1)
            )
            limits.append(Limit(best, abs(best - other)))
    return min(limits, key=lambda each: each.uncertainty[0], default=None)
