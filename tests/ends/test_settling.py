import pytest
import torch

import torchorb
from torchorb.ends.settling import fate_of


@pytest.mark.slow
@pytest.mark.parametrize("x", [1.0, 2.0, 3.0, 4.0])
def test_a_chaotic_trajectory_that_comes_back_by_chance_has_not_ended(x):
    field = torchorb.load_system("lorenz").with_parameters(rho=28).field()
    fate = fate_of(field, torch.tensor([x, 1, 20], dtype=torch.float64), 1, 30)
    assert fate.is_wandering and fate.lap is None
