"""Exact solves with symmetric positive definite matrices that are assembled from elements.

One batched Cholesky factorisation removes the nodes inside all elements at once. What remains
couples only neighbouring edges, and goes to cyclic reduction. Cost is linear in the elements.
"""

import torch
from torch import Tensor

from torchorb.linalg.tridiagonal import BlockTridiagonal


def interior_first(degree: int) -> list[int]:
    """The order of an element's nodes in its matrix."""
    return [*range(1, degree), 0, degree]


class Condensed:
    """Factors `matrices` (batch, elements, n, n), with n = (degree + 1) * size.

    Nodes are ordered by `interior_first`. The two outermost edges are held at zero.
    """

    def __init__(self, matrices: Tensor, size: int) -> None:
        inner = matrices.shape[-1] - 2 * size
        self._size, self._degree = size, inner // size + 1
        self._lower, _ = torch.linalg.cholesky_ex(matrices[..., :inner, :inner])
        self._reach = self._forward(matrices[..., :inner, inner:])
        schur = matrices[..., inner:, inner:] - self._reach.mT @ self._reach
        self._edges = BlockTridiagonal(
            schur[:, :-1, size:, size:] + schur[:, 1:, :size, :size], schur[:, 1:-1, :size, size:]
        )

    def _forward(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, right, upper=False)

    def solve(self, right: Tensor) -> Tensor:
        """(batch, elements * degree - 1, size), over the inner nodes in time order."""
        size, batch = self._size, len(right)
        nodes = torch.cat([right, right.new_zeros(batch, 1, size)], dim=1)
        nodes = nodes.view(batch, -1, self._degree, size)  # each element without its left edge
        reduced = self._forward(nodes[:, :, :-1].flatten(2)[..., None])
        sent = (reduced.mT @ self._reach)[:, :, 0]
        edges = self._edges.solve(nodes[:, :-1, -1] - sent[:, :-1, size:] - sent[:, 1:, :size])
        nodes[:, :-1, -1] = edges
        pairs = torch.cat([nodes[:, :, -1].roll(1, 1), nodes[:, :, -1]], dim=-1)
        rest = reduced - self._reach @ pairs[..., None]
        inside = torch.linalg.solve_triangular(self._lower.mT, rest, upper=True)
        nodes[:, :, :-1] = inside.view(batch, -1, self._degree - 1, size)
        return nodes.flatten(1, 2)[:, :-1]
