"""Exact solves with symmetric positive definite matrices that are assembled from elements.

One batched Cholesky factorisation removes the nodes inside all elements at once. What remains
couples only neighbouring edges, and goes to cyclic reduction. Cost is linear in the elements.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchorb.linalg.tridiagonal import BlockTridiagonal


def interior_first(degree: int) -> list[int]:
    """The order of an element's nodes in its matrix."""
    return [*range(1, degree), 0, degree]


def _folded(diagonal: Tensor, upper: Tensor, corner: Tensor) -> Callable[[Tensor], Tensor]:
    """A ring of an even number of blocks is a chain of pairs, each from opposite sides.

    `corner` couples the first block to the last.
    """
    batch, count, size, _ = diagonal.shape
    half, own, other = count // 2, slice(size), slice(size, None)
    pairs = diagonal.new_zeros(batch, half, 2 * size, 2 * size)
    links = torch.zeros_like(pairs[:, 1:])
    pairs[..., own, own], pairs[..., other, other] = diagonal[:, :half], diagonal[:, half:].flip(1)
    links[..., own, own], links[..., other, other] = (
        upper[:, : half - 1],
        upper[:, half:].flip(1).mT,
    )
    for index, block in ((0, corner), (-1, upper[:, half - 1])):
        pairs[:, index, own, other], pairs[:, index, other, own] = block, block.mT
    chain = BlockTridiagonal(pairs, links)

    def solve(right: Tensor) -> Tensor:
        both = chain.solve(torch.cat([right[:, :half], right[:, half:].flip(1)], dim=-1))
        return torch.cat([both[..., own], both[..., other].flip(1)], dim=1)

    return solve


class _Elements:
    """Factors `matrices` (batch, elements, n, n), with n = (degree + 1) * size.

    Nodes are ordered by `interior_first`.
    """

    def __init__(self, matrices: Tensor, size: int) -> None:
        inner = matrices.shape[-1] - 2 * size
        self._size, self._degree = size, inner // size + 1
        self._lower, _ = torch.linalg.cholesky_ex(matrices[..., :inner, :inner])
        self._reach = self._forward(matrices[..., :inner, inner:])
        self._schur = matrices[..., inner:, inner:] - self._reach.mT @ self._reach

    def _forward(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, right, upper=False)

    def _reduced(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Of elements without their left edges: what is kept, and what both edges are sent."""
        reduced = self._forward(nodes[:, :, :-1].flatten(2)[..., None])
        return reduced, (reduced.mT @ self._reach)[:, :, 0]

    def _fill(self, nodes: Tensor, reduced: Tensor, left_edges: Tensor) -> None:
        pairs = torch.cat([left_edges, nodes[:, :, -1]], dim=-1)
        rest = reduced - self._reach @ pairs[..., None]
        inside = torch.linalg.solve_triangular(self._lower.mT, rest, upper=True)
        nodes[:, :, :-1] = inside.view(len(nodes), -1, self._degree - 1, self._size)


class Condensed(_Elements):
    """With the two outermost edges held at zero."""

    def __init__(self, matrices: Tensor, size: int) -> None:
        super().__init__(matrices, size)
        schur = self._schur
        self._edges = BlockTridiagonal(
            schur[:, :-1, size:, size:] + schur[:, 1:, :size, :size], schur[:, 1:-1, :size, size:]
        )

    def solve(self, right: Tensor) -> Tensor:
        """(batch, elements * degree - 1, size), over the inner nodes in time order."""
        size, batch = self._size, len(right)
        nodes = torch.cat([right, right.new_zeros(batch, 1, size)], dim=1)
        nodes = nodes.view(batch, -1, self._degree, size)
        reduced, sent = self._reduced(nodes)
        edges = self._edges.solve(nodes[:, :-1, -1] - sent[:, :-1, size:] - sent[:, 1:, :size])
        nodes[:, :-1, -1] = edges
        self._fill(nodes, reduced, nodes[:, :, -1].roll(1, 1))
        return nodes.flatten(1, 2)[:, :-1]


class Unpinned(_Elements):
    """With one more matrix, `ends` (batch, 2 size, 2 size), on the two outermost edges.

    A ring, in which that couples them, must have an odd number of elements.
    """

    def __init__(self, matrices: Tensor, size: int, ends: Tensor, is_ring: bool = False) -> None:
        super().__init__(matrices, size)
        schur, first, last = self._schur, ends[:, None, :size, :size], ends[:, None, size:, size:]
        diagonal = torch.cat([first, schur[..., size:, size:]], dim=1)
        diagonal += torch.cat([schur[..., :size, :size], last], dim=1)
        upper = schur[..., :size, size:]
        self._solve_edges = (
            _folded(diagonal, upper, ends[:, :size, size:])
            if is_ring
            else BlockTridiagonal(diagonal, upper).solve
        )

    def solve(self, right: Tensor) -> Tensor:
        """(batch, elements * degree + 1, size), over all nodes in time order."""
        size = self._size
        nodes = right[:, 1:].unflatten(1, (-1, self._degree)).clone()
        reduced, sent = self._reduced(nodes)
        edges = right[:, :: self._degree].clone()
        edges[:, :-1] -= sent[..., :size]
        edges[:, 1:] -= sent[..., size:]
        edges = self._solve_edges(edges)
        nodes[:, :, -1] = edges[:, 1:]
        self._fill(nodes, reduced, edges[:, :-1])
        return torch.cat([edges[:, :1], nodes.flatten(1, 2)], dim=1)
