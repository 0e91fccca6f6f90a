import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchorb
from torchorb.finding.cycles.settling import fates_of


@pytest.mark.slow
def test_a_chaotic_trajectory_that_comes_back_by_chance_has_not_ended():
    field = torchorb.load_system("lorenz").with_parameters(rho=28).field()
    starts = torch.tensor([[x, 1, 20] for x in range(1, 41)], dtype=torch.float64)
    fates = fates_of(field, starts, torch.ones(len(starts)), 30)
    assert all(fate.is_wandering and fate.lap is None for fate in fates)


def test_one_ensemble_holds_a_cycle_a_rest_and_an_escape():
    def f(u):
        x, y = u.unbind(-1)
        growth = 1 - x * x - y * y
        return torch.stack([growth * x - 2 * y, growth * y + 2 * x], -1)

    starts = torch.tensor([[0.5, 0], [0.5, 0], [1.5, 0]], dtype=torch.float64)
    cycle, *others = fates_of(torchorb.ODE(f, 2).field(), starts, torch.tensor([1, -1, -1]), 1.0)
    assert cycle.lap.times[-1] == pytest.approx(torch.pi, rel=1e-3)
    assert others == [(None, False)] * 2


def food_chain(b, d1, d2):
    def f(u):
        x, y, z = u.unbind(-1)
        graze, hunt = 5 * x * y / (1 + b * x), 0.1 * y * z / (1 + 2 * y)
        return torch.stack([x * (1 - x) - graze, graze - d1 * y - hunt, hunt - d2 * z], -1)

    return torchorb.ODE(f, 3)


@pytest.mark.slow
def test_the_cycles_of_a_food_chain_with_and_without_its_top_predator():
    """The periods are from the returns of long integrations by SciPy."""
    starts = [0.097, 0.219, 0], [0.768, 0.125, 12.84]
    planar, whole = torchorb.cycles(food_chain(2.2, 0.4, 0.01), starts=starts, guesses=1)
    assert abs(planar.u[2]) < 1e-20 and planar.unstable_dimension == 1
    assert whole.period == pytest.approx(57.7923, abs=1e-4) and whole.unstable_dimension == 0


def test_a_lap_on_which_the_prey_all_but_dies_out_stays_in_its_plane():
    def f(_, u):
        graze = 5 * u[0] * u[1] / (1 + 3 * u[0])
        return u[0] * (1 - u[0]) - graze, graze - u[1] / 4

    times = np.linspace(0, 30.0127, 301)
    lap = solve_ivp(f, (0, 331), [0.5, 0.2], "DOP853", 300 + times, rtol=1e-8, atol=1e-20).y.T
    (cycle,) = torchorb.cycles(food_chain(3, 0.25, 0.0125), guess=(times, np.c_[lap, 0 * times]))
    assert cycle.period == pytest.approx(30.0127411, abs=1e-6) and abs(cycle.u[2]) < 1e-20
    assert lap[:, 0].min() < 1e-6 and cycle.unstable_dimension == 0


def test_an_equilibrium_that_leads_to_no_cycle_is_named():
    found = torchorb.cycles(food_chain(3, 0.25, 0.0125), starts=[[1, 0, 0]], guesses=0)
    assert found == [] and "Starting from 1,0,0 led to no cycle." in found.remark
