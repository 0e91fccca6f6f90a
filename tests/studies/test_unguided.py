"""ODE orbits with no guess, and the structure that an ODE may declare."""

import re

import numpy as np
import pytest
import torch
from cases import duffing, sech_samples, second_order, solve
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import torchorb
from torchorb import ODE, InputError


def driven_pendulum(u, damping, torque):
    return torch.stack([u[..., 1], torque - damping * u[..., 1] - torch.sin(u[..., 0])], dim=-1)


def critical_torque(damping):
    """By scipy: the torque at which a fall from one saddle just reaches the next."""

    def overshoot(torque):
        top = np.pi - np.arcsin(torque)
        rates = np.sort(np.roots([1, damping, np.cos(top)]))

        def speed_halfway(start, rate):
            span, gap = (start + 1e-7 * np.sign(rate), top + np.pi), 1e-7 * abs(rate)

            def slope(x, v):
                return (torque - np.sin(x)) / v - damping

            return solve_ivp(slope, span, [gap], rtol=1e-11, atol=1e-13).y[0, -1]

        return speed_halfway(top, rates[1]) - speed_halfway(top + 2 * np.pi, rates[0])

    return brentq(overshoot, 0.3, 0.45, xtol=1e-12)


def test_a_loop_round_a_cylinder_from_a_parameter_that_is_off():
    system = ODE(driven_pendulum, 2, {"damping": 0.3, "torque": 0.33}, angles=[0])
    assert len(torchorb.equilibria(system)) == 2
    orbit = solve(system, [2.8, 0], [2.8, 0], free="torque")
    assert orbit.converged and torchorb.verify(orbit).converged
    assert orbit.parameters["torque"] == pytest.approx(critical_torque(0.3), abs=1e-8)
    assert orbit.u[-1] - orbit.u[0] == pytest.approx([2 * np.pi, 0], abs=1e-10)


def test_a_reversible_pulse_of_a_fourth_order_equation():
    """u'''' = 13 u''/36 - u/36 + u²/2 has the pulse (35/432) sech⁴(t/12)."""

    def f(u):
        a, b, c, d = u.unbind(-1)
        return torch.stack([b, c, d, 13 / 36 * c - a / 36 + a**2 / 2], dim=-1)

    orbit = solve(ODE(f, 4, reversors=[[1, -1, 1, -1]]), [0] * 4, [0] * 4)
    assert orbit.converged
    assert orbit.at(np.linspace(-20, 20, 8001))[:, 0].max() == pytest.approx(35 / 432, abs=1e-7)


@pytest.mark.parametrize("half", [slice(100), slice(100, None)])
def test_half_an_orbit_is_a_guess(half):
    times, states = sech_samples(1.3)
    system = ODE(duffing().f, 2, reversors=[[1, -1]])
    orbit = solve(system, [0, 0], [0, 0], guess=(times[half], states[half]))
    assert orbit.converged
    assert orbit.at(np.linspace(-3, 3, 6001))[:, 0].max() == pytest.approx(np.sqrt(2), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "decay", "eps", "speed"),
    [(0.1, 1, 0.005, 0.51852), (0.1, 1, 0.001, 0.557356), (0.15, 2, 0.0005, 0.4898015)],
)
def test_the_fast_pulse_of_fitzhugh_nagumo(a, decay, eps, speed):
    def f(u, c):
        v, d, w = u.unbind(-1)
        return torch.stack(
            [d, c * d + v * (v - a) * (v - 1) + w, eps * (v - decay * w) / c], dim=-1
        )

    orbit = solve(ODE(f, 3, {"c": 0.5}), [0] * 3, [0] * 3, free="c")
    assert orbit.converged and orbit.parameters["c"] == pytest.approx(speed, abs=1e-6)


def test_ends_on_different_levels_of_an_integral():
    def energy(u):
        return u[..., 1] ** 2 / 2 + u[..., 0] ** 2 / 2 - u[..., 0] ** 4 / 4 + 0.1 * u[..., 0]

    system = ODE(second_order(lambda u, v: u**3 - u - 0.1).f, 2, integral=energy)
    times = np.linspace(-8, 8, 50)
    kink = np.stack([np.tanh(times), np.cosh(times) ** -2], axis=1)
    orbit = solve(system, [-0.95, 0], [1.05, 0], guess=(times, kink))
    assert not orbit.converged and "first integral" in orbit.advice


