"""The linearised flow along a batch of cycles: across each element, and once round."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.base import Free, VectorField
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.legendre import Rule
from torchorb.runtime.devices import CPU
from torchorb.runtime.memory import points_per_pass
from torchorb.symmetry.operations import Operation

DENSE_SIZE = 128
"""A field with more unknowns gets only the leading part of its monodromy matrix."""
_BLOCK, _MOST_BLOCKS = 12, 16  # vectors in a block of the Krylov space, and the most blocks
_NUDGE = 1e-5  # of the state: central differences of trajectories then err by about 1e-10


class Radau(NamedTuple):
    """Radau IIA collocation on the reference element, whose last stage is its right edge."""

    values: Tensor
    """Nodes -> stages: (degree, degree + 1)."""
    slopes: Tensor
    """The left edge and the stages -> the slopes at the stages: (degree, degree + 1)."""
    nodes: Tensor
    """The left edge and the stages -> all nodes but that edge: (degree, degree + 1)."""


@cache
def radau_rule(degree: int, device: torch.device) -> Radau:
    points = (legendre.Legendre.basis(degree) - legendre.Legendre.basis(degree - 1)).roots().real
    rule = Rule(degree, points, np.ones(degree), CPU)
    nodes = torch.cat([torch.eye(1, degree + 1).double(), rule.values]).inverse()
    return Radau(*(each.to(device) for each in (rule.values, rule.slopes @ nodes, nodes[1:])))


def stage_responses(rule: Radau, jacobians: Tensor, sources: Tensor | None = None) -> Tensor:
    """Solve v' = h A v + source on every element by collocation, which damps any stiff rate.

    `jacobians` are h A at the stages, (batch, elements, degree, size, size). Returns the values of
    v there, (batch, elements, degree, size, size + count): first for each unit vector at the left
    edge with no source, and then for each of `count` sources with zero at the left edge.
    """
    degree, size = jacobians.shape[2:4]
    identity = torch.eye(size, dtype=jacobians.dtype, device=jacobians.device)
    from_edge, slopes = torch.kron(rule.slopes.contiguous(), identity).tensor_split([size], dim=1)
    sources = jacobians[..., :0] if sources is None else sources

    def solved(blocks: Tensor, forcing: Tensor) -> Tensor:
        # LAPACK works on columns, so the transpose is what is laid out row by row.
        transposed = slopes.T.repeat(len(blocks), 1, 1)
        diagonal = transposed.view(-1, degree, size, degree, size).diagonal(dim1=1, dim2=3)
        diagonal -= blocks.permute(0, 3, 2, 1)
        right = torch.cat([-from_edge.expand(len(blocks), -1, -1), forcing.flatten(1, 2)], dim=-1)
        factors, pivots, _ = torch.linalg.lu_factor_ex(transposed.mT)
        return torch.linalg.lu_solve(factors, pivots, right)

    at_once = max(1, points_per_pass(jacobians.device) // (degree * size) ** 2)
    parts = map(solved, *(each.flatten(0, 1).split(at_once) for each in (jacobians, sources)))
    return torch.cat(list(parts)).view(*jacobians.shape[:-1], -1)


def scaled_jacobians(field: VectorField, mesh: ElementMesh, stages: Tensor, free: Free) -> Tensor:
    """h A at (batch, elements, degree, size) states, for the length h of their element."""
    blocks = field.jacobian(stages.flatten(1, 2), field.size, free)
    return blocks.unflatten(1, stages.shape[1:3]) * mesh.lengths[..., None, None, None]


def linear_part(field: VectorField, operation: Operation) -> Tensor:
    """The matrix of a symmetry in a field's coordinates, without any whole turns of angles."""
    axes = pad(torch.eye(field.size, dtype=torch.float64, device=field.device), (0, 0, 1, 0))
    images = field.pack(field.space.act(operation, field.unpack(axes)))
    return (images[1:] - images[:1]).T


def flow_derivative(field: VectorField, mesh: ElementMesh, x: Tensor, free: Free) -> Tensor:
    """d(last state) / d(first state) along (batch, nodes, size) trajectories."""
    rule = radau_rule(mesh.degree, x.device)
    jacobians = scaled_jacobians(field, mesh, rule.values @ mesh.by_element(x), free)
    factors = stage_responses(rule, jacobians)[:, :, -1]
    while (count := factors.shape[1]) > 1:
        products = factors[:, 1::2] @ factors[:, : count - 1 : 2]
        factors = torch.cat([products, factors[:, count - count % 2 :]], dim=1)
    return factors[:, 0]


def leading_part(
    field: VectorField, x: Tensor, period: float, back: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The monodromy matrix of one large cycle within a block Krylov space, after an orthonormal
    basis of that space as rows.

    Products are differences of trajectories from beside x (size,), whose last states `back` maps
    by the inverse of the closing symmetry.
    The space grows until the multipliers that are not far inside the unit circle have settled.
    """
    nudge, times = _NUDGE * float(x.norm()), np.linspace(0, period, 9)
    block = torch.randn(
        _BLOCK, field.size, dtype=x.dtype, generator=torch.Generator().manual_seed(0)
    )
    block = (block / (1 + torch.from_numpy(field.coordinates.wavenumbers) ** 2)).to(x.device)
    basis, images = x.new_zeros(0, field.size), x.new_zeros(0, field.size)
    for _ in range(_MOST_BLOCKS):
        block = torch.linalg.qr(torch.cat([basis, block]).T).Q.T[len(basis) :]
        reached = field.integrate(torch.cat([x + nudge * block, x - nudge * block]), times, 1e-8)
        ahead, behind = back(reached[:, -1]).chunk(2)
        basis, block = torch.cat([basis, block]), (ahead - behind) / (2 * nudge)
        images = torch.cat([images, block])
        values, vectors = torch.linalg.eig(within := basis @ images.T)
        beyond = (images - within.T @ basis).T.to(vectors) @ vectors
        if len(basis) + _BLOCK > field.size or (
            len(basis) > _BLOCK
            and (beyond.norm(dim=0) < 1e-5 * values.abs())[values.abs() > 0.5].all()
        ):
            break
    return basis, within
