import numpy as np
import pytest
import torch
from cases import (
    EXAMPLES,
    NAGUMO,
    duffing,
    in_units,
    pendulum_chain,
    random,
    sech_samples,
    second_order,
    solve,
)
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import torchorb
from torchorb import ODE, Status

T = np.linspace(-10, 10, 81)
SPEED = 0.5 / np.sqrt(2)


def centred(orbit, component, level):
    """The orbit at times T from where a component crosses a level."""
    crossing = brentq(lambda t: orbit.at(t)[0, component] - level, -2, 2)
    return orbit.at(T + crossing)


@pytest.mark.parametrize("guess", [None, sech_samples(np.sqrt(2))])
def test_duffing(guess):
    orbit = solve(duffing(), [0, 0], [0, 0], guess=guess)
    assert orbit.converged
    assert abs(centred(orbit, 1, 0)[:, 0]) == pytest.approx(np.sqrt(2) / np.cosh(T), abs=1e-6)


@pytest.mark.parametrize("amplitude", [0.01, 1e-9, 0])
def test_collapse_is_never_a_success(amplitude):
    orbit = solve(duffing(), [0, 0], [0, 0], guess=sech_samples(amplitude))
    assert orbit.status == Status.COLLAPSED
    assert not torchorb.verify(orbit).converged


def test_kink():
    orbit = solve(second_order(lambda u, v: u**3 - u), [-1, 0], [1, 0])
    assert centred(orbit, 0, 0)[:, 0] == pytest.approx(np.tanh(T / np.sqrt(2)), abs=1e-6)


def test_fisher_kpp():
    orbit = solve(second_order(lambda u, v: -5 / 6**0.5 * v - u * (1 - u)), [1, 0], [0, 0])
    exact = (1 + np.exp((T + np.sqrt(6) * np.log(np.sqrt(2) - 1)) / np.sqrt(6))) ** -2
    assert centred(orbit, 0, 0.5)[:, 0] == pytest.approx(exact, abs=2e-6)


@pytest.mark.parametrize("a", [0.1, 0.25, 0.7])
def test_nagumo_speed(a):
    orbit = solve(torchorb.load_system(NAGUMO, {"a": a}), [0, 0], [1, 0], free="c")
    assert orbit.converged
    assert orbit.parameters["c"] == pytest.approx((1 - 2 * a) / np.sqrt(2), abs=1e-8)


@pytest.mark.parametrize("c", [0, 0.3535])
def test_a_wrong_fixed_speed_asks_for_one_parameter(c):
    orbit = solve(torchorb.load_system(NAGUMO, {"c": c}), [0, 0], [1, 0])
    assert orbit.status == Status.LOCAL_MINIMUM
    assert "needs 1 free parameter:" in orbit.advice
    assert orbit.history["iteration"][-1] < 50


@pytest.mark.parametrize(
    ("system", "start", "end", "answer", "error"),
    [
        ("lorenz", {"rho": 13.5}, "E0", {"rho": 13.9265574075}, 1e-9),
        ("lorenz", {"rho": 30}, "E1", {"rho": 30.8680875, "sigma": 10.1672895}, 1e-7),
        (EXAMPLES / "fitzhugh_nagumo.py", {}, "E0", {"a": 0.17928629}, 1e-8),
    ],
)
def test_parameters_without_a_guess(system, start, end, answer, error):
    orbit = solve(torchorb.load_system(system, start), "E0", end, free=tuple(answer))
    assert {name: orbit.parameters[name] for name in answer} == pytest.approx(answer, abs=error)
    assert torchorb.verify(orbit).converged


def test_saddle_focus_from_a_trajectory_on_a_wrong_clock():
    system = torchorb.load_system(EXAMPLES / "circuit.py", {"nu": -0.72})
    origin = torchorb.equilibria(system)[0]
    run = solve_ivp(
        lambda _, u: system.f(torch.tensor(u), -0.72).numpy(),
        (0, 40), 1e-3 * origin.eigenvectors[0].real, rtol=1e-8, atol=1e-11,
    )  # fmt: skip
    size = np.linalg.norm(run.y, axis=0)
    end = size.argmax() + size[size.argmax() :][run.t[size.argmax() :] < 30].argmin()
    guess = run.t[:end] / run.t[end], run.y.T[:end]
    orbit = solve(system.with_parameters(nu=-0.71), [0] * 3, [0] * 3, guess=guess, free="nu")
    assert orbit.converged
    assert orbit.parameters["nu"] == pytest.approx(-0.7213093, abs=1e-7)


