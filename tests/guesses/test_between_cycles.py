"""Unaided guesses between cycles, where angles turn and where invariant planes repel."""

import numpy as np
import pytest
import torch
from cases import solve

import torchorb
from torchorb.ends.planes import within_planes
from torchorb.ends.routes import Route

LAP = np.linspace(0, 2 * np.pi, 41)


def forced(acceleration, angles):
    def f(u):
        x, v, phase = u.unbind(-1)
        return torch.stack([v, acceleration(x, v, phase), torch.ones_like(phase)], -1)

    return torchorb.ODE(f, 3, angles=angles)


@pytest.mark.parametrize("unit", [1.0, 0.05])
def test_the_manifolds_of_a_forced_oscillator_cross(unit):
    system = forced(lambda x, v, t: x - x**3 / unit**2 - v / 4 + unit * t.cos() / 4, [2])
    lap = np.c_[-unit * np.cos(LAP) / 8, unit * np.sin(LAP) / 8, LAP]
    (cycle,) = torchorb.cycles(system, guess=(LAP, lap))
    orbit = solve(system, cycle, cycle)
    reach = abs(orbit.at(np.linspace(-4, 4, 4001))[:, 0]).max() / unit
    # The two primary crossings, by SciPy.
    assert orbit.converged and abs(reach - np.array([1.4342, 1.3873])).min() < 1e-3


def test_a_forced_pendulum_goes_once_round():
    system = forced(lambda x, v, t: x.sin() - v / 50 + t.cos() / 10, [0, 2])
    (cycle,) = torchorb.cycles(system, guess=(LAP, np.c_[-np.cos(LAP) / 20, np.sin(LAP) / 20, LAP]))
    orbit = solve(system, cycle, cycle)
    assert orbit.converged and abs(orbit.u[-1, 0] - orbit.u[0, 0]) == pytest.approx(2 * np.pi, 1e-5)


def with_a_swing(stiffness):
    """A front from v = 0 to 1 beside a clock, and an inverted spring that may stay at rest."""

    def f(u, c):
        x, y, v, w, z, speed = u.unbind(-1)
        growth, front = 1 - x * x - y * y, c * w - v * (1 - v) * (v - 0.25)
        return torch.stack([growth * x - y, growth * y + x, w, front, speed, stiffness * z], -1)

    system = torchorb.ODE(f, 6, {"c": 2**-1.5})
    laps = [(LAP, np.c_[np.cos(LAP), np.sin(LAP), np.outer(LAP**0, [v, 0, 0, 0])]) for v in (0, 1)]
    return system, *torchorb.cycles(system, guess=laps)


@pytest.mark.parametrize("stiffness", [1e-4, 2.0])
def test_an_orbit_in_an_invariant_plane_ignores_the_rates_across_it(stiffness):
    system, low, high = with_a_swing(stiffness)
    orbit = solve(system, low, high, free="c")
    assert orbit.converged and orbit.parameters["c"] == pytest.approx(2**-1.5, abs=1e-8)
    assert abs(orbit.u[:, 4:]).max() < 1e-12 and orbit.s[-2] - orbit.s[1] < 100


def test_components_that_only_vanish_on_the_ends_are_no_plane():
    _, low, high = with_a_swing(1.0)
    (route,) = within_planes([Route(low, high, ())])
    (reflection,) = route.symmetries
    assert np.diag(reflection.entries).tolist() == [1, 1, 1, 1, -1, -1]
