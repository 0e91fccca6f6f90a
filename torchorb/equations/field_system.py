"""What PDEs share, whether they are periodic or have walls."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, System
from torchorb.equations.trial_fields import TrialFields
from torchorb.errors import InputError
from torchorb.runtime import uploads, usercode
from torchorb.spaces.base import Resolved, States
from torchorb.spaces.fields import FieldSpace, Pairs
from torchorb.symmetry.operations import Symmetry, Turning

Number = float | str
"""A value, or the name of a parameter."""
SomeSpace = TypeVar("SomeSpace", bound=FieldSpace)
_STRAY_MEAN = 1e-3  # of a state's size; less than this is the noise of someone's solver


class FieldSystem(System):
    """A complex field is held as two real components."""

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, float] | None,
        length: Number | tuple[Number, Number],
        components: int,
        **options: Any,
    ) -> None:
        super().__init__(name, parameters)
        self.lengths = tuple(length) if isinstance(length, tuple | list) else (length,)
        self.dimensions = len(self.lengths)
        if self.dimensions not in (1, 2):
            raise InputError("a PDE has one or two spatial dimensions")
        if not isinstance(components, int) or components < 1:
            raise InputError(f"components must be a positive whole number, not {components!r}")
        self.is_complex = bool(options["complex"])
        self._parts = 1 + self.is_complex
        self.components = components * self._parts
        self.observables = dict(options["observables"] or {})
        self._symmetries, self._points = options["symmetries"], options["points"]
        self._time_scale = options["time_scale"]
        self.set_names(options["names"], components)
        if self._parts == 2:
            given = self.names or [f"u[{i}]" if components > 1 else "u" for i in range(components)]
            self.names = tuple(f"{part} {each}" for each in given for part in ("Re", "Im"))
        means = options["mean"]
        means = means if isinstance(means, list | tuple) else [means] * components
        if len(means) != components:
            raise InputError(f"mean needs one entry, or one for each of {components} components")
        means = [m if part == 0 or m is None else 0.0 for m in means for part in range(self._parts)]
        self._means = {index: mean for index, mean in enumerate(means) if mean is not None}
        self.require_parameters(n for n in (*self.lengths, *means) if isinstance(n, str))

    def _value(self, number: Number) -> float:
        return self.parameters[number] if isinstance(number, str) else number

    def _domain(self) -> tuple[float, ...]:
        domain = tuple(map(self._value, self.lengths))
        if min(domain) <= 0:
            raise InputError(f"the domain's length must be positive, not {min(domain):g}")
        return domain

    def _on_own_domain(self, space: SomeSpace) -> SomeSpace:
        """For the space of a reference, whose lengths may differ."""
        if self._reference is None or (domain := self._domain()) == space.domain:
            return space
        return space.on_domain(domain)

    def norm_ratio(self, free: Free) -> Tensor | float:
        names = [each for each in self.lengths if isinstance(each, str) and each in free]
        return math.prod((free[name] / self.parameters[name]).sqrt() for name in names)

    def _given(self, value: Any) -> Any:
        """An option that may be a function of the parameters."""
        return usercode.call(value, **self.parameters) if callable(value) else value

    def _declared(self) -> list[Symmetry]:
        expanded = []
        for g in self._given(self._symmetries):
            try:
                reflect, shift = (np.broadcast_to(a, self.dimensions) for a in (g.reflect, g.shift))
                sign = np.broadcast_to(g.sign, self.components // self._parts).repeat(self._parts)
            except (ValueError, AttributeError):
                raise InputError(
                    f"{g!r} is not a Symmetry of this many axes and components"
                ) from None
            expanded.append(Symmetry(reflect.tolist(), shift.tolist(), sign.tolist()))
        return expanded

    @abstractmethod
    def trial_fields(self) -> TrialFields:
        """The smooth states at which f is examined."""

    def commutes(self, space: FieldSpace, g: Symmetry, modes: Tensor) -> bool:
        """Whether g is a symmetry of f, judged at smooth states that a space resolves."""
        image, velocity = (
            self.rhs(States(m, space.resolution)) for m in (space.act(g, modes), modes)
        )
        tolerance = 1e-7 if any(space.walls) else 1e-9  # derivatives near walls amplify rounding
        return usercode.relative_gap(image, space.act(g, velocity)) < tolerance

    def _may_turn(self, pair: tuple[int, int]) -> bool:
        return (pair[0] in self._means) == (pair[1] in self._means)

    def _with_symmetries(self, space: SomeSpace, trial: FieldSpace, modes: Tensor) -> SomeSpace:
        """Add the declared ones, and any phase that shows at smooth states of a `trial` space."""
        declared, count = self._declared(), self.components
        neighbours = tuple((i, i + 1) for i in range(0, count - 1, 2))
        for pairs in dict.fromkeys(
            [neighbours, *((pair,) for pair in combinations(range(count), 2))]
        ):
            flips = [{g.sign[i] * g.sign[j] for i, j in pairs} for g in declared]
            if not pairs or not all(map(self._may_turn, pairs)) or any(len(f) > 1 for f in flips):
                continue
            turning = replace(trial, pairs=pairs)
            if not self.commutes(turning, turning.step(self.dimensions, math.sqrt(2)), modes):
                continue
            generators = [_with_phase(g, pairs) for g in declared]
            conjugation = Turning(
                [False] * self.dimensions + [True], turning.identity.shift, [1] * count
            )
            if self.commutes(turning, conjugation, modes):
                generators.append(conjugation)
            axes = (*space.translation_axes, self.dimensions)
            return replace(space, generators=tuple(generators), translation_axes=axes, pairs=pairs)
        return replace(space, generators=tuple(declared))

    def require_state(self, states: Resolved) -> None:
        physical = self.to_physical(states)
        means = states.modes.unflatten(-1, (self.components, -1))[..., 0].real
        for index, wanted in self._means.items():
            if float(means[..., index].abs().max()) > _STRAY_MEAN * float(physical.abs().max()):
                given = self._value(wanted) + float(
                    means[..., index].flatten()[means[..., index].abs().argmax()]
                )
                cure = (
                    f"set -p {wanted}={given:.6g}"
                    if isinstance(wanted, str)
                    else "define it with that `mean`"
                )
                raise InputError(
                    f"its mean is {given:.6g}, but {self.name} keeps the mean at "
                    f"{self._value(wanted):g}; {cure}"
                )

    @abstractmethod
    def _mean(self, name: str, states: Resolved, free: Free = FIXED) -> Tensor:
        """Of an observable."""

    def observe(self, states: Resolved, free: Free = FIXED) -> dict[str, Tensor]:
        return {name: self._mean(name, states, free) for name in self.observables}

    def energy(self, states: Resolved) -> Tensor:
        if "energy" in self.observables:
            return self._mean("energy", states)
        whole = States(states.modes + self.background(states.resolution), states.resolution)
        return super().energy(whole) / math.prod(self._domain())

    def time_scale(self) -> float | None:
        return self._given(self._time_scale)


def _with_phase(g: Symmetry, pairs: Pairs) -> Turning:
    """Unlike signs within a pair are a conjugation, and minus signs on all pairs half a turn."""
    sign, is_half = list(g.sign), all(g.sign[first] < 0 for first, _ in pairs)
    for first, second in pairs:
        sign[first] = sign[second] = 1 if is_half else g.sign[first]
    is_conjugate = g.sign[pairs[0][0]] != g.sign[pairs[0][1]]
    return Turning([*g.reflect, is_conjugate], [*g.shift, 0.5 * is_half], sign)


def value_of(number: Number, parameters: Mapping[str, Tensor], device: torch.device) -> Tensor:
    """With one value for each member, if it is a free parameter."""
    if isinstance(number, str):
        return parameters[number]
    return uploads.number(number, device)


Symmetries = Sequence[Symmetry] | Callable[..., Sequence[Symmetry]]
