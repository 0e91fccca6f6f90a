"""One vector field for members whose parameters differ."""

from typing import Any, cast

from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField


class _Swept:
    def __init__(self, field: VectorField, given: Free) -> None:
        self._field, self._given = field, given

    def __getattr__(self, name: str) -> Any:
        return getattr(self._field, name)

    def _with(self, x: Tensor, free: Free) -> Free:
        given = {k: v.repeat_interleave(x.shape[-3] // len(v)) for k, v in self._given.items()}
        return {**given, **free}

    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor:
        return self._field.rhs(x, self._with(x, free))

    def linearize(self, x: Tensor, free: Free = FIXED) -> Any:
        return self._field.linearize(x, self._with(x, free))

    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        return self._field.jacobian(x, count, self._with(x, free), rows)

    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        return self._field.rates(x, self._with(x, free))

    def balance(self, x: Tensor, free: Free = FIXED, jacobian: Tensor | None = None) -> Any:
        return self._field.balance(x, self._with(x, free), jacobian)


def swept(field: VectorField, given: Free) -> VectorField:
    """With each member's own values built in. A batch may hold each member several times over."""
    return cast(VectorField, _Swept(field, given)) if given else field
