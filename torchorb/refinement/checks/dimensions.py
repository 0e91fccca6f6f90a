"""The dimension of the family of orbits to which each curve of a batch belongs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchorb.ends.routes import Route, are_level, flat_planes, reversors_of
from torchorb.refinement.batch import Batch
from torchorb.runtime.batched import by_groups, picked
from torchorb.symmetry.groups import subgroups


@dataclass(frozen=True)
class Dimensions:
    """Counted on each member's route, given which of its tails are algebraic."""

    batch: Batch
    algebraic: Sequence[tuple[bool, bool]]

    def spare(self, routes: Sequence[Route], members: Sequence[int] | None = None) -> np.ndarray:
        """`Route.spare_dimensions`, for all members or the given ones."""
        self.batch.boundary.linearise(routes)
        sought = len(self.batch.first.sought(self.batch.free))
        tails = self.algebraic if members is None else picked(self.algebraic, members)
        pairs = zip(routes, tails, strict=True)
        return np.array([route.spare_dimensions(sought, own) for route, own in pairs])

    def _with_structure(self, routes: Sequence[Route], spare: np.ndarray) -> np.ndarray:
        """Invariant planes, a first integral or a reversor can each give a curve more room."""
        curves, system = self.batch.curves, self.batch.estimate.system
        if system.invariant_planes():
            planes = zip(routes, flat_planes(system, curves.modes), strict=True)
            spare = np.maximum(
                spare, self.spare([r.within((*r.symmetries, *g)) for r, g in planes])
            )
        is_level = are_level(routes)
        if not (is_level.any() or system.reversors):
            return spare
        structures = zip(routes, reversors_of(system, curves), is_level.tolist(), strict=True)
        return spare + np.array([r.bonus_dimensions(own, level) for r, own, level in structures])

    def of_family(self, routes: Sequence[Route]) -> np.ndarray:
        """In the route's subspace, or any that contains it, that gives the curve the most room."""
        identity = self.batch.estimate.field.space.identity

        def most(members: list[int]) -> np.ndarray:
            own = picked(routes, members)
            wider = subgroups(identity, own[0].symmetries)
            return np.max([self.spare([r.within(g) for r in own], members) for g in wider], axis=0)

        spare = by_groups([route.symmetries for route in routes], most)
        return self._with_structure(routes, np.array(spare))

    def in_reach(self, routes: Sequence[Route]) -> np.ndarray:
        """The same without leaving the subspace that is solved in, which contains the route's.

        Translations that fix the origin count here, since a solve can move a curve along them.
        """

        def room_on(some: Sequence[Route]) -> np.ndarray:
            spare = self._with_structure(some, self.spare(some)).clip(0)
            return spare + np.array([route.turning_directions for route in some])

        room = room_on(routes)
        if {route.symmetries for route in routes} != {self.batch.symmetries}:
            solved = [route.within(self.batch.symmetries) for route in routes]
            room = np.maximum(room, room_on(solved))
        return room
