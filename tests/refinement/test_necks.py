"""Components that all but vanish and recover, in large states and between cycles."""

import numpy as np
import pytest
import torch
from cases import solve
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from torchorb import ODE, PDE, cycles

TIMES = np.linspace(-8, 8, 2000)
OPTIONS = {"method": "LSODA", "rtol": 1e-13, "atol": 1e-13, "dense_output": True}


class Dip:
    """x falls while z² < level, for z = tanh t; p = sin(turns z) keeps the curve moving."""

    def __init__(self, rate, level, turns):
        self.rate, self.level, self.turns = rate, level, turns
        self.ends = np.array([[1 - level, side, np.sin(turns * side)] for side in (-1, 1)])
        self.log = solve_ivp(self.growth, (-20, 9), [np.log(1 - level)], **OPTIONS).sol
        z = np.tanh(TIMES)
        self.exact = np.c_[np.exp(self.log(TIMES)[0]), z, np.sin(turns * z)]

    def growth(self, t, log):
        return self.rate * (np.tanh(t) ** 2 - self.level - np.exp(log))

    def f(self, x, z, p):
        angle, speed = self.turns * z, 1 - z * z
        weaving = speed * self.turns * angle.cos() - (p - angle.sin())
        return self.rate * x * (z * z - self.level - x), speed, weaving

    def early(self, excess):
        """A curve on which x jumps by the factor exp(excess) where it is least."""
        least, curve = np.arctanh(self.level**0.5), self.exact.copy()
        after = solve_ivp(self.growth, (least, 9), self.log(least) + excess, **OPTIONS).sol
        curve[least < TIMES, 0] = np.exp(after(TIMES[least < TIMES])[0])
        return curve

    def error(self, at):
        middle = brentq(lambda s: at([s])[0, 1], -5, 5, xtol=1e-14)
        return abs(at(TIMES + middle) - self.exact).max() / 2


def among_twenty(dip, excess):
    def f(u):
        followers = u[..., 1:2] - u[..., 3:]
        return torch.cat([torch.stack(dip.f(*u[..., :3].unbind(-1)), -1), followers], -1)

    def widened(states):
        return np.c_[states, np.repeat(states[:, 1:2], 17, axis=1)]

    orbit = solve(ODE(f, 20), *widened(dip.ends), guess=(TIMES, widened(dip.early(excess))))
    return orbit, dip.error(lambda s: orbit.at(s)[:, :3])


def as_field(dip, excess):
    def nonlinear(u, grid):
        return tuple(map(grid.to_spectral, dip.f(*map(grid.to_physical, u))))

    system = PDE(
        lambda grid: (-300 * grid.k**2,) * 3,
        nonlinear,
        length=2 * np.pi,
        components=3,
        points=8,
    )
    ends, guess = (np.repeat(each[..., None], 8, -1) for each in (dip.ends, dip.early(excess)))
    orbit = solve(system, *ends, guess=(TIMES, guess))
    return orbit, dip.error(lambda s: orbit.at(s)[..., 0])


def beside_a_pattern(dip, excess):
    """A fourth component rests in rolls, so that every section has a phase and can drift."""

    def nonlinear(u, grid):
        *others, rolls = map(grid.to_physical, u)
        return tuple(map(grid.to_spectral, (*dip.f(*others), -(rolls**3))))

    def linear(grid):
        return *(-300 * grid.k**2,) * 3, 1 - 3000 * (1 - grid.k**2) ** 2

    system, x = PDE(linear, nonlinear, 2 * np.pi, components=4, points=8), np.arange(8) / 4
    rolls = (4 / 3) ** 0.5 * np.cos(np.pi * x) - 2e-6 * np.cos(3 * np.pi * x)
    ends, guess = (
        np.insert(np.repeat(each[..., None], 8, -1), 3, rolls, axis=1)
        for each in (dip.ends, dip.early(excess))
    )
    guess[:, 3] += 0.01 * np.sin(2 * np.pi * x) / np.cosh(TIMES)[:, None]  # breaks the mirror
    orbit = solve(system, *ends, guess=(TIMES, guess))
    return orbit, dip.error(lambda s: orbit.at(s)[..., :3, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dip", "excess"),
    [
        (among_twenty, (300, 0.1, 40), 1),
        (among_twenty, (25, 0.5, 1), 0),
        (as_field, (25, 0.5, 1), 0),
        (beside_a_pattern, (25, 0.5, 1), 0),
    ],
    ids=["on elements", "on the rational grid", "in a field", "in a field that can drift"],
)
def test_the_error_includes_what_a_neck_amplifies(model, dip, excess):
    orbit, error = model(Dip(*dip), excess)
    assert orbit.converged and 0.2 < orbit.error / error < 10


def test_a_curve_between_cycles_that_recovers_too_early_is_refused():
    dip, angles = Dip(45, 0.5, 1), np.linspace(0, 2 * np.pi, 30)

    def f(u):
        *others, a, b = u.unbind(-1)
        growth = 1 - a * a - b * b
        return torch.stack([*dip.f(*others), growth * a - 2 * b, growth * b + 2 * a], -1)

    system, circle = ODE(f, 5), np.c_[np.cos(angles), np.sin(angles)]
    laps = [(angles / 2, np.c_[np.tile(end, (30, 1)), circle]) for end in dip.ends]
    ends = [cycles(system, guess=[lap])[0] for lap in laps]
    guess = np.c_[dip.early(1), np.cos(2 * TIMES), np.sin(2 * TIMES)]
    orbit = solve(system, *ends, guess=(TIMES, guess))
    assert orbit.defect < 1e-6 and not orbit.converged


@pytest.mark.parametrize("rate", [60, 200])
def test_a_stall_at_a_neck_is_named(rate):
    dip = Dip(rate, 0.5, 1)
    system = ODE(lambda u: torch.stack(dip.f(*u.unbind(-1)), -1), 3, names=["prey", "z", "p"])
    orbit = solve(system, *dip.ends, guess=(TIMES, dip.early(1)))
    assert orbit.status == "under-resolved" and "neck" in orbit.advice and "prey" in orbit.advice
