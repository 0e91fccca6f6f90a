"""Symmetries of a batch whose members each have an operation, or an isotropy, of their own."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.batched import groups
from torchorb.spaces.base import Space
from torchorb.symmetry.operations import Generators, Operation, Symmetry

Function = TypeVar("Function", bound=Callable[..., Any])


def _remembered(function: Function) -> Function:
    """Cache a product of operations, as the members of a batch mostly ask for the same few."""
    return cast(Function, lru_cache(maxsize=4096)(function))


@_remembered
def composed(second: Operation | None, first: Operation | None) -> Operation | None:
    """second @ first, where None stands for the identity."""
    return second @ first if second and first else second or first


@_remembered
def power(operation: Operation, count: int) -> Operation | None:
    """The operation applied so many times, or its inverse; None for no time at all."""
    if count < 0:
        return power(operation.inverse(), -count)
    if count < 2:
        return operation if count else None
    return composed(power(operation, count // 2), power(operation, count - count // 2))


@_remembered
def pulled_back(symmetries: Generators, move: Operation) -> Generators:
    """The symmetries that a state has, if its image under `move` has the given ones."""
    return tuple(move.inverse() @ g @ move for g in symmetries)


def up_to_shifts(operation: Operation | None, axes: Sequence[int]) -> Any:
    """A key that is equal for operations that differ only by translations along these axes."""
    if not axes or not isinstance(operation, Symmetry):
        return operation
    reflect, shift, sign = operation.key
    return reflect, tuple(each for axis, each in enumerate(shift) if axis not in axes), sign


def act_each(space: Space, operations: Sequence[Operation | None], modes: Tensor) -> Tensor:
    """Apply each member's own operation, or None for the identity, to (batch, ..., modes)."""
    axes, images = list(space.translation_axes), modes.clone()
    for rows in groups([up_to_shifts(g, axes) for g in operations]):
        own: list[Any] = [operations[row] for row in rows]
        if own[0] is None:
            continue
        part = modes[rows]
        if axes:  # g = h @ (a translation by the difference of their shifts)
            shifts = np.array([g.shift for g in own]) - own[0].shift
            for axis in np.flatnonzero(shifts.any(0)).tolist():
                amounts = torch.from_numpy(shifts[:, axis]).to(modes.device)
                part = space.translate(part, amounts.view(-1, *[1] * (modes.ndim - 2)), axis)
        images[rows] = space.act(own[0], part)
    return images


def act_linearly(space: Space, operations: Sequence[Operation | None], rows: Tensor) -> Tensor:
    """On (batch, count, modes) directions, which whole turns of angles do not move."""
    if not space.angles:
        return act_each(space, operations, rows)
    images = act_each(space, operations, torch.nn.functional.pad(rows, (0, 0, 1, 0)))
    return images[:, 1:] - images[:, :1]
