"""The map that takes a small change of state once round a cycle."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchorb.equations.base import VectorField
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.legendre import Rule
from torchorb.runtime.devices import CPU

DENSE_SIZE = 128
_BLOCK, _MOST_BLOCKS = 12, 16
_NUDGE = 1e-5


@cache
def radau_rule(degree: int) -> Rule:
    points = (legendre.Legendre.basis(degree) - legendre.Legendre.basis(degree - 1)).roots().real
    return Rule(degree, points, np.ones(degree), CPU)


def collocation_rows(rule: Rule, jacobians: Tensor, length: Tensor) -> Tensor:
    """d(slopes - length f) / d(nodes) on one element, from the Jacobians at the rule's points."""
    identity = torch.eye(jacobians.shape[-1]).double()
    rows = rule.slopes[:, None, :, None] * identity[:, None]
    rows = rows - length * rule.values[:, None, :, None] * jacobians[:, :, None]
    return rows.flatten(0, 1).flatten(1)


def transfer_matrix(field: VectorField, mesh: ElementMesh, x: Tensor) -> Tensor:
    """Along one curve, (nodes, size), by Radau's collocation, which damps any stiff rate."""
    rule, size = radau_rule(mesh.degree), field.size
    blocks = field.jacobian((rule.values @ mesh.by_element(x)), size)
    total = torch.eye(size).double()
    for jacobians, length in zip(blocks, mesh.lengths[0], strict=True):
        rows = collocation_rows(rule, jacobians, length)
        total = torch.linalg.solve(rows[:, size:], -rows[:, :size] @ total)[-size:]
    return total


def leading_part(
    field: VectorField, x: Tensor, period: float, back: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Without forming the map: an orthonormal basis, as rows, of a block Krylov space, and the map
    within it. Products are differences of trajectories from x (size,), which `back` carries home.

    The space grows until the multipliers that are not far inside the unit circle have settled.
    """
    nudge, times = _NUDGE * float(x.norm()), np.linspace(0, period, 9)
    block = torch.randn(
        _BLOCK, field.size, dtype=x.dtype, generator=torch.Generator().manual_seed(0)
    )
    block = block / (1 + torch.from_numpy(field.coordinates.wavenumbers) ** 2)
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
