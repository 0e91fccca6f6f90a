"""Following the boundary between two kinds of escape for longer than rounding lets one shot do.

A slow-fast pulse runs along a saddle-like slow manifold for hundreds of e-foldings. Two
trajectories on either side of it are followed until they part, and then replaced by a much closer
pair between them (the edge tracking of Skufca, Yorke and Eckhardt, Phys. Rev. Lett. 96, 2006).
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchorb.guesses.shooting.approaches import Cuts, cuts_of
from torchorb.guesses.shooting.manifolds import Manifold, Shots
from torchorb.integrate.trajectories import Trajectories

FAR = 0.15
"""The score above which a member's edges are tracked, and below which tracking stops."""
_PARTED = 0.03  # of each component's extent so far
_BETWEEN = np.linspace(-0.5, 1.5, 192)[:, None]  # beyond the pair too, as it is only interpolated
_MOST_SAMPLES = 24_000
"""Of the longest trajectory of each restart, summed. That allows some hundred restarts where shots
escape at once, as they do from a slow manifold, but only a few where they wander.
"""


def _until_parted(
    pair: Trajectories, origin: Tensor, extent: Tensor
) -> tuple[Trajectories, Tensor]:
    """The first of two trajectories for as long as they agree, and the other's state then."""
    first = pair.select([0]).first(int(pair.counts()[0]))
    x, other = first.x[0], pair.select([1]).at(first.times[0])[0]
    sizes = (x - origin).abs().cummax(0).values.maximum(extent) + 1e-300
    agrees = ((other - x).abs() / sizes).amax(1) <= _PARTED
    count = max(2, int(agrees.cumprod(0).sum()))
    return first.first(count), other[count - 1]


def tracked_cuts(manifold: Manifold, shots: Shots) -> Cuts:
    """Each restart leaves a small minimum, so being late does not count against an approach."""
    distances = manifold.distances(shots)
    return cuts_of(distances, manifold.effort.too_far, torch.ones_like(distances))


def tracked(manifold: Manifold, pair: Shots) -> Shots:
    """One shot along the boundary between two that part, with the first one's parameters."""
    shot, origin, fates = pair.select([0]), pair.ends[0, 0], pair.paths.last().x[:, 0]
    if pair.paths.counts().min() < 2:
        return shot
    path, other = _until_parted(pair.paths, origin, torch.zeros_like(origin))
    copies, shares = shot.select([0] * len(_BETWEEN)), manifold.tensor(_BETWEEN)
    spent = 0
    while spent < _MOST_SAMPLES:
        if tracked_cuts(manifold, replace(shot, paths=path)).scores[0, 0] < FAR:
            break
        x = path.x[0]
        extent, starts = x.amax(0) - x.amin(0), x[-1].lerp(other, shares)
        limits = replace(manifold.limits, sizes=extent.expand(len(manifold.routes), -1))
        paths = manifold.follow(copies.members, copies.values, starts, limits)
        spent += paths.times.shape[1]
        sides = (paths.last().x - fates).norm(dim=2).argmin(1)
        if not len(flips := sides.diff().nonzero()[:, 0]):
            break
        flip = int(flips[(flips - len(starts) / 2).abs().argmin()])
        if (closer := paths.select([flip, flip + 1])).counts().min() < 2:
            break
        piece, other = _until_parted(closer, origin, extent)
        path = path.followed_by(piece)
    return replace(shot, paths=path)
