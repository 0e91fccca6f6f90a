"""What a solve returns."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchorb.equations.base import System
from torchorb.meshes.base import Mesh
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.spaces.walls.polynomials import positions

HISTORY = np.dtype([(name, float) for name in ("iteration", "J", "J_arc", "step", "effort", "M")])


class Status(StrEnum):
    """The verdict on a curve. Each equals its text, such as "near miss".

    Attributes:
        CONVERGED: A true orbit lies within `error` of the curve. No other status is an orbit.
        UNDER_RESOLVED: A grid, memory, a neck or a jump in f limits the defect or the error.
        LOCAL_MINIMUM: The cost stalls far from zero, and a finer grid does not help.
        NEAR_MISS: The curve all but solves the equation, yet the manifolds do not meet along it.
        COLLAPSED: A loop shrank onto its equilibrium.
        CHAIN: The curve rests at a third equilibrium.
        DIVERGED: f is not finite on the guess.
        OUT_OF_BUDGET: The curve was still improving after the last step allowed.
        NO_END: In a sweep, an end cannot be followed to this member's parameters.
        UNFINISHED: The curve is a checkpoint of a solve that has not ended.
    """

    CONVERGED = "converged"
    UNDER_RESOLVED = "under-resolved"
    LOCAL_MINIMUM = "local minimum"
    NEAR_MISS = "near miss"
    COLLAPSED = "collapsed"
    CHAIN = "chain"
    DIVERGED = "diverged"
    OUT_OF_BUDGET = "out of budget"
    NO_END = "no end"
    UNFINISHED = "unfinished"


@dataclass(frozen=True, eq=False)
class EndRecord:
    """An end of an orbit of which at least one end moves, or a wave or a cycle in its file."""

    kind: str
    """"equilibrium", "wave" or "cycle"."""
    u: np.ndarray = field(repr=False)
    """(times, state...); the first is where the orbit's finite part begins, or ends."""
    times: np.ndarray = field(repr=False)
    """Zero alone; or the nodes of elements over one period."""
    motion: dict[str, Any]
    """A wave's turns per time along each axis, or the operation under which a cycle closes."""


