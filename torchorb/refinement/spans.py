"""The loop over grids for an orbit whose ends may move, and its verdict.

The standard is that of `decide`: a claim within the tolerance needs a witness on finer grids.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.closing import corrected
from torchorb.ends.motions import Motion
from torchorb.ends.periodic_problem import closed_by
from torchorb.ends.routes import solved_system
from torchorb.ends.segments import Effort, Inspection, problem_on, settle, start_of
from torchorb.ends.spans import Span, spare_dimensions, structure_bonus
from torchorb.equations.base import System, VectorField
from torchorb.equations.sensitivity import parameter_scales
from torchorb.refinement.audit import audit
from torchorb.refinement.decide import EXPLAINED, FLOOR, PARAMETER_DIGITS, TRANSVERSAL_FLOOR
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import HISTORY, Orbit, Status
from torchorb.refinement.settings import Settings
from torchorb.refinement.span_orbits import orbit_of
from torchorb.refinement.transversality import are_transversal
from torchorb.runtime.devices import CPU, find_device
from torchorb.solvers.extra_unknowns import end_sections
from torchorb.solvers.iterate import Anchor, Iterate
from torchorb.solvers.levenberg import Damped
from torchorb.solvers.projection import Projection
from torchorb.solvers.segments import SegmentProblem
from torchorb.spaces.base import States

_MOST_GRIDS, _MOST_WITNESSES = 14, 4
_LINEAR = 0.03  # of the extent; a tail that is farther from its end grows only by steps
_NUDGE = 1e-6
_WITNESS_CUT = 1e-6  # the ends' conditions err by its square
_ROUGH = Effort(1e-2, 40, patience=5, progress=0.3)
_NO_ORBIT = "try another guess, or `torchorb search`."
Plane = Callable[[VectorField, Span], Anchor]


class LostEndError(Exception):
    """A wave or a cycle does not exist at the parameters that a solve has moved to."""


@dataclass(frozen=True)
class Solved:
    span: Span
    seen: Inspection
    cuts: tuple[float, float]
    """How far the curve's first and last states are from its ends, over its extent."""
    has_stalled: bool
    drift: float
    """How far the free parameters are from those at which the ends were found."""

    def level(self, in_defect: bool) -> float:
        return self.seen.defect if in_defect else max(self.seen.grid_error, self.seen.misfit)

    @property
    def by_grids(self) -> float:
        return max(self.seen.grid_error, max(self.cuts) ** 2, self.drift**2)


@dataclass(frozen=True)
class Verdict:
    span: Span
    status: Status
    advice: str = ""
    cut: float = math.nan
    misfit: float = math.inf
    error: float = math.nan
    parameter_errors: dict[str, float] = field(default_factory=dict)


