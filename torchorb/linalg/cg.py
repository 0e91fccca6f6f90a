"""Preconditioned conjugate gradients for a batch of independent systems."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
CHECK_INTERVALS = {"cpu": 1}
"""Iterations between host reads: free on a CPU, and every fourth on any other device."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    right: Tensor,
    tolerance: float | Tensor | None,
    max_iterations: int,
) -> tuple[Tensor, Tensor]:
    """Solve apply(z) = right for (batch, unknowns); also return each member's iteration count.

    A member freezes once its preconditioned residual has fallen by `tolerance`, so its answer does
    not depend on its neighbours. With no tolerance every iteration runs and nothing is read back.
    """
    solution, remainder = torch.zeros_like(right), right.clone()
    direction = precondition(remainder)
    size = dot(remainder, direction)
    goal = size * (1e-14 if tolerance is None else tolerance) ** 2
    active = size > 0
    count, interval = torch.zeros_like(size), CHECK_INTERVALS.get(right.device.type, 4)
    for iteration in range(1, max_iterations + 1):
        image = apply(direction)
        step = torch.where(active, size / dot(direction, image), 0)
        solution.addcmul_(direction, step)
        count += active
        if iteration == max_iterations:
            break
        remainder.addcmul_(image, step, value=-1)
        preconditioned = precondition(remainder)
        previous, size = size, dot(remainder, preconditioned)
        active = active & (size > goal)
        # Host read, once per check interval.
        if tolerance is not None and iteration % interval == 0 and not active.any():
            break
        direction = torch.addcmul(
            preconditioned, direction, torch.where(active, size / previous, 0)
        )
    return solution, count[:, 0]
