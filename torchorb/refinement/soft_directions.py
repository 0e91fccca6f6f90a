"""The directions in which a curve can be moved at least cost to its linearised equation."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.linalg.cg import Operator, conjugate_gradients
from torchorb.linalg.tridiagonal import factored
from torchorb.solvers.iterate import Iterate, times_vectors
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem

_ROUNDS = 4
_RIDGE = 1e-13
_CG_TOLERANCE, _CG_ITERATIONS, _CORRECTIONS = 1e-4, 150, 2


def _each(operator: Operator, block: Tensor) -> Tensor:
    # A solver may return a buffer that its next call overwrites.
    return torch.cat([operator(vector).clone() for vector in block.split(1)])


def orthonormal(block: Tensor) -> Tensor:
    """Rows with the same span, of which each leading few span what they did."""
    return torch.linalg.qr(block.T).Q.T


def _dominant(inverse: Operator, count: int, like: Tensor) -> Tensor:
    """The vectors that an operator on tensors `like` (1, size) stretches most: (count, size)."""
    generator = torch.Generator().manual_seed(0)
    block = torch.randn(count, like.shape[1], dtype=torch.float64, generator=generator).to(like)
    for _ in range(_ROUNDS):
        block = orthonormal(_each(inverse, block))
    return block


def by_softness(model: Model, block: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal steps with the span of a block, and their singular values, which rise."""
    block = orthonormal(block)
    products = (block @ _each(model.normal, block).T).nan_to_num(1.0, 1.0, 1.0)
    squares, mixtures = torch.linalg.eigh(products)
    return mixtures.T @ block, squares.clamp_min(1e-40).sqrt()


def by_inverse_iteration(model: Model, count: int) -> Tensor:
    """The softest steps, (count, size), where the preconditioner is exact but for a small ridge."""
    block = _dominant(model.precondition, count, model.downhill)
    for _ in range(2):  # the same iteration, in a form that corrects its own rounding
        block = orthonormal(block - _each(lambda v: model.precondition(model.normal(v)), block))
    return block


def by_trapezoids(problem: CurveProblem, point: Iterate, count: int) -> tuple[Tensor, Tensor]:
    """The softest changes of the inner nodes, (count, nodes, size), and how much each amplifies.

    That is max |v| over the sum of the jumps v_j+1 - v_j - h (A_j v_j + A_j+1 v_j+1) / 2, on the
    coupled coordinates and with v = 0 outside. This costs one factorisation on any mesh. It is only
    second-order accurate, but unlike a preconditioner it keeps what is exponentially small so.
    """
    field, size = problem.field, problem.scheme.coupled
    blocks = problem.blocks(point, point.x[:, 1:-1], size)
    halves = point.mesh.times()[:, 1:-1].diff()[..., None, None] / 2
    unit = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    before, after = -unit - halves * blocks[:, :-1], unit - halves * blocks[:, 1:]
    del blocks
    scales = (before.square().sum(-1, keepdim=True) + after.square().sum(-1, keepdim=True)).rsqrt()
    before, after = before.mul_(scales), after.mul_(scales)
    diagonal = pad(before.mT @ before, (0, 0, 0, 0, 0, 1))
    diagonal[:, 1:] += after.mT @ after
    diagonal[:, :: diagonal.shape[1] - 1] += unit
    factors, shape = factored(diagonal.add_(_RIDGE * unit), before.mT @ after), (1, -1, size)
    like = diagonal[..., 0].flatten(1)
    changes = _dominant(lambda v: factors.solve(v.view(shape)).flatten(1), count, like)

    def jumps(flat: Tensor) -> Tensor:
        v = flat.view(shape)
        inner = times_vectors(before, v[:, :-1]) + times_vectors(after, v[:, 1:])
        return torch.cat([v[:, :1], inner, v[:, -1:]], dim=1)

    rows = _each(jumps, changes.contiguous())
    mixtures = torch.linalg.svd(rows.flatten(1).nan_to_num(1.0), full_matrices=False).U.flip(1).T
    changes = (mixtures @ changes).view(count, -1, size)
    rows = (mixtures @ rows.flatten(1)).view_as(rows)
    gains = changes.norm(dim=-1).amax(1) / rows.norm(dim=-1).sum(1)
    return pad(changes, (0, field.size - size)), gains


def relaxed(model: Model, block: Tensor, held: Tensor) -> Tensor:
    """The steps of least cost that have the same parts as the block's along all of it and `held`.

    If a soft direction is near a rough one, this finds it. Holding those parts takes the soft
    directions out of the equations, so CG needs no more steps than usual.
    """
    basis = orthonormal(torch.cat([held, block]))

    def across(v: Tensor) -> Tensor:
        return v - (v @ basis.T) @ basis

    def relax(v: Tensor) -> Tensor:
        for _ in range(_CORRECTIONS):
            change, _ = conjugate_gradients(
                lambda z: across(model.normal(z)),
                lambda r: across(model.precondition(across(r))),
                across(model.normal(v)),
                _CG_TOLERANCE,
                _CG_ITERATIONS,
            )
            v = v - change
        return v

    return _each(relax, basis[len(held) :])
