"""Invariant subspaces of a batch of matrices, from the matrix sign function.

Eigenvectors do not span the subspace of a defective eigenvalue, and an ordered Schur form cannot be
had for a batch. The sign function takes only inverses, and does not tell apart the eigenvalues on
one side of the split, so it is as accurate for repeated ones as for simple ones.
"""

import torch
from torch import Tensor

_MOST_STEPS = 80  # each at least halves an eigenvalue's ratio of size to real part
_SETTLED = 1e-9  # convergence is quadratic, so a smaller change leaves only rounding
_QUADRATIC = 1e-3  # from here on a change that does not halve is itself rounding


def matrix_sign(matrices: Tensor) -> Tensor:
    """S with the invariant subspaces of each (n, n) matrix, and eigenvalues ±1 by its real parts.

    Newton's iteration S <- (S + S⁻¹) / 2 with determinantal scaling (Higham, Functions of Matrices,
    chapter 5). No eigenvalue may lie on the imaginary axis.
    """
    sign, size = matrices, matrices.shape[-1]
    identity = torch.eye(size, dtype=sign.dtype, device=sign.device).expand_as(sign)
    change = torch.full_like(sign[:, 0, 0], torch.inf)
    is_going = torch.ones_like(change, dtype=torch.bool)
    for _ in range(_MOST_STEPS):
        factors, pivots, _ = torch.linalg.lu_factor_ex(sign)
        scale = factors.diagonal(dim1=1, dim2=2).abs().log().mean(1).exp()[:, None, None]
        after = (sign / scale + scale * torch.linalg.lu_solve(factors, pivots, identity)) / 2
        before, change = change, (after - sign).norm(dim=(1, 2)) / after.norm(dim=(1, 2))
        sign = after.where(is_going[:, None, None], sign)
        is_going &= (change > _SETTLED) & ((before > _QUADRATIC) | (change < before / 2))
        if not is_going.any():  # host read
            break
    return sign


def dominant_subspace(matrices: Tensor, split: Tensor, by_modulus: bool = False) -> Tensor:
    """The invariant subspace of the eigenvalues whose real part, or modulus, exceeds `split`.

    For (batch, n, n) matrices and a (batch,) split, which should lie amid a gap in the spectrum.
    Returns orthogonal matrices whose leading rows span it, one row for each such eigenvalue.
    """
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    shift = split[:, None, None] * identity
    shifted = matrices - shift
    if by_modulus:  # Cayley's transform takes the outside of the circle to the right half plane
        shifted = torch.linalg.solve_ex(matrices + shift, shifted).result
    projector = (identity + matrix_sign(shifted)) / 2
    # The singular values of a projector are zero or at least one.
    return torch.linalg.svd(projector.nan_to_num(0, 0, 0)).U.mT
