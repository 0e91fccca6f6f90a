"""A system, and its vector field in the coordinates of one subspace."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.integrate.trajectories import Limits, Trajectories
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member
from torchorb.runtime.devices import CPU
from torchorb.runtime.uploads import moved, number
from torchorb.spaces.base import Coordinates, Resolution, Resolved, Space, States, finest
from torchorb.symmetry.operations import Generators, Matrix

Free = Mapping[str, Tensor]
"""Parameters that differ between members, each of shape (batch,)."""
FIXED: Free = {}
Values = Mapping[str, float | Tensor]
"""Parameters that replace a system's own: numbers, or tensors as in `Free`."""
Fact = TypeVar("Fact")


def named(free: Sequence[str], values: Tensor) -> Free:
    """Values (batch, free) under their names."""
    return dict(zip(free, values.unbind(1), strict=True))


def remembered(method: Callable[[Any], Fact]) -> Callable[[Any], Fact]:
    """Compute a fact about a system once for its present parameters."""

    @wraps(method)
    def lookup(system: "System") -> Fact:
        return system.recalled(method.__name__, lambda: method(system))

    return lookup


def inherited(method: Callable[[Any], Fact]) -> Callable[[Any], Fact]:
    """Like `remembered`, for a fact that a member of a sweep takes from its reference."""
    own = remembered(method)

    @wraps(method)
    def lookup(system: "System") -> Fact:
        return own(system._reference or system)

    return lookup


