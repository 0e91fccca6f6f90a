"""The last digits of a small ODE's cycle, by Newton's method on Radau's collocation equations.

Least squares works with the square of the condition number. It cannot feel how long a cycle lingers
where a component is within 1e-7 of a saddle or of a slow manifold, so a tiny gap can hide a wrong
period. Elimination on a square system feels it, but needs a cycle that is isolated.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.floquet import collocation_rows, radau_rule
from torchorb.ends.motions import Cycle
from torchorb.ends.segments import mesh_of
from torchorb.equations.base import VectorField
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import split
from torchorb.meshes.elements import ElementMesh
from torchorb.spaces.base import States

_STEPS, _HALVINGS = 12, 3
_SETTLED = 1e-9  # a step after which the next would be lost in rounding
_FAR = 0.3  # a step that leaves the cycle at hand


def _responses(field: VectorField, mesh: ElementMesh, x: Tensor) -> Tensor:
    """How each element's later nodes follow (its first node, a stretch of time, one).

    Shape (elements, degree, size, size + 2).
    """
    rule, size, nodes = radau_rule(mesh.degree), field.size, mesh.by_element(x)
    states, lengths = rule.values @ nodes, mesh.lengths[0]
    flows = lengths[:, None, None] * field.rhs(states)
    misses = flows - rule.slopes @ (nodes - nodes[:, :1])
    sources, parts = torch.stack([flows, misses], dim=-1).flatten(1, 2), []
    for jacobians, length, own in zip(field.jacobian(states, size), lengths, sources, strict=True):
        rows = collocation_rows(rule, jacobians, length)
        parts.append(torch.linalg.solve_ex(rows[:, size:], torch.cat([-rows[:, :size], own], 1))[0])
    return torch.stack(parts).unflatten(1, (mesh.degree, size))


def _newton_step(
    field: VectorField, cycle: Cycle, mesh: ElementMesh, x: Tensor, units: Tensor
) -> tuple[Tensor, float]:
    """The change of the nodes, normal to the flow at the first; and the period's, relative."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    def closed(states: Tensor) -> Tensor:
        return field.pack(field.space.act(cycle.operation, field.unpack(states)))

    size, responses = field.size, _responses(field, mesh, x)
    across, count = responses[:, -1].numpy(), mesh.elements * size
    axes, flow = torch.eye(size).double(), field.rhs(x[None, :1])[0, 0] / units**2
    turn = (closed(axes) - closed(0 * axes)).T.numpy()
    matrix = sparse.lil_array((count + size + 1,) * 2)
    matrix[:count, :count] = sparse.block_diag(-across[..., :size])
    matrix[:count, [-1]] = -across[..., size].reshape(-1, 1)
    matrix[count:-1, :size], matrix[count:-1, count:-1] = -turn, np.eye(size)
    matrix[-1, :size] = (flow / flow.norm()).numpy()
    matrix[np.arange(count), np.arange(count) + size] = 1
    right = np.r_[across[..., -1].ravel(), (closed(x[0]) - x[-1]).numpy(), 0]
    try:
        solution = torch.from_numpy(splu(matrix.tocsc()).solve(right))
    except RuntimeError:  # it is singular
        return x * torch.nan, np.nan
    firsts, stretch = solution[:count].view(-1, size), float(solution[-1])
    causes = torch.cat([firsts, firsts.new_tensor([stretch, 1]).expand(len(firsts), 2)], dim=1)
    later = (responses @ causes[:, None, :, None])[..., 0].flatten(0, 1)
    return torch.cat([firsts[:1], later]), stretch


def _ranges(x: Tensor) -> Tensor:
    ranges = x.amax(0) - x.amin(0)
    return ranges.clamp_min(1e-4 * max(ranges.max(), x.abs().max()))


def collocated(field: VectorField, cycle: Cycle) -> Cycle | None:
    """On its own mesh; None if Newton's method does not settle nearby."""
    mesh, x = mesh_of(cycle.curve), field.adopt(cycle.curve)[0]
    units = _ranges(x)
    for _ in range(_STEPS):
        change, stretch = _newton_step(field, cycle, mesh, x, units)
        if not (length := float((change / units).abs().max()) + abs(stretch)) < _FAR:
            return None
        mesh, x = ElementMesh(mesh.edges * (1 + stretch), mesh.degree), x + change
        if length < _SETTLED:
            curve = Curves.single(States(field.unpack(x), ()), mesh)
            return replace(cycle, curve=curve, _splittings={})
    return None


def confirmed(field: VectorField, cycle: Cycle, bound: float) -> Cycle | None:
    """Collocated on ever finer meshes, until the next changes it by no more than the bound."""
    rough = collocated(field, cycle)
    for _ in range(_HALVINGS):
        if rough is None:
            break
        own = mesh_of(rough.curve)
        parts = np.full(own.elements, 2)
        parts[0] = 3  # a ring has an odd number of elements
        halved = ElementMesh.single(split(own.edges[0].numpy(), parts), own.degree)
        if (fine := collocated(field, replace(rough, curve=rough.curve.on(halved)))) is None:
            break
        x, stretch = field.adopt(fine.curve)[0], fine.period / rough.period - 1
        gaps = (x - field.adopt(rough.curve.on(halved))[0]) / _ranges(x)
        if (error := max(float(gaps.abs().max()), abs(stretch))) <= bound:
            return replace(rough, error=error)
        rough = fine
    return None