def test_a_free_parameter_may_start_next_to_zero():
    system = second_order(lambda u, v, c: u**3 - u + c * v, c=1e-16)
    orbit = solve(system, [-1, 0], [1, 0], free="c")
    assert orbit.converged and abs(orbit.parameters["c"]) < 1e-9


def test_names_stay_text_in_files_and_pictures(tmp_path):
    names = (r"$\nonsense$", "_speed")
    orbit = solve(ODE(duffing().f, 2, names=names), [0, 0], [0, 0], guess=sech_samples(1.4))
    torchorb.save_orbit(orbit, tmp_path / "orbit.nc")
    assert torchorb.load_orbit(tmp_path / "orbit.nc").names == names
    assert all(path.stat().st_size for path in torchorb.plot(tmp_path / "orbit.nc"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": [0]}, "not an angle"),
        ({"angles": [2]}, "numbers of components"),
        ({"reversors": [[-1, -1]]}, "not a reversor"),
        ({"reversors": [[1, 2]]}, "signs or an orthogonal matrix"),
        ({"integral": lambda u: u[..., 0]}, "does not conserve"),
        ({"names": ["u", "u"]}, "different texts"),
        ({"names": "uv"}, "different texts"),
    ],
)
def test_false_declarations_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        torchorb.equilibria(ODE(duffing().f, 2, **options))


@pytest.mark.slow
def test_a_loop_is_found_beside_parameters_at_which_its_saddle_is_stable():
    """Shots there spiral into the end, and would seem to come nearest. The value is by shooting."""

    def laser(u, a):
        field, p21, p23, p31, d21, d23 = u.unbind(-1)
        polarisations = a * d21 - p21 - field * p31, field * d23 - p23 - a * p31
        inversions = (
            -1.2 * (d21 + 1) - 4 * a * p21 - 2 * field * p23,
            -1.2 * d23 - 2 * a * p21 - 4 * field * p23,
        )
        coherence = field * p21 + a * p23 - p31
        return torch.stack([50 * p23 - 2 * field, *polarisations, coherence, *inversions], dim=-1)

    rest = [0, -0.07, 0, 0, -0.017, 0.49]
    orbit = solve(torchorb.ODE(laser, 6, {"a": 4.22}), rest, rest, free="a")
    assert orbit.converged and orbit.parameters["a"] == pytest.approx(4.2594231, abs=1e-6)


def test_orbits_at_other_values_of_a_free_parameter_are_named(capsys):
    """Nagumo's front with the speed (p - 1)² + 0.3, which is right at p = 0.7686 and 1.2314."""

    def f(u, p):
        v, w = u.unbind(-1)
        return torch.stack([w, ((p - 1) ** 2 + 0.3) * w - v * (1 - v) * (v - 0.25)], dim=-1)

    system, member = torchorb.ODE(f, 2, {"p": 1.02}), torchorb.Member([0, 0], [1, 0])
    (orbit,) = torchorb.connect(system, member, torchorb.Settings(free="p"), progress=True)
    assert orbit.parameters["p"] == pytest.approx(1 + (0.5**1.5 - 0.3) ** 0.5, abs=1e-7)
    assert re.search(r"another orbit (near|converged at) p = 0\.7[67]", capsys.readouterr().err)


@pytest.mark.slow
def test_the_nearer_pulse_is_found_though_the_first_shots_lead_to_the_farther(capsys):
    """FitzHugh and Nagumo's pulses have the speeds 0.4898015 and 0.108241, by shooting."""

    def f(u, c):
        v, d, w = u.unbind(-1)
        return torch.stack([d, c * d + v * (v - 0.15) * (v - 1) + w, 5e-4 * (v - 2 * w) / c], -1)

    system, member = torchorb.ODE(f, 3, {"c": 0.37}), torchorb.Member([0] * 3, [0] * 3)
    (orbit,) = torchorb.connect(system, member, torchorb.Settings(free="c"), progress=True)
    assert orbit.parameters["c"] == pytest.approx(0.4898015, abs=1e-6)
    assert "another orbit converged at c = 0.108241" in capsys.readouterr().err
