"""The policy as a table: no solve is needed to try it."""

from dataclasses import FrozenInstanceError, replace

import pytest

from torchorb import Settings
from torchorb.refinement.decide import Accept, Cause, Confirm, Fail, Polish, Refine, decide
from torchorb.refinement.estimates.audit import Audit
from torchorb.refinement.state import Attempt, Candidate, Evidence, Limit, Passage, Phase, Witness
from torchorb.solvers.driver import Stop

FRESH = Attempt(None, None, None, None, Phase.CLOSE, bound=1e-6, budget=400)
GOOD = Evidence(Stop.REACHED, 1e-8, 1e-8, 1e-7, in_time=2e-7, grid_error=1e-7)
GOOD = replace(GOOD, audit=Audit(2e-7, 1, 1e-8, 1))
COARSE = Evidence(Stop.NEEDS_GRID, 1e-4, 1e-4, 1e-3, in_time=1e-3, grid_error=1e-3)
STALLED = Evidence(Stop.STALLED, 0.1, 0.1, 1e-5, in_time=0.1, grid_error=1e-5)
CLAIMED = replace(FRESH, phase=Phase.CONFIRM, candidate=Candidate(None, None, GOOD, is_within=True))
BOLD = replace(CLAIMED, candidate=replace(CLAIMED.candidate, is_bold=True))


def witnessed(grid_error=1e-12, **changes):
    witness = replace(Witness(1e-12, 1e-10, True, 1e-7, {}, 0.0, 0.0, None), **changes)
    return Evidence(Stop.STALLED, 0, 0, 0, in_time=0, grid_error=grid_error, witness=witness)


@pytest.mark.parametrize(
    ("attempt", "now", "expected"),
    [
        (FRESH, GOOD, Confirm),  # never Accept: a small defect is only a candidate
        (FRESH, replace(GOOD, in_tails=1e-4), Refine),
        (FRESH, replace(GOOD, is_on_requested_grid=False), Refine),
        (FRESH, replace(GOOD, is_collapsed=True), Cause.COLLAPSED),
        (FRESH, COARSE, Refine),
        (replace(FRESH, budget=0), COARSE, Cause.BUDGET),
        (replace(FRESH, past=(COARSE,)), replace(COARSE, limit=Limit.USER), Cause.UNRESOLVED),
        (FRESH, STALLED, Cause.FLOOR),
        (FRESH, replace(STALLED, in_tails=0.1), Refine),
        (FRESH, replace(STALLED, null_ends=(False, True)), Confirm),
        (CLAIMED, witnessed(), Accept),
        (CLAIMED, witnessed(error=1e-3), Refine),
        (replace(CLAIMED, candidates_left=1), witnessed(error=1e-3), Cause.INACCURATE),
        (CLAIMED, witnessed(grid_error=1e-9), Confirm),
        (CLAIMED, witnessed(grid_error=1e-9, is_strict=False), Accept),
        (CLAIMED, witnessed(gap=1e-9), Confirm),
        (BOLD, witnessed(gap=1e-9), Cause.FLOOR),
        (BOLD, witnessed(gap=float("nan")), Cause.UNCONFIRMED),
        (CLAIMED, witnessed(is_transversal=False), Cause.TANGENT),
        (BOLD, witnessed(end_move=1e-5), Cause.ELSEWHERE),
        (BOLD, witnessed(1e-14, passage=Passage(0, None, 0, 0)), Cause.CHAIN),
    ],
)
def test_decisions(attempt, now, expected):
    decision = decide(attempt, now, Settings())
    assert decision == Fail(expected) if isinstance(expected, Cause) else type(decision) is expected


def test_a_bound_on_j_arc_is_met_before_a_candidate():
    assert decide(FRESH, GOOD, Settings(J_arc=1e-12)) == Polish()


def test_the_state_is_frozen():
    with pytest.raises(FrozenInstanceError):
        FRESH.bound = 1.0
