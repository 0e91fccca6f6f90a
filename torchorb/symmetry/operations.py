"""Symmetry operations on fields and on vectors."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol, Self

import numpy as np

from torchorb.errors import InputError

_SHIFT_BINS = 720720  # divisible by 1..16, so common fractions sit in the middle of a bin
_DENOMINATORS = np.arange(1, 257)  # of the shifts that count as simple fractions
_ROUNDING = 1e-9  # far below 1/256², so a shift is this near to at most one such fraction


class Operation(Protocol):
    """A linear isometry of the state space. `g @ h` applies h first."""

    def __matmul__(self, other: Any) -> Self: ...

    def __hash__(self) -> int: ...

    def inverse(self) -> Self: ...

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for operations that differ by rounding only."""

    @property
    def exact_key(self) -> Hashable:
        """Equal only for identical operations, so that a cache never passes one off as another."""


Generators = tuple[Operation, ...]


def _as_tuple(value: Any, kind: type) -> tuple[Any, ...]:
    return tuple(kind(item) for item in (value if type(value) is list else np.atleast_1d(value)))


@lru_cache(maxsize=4096)
def _wrapped(shift: float) -> float:
    """Reduce modulo 1, and remove the rounding from a simple fraction."""
    nearest = np.rint(shift * _DENOMINATORS) / _DENOMINATORS
    simple = nearest[abs(nearest - shift) < _ROUNDING]
    return float(simple[0] if len(simple) else shift) % 1.0


@dataclass(frozen=True, init=False)
class Symmetry:
    """The operation (g u)(x) = sign · u(R x + shift · L) on a field.

    The inversion u(x) → -u(-x) is `Symmetry(reflect=True, sign=-1)`. Between walls, a reflection
    takes x to L - x.

    Args:
        reflect: Whether R reverses the axes: one value for all, or one for each. In 2D,
            `(True, False)` is the mirror x → -x, and `True` is the rotation by half a turn.
        shift: The translation in units of the domain's length, for all axes or for each.
        sign: +1 or -1, for all components or for each.
    """

    reflect: tuple[bool, ...]
    shift: tuple[float, ...]
    sign: tuple[int, ...]

    def __init__(
        self,
        reflect: bool | Sequence[bool] = False,
        shift: float | Sequence[float] = 0.0,
        sign: int | Sequence[int] = 1,
    ) -> None:
        if any(abs(item) != 1 for item in _as_tuple(sign, float)):
            raise InputError(f"a symmetry's sign must be +1 or -1, not {sign}")
        if not np.isfinite(_as_tuple(shift, float)).all():
            raise InputError(f"a symmetry's shift must be finite, not {shift}")
        object.__setattr__(self, "reflect", _as_tuple(reflect, bool))
        object.__setattr__(self, "shift", tuple(map(_wrapped, _as_tuple(shift, float))))
        object.__setattr__(self, "sign", _as_tuple(sign, int))

    @classmethod
    def _unchecked(
        cls, reflect: Iterable[bool], shift: Iterable[float], sign: Iterable[int]
    ) -> Self:
        """An operation made from the parts of others, which need no checking."""
        g = object.__new__(cls)
        vars(g).update(reflect=tuple(reflect), shift=tuple(map(_wrapped, shift)), sign=tuple(sign))
        return g

    def with_shift(self, shift: Iterable[float]) -> Self:
        return self._unchecked(self.reflect, map(float, shift), self.sign)

    def __matmul__(self, other: "Symmetry") -> Self:
        return self._unchecked(
            [a != b for a, b in zip(self.reflect, other.reflect, strict=True)],
            [
                (-a if flip else a) + b
                for a, b, flip in zip(self.shift, other.shift, other.reflect, strict=True)
            ],
            [a * b for a, b in zip(self.sign, other.sign, strict=True)],
        )

    def inverse(self) -> Self:
        shift = [a if flip else -a for a, flip in zip(self.shift, self.reflect, strict=True)]
        return self.with_shift(shift)

    @property
    def exact_key(self) -> Hashable:
        return self

    @cached_property
    def key(self) -> tuple[Any, ...]:
        bins = tuple(round(a * _SHIFT_BINS) % _SHIFT_BINS for a in self.shift)
        return self.reflect, bins, self.sign

    def __str__(self) -> str:
        arguments = [
            ("-" if flip else "") + axis + (f"+{shift:.4g}L" if shift else "")
            for axis, flip, shift in zip("xyz", self.reflect, self.shift, strict=False)
        ]
        signs = "".join("+" if sign > 0 else "-" for sign in self.sign)
        return f"{signs}u({','.join(arguments)})".removeprefix("+" if signs == "+" else "")


class Turning(Symmetry):
    """A symmetry with one more axis, for the phase of a complex field; see `spaces.fields`."""

    def __str__(self) -> str:
        text = str(Symmetry(self.reflect[:-1], self.shift[:-1], self.sign))
        if self.shift[-1]:
            text += f"·exp({2 * self.shift[-1]:.4g}πi)"
        return f"conj({text})" if self.reflect[-1] else text


class Matrix:
    """u -> entries @ u + offset on the state of an ODE. Only whole turns of angles are offsets."""

    def __init__(self, entries: np.ndarray, offset: np.ndarray | None = None) -> None:
        self.entries, self.offset = entries, np.zeros(len(entries)) if offset is None else offset
        table = np.concatenate([entries, self.offset[:, None]], axis=1)
        self.key = len(entries), (table.round(8) + 0.0).tobytes()
        self.exact_key = table.tobytes()

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return Matrix(self.entries @ other.entries, self.entries @ other.offset + self.offset)

    def inverse(self) -> "Matrix":
        return Matrix(self.entries.T.copy(), -self.entries.T @ self.offset)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __str__(self) -> str:
        diagonal = np.diag(self.entries)
        if np.allclose(np.abs(diagonal), 1):
            return "diag(" + ",".join(f"{d:.0f}" for d in diagonal) + ")"
        return str(self.entries.round(4).tolist()).replace(" ", "")


def describe(generators: Generators) -> str:
    return "; ".join(map(str, generators)) or "none"
