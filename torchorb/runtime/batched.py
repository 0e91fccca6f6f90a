"""The bookkeeping shared by everything that has one row per member."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batched:
    """A record of tensors, or of such records, with the batch axis first.

    Any other field is common to the batch. The first field is never such a one.
    """

    @classmethod
    def combine(cls, function: Callable[..., Tensor], *records: Self) -> Self:
        def merged(name: str) -> Any:
            parts = [getattr(record, name) for record in records]
            if isinstance(parts[0], Batched):
                return parts[0].combine(function, *parts)
            return function(*parts) if isinstance(parts[0], Tensor) else parts[0]

        return cls(**{field.name: merged(field.name) for field in fields(cls)})

    @classmethod
    def concatenate(cls, records: Sequence[Self]) -> Self:
        return records[0].combine(lambda *parts: torch.cat(parts), *records)

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def select(self, members: slice | Sequence[int] | Tensor) -> Self:
        return self.combine(lambda part: part[members], self)

    def to(self, device: torch.device) -> Self:
        return self.combine(lambda part: part.to(device), self)

    def where(self, condition: Tensor, other: Self) -> Self:
        """This record for the members where `condition` holds, `other` for the rest."""
        return self.combine(
            lambda a, b: a if a is b else a.where(condition.view(-1, *[1] * (a.ndim - 1)), b),
            self,
            other,
        )


def per_member(values: Tensor) -> Tensor:
    """(batch,) -> (batch, 1, 1), to broadcast against curves."""
    return values[:, None, None]


def squared_norm(field: Tensor) -> Tensor:
    return torch.linalg.vector_norm(field.flatten(1), dim=1).square()
