import numpy as np
import pytest
import torch

from torchorb.linalg.cyclic import solve_cyclic
from torchorb.linalg.subspaces import dominant_subspace

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5))).Q


def triangular(diagonal, coupling=1.0):
    """Its leading coordinates span its invariant subspaces; equal eigenvalues are defective."""
    return np.diag(diagonal) + coupling * np.triu(np.ones((5, 5)), 1)


def error_of(triangles, split, count, by_modulus=False):
    matrices = torch.tensor(ROTATION @ np.array(triangles) @ ROTATION.T)
    rows = dominant_subspace(matrices, torch.tensor(split).double(), by_modulus)[:, :count]
    return abs(rows.numpy() @ ROTATION[:, count:]).max((1, 2))


def test_repeated_and_defective_eigenvalues_keep_all_digits():
    cases = [triangular([1, 1, 1, -2, -2], coupling) for coupling in (0.0, 1e-7, 1.0)]
    assert error_of(cases, [-0.5] * 3, 3).max() < 1e-13


def test_stiff_rates_cost_no_more_than_their_rounding():
    assert error_of([triangular([2, 1, -1, -1e4, -1e8])], [0], 2) < 1e8 * 1e-15


def test_a_slow_spiral_is_told_from_its_neighbour():
    spirals = triangular([1e-5, 1e-5, -1e-5, -1e-5, -1], 0.0)
    spirals[0, 1], spirals[1, 0], spirals[2, 3], spirals[3, 2] = 3, -3, 7, -7
    assert error_of([spirals], [0], 2) < 1e-10


def test_multipliers_are_split_by_their_size():
    cases = [triangular([-1e6, 1, 1, -0.5, 1e-200]), triangular([3, -1, 1, 0, 0])]
    assert (error_of(cases, [0.75, 0.5], 3, by_modulus=True) < [1e-8, 1e-13]).all()


@pytest.mark.parametrize("count", [1, 2, 3, 8, 21])
def test_a_cyclic_system_is_solved_and_a_singular_member_spoils_only_itself(count):
    generator = torch.Generator().manual_seed(count)
    own, following = torch.randn(2, 3, count, 4, 4, dtype=torch.float64, generator=generator)
    exact = torch.randn(3, count, 4, 1, dtype=torch.float64, generator=generator)
    right = (own @ exact + following @ exact.roll(-1, 1))[..., 0]
    own[1], following[1] = 0, 0
    solution = solve_cyclic(own, following, right)
    assert solution[::2].numpy() == pytest.approx(exact[::2, ..., 0].numpy(), abs=1e-10)
    assert not solution[1].isfinite().all()


def test_growth_beyond_the_range_of_shooting_is_harmless():
    growth = torch.tensor(ROTATION @ np.diag([1e3, 10, 0.5, 0.1, 1e-3]) @ ROTATION.T)
    own, exact = growth.expand(1, 101, 5, 5), torch.arange(505.0).double().cos().view(1, 101, 5)
    following = -torch.eye(5).double().expand_as(own)
    solution = solve_cyclic(own, following, exact @ growth.T - exact.roll(-1, 1))
    assert solution.numpy() == pytest.approx(exact.numpy(), abs=1e-10)
