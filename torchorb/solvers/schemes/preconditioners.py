"""Approximate inverses of LᵀL + μ on the rational grid, with L = A(s) - d/ds."""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.base import Elimination
from torchorb.linalg.cg import Operator
from torchorb.linalg.tridiagonal import factored
from torchorb.meshes.chebyshev import TimeGrid
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member


@lru_cache(maxsize=8)
def _signs(rows: int, size: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return (2.0 * torch.randint(2, (rows, size), generator=generator) - 1).to(device, torch.float64)


def column_squares(adjoint: Operator, rates: Tensor, like: Tensor) -> Tensor:
    """An estimate of the diagonal of AᵀA, averaged over sections: (batch, 1, size).

    The stiff part is known; the rest is sampled with one random vector per section.
    """
    probe = _signs(like.shape[1], like.shape[2], like.device).expand_as(like).contiguous()
    rest = torch.addcmul(adjoint(probe), rates, probe, value=-1)
    return rest.square().mean(1, keepdim=True) + rates.square()


def diagonal_in_space(grid: TimeGrid, scale: Tensor, shift: Tensor) -> Operator:
    """The exact inverse of DᵀD + shift, for a shift (batch, 1, size) that is constant in time."""
    values, vectors = grid.eigensystem
    gain = 1 / (values / per_member(scale) ** 2 + shift)
    return lambda r: vectors @ (vectors.T @ r).mul_(gain)


def pointwise(grid: TimeGrid, scale: Tensor, shift: Tensor) -> Operator:
    """The same for coordinates so stiff that the diagonal of DᵀD stands in for all of it."""
    gain = 1 / (3.3 / (grid.weights[:, None] * per_member(scale)) ** 2 + shift)
    return lambda r: gain * r


def coupled(
    grid: TimeGrid,
    scale: Tensor,
    blocks: Tensor,
    damping: Tensor,
    row_scaling: Tensor | None = None,
    spared: tuple[Tensor, Tensor] | None = None,
) -> Operator:
    """Invert a two-point version of the problem on the K leading coordinates.

    `blocks` is A at each section, (batch, M, K, K). With a = A_j v_j and b = A_j+1 v_j+1, an
    interval of length h costs h |(v_j+1 - v_j) / h - (a + b) / 2|² + h γ |b - a|². The first is
    second-order accurate but blind to a sawtooth; γ rises from 0 to 1/4 as h |A| grows, which
    restores the sawtooth's cost in stiff rows and in the long intervals of the tails.
    Both terms are taken after the matrices `row_scaling`, (batch, 1, K, K), if there are any.
    The damping is μ (I - Uᵀ V), if any U and V are `spared`: (batch, M, rank, K).
    """
    weights = grid.weights * scale[:, None]
    roots = weights.sqrt()
    spans = torch.cat([weights[:, :1], roots[:, 1:] * roots[:, :-1], weights[:, -1:]], dim=1)
    rows = blocks.square().sum(-1)
    stiffness = torch.cat([rows[:, :1], rows], dim=1) * spans[..., None] ** 2
    extra = stiffness / (stiffness + 50)  # 4γ
    own, shared = (1 + extra) * spans[..., None] / 4, (1 - extra) * spans[..., None] / 4

    mass, drift = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device), blocks
    if row_scaling is not None:
        mass, blocks = row_scaling.mT @ row_scaling, row_scaling @ blocks
        drift = row_scaling.mT @ blocks
    inverse = 1 / spans[..., None, None]
    diagonal = blocks.mT @ ((own[:, 1:] + own[:, :-1])[..., None] * blocks)
    diagonal.addcmul_(inverse[:, 1:] + inverse[:, :-1], mass)
    if spared is not None:
        rows = spared[0] * (damping[:, None] * weights)[..., None, None]
        for left, right in zip(rows.unbind(2), spared[1].unbind(2), strict=True):
            diagonal.addcmul_(left[..., None], right[..., None, :], value=-1)
    # The last factor outweighs rounding, which could otherwise make a stiff block indefinite.
    diagonal.diagonal(dim1=-2, dim2=-1).add_((damping[:, None] * weights)[..., None]).mul_(
        1 + 1e-14
    )
    upper = blocks[:, :-1].mT @ (shared[:, 1:-1, :, None] * blocks[:, 1:])
    upper.add_(drift[:, 1:] - drift[:, :-1].mT, alpha=0.5).addcmul_(
        inverse[:, 1:-1], mass, value=-1
    )
    factors, roots = factored(diagonal, upper), roots[..., None]
    return lambda r: roots * factors.solve(roots * r)


def joined(
    leading: Operator, rest: Operator, count: int, following: Linearization | None
) -> Operator:
    """Apply one operator to the leading coordinates and another to the remainder.

    `following` maps the leading coordinates to the first of the others, or to all, as these respond
    at once. Without it, the residual that a smooth step leaves in those stiff rows would dominate.
    """

    def apply(r: Tensor) -> Tensor:
        first, others = r[..., :count], r[..., count:]
        if following is None:
            return torch.cat([leading(first), rest(others)], dim=-1)
        lead, remainder = leading(first + following.adjoint(others)), rest(others)
        response = following.tangent(lead)
        remainder[..., : response.shape[-1]] += response
        return torch.cat([lead, remainder], dim=-1)

    return apply


def following_blocks(blocks: Tensor, rates: Tensor) -> Linearization:
    """From the next F rows of A, (batch, M, F, K), and the rates of all the other coordinates."""
    rows = blocks.shape[2]
    blocks = blocks / rates[..., :rows, None].abs()
    return Linearization(
        lambda lead: (lead[..., None, :] @ blocks.mT)[..., 0, :],
        lambda r: (r[..., None, :rows] @ blocks)[..., 0, :],
    )


def following_everywhere(along: Linearization, count: int, rates: Tensor) -> Linearization:
    """The same for all rows, at the price of two more products with A."""
    gain = 1 / rates.abs()
    return Linearization(
        lambda lead: along.tangent(pad(lead, (0, rates.shape[-1])))[..., count:] * gain,
        lambda r: along.adjoint(pad(r * gain, (count, 0)))[..., :count],
    )


def after_elimination(
    leading: Operator, others: Elimination, squares: Tensor | float = 1.0
) -> Operator:
    """Where the others relax at once, and `leading` knows of their feedback.

    `squares` are those of the weights of the others' rows.
    """
    (inverse, transposed), count = others.inverse, others.feedback.shape[-1]
    return joined(leading, lambda r: inverse(transposed(r) / squares), count, others.following)


def rough_inverse(
    leading: Callable[[Tensor, Tensor], Tensor], others: Elimination, weights: Tensor | float = 1.0
) -> Callable[[Tensor, Tensor], Tensor]:
    """`Rows.guess`, from one for the leading coordinates that knows of the others' feedback.

    Rows are (batch, sections or more, size), and `weights` those of the others' rows. What the
    others' own residual does to the leading rows is left to the next iteration.
    """
    count = others.feedback.shape[-1]

    def guess(rows: Tensor, centre: Tensor) -> Tensor:
        lead = leading(rows[..., :count], centre.view(len(rows), -1, count))
        rest = others.inverse.tangent(rows[:, : lead.shape[1], count:] / weights)
        return torch.cat([lead, rest.add_(others.following.tangent(lead))], dim=-1).flatten(1)

    return guess
