"""Symmetry operations on fields and on vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, Protocol, Self

import numpy as np

from torchorb.errors import InputError

_SHIFT_BINS = 720720  # divisible by 1..16, so common fractions sit in the middle of a bin


class Operation(Protocol):
    """A linear isometry of the state space. `g @ h` applies h first."""

    def __matmul__(self, other: Any) -> Self: ...

    def inverse(self) -> Self: ...

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for operations that differ by rounding only."""


Generators = tuple[Operation, ...]


def _as_tuple(value: Any, kind: type) -> tuple[Any, ...]:
    return tuple(kind(item) for item in (value if type(value) is list else np.atleast_1d(value)))


@lru_cache(maxsize=4096)
def _wrapped(shift: float) -> float:
    """Reduce modulo 1, and remove the rounding from a simple fraction."""
    simple = float(Fraction(shift).limit_denominator(256))
    return (simple if abs(simple - shift) < 1e-9 else shift) % 1.0


@dataclass(frozen=True, init=False)
class Symmetry:
    """The operation (g u)(x) = sign * u(R x + shift * L) on a periodic field.

    `reflect` says which axes R reverses, `shift` is in units of the domain length, and `sign`
    is +1 or -1. Give one value for all axes (or components), or one for each.
    The inversion u(x) -> -u(-x) is `Symmetry(reflect=True, sign=-1)`.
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
        object.__setattr__(self, "reflect", _as_tuple(reflect, bool))
        object.__setattr__(self, "shift", tuple(map(_wrapped, _as_tuple(shift, float))))
        object.__setattr__(self, "sign", _as_tuple(sign, int))

    def __matmul__(self, other: "Symmetry") -> Self:
        return type(self)(
            [a != b for a, b in zip(self.reflect, other.reflect, strict=True)],
            [
                (-a if flip else a) + b
                for a, b, flip in zip(self.shift, other.shift, other.reflect, strict=True)
            ],
            [a * b for a, b in zip(self.sign, other.sign, strict=True)],
        )

    def inverse(self) -> Self:
        shift = [a if flip else -a for a, flip in zip(self.shift, self.reflect, strict=True)]
        return type(self)(self.reflect, shift, self.sign)

    @property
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
    """With one more axis, for the phase of a complex field; see `spaces.fields`."""

    def __str__(self) -> str:
        text = str(Symmetry(self.reflect[:-1], self.shift[:-1], self.sign))
        text += f"·exp({2 * self.shift[-1]:.4g}πi)" * bool(self.shift[-1])
        return f"conj({text})" if self.reflect[-1] else text


class Matrix:
    """u -> entries @ u + offset on the state of an ODE. Only whole turns of angles are offsets."""

    def __init__(self, entries: np.ndarray, offset: np.ndarray | None = None) -> None:
        self.entries, self.offset = entries, np.zeros(len(entries)) if offset is None else offset
        self.key = (len(entries), (np.c_[entries, self.offset].round(8) + 0.0).tobytes())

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