class System(ABC):
    """An autonomous equation du/dt = f(u), with the values of its parameters."""

    name: str
    parameters: dict[str, float]
    dealias: bool | None = None
    names: tuple[str, ...] = ()
    """Of the components, if the user gave them."""
    reversors: tuple[Matrix, ...] = ()
    """Maps R with f(R u) = -R f(u)."""
    is_builtin = False
    is_complex = False
    spatial_share = 0.0
    """Of `accuracy`: the error that a grid in space may keep, where each digit costs tenfold."""
    source: tuple[str, str] | None = None
    """Path and SHA-256 of the file that defined a user's system."""
    dimensions = 0
    """The number of spatial axes."""
    _least_resolution: Resolution | None = None
    _reference: "System | None" = None

    def __init__(self, name: str, parameters: Mapping[str, float] | None) -> None:
        self.name = name
        self._lineage = object()
        self._facts: dict[str, Any] = {}
        self.parameters = {key: _finite(key, value) for key, value in (parameters or {}).items()}

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.10g}" for name, value in self.parameters.items())
        return f"<{type(self).__name__} {self.name}{f': {values}' if values else ''}>"

    def with_parameters(self, /, **values: float) -> Self:
        """Change some parameters in a copy of this system.

        Args:
            **values: The new value of each parameter, by name.

        Returns:
            The copy. Its attribute `parameters` holds all the values.
        """
        other = self.copied()
        other.parameters = self.parameters | self.checked_parameters(values)
        return other

    def checked_parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        self.require_parameters(values)
        return {name: _finite(name, value) for name, value in values.items()}

    def beside(self, /, **values: float) -> Self:
        """A cheap copy at other values, which keeps this system's first grid and symmetries."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | {"_facts": {}, "_reference": self._reference or self}
        other.parameters = self.parameters | values
        return other

    @property
    def reference(self) -> "System":
        """The system that this one was made `beside`; or else itself."""
        return self._reference or self

    def surveyed(self) -> "System":
        """With the first grid and the symmetries that its own parameters lead to."""
        return self.reference if self.parameters == self.reference.parameters else self.copied()

    def with_dealiasing(self, dealias: bool) -> Self:
        """A copy of this system with the 2/3 rule switched on or off."""
        raise InputError(f"dealiasing applies to PDEs, and {self.name} is an ODE")

    def copied(self) -> Self:
        other = copy.copy(self)
        other._facts, other._reference = {}, None
        return other

    @property
    def lineage(self) -> tuple[object, ...]:
        return self._lineage, self.dealias

    def is_kin(self, other: "System") -> bool:
        """Whether both are the same equation, at any parameters and on any first grid."""
        return self.lineage == other.lineage

    def is_like(self, other: "System") -> bool:
        return self.is_kin(other) and self.parameters == other.parameters

    def set_names(self, names: Sequence[str], count: int) -> None:
        self.names = () if isinstance(names, str) else tuple(map(str, names))
        if len(names) and len({each for each in self.names if each.strip()}) != count:
            raise InputError(f"names must be a list of {count} different texts, not {names!r}")

    def require_parameters(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.parameters:
                known = ", ".join(self.parameters) or "none"
                raise InputError(f"{self.name} has no parameter {name!r} (it has: {known})")

    def parameter_tensors(self, device: torch.device, others: Values = FIXED) -> dict[str, Tensor]:
        """With `others` in the place of this system's values, where it has them.

        Values for each member broadcast against one component of (batch, sections) states.
        """
        shape = (-1, *[1] * (1 + self.dimensions))
        return {
            name: value.to(device).reshape(shape)
            if isinstance(value := others.get(name, own), Tensor)
            else number(value, device)
            for name, own in self.parameters.items()
        }

    @abstractmethod
    def check(self) -> None:
        """Try the user's functions and symmetries; raise InputError if one is unfit."""

    @abstractmethod
    def coarsest_space(self) -> Space:
        """The space in which solves begin."""

    @abstractmethod
    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> "VectorField":
        """f on the states that the symmetries fix; by default at the coarsest resolution."""

    @abstractmethod
    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        """f on every mode of the states' resolution, with no projection or truncation.

        Here and below, states that go with `free` parameters are (batch, sections, modes).
        """

    def space(self, resolution: Resolution | None = None) -> Space:
        coarsest = self.coarsest_space()
        return coarsest if resolution is None else coarsest.resized(resolution)

    def _at_least(self, resolution: Resolution) -> Resolution:
        return finest(resolution, self._least_resolution or resolution)

    def starting_at(self, resolution: Resolution) -> Self:
        """This system with a coarsest grid that is at least so fine."""
        if finest(resolution, coarsest := self.space().resolution) == coarsest:
            return self
        other = self.copied()
        other._least_resolution = self._at_least(resolution)
        return other

    def common_space(self, *states: Resolved) -> Space:
        """The least space that holds all of these."""
        return self.space(finest(*(each.resolution for each in states)))

    def from_physical(self, values: Tensor, parameters: Values = FIXED) -> States:
        """(..., state...) real, on any grid -> modes on an even one.

        `parameters` are those at which the values were computed, if not this system's.
        """
        points = tuple(values.shape[values.ndim - len(self.space().resolution) :])
        given = States(self.space(points).from_physical(values), points)
        even = self.space(tuple(n + n % 2 for n in points))
        background = moved(self.background(even.resolution, parameters), values.device)
        return States(even.adopt(given) - background, even.resolution)

    def to_physical(self, states: Resolved, free: Free = FIXED) -> Tensor:
        background = moved(self.background(states.resolution, free), states.modes.device)
        return self.space(states.resolution).to_physical(states.modes + background)

    def norm(self, states: Resolved) -> Tensor:
        return self.space(states.resolution).norm(states.modes)

    # The defaults below describe a state without a spatial grid; PDE overrides them.

    def audit_space(self, resolution: Resolution) -> Space:
        """A space in which `rhs` shows whatever f makes of states with this resolution."""
        return self.space(resolution)

    def norm_ratio(self, free: Free) -> Tensor | float:
        """The norm of a state at each member's parameters, over its norm at this system's."""
        return 1.0

    def background(self, resolution: Resolution, parameters: Values = FIXED) -> Tensor:
        """The modes that all states share, such as a conserved mean, and that theirs leave out."""
        return torch.zeros(1, dtype=torch.complex128)

    def require_state(self, states: Resolved) -> None:  # noqa: B027
        """Refuse given states that polishing would change in kind."""

    def require_free(self, name: str) -> None:  # noqa: B027
        """Refuse a parameter that cannot differ between members."""

    def response(
        self, residual: Tensor, resolution: Resolution, rates: Tensor, free: Free = FIXED
    ) -> Tensor:
        """The change of state that balances a residual, (batch, sections, modes), if each member's
        large scales change at about its rate.
        """
        return residual / per_member(rates)

    def search_symmetries(self) -> Generators:
        """Those that the search for equilibria keeps, where the whole space is too large."""
        return ()

    def typical_size(self) -> float:
        """The norm of the states of interest, where no instability leads to them; else zero."""
        return 0.0

    def active_number(self) -> int:
        """The largest wavenumber index that the linear part does not damp."""
        return 0

    @inherited
    def coarse_size(self) -> int:
        return self.field().coarse_size()

    def recalled(self, key: str, compute: Callable[[], Fact]) -> Fact:
        """Like a `remembered` method, for a fact that is worked out elsewhere."""
        if (key := f"{key} {self.parameters}") not in self._facts:
            self._facts[key] = compute()
        return self._facts[key]

    @remembered
    def is_gradient(self) -> bool:
        """Whether f is minus the gradient of a potential, so that its Jacobian is symmetric."""
        field, generator = self.field(), torch.Generator().manual_seed(0)
        x, probe = torch.randn(2, 3, 1, field.size, dtype=torch.float64, generator=generator)
        smooth = torch.from_numpy(np.exp(-field.coordinates.wavenumbers))
        along = field.linearize(x * smooth * x.new_tensor([0.03, 0.3, 3.0])[:, None, None])
        ahead, back = along.tangent(probe * smooth), along.adjoint(probe * smooth)
        is_symmetric = (ahead - back).norm(dim=-1) <= 1e-10 * ahead.norm(dim=-1)
        return bool(is_symmetric.all()) and not field.space.angles

    def conserved(self, u: Tensor, free: Free = FIXED) -> Tensor:
        """The declared first integral at states in physical space."""
        raise InputError(f"{self.name} declares no first integral")

    def level(self, state: Resolved) -> float | None:
        """The value of the declared first integral."""
        return None

    def is_analytic(self) -> bool:
        """Whether f is known to have no corners or jumps."""
        return False

    def invariant_planes(self) -> tuple[int, ...]:
        """The components that stay zero once they are."""
        return ()

    def observe(self, states: Resolved, free: Free = FIXED) -> dict[str, Tensor]:
        """The spatial mean of each observable."""
        return {}

    def energy(self, states: Resolved) -> Tensor:
        return self.norm(states) ** 2 / 2

    def time_scale(self) -> float | None:
        """The width of the tanh in a first guess, where the system prescribes one."""
        return None


