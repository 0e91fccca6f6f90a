"""The directions in which curves can be moved at least cost to their linearised equation.

A block holds several vectors for each member: (batch, count, size).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.linalg.cg import Operator, conjugate_gradients
from torchorb.linalg.tridiagonal import factored
from torchorb.solvers.iterate import Iterate, times_vectors
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.drift import Drift
from torchorb.solvers.schemes.drift_preconditioner import LeadingDrift

_ROUNDS = 4  # of inverse iteration; a soft direction is decades softer than the next
_RIDGE = 1e-13  # keeps the factors definite along exact null directions
# For relaxing a rough direction, which is done twice over to correct the first solve's error.
_CG_TOLERANCE, _CG_ITERATIONS, _CORRECTIONS = 1e-4, 150, 2
_AT_REST = 1e-4  # of the extent: a section this near an end stays where that is
_DRIFT_JUMP = 0.01
"""The weight of a jump in the phase of such sections. A drift then has a gain of 100, too little
for a neck, and what is left of other changes in a tail is hardly charged."""


def applied(operator: Operator, block: Tensor) -> Tensor:
    # A solver may return a buffer that its next call overwrites.
    return torch.stack([operator(vectors.contiguous()).clone() for vectors in block.unbind(1)], 1)


def orthonormal(block: Tensor) -> Tensor:
    """Rows with the same span, of which each leading few span what they did."""
    return torch.linalg.qr(block.mT).Q.mT


def _first_inner(point: Iterate) -> int:
    """Where the inner nodes begin in a step, which holds the first node too if that is free."""
    return point.x.shape[-1] if point.terms.conditions is not None else 0


def as_steps(problem: CurveProblem, model: Model, changes: Tensor) -> Tensor:
    """Changes of the inner nodes, (batch, count, nodes, size), as a block of the model's steps."""
    steps, start = (
        (changes * problem.scheme.node_weights(model.point)).flatten(2),
        _first_inner(model.point),
    )
    return pad(steps, (start, model.downhill.shape[1] - start - steps.shape[2]))


def as_changes(problem: CurveProblem, model: Model, steps: Tensor) -> Tensor:
    """The reverse of `as_steps`."""
    weights, size = problem.scheme.node_weights(model.point), problem.field.size
    inner = steps.narrow(2, _first_inner(model.point), len(weights) * size)
    return inner.unflatten(2, (-1, size)) / weights


def _dominant(inverse: Operator, count: int, like: Tensor) -> Tensor:
    """The vectors that an operator on tensors `like` (batch, size) stretches most."""
    generator = torch.Generator().manual_seed(0)
    block = torch.randn(count, like.shape[1], dtype=torch.float64, generator=generator).to(like)
    block = block.expand(len(like), -1, -1)
    for _ in range(_ROUNDS):
        block = orthonormal(applied(inverse, block))
    return block


