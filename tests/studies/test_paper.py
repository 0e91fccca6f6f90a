import numpy as np
import pytest
from cases import ARC_LENGTHS, ks_defect, solve

import torchorb
from torchorb import Member, Status


def test_all_nine_rows():
    orbits = dict(enumerate(torchorb.reproduce(), 1))
    assert [orbit.M for orbit in orbits.values()] == [80, 130, 120, 550, 500, 400, 450, 600, 500]
    for row, orbit in orbits.items():
        assert orbit.converged and orbit.J_arc < 1e-12 and orbit.N == 64
        assert ks_defect(orbit) < 1e-6
        if row in ARC_LENGTHS:
            assert orbit.arc_length == pytest.approx(ARC_LENGTHS[row], abs=1e-4)
        else:
            assert orbit.family_dimension == 1


def test_a_batch_with_automatic_grids(ks, E):
    members = {
        1: Member(E[0], E[1]),
        5: Member(E[1], E[3]),
        7: Member(E[2], E[3]),
        8: Member(E[3], E[2], shift=0.25),
        9: Member(E[3], E[2], shift=0.25, bump="2*sin1"),
    }
    for row, orbit in zip(members, torchorb.connect(ks, list(members.values())), strict=True):
        assert orbit.converged
        assert orbit.arc_length == pytest.approx(ARC_LENGTHS[row], abs=1e-4)
        assert 0.5 < ks_defect(orbit) / orbit.defect < 1.05  # it samples only |s| < 150
        assert np.allclose(orbit.u[:, 1:], -orbit.u[:, :0:-1], atol=1e-13)  # still odd


def test_refinement_reaches_1e_10(ks, E):
    orbit = solve(ks, E[2], E[3], tol=1e-10)
    assert orbit.converged and orbit.defect <= 1e-10
    assert torchorb.verify(orbit, tol=1e-10).converged


@pytest.mark.parametrize(
    "grid", [{"M": 20, "S": 40}, {"N": 32}, {"M": 20, "S": 40, "J_arc": 1e-12}]
)
def test_a_coarse_grid_is_under_resolved(ks, E, grid):
    orbit = solve(ks, E[0], E[1], **grid)
    assert orbit.status == Status.UNDER_RESOLVED
    assert f"-{next(iter(grid))}" in orbit.advice
    assert ks_defect(orbit) > 1e-4
    assert not torchorb.verify(orbit).converged


@pytest.mark.parametrize("grid", [{}, {"N": 64, "M": 200, "S": 35}])
def test_the_papers_failing_search_is_a_local_minimum(ks, E, grid):
    orbit = solve(ks, E[2], E[2], shift=0.25, **grid)
    assert {name: getattr(orbit, name) for name in grid} == grid
    assert orbit.status == Status.LOCAL_MINIMUM
    assert orbit.J_arc == pytest.approx(0.16, abs=0.01)
    assert "--bump" in orbit.advice


@pytest.mark.slow
def test_the_shift_is_solved_for_without_symmetry(ks, E):
    orbit = solve(ks, E[1], E[3], shift=0.02, bump="0.1*cos1", tol=1e-4)
    assert orbit.converged and orbit.symmetry == "none"
    assert abs(orbit.shift - 0.02) > 1e-3
    assert ks_defect(orbit) < 1e-4


def test_rough_translated_ends_are_polished_and_aligned(ks, E):
    def rough(state, shift):
        space = ks.space((48,))
        moved = space.adopt(state.transformed(space.translation([shift])))
        return space.to_physical(moved).numpy().round(3)

    orbit = solve(ks, rough(E[2], 0.137), rough(E[3], 0.61))
    assert orbit.converged
    assert orbit.arc_length == pytest.approx(ARC_LENGTHS[7], abs=1e-4)


def test_dealiasing_gives_the_same_orbit(E):
    orbit = solve(torchorb.load_system("ks", dealias=True), E[0].u, E[3].u)
    assert orbit.converged
    assert orbit.arc_length == pytest.approx(ARC_LENGTHS[3], abs=1e-4)


def test_a_small_budget_is_reported(ks, E):
    assert solve(ks, E[1], E[3], max_iterations=3).status == Status.OUT_OF_BUDGET


def test_corrected_steps_follow_the_curved_valley_of_row_9(ks, E):
    orbit = solve(ks, E[3], E[2], shift=0.25, bump="2*sin1")
    assert orbit.arc_length == pytest.approx(ARC_LENGTHS[9], abs=1e-4)
    assert orbit.history["iteration"][-1] < 45  # straight steps take 60
