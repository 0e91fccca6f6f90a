"""Gathering the evidence about a curve after a solve."""

from dataclasses import replace

import numpy as np

from torchorb.refinement import regrid
from torchorb.refinement.audit import audit_as_stored
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import is_small, problem_for, start_of
from torchorb.refinement.state import Evidence
from torchorb.refinement.survey import Survey
from torchorb.refinement.witness import witness_of
from torchorb.solvers.driver import Stop


def _with_ends(now: Evidence, survey: Survey) -> Evidence:
    """Add what the eigenvalues say; for a large state with free parameters they are dear."""
    tails = survey.shortfall(in_defect=False).tails
    if (
        not any(tails + survey.algebraic_tails)
        and now.stop != Stop.STALLED
        and survey.attempt.claim is None
    ):
        return now
    first, last = survey.route.spectra()
    is_neutral = np.array([len(first.centre), len(last.centre)]) > 0
    return replace(
        now,
        in_tails=float(np.max(tails * ~is_neutral)),
        in_neutral_tails=float(np.max(tails * is_neutral)),
        null_ends=(bool(len(first.null)), bool(len(last.null))),
        algebraic_tails=survey.algebraic_tails,
    )


def gather(survey: Survey, stop: Stop, reading: np.void, settings: Settings) -> Evidence:
    attempt, claim = survey.attempt, survey.attempt.claim
    now = Evidence(stop, reading["J_arc"], reading["misfit"], reading["truncation"])
    if stop == Stop.DIVERGED:
        return now
    if stop == Stop.COLLAPSED or survey.is_collapsed:
        return replace(now, is_collapsed=True)
    in_defect = claim is None and not settings.accuracy
    # Between the solver's points, an edge that is a hair off a corner looks worse than it is.
    by_mesh = min(float(survey.shortfall(in_defect=False).cells.max()), 3 * now.truncation)
    in_time = survey.defect_in_time if in_defect else max(by_mesh, now.misfit)
    in_space = survey.in_space(in_defect)
    now = replace(
        _with_ends(now, survey),
        in_time=in_time,
        in_space=in_space,
        grid_error=max(by_mesh, survey.in_space(in_defect=False)),
        is_on_requested_grid=regrid.is_on_requested_grid(survey, settings),
        is_small=is_small(survey.field),
        limit=regrid.limit_of(survey, settings, in_space > in_time),
    )
    if claim is not None:
        problem = problem_for(attempt, settings, survey.device)
        point = problem.start(start_of(attempt, problem))
        return replace(
            now, witness=witness_of(survey, claim, problem, point, now.grid_error, settings)
        )
    if in_defect and now.is_on_requested_grid and max(in_time, in_space) <= settings.tol:
        return replace(now, audit=audit_as_stored(survey.system, survey.curve.to(survey.device)))
    return now
