"""Solving and refining curves of finite duration; cycles and the orbits between them share this."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import System, VectorField
from torchorb.equations.truncation import Missed
from torchorb.errors import InputError
from torchorb.meshes.base import Profile
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import split
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime.memory import available_bytes
from torchorb.runtime.threads import threads_for
from torchorb.solvers.estimate import ErrorEstimate
from torchorb.solvers.iterate import Anchor, Conditions, Iterate, Start, Terms
from torchorb.solvers.levenberg import Damped, LevenbergMarquardt
from torchorb.solvers.on_elements import OnElements
from torchorb.solvers.segments import SegmentProblem, elements_of
from torchorb.spaces.base import Resolution

MAX_ELEMENTS = 4096
_ALL_COUPLED = 16
_MOST_COUPLED = 96
_ENTRIES = 300  # numbers that a step holds, for each element and pair of coupled coordinates
Watcher = Callable[[SegmentProblem, Damped[Iterate]], None]


def _coupled(field: VectorField) -> int:
    if field.size <= _ALL_COUPLED or not field.space.resolution:
        return min(field.size, 256)
    return min(field.coarse_size(), _MOST_COUPLED)


def problem_on(field: VectorField, free: tuple[str, ...] = ()) -> SegmentProblem:
    scheme = OnElements(field, _coupled(field))
    return SegmentProblem(scheme=scheme, free=free, shift_axes=field.shift_axes)


def members_that_fit(problem: SegmentProblem, curves: Curves) -> int:
    """How many curves on these grids the device holds at once; an error if not even one."""
    per_element = _ENTRIES * problem.scheme.coupled**2 + 400 * math.prod(problem.field.space.shape)
    needed = 8 * per_element * mesh_of(curves).elements
    if not (count := available_bytes(problem.field.device) // needed):
        raise InputError(f"this curve needs about {needed / 2**30:.1f} GiB, more than is free")
    return count


def start_of(
    problem: SegmentProblem,
    curves: Curves,
    conditions: Conditions,
    time_scale: Tensor,
    anchor: Anchor | None = None,
) -> Iterate:
    members_that_fit(problem, curves)
    ones = torch.ones_like(time_scale)
    return problem.start(
        Start(curves, Terms(time_scale, ones, ones, anchor=anchor, conditions=conditions))
    )


def mesh_of(curves: Curves) -> ElementMesh:
    assert isinstance(curves.mesh, ElementMesh)
    return curves.mesh


@dataclass(frozen=True)
class Effort:
    damping: float
    steps: int
    patience: int = 3
    progress: float = 0.3
    """A member stops when its cost falls by less than this share in `patience` steps."""
    enough: float = 0.0
    """Or when its gap is this small."""


def settle(
    problem: SegmentProblem, point: Iterate, effort: Effort, watcher: Watcher | None = None
) -> tuple[Iterate, np.ndarray]:
    """Damped steps for each member until it stops; also which of them had stopped improving."""
    is_exact = problem.scheme.coupled == problem.field.size
    accuracy = 1e-4 if is_exact else 0.1 if effort.damping > 1e-4 else 0.01
    method = LevenbergMarquardt(effort.damping, accuracy, 6 if is_exact else 150, 1e-14)
    state, members, costs = method.start(point), np.arange(len(point)), [point.cost]
    done: dict[int, Iterate] = {}
    has_stalled = np.zeros(len(point), bool)
    for count in range(1, effort.steps + 1):
        with threads_for(state.point.x[..., 0].numel() * problem.scheme.coupled**2):
            state = method.step(problem, state)
        if watcher:
            watcher(problem, state)
        costs = [*costs, state.point.cost][-1 - effort.patience :]
        is_slow = ~(costs[-1] < (1 - effort.progress) * costs[0]) & (count >= effort.patience)
        # Heavy damping promises little, wherever the curve is.
        is_slow |= (state.promise < 1e-2) & (state.damping < 1e-7)
        stops = (is_slow | (problem.gap(state.point) <= effort.enough)).cpu().numpy()  # host read
        has_stalled[members] = stops
        stops = stops | (count == effort.steps)
        done |= {members[row]: state.point.select([row]) for row in np.flatnonzero(stops)}
        if stops.all():
            break
        if stops.any():
            rows = np.flatnonzero(~stops).tolist()
            state, members, costs = state.select(rows), members[rows], [c[rows] for c in costs]
    return Iterate.concatenate([done[member] for member in sorted(done)]), has_stalled


@dataclass(frozen=True, eq=False)
class Inspection:
    """One curve between and beyond its grid points. Errors are relative, and defects too.

    `system` is at the curve's parameters.
    """

    system: System
    problem: SegmentProblem
    point: Iterate

    @cached_property
    def field(self) -> VectorField:
        old = self.problem.field
        return self.system.field(old.space.resolution, old.symmetries, old.device)

    @cached_property
    def curve(self) -> Curves:
        return self.problem.curves(self.point).to(torch.device("cpu"))

    @cached_property
    def units(self) -> Tensor:
        return self.point.x.new_ones(1) if self.point.units is None else self.point.units[0, 0]

    @cached_property
    def profile(self) -> Profile:
        estimate = ErrorEstimate(
            self.curve, self.point.terms.time_scale, {}, self.system, self.field
        )
        vars(estimate)["units"] = self.units.expand_as(self.point.x[:, :1])
        return estimate.profile

    @cached_property
    def gap(self) -> float:
        return float(self.problem.gap(self.point).nan_to_num(torch.inf))

    @cached_property
    def misfit(self) -> float:
        """The largest jump, which a solve removes if an orbit is near."""
        ends = self.problem.end_rows(self.point).norm() / self.point.extent()
        return float(self.problem.scheme.misfit(self.point)[0].maximum(ends).nan_to_num(torch.inf))

    @cached_property
    def extent(self) -> float:
        return float(self.field.length(self.point.x - self.point.x[:, :1]).max())

    @cached_property
    def top_speed(self) -> float:
        return float(self.field.length(self.point.velocity).max())

    @cached_property
    def _missed(self) -> Missed:
        samples = self.point.x[:, :: 1 + self.point.x.shape[1] // 96]
        return Missed.of(
            self.system, self.field, samples, samples.new_tensor([self.top_speed / self.extent])
        )

    def in_space(self, in_defect: bool) -> float:
        return self._missed.size(in_defect) / (self.top_speed if in_defect else self.extent)

    def cells(self, in_defect: bool) -> np.ndarray:
        """What each element causes."""
        return elements_of(self.point).cell_errors(self.profile, in_defect)[0].cpu().numpy()

    @property
    def grid_error(self) -> float:
        return max(float(self.cells(False).max()), self.in_space(False))

    @property
    def defect(self) -> float:
        in_time = float(self.profile.defect_of(self.profile.residual).nan_to_num(torch.inf).max())
        return in_time + self.in_space(True)

    def _resolution_for(self, target: float, in_defect: bool, least: float) -> Resolution:
        space, error = self.field.space, self.in_space(in_defect)
        if error > target:
            least = float(
                np.clip(space.growth_for(self.curve.modes, 2 * error / target), 1.15, 1.7)
            )
        return space.grown(least, self.field.symmetries) if least > 1 else space.resolution

    def finer(self, target: float, in_defect: bool, least_growth: float = 1.0) -> Curves:
        """On grids that should cause no more than the target, within the limits of size."""
        mesh, cells = mesh_of(self.curve), np.nan_to_num(self.cells(in_defect))
        parts = np.ceil((2 * cells / target) ** (1 / mesh.degree)).clip(1, 4).astype(int)
        parts[cells <= target] = 1
        if (
            self.point.terms.conditions
            and self.point.terms.conditions.is_ring
            and parts.sum() % 2 == 0
        ):
            parts[cells.argmax()] += 1
        if mesh.elements < parts.sum() <= MAX_ELEMENTS:
            mesh = ElementMesh.single(split(mesh.edges[0].numpy(), parts), mesh.degree)
        resolution = self._resolution_for(target, in_defect, least_growth)
        return self.curve.on(mesh).within(self.system.space(resolution))

    def distance(self, other: Curves) -> float:
        """The largest from another curve at equal times, after the best shifts."""
        field, units = self.field, self.units
        trace = other.mesh.to(field.device).trace(field.adopt(other) / units, 2)
        gaps = self.point.mesh.at(self.profile.nodes, trace.times) - trace.x
        modes = field.unpack(trace.x * units)
        slides = [field.pack(field.space.translation_rate(modes, a)) for a in field.shift_axes]
        neutral = torch.stack([trace.velocity, *(each / units for each in slides)]).flatten(1).cpu()
        amounts = torch.linalg.lstsq(neutral.T, gaps.flatten().cpu()[:, None], 1e-8).solution
        gaps = gaps - (amounts.T @ neutral).view_as(gaps).to(gaps)
        plain = float(field.length(gaps * units).max()) / self.extent
        return max(plain, float(gaps.norm(dim=-1).max()) / float(self.profile.extent) / 10)
