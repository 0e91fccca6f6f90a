import numpy as np
import pytest
import torch
from cases import random

from torchorb.ends.spectrum import spectrum
from torchorb.linalg import gmres
from torchorb.linalg.cg import conjugate_gradients
from torchorb.linalg.condensation import Condensed, interior_first
from torchorb.linalg.tridiagonal import BlockTridiagonal, factored


@pytest.mark.parametrize("count", [1, 2, 7, 20, 64, 101])
@pytest.mark.parametrize(("batch", "size"), [(1, 3), (6, 3), (2, 60)])
def test_cyclic_reduction_solves_the_system(count, batch, size):
    upper, right = random(batch, count - 1, size, size), random(batch, count, size, seed=1)
    noise = random(batch, count, size, size, seed=2)
    diagonal = noise @ noise.mT + 4 * size * torch.eye(size)
    factors = BlockTridiagonal(diagonal, upper)
    factors.solve(right + 1)  # an earlier solve must leave nothing behind
    x = factors.solve(right)[..., None]
    image = diagonal @ x
    image[:, :-1] += upper @ x[:, 1:]
    image[:, 1:] += upper.mT @ x[:, :-1]
    assert torch.allclose(image[..., 0], right)


@pytest.mark.parametrize(("elements", "degree", "size"), [(2, 2, 1), (5, 8, 3), (40, 4, 2)])
def test_condensation_solves_the_assembled_system(elements, degree, size):
    width, nodes = (degree + 1) * size, elements * degree + 1
    noise, right = random(2, elements, width, width), random(2, nodes - 2, size, seed=1)
    matrices, whole = noise @ noise.mT, torch.zeros(2, nodes * size, nodes * size).double()
    local = (torch.tensor(interior_first(degree))[:, None] * size + torch.arange(size)).flatten()
    for element in range(elements):
        rows = local + element * degree * size
        whole[:, rows[:, None], rows] += matrices[:, element]
    expected = torch.linalg.solve(whole[:, size:-size, size:-size], right.flatten(1))
    assert torch.allclose(Condensed(matrices, size).solve(right).flatten(1), expected)


def test_cg_members_do_not_affect_each_other():
    rates = torch.stack([torch.linspace(1, top, 30).double() for top in (2, 500, 2)])
    right = random(3, 30)
    right[2] = torch.nan
    together, counts = conjugate_gradients(lambda z: rates * z, torch.clone, right, 1e-3, 99)
    alone, count = conjugate_gradients(lambda z: rates[:1] * z, torch.clone, right[:1], 1e-3, 99)
    assert torch.allclose(together[0], alone[0], rtol=1e-13)
    assert counts[0] == count < counts[1]
    assert (rates * together - right)[1].norm() < 1e-3 * right[1].norm()


@pytest.mark.parametrize("index", [0, 1, 3])
def test_matrix_free_eigenvalues_match_dense_ones_with_multiplicity(ks, E, index):
    dense, free = (spectrum(ks.field((64,)), E[index], dense_size=n) for n in (99, 1))
    assert len(free.unstable) == len(dense.unstable)
    assert free.neutral.sum() == dense.neutral.sum() == (index > 0)
    assert np.allclose(free.values[:8].real, dense.values[:8].real, atol=1e-5)


def test_wide_blocks_are_solved_by_sweeps():
    factors, upper, right = random(2, 5, 130, 130), random(2, 4, 130, 130), random(2, 5, 130)
    diagonal = factors @ factors.mT + 60 * torch.eye(130)
    x = factored(diagonal, upper).solve(right)[..., None]
    image = diagonal @ x
    image[:, :-1] += upper @ x[:, 1:]
    image[:, 1:] += upper.mT @ x[:, :-1]
    torch.testing.assert_close(image[..., 0], right)


def test_gmres_fits_each_member_by_itself_and_across_restarts(monkeypatch):
    matrices = torch.eye(40, 30) + 0.05 * random(3, 40, 30)
    exact = random(3, 30, seed=1) * torch.tensor([[1.0], [0.0], [1e-9]])
    rough = torch.linalg.pinv(matrices + 0.05 * random(3, 40, 30, seed=2))

    def fit(rows, tolerance=1e-10):
        return gmres.least_squares(
            lambda z: (matrices[rows] @ z[..., None])[..., 0],
            lambda r: (rough[rows] @ r[..., None])[..., 0],
            (matrices @ exact[..., None])[rows, :, 0],
            tolerance,
            60,
        )

    z, counts = fit([0, 1, 2])
    assert ((z - exact).norm(dim=1) <= 1e-9 * exact.norm(dim=1)).all()
    assert counts[1] == 0 and counts[0] == fit([0])[1] > fit([0], 1e-2)[1]
    torch.testing.assert_close(fit([0, 1], None)[0], exact[:2])
    monkeypatch.setattr(gmres, "RESTART", 7)
    torch.testing.assert_close(fit([0, 1])[0], exact[:2])


def test_gmres_pays_one_iteration_for_a_one_sided_error_of_any_size():
    matrix, right = torch.eye(20).double(), random(1, 20)
    matrix[10:, :10] = 1e3 * random(10, 10)
    z, counts = gmres.least_squares(lambda z: z @ matrix.T, lambda r: r, right, 1e-6, 50)
    assert counts == 2 and (z @ matrix.T - right).norm() < 1e-6
