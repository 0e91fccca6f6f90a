import math

import numpy as np
import pytest
import torch
from cases import EXAMPLES, solve
from scipy.integrate import solve_bvp
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import torchorb
from torchorb import BoundedPDE, InputError, Symmetry, Wall
from torchorb.spaces.walls.polynomials import positions


def base_state(system):
    (state,) = torchorb.equilibria(system, guesses=0)
    return state


def heat(u, grid, **_):
    return grid.laplacian(u)


@pytest.mark.parametrize(
    ("wall", "roots"),
    [
        (Wall(u=0), [1, 2]),
        (Wall(dn=0), [0, 1]),
        (Wall(u=0) | Wall(dn=0), [0.5, 1.5]),
        (
            Wall(u=0) | Wall(robin=(2, 1, 0)),
            [brentq(lambda k: 2 * np.tan(np.pi * k) + k, n - 0.49, n) for n in (1, 2)],
        ),
    ],
)
def test_rates_of_diffusion(wall, roots):
    values = base_state(BoundedPDE(heat, math.pi, wall)).eigenvalues
    assert values[:2] == pytest.approx(-np.square(roots), abs=1e-10)


def test_a_clamped_beam_and_a_clamped_plate():
    def bending(u, grid):
        return -grid.laplacian(grid.laplacian(u))

    beam = brentq(lambda k: np.cos(k) * np.cosh(k) - 1, 4, 5) ** 4
    clamped = Wall(u=0, dn=0)
    assert base_state(BoundedPDE(bending, 1, clamped)).eigenvalues[0] == pytest.approx(-beam)
    plate = base_state(BoundedPDE(bending, (1, 1), clamped))
    assert plate.eigenvalues[0] == pytest.approx(-1294.93398, rel=1e-7)  # Bjørstad and Tjøstheim


def test_advection_and_a_square_between_inhomogeneous_walls_converge_spectrally():
    def f(u, grid, left):
        return grid.dx(u, 2) - 3 * grid.dx(u) + u**2 * torch.cos(grid.x)

    state = base_state(BoundedPDE(f, 2, Wall(u="left") | Wall(robin=(1, 2, 0.3)), {"left": 0.7}))
    x = positions(len(state.u), 2, True)
    reference = solve_bvp(
        lambda x, y: [y[1], 3 * y[1] - y[0] ** 2 * np.cos(x)],
        lambda a, b: [a[0] - 0.7, b[0] + 2 * b[1] - 0.3],
        x,
        np.zeros((2, len(x))),
        tol=1e-10,
        max_nodes=10**5,
    )
    assert len(x) <= 40 and state.u == pytest.approx(reference.sol(x)[0], abs=1e-10)


def test_values_that_vary_along_the_walls_of_a_rectangle():
    walls = {
        "x": Wall(u=torch.cos) | Wall(dn=lambda y: math.exp(2) * y.cos()),
        "y": Wall(dn=0) | Wall(u=lambda x: x.exp() * math.cos(1)),
    }
    u = base_state(BoundedPDE(heat, (2, 1), walls)).u
    x, y = (positions(n, size, True) for n, size in zip(u.shape, (2, 1), strict=True))
    assert u == pytest.approx(np.outer(np.exp(x), np.cos(y)), abs=1e-9)


def test_chafee_infante_has_its_elliptic_functions():
    def energy(humps):
        m = brentq(lambda m: (1 + m) * (2 * humps * ellipk(m) / np.pi) ** 2 - 12, 0, 1 - 1e-9)
        return (1 - ellipe(m) / ellipk(m)) / (1 + m)

    found = torchorb.equilibria("chafee-infante")
    assert [e.energy for e in found] == pytest.approx([0, *map(energy, (3, 2, 1))], abs=1e-11)
    assert [e.unstable_dimension for e in found] == [3, 2, 1, 0]


def test_an_orbit_between_walls_is_saved_verified_drawn_and_continued(tmp_path):
    def f(u, grid, edge):
        return grid.dx(u, 2) + 2.5 * (u - u**3)

    system = BoundedPDE(f, math.pi, Wall(u="edge") | Wall(u=0), {"edge": 0.05})
    first, *_, last = torchorb.equilibria(system)
    (orbit,) = torchorb.connect(system, torchorb.Member(first, last), out=tmp_path)
    saved = torchorb.load_orbit(orbit.file)
    assert orbit.converged and saved.walls == (True,) and saved.positions[0][-1] == math.pi
    assert saved.u[:, 0] == pytest.approx(0.05) and torchorb.verify(saved, system=system).converged
    assert torchorb.plot(saved)[0].stat().st_size > 10_000
    branch = torchorb.continue_orbit(orbit, "edge", 0.06)
    assert branch.reached and branch.orbits[-1].u[:, 0] == pytest.approx(0.06)
    saved.u[1:-1, 0] += 1e-3
    assert not torchorb.verify(saved, system=system).converged


