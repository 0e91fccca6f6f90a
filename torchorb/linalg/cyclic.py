"""Cyclic block-bidiagonal systems, as a periodic boundary-value problem gives them."""

import torch
from torch import Tensor


def solve_cyclic(own: Tensor, following: Tensor, right: Tensor) -> Tensor:
    """z with own[j] z[j] + following[j] z[j + 1] = right[j], where z[count] is z[0].

    The blocks are (batch, count, n, n); `right` and z are (batch, count, n). Each level eliminates
    every other unknown by a QR factorisation of the two equations that hold it, which is stable
    however fast solutions grow or decay (Wright, SIAM J. Sci. Stat. Comput. 13, 1992).
    A singular member spoils only itself.
    """
    count, size = right.shape[1:]
    if count == 1:
        return torch.linalg.solve_ex(own + following, right[..., None]).result[..., 0]
    paired = count - count % 2
    even, odd, none = slice(0, paired, 2), slice(1, paired, 2), torch.zeros_like(own[:, 1::2])
    # The columns are those of the odd unknown, the one before it, the one after it, and the right.
    upper = torch.cat([following[:, even], own[:, even], none, right[:, even, :, None]], dim=-1)
    lower = torch.cat([own[:, odd], none, following[:, odd], right[:, odd, :, None]], dim=-1)
    triangle = torch.linalg.qr(torch.cat([upper, lower], dim=-2), mode="r").R
    pivots, others = triangle[..., :size, :size], triangle[..., :size, size:]
    reduced = triangle[..., size:, size:]
    kept = solve_cyclic(
        torch.cat([reduced[..., :size], own[:, paired:]], dim=1),
        torch.cat([reduced[..., size:-1], following[:, paired:]], dim=1),
        torch.cat([reduced[..., -1], right[:, paired:]], dim=1),
    )
    neighbours = torch.cat([kept, kept.roll(-1, 1)], dim=-1)[:, : paired // 2, :, None]
    rest = others[..., -1:] - others[..., :-1] @ neighbours
    solution = torch.empty_like(right)
    solution[:, ::2] = kept
    solution[:, 1::2] = torch.linalg.solve_triangular(pivots, rest, upper=True)[..., 0]
    return solution
