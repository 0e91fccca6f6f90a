"""Whether an orbit would survive a small change of its equation.

A curve can meet any tolerance without an orbit near it, by resting beside a third state or by
wandering for long. Some smooth forcing then cannot be undone by any small change of the curve,
while on an orbit whose manifolds cross, every one can. This needs no count of dimensions.
"""

import torch
from torch import Tensor

from torchorb.linalg.cg import conjugate_gradients
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.on_elements import SMOOTH_TERMS
from torchorb.solvers.segments import SegmentProblem, elements_of

_DAMPING = 1e-10
_ROUNDS = 5
_KEPT = 0.5  # of a forcing: about 1 for an obstruction, and 0.1 for what the mesh cannot follow


def is_transversal(problem: SegmentProblem, point: Iterate, mask: Tensor, allowed: int) -> bool:
    """With no more than `allowed` obstructions, as conserved quantities bring.

    Power iteration finds the smooth forcings, in the coordinates of the mask, that least squares
    leaves alone.
    """
    model, maps = problem.linear(point, torch.full_like(point.cost, _DAMPING))
    mesh, count = elements_of(point), point.residual.numel()
    low, width = mesh.rule.modal[:, :SMOOTH_TERMS], problem.rows(point).shape[1]

    def smooth(rows: Tensor) -> Tensor:
        inner = low @ low.T @ rows[:, :count].reshape(len(rows), mesh.elements, -1, len(mask))
        return torch.nn.functional.pad((inner * mask).flatten(1), (0, width - count))

    def left_alone(forcing: Tensor) -> Tensor:
        right = maps.adjoint(forcing[None])
        step, _ = conjugate_gradients(model.normal, model.precondition, right, 1e-4, 400)
        return forcing - maps.tangent(step)[0]

    generator = torch.Generator().manual_seed(0)
    block = torch.randn(allowed + 1, width, dtype=torch.float64, generator=generator)
    block = smooth(block.to(point.x))
    for _ in range(_ROUNDS):
        block = smooth(torch.stack([left_alone(each) for each in torch.linalg.qr(block.T).Q.T]))
        if not block.isfinite().all() or torch.linalg.svdvals(block)[-1] > _KEPT:
            return False
    return True
