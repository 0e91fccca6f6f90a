import numpy as np
import pytest
import torch
from cases import random, solve
from scipy.integrate import solve_ivp

import torchorb
from torchorb.ends.polishing import resolve
from torchorb.equations.periodic import field as fourier_field
from torchorb.solvers.steady import descend, polish


def grid(points):
    axis = np.arange(points) * 2 * np.pi / points
    return axis[:, None], axis[None]


def test_published_states_at_re_40():
    """E0 and E1 of Farazmand, J. Fluid Mech. 795 (2016)."""
    system, (x, y) = torchorb.load_system("kolmogorov"), grid(32)
    laminar = torchorb.Equilibrium.at(
        system, resolve(system, system.from_physical(torch.zeros(32, 32).double()))
    )
    assert (laminar.energy, laminar.unstable_dimension) == (pytest.approx(1.5625), 38)
    assert laminar.eigenvalues[0] == pytest.approx(2.3534, abs=1e-3)

    field = system.field((32, 32), system.space().generators[1:])
    guess = field.adopt(system.from_physical(torch.tensor(np.cos(x) + np.cos(y))))[None, None]
    rough = polish(field, descend(field, guess, 60), steps=50, damping=1e-2)
    first = torchorb.Equilibrium.at(system, resolve(system, field.states(rough[0, 0])))
    assert (first.energy, first.unstable_dimension) == (pytest.approx(0.76108, abs=2e-5), 9)
    assert first.eigenvalues[0] == pytest.approx(0.24929 + 2.5601j, abs=1e-3)
    for name in ("input", "dissipation"):
        assert system.observe(first)[name] == pytest.approx(0.12732, abs=2e-5)


@pytest.mark.slow
def test_the_first_orbit_agrees_with_an_independent_integrator(tmp_path):
    system = torchorb.load_system("kolmogorov", {"Re": 12})
    laminar, steady = torchorb.equilibria(system, guesses=1)[:2]
    orbit = solve(system, laminar, steady, tol=1e-4)
    assert orbit.converged and orbit.N >= 32 and orbit.unstable_dimensions == (1, 0)

    k = np.fft.fftfreq(orbit.N, 1 / orbit.N)
    kx, ky, (_, y) = k[:, None], k[None], grid(orbit.N)
    squared = kx**2 + ky**2

    def navier_stokes(_, flat):
        w = np.fft.fft2(flat.reshape(orbit.N, orbit.N)) * (
            np.maximum(abs(kx), abs(ky)) < orbit.N / 3
        )
        psi = w / np.where(squared, squared, 1)
        parts = (1j * ky * psi, -1j * kx * psi, 1j * kx * w, 1j * ky * w, -squared * w)
        u, v, w_x, w_y, laplacian = (np.fft.ifft2(part).real for part in parts)
        return (laplacian / 12 - u * w_x - v * w_y - 4 * np.cos(4 * y)).ravel()

    start, end = orbit.at([-10, 10])
    reached = solve_ivp(navier_stokes, (0, 20), start.ravel(), t_eval=[20], rtol=1e-7).y[:, 0]
    assert np.linalg.norm(reached - end.ravel()) < 1e-3 * np.linalg.norm(end - start)
    assert [path.suffix for path in torchorb.plot(orbit, out=tmp_path)] == [".png", ".gif"]


def test_passes_and_shapes_leave_the_products_and_blocks_as_they_are(monkeypatch):
    field = torchorb.load_system("kolmogorov").field((24, 24))
    x, v = random(2, 40, 3) @ random(2, 3, field.size, seed=1), random(2, 40, field.size)
    free = {"Re": torch.tensor([30.0, 50.0], dtype=torch.float64)}

    def products():
        along = field.linearize(x, free)
        return field.rhs(x, free), along.tangent(v), along.adjoint(v)

    whole, one_by_one = products(), [field.jacobian(part, 32, free) for part in x.split(8, 1)]
    monkeypatch.setattr(fourier_field, "points_per_pass", lambda device: 1)
    torch.testing.assert_close(products(), whole)
    torch.testing.assert_close(field.jacobian(x, 32, free), torch.cat(one_by_one, 1))


def test_only_a_quadratic_equation_gets_a_wider_block():
    fine = torchorb.load_system("kolmogorov").field((96, 96))
    assert fine.wide_size() > fine.coarse_size()
    cubic = torchorb.PDE(
        linear=lambda grid: -(grid.k[0] ** 2 + grid.k[1] ** 2) / 40,
        nonlinear=lambda u, grid: -grid.to_spectral(grid.to_physical(u) ** 3),
        length=(6.0, 6.0),
    ).field((96, 96))
    assert cubic.wide_size() == cubic.coarse_size()
