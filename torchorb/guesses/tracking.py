"""Following the boundary between two kinds of escape for longer than rounding lets one shot do.

A slow-fast pulse runs along a saddle-like slow manifold for hundreds of e-foldings. Two
trajectories on either side of it are followed until they part, and then replaced by a much closer
pair between them (the edge tracking of Skufca, Yorke and Eckhardt, Phys. Rev. Lett. 96, 2006).
"""

from dataclasses import replace

import numpy as np

from torchorb.equations.rosenbrock import Paths
from torchorb.guesses.approaches import cuts_of
from torchorb.guesses.fans import Fan, Manifold

_PARTED = 0.03  # of each component's extent so far
_BETWEEN = np.linspace(-0.5, 1.5, 192)[:, None]  # beyond the pair too, as it is only interpolated
_MOST_RESTARTS = 30
_NEAR_ENOUGH = 0.15


def _until_parted(
    pair: list[Paths], origin: np.ndarray, extent: np.ndarray
) -> tuple[Paths, np.ndarray]:
    """The first of two trajectories for as long as they agree, and the other's state then."""
    from scipy.interpolate import CubicHermiteSpline

    first, second = pair
    times = first.times[first.times <= second.times[-1]]
    x, other = (
        first.x[: len(times)],
        CubicHermiteSpline(second.times, second.x, second.velocity)(times),
    )
    sizes = np.maximum(extent, np.maximum.accumulate(abs(x - origin))) + 1e-300
    count = max(2, int(np.argmax(np.r_[(abs(other - x) / sizes).max(1) > _PARTED, True])))
    return Paths(times[:count], x[:count], first.velocity[:count]), other[count - 1]


def tracked(manifold: Manifold, fan: Fan, pair: list[Paths]) -> Fan:
    """A fan of one: the boundary between a pair that parts, with the first member's parameters."""
    origin = fan.ends[0, 0]
    fates = np.array([each.x[-1] - origin for each in pair])
    piece, other = _until_parted(pair, origin, 0 * origin)
    path = piece
    for _ in range(_MOST_RESTARTS):
        fan = replace(fan, paths=Paths(path.times[None], path.x[None], path.velocity[None]))
        cuts = cuts_of(manifold.distances(fan))
        if cuts and cuts[0].score < _NEAR_ENOUGH:
            break
        extent, starts = np.ptp(path.x, axis=0), path.x[-1] + _BETWEEN * (other - path.x[-1])
        paths = manifold.onward(starts, fan.values.repeat(len(starts), 0), extent + 1e-300)
        distances = np.linalg.norm(paths.last()[:, None] - origin - fates, axis=-1)
        if not len(flips := np.flatnonzero(np.diff(distances.argmin(1)))):
            break
        flip = flips[abs(flips - len(starts) / 2).argmin()]
        pair = [paths.member(flip), paths.member(flip + 1)]
        if min(len(each.times) for each in pair) < 2:
            break
        piece, other = _until_parted(pair, origin, extent)
        path = Paths(
            np.r_[path.times[:-1], path.times[-1] + piece.times],
            np.r_[path.x[:-1], piece.x],
            np.r_[path.velocity[:-1], piece.velocity],
        )
    return fan