@dataclass(eq=False, kw_only=True)
class Orbit:
    """A solved curve and its verdict, with the same content as an orbit file.

    Attributes:
        u: The states in physical space, of shape (M + 2, state...), origin first.
        s: The time of each state, from -inf to +inf.
        positions: The coordinates of a field's points along each axis.
        status: The verdict, a `Status`.
        converged: Whether the status is "converged".
        advice: What to try next, if it is not.
        defect: max |f(u) - du/ds| / max |du/ds|, measured on finer grids.
        error: The estimated distance from the true orbit over the curve's extent, or the relative
            error of a free parameter if that is more. It is NaN where no orbit was found nearby.
        parameter_errors: The estimated absolute error of each free parameter.
        J_arc: The paper's measure of the residual, on the solver's own points.
        arc_length: The curve's length in state space.
        system: The name of the equation.
        parameters: All its parameters, the free ones at their solved values.
        names: The names of its components, if it gives them.
        domain: The length of each spatial axis; empty for an ODE.
        walls: Whether each axis has walls.
        origin: The label of the end at s = -inf.
        destination: The label of the end at s = +inf.
        ends: None between equilibria. Otherwise a record of each end, with its `kind`, its states
            `u` at `times`, and its `motion`, as in an orbit file.
        shift: The destination's translation, in domain lengths.
        symmetry: The symmetries that fix every state of the curve, as text.
        unstable_dimensions: Those of both ends, among the states that have this symmetry.
        family_dimension: The number of directions in which the orbit can be deformed, apart from
            shifts in time and space; zero if it is isolated.
        mesh: The kind of mesh in time, "rational" or "elements".
        M: The number of states between the two ends.
        N: The number of points along the last spatial axis; None for an ODE.
        S: The time scale of the rational grid, or of the orbit's core.
        s0: The time at the centre of that grid or core.
        edges: The times that bound the elements; None on the rational grid.
        guess: The first curve, on the same grid.
        history: A record array with a row for each check: `iteration`, `J`, `J_arc`, `M`, `step`
            (the damping, or Δτ) and `effort` (the CG iterations, or τ, so far).
        observables: The spatial mean of each of the system's observables, at the times `s`.
        settings: The solver's settings and the request.
        seconds: The time that the solve took.
        device: The device on which it ran.
        file: Where the orbit is saved, if it is.
    """

    u: np.ndarray = field(repr=False)
    S: float
    s0: float
    system: str
    parameters: dict[str, float]
    status: Status
    J_arc: float
    defect: float
    arc_length: float
    error: float = math.nan
    parameter_errors: dict[str, float] = field(default_factory=dict)
    device: str = ""
    edges: np.ndarray | None = field(default=None, repr=False)
    names: tuple[str, ...] = ()
    origin: str = ""
    destination: str = ""
    shift: float = 0.0
    advice: str = ""
    symmetry: str = ""
    family_dimension: int = 0
    unstable_dimensions: tuple[int, ...] = ()
    seconds: float = 0.0
    domain: tuple[float, ...] = ()
    walls: tuple[bool, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    history: np.ndarray = field(default_factory=lambda: np.zeros(0, HISTORY), repr=False)
    guess: np.ndarray | None = field(default=None, repr=False)
    observables: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    file: Path | None = None
    ends: tuple[EndRecord, EndRecord] | None = field(default=None, repr=False)
    _system: System | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.walls = self.walls or (False,) * len(self.domain)

    def __repr__(self) -> str:
        parts = [str(self.status)]
        parts += [f"{name}={self.parameters[name]:.10g}" for name in free_parameters(self)]
        parts.append(f"error {self.error:.1e}" if self.converged else f"defect {self.defect:.1e}")
        return f"<Orbit of {self.system}, {self.origin} → {self.destination}: {', '.join(parts)}>"

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """Of a field's points along each axis: even, or between walls Chebyshev's."""
        counts = self.u.shape[self.u.ndim - len(self.domain) :]
        return tuple(map(positions, counts, self.domain, self.walls))

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def mesh(self) -> str:
        """The kind of mesh in time, "rational" or "elements"."""
        return mesh_of(self).kind

    @property
    def M(self) -> int:
        return len(self.u) - 2

    @property
    def N(self) -> int | None:
        return self.u.shape[-1] if self.domain else None

    @property
    def s(self) -> np.ndarray:
        """The time of each section, from -inf to +inf."""
        times = mesh_of(self).times()[0].numpy()
        return times if self.edges is None else np.r_[-np.inf, times, np.inf]

    def at(self, times: Any) -> np.ndarray:
        """Evaluate the curve by its mesh's own interpolation.

        Args:
            times: A time, or a sequence of them.

        Returns:
            The states, of shape (len(times), state...). Beyond the finite part of an orbit towards
            a wave or a cycle, they are NaN.
        """
        wanted = torch.tensor(np.atleast_1d(times), dtype=torch.float64)[None]
        values = mesh_of(self).at(_nodes(self).flatten(1)[None], wanted)[0]
        for end, sense, last in zip(self.ends or (), (-1, 1), self.s[[1, -2]], strict=False):
            if end.kind != "equilibrium":
                values[sense * (wanted[0] - last) > 1e-9 * self.S] = math.nan
        return values.reshape(-1, *self.u.shape[1:]).numpy()


def mesh_of(orbit: Orbit) -> Mesh:
    if orbit.edges is None:
        return RationalMesh.single(orbit.M, orbit.S, orbit.s0)
    return ElementMesh.single(orbit.edges, (orbit.M - 1) // (len(orbit.edges) - 1))


def _nodes(orbit: Orbit) -> torch.Tensor:
    """Elements hold each end at their outermost node too."""
    return torch.tensor(orbit.u if orbit.edges is None else orbit.u[1:-1])


def stored_rows(mesh: Mesh) -> list[int]:
    """The node that each row of `Orbit.u` holds."""
    nodes = list(range(mesh.sections + 2))
    return [0, *nodes, nodes[-1]] if isinstance(mesh, ElementMesh) else nodes


def free_parameters(orbit: Orbit) -> tuple[str, ...]:
    """Those that were solved for. The orbit may lie at slightly other values, as `error` says."""
    names = orbit.settings.get("free")
    names = [orbit.settings.get("varied"), *(names if isinstance(names, list | tuple) else ())]
    return tuple(name for name in orbit.parameters if name in names)


def curve_of(orbit: Orbit, system: System, free: tuple[str, ...] = ()) -> Curves:
    values = [orbit.parameters[name] for name in free]
    return Curves.single(
        system.from_physical(_nodes(orbit), orbit.parameters), mesh_of(orbit), values
    )