@pytest.mark.slow
def test_ohta_kawasaki_has_the_orbits_that_cyranka_and_wanner_proved():
    network = torchorb.search("ohta-kawasaki", "E0")
    stable = {e.label: e.energy for e in network.equilibria if not e.unstable_dimension}
    assert sorted(stable.values()) == pytest.approx([0.0874202, 0.1218554], abs=1e-7)
    assert stable.keys() <= {orbit.destination for orbit in network.orbits}


def test_convection_sets_in_at_the_classical_rayleigh_number():
    rates = [
        base_state(torchorb.load_system(EXAMPLES / "convection.py", {"Ra": Ra})).eigenvalues[0].real
        for Ra in (1707.761, 1707.763)
    ]
    assert rates[0] < 0 < rates[1]


@pytest.mark.slow
def test_convection_from_conduction_to_rolls():
    system = torchorb.load_system(EXAMPLES / "convection.py")
    orbit = solve(system, "E0", "E1")
    y, temperature = orbit.positions[1], orbit.u[-1, 1].mean(0)
    nusselt = -np.polynomial.Chebyshev.fit(y, temperature, len(y) - 1).deriv()(0)
    assert orbit.converged and 1.4 < nusselt < 1.55


def test_a_mean_between_walls_takes_any_value():
    def f(u, grid, m):
        return -grid.dx(u, 4) - grid.dx(u - u**3, 2)

    found = torchorb.equilibria(BoundedPDE(f, 5, Wall(dn=0, dn3=0), {"m": 0.3}, mean="m"))
    assert found[0].u == pytest.approx(0.3) and np.ptp(found[-1].u) > 1
    x = positions(len(found[-1].u), 5, True)
    series = np.polynomial.Chebyshev.fit(x, found[-1].u, len(x) - 1).integ()
    assert series(5) - series(0) == pytest.approx(1.5) and not found[-1].neutral_dimension


def test_a_narrow_source_between_the_points_is_found():
    def f(u, grid):
        return grid.dx(u, 2) + torch.exp(-(((grid.x - 0.52) / 0.01) ** 2))

    state = base_state(BoundedPDE(f, 1, Wall(u=0)))
    x = positions(len(state.u), 1, True)
    assert state.u[x < 0.4] == pytest.approx(0.01 * np.sqrt(np.pi) * 0.48 * x[x < 0.4], abs=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Wall(), "needs a condition"),
        (lambda: BoundedPDE(heat, (1, 1), {"x": Wall(u=0)}), "a channel"),
        (lambda: BoundedPDE(heat, 1, [Wall(u=0)] * 2), "a list of 1"),
        (lambda: BoundedPDE(heat, 1, Wall(u="a")), "no parameter 'a'"),
        (lambda: BoundedPDE(heat, (1, 1), {"x": Wall(u=1), "y": Wall(u=0)}), "corner"),
        (lambda: BoundedPDE(lambda u, grid: -grid.dx(u, 2), 1, Wall(u=0)), "not parabolic"),
        (lambda: BoundedPDE(lambda u, grid: -grid.dx(u, 4), 1, Wall(u=0)), "order 4"),
        (lambda: BoundedPDE(heat, 1, Wall(u=0, dn=0)), "order 2"),
        (lambda: BoundedPDE(heat, 1, Wall(u=0), mean=0), "leave u itself free"),
        (
            lambda: BoundedPDE(heat, 1, Wall(u=0) | Wall(dn=0), symmetries=[Symmetry(True)]),
            "does not map the walls",
        ),
    ],
)
def test_unfit_walls_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        torchorb.load_system(make())


def test_a_parameter_that_shapes_the_basis_cannot_be_free():
    system = BoundedPDE(heat, 1, Wall(robin=("h", 1, 0)), {"h": 1})
    with pytest.raises(InputError, match="shapes the basis"):
        solve(system, "E0", "E0", free="h")


def test_the_uniform_state_of_an_equation_that_is_singular_at_zero():
    def f(u, grid):
        a, h = u
        return 0.1 * grid.dx(a, 2) - a + a * a / h + 0.05, 3 * (grid.dx(h, 2) - h + a * a)

    (state,) = torchorb.equilibria(torchorb.BoundedPDE(f, 2, Wall(dn=0), components=2), guesses=0)
    assert abs(state.u - [[1.05], [1.05**2]]).max() < 1e-10


def test_a_trajectory_that_blows_up_leaves_the_others_alone():
    system = torchorb.BoundedPDE(lambda u, grid: grid.dx(u, 2) + u * u, 1, Wall(dn=0))
    field, times = system.field(), np.linspace(0, 3, 7)
    starts = torch.tensor([[-1.0], [1.0]]).double().expand(2, *field.space.shape)
    x = field.integrate(field.adopt(system.from_physical(starts)), times, 1e-3, radius=1e3)
    assert abs(system.to_physical(field.states(x[0]))[:, 0].numpy() + 1 / (1 + times)).max() < 1e-3
