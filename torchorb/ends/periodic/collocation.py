"""Newton's method on Radau's collocation equations, for a batch of a small ODE's isolated cycles.

Least squares works with the square of the condition number. It cannot feel how long a cycle lingers
where a component is within 1e-7 of a saddle or of a slow manifold, so a tiny gap can hide a wrong
period. Elimination on the equations themselves feels it, but needs an isolated cycle.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.floquet import linear_part, radau_rule, scaled_jacobians, stage_responses
from torchorb.equations.base import VectorField
from torchorb.equations.sweeps import Sweep
from torchorb.linalg.cyclic import solve_cyclic
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime.batched import Batched
from torchorb.symmetry.operations import Operation

_SMALL = 32  # components, up to which dense implicit steps cost little
SETTLED = 1e-9
"""A step after which the next would be lost in rounding."""
_ROUNDING = 1e-14  # the next step, as quadratic convergence foretells it, that is not worth taking
_FAR = 0.3  # a step that leaves the cycle at hand
_STEPS, _HALVINGS = 12, 3  # Newton steps, and how often one that fails may be halved


@dataclass(frozen=True)
class Loops(Batched):
    """Closed curves in the coordinates of a field, each at its own parameters."""

    x: Tensor
    """(batch, nodes, size)."""
    mesh: ElementMesh
    sweep: Sweep


def _ranges(x: Tensor) -> Tensor:
    """The unit of each coordinate: (batch, 1, size)."""
    ranges = x.amax(1, keepdim=True) - x.amin(1, keepdim=True)
    largest = ranges.amax(2, keepdim=True).maximum(x.abs().amax((1, 2), keepdim=True))
    return ranges.maximum(1e-4 * largest)


def _responses(field: VectorField, loops: Loops) -> tuple[Tensor, Tensor]:
    """How each element's stages follow its first node, a relative stretch of it, and its residual.

    Shape (batch, elements, degree, size, size + 2). Also the curve's slope at each right edge.
    """
    mesh, free = loops.mesh, loops.sweep.named()
    rule, nodes = radau_rule(mesh.degree, field.device), mesh.by_element(loops.x)
    changes = rule.values @ (nodes - nodes[:, :, :1])  # a large constant would add to the rounding
    stages = nodes[:, :, :1] + changes
    flows = mesh.lengths[..., None, None] * field.rhs(stages.flatten(1, 2), free).view_as(stages)
    slopes, jacobians = rule.slopes[:, 1:] @ changes, scaled_jacobians(field, mesh, stages, free)
    sources = torch.stack([flows, flows - slopes], dim=-1)
    return stage_responses(rule, jacobians, sources), slopes[:, :, -1]


def _newton_step(
    field: VectorField, operation: Operation, loops: Loops, units: Tensor
) -> tuple[Tensor, Tensor]:
    """The change of the nodes, and the relative stretch of each element, that close the loops.

    Stretching carries a jump any distance; changing the nodes, only within its own width. With a
    stretch for each element, each edge can slide along the cycle. A phase condition for each keeps
    the step normal to that slide, so it is the least one, and the marked state stays in its place.
    """
    x, lengths, size = loops.x, loops.mesh.lengths, field.size
    responses, slopes = _responses(field, loops)
    across = responses[:, :, -1] / units[..., None]
    transfers, flows, misses = across[..., :size] * units[:, None], across[..., -2], across[..., -1]
    image = field.pack(field.space.act(operation, field.unpack(x[:, 0])))
    misses[:, -1] += (x[:, -1] - image) / units[:, 0]

    # An element's unknowns are its first node, in units, and its stretch. Its rows say that it ends
    # on the next one's first node; the last row is the phase condition of that node.
    own, following = x.new_zeros(2, *lengths.shape, size + 1, size + 1)
    own[..., :size, :size], own[..., :size, size], own[..., size, size] = -transfers, -flows, 1
    following.diagonal(dim1=-2, dim2=-1).fill_(1)
    following[:, -1, :size, :size] = linear_part(field, operation) * units / units.mT
    following[..., size, :size] = ((slopes / units)[..., None] * following[..., :size, :size]).sum(
        -2
    )
    following[..., size, size] = -lengths / lengths.roll(-1, 1)
    solution = solve_cyclic(own, following, torch.nn.functional.pad(misses, (0, 1)))

    firsts, stretches = solution[..., :size] * units, solution[..., size:]
    causes = torch.cat([firsts, stretches, torch.ones_like(stretches)], dim=-1)
    stages = (responses.flatten(2, 3) @ causes[..., None]).view(responses.shape[:-1])
    rule = radau_rule(loops.mesh.degree, x.device)
    later = rule.nodes @ torch.cat([firsts[:, :, None], stages], dim=2)
    return torch.cat([firsts[:, :1], later.flatten(1, 2)], dim=1), stretches[..., 0]


def collocated(
    field: VectorField, operation: Operation, loops: Loops, settled: float = SETTLED
) -> tuple[Loops, np.ndarray]:
    """Cycles with u(T) = operation u(0) on as many elements, and which of them were found nearby.

    Each member stops after a step that is shorter than `settled`, relative to its ranges.
    """
    x, edges, units = loops.x.clone(), loops.mesh.edges.clone(), _ranges(loops.x)
    going, is_found, before = np.arange(len(x)), np.zeros(len(x), bool), np.zeros(len(x))
    part = loops
    for _ in range(_STEPS):
        rows = going.tolist()
        change, stretches = _newton_step(field, operation, part, units[rows])
        sizes = (change / units[rows]).abs().amax((1, 2)) + stretches.abs().amax(1)
        length = sizes.cpu().numpy()  # host read
        part = replace(part, x=part.x + change, mesh=part.mesh.stretched(1 + stretches))
        x[rows], edges[rows] = part.x, part.mesh.edges
        is_near = length < _FAR
        is_found[going] = (length < settled) | (length.clip(max=1) ** 3 < _ROUNDING * before**2)
        if not len(kept := np.flatnonzero(is_near & ~is_found[going])):
            break
        going, before, part = going[kept], length[kept], part.select(kept.tolist())
    return replace(loops, x=x, mesh=replace(loops.mesh, edges=edges)), is_found


def _halved(loops: Loops) -> Loops:
    """The same curves with each element cut in two; the first in three, to keep the count odd."""
    mesh = loops.mesh
    thirds = [mesh.edges[:, :1] + share * mesh.lengths[:, :1] for share in (0, 1 / 3, 2 / 3)]
    halves = torch.stack([mesh.edges[:, :-1], mesh.edges[:, :-1] + mesh.lengths / 2], dim=-1)
    edges = torch.cat([*thirds, halves[:, 1:].flatten(1), mesh.edges[:, -1:]], dim=1)
    finer = replace(mesh, edges=edges)
    return replace(loops, x=mesh.at(loops.x, finer.times()), mesh=finer)


def confirmed(
    field: VectorField, operation: Operation, loops: Loops, bound: float
) -> list[tuple[Loops, float] | None]:
    """Each member on the first of ever finer meshes that the next changes by at most the bound,
    with that change. None where Newton's method fails, or the meshes do not agree.
    """
    results: list[tuple[Loops, float] | None] = [None] * len(loops)
    rough, is_found = collocated(field, operation, loops)
    going = np.arange(len(loops))
    for _ in range(_HALVINGS):
        if not is_found.any():
            break
        going, rough = going[is_found], rough.select(np.flatnonzero(is_found).tolist())
        halved = _halved(rough)
        fine, is_found = collocated(field, operation, halved)
        delay = (fine.mesh.edges - halved.mesh.edges).abs().amax(1) / fine.mesh.edges[:, -1]
        gaps = ((fine.x - halved.x) / _ranges(fine.x)).abs().amax((1, 2))
        errors = gaps.maximum(delay).cpu().numpy()  # host read
        is_done, each = is_found & (errors <= bound), rough.apart()
        for row in np.flatnonzero(is_done):
            results[going[row]] = each[row], float(errors[row])
        rough, is_found = fine, is_found & ~is_done
    return results


def is_small_ode(field: VectorField) -> bool:
    """Then each trajectory can have its own implicit steps, and can be followed backwards too."""
    return not field.space.resolution and field.size <= _SMALL
