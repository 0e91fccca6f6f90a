"""Conditions at a wall."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchorb.errors import InputError

Value = float | str | Callable[..., Any]


class Requirement(NamedTuple):
    """Σ weights[j] ∂ₙʲ u = value."""

    weights: tuple[float | str, ...]
    value: Value

    @property
    def is_mixed(self) -> bool:
        """Robin's kind, as against one derivative alone."""
        return any(self.weights[:-1]) or self.weights[-1] != 1


Side = tuple[Requirement, ...]


@dataclass(frozen=True, init=False)
class Wall:
    """The boundary conditions of one component, at both ends of an axis.

    `Wall(u=0)` is Dirichlet's condition, `Wall(dn=0)` Neumann's, and `Wall(u=0, dn=0)` is clamped.
    `low | high` gives the two ends different conditions. An equation of order 2m takes m at each.

    A number may be given as a parameter's name. In two dimensions a value may also be a function
    `(position along the wall, **parameters)`.

    Args:
        u: The component's value.
        dn: Its first derivative along the outward normal.
        dn2: Its second derivative.
        dn3: Its third derivative along the outward normal.
        robin: `(a, b, value)`, which means a u + b ∂ₙu = value.
    """

    sides: tuple[Side, Side]

    def __init__(
        self,
        *,
        u: Value | None = None,
        dn: Value | None = None,
        dn2: Value | None = None,
        dn3: Value | None = None,
        robin: tuple[float | str, float | str, Value] | None = None,
    ) -> None:
        side = [
            Requirement((*[0.0] * order, 1.0), value)
            for order, value in enumerate((u, dn, dn2, dn3))
            if value is not None
        ]
        if robin is not None:
            if not isinstance(robin, tuple | list) or len(robin) != 3:
                raise InputError(f"robin is (a, b, value), for a u + b ∂ₙu = value, not {robin!r}")
            side.append(Requirement(tuple(robin[:2]), robin[2]))
        if not side:
            raise InputError("a Wall needs a condition, such as u=0 or dn=0")
        for weights, value in side:
            if not all(
                isinstance(n, int | float | str)
                for n in (*weights, 0 if callable(value) else value)
            ):
                raise InputError(f"a Wall takes numbers or parameters' names, not {value!r}")
        object.__setattr__(self, "sides", (tuple(side), tuple(side)))

    def __repr__(self) -> str:
        def argument(each: Requirement) -> str:
            if each.is_mixed:
                return f"robin={(*each.weights, each.value)}"
            return f"{('u', 'dn', 'dn2', 'dn3')[len(each.weights) - 1]}={each.value!r}"

        texts = [f"Wall({', '.join(map(argument, side))})" for side in self.sides]
        return " | ".join(dict.fromkeys(texts))

    @classmethod
    def _of(cls, low: Side, high: Side) -> "Wall":
        wall = object.__new__(cls)
        object.__setattr__(wall, "sides", (low, high))
        return wall

    def __or__(self, other: "Wall") -> "Wall":
        return self._of(self.sides[0], other.sides[1])

    def homogeneous(self) -> "Wall":
        return self._of(*(tuple(each._replace(value=0) for each in side) for side in self.sides))


Walls = Wall | Sequence[Wall] | Mapping[str, Wall | Sequence[Wall]]


def by_component(walls: Walls, components: int, dimensions: int) -> list[list[Wall]]:
    """For each component, its wall along each axis that has one."""
    axes = walls if isinstance(walls, Mapping) else dict.fromkeys("xy"[:dimensions], walls)
    if sorted(axes) not in (list("xy"[:dimensions]), ["y"] * (dimensions - 1)) or not axes:
        wanted = 'the key "x"' if dimensions == 1 else 'the key "y" (a channel), or "x" and "y"'
        raise InputError(f"walls must have {wanted}")
    table = []
    for axis in sorted(axes):
        row = [axes[axis]] * components if isinstance(axes[axis], Wall) else axes[axis]
        if not isinstance(row, list | tuple) or [type(each) for each in row] != [Wall] * components:
            raise InputError(f"walls along {axis} must be a Wall, or a list of {components}")
        table.append(row)
    return [list(column) for column in zip(*table, strict=True)]
