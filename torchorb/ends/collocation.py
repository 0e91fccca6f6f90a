"""The last digits of a small ODE's cycle, by Newton's method on Radau's collocation equations.

Least squares works with the square of the condition number. It cannot feel how long a cycle lingers
where a component is within 1e-7 of a saddle or of a slow manifold, so a tiny gap can hide a wrong
period. Elimination on the equations themselves feels it, but needs an isolated cycle.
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
) -> tuple[Tensor, Tensor]:
    """The least change of the nodes, and relative stretch of each element, that closes the loop.

    Stretching carries a jump any distance; changing the nodes, only within its own width.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    def closed(states: Tensor) -> Tensor:
        return field.pack(field.space.act(cycle.operation, field.unpack(states)))

    size, responses, axes = field.size, _responses(field, mesh, x), torch.diag(units)
    across, count = (responses[:, -1] / units[:, None]).numpy(), mesh.elements * size
    turn = ((closed(axes) - closed(0 * axes)) / units).T.numpy()
    # Unknowns: each element's first node, in units, then its stretch. Rows: it ends on the next.
    arrivals = sparse.lil_array(sparse.eye(count, k=size))
    arrivals[-size:, :size] = turn
    moves = arrivals - sparse.block_diag(across[..., :size] * units.numpy())
    rows = sparse.hstack([moves, -sparse.block_diag(across[..., [size]])])
    misses = across[..., -1].copy()
    misses[-1] += ((x[-1] - closed(x[0])) / units).numpy()
    matrix = sparse.bmat([[sparse.eye(rows.shape[1]), rows.T], [rows, None]])
    try:
        solution = splu(matrix.tocsc()).solve(np.r_[np.zeros(rows.shape[1]), misses.ravel()])
    except RuntimeError:  # it is singular
        solution = np.full(rows.shape[1], np.nan)
    firsts = torch.from_numpy(solution[:count]).view(-1, size) * units
    stretches = torch.from_numpy(solution[count : rows.shape[1]])
    causes = torch.column_stack([firsts, stretches, torch.ones_like(stretches)])
    later = (responses @ causes[:, None, :, None])[..., 0].flatten(0, 1)
    return torch.cat([firsts[:1], later]), stretches


def _ranges(x: Tensor) -> Tensor:
    ranges = x.amax(0) - x.amin(0)
    return ranges.clamp_min(1e-4 * max(ranges.max(), x.abs().max()))


def collocated(field: VectorField, cycle: Cycle) -> Cycle | None:
    """On as many elements; None if Newton's method does not settle nearby."""
    mesh, x = mesh_of(cycle.curve), field.adopt(cycle.curve)[0]
    units = _ranges(x)
    for _ in range(_STEPS):
        change, stretches = _newton_step(field, cycle, mesh, x, units)
        if not (length := float((change / units).abs().max() + stretches.abs().max())) < _FAR:
            break
        mesh, x = mesh.stretched(1 + stretches[None]), x + change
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
        x = field.adopt(fine.curve)[0]
        delay = float((mesh_of(fine.curve).edges - halved.edges).abs().max()) / fine.period
        gaps = (x - field.adopt(rough.curve.on(halved))[0]) / _ranges(x)
        if (error := max(float(gaps.abs().max()), delay)) <= bound:
            return replace(rough, error=error)
        rough = fine
    return None
