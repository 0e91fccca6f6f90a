"""Many trajectories of an ODE at once, each with its own steps, to the accuracy of a guess.

scipy's integrators give a stacked system one step size, so the member in the sharpest layer would
set the pace for all. The method is Shampine's fourth-order Rosenbrock pair (ACM TOMS 8, 1982),
which stiffness does not slow down.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Velocity = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""States (count, copies, size) of the members with the given numbers -> f there."""

_TOLERANCE = 2e-5
_MAX_STEPS = 500
_LONGEST_PATH = 40  # in extents: several loops, after which an attractor has taken over


@dataclass(frozen=True)
class Paths:
    """Arrays (members, steps, ...), which hold NaN after a member's last step."""

    times: np.ndarray
    x: np.ndarray
    velocity: np.ndarray

    def member(self, index: int) -> "Paths":
        """One member's steps, without the members' axis."""
        taken = np.isfinite(self.velocity[index]).all(-1)
        return Paths(self.times[index, taken], self.x[index, taken], self.velocity[index, taken])

    def last(self) -> np.ndarray:
        """Each member's last state."""
        return self.x[np.arange(len(self.x)), np.isfinite(self.x).all(-1).sum(1) - 1]


def _step(
    f: Velocity, members: np.ndarray, x: np.ndarray, h: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """f at x, the state a time h later, and an estimate of that state's error."""
    identity, nudge = np.eye(x.shape[1]), 1e-7 * sizes + 1e-10 * abs(x)
    around = f(x[:, None] + np.vstack([0 * identity[:1], identity]) * nudge[:, None], members)
    here = around[:, 0]
    jacobian = ((around[:, 1:] - here[:, None]) / nudge[..., None]).swapaxes(1, 2)
    matrices = np.nan_to_num(2 / h[..., None] * identity - jacobian, posinf=0, neginf=0)
    inverse = np.linalg.inv(matrices + 1e-15 / h[..., None] * identity)

    def solve(right: np.ndarray) -> np.ndarray:
        return (inverse @ right[..., None])[..., 0]

    a = solve(here)
    b = solve(f((x + 2 * a)[:, None], members)[:, 0] - 8 * a / h)
    late = f((x + 48 / 25 * a + 6 / 25 * b)[:, None], members)[:, 0]
    c = solve(late + (372 / 25 * a + 12 / 5 * b) / h)
    d = solve(late - (112 / 125 * a + 54 / 125 * b + 2 / 5 * c) / h)
    return (
        here,
        x + 19 / 9 * a + b / 2 + 25 / 108 * c + 125 / 108 * d,
        17 / 54 * a + 7 / 36 * b + 125 / 108 * d,
    )


def follow(
    f: Velocity, starts: np.ndarray, sizes: np.ndarray, times: tuple[float, float], radius: float
) -> Paths:
    """From (members, size) starts, with the first step and the duration given by `times`.

    Errors are measured against `sizes`, or against how far each component has moved if that is
    more. A member also stops once it is `radius` from its start.
    """
    count, size = starts.shape
    record = np.full((count, _MAX_STEPS, 1 + 2 * size), np.nan)
    members, x, rows = np.arange(count), starts, np.zeros(count, int)
    t, length = np.zeros((2, count, 1))
    h, sizes = np.full((count, 1), times[0]), np.broadcast_to(sizes, starts.shape)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            velocity, later, error = _step(f, members, x, h, sizes)
            record[members, rows] = np.hstack([t, x, velocity])
            excess = np.nan_to_num(abs(error / sizes).max(1, keepdims=True) / _TOLERANCE, nan=1e9)
            taken = excess <= 1
            later = np.where(taken, later, x)
            moved = abs(later - starts[members])
            shrunk = (sizes / np.maximum(sizes, moved)).min(1, keepdims=True)
            sizes = np.maximum(sizes, moved)
            length = length * shrunk + abs((later - x) / sizes).max(1, keepdims=True)
            x, t, rows = later, t + h * taken, rows + taken[:, 0]
            h = h * (0.85 * excess**-0.25).clip(0.2, 3)
            is_lost = (np.linalg.norm(moved, axis=1, keepdims=True) > radius) | (h < 1e-12 * t)
            going = ~(is_lost | (t > times[1]) | (length > _LONGEST_PATH))[:, 0]
            members, x, t, h, rows, sizes, length = (
                each[going] for each in (members, x, t, h, rows, sizes, length)
            )
            if not len(members):
                break
    record = record[:, : np.isfinite(record[..., 0]).sum(1).max()]
    return Paths(record[..., 0], record[..., 1 : 1 + size], record[..., 1 + size :])
