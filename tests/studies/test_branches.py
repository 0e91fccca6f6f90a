import numpy as np
import pytest
import torch
from cases import second_order, solve
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import torchorb
from torchorb import InputError, Settings


def circle(**parameters):
    """On the unit circle θ' = a - b cos θ, so there is a fold at θ = 0 where a = b."""

    def f(u, a, b):
        x, y = u.unbind(-1)
        pull, turn = 1 - x**2 - y**2, a - b * x
        return torch.stack([pull * x - turn * y, pull * y + turn * x], dim=-1)

    return torchorb.ODE(f, 2, parameters)


@pytest.mark.parametrize("a", [1.0, 1.02, 0.98], ids=["at", "no equilibrium", "two equilibria"])
def test_an_end_at_a_fold_stays_there(a):
    orbit = solve(circle(a=a, b=1), [1, 0], [1, 0], free="a")
    assert orbit.converged and orbit.parameters["a"] == pytest.approx(1, abs=1e-13)
    assert orbit.arc_length == pytest.approx(2 * np.pi, abs=1e-5)


@pytest.mark.slow
def test_a_branch_follows_a_curve_of_folds():
    branch = torchorb.continue_orbit(solve(circle(a=1, b=1), [1, 0], [1, 0], free="a"), "b", 1.5)
    assert branch.reached and len(branch.orbits) > 3
    for orbit in branch.orbits:
        assert orbit.parameters["a"] == pytest.approx(orbit.parameters["b"], abs=1e-12)
    assert torchorb.verify(branch.orbits[2]).converged


def test_a_saddle_beside_a_fold_is_not_taken_for_it():
    system = second_order(lambda u, v, a, b: a + b * u + u**2 - u * v, a=-0.0155, b=-0.257)
    assert solve(system, [0.31, 0], [0.31, 0], free="a").u[0, 0] > 0.3


def predator(**parameters):
    """The model of AUTO-07p's demo mtn."""

    def f(u, K, Z):
        x, y = u.unbind(-1)
        eaten = 0.4 * x * y / (0.6 + x)
        dx = 0.5 * x * (1 - x / K) - eaten + 0.01 * K
        return torch.stack([dx, 0.6 * eaten - 0.15 * y - Z * y**2 / (0.25 + y**2)], dim=-1)

    return torchorb.ODE(f, 2, parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "K", "Z", "end", "kind"),
    [
        ([8.879, 0.629], 9.17683, 0.0768, 6, "non-hyperbolic end"),
        ([5.74, 0.511], 6, 0.0673, 7, "non-central end"),
    ],
)
def test_two_branches_end_at_the_same_loop(state, K, Z, end, kind):
    """K is from shooting the fold's centre manifold at its strong stable one."""
    branch = torchorb.continue_orbit(solve(predator(K=K, Z=Z), state, state, free="Z"), "K", end)
    assert not branch.reached and [event.kind for event in branch.events] == [kind]
    assert branch.events[0].parameters["K"] == pytest.approx(6.61045865, abs=3e-7)


def loop_by_shooting(b, near):
    """The a at which u'' = a + b u + u² - u u' has a loop."""

    def split(a):
        saddle = (-b + np.sqrt(b * b - 4 * a)) / 2
        rates, tips = np.roots([1, saddle, -b - 2 * saddle]), []
        for rate in rates:
            start = np.array([saddle, 0]) - 1e-8 * np.array([1, rate])

            def turned(_, u):
                return u[1]

            def f(_, u):
                return [u[1], a + b * u[0] + u[0] ** 2 - u[0] * u[1]]

            turned.terminal, span = True, (0, 1000 * rate)
            path = solve_ivp(f, span, start, "DOP853", events=turned, rtol=1e-12, atol=1e-15)
            tips.append(path.y[0, -1])
        return tips[0] - tips[1]

    return brentq(split, 1.01 * near, 0.99 * near, xtol=1e-13)


def test_a_branch_starts_at_a_bogdanov_takens_point():
    """With the normal form in skew coordinates of unlike size, beside a fast direction."""
    mix = torch.tensor([[1.0, 0.5, 0.2], [-30, 40, 10], [0.1, 0, 1]], dtype=torch.float64)

    def f(u, a, b):
        x, y, z = ((u - 1) @ torch.linalg.inv(mix).T).unbind(-1)
        return torch.stack([y, a + b * x + x**2 - x * y, x**2 - 3 * z], dim=-1) @ mix.T

    system = torchorb.ODE(f, 3, {"a": 0.01, "b": 0.02})
    branch = torchorb.continue_bogdanov_takens(system, [1.01, 1, 1], "b", -0.4, Settings(free="a"))
    solved = branch.orbits[-1].parameters["a"]
    assert branch.reached and solved == pytest.approx(loop_by_shooting(-0.4, solved), abs=1e-8)


