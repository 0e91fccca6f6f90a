"""Waves and cycles as batches, against solutions in closed form."""

import cProfile
import math
import pstats

import numpy as np
import pytest
import simulated_device
import torch

import torchorb
from torchorb.ends.closing import corrected, parameter_slopes, wave_at
from torchorb.ends.following import followed, why_lost
from torchorb.ends.invariant import linearise, states_at
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Matrix

HALF_TURN = Matrix(np.diag([-1.0, -1.0, 1.0]))


def hopf(u, mu, omega):
    """Its cycle has the radius √mu and the period 2π / omega; z leaves the plane z = mu."""
    x, y, z = u.unbind(-1)
    growth = mu - x * x - y * y
    return torch.stack([growth * x - omega * y, growth * y + omega * x, 0.5 * (z - mu)], -1)


def circle(radius, height, frequency):
    angles = np.linspace(0, 2 * np.pi, 40)
    columns = [radius * np.cos(angles), radius * np.sin(angles), height + 0 * angles]
    return angles / frequency, np.column_stack(columns)


@pytest.fixture(scope="module")
def cycle():
    """Half a lap, which closes under the half turn."""
    system = torchorb.ODE(hopf, 3, {"mu": 1.0, "omega": 2.0}, symmetries=[[-1, -1, 1]])
    return torchorb.cycles(system, guess=circle(1.0, 1.0, 2.0))[0]


@pytest.fixture(scope="module")
def centre(cycle):
    return wave_at(cycle.system, States(torch.tensor([0, 0, 1], dtype=torch.complex128), ()))


@pytest.fixture(scope="module")
def wave():
    """Allen-Cahn's pattern, carried along at the speed c."""
    system = torchorb.PDE(
        lambda grid, c, r: r - grid.k**2 - 1j * c * grid.k,
        lambda u, grid, c, r: -grid.to_spectral(grid.to_physical(u) ** 3),
        8.0,
        {"c": 0.3, "r": 1.0},
        symmetries=[torchorb.Symmetry(sign=-1)],
    )
    start = 0.7 * np.sin(2 * np.pi * np.arange(32) / 32)
    return torchorb.waves(system, starts=[start], guesses=0)[0]


def carried(ends, systems):
    pairs = zip(followed(ends, systems), systems, strict=True)
    return [None if why_lost(end, system) else end for end, system in pairs]


def beside(end, **columns):
    rows = zip(*columns.values(), strict=True)
    return [end.system.beside(**dict(zip(columns, row, strict=True))) for row in rows]


def test_each_cycle_is_corrected_and_linearised_at_its_own_parameters(cycle):
    mu, omega = np.array([0.9, 1.0, 1.1, 1.0]), np.array([2.1, 2.0, 2.0, 3.2])  # the last is far
    found = corrected([cycle] * 4, beside(cycle, mu=mu, omega=omega), None)
    assert found[1] is cycle
    assert [each.period for each in found] == pytest.approx(np.pi / omega, abs=1e-11)
    assert [np.hypot(*each.u[:2]) for each in found] == pytest.approx(mu**0.5, abs=1e-11)
    linearise(found, ())
    for each, own in zip(found, mu, strict=True):
        split = each.splitting()
        assert split.values.real == pytest.approx([0.5, 0, -2 * own], abs=1e-9)
        assert split.trivial.tolist() == [False, True, False]
        assert split.leaving.abs().numpy() == pytest.approx(np.array([[0, 0, 1]]), abs=1e-9)
        assert len(split.normals) == 2
        assert split.normals.real.numpy() @ (each.u * [1, 1, 0]) == pytest.approx([0, 0], abs=1e-9)


def test_a_member_that_is_lost_costs_only_itself(cycle, centre):
    mu = [0.7, -200.0, 1.5]
    found = carried([cycle] * 3 + [centre] * 3, beside(cycle, mu=mu * 2))
    assert found[1] is None  # the cycle shrinks to a point, while the centre passes through zero
    assert [found[i].u[2] for i in (0, 2, 3, 4, 5)] == pytest.approx([0.7, 1.5, *mu], abs=1e-10)
    assert np.hypot(*found[2].u[:2]) == pytest.approx(1.5**0.5, abs=1e-10)


def test_slopes_are_those_of_the_placed_states(cycle, centre):
    ends = [cycle, cycle.transformed(HALF_TURN), centre]
    slopes = parameter_slopes(ends, ["mu", "omega"], torch.full((3, 2), 1e-6).double())
    for end, (in_mu, in_omega) in zip(ends, slopes.real.numpy(), strict=True):
        radial = end.u * [1, 1, 0]
        assert [in_mu @ radial, in_mu[2]] == pytest.approx([radial @ radial / 2, 1], abs=1e-5)
        (moved,) = corrected([end], beside(end, mu=[1 + 1e-5], omega=[2 + 2e-5]), None)
        assert moved.u == pytest.approx(end.u + 1e-5 * in_mu + 2e-5 * in_omega, abs=1e-9)
    lost = parameter_slopes([cycle, cycle], ["mu"], torch.tensor([[-3.0], [1e-6]]).double())
    assert lost[0].isnan().all() and lost[1].isfinite().all()