class Elimination(NamedTuple):
    """From one approximation of A for each curve, in leading (1) and other (2) coordinates."""

    inverse: Linearization
    """A₂₂⁻¹."""
    following: Linearization
    """-A₂₂⁻¹ A₂₁: how the others settle after a change of the leading ones."""
    feedback: Tensor
    """-A₁₂ A₂₂⁻¹ A₂₁, which that adds to A₁₁: (batch, 1, count, count)."""


class VectorField(ABC):
    """f and its Jacobian A at coordinates x of shape (..., batch, sections, size)."""

    couples_all_scales = False
    """Whether A takes the largest scales straight to the smallest, as a sharp coefficient does."""
    precision = torch.float64
    """That of the products that `linearize` gives."""
    eliminates = False
    """Whether it has an `elimination`, as it needs if its stiff part is far from diagonal."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.space, self.size, self.device = coordinates.space, coordinates.size, coordinates.device
        self.symmetries, self.shift_axes = coordinates.symmetries, coordinates.shift_axes
        self.pack, self.unpack = coordinates.pack, coordinates.unpack
        self.adopt, self.length = coordinates.adopt, coordinates.length

    def states(self, x: Tensor) -> States:
        """The states with these coordinates, on the host."""
        return States(self.unpack(x).cpu(), self.space.resolution)

    def translated(self, modes: Tensor, shifts: Tensor) -> Tensor:
        """The coordinates of modes after shifts, (..., axes), along the axes that are left free."""
        for axis, shift in zip(self.shift_axes, shifts.unbind(-1), strict=True):
            modes = self.space.translate(modes, shift, axis)
        return self.pack(modes)

    @abstractmethod
    def rhs(self, x: Tensor, free: Free = FIXED) -> Tensor: ...

    @abstractmethod
    def linearize(self, x: Tensor, free: Free = FIXED) -> Linearization: ...

    @abstractmethod
    def jacobian(self, x: Tensor, count: int, free: Free = FIXED, rows: int = 0) -> Tensor:
        """The leading block of A at each state: (batch, sections, rows or count, count)."""

    @abstractmethod
    def rates(self, x: Tensor, free: Free = FIXED) -> Tensor:
        """The diagonal of the stiff part of A, broadcastable to (batch, 1, size)."""

    @abstractmethod
    def balance(
        self, x: Tensor, free: Free = FIXED, jacobian: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Row and column scales, shaped like x, that bring the entries of A to order one.

        Pass the whole `jacobian` if it is at hand.
        """

    @abstractmethod
    def coarse_size(self) -> int:
        """How many leading coordinates a preconditioner should couple."""

    def wide_size(self) -> int:
        """How many it would pay to couple on the rational grid, with memory to spare."""
        return self.coarse_size()

    def slowest_uncoupled(self) -> float:
        """The least rate at which a coordinate beyond `coarse_size` is known to relax."""
        return 0.0

    def elimination(self, x: Tensor, count: int, free: Free = FIXED) -> Elimination:
        """Of the coordinates from `count` on."""
        raise NotImplementedError

    def units(self, x: Tensor, time_scale: Tensor, free: Free = FIXED) -> Tensor | None:
        """A natural size for each coordinate of each curve, (batch, 1, size); None if alike."""
        return None

    @abstractmethod
    def nonlinearity(
        self, x: Tensor, direction: Tensor, rate: Tensor, free: Free = FIXED
    ) -> Callable[[Tensor], Tensor]:
        """Tells whether A has changed by a few % of a typical rate, a distance from x.

        States and directions are (batch, 1, size); rates, distances and answers are (batch,).
        """

    @abstractmethod
    def integrate(
        self,
        x: Tensor,
        times: np.ndarray,
        tolerance: float,
        radius: float = np.inf,
        free: Free = FIXED,
    ) -> Tensor:
        """States (batch, size) at time 0 -> (batch, len(times), size), at evenly spaced times.

        Each member has its own steps, and stops at `radius` from its start. Without a radius all
        take the same steps, so that their differences are smooth. Times not reached hold NaN.
        """

    def follow(
        self, x: Tensor, limits: Limits, free: Free = FIXED, is_backward: bool = False
    ) -> Trajectories:
        """The trajectories from (batch, size) states, at the times that suit the integrator."""
        raise NotImplementedError


def _finite(name: str, value: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"parameter {name} must be a finite number, not {value!r}")
    return number
