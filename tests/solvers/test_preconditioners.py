"""The rational grid's preconditioner in the tails, and where sections can drift."""

from dataclasses import replace

import pytest
import torch
from cases import ARC_LENGTHS, random, random_problem, solve

from torchorb.refinement.estimates import soft_directions
from torchorb.solvers import levenberg
from torchorb.solvers.schemes.drift import Drift


@pytest.fixture
def iterations(monkeypatch):
    """The CG iterations of each linear solve for a step or for a soft direction."""
    counts, plain = [], levenberg.conjugate_gradients

    def counted(*arguments):
        solution, count = plain(*arguments)
        counts.append(int(count.max()))
        return solution, count

    for module in (levenberg, soft_directions):
        monkeypatch.setattr(module, "conjugate_gradients", counted)
    return counts


def test_a_large_drift_is_an_exact_translation_and_is_hardly_damped():
    problem, start = random_problem("ks")
    point, field = problem.start(start), problem.field
    drift = Drift.at(point, field, problem.shift_axes, torch.full_like(point.cost, 1e-3))
    shifts = 0.2 * random(2, 19)
    step = shifts[..., None] * drift.tangents[:, :, 0]
    wanted = field.pack(field.space.translate(field.unpack(point.x[:, 1:-1]), shifts, 0))
    assert torch.allclose(drift.displaced(step)[:, 1:-1], wanted, atol=1e-4)
    assert float(drift.damped(step).norm() / step.norm()) == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("damping", [0.0, 1e-3, 10.0])
@pytest.mark.parametrize("uniform", [slice(0), slice(12, None), slice(None)])
def test_the_preconditioner_stays_positive_where_sections_have_no_phase(damping, uniform):
    problem, start = random_problem("ks", preconditioner="stiff")
    modes = start.curves.modes.clone()
    modes[:, uniform] = 0
    point = problem.start(replace(start, curves=replace(start.curves, modes=modes)))
    model = problem.model(point, torch.full_like(point.cost, damping))
    for z in random(3, *model.downhill.shape):
        assert ((z * model.precondition(z)).sum(1) > 0).all()


def test_an_orbit_without_its_mirror_takes_few_cg_iterations(ks, E, iterations):
    orbit = solve(ks, E[1], E[3], shift=0.005, bump="0.1*cos1")
    assert orbit.converged
    assert orbit.arc_length == pytest.approx(18.66, abs=0.1)
    assert sum(iterations) < 300  # over 1,200 if a drift is treated like any other step


@pytest.mark.slow
def test_a_curved_valley_and_a_rough_drift_cost_few_iterations(ks, E, iterations):
    """A drift costs least at E2, and from this shift the curve must turn about E3."""
    orbit = solve(ks, E[3], E[2], shift=1 / 32)
    assert orbit.converged and orbit.arc_length == pytest.approx(ARC_LENGTHS[8], abs=1e-3)
    assert orbit.history["iteration"][-1] < 40 and sum(iterations) < 500


def test_the_exact_solve_in_the_tails_halves_a_witness_s_iterations(ks, E, iterations):
    assert solve(ks, E[3], E[2], shift=0.25).converged
    assert max(iterations) < 30  # 46 without it


@pytest.mark.slow
def test_a_drift_does_not_carry_a_curve_far_along_its_family(ks, E):
    orbit = solve(ks, E[1], E[3], shift=0.02, bump="0.1*cos1")
    assert orbit.converged and orbit.arc_length == pytest.approx(18.76, abs=0.06)
