"""The end of a branch at which an orbit's rate of leaving or of arriving falls to zero.

Towards a saddle-node, Hopf or Bogdanov-Takens point the tails grow without bound, so no step can
arrive. The parameters are smooth functions of that rate, and are extrapolated to its zero.
At an end on a fold, the tail's offset along the neutral direction takes the place of the rate, and
where the ends merge, their distance does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchorb.ends.following import followed, why_lost
from torchorb.ends.routes import Route
from torchorb.errors import InputError
from torchorb.guesses.normal_forms import BogdanovTakens
from torchorb.studies.branches.charts import Point
from torchorb.studies.branches.corrector import Corrector
from torchorb.studies.branches.geometry import Geometry
from torchorb.studies.branches.records import NON_CENTRAL, NON_HYPERBOLIC

_POINTS = 6  # orbits, from which the end of a branch is extrapolated
_SMALL = 0.25  # of the largest rate along the branch
_FALL = 0.45  # of a rate that tends to zero: the most that one step may take of it
_BY_RATE = NON_HYPERBOLIC, "where an end is no longer hyperbolic"
_BY_OFFSET = NON_CENTRAL, "where a tail no longer runs along its fold's neutral direction"
_BY_DISTANCE = NON_HYPERBOLIC, "where the two ends merge"
_KINDS = (_BY_RATE, _BY_RATE, _BY_OFFSET, _BY_OFFSET, _BY_DISTANCE)
_STRAIGHT = 1.1  # an orbit no longer than this times the distance of its ends shrinks with that
_HALVINGS = 8  # of that distance; each gains about two digits, until rounding takes over
Rates = tuple[float, ...]


class Terminus(NamedTuple):
    kind: str
    meaning: str
    values: np.ndarray
    uncertainty: np.ndarray
    """How they change without the farthest step, or what the same change a step earlier foretells.

    Either alone can be small by accident, and the larger is tripled.
    """


def _distance(route: Route) -> float:
    space = route.system.common_space(route.origin, route.destination)
    return float(space.norm(space.adopt(route.origin) - space.adopt(route.destination)))


def rates_of(point: Point, geometry: Geometry | None) -> Rates:
    """The slowest rate at each end, the neutral offsets, and the distance between the ends; NaN for
    any that plays no part.
    """
    route, unknown = point.route, (np.nan, np.nan)
    if route.is_truncated:  # no branch follows a wave or a cycle through a change of stability
        tails = () if point.curve.resolution else route.tails()
        rates = tuple(np.nan if tail.is_neutral else tail.rate for tail in tails) or unknown
        return *rates, *unknown, np.nan
    at_ends = _tail_rates(geometry) if geometry else 2 * unknown
    return *at_ends, np.nan if point.is_loop else _distance(route)


def _tail_rates(geometry: Geometry) -> Rates:
    def rate(end: int) -> float:
        spectrum, leading = geometry.spectra[end], geometry.leading(end)
        is_used = len(leading) and not len(spectrum.centre) and geometry.slow_share(end) > 0.1
        return abs(spectrum.values[leading[0]].real) if is_used else np.nan

    return rate(0), rate(1), geometry.neutral_offset(0), geometry.neutral_offset(1)


def longest_step(rates: Sequence[Rates]) -> float:
    """As a multiple of the last step, the longest that leaves both rates clearly positive."""
    if len(rates) < 2:
        return np.inf
    pairs = zip(*rates[-2:], strict=True)
    return min(
        (_FALL * now / (before - now) for before, now in pairs if now < before), default=np.inf
    )


def sharpening(rates: Sequence[Rates]) -> float:
    """By how much to tighten the tolerance: an extrapolation magnifies the errors of its steps."""
    series = np.array(rates)[:, :2] if rates else np.ones((1, 2))
    return 100.0 if (series[-1] < _SMALL * np.fmax.reduce(series)).any() else 1.0


def _at_zero(rates: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.vander(rates / rates[0], increasing=True), values)[0]


def limit(rates: Sequence[Rates], values: np.ndarray) -> Terminus | None:
    """Where (steps, parameters) values are heading, if a rate has become small and still falls."""
    if len(rates) < _POINTS:
        return None
    limits, values = [], values[-_POINTS:]
    for kind, series in zip(_KINDS, np.array(rates).T, strict=True):
        last = series[-_POINTS:]
        if (np.diff(last) < 0).all() and last[-1] < _SMALL * np.nanmax(series):
            best, nearer, farther = (
                _at_zero(last[part], values[part])
                for part in (slice(None), slice(1, None), slice(-1))
            )
            before = _at_zero(last[1:-1], values[1:-1]) - farther
            trend = abs(before) * (last[-1] / last[0])
            limits.append(Terminus(*kind, best, 3 * np.maximum(abs(best - nearer), trend)))
    return min(limits, key=lambda each: each.uncertainty[0], default=None)


def at_merging_ends(
    corrector: Corrector, rates: Sequence[Rates], values: np.ndarray, point: Point
) -> Terminus | None:
    """Where an orbit shrinks to a point with its ends, from the ends alone.

    It then lies in their centre manifold, and so lasts as long as they do. Following them costs
    little, and is not held back by rounding, as ever smaller and slower orbits are.
    """
    route, modes = point.route, point.curve.modes
    steps = route.system.space(point.curve.resolution).norm(modes.diff(dim=1))
    if corrector.settings.free or not steps.sum() <= _STRAIGHT * rates[-1][-1]:
        return None
    rates = [(np.nan,) * (len(_KINDS) - 1) + each[-1:] for each in rates]
    best = limit(rates, values)
    for _ in range(_HALVINGS if best else 0):
        distances = np.array(rates)[-_POINTS:, -1]
        (value,) = _at_zero(distances - distances[-1] / 2, values[-_POINTS:])
        system = route.system.beside(**{corrector.name: float(value)})
        origin, destination = followed([route.origin, route.destination], [system] * 2)
        if why_lost(origin, system) or why_lost(destination, system):
            break
        route = Route(origin, destination, route.symmetries)
        rates, values = [*rates, (*rates[-1][:-1], _distance(route))], np.r_[values, [[value]]]
        if (found := limit(rates, values)) is None or best is None:
            break
        best = min(best, found, key=lambda each: each.uncertainty[0])
    return best


def at_bogdanov_takens(found: Terminus, corrector: Corrector, point: Point) -> Terminus | None:
    """The exact point, if a loop is shrinking onto one where the limit was foreseen."""
    route, last, _ = point
    if len(corrector.free) != 2 or route.is_truncated or not route.is_loop():
        return None
    try:
        exact = BogdanovTakens.near(route.system, route.origin, (corrector.name, corrector.free[1]))
    except InputError:
        return None
    values, way = exact.point[-2:], abs(found.values - last.values[0].numpy())
    is_foreseen = (
        abs(values - found.values) <= np.minimum(0.05 * way, 10 * found.uncertainty) + 1e-9
    )
    extent = route.system.space().norm(last.modes - last.modes[:, :1]).max()
    is_inside = np.linalg.norm(exact.point[:-2] - route.origin.modes.real.numpy()) < extent
    if not (is_foreseen.all() and is_inside):
        return None
    meaning = "a Bogdanov-Takens point, where the saddle is no longer hyperbolic"
    return Terminus(NON_HYPERBOLIC, meaning, values, 0 * values)
