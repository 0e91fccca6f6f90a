"""Where trajectories come nearest their destination."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

_ARRIVED = 0.01  # from here on, the destination's linearisation is as good as the trajectory
_LATER = 1.3  # how much closer each later approach must be to count as equally good
_FEWEST_SAMPLES = 4  # before a cut, so that a spline can pass through them
MOST_CUTS = 8
"""Each approach that counts halves the distance, so there are no more before it has arrived."""


class Cuts(NamedTuple):
    """The approaches of each trajectory, the best first: (..., MOST_CUTS)."""

    scores: np.ndarray
    """Distances over the largest so far, with a penalty for being late; infinite if unused."""
    samples: np.ndarray
    """The numbers of the samples at which they occur."""


def cuts_of(distances: Tensor, too_far: float, penalties: Tensor | None = None) -> Cuts:
    """The local minima of (trajectories, samples) distances that halve all earlier ones.

    None counts unless it is below `too_far` times the largest distance so far. Its score is
    that share times a penalty for being late: one for each sample, or else by the minima before it.
    """
    farthest = distances.nan_to_num(0, 0).cummax(1).values.clamp_min(1e-30)
    closeness = (distances / farthest).nan_to_num(torch.inf, torch.inf)
    had_arrived = pad(closeness < _ARRIVED, (1, -1)).cumsum(1) > 0
    closeness = closeness.masked_fill(had_arrived, torch.inf)
    is_minimum = closeness <= pad(closeness, (-1, 1), value=torch.inf)
    is_minimum &= closeness < pad(closeness, (1, -1))
    is_minimum[:, :_FEWEST_SAMPLES] = False
    minima = closeness.where(is_minimum, torch.inf)
    if penalties is None:
        penalties = _LATER ** (is_minimum.cumsum(1) - 1).to(minima)
    # The running least falls, so a search finds the first sample below a limit.
    falling, limit = -minima.cummin(1).values, torch.full_like(minima[:, :1], too_far)
    scores, samples = [], []
    for _ in range(MOST_CUTS):
        sample = torch.searchsorted(falling, -limit, right=True).clamp_max(minima.shape[1] - 1)
        value = minima.gather(1, sample)
        value, limit = value.where(value < limit, torch.inf), limit.minimum(value / 2)
        scores.append(value * penalties.gather(1, sample))
        samples.append(sample)
    ranked, order = torch.cat(scores, dim=1).sort(1)
    return Cuts(ranked.cpu().numpy(), torch.cat(samples, dim=1).gather(1, order).cpu().numpy())
