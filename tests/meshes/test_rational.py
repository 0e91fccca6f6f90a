import numpy as np
import pytest
import torch
from cases import CPU, random

from torchorb.meshes import chebyshev as grid
from torchorb.meshes.rational import RationalMesh


def test_derivative_equals_the_papers_formula():
    n = 12
    j, m, k = np.ogrid[: n + 1, : n + 1, : n + 1]
    bar = np.where(np.arange(n + 1) % n == 0, 2, 1)
    terms = k / (bar[m] * bar[k]) * np.cos(m * k * np.pi / n) * np.sin(k * j * np.pi / n)
    paper = 2 / n * np.sin(j[:, :, 0] * np.pi / n) ** 2 * terms.sum(-1)
    # The paper numbers its sections from the destination.
    assert np.allclose(grid.TimeGrid(n - 1, CPU).derivative.matrix, paper[::-1, ::-1][1:-1])


def test_derivative_and_quadrature_converge_spectrally():
    errors = []
    for sections in (15, 31, 63, 127):
        time_grid, s = grid.TimeGrid(sections, CPU), 4 * grid.unit_times(sections)
        slope = time_grid.derivative(s.tanh()[None, :, None])[0, :, 0] / 4
        errors.append((slope - s[1:-1].cosh() ** -2).abs().max())
    assert (np.diff(np.log10(errors)) < -1.5).all()
    assert errors[-1] < 1e-12
    assert 4 * time_grid.weights @ slope == pytest.approx(2, abs=1e-11)


@pytest.mark.parametrize("sections", [8, 9])
@pytest.mark.parametrize("name", ["derivative", "weighted_derivative", "weighted_transpose"])
def test_the_even_odd_split_changes_nothing(sections, name, monkeypatch):
    monkeypatch.setattr(grid, "_SPLIT_FLOPS", 0)
    operator = getattr(grid.TimeGrid(sections, CPU), name)
    x = random(3, operator.matrix.shape[1], 5)
    assert torch.allclose(operator(x), operator.matrix @ x)


def test_oversampling_and_regridding_reproduce_a_function():
    s = 3 * grid.unit_times(99)[:, None]
    values, slopes = grid.oversample(s.tanh(), 400)
    fine = 3 * grid.unit_times(399)[:, None]
    assert torch.allclose(values, fine.tanh(), atol=1e-10)
    rate = grid.angles(399)[:, None].sin() ** 2 / 3
    assert torch.allclose(slopes * rate, fine.cosh() ** -2, atol=1e-9)
    times = RationalMesh.single(50, 7.0, 1.5).times()
    moved = RationalMesh.single(99, 3.0).at(s.tanh()[None], times)
    assert torch.allclose(moved[..., 0], times.tanh(), atol=1e-10)
