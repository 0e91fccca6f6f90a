"""Curves with a small residual that are no orbits, and orbits that are hard to confirm."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import NAGUMO, duffing, second_order, solve
from generated import generate
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from trust import try_one

import torchorb
from torchorb import ODE, PDE, Status, Symmetry
from torchorb.ends.routes import route_of, symmetries_of
from torchorb.guesses.base import Guess
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import curve_of

SPEED = 0.5 / np.sqrt(2)


def stacked(*components):
    return torch.stack(components, dim=-1)


def assert_sound(seed):
    trial = try_one(seed)
    assert not trial.is_false_success and not trial.is_miscounted
    if not trial.flaw:
        assert trial.status == "converged" and trial.verified and trial.is_close


@pytest.mark.parametrize("seed", [0, 2, 5, 7, 8, 10, 11])
def test_generated_systems(seed):
    assert_sound(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, *range(12, 62), *range(10_003, 10_017, 2)])
def test_more_generated_systems(seed):
    assert_sound(seed)


def test_a_fields_free_parameter_that_the_blend_does_not_feel():
    case = generate(184)  # the speed multiplies a component that is zero but for aliasing
    (orbit,) = torchorb.connect(case.system, case.member, replace(case.settings, max_iterations=20))
    assert orbit.converged and orbit.parameters["p"] == pytest.approx(case.parameter, abs=1e-8)


@pytest.mark.parametrize("settings", [{"tol": 1e-3}, {"M": 24, "tol": 1e-3}, {"accuracy": 1e-4}])
def test_the_error_of_a_free_parameter_is_estimated(settings):
    orbit = solve(NAGUMO, [0, 0], [1, 0], free="c", **settings)
    truth = abs(orbit.parameters["c"] - SPEED)
    assert (
        orbit.converged and 0.3 * truth < orbit.parameter_errors["c"] < 3 * truth <= 9 * orbit.error
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_the_error_of_a_field_is_estimated(ks, E, tol):
    rough, fine = (solve(ks, E[2], E[3], tol=each, N=n) for each, n in ((tol, None), (1e-10, 96)))
    times = np.linspace(-200, 200, 801)
    spectra = np.fft.rfft(rough.at(times), norm="forward")
    u = np.fft.irfft(spectra, 96, norm="forward")

    def gaps(shift):
        return fine.at(times + shift) - u

    shift = brentq(lambda a: (gaps(a) * np.gradient(u, axis=0)).sum(), -10, 10, xtol=1e-12)
    truth = np.linalg.norm(gaps(shift), axis=1).max() / np.linalg.norm(u - u[0], axis=1).max()
    assert 0.5 < rough.error / truth < 5
    assert torchorb.verify(rough, tol=tol).error == pytest.approx(rough.error, rel=0.3)


@pytest.mark.parametrize(("offset", "settings"), [(1e-7, {}), (-3e-9, {}), (1e-8, {"M": 90})])
def test_a_floor_is_a_near_miss_in_connect_and_verify(offset, settings):
    orbit = solve(torchorb.load_system(NAGUMO, {"c": SPEED + offset}), [0, 0], [1, 0], **settings)
    assert orbit.defect < 1e-6 and np.isnan(orbit.error)
    assert orbit.status == torchorb.verify(orbit).status == Status.NEAR_MISS


def test_so_is_one_where_the_dimensions_would_allow_an_orbit():
    def tangency(u, d):  # the stable and unstable manifolds touch at d = 0
        x, y, z = (u @ torch.tensor([[1, -1, -1], [0, 1, 0], [0, 0, 1.0]])).unbind(-1)
        return stacked(0 * x, x * y + (1 - x * x) * (z * z + d), -x * z) + (1 - x * x)[..., None]

    t = np.linspace(-9, 9, 99)
    guess = t, np.tanh(t)[:, None] + np.c_[0 * t, 0 * t, 0.01 / np.cosh(t)]
    hit, miss = (
        solve(ODE(tangency, 3, {"d": d}), [-1] * 3, [1] * 3, guess=guess) for d in (-1e-4, 1e-8)
    )
    assert hit.converged and miss.status == Status.NEAR_MISS


def epidemic(u):
    susceptible, infected, _ = u.unbind(-1)
    return stacked(-3 * susceptible * infected, (3 * susceptible - 1) * infected, infected)


@pytest.mark.parametrize(("named", "tol"), [(0.05952021, 1e-6), (0.05953, 1e-6), (0.1, 1e-3)])
def test_a_curve_does_not_creep_along_a_plane_of_equilibria(named, tol):
    orbit = solve(ODE(epidemic, 3), [1, 0, 0], [named, 0, 1 - named], tol=tol)
    arrival = brentq(lambda s: s - np.exp(3 * (s - 1)), 0, 0.5)
    assert (
        orbit.converged == torchorb.verify(orbit, tol=tol).converged == (abs(named - arrival) < tol)
    )
    assert orbit.converged or f"arrives at {arrival:.7f}" in orbit.advice


def test_an_end_on_a_line_is_a_condition_that_selects_a_speed():
    front = second_order(lambda u, v, c: c * v - 10 * (1 - u) * torch.relu(u - 0.25) ** 3, c=0.62)
    assert "leaves from 0.003847" in solve(front, [0, 0], [1, 0]).advice
    orbit = solve(front, [0, 0], [1, 0], free="c")
    assert orbit.converged and orbit.parameters["c"] == pytest.approx(0.61680545, abs=1e-8)


def test_a_conserved_mean_cannot_drift():
    def cahn_hilliard(**options):
        return PDE(
            lambda grid: grid.k**2 - grid.k**4,
            lambda u, grid: -(grid.k**2) * grid.to_spectral(grid.to_physical(u) ** 3),
            8.0,
            symmetries=[Symmetry(reflect=True)],
            **options,
        )

    pattern = torchorb.equilibria(cahn_hilliard(zero_mean=True), guesses=8)[1].u
    same, other = (solve(cahn_hilliard(), np.full(32, mean), pattern) for mean in (0, 1e-4))
    assert same.converged and other.defect < 1e-6
    assert other.status == torchorb.verify(other).status == Status.NEAR_MISS


@pytest.mark.parametrize(("speed", "exists"), [(1.0, True), (0.5**0.5, True), (0.7071, False)])
def test_a_saddle_node_is_reached_from_one_side_only(speed, exists):
    orbit = solve(second_order(lambda u, v: -speed * v - u * u * (1 - u)), [1, 0], [0, 0])
    assert orbit.converged == torchorb.verify(orbit).converged == exists


def test_a_curve_does_not_creep_through_a_saddle_node():
    orbit = solve(ODE(lambda u: u * u * (1 - u * u), 1), [-1], [1], bump=[0], tol=1e-3)
    assert orbit.status == Status.CHAIN and not torchorb.verify(orbit, tol=1e-3).converged


@pytest.mark.parametrize("apart", [16, 28])
def test_two_loops_in_a_row_are_a_chain_however_long_the_rest(apart):
    t = np.linspace(-30, 30, 600)
    u = sum(np.sqrt(2) / np.cosh(t + side * apart / 2) for side in (-1, 1))
    orbit = solve(duffing(), [0, 0], [0, 0], guess=(t, np.c_[u, np.gradient(u, t)]))
    assert orbit.defect < 1e-6 and orbit.status == torchorb.verify(orbit).status == Status.CHAIN


@pytest.mark.parametrize(
    ("turns", "closeness"), [(6, 0.03), pytest.param(10, 1e-3, marks=pytest.mark.slow)]
)
def test_two_pulses_that_lock_in_phase_are_an_orbit(turns, closeness):
    def swift_hohenberg(u):
        a, b, c, d = u.unbind(-1)
        return stacked(b, c, d, -1.28 * a - 2 * c + 1.8 * a**2 - a**3)

    t = np.linspace(-40 - np.pi * turns, 40 + np.pi * turns, 3000)
    offsets = t[:, None] + np.pi * turns * np.array([-1, 1])
    envelope = 1 / np.cosh(0.27 * offsets)
    states = [(0.75 * np.cos(offsets) * envelope + 0.15 * envelope**2).sum(1)]
    for _ in range(3):
        states.append(np.gradient(states[-1], t))
    orbit = solve(ODE(swift_hohenberg, 4), [0] * 4, [0] * 4, guess=(t, np.stack(states, axis=1)))
    assert orbit.converged and torchorb.verify(orbit).converged
    assert np.linalg.norm(orbit.at(np.linspace(-3, 3, 61)), axis=1).min() < closeness
    assert min(orbit.u[orbit.s < 0, 0].max(), orbit.u[orbit.s > 0, 0].max()) > 0.5


@pytest.mark.parametrize(
    ("rate", "is_known"), [(200, True), (300, True), (450, False), (1500, False)]
)
def test_a_component_that_all_but_vanishes_recovers_on_time_or_is_refused(rate, is_known):
    """x falls to between 4e-6 and 7e-31, while the other two keep the curve at full speed."""

    def f(u):
        x, z, p = u.unbind(-1)
        weaving = (1 - z * z) * 40 * (40 * z).cos() - (p - (40 * z).sin())
        return stacked(rate * x * (z * z - 0.1 - x), 1 - z * z, weaving)

    def growth(t, log):
        return rate * (np.tanh(t) ** 2 - 0.1 - np.exp(log))

    options = {"method": "LSODA", "rtol": 1e-13, "atol": 1e-13, "dense_output": True}
    log, t = solve_ivp(growth, (-20, 6), [np.log(0.9)], **options).sol, np.linspace(-5, 5, 4000)
    exact = np.c_[np.exp(log(t)[0]), np.tanh(t), np.sin(40 * np.tanh(t))]
    ends = [[0.9, side, np.sin(40 * side)] for side in (-1, 1)]
    orbit = solve(ODE(f, 3), *ends, guess=(t, exact + np.array([1e-4, 0, 0])))
    assert orbit.converged == torchorb.verify(orbit).converged == is_known
    if is_known:
        middle = brentq(lambda s: orbit.at([s])[0, 1], -5, 5, xtol=1e-14)
        assert 0.3 < orbit.error / (abs(orbit.at(t + middle) - exact).max() / 2) < 10
    else:
        assert orbit.status == Status.UNDER_RESOLVED and "logarithm" in orbit.advice


def test_a_family_that_an_undeclared_symmetry_adds_is_no_neck():
    def f(u):
        x, p, y, q = u.unbind(-1)
        return stacked(p, x - 2 * (x * x + y * y) * x, q, y - 2 * (x * x + y * y) * y)

    t = np.linspace(-12, 12, 200)
    pulse = np.c_[1 / np.cosh(t), -np.tanh(t) / np.cosh(t)]
    orbit = solve(ODE(f, 4), [0] * 4, [0] * 4, guess=(t, np.c_[0.8 * pulse, 0.55 * pulse]))
    x, p, y, q = orbit.u.T
    assert (
        orbit.converged and abs(p * p + q * q - (x * x + y * y) * (1 - x * x - y * y)).max() < 1e-6
    )


def test_a_member_of_a_family_may_pass_a_saddle_slowly():
    t = np.linspace(-16, 16, 200)
    fronts = 1 / (1 + np.exp(np.array([6, -6]) - t[:, None]))
    orbit = solve(ODE(lambda u: u * (1 - u), 2), [0, 0], [1, 1], guess=(t, fronts))
    assert orbit.converged and np.linalg.norm(orbit.u - [0, 1], axis=1).min() < 0.01


@pytest.mark.parametrize("seed", [1253, 1346])
def test_a_loose_algebraic_tail_and_a_loop_in_unlike_units(seed):
    assert_sound(seed)


def test_advice_names_the_cause():
    def drifting(u):  # y = 1 is invariant, so no grid helps
        return (u - u**3) * torch.tensor([1, 1e-7])

    blocked = solve(ODE(drifting, 2), [0, 1], [1, -1], bump=[0, 0])
    assert blocked.status == Status.LOCAL_MINIMUM and "--tol" not in blocked.advice
    jump = solve(ODE(lambda u: u * (1 - u) * (1 + (u > 0.4).double()), 1), [0], [1], bump=[0])
    assert jump.converged or "discontinuous" in jump.advice
    spiral = ODE(lambda u: stacked(u[..., 1], u[..., 0] - 0.3 * u[..., 1] - u[..., 0] ** 3), 2)
    assert (
        solve(spiral, [0, 0], [0, 0], bump=[0.05, 0], max_iterations=2).status == Status.COLLAPSED
    )


def test_an_orbit_to_another_state_than_the_one_named_is_not_converged(ks, E, row1):
    """As when polishing on a coarse grid turns an end into its neighbour."""
    curve = curve_of(row1, ks)
    route, settings = route_of(ks, curve, symmetries_of(ks, curve, 1e-9)), torchorb.Settings()
    for destination, status in ((route.destination, "converged"), (E[3], "under-resolved")):
        attempt = first_attempt(Tag(""), Guess.stored(route, curve), settings)
        attempt = replace(attempt, curve=curve, route=replace(route, destination=destination))
        assert Refiner(settings).judge(attempt).status == status
