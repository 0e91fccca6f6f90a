"""Attempts that are computed together, and the boundary condition in which they may differ."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import Route
from torchorb.equations.base import System, VectorField, named
from torchorb.equations.sensitivity import scales_of
from torchorb.equations.sweeps import Sweep, common, most_demanding
from torchorb.meshes.base import Mesh, Shortfall, Tails
from torchorb.meshes.curves import Curves, stacked_ends
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.orbit import EndRecord
from torchorb.refinement.settings import Settings, footprint
from torchorb.refinement.state import Attempt, Evidence
from torchorb.runtime.batched import groups, picked, selected
from torchorb.runtime.devices import find_device
from torchorb.runtime.memory import available_bytes
from torchorb.solvers.estimate import ErrorEstimate
from torchorb.solvers.iterate import Conditions, Iterate, Start
from torchorb.solvers.problem import CurveProblem
from torchorb.spaces.base import Resolution
from torchorb.symmetry.operations import Generators

_POINT = 1e-9  # of its states: a curve of no larger extent is one state, up to rounding
# The same for all members.
_COMMON = ("settings", "boundary", "device", "shared", "field", "free_bytes")


class Boundary(ABC):
    """How curves meet their ends. This is all that the loop knows of the kinds of end."""

    has_free_ends: bool
    """Whether a curve's first and last state are unknowns."""
    connects = True
    """Whether curves run from one end to another, and so have dimensions, passages and necks."""

    @abstractmethod
    def key(self, attempt: Attempt) -> Hashable:
        """Equal for attempts whose conditions have the same form."""

    def linearise(self, routes: Sequence[Route]) -> None:
        """Find the spectra that these routes' ends still lack, for all at once."""
        pending = [route for route in routes if self.connects and not route.is_linearised]
        for members in groups([route.symmetries for route in pending]):
            self.linearise_alike(picked(pending, members))

    def linearise_alike(self, routes: Sequence[Route]) -> None:  # noqa: B027
        """The same for routes within one symmetric subspace."""

    def with_exact_ends(self, batch: "Batch") -> tuple["Batch", np.ndarray]:
        """With ends that solve this grid's equation; and which members have lost an end."""
        return batch, np.zeros(len(batch), bool)

    @abstractmethod
    def problem(self, batch: "Batch") -> CurveProblem: ...

    @abstractmethod
    def with_conditions(self, batch: "Batch", start: Start) -> Start:
        """Add what the problem needs to know of the ends."""

    @abstractmethod
    def solved(self, batch: "Batch", curves: Curves) -> "Batch":
        """The batch with the curves that its problem was solved for."""

    def routes(self, batch: "Batch") -> list[Route]:
        """With the ends where they now are, if that can change their eigenvalues."""
        return [each.route for each in batch.attempts]

    def most_symmetric(self, batch: "Batch", tolerances: np.ndarray) -> list[Route]:
        """The same, with any symmetry that each curve has gained."""
        return batch.routes

    def are_degenerate(self, batch: "Batch") -> np.ndarray:
        """Which curves have shrunk to something that solves the equation trivially."""
        estimate = batch.estimate
        return ~(estimate.extent > _POINT * estimate.field.length(estimate.x).amax(1).cpu().numpy())

    @abstractmethod
    def tail_errors(self, batch: "Batch", is_stalled: np.ndarray) -> dict[str, list[Any]]:
        """The fields of `Evidence` that tell what cutting off the tails causes."""

    @abstractmethod
    def mesh_needs(self, batch: "Batch", in_defect: bool) -> Shortfall:
        """What a finer mesh is to mend."""

    def tails(self, batch: "Batch", is_witness: bool) -> Tails:
        return Tails.of([route.tails() for route in batch.routes])

    def useful_targets(self, batch: "Batch", targets: np.ndarray) -> np.ndarray:
        """No finer than it pays to make the grids, given the tails as they are."""
        return targets

    def continued(
        self,
        batch: "Batch",
        moved: list[Attempt],
        evidence: Sequence[Evidence],
        targets: np.ndarray,
    ) -> list[Attempt]:
        """The batch's attempts on their next grids, with what else the conditions need there."""
        return moved

    def are_transversal(self, batch: "Batch", problem: CurveProblem, point: Iterate) -> np.ndarray:
        """Where the ends leave that in doubt: whether the manifolds cross along each curve."""
        return np.ones(len(batch), bool)

    def stored_ends(
        self, batch: "Batch"
    ) -> tuple[Tensor, Sequence[tuple[EndRecord, EndRecord] | None]]:
        """The modes of the ends for `Orbit.u`, (batch, 2, modes); and `Orbit.ends`."""
        return batch.curves.modes[:, [0, -1]], [None] * len(batch)


