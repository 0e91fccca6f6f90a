"""How far a true orbit can be from a curve whose gaps have closed, where errors are amplified.

A component that falls to 1e-12 and recovers, like a population or the distance from a canard,
recovers at a time that no residual above 1e-12 can fix. The curve need not slow down there. Such a
neck shows as a direction in which the curve can be moved at almost no cost, beyond those of its
family, and which vanishes along part of it. A family that a symmetry or an integral adds is as
soft, but moves all of the curve, and leads to other true orbits.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchorb.linalg.cg import dot
from torchorb.refinement import soft_directions
from torchorb.refinement.setup import has_exact_steps
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem

_STIFF = 1e-3  # a singular value from which on errors are amplified too little to matter
_DISTINCT = 0.1  # the sine of an angle to the flow, above what the trapezoidal rule errs by
_VANISHING = 1e-4
_AWAY = 0.1  # of the largest distance from the ends; nearer to them every direction vanishes


def _vanishes_somewhere(point: Iterate, changes: Tensor, flow: Tensor) -> bool:
    """Whether some mixture of the flow and of changes, (count, nodes, size), does on the way."""
    if len(changes) >= changes.shape[-1]:
        return True
    x = point.balanced(point.x)[0]
    away = torch.minimum(*((x[1:-1] - end).norm(dim=-1) for end in x[[0, -1]]))
    is_away = away >= _AWAY * away.max()
    along = normalize(flow, dim=-1, eps=1e-300)
    across = changes - along * (changes * along).sum(-1, keepdim=True)
    across = across / changes.norm(dim=-1).amax(1)[:, None, None]
    return bool(torch.linalg.svdvals(across[:, is_away].transpose(0, 1))[:, -1].min() < _VANISHING)


def _suspects(problem: CurveProblem, point: Iterate, flow: Tensor, family: int) -> Tensor | None:
    """Rough soft changes other than the flow, (family + 1, nodes, size), if the family has fewer.

    The rough rule holds the parameters and the ends, so it misses those members that move them.
    """
    changes, gains = soft_directions.by_trapezoids(problem, point, family + 2)
    flat, along = changes.flatten(1), normalize(flow.flatten(), dim=0)
    across = flat - (flat @ along)[:, None] * along
    soft = int((torch.linalg.svdvals(across[gains > 1 / _STIFF]) > _DISTINCT).sum())
    if soft <= max(0, family - len(problem.free) - len(problem.shift_axes)):
        return None
    kept = torch.arange(len(flat), device=flat.device) != (flat @ along).abs().argmax()
    return changes[kept]


def _softest(
    problem: CurveProblem, point: Iterate, flow: Tensor, family: int
) -> tuple[Model, Tensor] | None:
    """The model and its softest steps, one more than the family has; None if that one is stiff."""
    undamped = torch.zeros_like(point.cost)
    if has_exact_steps(problem):
        model = problem.model(point, undamped)
        return model, soft_directions.by_inverse_iteration(model, family + 1)
    if (suspects := _suspects(problem, point, flow, family)) is None:
        return None
    model = problem.model(point, undamped)
    steps = (torch.cat([flow[None], suspects]) * problem.scheme.node_weights(point)).flatten(1)
    steps = pad(steps, (0, model.downhill.shape[1] - steps.shape[1]))
    return model, soft_directions.relaxed(model, steps[1:], steps[:1])


def hidden_error(problem: CurveProblem, point: Iterate, family: int, local_error: float) -> float:
    """Relative to the extent, for one curve in a family of that dimension.

    Along a direction with singular value σ, the solve may have stopped short by the residual's part
    there over σ; and the grids' own `local_error` τ moves the least cost by up to (τ / σ)².
    """
    flow = problem.flow(point)[0]
    if (softest := _softest(problem, point, flow, family)) is None:
        return 0.0
    model = softest[0]
    steps, values = soft_directions.by_softness(*softest)
    sigma = float(values[-1] / problem.scheme.damping_unit(point).sqrt())
    if sigma > _STIFF:
        return 0.0
    size, weights = problem.field.size, problem.scheme.node_weights(point)
    changes = steps[:, : len(weights) * size].unflatten(1, (-1, size)) / weights
    if not _vanishes_somewhere(point, changes, flow):
        return 0.0
    length = dot(steps[-1:], model.downhill).abs() / values[-1] ** 2
    # Against exact orbits the peak alone reads low, so it may raise the estimate but not lower it.
    short = float(length * changes[-1].norm(dim=-1).max().clamp_min(1) / point.extent())
    return short + (local_error / sigma) ** 2
