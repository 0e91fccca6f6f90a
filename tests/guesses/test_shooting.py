"""The shooter, on batches of routes that differ in their parameters."""

import numpy as np
import pytest
import simulated_device
import torch
from cases import second_order

import torchorb
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.following import followed
from torchorb.ends.routes import Route
from torchorb.ends.wave import Wave
from torchorb.guesses.shooting import Shooting, shots_for
from torchorb.guesses.shooting.approaches import cuts_of
from torchorb.guesses.shooting.from_motions import recent_maxima

TIMES = torch.linspace(-4, 4, 17, dtype=torch.float64)


def shoot(routes, free=(), **options):
    return shots_for(routes, free, [np.random.default_rng(0) for _ in routes], **options)


def states(guess):
    return guess.path(TIMES, guess.resolution).numpy()


def fronts(thresholds, calls=None):
    def acceleration(u, v, a, c):
        (calls if calls is not None else []).append(u.shape)
        return c * v - u * (1 - u) * (u - a)

    reference = second_order(acceleration, a=0.25, c=0.3)
    ends = torch.tensor([[0, 0], [1, 0]], dtype=torch.complex128)
    systems = [reference.beside(a=float(a)) for a in thresholds]
    return [Route(*(Equilibrium(system, end) for end in ends), ()) for system in systems]


@pytest.mark.parametrize("is_backward", [False, True])
def test_each_front_of_a_sweep_finds_its_own_speed(is_backward):
    """The first step is along the tangent of the manifold, which biases the speed by about 1 %."""
    thresholds = np.linspace(0.25, 0.32, 5)
    found = shoot(fronts(thresholds), ("c",), shooting=Shooting(is_backward=is_backward))
    for a, (best, *_) in zip(thresholds, found, strict=True):
        parameters, v = best.route.system.parameters, states(best).real[:, 0]
        assert parameters == pytest.approx({"a": a, "c": (1 - 2 * a) / 2**0.5}, rel=0.02)
        assert np.diff(np.log(v / (1 - v))) == pytest.approx(0.5 / 2**0.5, abs=0.02)


def test_a_member_shoots_as_it_would_alone():
    """The second has no orbit in range, so it goes on when the others have finished."""
    routes = fronts([0.25, 0.45, 0.3])
    for route, together in zip(routes, shoot(routes, ("c",)), strict=True):
        (alone,) = shoot([route], ("c",))
        assert len(alone) == len(together) > 0
        assert states(alone[0]) == pytest.approx(states(together[0]), abs=1e-6)


def test_more_members_do_not_call_f_more_often():
    few, many = [], []
    shoot(fronts([0.25, 0.32], few), ("c",))
    shoot(fronts(np.linspace(0.25, 0.32, 12), many), ("c",))
    assert len(many) < 1.3 * len(few)


@pytest.fixture(scope="module")
def to_circles():
    """r' = mu r - r³, from the origin to the cycle of radius √mu."""

    def f(u, mu):
        x, y = u.unbind(-1)
        growth = mu - x * x - y * y
        return torch.stack([growth * x - 2 * y, growth * y + 2 * x], -1)

    reference, angles, routes = torchorb.ODE(f, 2, {"mu": 1.0}), np.linspace(0, 2 * np.pi, 30), []
    for mu in (0.5, 2.0):
        system = reference.beside(mu=mu)
        lap = angles / 2, mu**0.5 * np.c_[np.cos(angles), np.sin(angles)]
        origin = Wave.at_rest(Equilibrium(system, torch.zeros(2, dtype=torch.complex128)))
        (cycle,) = torchorb.cycles(system, guess=[lap])
        routes.append(Route(origin, cycle, ()))
    return routes


def test_shots_to_cycles_follow_each_members_equation(to_circles):
    for mu, (best, *_) in zip((0.5, 2.0), shoot(to_circles), strict=True):
        squares = np.square(abs(best.path(TIMES / 8, ()).numpy())).sum(1)
        assert np.diff(np.log(squares / (mu - squares))) == pytest.approx(mu / 8, rel=1e-2)


@pytest.fixture(scope="module")
def lengths(ks, E):
    systems = [ks.beside(L=length) for length in (22.0, 21.0)]
    ends = [followed(E[:2], [system] * 2) for system in systems]
    return [Route.most_symmetric(*pair) for pair in ends]


def test_fields_of_different_lengths_keep_their_own_clocks(lengths):
    for route, together in zip(lengths, shoot(lengths), strict=True):
        assert states(shoot([route])[0][0]) == pytest.approx(states(together[0]), abs=1e-8)


@pytest.mark.parametrize("kind", ["fronts", "to_circles", "lengths"])
def test_shots_are_integrated_on_the_device(kind, request):
    is_front = kind == "fronts"
    routes = fronts([0.25, 0.3]) if is_front else request.getfixturevalue(kind)
    free = ("c",) if is_front else ()
    with simulated_device.cuda() as simulation:
        found = shoot(routes, free, device=torch.device("cuda", 0))
    assert simulation.operations["cpu"] < simulation.operations["cuda"] / 20
    assert states(found[1][0]) == pytest.approx(states(shoot(routes, free)[1][0]), abs=1e-8)


def test_a_later_approach_counts_if_it_halves_the_distance():
    row = [0.5, 2, 2, 2, 2, 0.8, 2, 0.6, 2, 0.2, 2, 0.01, 0.001, np.nan]
    cuts = cuts_of(torch.tensor([row, [1.0] * len(row)]), too_far=0.95)
    assert cuts.samples[0, :3].tolist() == [11, 9, 5] and np.isinf(cuts.scores[0, 3:]).all()
    assert cuts.scores[0, :3] == pytest.approx([0.005 * 1.3**3, 0.1 * 1.3**2, 0.4])
    assert np.isinf(cuts.scores[1]).all()


def test_maxima_over_windows_of_uneven_times():
    random, windows = np.random.default_rng(0), np.array([0.0, 1.3, 11.0])
    times, values = random.random((3, 50)).cumsum(1), random.random((3, 50))
    ages = times[..., None] - times[:, None]
    is_recent = (ages >= 0) & (ages <= windows[:, None, None])
    found = recent_maxima(*map(torch.tensor, (values, times, windows)))
    assert found.numpy() == pytest.approx((values[:, None] * is_recent).max(2))
