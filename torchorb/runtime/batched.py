"""The bookkeeping shared by everything that has one row per member."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from operator import attrgetter
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")


_names: Callable[[Any], tuple[str, ...]] = cache(lambda kind: tuple(f.name for f in fields(kind)))


@dataclass(frozen=True)
class Batched:
    """A record of tensors, or of such records, with the batch axis first.

    Any other field is common to the batch. The first field is never such a one.
    """

    @classmethod
    def combine(cls, function: Callable[..., Tensor], *records: Self) -> Self:
        merged: dict[str, Any] = {}
        for name in _names(cls):
            first, *others = map(attrgetter(name), records)
            if isinstance(first, Tensor | np.ndarray):
                first = function(first, *others)
            elif isinstance(first, Batched):
                first = first.combine(function, first, *others)
            merged[name] = first
        return cls(**merged)

    @classmethod
    def concatenate(cls, records: Sequence[Self]) -> Self:
        if len(records) == 1:
            return records[0]
        return records[0].combine(lambda *parts: torch.cat(parts), *records)

    def __len__(self) -> int:
        first = getattr(self, _names(type(self))[0])
        return first.shape[0] if type(first) is Tensor else len(first)

    def select(self, members: slice | Sequence[int] | Tensor) -> Self:
        return self.combine(lambda part: part[members], self)

    def apart(self) -> list[Self]:
        """Each member as a batch of one. They are copies, so none keeps the whole batch alive."""
        if (count := len(self)) == 1:
            return [self]
        columns: list[Sequence[Any]] = []
        for name in _names(type(self)):
            if isinstance(part := getattr(self, name), Batched):
                columns.append(part.apart())
            elif isinstance(part, Tensor):
                columns.append(torch.split_copy(part, 1))  # type: ignore
            else:
                columns.append([part] * count)
        return list(map(type(self), *columns))

    def to(self, device: torch.device) -> Self:
        return self.combine(lambda part: part.to(device), self)

    def where(self, condition: Tensor, other: Self) -> Self:
        """This record for the members where `condition` holds, `other` for the rest."""
        return self.combine(
            lambda a, b: a if a is b else a.where(condition.view(-1, *[1] * (a.ndim - 1)), b),
            self,
            other,
        )


def groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, in the order in which each key first occurs."""
    positions: dict[Hashable, list[int]] = defaultdict(list)
    for index, key in enumerate(keys):
        positions[key] += [index]
    return list(positions.values())


def by_groups(
    keys: Iterable[Hashable], work: Callable[[list[int]], Iterable[Result]]
) -> list[Result]:
    """Call `work` once with the positions of each key; return its results in the keys' order."""
    results: dict[int, Result] = {}
    for positions in groups(keys):
        results.update(zip(positions, work(positions), strict=True))
    return [results[index] for index in range(len(results))]


def selected(value: Any, members: list[int]) -> Any:
    """Some members of whatever has one entry for each."""
    if isinstance(value, Tensor | np.ndarray):
        return value[members]
    if isinstance(value, dict):
        return {key: selected(part, members) for key, part in value.items()}
    return picked(value, members) if isinstance(value, list) else value.select(members)


def picked(items: Sequence[Item], positions: Iterable[int]) -> list[Item]:
    return [items[index] for index in positions]


def per_member(values: Tensor) -> Tensor:
    """(batch,) -> (batch, 1, 1), to broadcast against curves."""
    return values[:, None, None]


def squared_norm(field: Tensor) -> Tensor:
    return torch.linalg.vector_norm(field.flatten(1), dim=1).square()
