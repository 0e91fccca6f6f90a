"""Orbits that one global grid cannot hold, and equations that a grid in space can miss."""

import math

import numpy as np
import pytest
import torch
from cases import NAGUMO, second_order, solve
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import torchorb
from torchorb import ODE, PDE, Status


def test_the_mesh_is_chosen_by_the_problem_or_by_the_user(front, row1):
    assert (front.mesh, row1.mesh) == ("elements", "rational")
    for settings in ({"M": 70}, {"S": 6}, {"J_arc": 1e-10}):
        orbit = solve(NAGUMO, [0, 0], [1, 0], guess=front, free="c", **settings)
        assert orbit.converged and orbit.mesh == "rational"
    assert solve(NAGUMO, [0, 0], [1, 0], guess=orbit, free="c").mesh == "elements"


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_corners(tol):
    # Between its corners this equation is linear, so the time from one to the next is known.
    system = ODE(lambda u: torch.minimum(torch.minimum(3 * u, 0.4 + u), 2 - 2 * u), 1)
    orbit = solve(system, [0], [1], tol=tol)
    first, second = (
        brentq(lambda t, u=u: orbit.at(t)[0, 0] - u, -9, 9, xtol=1e-14) for u in (0.2, 8 / 15)
    )
    assert orbit.converged and orbit.M < 600
    assert second - first == pytest.approx(math.log((0.4 + 8 / 15) / 0.6), abs=tol)
    assert abs(orbit.edges[:, None] - [first, second]).min(0).max() < 10 * tol


def test_a_layer_a_millionth_as_wide_as_the_orbit():
    def f(u):
        x, y = u.unbind(-1)
        return torch.stack([x * (1 - x), 1e3 * (torch.tanh(1e6 * (x - 0.5)) - y)], dim=-1)

    orbit = solve(ODE(f, 2), [0, -1], [1, 1])
    middle = brentq(lambda t: orbit.at(t)[0, 0] - 0.5, -9, 9, xtol=1e-14)
    assert orbit.converged
    assert orbit.at(middle + 1e-3)[0, 1] == pytest.approx(1 - 2 / math.e, abs=1e-4)


def test_a_spiral_of_hundreds_of_turns():
    orbit = solve(second_order(lambda u, v: u - u * u / 2 - 0.02 * v), [0, 0], [2, 0])
    start, end = orbit.at([0.0, 300.0])
    path = solve_ivp(
        lambda _, u: [u[1], u[0] - u[0] ** 2 / 2 - 0.02 * u[1]],
        (0, 300),
        start,
        "DOP853",
        rtol=1e-11,
        atol=1e-13,
    )
    assert orbit.converged and abs(end - [2, 0]).max() > 0.01
    assert path.y[:, -1] == pytest.approx(end, abs=1e-4)


def test_a_spiral_whose_witness_outgrows_the_rational_grid(monkeypatch):
    monkeypatch.setattr("torchorb.refinement.first_grids.SMALL_STATE", 0)
    system = second_order(lambda u, v: u - u**2 / 2 - 0.1 * v)
    orbit = solve(system, [0, 0], [2, 0], bump=[0, 0])
    assert orbit.converged and orbit.mesh == "rational"


def test_a_bottleneck_and_rates_seven_decades_apart():
    orbit = solve(ODE(lambda u: (u * u + 1e-6) * (1 - u * u), 1), [-1], [1], bump=[0])
    first, second = (brentq(lambda t, u=u: orbit.at(t)[0, 0] - u, -1e4, 1e4) for u in (-0.5, 0.5))
    exact = 2 * (1e3 * math.atan(500) + math.atanh(0.5)) / (1 + 1e-6)
    assert orbit.converged and second - first == pytest.approx(exact, rel=1e-7)

    def slow(u):
        x, y = u.unbind(-1)
        return torch.stack([x - x**3, 1e-7 * (y - y**3 + 0.1 * x * (1 - y))], dim=-1)

    assert solve(ODE(slow, 2), [0, 0], [1, 1]).converged


def test_algebraic_tails():
    t = np.linspace(-20, 20, 200)
    guess = t, 1.1 * np.c_[(1 + t * t) ** -0.5, -t * (1 + t * t) ** -1.5]
    orbit = solve(second_order(lambda u, v: 2 * u**3 - 3 * u**5), [0, 0], [0, 0], guess=guess)
    times = np.array([-1e4, -30, 0.5, 1e3])
    top = brentq(lambda t: orbit.at(t)[0, 1], -1, 1)
    assert orbit.converged
    assert orbit.at(top + times)[:, 0] == pytest.approx((1 + times**2) ** -0.5, abs=3 * orbit.error)


@pytest.mark.slow
def test_a_field_with_an_algebraic_tail_moves_to_elements():
    def nonlinear(u, grid):
        return grid.to_spectral(grid.to_physical(u) ** 2 * (1 - grid.to_physical(u)))

    orbit = solve(PDE(lambda grid: -(grid.k**2), nonlinear, 2.0), np.zeros(8), np.ones(8))
    assert orbit.converged and orbit.mesh == "elements"
    assert orbit.arc_length == pytest.approx(math.sqrt(2), rel=1e-6)


def with_known_state(profile, curvature, length):
    """u_t = u_xx - (g'' / g) u + u - u³ / g², whose orbit from zero keeps the shape g(x)."""

    def nonlinear(u, grid):
        v = grid.to_physical(u)
        return grid.to_spectral((1 - curvature(grid.x)) * v - v**3 / profile(grid.x) ** 2)

    return PDE(lambda grid: -(grid.k**2), nonlinear, length)


@pytest.mark.parametrize("number", [32, pytest.param(96, marks=pytest.mark.slow)])
def test_a_coefficient_that_nested_grids_alias_alike(number):
    def profile(x):
        return 1 + 0.4 / number**2 * torch.cos(number * x)

    system = with_known_state(
        profile, lambda x: -0.4 * torch.cos(number * x) / profile(x), 2 * math.pi
    )
    orbit = solve(system, np.zeros(8), np.ones(8))
    x = torch.arange(orbit.N).double() * 2 * math.pi / orbit.N
    assert orbit.converged and not system.space().translation_axes
    assert orbit.u[-1] == pytest.approx(profile(x).numpy(), abs=1e-9)
    assert solve(system, np.zeros(8), np.ones(8), N=32).status == Status.UNDER_RESOLVED


def test_a_forcing_that_falls_between_the_grid_points():
    def nonlinear(u, grid):
        return grid.to_spectral(
            torch.exp(-(((grid.x - 3.1) / 0.02) ** 2)) - grid.to_physical(u) ** 3
        )

    system = PDE(lambda grid: -1 - grid.k**2, nonlinear, 10.0)
    (state,) = torchorb.equilibria(system, guesses=1)
    # The cubic is negligible, so the mean is that of the forcing.
    assert state.u.mean() == pytest.approx(0.02 * math.sqrt(math.pi) / 10, rel=1e-3)


@pytest.mark.slow
def test_accuracy_serves_where_the_defect_in_space_cannot_be_small():
    def nonlinear(u, grid):
        v = grid.to_physical(u)
        return grid.to_spectral((0.5 + 0.3 * (grid.x > 2.1)) * v - v**3)

    system = PDE(lambda grid: -(grid.k**2), nonlinear, 5.0)
    orbit = solve(system, np.zeros(8), np.full(8, 0.8), accuracy=1e-3)
    assert orbit.converged and orbit.error < 1e-3 < orbit.defect
    assert torchorb.verify(orbit, accuracy=1e-3).converged and not torchorb.verify(orbit).converged