class SpanRefiner:
    """For one curve. A `plane` confines it, as continuation needs."""

    def __init__(
        self, settings: Settings, tag: Tag, observer: Observer = SILENT, plane: Plane | None = None
    ) -> None:
        self.settings, self.tag, self.observer, self.plane = settings, tag, observer, plane
        self.free, self.device = settings.free, find_device(settings.device)
        self.history, self._start = np.zeros(0, HISTORY), time.perf_counter()

    def _system(self, span: Span) -> System:
        system = span.origin.system
        is_there = [system.parameters[name] for name in self.free] == span.curve.values[0].tolist()
        return system if is_there else solved_system(system, span.curve, self.free)

    def _scales(self, field: VectorField, span: Span) -> Tensor:
        values = dict(zip(self.free, span.curve.values[0].tolist(), strict=True))
        return parameter_scales(field, field.adopt(span.curve)[0, ::4], values)

    def _with_exact_ends(self, span: Span) -> Span:
        system, resolution = self._system(span), span.curve.resolution
        origin, destination = corrected([span.origin, span.destination], [system] * 2, resolution)
        if origin is None or destination is None:
            raise LostEndError
        return replace(span, origin=origin, destination=destination)

    def _footing(
        self, field: VectorField, span: Span, index: int, extent: float
    ) -> tuple[Tensor, ...]:
        end, slopes = (span.origin, span.destination)[index], []
        state, found = field.adopt(end), end.splitting(span.symmetries)
        for name, step in zip(
            self.free, (_NUDGE * self._scales(field, span)).tolist(), strict=True
        ):
            beside = end.system.with_parameters(**{name: end.system.parameters[name] + step})
            if (moved := corrected([end], [beside], None)[0]) is None:
                raise LostEndError
            slopes.append((field.adopt(moved) - state) / step)
        directions = field.adopt(
            States(found.normals if index else found.leaving, found.resolution)
        )
        cut = float((field.adopt(span.curve)[0, index] - state).norm()) / extent
        stacked = torch.stack(slopes) if slopes else state.new_zeros(0, field.size)
        return (
            state,
            stacked,
            state.new_tensor(end.period),
            state.new_tensor(min(cut, 0.3)),
            directions,
        )

    def _watcher(self, span: Span) -> Callable[[SegmentProblem, Damped[Iterate]], None]:
        effort = self.history["effort"][-1] if len(self.history) else 0

        def watch(problem: SegmentProblem, state: Damped[Iterate]) -> None:
            cost, arc = problem.measures(state.point)[0, :2].tolist()
            step, work = float(state.damping), effort + float(state.work)
            row = len(self.history) + 1, cost, arc, step, work, state.point.mesh.sections + 2
            self.history = np.append(self.history, np.array([row], HISTORY))

            def unfinished() -> list[Orbit]:
                now = self._after(span, problem, state.point)
                return [self.orbit(Verdict(now, Status.UNFINISHED))]

            self.observer.checked([self.tag], self.history[-1:], unfinished)

        return watch

    def _after(self, span: Span, problem: SegmentProblem, point: Iterate) -> Span:
        curve, space, count = problem.curves(point).to(CPU), problem.field.space, len(self.free)
        move = closed_by(space, space.identity, problem.shift_axes, curve.values[0, count:])
        curve = replace(curve, values=curve.values[:, :count])
        return replace(span, curve=curve, destination=span.destination.transformed(move))

    def solve(self, span: Span, effort: Effort | None, is_watched: bool = True) -> Solved:
        """On the curve's own grids; with no effort, only to look at it."""
        span = self._with_exact_ends(span)
        field = span.origin.system.field(span.curve.resolution, span.symmetries, self.device)
        x, given = field.adopt(span.curve), span.curve.values
        extent = float((x - x[:, :1]).norm(dim=-1).max())
        footings = [self._footing(field, span, index, extent) for index in (0, -1)]
        first, last = footings
        states, slopes, periods, pulls = (torch.stack([first[i], last[i]])[None] for i in range(4))
        conditions = Projection(
            states, slopes, given.to(x), first[4][None], last[4][None], pulls,
            x.new_tensor([span.width]), periods, tuple(periods[0].nonzero()[:, 0].tolist()), field,
        )  # fmt: skip
        problem = problem_on(field, self.free)
        curve = replace(
            span.curve, values=torch.nn.functional.pad(given, (0, len(field.shift_axes)))
        )
        anchor = self.plane(field, span) if self.plane else None
        point, has_stalled = (
            start_of(problem, curve, conditions, given.new_tensor([span.width]), anchor),
            True,
        )
        if effort:
            watcher = self._watcher(span) if is_watched else None
            point, (has_stalled,) = settle(problem, point, effort, watcher)
        solved = self._after(span, problem, point)
        seen = Inspection(self._system(solved), problem, point)
        offsets = conditions.offsets(end_sections(point.x), point.values)
        early, late = (field.length(offsets[0]) / seen.extent).tolist()
        drift = ((solved.curve.values - given)[0].abs() / self._scales(field, span)).tolist()
        return Solved(solved, seen, (early, late), bool(has_stalled), max(drift, default=0.0))

    def _next(
        self, now: Solved, target: float, cut: float, in_defect: bool, growth: float = 1
    ) -> Span:
        finer = now.seen.finer(target, in_defect, growth)
        span = replace(now.span, curve=replace(finer, values=now.span.curve.values))
        for index, tail in zip((0, -1), span.route.tails(), strict=True):
            if now.cuts[index] > cut:
                decays = min(
                    math.log(1.5 * now.cuts[index] / cut), 7 if now.cuts[index] < _LINEAR else 1.2
                )
                span = span.lengthened(index, decays / tail.rate, target / (30 if in_defect else 1))
        return span

    def _failed(self, now: Solved, status: Status, advice: str) -> Verdict:
        return Verdict(now.span, status, advice, max(now.cuts), now.seen.misfit)

    def _floor(self, now: Solved) -> Verdict:
        if now.seen.misfit < 1e-5 or now.seen.defect < self.settings.tol:
            advice = (
                f"The cost has a floor of {now.seen.gap:.0e}: the manifolds pass close, but miss."
            )
            return self._failed(now, Status.NEAR_MISS, advice)
        advice = f"The cost stopped falling and a finer grid does not help; {_NO_ORBIT}"
        return self._failed(now, Status.LOCAL_MINIMUM, advice)

    def _is_robust(self, witness: Solved) -> bool:
        seen, planes = witness.seen, list(witness.seen.system.invariant_planes())
        sizes = seen.field.unpack(seen.point.x[0]).abs().amax(0)
        whole = torch.ones_like(sizes)
        whole[planes] = (sizes[planes] > 1e-12 * sizes.max()).to(whole)
        mask = torch.ones_like(seen.point.x[0, 0])
        if not whole.all():  # no change of the equation that keeps a plane forces a curve off it
            mask = (seen.field.unpack(torch.diag(mask)).abs() @ whole > 0).to(mask)
        return bool(
            are_transversal(
                seen.problem, seen.point, mask[None], structure_bonus(witness.span.route)
            )
        )

    def judge(self, claim: Solved) -> tuple[Verdict, Solved]:
        """Hold a curve to its witness, which comes back too."""
        settings, witness, span = self.settings, claim, claim.span
        is_exact = span.destination.splitting(span.symmetries).is_exact
        is_small = not span.curve.resolution
        floor = (
            FLOOR
            if is_small
            else max(FLOOR, TRANSVERSAL_FLOOR * (settings.accuracy or settings.tol))
        )
        target = FLOOR / 100 if is_small else min(claim.seen.grid_error / EXPLAINED, floor / 3)
        for attempt in range(_MOST_WITNESSES):
            self.observer.stage("confirming", attempt, 0)
            cut = _WITNESS_CUT if is_exact else floor / 3
            finer = self._next(
                witness, max(target, 1e-14), cut, False, 1.1 if witness is claim else 1
            )
            before, witness = (
                witness,
                self.solve(finer, Effort(1e-11, 12, 2, 0.5, floor / 10), False),
            )
            is_cut_short = max(witness.cuts) > 3 * cut or witness.drift**2 > floor
            if witness.seen.gap <= floor and not is_cut_short:
                break
            if attempt and witness.seen.gap > 0.5 * before.seen.gap and not is_cut_short:
                return self._floor(claim if claim.seen.gap > floor else witness), witness
            target = min(target, witness.seen.grid_error) / (1 if is_cut_short else 10)
        else:
            advice = f"No grid confirms an orbit here; the finest leaves {witness.seen.gap:.0e}."
            return self._failed(claim, Status.UNDER_RESOLVED, advice), witness
        if not self._is_robust(witness):
            advice = (
                "The curve solves the equation, but the manifolds do not cross along it, so it may "
                "be a chain or a near miss. Free a parameter, or declare a symmetry or an integral."
            )
            return self._failed(claim, Status.NEAR_MISS, advice), witness
        changes = (witness.span.curve.values - span.curve.values)[0].abs()
        relative = (changes / self._scales(claim.seen.field, span)).tolist()
        error = max([witness.seen.distance(span.curve), *relative, *claim.cuts])
        error += witness.seen.gap + witness.seen.grid_error
        errors = dict(zip(self.free, changes.tolist(), strict=True))
        verdict = Verdict(
            span, Status.CONVERGED, "", max(claim.cuts), claim.seen.misfit, error, errors
        )
        if error > settings.error_bound:
            advice = f"An orbit exists, but {error:.0e} of the curve's extent away; lower --tol."
            verdict = replace(verdict, status=Status.UNDER_RESOLVED, advice=advice)
        return verdict, witness

    def _refine(self, span: Span, effort: Effort) -> Verdict:
        settings, misfits, last_cut = self.settings, [math.inf], math.inf
        in_defect, bound = not settings.accuracy, 0.1 * (settings.accuracy or 9 * settings.tol)
        finest = min(bound, 30 * PARAMETER_DIGITS * bound) if self.free else 0.5 * bound
        for _ in range(_MOST_GRIDS):
            left = max(1, settings.iterations - len(self.history))
            now = self.solve(span, replace(effort, steps=min(effort.steps, left)))
            misfit, level = now.seen.misfit, now.level(in_defect)
            if not math.isfinite(now.seen.gap):
                return self._failed(now, Status.DIVERGED, "f gave NaN or infinity on the guess.")
            if max(level, *now.cuts) <= bound and now.drift**2 < PARAMETER_DIGITS * bound:
                verdict, witness = self.judge(now)
                if verdict.status != Status.UNDER_RESOLVED or math.isnan(verdict.error):
                    return verdict
                span, bound = witness.span, 0.3 * bound  # a true orbit is at hand; go on from it
                continue
            least = max(FLOOR, now.by_grids, 10 * max(now.cuts) ** 2)
            is_unmoved = 0.5 * misfits[-1] < misfit > least
            is_unexplained = misfit > max(FLOOR, EXPLAINED * now.by_grids)
            is_far = max(now.cuts) > max(_LINEAR, 0.75 * last_cut)
            is_stuck = now.has_stalled and (is_unmoved or is_unexplained or is_far)
            if is_stuck and (misfit > 1e-3 or effort.damping < 1e-6):
                return self._floor(now)
            if len(self.history) >= settings.iterations:
                advice = "The cost was still falling; raise --max-iterations."
                return self._failed(now, Status.OUT_OF_BUDGET, advice)
            misfits.append(misfit if now.has_stalled else math.inf)
            if now.has_stalled or misfit < _LINEAR:
                last_cut = max(now.cuts)
                target = max(finest, 1e-3 * level, 1e-2 * min(last_cut, 0.1) ** 2)
                cut = 0.5 * bound if max(now.cuts) < 3e-3 and misfit < 1e-4 else max(1e-3, bound)
                span = self._next(now, target, cut, in_defect)
            else:
                span = now.span
            damping = float(np.clip(misfit**1.5, 1e-10, 1e-7 if is_stuck else 1e-2))
            effort = Effort(damping, 30, 3, 0.4, 1e-3 * finest)
        advice = (
            f"The finest grids leave a defect of {now.seen.defect:.1e}; raise --tol above that."
        )
        return self._failed(now, Status.UNDER_RESOLVED, advice)

    def refine(self, span: Span, is_near: bool = False) -> Verdict:
        try:
            return self._refine(span, replace(_ROUGH, damping=1e-6) if is_near else _ROUGH)
        except LostEndError:
            advice = "The free parameters moved to where an end no longer exists."
            return Verdict(span, Status.LOCAL_MINIMUM, advice)

    def orbit(self, verdict: Verdict) -> Orbit:
        span, system = verdict.span, self._system(verdict.span)
        ends: list[Motion] = [
            corrected([end], [system], span.curve.resolution)[0] or end
            for end in (span.origin, span.destination)
        ]
        orbit = orbit_of(system, replace(span, origin=ends[0], destination=ends[1]), self.settings)
        checked, is_orbit = audit(system, span.curve)[0], verdict.status == Status.CONVERGED
        sought = len(self.free) - bool(self.plane)
        orbit.settings["member"] = self.tag.name
        if self.plane:
            orbit.settings |= {"varied": self.free[0], "free": self.free[1:]}
        return replace(
            orbit,
            status=verdict.status,
            advice=verdict.advice,
            J_arc=checked.J_arc,
            defect=float(np.fmax(checked.defect, verdict.cut)),
            arc_length=checked.arc_length,
            error=verdict.error,
            parameter_errors=verdict.parameter_errors,
            family_dimension=max(0, spare_dimensions(span.route, sought)) * is_orbit,
            unstable_dimensions=span.route.unstable_dimensions(),
            history=self.history,
            seconds=time.perf_counter() - self._start,
        )