@dataclass(frozen=True, eq=False)
class Batch:
    """Attempts on like grids, with their curves stacked.

    Each further part is computed for all members when it is first asked for.
    """

    attempts: list[Attempt]
    curves: Curves
    settings: Settings
    boundary: Boundary
    conditions: Conditions | None = None
    """Where the boundary has worked them out for a solve, and needs them again after it."""

    def __len__(self) -> int:
        return len(self.attempts)

    def select(self, members: Sequence[int] | np.ndarray) -> Self:
        """Some of the members, in their order, with all that is known of them."""
        if len(rows := np.asarray(members).tolist()) == len(self):
            return self
        other = replace(self)
        for name, value in vars(self).items():
            vars(other)[name] = value if name in _COMMON or value is None else selected(value, rows)
        return other

    def with_attempts(self, attempts: list[Attempt]) -> Self:
        """The same curves, with later records of them."""
        other = replace(self)
        vars(other).update(vars(self), attempts=attempts)
        return other

    @property
    def first(self) -> Attempt:
        """It stands for all in whatever is part of `batching.batches`."""
        return self.attempts[0]

    @property
    def free(self) -> tuple[str, ...]:
        return self.settings.free

    @property
    def symmetries(self) -> Generators:
        return self.first.route.symmetries

    @cached_property
    def device(self) -> torch.device:
        return find_device(self.settings.device)

    @cached_property
    def time_scales(self) -> Tensor:
        return torch.tensor([each.time_scale for each in self.attempts], dtype=torch.float64)

    @cached_property
    def shared(self) -> System:
        """The system with whose fields all members are solved."""
        return common([each.route.system for each in self.attempts])[0]

    @cached_property
    def field(self) -> VectorField:
        """The one that is solved in. A grid that the user chose may break a translation."""
        symmetries, resolution = self.symmetries, self.curves.resolution
        if resolution == self.settings.resolution(self.shared):
            symmetries = self.shared.space(resolution).exact_on_grid(symmetries)
        return self.shared.field(resolution, symmetries, self.device)

    def with_curves(self, curves: Curves) -> Self:
        """Other curves on the same grid in space, in the place of those of the attempts."""
        other = replace(self, curves=curves)
        vars(other).update({name: vars(self)[name] for name in _COMMON if name in vars(self)})
        return other

    @cached_property
    def free_bytes(self) -> int:
        return available_bytes(self.device)

    def fits(self, resolution: Resolution, mesh: Mesh, growth: int = 1) -> bool:
        """Whether memory holds one member on such grids; a batch that it does not hold is split."""
        system, is_elements = self.estimate.system, isinstance(mesh, ElementMesh)
        needs = footprint(system, resolution, mesh.sections, is_elements, self.symmetries)
        return growth * sum(needs) <= self.free_bytes

    def sweep(self) -> Sweep:
        """The fixed parameters in which members differ from that."""
        return Sweep.of([each.route.system for each in self.attempts], self.shared, self.free)

    @cached_property
    def systems(self) -> list[System]:
        """Each member's, with the free parameters at their present values."""
        given = [each.route.system for each in self.attempts]
        return solved_systems(given, self.curves, self.free)

    @cached_property
    def estimate(self) -> ErrorEstimate:
        """Free parameters may have moved to where the equation has finer features."""
        system = most_demanding(self.systems) if self.free else self.shared
        free = Sweep.of(self.systems, system).to(self.device).named()
        free = {**free, **named(self.free, self.curves.values.to(self.device))}
        field = self.field
        if system is not self.shared or field.symmetries != self.symmetries:
            field = system.field(self.curves.resolution, self.symmetries, self.device)
        return ErrorEstimate(self.curves, self.time_scales, free, system, field)

    @cached_property
    def routes(self) -> list[Route]:
        routes = self.boundary.routes(self)
        self.boundary.linearise(routes)
        return routes

    @cached_property
    def parameter_scales(self) -> Tensor:
        """(batch, free)."""
        estimate = self.estimate
        return scales_of(estimate.field, estimate.x, self.free, estimate.free)

    @cached_property
    def is_collapsed(self) -> np.ndarray:
        return self.boundary.are_degenerate(self)

    @cached_property
    def candidate_ends(self) -> Tensor:
        """The ends of each witness's candidate; or else the curve's own: (batch, 2, modes)."""
        if self.first.candidate is None:
            return self.curves.modes[:, [0, -1]]
        candidates = [each.candidate.curve for each in self.attempts if each.candidate]
        return stacked_ends(self.estimate.field.space, candidates)

    @cached_property
    def end_moves(self) -> np.ndarray:
        """How far, relative to the extent, a witness's loose ends have slid: (batch, 2)."""
        if self.first.candidate is None or not any(self.first.candidate.loose):
            return np.zeros((len(self), 2))
        estimate = self.estimate
        moves = estimate.field.length(
            estimate.x[:, [0, -1]] - estimate.field.pack(self.candidate_ends)
        )
        return moves.cpu().numpy() / estimate.extent[:, None] * self.first.candidate.loose


def solved_systems(systems: Sequence[System], curves: Curves, free: Sequence[str]) -> list[System]:
    """With the curves' free parameters at their present values."""
    if not free:
        return list(systems)
    pairs = zip(systems, curves.values.tolist(), strict=True)
    return [system.beside(**dict(zip(free, values, strict=True))) for system, values in pairs]