def test_states_at_any_times_of_unlike_ends(cycle, centre):
    (faster,) = corrected([cycle], beside(cycle, omega=[2.2]), None)
    ends = [cycle.transformed(HALF_TURN), centre, faster]
    times = torch.tensor([[-40.0, 0.0, 0.3, 11.0]]).double() * torch.tensor([[1], [2], [3]])
    x, y, z = states_at(ends, times).modes.real.numpy().transpose(2, 0, 1)
    first = np.array([[complex(*end.u[:2])] for end in ends])
    turned = first * np.exp(1j * np.array([[2], [0], [2.2]]) * times.numpy())
    assert x + 1j * y == pytest.approx(turned, abs=1e-9) and z == pytest.approx(1)


def test_each_cycle_keeps_its_own_level_of_a_first_integral():
    def duffing(u, a):
        return torch.stack([u[..., 1], -a * u[..., 0] ** 3], -1)

    def energy(u, a):
        return u[..., 1] ** 2 / 2 + a * u[..., 0] ** 4 / 4

    system, (times, ring) = (
        torchorb.ODE(duffing, 2, {"a": 1.0}, integral=energy),
        circle(1, 0, 0.85),
    )
    guess = times, ring[:, :2] * [1, -0.75]
    levels, a = np.array([0.25, 0.27]), np.array([1.03, 0.98])
    ends = [torchorb.cycles(system, guess=guess, level=level)[0] for level in levels]
    found = corrected(ends, beside(ends[0], a=a), None)
    periods = math.gamma(0.25) ** 2 / math.pi**0.5 / (4 * a * levels) ** 0.25
    assert [each.period for each in found] == pytest.approx(periods, abs=1e-8)
    assert [len(each.splitting().normals) for each in found] == [2, 2]  # a Jordan block


def test_waves_have_their_own_speeds_and_placements(wave):
    space, speeds = wave.system.space(), [0.1, 0.3, -0.4]
    placed = [wave.transformed(space.translation([shift])) for shift in (0.1, 0.25, 0.77)]
    found = carried(placed, beside(wave, c=speeds))
    assert [each.speed for each in found] == pytest.approx(speeds, abs=1e-10)
    linearise(found, ())
    for each, before in zip(found, placed, strict=True):
        assert each.u == pytest.approx(before.u, abs=1e-8)
        assert each.eigenvalues[:5] == pytest.approx(wave.eigenvalues[:5], abs=1e-7)
        own = space.resized(each.resolution).act(each.placement, wave.splitting().leaving[0])
        assert abs(torch.vdot(own, each.splitting().leaving[0])) == pytest.approx(own.norm() ** 2)
    later = states_at(found, torch.tensor([[4 / abs(c)] for c in speeds], dtype=torch.float64))
    assert later.modes[:, 0].numpy() == pytest.approx(-np.array([e.modes for e in found]), abs=1e-8)


def calls_for(end, count):
    placed = [end.transformed(HALF_TURN) for _ in range(count)]
    systems = beside(end, omega=np.linspace(2.02, 2.021, count).tolist())

    def work():
        found = corrected(placed, systems, None)
        linearise(found, ())
        return [(each.splitting(), each.spectrum(), each.modes, each.period) for each in found]

    (profile := cProfile.Profile()).runcall(work)
    return pstats.Stats(profile).total_calls


def test_one_more_end_costs_few_calls(cycle, centre):
    for end in (cycle, centre):
        calls_for(end, 2)
        assert (calls_for(end, 44) - calls_for(end, 4)) / 40 < 150


def test_the_arithmetic_is_on_the_chosen_device(cycle, wave):
    for end, systems in (
        (cycle, beside(cycle, mu=[1.0, 1.2], omega=[2.1, 2.0])),
        (wave, beside(wave, r=[1.1, 0.9])),
    ):
        on_host = corrected([end] * 2, systems, None)
        with simulated_device.cuda() as machine:
            found = corrected([end] * 2, systems, None, device := torch.device("cuda", 0))
            linearise(found, (), device)
        assert machine.operations["cuda"] > 2 * machine.operations["cpu"]
        for each, other in zip(found, on_host, strict=True):
            assert each.u == pytest.approx(other.u, abs=1e-12)
            assert each.splitting().values[:3] == pytest.approx(other.splitting().values[:3])


def test_a_parameter_that_breaks_a_symmetry_frees_the_end_from_its_subspace():
    def lifted(u, lift):
        x, y, z = u.unbind(-1)
        growth = 1 - x * x - y * y
        return torch.stack([growth * x - 2 * y, growth * y + 2 * x, lift - z], -1)

    def through(symmetry):
        system = torchorb.ODE(lifted, 3, {"lift": 0.0}, symmetries=[symmetry])
        (flat,) = torchorb.cycles(system, guess=circle(1.0, 0.0, 2.0))
        return corrected([flat] * 2, beside(flat, lift=[0.0, 0.05]), None, afresh=True)

    flat, raised = through([1, 1, -1])
    assert [flat.u[2], raised.u[2]] == pytest.approx([0, 0.05], abs=1e-11)
    # Half a lap closes under this one, which no raised cycle does.
    flat, raised = through([-1, -1, -1])
    assert flat.period == pytest.approx(np.pi / 2) and raised is None


def test_a_state_that_its_symmetries_force_to_zero_is_an_exact_wave_at_rest(wave):
    zero = wave_at(wave.system, States(0 * wave.modes, wave.resolution))
    (moved,) = corrected([zero], beside(zero, r=[1.2]), None)
    assert moved.turns == (0,) and moved.error == 0 and not moved.modes.any()
