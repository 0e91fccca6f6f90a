"""An exact solve for the slow modes in the tails of the rational grid.

Where an interval is about as long as a slow mode's period, or where A is far from normal, some
rough changes cost collocation a small share of what they cost the two-point rule. Those changes lie
in the slow invariant subspace of an end, on a few dozen sections. Solving for them directly, and
adding that to the preconditioner, removes its small eigenvalues (additive Schwarz).
"""

import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.linalg.cg import Operator
from torchorb.meshes.rational import RationalMesh
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member

_MOST_MODES = 10  # the solve costs their number cubed
_REACH = 2.4
"""Times √M: the sections of a tail. An interval is a period long near the section √(M S |λ|) / π,
and S |λ| is of order ten."""
_ROUNDS = 6  # of inverse iteration
_ROUNDING = 1e-10  # of the diagonal, to keep it positive where vectors are nearly dependent


def slow_modes(
    blocks: Tensor, time_scale: Tensor, following: Linearization | None, size: int
) -> Iterator[Tensor]:
    """Vectors (batch, sections, size) that span the slow subspace of the nearer end.

    That is taken to be a third of the coupled coordinates, whose `blocks` are (batch, M, K, K).
    """
    sections, coupled = blocks.shape[1:3]
    unit = torch.eye(coupled, dtype=blocks.dtype, device=blocks.device)
    # The shift keeps a neutral direction from making the blocks singular.
    shifted = blocks[:, :: sections - 1] - per_member(1e-6 / time_scale)[..., None] * unit
    inverse = torch.linalg.inv_ex(shifted).inverse.nan_to_num(0, 0, 0)
    modes = inverse[..., : min(math.ceil(coupled / 3), _MOST_MODES)]
    for _ in range(_ROUNDS):
        modes = torch.linalg.qr(inverse @ modes).Q
    nearer = (torch.arange(sections, device=blocks.device) >= sections // 2).long()
    for mode in modes.unbind(-1):
        mode = mode.index_select(1, nearer)
        if following:
            mode = torch.cat([mode, following.tangent(mode)], dim=-1)
        yield pad(mode, (0, size - mode.shape[-1]))


def with_tails(
    inverse: Operator,
    mesh: RationalMesh,
    changes: Iterable[Tensor],
    tangent: Operator,
    damped: Callable[[Tensor], Tensor],
    tooth: Tensor,
) -> Operator:
    """Add to an inverse, on (batch, sections, size), the exact one for each tail among multiples
    of some changes at each of its sections.

    `tangent` is A, `damped` the damping, and `tooth` the sawtooth's row, (batch, 1, sections). For
    u at section j and v at k, LᵀL is (DᵀD)_jk u·v - D_jk A u·v - D_kj u·A v + δ_jk A u·A v.
    """
    sections, rate = mesh.sections, (1 / mesh.scale)[:, None, None, None]
    count = max(1, min(round(_REACH * sections**0.5), sections // 4))

    def tails(x: Tensor) -> Tensor:
        """(batch, sections, ...) -> (batch, 2, count, ...), as a view."""
        return x.unfold(1, count, sections - count).movedim(-1, 2)

    parts = [[tails(each).clone() for each in (u, tangent(u), damped(u))] for u in changes]
    vectors, images, held = (torch.stack(each, dim=3) for each in zip(*parts, strict=True))
    flat, shape = vectors.flatten(2, 3), (*vectors.shape[:4], *vectors.shape[2:4])
    columns = tails(mesh.grid.weighted_derivative.matrix.T[None])[0]
    teeth = tails(tooth.mT)
    squares = columns @ columns.mT * rate**2 + teeth * teeth.mT
    slopes = torch.stack([columns[0, :, :count], columns[1, :, -count:]]).mT * rate
    normal = (flat @ flat.mT).view(shape).mul_(squares[:, :, :, None, :, None])
    cross = (images.flatten(2, 3) @ flat.mT).view(shape).mul_(slopes[:, :, :, None, :, None])
    own = images @ images.mT + vectors @ held.mT
    normal.diagonal(dim1=2, dim2=4).add_(own.movedim(2, -1))
    normal, cross = (each.flatten(4).flatten(2, 3) for each in (normal, cross))
    diagonal = normal.sub_(cross).sub_(cross.mT).diagonal(dim1=2, dim2=3)
    diagonal.mul_(1 + _ROUNDING).add_(diagonal < 1e-200)  # a uniform end has no group tangent
    lower = torch.linalg.cholesky_ex(normal).L

    def apply(r: Tensor) -> Tensor:
        right = (vectors * tails(r)[..., None, :]).sum(-1).view(r.shape[0], 2, -1, 1)
        half = torch.linalg.solve_triangular(lower, right, upper=False)
        amounts = torch.linalg.solve_triangular(lower.mT, half, upper=True)
        z = inverse(r)
        tails(z).add_((vectors * amounts.reshape(*shape[:4], 1)).sum(3))
        return z

    return apply
