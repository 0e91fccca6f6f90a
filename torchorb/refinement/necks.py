"""How far a true orbit can be from a curve whose gaps have closed, where errors are amplified.

A component that falls to 1e-12 and recovers, like a population or the distance from a canard,
recovers at a time that no residual above 1e-12 can fix. The curve need not slow down there. Such a
neck shows as a direction in which the curve can be moved at almost no cost, beyond those of its
family, and which vanishes along part of it. A family that a symmetry or an integral adds is as
soft, but moves all of the curve, and leads to other true orbits.
"""

import torch
from torch import Tensor

from torchorb.linalg.cg import dot
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem

_ROUNDS = 4
_STIFF = 1e-3  # a singular value from which on errors are amplified too little to matter
_VANISHING = 1e-4
_AWAY = 0.1  # of the largest distance from the ends; nearer to them every direction vanishes


def _softest(model: Model, count: int) -> tuple[Tensor, float]:
    """That many orthonormal steps, (count, size), by rising singular value; and the last value.

    The preconditioner is exact but for a small ridge, so each round leaves only what is softer.
    """
    generator = torch.Generator().manual_seed(0)
    block = torch.randn(count, model.downhill.shape[1], dtype=torch.float64, generator=generator)
    block = block.to(model.downhill)
    for _ in range(_ROUNDS):
        block = torch.cat([model.precondition(each) for each in block.split(1)])
        block = torch.linalg.qr(block.T).Q.T
    for _ in range(2):  # the same iteration, in a form that corrects its own rounding
        block = block - torch.cat([model.precondition(model.normal(v)) for v in block.split(1)])
        block = torch.linalg.qr(block.T).Q.T
    images = torch.cat([model.normal(each) for each in block.split(1)])
    squares, mixtures = torch.linalg.eigh((block @ images.T).nan_to_num(1.0, 1.0, 1.0))
    return mixtures.T @ block, float(squares[-1].clamp_min(1e-40).sqrt())


def _vanishes_somewhere(point: Iterate, changes: Tensor, flow: Tensor) -> bool:
    """Whether some mixture of the flow and of changes, (count, nodes, size), does on the way."""
    if len(changes) >= changes.shape[-1]:
        return True
    x = point.balanced(point.x)[0]
    away = torch.minimum(*((x[1:-1] - end).norm(dim=-1) for end in x[[0, -1]]))
    is_away = away >= _AWAY * away.max()
    along = torch.nn.functional.normalize(flow, dim=-1, eps=1e-300)
    across = changes - along * (changes * along).sum(-1, keepdim=True)
    across = across / changes.norm(dim=-1).amax(1)[:, None, None]
    return bool(torch.linalg.svdvals(across[:, is_away].transpose(0, 1))[:, -1].min() < _VANISHING)


def hidden_error(problem: CurveProblem, point: Iterate, family: int, local_error: float) -> float:
    """Relative to the extent, for one curve on elements whose coordinates are all coupled.

    Along a direction with singular value σ, the solve may have stopped short by the residual's part
    there over σ; and the mesh's own `local_error` τ moves the least cost by up to (τ / σ)².
    """
    model = problem.model(point, torch.zeros_like(point.cost))
    steps, sigma = _softest(model, family + 1)
    if sigma > _STIFF:
        return 0.0
    size, weights = problem.field.size, problem.scheme.node_weights(point)
    changes = steps[:, : len(weights) * size].unflatten(1, (-1, size)) / weights
    free = problem.named(point.values, point.terms)
    flow = point.balanced(problem.field.rhs(point.x[:, 1:-1], free))[0]
    if not _vanishes_somewhere(point, changes, flow):
        return 0.0
    short = float(dot(steps[-1:], model.downhill).abs() / point.extent()) / sigma**2
    return short + (local_error / sigma) ** 2
