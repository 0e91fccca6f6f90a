"""Whether a truncated orbit would survive a small change of its equation.

A curve can meet any tolerance without an orbit near it, by resting beside a third state or by
wandering for long. Some smooth forcing then cannot be undone by any small change of the curve,
while on an orbit whose manifolds cross, every one can. This needs no count of dimensions.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.linalg.cg import Operator, conjugate_gradients
from torchorb.refinement.estimates.soft_directions import applied, orthonormal
from torchorb.refinement.phases import has_exact_steps
from torchorb.runtime.autodiff import Linearization
from torchorb.solvers.boundaries.free import elements_of, on_elements_only
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.elements import SMOOTH_TERMS, OnElements

_DAMPING = 1e-10  # keeps the normal equations definite within a family of orbits
# With this a stretch of 1 % weighs as much as moving a node by the curve's size. That is dearer
# than a delay of any smooth curve, so resting longer beside a third state gets no easier.
_STRETCH_DAMPING = 1e4 * _DAMPING
_ROUNDS = 5  # of power iteration, each of which gains a factor of ten on the mesh's own misfit
_KEPT = 0.5  # of a forcing: about 1 for an obstruction, and 0.1 for what the mesh cannot follow
_NOTHING = 1e-9  # of a random forcing; its part along an obstruction is so small once in 10⁷ draws


def are_transversal(problem: CurveProblem, point: Iterate, masks: Tensor, allowed: int) -> Tensor:
    """For each member, whether it has no more obstructions than conserved quantities bring.

    Power iteration finds the smooth forcings that least squares leaves alone, in the coordinates
    that the (batch, size) masks keep.
    """
    crosses = torch.zeros_like(point.cost, dtype=torch.bool)
    if has_exact_steps(problem):
        # The search for necks has factored this model. Any step that undoes a forcing proves the
        # point, but where the model is singular, as at a fold, its inverse may find none.
        crosses = _undoes_forcings(*problem.undamped(point), masks, allowed)
    if len(rows := (~crosses).nonzero()[:, 0]):  # host read
        own = point if len(rows) == len(point) else point.select(rows)
        damped = problem.linear(own, torch.full_like(own.cost, _DAMPING))
        crosses[rows] = _undoes_forcings(*damped, masks[rows], allowed)
    if has_exact_steps(problem) and len(rows := (~crosses).nonzero()[:, 0]):  # host read
        # A slight delay of a sharp jump is a large change of the nodes, but a small stretch.
        scheme = OnElements(problem.field, problem.scheme.coupled, True, _STRETCH_DAMPING)
        damping = torch.full_like(point.cost[rows], _DAMPING)
        model, maps = replace(problem, scheme=scheme).linear(point.select(rows), damping)
        project = on_elements_only(model.point, scheme.without_stretches(model.point, damping)[1])
        crosses[rows] = _undoes_forcings(model, maps, masks[rows], allowed, project)
    return crosses


def _undoes_forcings(
    model: Model,
    maps: Linearization | None,
    masks: Tensor,
    allowed: int,
    project: Operator = lambda rows: rows,
) -> Tensor:
    """`project` is that of `OnElements.without_stretches`, if the model has eliminated them."""
    point = model.point
    assert maps is not None and point.end_residual is not None
    mesh, count = elements_of(point), point.residual[0].numel()
    low, width = mesh.rule.modal[:, :SMOOTH_TERMS], count + point.end_residual.shape[1]

    def smooth(block: Tensor) -> Tensor:
        inner = block[..., :count].unflatten(2, (mesh.elements, -1, masks.shape[1]))
        return pad(
            (low @ low.T @ inner * masks[:, None, None, None]).flatten(2), (0, width - count)
        )

    def normal(step: Tensor) -> Tensor:
        return model.normal(step) + (_DAMPING - model.damping)[:, None] * step

    def left_alone(forcing: Tensor) -> Tensor:
        right = maps.adjoint(forcing := project(forcing))
        step, _ = conjugate_gradients(normal, model.precondition, right, 1e-4, 400)
        return project(forcing - maps.tangent(step))

    generator = torch.Generator().manual_seed(0)
    block = torch.randn(allowed + 1, width, dtype=torch.float64, generator=generator)
    block = smooth(block.to(point.x).expand(len(point), -1, -1))
    crosses = torch.ones_like(point.cost, dtype=torch.bool)
    left = torch.ones_like(point.cost)
    for _ in range(_ROUNDS):
        block = smooth(applied(left_alone, orthonormal(block)))
        is_finite, block = block.isfinite().flatten(1).all(1), block.nan_to_num(0, 0, 0)
        kept, is_decided = torch.linalg.svdvals(block)[:, -1], left < _NOTHING
        crosses &= is_decided | (is_finite & (kept <= _KEPT))
        left = left * kept
        if (~crosses | (left < _NOTHING)).all():  # host read
            break
    return crosses
