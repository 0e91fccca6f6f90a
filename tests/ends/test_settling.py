import pytest
import torch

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