@pytest.mark.parametrize(
    ("acceleration", "free", "message"),
    [
        (lambda u, v, a, b: a + b * u + u**2 - v, "a", "no Bogdanov-Takens point"),
        (lambda u, v, a, b: a * u + b * v + u**3 - u**2 * v, "a", "Bogdanov-Takens point"),
        (lambda u, v, a, b: a + b * u + u**2 - u * v, (), "needs one --free"),
    ],
)
def test_unfit_starting_points_are_refused(acceleration, free, message):
    system = second_order(acceleration, a=0.01, b=0.02)
    with pytest.raises(InputError, match=message):
        torchorb.continue_bogdanov_takens(system, [0, 0], "b", -1, Settings(free=free))


def peaks(orbit, height):
    return int(((orbit.u[1:, 0] > height) & (orbit.u[:-1, 0] <= height)).sum())


def swift_hohenberg(r):
    def f(u, r):
        a, b, c, d = u.unbind(-1)
        return torch.stack([b, c, d, (r - 1) * a - 2 * c + 1.8 * a**2 - a**3], dim=-1)

    return torchorb.ODE(f, 4, {"r": r}, reversors=[[1, -1, 1, -1]])


@pytest.mark.slow
def test_switching_to_two_pulses_at_a_saddle_focus():
    single = solve(swift_hohenberg(-0.3), [0] * 4, [0] * 4)
    branch = torchorb.continue_orbit(single, "r", -0.29, two_pulse=True)
    assert branch.reached and peaks(branch.orbits[-1], 0.7) == 2 * peaks(single, 0.7) > 0


@pytest.mark.slow
def test_switching_to_two_pulses_at_an_orbit_flip():
    """Sandstede's loop, with the rates 0.75, -1.25 and -0.5 at which a flip doubles it."""

    def f(u, split, lift):
        x, y, z = u.unbind(-1)
        g = split - z / 2
        dx = y - x / 4 + x**2 / 4 + g * x * (2 - 3 * x)
        dy = x - y / 4 - 1.5 * x * (x - y / 4) - 2 * g * y
        return torch.stack([dx, dy, lift * x - z / 2 + (x**2 * (1 - x) - y**2) / 2], dim=-1)

    t = np.linspace(-25, 25, 300)
    loop = np.stack([1 + 0 * t, -np.tanh(t / 2), 0 * t], axis=1) / np.cosh(t / 2)[:, None] ** 2
    system = torchorb.ODE(f, 3, {"split": 0, "lift": 0})
    single = solve(system, [0] * 3, [0] * 3, guess=(t, loop), free="split")
    branch = torchorb.continue_orbit(single, "lift", 0.3, two_pulse=True, max_steps=3)
    assert len(branch.orbits) > 2 and all(peaks(orbit, 0.7) == 2 for orbit in branch.orbits)


def test_two_pulses_need_a_loop(front):
    with pytest.raises(InputError, match="needs a homoclinic"):
        torchorb.continue_orbit(front, "a", 0.3, two_pulse=True)


@pytest.mark.slow
def test_snaking():
    """Burke and Knobloch's equation, whose folds line up at the edges of the pinning region."""
    single = solve(swift_hohenberg(-0.3), [0] * 4, [0] * 4)
    branch = torchorb.continue_orbit(single, "r", -0.5, max_steps=62)
    folds = [event.parameters["r"] for event in branch.events]
    assert len(folds) >= 6 and np.ptp(folds[3::2]) < 2e-6 and np.ptp(folds[4::2]) < 2e-6
    assert folds[3:5] == pytest.approx([-0.259, -0.339], abs=1e-3)
    assert (np.diff([event.orbit.arc_length for event in branch.events]) > 0).all()


@pytest.mark.slow
def test_a_closed_branch_stops_after_one_round_and_its_folds_are_exact():
    """A front stands still where p² + (q - 1)² = 1."""
    system = second_order(
        lambda u, v, p, q: (p**2 + (q - 1) ** 2 - 1) * v - u * (1 - u) * (u - 0.5), p=0.6, q=1.8
    )
    branch = torchorb.continue_orbit(solve(system, [0, 0], [1, 0], free="q"), "p", 3)
    assert not branch.reached and "closed curve" in branch.reason
    places = [[event.parameters[name] for name in "pq"] for event in branch.events]
    assert np.array(places) == pytest.approx(np.array([[1, 1], [-1, 1]]), abs=1e-6)
