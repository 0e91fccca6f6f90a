"""Gathering the evidence about a batch of curves after a solve."""

from typing import Any

import numpy as np

from torchorb.refinement import regrid
from torchorb.refinement.batch import Batch
from torchorb.refinement.checks.witness import witnesses_of
from torchorb.refinement.estimates.audit import audit_as_stored
from torchorb.refinement.first_grids import is_small
from torchorb.refinement.state import Evidence
from torchorb.solvers.driver import Stop


def _records(columns: dict[str, list[Any]]) -> list[Evidence]:
    rows = zip(*columns.values(), strict=True)
    return [Evidence(**dict(zip(columns, row, strict=True))) for row in rows]


def _of_solve(stops: np.ndarray, readings: np.ndarray) -> dict[str, list[Any]]:
    columns = {name: readings[name].tolist() for name in ("J_arc", "misfit", "truncation")}
    return {"stop": list(map(list(Stop).__getitem__, stops.tolist())), **columns}


def _of_curves(batch: Batch, stops: np.ndarray, readings: np.ndarray) -> list[Evidence]:
    """For curves that are finite, and more than a point."""
    estimate, settings, is_witness = (
        batch.estimate,
        batch.settings,
        batch.first.candidate is not None,
    )
    in_defect = not is_witness and not settings.accuracy
    # Between the solver's points, an edge that is a hair off a corner looks worse than it is.
    by_mesh = np.minimum(estimate.shortfall(False).cells.max(1), 3 * readings["truncation"])
    in_time = estimate.defect_in_time if in_defect else np.maximum(by_mesh, readings["misfit"])
    in_space, is_requested = estimate.in_space(in_defect), regrid.is_on_requested_grid(batch)
    in_time_limit, in_space_limit = regrid.limits_of(batch)
    columns = _of_solve(stops, readings) | batch.boundary.tail_errors(batch, stops == Stop.STALLED)
    columns |= {
        "in_time": in_time.tolist(),
        "in_space": in_space.tolist(),
        "grid_error": np.maximum(by_mesh, estimate.in_space(in_defect=False)).tolist(),
        "is_on_requested_grid": is_requested.tolist(),
        "is_small": [is_small(estimate.field)] * len(batch),
        "limit": [in_space_limit if worse else in_time_limit for worse in in_space > in_time],
    }
    if is_witness:
        return _records(columns | {"witness": witnesses_of(batch, _records(columns))})
    is_within = is_requested & (np.maximum(in_time, in_space) <= settings.tol)
    if in_defect and len(members := np.flatnonzero(is_within)):
        part = estimate.select(members.tolist())
        audits = audit_as_stored(part.system, part.curves.to(batch.device), part.free)
        by_member = dict(zip(members.tolist(), audits, strict=True))
        columns["audit"] = list(map(by_member.get, range(len(batch))))
    return _records(columns)


def gather(batch: Batch, stops: np.ndarray, readings: np.ndarray) -> list[Evidence]:
    """From how each member's solve stopped, its last reading, and a close look at its curve."""
    is_collapsed, finite = stops == Stop.COLLAPSED, np.flatnonzero(stops != Stop.DIVERGED)
    if len(finite):
        is_collapsed[finite] |= batch.select(finite).is_collapsed
    live = finite[~is_collapsed[finite]]
    if len(live) == len(batch):
        return _of_curves(batch, stops, readings)
    evidence = _records(_of_solve(stops, readings) | {"is_collapsed": is_collapsed.tolist()})
    if len(live):
        looked_at = _of_curves(batch.select(live), stops[live], readings[live])
        for member, now in zip(live, looked_at, strict=True):
            evidence[member] = now
    return evidence
