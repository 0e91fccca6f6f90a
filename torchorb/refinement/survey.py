"""A close look at one curve, from which come both the evidence and the next grids."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchorb.ends.routes import Route, route_of, symmetries_of
from torchorb.equations.base import System, VectorField
from torchorb.equations.truncation import Missed
from torchorb.meshes.base import Profile, Shortfall
from torchorb.meshes.curves import Curves
from torchorb.refinement.audit import CHUNK_MODES
from torchorb.refinement.corners import Crossings
from torchorb.refinement.state import Attempt

SMALL_COMPONENT_SLACK = 10
"""With every component in its own units, defect and error may be this many times their bounds."""
_LINEAR = 0.05  # f within this share of its linearisation can hold no loop
_SLOW_TAIL = 0.1  # of the slowest eigenvalue; only a neutral direction lets a tail decay so slowly


def solved_system(system: System, curve: Curves, free: tuple[str, ...]) -> System:
    """The system with the curve's free parameters at their present values."""
    values = dict(zip(free, curve.values[0].tolist(), strict=True))
    return system.with_parameters(**values) if free else system


@dataclass(frozen=True, eq=False)
class Survey:
    """Each part is computed when it is first asked for."""

    attempt: Attempt
    free: tuple[str, ...]
    device: torch.device

    @property
    def curve(self) -> Curves:
        return self.attempt.curve

    @cached_property
    def system(self) -> System:
        return solved_system(self.attempt.route.system, self.curve, self.free)

    @cached_property
    def route(self) -> Route:
        """With the ends where they are now, if that can change their eigenvalues."""
        given = self.attempt.route
        if not self.free:
            return given
        ends = (self.attempt.claim or self.attempt).curve
        return route_of(
            self.system, ends, given.symmetries, (given.origin.label, given.destination.label)
        )

    def most_symmetric_route(self, tolerance: float) -> Route:
        """With any symmetry that the curve has gained, and its destination as now shifted."""
        symmetries = symmetries_of(self.system, self.curve, tolerance)
        if self.field.shift_axes:
            return route_of(self.system, self.curve, symmetries)
        return replace(self.route, symmetries=symmetries)

    @cached_property
    def field(self) -> VectorField:
        return self.system.field(self.curve.resolution, self.attempt.route.symmetries, self.device)

    @cached_property
    def x(self) -> Tensor:
        return self.field.pack(self.curve.modes[0])

    @cached_property
    def units(self) -> Tensor:
        time_scale = self.x.new_tensor([self.attempt.route.time_scale()])
        units = self.field.units(self.x[None], time_scale)
        return self.x.new_ones(1) if units is None else units[0, 0]

    @cached_property
    def profile(self) -> Profile:
        field, units, nodes = self.field, self.units, self.x / self.units
        trace = self.curve.mesh.to(self.device).trace(nodes, 3)
        rows = max(1, CHUNK_MODES // self.curve.modes.shape[-1])
        f = torch.cat([field.rhs((part * units)[None])[0] / units for part in trace.x.split(rows)])
        speeds = [
            (trace.velocity * scale).norm(dim=-1).max().clamp_min(1e-300) for scale in (units, 1)
        ]

        def defect_of(residual: Tensor) -> Tensor:
            plain = (residual * units).norm(dim=-1) / speeds[0]
            return plain.maximum(residual.norm(dim=-1) / speeds[1] / SMALL_COMPONENT_SLACK)

        return Profile(nodes, trace, f - trace.velocity, defect_of)

    @property
    def crossings(self) -> Crossings:
        return Crossings(
            self.field, self.curve.mesh.to(self.device), self.profile.nodes, self.units
        )

    @cached_property
    def defect_in_time(self) -> float:
        return float(self.profile.defect_of(self.profile.residual).nan_to_num(torch.inf).max())

    @cached_property
    def _shortfalls(self) -> dict[bool, Shortfall]:
        return {}

    def shortfall(self, in_defect: bool) -> Shortfall:
        if in_defect not in self._shortfalls:
            self._shortfalls[in_defect] = self.curve.mesh.shortfall(self.profile, in_defect)
        return self._shortfalls[in_defect]

    @cached_property
    def extent(self) -> float:
        return float(self.field.length(self.x - self.x[0]).max())

    @cached_property
    def top_speed(self) -> float:
        return float(self.field.length(self.profile.trace.velocity * self.units).max())

    @cached_property
    def missed(self) -> Missed:
        samples = self.x[None, :: 1 + len(self.x) // 64]
        return Missed.of(
            self.system, self.field, samples, samples.new_tensor([self.top_speed / self.extent])
        )

    def space_scale(self, in_defect: bool) -> float:
        """What the residual that the spatial grid misses, or its effect, is relative to."""
        return self.top_speed if in_defect else self.extent

    def in_space(self, in_defect: bool) -> float:
        return self.missed.size(in_defect) / self.space_scale(in_defect)

    @cached_property
    def is_collapsed(self) -> bool:
        """One state up to rounding; or a loop so small that f is linear all along it."""
        field, x = self.field, self.x
        if not self.extent > 1e-9 * float(field.length(x).max()):
            return True
        if float(field.length(x[-1] - x[0])) > 1e-6 * self.extent:
            return False
        states = x[None, :: 1 + len(x) // 64]
        linear = field.linearize(x[0].expand_as(states).contiguous()).tangent(states - x[0])
        sizes = [(v / self.units).norm(dim=-1).max() for v in (field.rhs(states) - linear, linear)]
        return bool(sizes[0] < _LINEAR * sizes[1])

    @cached_property
    def end_moves(self) -> tuple[float, float]:
        """How far, relative to the extent, the ends of a witness have slid from its claim's."""
        if (claim := self.attempt.claim) is None:
            return 0.0, 0.0
        moves = (
            self.field.length(self.x[[0, -1]] - self.field.adopt(claim.curve)[0, [0, -1]])
            / self.extent
        )
        return float(moves[0]) * claim.loose[0], float(moves[1]) * claim.loose[1]

    @cached_property
    def algebraic_tails(self) -> tuple[bool, bool]:
        """Which tails run along a neutral direction, judged a thousandth of the extent out.

        A fold is no line of equilibria, so no curve can creep there, and it is judged nearer in.
        """
        if self.curve.resolution and not any(
            len(each.null) for each in self.attempt.route.spectra()
        ):
            return False, False  # which spares a field with free parameters its new eigenvalues
        trace, slow = self.profile.trace, []
        for end, tail, spectrum in zip(
            (0, -1), self.route.tails(), self.route.spectra(), strict=True
        ):
            distances = (trace.x - trace.x[end]).norm(dim=-1)
            is_fold = self.attempt.folds is not None and -end in self.attempt.folds.ends
            index = (distances >= (2e-5 if is_fold else 1e-3) * self.profile.extent).nonzero()[
                end, 0
            ]
            rate = float(trace.velocity[index].norm() / distances[index])
            slow.append(bool(len(spectrum.null)) and rate < _SLOW_TAIL * tail.rate)
        return slow[0], slow[1]

    def family_dimension(self, route: Route) -> int:
        """In the route's subspace, or the invariant planes, that give the curve the most room."""
        return self._room(route, Route.family_dimension)

    def family_in_reach(self, route: Route) -> int:
        """The same without leaving the subspace that is solved in, which contains the route's."""
        solved = replace(route, symmetries=self.attempt.route.symmetries)
        return max(0, *(self._room(each, Route.spare_dimensions) for each in (route, solved)))

    def _room(self, route: Route, count: Callable[[Route, int, tuple[bool, bool]], int]) -> int:
        curve, tails, free = self.curve, self.algebraic_tails, len(self.attempt.sought(self.free))
        dimension = count(route, free, tails)
        if self.system.invariant_planes():
            within = route.within_planes(curve.modes[0])
            dimension = max(dimension, within.spare_dimensions(free, tails))
        return dimension + route.bonus_dimensions(route.reversors_of(curve))
