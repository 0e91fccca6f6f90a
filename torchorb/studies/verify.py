"""Judging a stored orbit from its states alone; none of its figures or verdicts is believed."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.integrate import lsoda
from torchorb.meshes.curves import Curves
from torchorb.refinement.batching import batch_of
from torchorb.refinement.boundaries.truncated import cuts_of
from torchorb.refinement.estimates.audit import audit
from torchorb.refinement.loop import Refiner
from torchorb.refinement.orbit import Orbit, Status, curve_of, free_parameters
from torchorb.refinement.settings import Settings
from torchorb.refinement.stored import on_level_of_orbit, stored_attempt
from torchorb.solvers.estimate import ErrorEstimate
from torchorb.spaces.base import States

NOT_AN_ORBIT = "not an orbit"
_STARTS = 12  # sections from which the independent integration sets out
_DRIFT_SLACK = 10  # times the tolerance, since errors grow over the stretch that is integrated


@dataclass(frozen=True)
class Verification:
    """What `verify` measured of a stored orbit.

    Attributes:
        status: "converged" if every check holds; otherwise a `Status`, or "not an orbit". For
            the file of an equilibrium, a wave or a cycle, the latter is "not a solution".
        converged: Whether the status is "converged".
        advice: The reason, if it is not.
        defect: max |f(u) - du/ds| / max |du/ds|, measured on finer grids.
        error: The estimated distance from the true orbit, as for an `Orbit`.
        parameter_errors: The estimated absolute error of each free parameter.
        arc_length: The curve's length in state space.
        J_arc: The paper's measure of the residual, on the finer grids.
        end_residual: The larger |f| at the two ends, over the top speed; or the gap to a wave or a
            cycle, over the curve's extent.
        drift: How far short time integrations stray from the curve, over top speed times duration.
    """

    status: str
    defect: float
    arc_length: float
    J_arc: float
    end_residual: float
    drift: float
    advice: str = ""
    error: float = math.nan
    parameter_errors: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        figures = {"defect": self.defect, "error": self.error, "drift": self.drift}
        known = [f"{name} {value:.1e}" for name, value in figures.items() if not math.isnan(value)]
        return f"<Verification: {', '.join([self.status, *known])}>"

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED


def _drift(estimate: ErrorEstimate, is_truncated: bool, tolerance: float) -> tuple[float, float]:
    """Integrate from sections spread evenly in arc length, for less than one e-folding time.

    Returns the largest gap to the curve, and the duration.
    """
    curve, system = estimate.curves, estimate.system
    system = system if system.dealias is None else system.with_dealiasing(False)
    whole = system.field(curve.resolution)
    x = whole.pack(curve.modes[0])
    travelled = whole.length(x.diff(dim=0)).cumsum(0).numpy()
    targets = travelled[-1] * (np.arange(_STARTS) + 0.5) / _STARTS
    rows = np.unique(np.searchsorted(travelled, targets).clip(1, curve.mesh.sections))
    blocks = whole.jacobian(x[None, rows], whole.coarse_size())[0]
    growth = float(torch.linalg.eigvals(blocks).real.max())
    pace = estimate.top_speed[0] / min(travelled[-1], 10 * estimate.extent[0])
    duration = 1 / max(growth, 10 * pace)
    if is_truncated:  # beyond its last time such a curve is not at rest
        times = curve.mesh.times()[0].numpy()
        rows = np.unique(rows.clip(0, max(np.searchsorted(times, times[-1] - duration) - 1, 0)))
    integrate = whole.integrate if curve.resolution else partial(lsoda.at_times, whole.rhs)
    reached = integrate(x[rows], np.linspace(0, duration, 3), max(1e-3 * tolerance, 1e-13))
    expected = curve.at(curve.mesh.times()[:, rows] + duration)[0]
    gaps = whole.space.norm(whole.unpack(reached[:, -1]) - expected)
    return float(gaps.nan_to_num(torch.inf).max()), duration


def _beyond_tolerance(
    estimate: ErrorEstimate, is_truncated: bool, result: Verification, tol: float
) -> tuple[str, str] | None:
    if result.defect <= tol:
        if estimate.defect_in_time[0] <= 3 * tol:
            return None
        return NOT_AN_ORBIT, "A small component does not satisfy its equation."
    if result.end_residual > 0.5 * result.defect:
        if is_truncated:
            return NOT_AN_ORBIT, f"The gap to an end exceeds {tol:g}."
        return NOT_AN_ORBIT, "An end point is not an equilibrium to this tolerance."
    by_grids = max(estimate.shortfall(in_defect=True).cells.max(), estimate.in_space(True)[0])
    if by_grids > 0.5 * result.defect:
        return Status.UNDER_RESOLVED, "The equation fails between the grid points."
    return NOT_AN_ORBIT, f"The defect exceeds {tol:g}."


def _after_drift(
    estimate: ErrorEstimate,
    is_truncated: bool,
    result: Verification,
    top_speed: float,
    settings: Settings,
) -> Verification:
    gap, duration = _drift(estimate, is_truncated, settings.accuracy or settings.tol)
    result, allowed = (
        replace(result, drift=gap / (top_speed * duration)),
        settings.tol * top_speed * duration,
    )
    if gap <= _DRIFT_SLACK * (
        settings.accuracy * estimate.extent[0] if settings.accuracy else allowed
    ):
        return result
    return replace(result, status=NOT_AN_ORBIT, advice="Time integration leaves the curve.")


def _at_stored_ends(system: System, orbit: Orbit, curve: Curves) -> tuple[float, float]:
    """The larger |f| at two equilibria, and their distance from the curve's outermost nodes.

    Elements store each end twice, at infinity and at that node, and both must agree.
    """
    fine = system.audit_space(curve.resolution)
    stored = system.from_physical(torch.tensor(orbit.u[[0, -1]]))
    ends = States(fine.adopt(stored)[None], fine.resolution)
    gap = fine.norm(ends.modes - fine.adopt(curve)[:, [0, -1]]).max()
    return float(fine.defect(system.rhs(ends)).max()), float(gap)


def verify(
    system: System, orbit: Orbit, tol: float = 1e-6, accuracy: float | None = None
) -> Verification:
    """Check the defect on a finer grid, find the true orbit nearby, and integrate in time."""
    settings = Settings(tol=tol, accuracy=accuracy, free=free_parameters(orbit), device="cpu")
    if not np.isfinite(orbit.u).all():
        unknown = (np.nan, np.nan, np.nan, np.nan, np.nan)
        if orbit.status == Status.NO_END:
            return Verification(Status.NO_END, *unknown, orbit.advice)
        return Verification(Status.DIVERGED, *unknown, "The curve holds NaN or infinity.")
    curve = curve_of(orbit, system, settings.free)
    checked = audit(system, curve)[0]
    residual, cut = (0.0, 0.0) if orbit.ends else _at_stored_ends(system, orbit, curve)
    end_residual = residual / max(checked.top_speed, 1e-300)
    defect = max(checked.defect, end_residual, cut / max(checked.arc_length, 1e-300))
    figures = defect, checked.arc_length, checked.J_arc, end_residual, np.nan
    result = Verification(str(Status.CONVERGED), *figures)

    def failed(status: str, advice: str) -> Verification:
        return replace(result, status=str(status), advice=advice)

    if not checked.top_speed > 0:
        return failed(Status.COLLAPSED, "The curve is a single state.")
    if not math.isfinite(checked.defect):
        return failed(Status.DIVERGED, "f gives NaN or infinity on the curve.")
    try:
        attempt = stored_attempt(on_level_of_orbit(system, orbit, settings.free), orbit, settings)
    except InputError as refusal:
        return failed(NOT_AN_ORBIT, f"{refusal}.")
    batch = batch_of([attempt], settings)
    estimate, is_truncated = batch.estimate, attempt.route.is_truncated
    if batch.is_collapsed[0]:
        return failed(Status.COLLAPSED, "The curve is a single state, or all but one.")
    if is_truncated:
        gap = float(cuts_of(batch).max())
        result = replace(result, defect=max(defect, gap), end_residual=gap)
    if not accuracy and (cause := _beyond_tolerance(estimate, is_truncated, result, tol)):
        own = orbit.settings.get("accuracy")
        hint = f" It was solved to --accuracy {own:g}; give that." if isinstance(own, float) else ""
        return failed(cause[0], cause[1] + hint)
    outcome = Refiner(settings).judge(attempt)
    # The solver's coordinates leave out a conserved mean and the highest modes.
    outside = estimate.field.space.norm(curve.modes - estimate.field.unpack(estimate.x)).max()
    error = outcome.error + (float(outside) + cut) / float(estimate.extent[0])
    result = replace(result, error=error, parameter_errors=outcome.parameter_errors)
    if outcome.status != Status.CONVERGED:
        return failed(outcome.status, outcome.advice)
    if error > settings.error_bound:
        return failed(NOT_AN_ORBIT, "Its ends are cut off, or it holds modes that f leaves out.")
    return _after_drift(estimate, is_truncated, result, checked.top_speed, settings)