def by_softness(model: Model, block: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal steps with the span of a block, and their singular values, which rise."""
    block = orthonormal(block)
    products = (block @ applied(model.normal, block).mT).nan_to_num(1.0, 1.0, 1.0)
    squares, mixtures = torch.linalg.eigh(products)
    return mixtures.mT @ block, squares.clamp_min(1e-40).sqrt()


def by_inverse_iteration(model: Model, count: int) -> Tensor:
    """The softest steps, where the preconditioner is exact but for a small ridge."""
    block = _dominant(model.precondition, count, model.downhill)
    for _ in range(2):  # the same iteration, in a form that corrects its own rounding
        block = orthonormal(block - applied(lambda v: model.precondition(model.normal(v)), block))
    return block


def lets_destination_shift(problem: CurveProblem, point: Iterate) -> bool:
    """Whether `by_trapezoids` does."""
    return bool(problem.shift_axes) and point.terms.conditions is None


def _with_drift(problem: CurveProblem, point: Iterate, blocks: Tensor) -> tuple[Tensor, ...]:
    """Blocks that are exact on the group tangents; for each interval, the rows that give the phases
    at its left and right, where the curve is at rest; and the rows that hold the last node.

    Over a long interval the rule's scaled rows make a drift nearly free, which would pass for a
    neck. The last node may shift, unless the origin has no phase to fix that of the whole curve.
    """
    field, size = problem.field, blocks.shape[-1]
    drift = Drift.at(point, field, problem.shift_axes, torch.ones_like(point.cost))
    plain = field.linearize(point.x[:, 1:-1], problem.named(point.values, point.terms)).tangent
    seen = LeadingDrift(drift, blocks, lambda v: point.balanced(plain(point.plain(v))))
    x = point.balanced(point.x)
    away = torch.minimum(*((x[:, 1:-1] - x[:, end, None]).norm(dim=-1) for end in (0, -1)))
    rests = away.unfold(1, 2, 1).amax(2) < _AT_REST * point.extent()[:, None]
    phases = seen.duals * seen.tangents.norm(dim=-1, keepdim=True)
    weights = _DRIFT_JUMP * rests[..., None, None].to(x.dtype)
    fixed = seen.duals[:, 0] @ seen.tangents[:, 0].mT
    free = seen.tangents[:, -1].mT @ fixed @ seen.duals[:, -1]
    last = torch.eye(size, dtype=x.dtype, device=x.device) - free
    return seen.blocks, weights * phases[:, :-1], weights * phases[:, 1:], last


def by_trapezoids(problem: CurveProblem, point: Iterate, count: int) -> tuple[Tensor, Tensor]:
    """The softest changes of the inner nodes, (batch, count, nodes, size), and their gains.

    A gain is max |v| over the sum of the jumps v_j+1 - v_j - h (A_j v_j + A_j+1 v_j+1) / 2, on the
    coupled coordinates and with v = 0 outside. This costs one factorisation on any mesh. It is only
    second-order accurate, but unlike a preconditioner it keeps what is exponentially small so.
    """
    field, size = problem.field, problem.scheme.coupled
    blocks = problem.blocks(point, point.x[:, 1:-1], size)
    halves = point.mesh.times()[:, 1:-1].diff()[..., None, None] / 2
    unit = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    last, phases = unit, []
    if lets_destination_shift(problem, point):
        blocks, *phases, last = _with_drift(problem, point, blocks)
    before, after = -unit - halves * blocks[:, :-1], unit - halves * blocks[:, 1:]
    del blocks
    scales = (before.square().sum(-1, keepdim=True) + after.square().sum(-1, keepdim=True)).rsqrt()
    before, after = before.mul_(scales), after.mul_(scales)
    if phases:
        before, after = torch.cat([before, -phases[0]], 2), torch.cat([after, phases[1]], 2)
    diagonal = pad(before.mT @ before, (0, 0, 0, 0, 0, 1))
    diagonal[:, 1:] += after.mT @ after
    diagonal[:, 0] += unit
    diagonal[:, -1] += last.mT @ last
    factors, shape = (
        factored(diagonal.add_(_RIDGE * unit), before.mT @ after),
        (len(point), -1, size),
    )
    like = diagonal[..., 0].flatten(1)
    changes = _dominant(lambda v: factors.solve(v.view(shape)).flatten(1), count, like)

    def jumps(flat: Tensor) -> Tensor:
        v = flat.view(shape)
        inner = times_vectors(before, v[:, :-1]) + times_vectors(after, v[:, 1:])
        ends = torch.cat([v[:, :1], v[:, -1:] @ last.mT], dim=1)
        return torch.cat([inner, pad(ends, (0, inner.shape[2] - size))], dim=1)

    rows = applied(jumps, changes)
    mixtures = torch.linalg.svd(rows.flatten(2).nan_to_num(1.0), full_matrices=False).U.flip(2).mT
    changes = (mixtures @ changes).unflatten(2, (-1, size))
    rows = (mixtures @ rows.flatten(2)).view_as(rows)
    gains = changes.norm(dim=-1).amax(2) / rows.norm(dim=-1).sum(2)
    return pad(changes, (0, field.size - size)), gains


def relaxed(model: Model, block: Tensor, held: Tensor) -> Tensor:
    """The steps of least cost that have the same parts as the block's along all of it and `held`.

    If a soft direction is near a rough one, this finds it. Holding those parts takes the soft
    directions out of the equations, so CG needs no more steps than usual.
    """
    basis = orthonormal(torch.cat([held, block], dim=1))

    def across(v: Tensor) -> Tensor:
        return v - (v[:, None] @ basis.mT @ basis)[:, 0]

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

    return applied(relax, basis[:, held.shape[1] :])
