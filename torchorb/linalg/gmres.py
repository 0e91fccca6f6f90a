"""Least squares by GMRES with a rough pseudo-inverse R, for a batch of independent systems.

It minimises |b - L z| over z in R K(L R, b) (AB-GMRES; Hayami, Yin and Ito 2010). What counts is
the eigenvalues of L R, where conjugate gradients feels its singular values. So an error of R that
only passes from some coordinates to others costs one iteration, however large it is.
"""

import torch
from torch import Tensor

from torchorb.linalg.cg import CHECK_INTERVALS, Operator

RESTART = 96  # vectors that are kept, each as large as a whole curve
_DELAY = 5  # iterations whose gain stands for all that is still to gain
_SLIGHT = 2e-2  # of a cost that cannot be removed; such gains come slowly, and help no step


def _cycle(
    operator: Operator, right: Tensor, tolerance: float | Tensor | None, gained: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The best combination of Arnoldi vectors, each member's iterations, and who must go on."""
    batch, size = len(right), right.norm(dim=1, keepdim=True)
    basis = right.new_empty(batch, most + 1, right.shape[1])
    basis[:, 0] = right / size.clamp_min(1e-300)
    hessenberg = right.new_zeros(batch, most + 1, most)
    # The residual lies along the left null vector of that matrix, which grows by a recurrence.
    null = torch.eye(1, most + 1, dtype=right.dtype, device=right.device).repeat(batch, 1)
    squares, active, count = [size**2], size > 0, torch.zeros_like(size)
    share = (1e-7 if tolerance is None else tolerance) ** 2
    for k in range(1, most + 1):
        image = operator(basis[:, k - 1]).where(active, 0)[:, None]
        weights = image @ basis[:, :k].mT
        image = torch.baddbmm(image, weights, basis[:, :k], alpha=-1)[:, 0]
        length = image.norm(dim=1, keepdim=True).clamp_min(1e-100).where(active, 1)
        basis[:, k] = image / length
        hessenberg[:, : k + 1, k - 1] = torch.cat([weights[:, 0], length], dim=1)
        null[:, k] = -(null[:, :k] * weights[:, 0]).sum(1) / length[:, 0]
        squares.append(size**2 / null.square().sum(1, keepdim=True))
        count += active
        to_gain = squares[-1]
        if k > _DELAY:
            to_gain = to_gain.minimum(squares[-1 - _DELAY] - squares[-1])
        removed = gained + squares[0] - squares[-1]
        active = active & (to_gain > share * removed + _SLIGHT * removed.minimum(squares[-1]))
        # Host read, once per check interval.
        is_due = tolerance is not None and k % CHECK_INTERVALS.get(right.device.type, 4) == 0
        if is_due and not active.any():
            break
    q, r = torch.linalg.qr(hessenberg[:, : k + 1, :k])
    amounts = torch.linalg.solve_triangular(r, q[:, :1].mT, upper=True).nan_to_num(0, 0, 0)
    return size * (amounts.mT @ basis[:, :k])[:, 0], count[:, 0], active


def least_squares(
    apply: Operator,
    guess: Operator,
    right: Tensor,
    tolerance: float | Tensor | None,
    max_iterations: int,
) -> tuple[Tensor, Tensor]:
    """Fit apply(z) to (batch, rows), with a linear `guess`; also return the iteration counts.

    A member freezes once what it could still remove is `tolerance` of what it has removed. With no
    tolerance every iteration runs and nothing is read back.
    """
    remainder, whole = right, right.square().sum(1, keepdim=True)
    solution, counts, gained = torch.zeros_like(whole), torch.zeros_like(whole[:, 0]), 0 * whole
    for done in range(0, max_iterations, RESTART):
        most = min(RESTART, max_iterations - done)
        best, count, active = _cycle(lambda v: apply(guess(v)), remainder, tolerance, gained, most)
        solution, counts = solution + guess(best), counts + count
        if done + most == max_iterations or (tolerance is not None and not active.any()):
            break
        remainder = (right - apply(solution)).where(active, 0)
        gained = whole - remainder.square().sum(1, keepdim=True)
    return solution, counts
