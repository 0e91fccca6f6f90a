"""The periodic boundary-value problem for a batch of loops, by least squares on their grids."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import Facts, sweep_over
from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.equations.frames import drift
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.runtime import autodiff
from torchorb.runtime.batched import picked
from torchorb.solvers.boundaries.free import members_that_fit, problem_on
from torchorb.solvers.boundaries.periodic import Periodic
from torchorb.solvers.driver import StopRule, run
from torchorb.solvers.estimate import ErrorEstimate
from torchorb.solvers.iterate import Iterate, Start, Terms
from torchorb.solvers.methods.gauss_newton import GaussNewton
from torchorb.solvers.problem import CurveProblem
from torchorb.spaces.actions import up_to_shifts
from torchorb.symmetry.operations import Generators, Operation

_POINT = 1e-5  # of a loop's states: with a smaller extent it is an equilibrium
_WAVE = 0.02  # of a loop's velocity: if no more than this is left in a moving frame, it is a wave
TIME_SCALES = 6  # in a period, as for a circle
_ROUGH_DAMPING = 1e-4  # above this the linear model is too poor to be worth solving well


def _senses(operation: Any, axes: Sequence[int]) -> np.ndarray:
    """How a translation after the operation changes that operation's own shift."""
    return np.where(picked(operation.reflect, axes), -1, 1)


def closed_by(operation: Any, axes: Sequence[int], shifts: Tensor) -> Operation:
    """The operation, and then a translation. As an operation of its own, the last correction of a
    solve would be taken for rounding and lost.
    """
    if not axes:
        return operation
    total = np.array(operation.shift)
    total[list(axes)] += _senses(operation, axes) * shifts.numpy()
    return operation.with_shift(total)


def problem_key(loop: Cycle, symmetries: Generators) -> tuple[Hashable, ...]:
    """Equal for loops that can be members of one `PeriodicProblem` within a subspace."""
    space = loop.system.reference.space()
    axes = space.unmirrored_axes(symmetries) if loop.resolution else ()
    return loop.layout, symmetries, up_to_shifts(loop.operation, axes), loop.system.reference


def _shifts_from(base: Operation, loops: Sequence[Cycle], axes: Sequence[int]) -> Tensor:
    """The translations that turn `base` into each loop's closing operation: (batch, axes)."""
    if not axes:
        return torch.zeros(len(loops), 0, dtype=torch.float64)
    operations: list[Any] = [base, *(loop.operation for loop in loops)]
    shifts = np.array([picked(g.shift, axes) for g in operations])
    return torch.from_numpy(_senses(base, axes) * (shifts[1:] - shifts[0]))


def is_point(x: Tensor) -> Tensor:
    """Whether each of (batch, points, size) loops is all but one state."""
    return ~((x - x[:, :1]).norm(dim=-1).amax(1) > _POINT * x.norm(dim=-1).amax(1))


def are_degenerate(estimate: ErrorEstimate) -> np.ndarray:
    """Whether each loop is all but a point, or only translates."""
    x, velocity = estimate.mesh.sample(estimate.x)
    is_degenerate = is_point(x)
    if estimate.field.shift_axes:
        in_frame = (velocity - drift(estimate.field, x, estimate.free)).norm(dim=(1, 2))
        is_degenerate |= ~(in_frame > _WAVE * velocity.norm(dim=(1, 2)))
    return is_degenerate.cpu().numpy()


def _conditions(
    system: System,
    field: VectorField,
    operation: Operation,
    levels: Tensor | None,
    like: Tensor,
    free: Free = FIXED,
) -> Periodic:
    """`like` holds a state of each member, at which the first integral's slope is typical."""
    ones = like.new_ones(len(like))
    if levels is None:
        return Periodic(0 * ones, ones, field, operation)

    def integral(x: Tensor, parameters: Free) -> Tensor:
        return system.conserved(field.unpack(x).real[..., None, :], parameters)[..., 0]

    slopes = autodiff.linearize(lambda x: integral(x, free), like).adjoint(ones).norm(dim=1)
    return Periodic(levels.to(ones), slopes, field, operation, integral)


@dataclass(frozen=True)
class _WithGap(GaussNewton):
    def _gap(self, problem: CurveProblem, point: Iterate) -> Tensor:
        return problem.gap(point)


