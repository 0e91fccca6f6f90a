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
    """The verdict on a curve. Only CONVERGED is an orbit."""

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
    """A solved curve and its verdict; the same content as an orbit file.

    `u` has shape (M + 2, state...), origin first. `history` has one record for each check, with
    `step` the damping or Δτ, and `effort` the CG iterations or τ so far.

    `error` is the estimated distance from the true orbit over the curve's extent, or the relative
    error of a free parameter if that is more; `parameter_errors` are absolute. It is NaN where no
    orbit was found nearby. `edges` are those of the elements, and None on the rational grid.
    `unstable_dimensions` are those of both ends, among the states that keep its `symmetry`.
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
        """The states at any times, by the mesh's own interpolation: (len(times), state...).

        Beyond the finite part of an orbit towards a wave or a cycle, they are NaN.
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


def curve_of(orbit: Orbit, system: System, free: tuple[str, ...] = ()) -> Curves:
    values = [orbit.parameters[name] for name in free]
    return Curves.single(
        system.from_physical(_nodes(orbit), orbit.parameters), mesh_of(orbit), values
    )