@pytest.mark.parametrize(
    ("units", "time"), [([1e3] * 3, 1e-2), ([1e-3] * 3, 1e2), ([1e3, 1e-3, 1], 1e2)]
)
def test_units_do_not_matter(units, time):
    nagumo = in_units(torchorb.load_system(NAGUMO), units, time)
    front = solve(nagumo, [0, 0], [1.003 * units[0], 0], free="c")
    assert front.parameters["c"] == pytest.approx(SPEED, abs=1e-8)
    lorenz = in_units(torchorb.load_system("lorenz", {"rho": 13.5}), units, time)
    loop = solve(lorenz, [0] * 3, [0] * 3, free="rho")
    assert loop.parameters["rho"] == pytest.approx(13.9265574075, abs=1e-7)
    assert front.converged and loop.converged


def test_a_stiff_system_of_100_components():
    rotation, rates = torch.linalg.qr(random(100, 100))[0], torch.logspace(0, 5, 98).double()

    def f(state, c):
        u = state @ rotation
        v, w, slaved = u[..., :1], u[..., 1:2], u[..., 2:]
        acceleration = c[..., None] * w - v * (1 - v) * (v - 0.25)
        return torch.cat([w, acceleration, rates * (v * v - slaved)], dim=-1) @ rotation.T

    end = rotation @ torch.tensor([1.0, 0] + [1] * 98).double()
    orbit = solve(ODE(f, 100, {"c": 0.1}), [0] * 100, end, free="c")
    assert orbit.converged
    assert orbit.parameters["c"] == pytest.approx(SPEED, abs=1e-8)


def test_end_points_follow_a_free_parameter():
    pendulum = second_order(lambda u, v, h: h - torch.sin(u) - 0.01 * v, h=0.05)
    orbit = solve(pendulum, [3.09 - 2 * np.pi, 0], [3.09, 0], free="h")
    torque = orbit.parameters["h"]
    assert torque == pytest.approx(4 * 0.01 / np.pi, rel=1e-3)  # Melnikov's leading order
    assert orbit.u[-1] == pytest.approx([np.pi - np.arcsin(torque), 0], abs=1e-12)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-6])
def test_a_chain_is_not_an_orbit_at_any_tolerance(tol):
    _, orbit = pendulum_chain(tol)
    assert orbit.status == Status.CHAIN
    assert not torchorb.verify(orbit, tol=tol).converged


def test_a_mirror_image_of_the_destination_is_not_substituted():
    system = ODE(lambda u: u * (u**2 - 1) * (u**2 - 4), 1, symmetries=[[-1]])
    assert solve(system, [2], [1]).converged
    orbit = solve(system, [2], [-1])
    assert not orbit.converged and orbit.u[-1] == pytest.approx([-1])


def test_a_guess_outside_the_domain_of_f_diverges():
    system = ODE(lambda u: u * (1 - u) * torch.sqrt(2 - u), 1)
    assert solve(system, [0], [1], bump=[5]).status == Status.DIVERGED


def test_a_guess_never_replaces_the_named_destination_by_its_mirror_image():
    system = torchorb.ODE(lambda u: u - u**3, 1, symmetries=[[-1]])
    t = np.linspace(-8, 8, 60)
    rising = (1 + np.exp(-2 * t))[:, None] ** -0.5
    assert solve(system, [0], [-1], guess=(t, rising)).u[-1, 0] == -1
    kink = second_order(lambda u, v: u**3 - u)
    guess = t, np.c_[np.tanh(t / 2**0.5), 2**-0.5 / np.cosh(t / 2**0.5) ** 2]
    with pytest.raises(torchorb.InputError, match="mirror image"):
        solve(torchorb.ODE(kink.f, 2, symmetries=[[-1, -1]]), [-1, 0], [-1, 0], guess=guess)
