"""Complex fields, phases, conserved means and components of unlike size."""

import math

import numpy as np
import pytest
from cases import solve

import torchorb
from torchorb import PDE, InputError, Symmetry

MIRROR = [Symmetry(reflect=True)]


def minus_cube(u, grid, **_):
    values = grid.to_physical(u)
    return -grid.to_spectral(values * (values * values.conj()))


def ginzburg_landau(as_pair):
    if not as_pair:
        return PDE(lambda grid: 1 - grid.k**2, minus_cube, 8, complex=True, symmetries=MIRROR)

    def nonlinear(u, grid):
        a, b = map(grid.to_physical, u)
        return tuple(-grid.to_spectral((a * a + b * b) * each) for each in (a, b))

    return PDE(lambda grid: (1 - grid.k**2,) * 2, nonlinear, 8, components=2, symmetries=MIRROR)


@pytest.mark.parametrize("as_pair", [False, True])
def test_ginzburg_landau_lists_each_state_once(as_pair):
    """Zero, a standing wave, a plane wave and the uniform state."""
    found = torchorb.equilibria(ginzburg_landau(as_pair))
    plane = (1 - (math.pi / 4) ** 2) / 2
    assert len(found) == 4 and [e.energy for e in found[2:]] == pytest.approx([plane, 0.5])


@pytest.mark.slow
def test_a_plane_wave_slips_its_phase():
    system = ginzburg_landau(False)
    orbit = solve(system, "E2", "E3")
    assert orbit.converged and np.hypot(*orbit.u.swapaxes(0, 1)).min() < 0.1
    assert torchorb.verify(orbit).converged


def test_dispersion_turns_a_complex_fields_modes():
    system = PDE(lambda grid: 1.5 - (1 + 2j) * grid.k**2, minus_cube, math.tau, complex=True)
    values = torchorb.equilibria(system, guesses=0)[0].eigenvalues[:6]
    assert sorted(values.imag) == pytest.approx([-2, -2, 0, 0, 2, 2])


def test_a_symbol_must_keep_a_field_real():
    with pytest.raises(InputError, match="complex=True"):
        torchorb.load_system(PDE(lambda grid: 1 - (1 + 2j) * grid.k**2, minus_cube, 8))


def cahn_hilliard(**options):
    def nonlinear(u, grid, m):
        return grid.k**2 * minus_cube(u, grid)

    return PDE(
        lambda grid, m: grid.k**2 - grid.k**4,
        nonlinear,
        16,
        {"m": 0.2},
        symmetries=MIRROR,
        **options,
    )


def test_a_conserved_mean_keeps_its_value_and_even_states_share_a_mirror():
    system = cahn_hilliard(mean="m")
    uniform, *others = torchorb.equilibria(system)
    assert uniform.u == pytest.approx(0.2) and len(others) == 2
    for state in others:
        assert state.u.mean() == pytest.approx(0.2) and state.u[1:] == pytest.approx(state.u[:0:-1])
    orbit = solve(system, *others)
    assert orbit.converged and orbit.u.mean(1) == pytest.approx(0.2) and "-x" in orbit.symmetry
    with pytest.raises(InputError, match=r"its mean is 0\.2, but"):
        solve(cahn_hilliard(zero_mean=True), others[0].u, others[1].u)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_components_of_unlike_size(unit):
    def nonlinear(u, grid):
        v, w = map(grid.to_physical, u)
        made = v * v * w / unit
        return grid.to_spectral(0.1 + made), grid.to_spectral(unit * (0.9 - made))

    def linear(grid):
        return -1 - grid.k**2, -12 * grid.k**2

    system = PDE(linear, nonlinear, 10, components=2, symmetries=MIRROR)
    uniform, pattern = torchorb.equilibria(system)
    assert uniform.label == "E0" and uniform.u[:, 0] == pytest.approx([1, 0.9 * unit])
    assert solve(system, uniform, pattern).converged


@pytest.mark.slow
def test_the_grid_follows_a_given_state():
    """A pulse 20 times narrower than any amplified wave, and its collapse."""
    system = PDE(lambda grid: -1 - grid.k**2, lambda u, grid: -minus_cube(u, grid), 120)
    x = np.arange(1024) * 120 / 1024 - 60
    orbit = solve(system, np.sqrt(2) / np.cosh(x), 0 * x)
    assert orbit.converged and orbit.u[0].max() == pytest.approx(np.sqrt(2), abs=1e-6)


def test_translates_are_no_part_of_a_family_between_uniform_states():
    system = PDE(lambda grid: 1.5 - grid.k**2 - 0.5j * grid.k, minus_cube, math.tau)
    orbit = solve(system, np.zeros(32), np.full(32, np.sqrt(1.5)), bump="0.3*cos1")
    assert orbit.converged and orbit.family_dimension == 1


@pytest.mark.slow
def test_a_thin_film_whose_mobility_multiplies_the_highest_derivative():
    def nonlinear(u, grid):
        h, d = grid.to_physical(u), 1j * grid.k
        pressure = d * d * u - grid.to_spectral(h**-3 - 0.3 * h**-4)
        return grid.k**4 * u - d * grid.to_spectral(h**3 * grid.to_physical(d * pressure))

    mirror = [torchorb.Symmetry(reflect=True)]
    film = torchorb.PDE(lambda grid: -(grid.k**4), nonlinear, 6, mean=1, symmetries=mirror)
    orbit = solve(film, *torchorb.equilibria(film, guesses=8))
    assert orbit.converged and orbit.arc_length == pytest.approx(1.662931, abs=1e-5)
