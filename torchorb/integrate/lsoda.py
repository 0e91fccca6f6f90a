"""SciPy's LSODA, as a check on orbits that shares nothing with the solvers or their guesses."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_MOST_STEPS = 20_000  # so that a trajectory that crawls cannot hang a check


def at_times(
    rhs: Callable[[Tensor], Tensor], starts: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """States (members, times, size) of an ODE on the host; NaN at times that are not reached."""
    from scipy.integrate import LSODA

    first = starts.numpy()

    def velocity(_: float, flat: np.ndarray) -> np.ndarray:
        f = rhs(torch.tensor(flat.reshape(first.shape)[:, None]))[:, 0].numpy()
        return np.where(np.isfinite(f), f, 0).ravel()

    band = starts.shape[1] - 1  # members are independent, so the stacked Jacobian is banded
    floor = tolerance * 1e-3 * max(abs(first).max(), 1e-100)
    solver = LSODA(
        velocity, 0, first.ravel(), times[-1], rtol=tolerance, atol=floor, lband=band, uband=band
    )
    result, done = np.full((len(times), first.size), np.nan), 0
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if solver.status != "running" or solver.step() is not None:
                break
            if (reached := int(np.searchsorted(times, solver.t, side="right"))) > done:
                result[done:reached] = solver.dense_output()(times[done:reached]).T
                done = reached
    return torch.tensor(result).view(len(times), *first.shape).transpose(0, 1)