@dataclass(frozen=True, eq=False)
class PeriodicProblem:
    """u' = f(u) and u(T) = g u(0), for loops with equal `problem_key` at their systems' parameters.

    The unknowns are the states, T, and the translation within g. `field` is the first system's.
    """

    loops: Sequence[Cycle]
    systems: Sequence[System]
    field: VectorField
    levels: Tensor | None = None
    """Of a declared first integral: (batch,)."""

    @cached_property
    def start(self) -> Start:
        field, base, sweep = self.field, self.loops[0].operation, sweep_over(self.systems)
        curves = Curves.concatenate([loop.curve for loop in self.loops]).within(field.space)
        curves = replace(curves, values=_shifts_from(base, self.loops, field.shift_axes))
        marked, free = field.pack(curves.modes[:, 0]), sweep.to(field.device).named()
        conditions = _conditions(self.systems[0], field, base, self.levels, marked, free)
        scales = mesh_of(curves).edges[:, -1] / TIME_SCALES
        ones, own = torch.ones_like(scales), sweep if sweep.names else None
        return Start(curves, Terms(scales, ones, ones, sweep=own, conditions=conditions))

    def _measured(self, curves: Curves) -> "Closed":
        problem, terms = problem_on(self.field), self.start.terms
        point = problem.start(Start(curves, terms))
        assert point.end_residual is not None
        closure = problem.ends.gap(point, point.end_residual) / point.extent()
        measures = torch.stack([*problem.scheme.misfit(point)[:2], problem.gap(point), closure])
        free = problem.named(point.values, point.terms)
        estimate = ErrorEstimate(curves, terms.time_scale, free, self.systems[0], self.field)
        return Closed(self, estimate, *measures.nan_to_num(torch.inf, torch.inf).cpu().numpy())

    def solved(self, damping: float, rule: StopRule) -> "Closed":
        """After Levenberg-Marquardt steps that begin with this damping."""
        problem, start = problem_on(self.field), self.start
        method = _WithGap(damping, 0.1 if damping > _ROUGH_DAMPING else 0.01, 150, 1e-14)
        if problem.scheme.coupled == self.field.size:  # the preconditioner is then all but exact
            method = replace(method, cg_tolerance=1e-4, cg_iterations=6)
        result = run(problem, method, start, rule, members_that_fit(problem, start.curves))
        return self._measured(result.found)

    def cycles(self, curves: Curves) -> list[Cycle]:
        """The loops with solved curves, whose values are their shifts."""
        field, base = self.field, self.loops[0].operation
        bare = replace(curves, values=curves.values[:, :0])
        return [
            replace(
                loop,
                system=system,
                curve=curve,
                operation=closed_by(base, field.shift_axes, shifts),
                facts=Facts(field.symmetries),
            )
            for loop, system, curve, shifts in zip(
                self.loops,
                self.systems,
                bare.apart(),
                curves.values.nan_to_num(0, 0, 0),
                strict=True,
            )
        ]

    def measured(self) -> "Closed":
        """The loops as they are."""
        return self._measured(self.start.curves)


@dataclass(frozen=True, eq=False)
class Closed:
    """How well each loop of a problem is a cycle. Every figure is relative to its extent."""

    problem: PeriodicProblem
    estimate: ErrorEstimate
    inner_misfit: np.ndarray
    truncation: np.ndarray
    gap: np.ndarray
    closure: np.ndarray
    """The residual of the boundary conditions."""

    @property
    def misfit(self) -> np.ndarray:
        """The largest jump, which a solve removes if a cycle is near."""
        return np.maximum(self.inner_misfit, self.closure)

    @cached_property
    def grid_error(self) -> np.ndarray:
        in_time = self.estimate.shortfall(in_defect=False).cells.max(1)
        return np.maximum(in_time, self.estimate.in_space(in_defect=False))

    @cached_property
    def defect(self) -> np.ndarray:
        return self.estimate.defect_in_time + self.estimate.in_space(in_defect=True)

    @cached_property
    def is_degenerate(self) -> np.ndarray:
        return are_degenerate(self.estimate)

    def cycles(self) -> list[Cycle]:
        return self.problem.cycles(self.estimate.curves)
