"""Block cyclic reduction for batches of symmetric positive definite block-tridiagonal systems.

Each level eliminates every other block at once, so m blocks take log2(m) batched operations and
no loop over sections or members. A member that is not finite or not definite spoils only itself.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_WIDE = 128  # from this size on, a block's arithmetic outweighs a call for each block
_DENSE_ROWS = 96  # a remainder this small is cheaper to invert than to keep reducing


def inverse_root(matrices: Tensor) -> Tensor:
    """R with RᵀR equal to the inverse of each matrix; never raises and never synchronises."""
    lower, _ = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def _dense(diagonal: Tensor, upper: Tensor) -> Tensor:
    batch, count, size, _ = diagonal.shape
    matrix = diagonal.new_zeros(batch, count, size, count, size)
    for offset, blocks in ((0, diagonal), (1, upper), (-1, upper.mT)):
        matrix.diagonal(offset, 1, 3).copy_(blocks.permute(0, 2, 3, 1))
    return matrix.view(batch, count * size, count * size)


class _Level:
    """Eliminates the odd rows of `rows`, a strided view (batch, 2 n + 1, K) of the work vector.

    Views and buffers are made once, because at these sizes making them costs more than the algebra.
    """

    def __init__(self, rows: Tensor, factors: Tensor) -> None:
        """`factors` is D⁻¹ [coupling to the left, coupling to the right, I] for each odd row."""
        batch, count, size, _ = factors.shape
        self._odd, self._left, self._right = rows[:, 1::2], rows[:, :-1:2], rows[:, 2::2]
        self._neighbours = rows[:, ::2].unfold(1, 2, 1).mT
        self._down = factors.flatten(0, 1)
        self._up = self._down[..., : 2 * size].mT
        self._own, self._pair, self._sent = (
            rows.new_empty(batch, count, n, size) for n in (1, 2, 3)
        )
        self._flat = [t.view(batch * count, 1, -1) for t in (self._own, self._pair, self._sent)]
        self._to_left, self._to_right, _ = self._sent.unbind(2)
        self._kept, self._own = self._flat[2][..., 2 * size :], self._own[:, :, 0]

    def reduce(self) -> None:
        self._own.copy_(self._odd)
        torch.bmm(self._flat[0], self._down, out=self._flat[2])
        self._left.sub_(self._to_left)
        self._right.sub_(self._to_right)

    def substitute(self) -> None:
        self._pair.copy_(self._neighbours)
        torch.baddbmm(self._kept, self._flat[1], self._up, alpha=-1, out=self._flat[0])
        self._odd.copy_(self._own)


class BlockTridiagonal:
    """Factors `diagonal` (batch, m, K, K) with `upper` (batch, m - 1, K, K) coupling j to j + 1."""

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        batch, count, size, _ = diagonal.shape
        dense_blocks = max(1, (_DENSE_ROWS if batch <= 4 else _DENSE_ROWS // 3) // size)
        depth = max(0, math.ceil(math.log2((count + 1) / (dense_blocks + 1))))
        # Uncoupled blocks pad the count to a multiple of 2^depth, less one.
        padding = -(count + 1) % 2**depth
        if padding:
            diagonal = torch.cat([diagonal, diagonal[:, :1].expand(-1, padding, -1, -1)], dim=1)
            upper = pad(upper, (0, 0, 0, 0, 0, padding))
        self._work = diagonal.new_zeros(batch, count + padding + 2, size)
        self._vector = self._work[:, 1 : count + 1]
        self._levels = []
        for level in range(depth):
            root = inverse_root(diagonal[:, 0::2])
            links = diagonal.new_zeros(*root.shape[:-1], 2 * size)
            links[:, 1:, :, :size], links[:, :-1, :, size:] = upper[:, 1::2].mT, upper[:, 0::2]
            reach = root @ links
            taken = reach.mT @ reach
            diagonal = diagonal[:, 1::2] - taken[:, :-1, size:, size:] - taken[:, 1:, :size, :size]
            upper = -taken[:, 1:-1, :size, size:]
            factors = root.mT @ torch.cat([reach, root], dim=-1)
            self._levels.append(_Level(self._work[:, :: 2**level], factors))
        root = inverse_root(_dense(diagonal, upper))
        self._inverse, self._top = root.mT @ root, self._work[:, :: 2**depth][:, 1:-1]

    def solve(self, right: Tensor) -> Tensor:
        """(batch, m, K) -> the solution, in a buffer that the next call overwrites."""
        self._vector.copy_(right)
        for level in self._levels:
            level.reduce()
        self._top.copy_(
            torch.bmm(self._top.reshape(right.shape[0], 1, -1), self._inverse).view_as(self._top)
        )
        for level in reversed(self._levels):
            level.substitute()
        return self._vector


class _Sweeps:
    """Cholesky's factors, block after block: an eighth of the arithmetic, in m calls."""

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        self._roots: list[Tensor] = []
        self._links: list[Tensor] = []
        for index, block in enumerate(diagonal.unbind(1)):
            if index:
                link = torch.linalg.solve_triangular(
                    self._roots[-1], upper[:, index - 1], upper=False
                )
                self._links.append(link)
                block = torch.baddbmm(block, link.mT, link, alpha=-1)
            self._roots.append(torch.linalg.cholesky_ex(block).L)

    def solve(self, right: Tensor) -> Tensor:
        parts = list(right[..., None].unbind(1))
        for index, root in enumerate(self._roots):
            if index:
                parts[index] = parts[index] - self._links[index - 1].mT @ parts[index - 1]
            parts[index] = torch.linalg.solve_triangular(root, parts[index], upper=False)
        for index, root in reversed(list(enumerate(self._roots))):
            if index < len(self._links):
                parts[index] = parts[index] - self._links[index] @ parts[index + 1]
            parts[index] = torch.linalg.solve_triangular(root.mT, parts[index], upper=True)
        return torch.stack(parts, dim=1)[..., 0]


def factored(diagonal: Tensor, upper: Tensor) -> BlockTridiagonal | _Sweeps:
    """Wide blocks keep a device busy one at a time, so there the arithmetic counts."""
    return (_Sweeps if diagonal.shape[-1] >= _WIDE else BlockTridiagonal)(diagonal, upper)
