"""Conserved totals, which make equilibria and cycles come in families."""

import math

import numpy as np
import pytest
import torch

import torchorb
from torchorb import ODE, InputError, Member, Settings

FREE_SPEED = Settings(free="c")


def front(total, slope, **options):
    """Nagumo's front with the threshold a × total, beside a component that conserves that."""

    def f(u, a, c):
        v, w, z = u.unbind(-1)
        threshold = a * total(u)
        return torch.stack([w, c * w - v * (1 - v) * (v - threshold), -w / slope(z)], dim=-1)

    return ODE(f, 3, {"a": 0.25, "c": 0.1}, **options)


def linear(u, **_):
    return u[..., 0] + 2 * u[..., 2]


def cubic(u, **_):
    return u[..., 0] + u[..., 2] ** 3 / 3 + u[..., 2]


def speed(a, total):
    return (1 - 2 * a * total) / math.sqrt(2)


ENDS = [0, 0, 0.6], [1, 0, 0.1]
CASES = {
    "detected": (front(linear, lambda z: 2), ENDS, linear),
    "declared": (front(linear, lambda z: 2, integral=linear), ENDS, linear),
    "nonlinear": (
        front(cubic, lambda z: 1 + z**2, integral=cubic),
        ([0, 0, 1], [1, 0, 0.3221854]),
        cubic,
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_free_parameter_is_solved_for_the_given_total(kind):
    system, ends, total = CASES[kind]
    level = total(np.array(ends[0]))
    (orbit,) = torchorb.connect(system, Member(*ends), FREE_SPEED)
    assert orbit.converged and orbit.parameters["c"] == pytest.approx(speed(0.25, level), abs=1e-8)
    assert total(orbit.u) == pytest.approx(level, abs=1e-8)
    assert orbit.unstable_dimensions == (1, 1) and orbit.family_dimension == 0
    assert torchorb.verify(orbit, system=system).converged


def test_a_total_is_kept_along_a_sweep_and_a_branch():
    system, ends, total = CASES["detected"]
    members = [Member(*ends, parameters={"a": a}) for a in (0.2, 0.25, 0.3)]
    swept = torchorb.connect(system, members, FREE_SPEED)
    branch = torchorb.continue_orbit(swept[1], "a", 0.32, system=system)
    assert branch.reached and not branch.events
    for orbit in [*swept, *branch.orbits]:
        assert orbit.converged and total(orbit.u) == pytest.approx(1.2, abs=1e-8)
        assert orbit.parameters["c"] == pytest.approx(speed(orbit.parameters["a"], 1.2), abs=1e-8)


def test_members_with_different_totals_keep_their_own():
    members = [Member([0, 0, z], [1, 0, z - 0.5]) for z in (0.6, 0.7)]
    orbits = torchorb.connect(CASES["detected"][0], members, FREE_SPEED)
    speeds = [orbit.parameters["c"] for orbit in orbits]
    assert speeds == pytest.approx([speed(0.25, 1.2), speed(0.25, 1.4)], abs=1e-8)


def test_ends_with_different_totals_are_refused():
    with pytest.raises(InputError, match=r"0.5 u0 \+ u2 is conserved, and is 0.6 at one and 0.7"):
        torchorb.connect(CASES["detected"][0], Member([0, 0, 0.6], [1, 0, 0.2]), FREE_SPEED)


def test_a_law_that_the_free_parameter_breaks_is_not_imposed():
    def f(u, c, leak):
        v, w, z = u.unbind(-1)
        force = c * w - v * (1 - v) * (v - 0.25) + leak * w
        return torch.stack([w, force, leak * (v - z)], dim=-1)

    system = ODE(f, 3, {"c": speed(0.25, 1) - 0.1, "leak": 0.0})
    member = Member([0, 0, 0], [1, 0, 1], parameters={"leak": 0.1})
    (orbit,) = torchorb.connect(system, member, FREE_SPEED)
    assert orbit.converged and orbit.parameters["c"] == pytest.approx(
        speed(0.25, 1) - 0.1, abs=1e-8
    )


def test_an_orbit_to_a_cycle_keeps_its_total():
    """The cycle's radius is the root of the total."""

    def f(u, w):
        x, y, z = u.unbind(-1)
        growth = x + z - x**2 - y**2
        dx = growth * x - w * y
        return torch.stack([dx, growth * y + w * x, -dx], dim=-1)

    system, t = ODE(f, 3, {"w": 1.0}), np.linspace(0, 2 * np.pi, 41)
    lap = np.c_[np.cos(t), np.sin(t), 1 - np.cos(t)]
    (cycle,) = torchorb.cycles(system, guesses=0, guess=(t, lap))
    total = cycle.u[0] + cycle.u[2]
    members = [Member([0, 0, total], cycle, parameters={"w": w}) for w in (1.0, 1.3)]
    for orbit in torchorb.connect(system, members):
        assert orbit.converged and orbit.u[:, 0] + orbit.u[:, 2] == pytest.approx(total, abs=1e-8)
        assert np.hypot(*orbit.u[-1, :2]) == pytest.approx(math.sqrt(total), abs=1e-6)
