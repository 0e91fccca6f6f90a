"""How far a true orbit can be from a curve whose gaps have closed, where errors are amplified.

A component that falls to 1e-12 and recovers, like a population or the distance from a canard,
recovers at a time that no residual above 1e-12 can fix. The curve need not slow down there. Such a
neck shows as a direction in which the curve can be moved at almost no cost, beyond those of its
family, and which vanishes along part of it. A family that a symmetry or an integral adds is as
soft, but moves all of the curve, and leads to other true orbits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchorb.linalg.cg import dot
from torchorb.meshes.curves import Curves
from torchorb.refinement.checks.passages import dip_depths
from torchorb.refinement.estimates import soft_directions
from torchorb.refinement.phases import has_exact_steps
from torchorb.runtime.batched import by_groups
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem

_STIFF = 1e-3  # a singular value from which on errors are amplified too little to matter
_DISTINCT = 0.1  # the sine of an angle to the flow, above what the trapezoidal rule errs by
_VANISHING = 1e-4  # of its peak: a soft direction that falls so low passes through a neck
_DEEP = 1e-7  # a component that falls so low is lost in the error of a usual solve
_AWAY = 0.1  # of the largest distance from the ends; nearer to them every direction vanishes


class Dip(NamedTuple):
    component: int
    time: float
    depth: float
    """Its least size, over the smaller of its largest ones before and after."""


def deepest_dip(curve: Curves, planes: Sequence[int]) -> Dip | None:
    """Where a single curve all but meets an invariant plane and leaves it again, if it does.

    No rest at an equilibrium explains that, since there a plane either attracts or repels.
    """
    if not planes:
        return None
    sizes = curve.modes[0, :, list(planes)].abs().numpy().T
    depths = dip_depths(sizes, _VANISHING * sizes.max(1)).T
    node, index = divmod(int(depths.argmin()), len(planes))
    dip = Dip(planes[index], float(curve.mesh.times()[0, node]), float(depths[node, index]))
    return dip if dip.depth < _DEEP else None


def _vanish_somewhere(point: Iterate, changes: Tensor, flow: Tensor) -> Tensor:
    """Whether some mixture of the flow and of changes, (batch, count, nodes, size), does."""
    if changes.shape[1] >= changes.shape[-1]:
        return torch.ones_like(point.cost, dtype=torch.bool)
    x = point.balanced(point.x)
    away = torch.minimum(*((x[:, 1:-1] - x[:, end, None]).norm(dim=-1) for end in (0, -1)))
    along = normalize(flow, dim=-1, eps=1e-300)[:, None]
    across = changes - along * (changes * along).sum(-1, keepdim=True)
    across = across / changes.norm(dim=-1).amax(2)[..., None, None]
    least = torch.linalg.svdvals(across.transpose(1, 2).nan_to_num(0, 0, 0))[..., -1]
    return ((least < _VANISHING) & (away >= _AWAY * away.amax(1, keepdim=True))).any(1)


def _suspects(problem: CurveProblem, point: Iterate, family: int) -> tuple[Tensor, Tensor]:
    """Rough soft changes other than the flow, (batch, family + 1, nodes, size); and which members
    have more of them than their family has.

    The rough rule holds the parameters, so it misses those members that move them.
    """
    changes, gains = soft_directions.by_trapezoids(problem, point, family + 2)
    flat, along = changes.flatten(2), normalize(problem.flow(point).flatten(1))[:, None]
    parts = flat @ along.mT
    across = (flat - parts * along).where(gains[..., None] > 1 / _STIFF, 0)
    soft = (torch.linalg.svdvals(across) > _DISTINCT).sum(1)
    others = parts[..., 0].abs().argsort(1)[:, :-1].sort(1).values
    held = 0 if soft_directions.lets_destination_shift(problem, point) else len(problem.shift_axes)
    expected = max(0, family - len(problem.free) - held)
    return changes.take_along_dim(others[..., None, None], 1), soft > expected


def _amplified(
    problem: CurveProblem, model: Model, softest: Tensor, local_errors: Tensor
) -> Tensor:
    """From the softest steps, one more than the family has; zero where that one is stiff."""
    point, (steps, values) = model.point, soft_directions.by_softness(model, softest)
    sigma = values[:, -1] / problem.scheme.damping_unit(point).sqrt()
    if not (is_soft := sigma <= _STIFF).any():  # host read
        return torch.zeros_like(sigma)
    changes = soft_directions.as_changes(problem, model, steps)
    length = dot(steps[:, -1], model.downhill)[:, 0].abs() / values[:, -1] ** 2
    # Against exact orbits the peak alone reads low, so it may raise the estimate but not lower it.
    short = length * changes[:, -1].norm(dim=-1).amax(1).clamp_min(1) / point.extent()
    is_neck = is_soft & _vanish_somewhere(point, changes, problem.flow(point))
    return (short + (local_errors / sigma) ** 2).where(is_neck, 0)


def _within_family(
    problem: CurveProblem, point: Iterate, family: int, local_errors: Tensor
) -> Tensor:
    errors = torch.zeros_like(point.cost)
    if has_exact_steps(problem):
        model, _ = problem.undamped(point)
        softest = soft_directions.by_inverse_iteration(model, family + 1)
        return _amplified(problem, model, softest, local_errors)
    suspects, is_suspect = _suspects(problem, point, family)
    if len(members := is_suspect.nonzero()[:, 0]):  # host read
        model = problem.model(point := point.select(members), errors[members])
        changes = torch.cat([problem.flow(point)[:, None], suspects[members]], dim=1)
        steps = soft_directions.as_steps(problem, model, changes)
        softest = soft_directions.relaxed(model, steps[:, 1:], steps[:, :1])
        errors[members] = _amplified(problem, model, softest, local_errors[members])
    return errors


def hidden_errors(
    problem: CurveProblem, point: Iterate, families: np.ndarray, local_errors: np.ndarray
) -> np.ndarray:
    """Relative to the extent, for curves in families of these dimensions.

    Along a direction with singular value σ, the solve may have stopped short by the residual's part
    there over σ; and the grids' own local error τ moves the least cost by up to (τ / σ)².
    """

    def measure(members: list[int]) -> list[float]:
        own = point if len(members) == len(point) else point.select(members)
        local = torch.from_numpy(local_errors[members]).to(point.x)
        return _within_family(problem, own, int(families[members[0]]), local).tolist()

    return np.array(by_groups(families.tolist(), measure))
