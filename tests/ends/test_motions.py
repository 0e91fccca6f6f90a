from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import EXAMPLES, ks_steps

import torchorb
from torchorb.ends import floquet
from torchorb.ends.invariant import Facts

# Viswanath, Nonlinearity 16 (2003)
LORENZ_PERIODS = 1.5586522107, 2.3059072639, 3.0235837034


def hopf(stiffness=1.0, sense=1.0, **options):
    def f(u):
        x, y, z = u.unbind(-1)
        growth = sense * (1 - x * x - y * y)
        return torch.stack([growth * x - 2 * y, growth * y + 2 * x, stiffness * (x * y - z)], -1)

    return torchorb.ODE(f, 3, **options)


def laps(count=1.0, radius=1.1):
    angles = np.linspace(0, 2 * np.pi * count, round(40 * count))
    return angles / 2.1, radius * np.c_[np.cos(angles), np.sin(angles), 0 * angles]


@pytest.mark.parametrize("stiffness", [1.0, 1e6])
def test_multipliers_are_exact_however_stiff(stiffness):
    (cycle,) = torchorb.cycles(hopf(stiffness), guess=laps())
    expected = sorted(np.exp(-np.pi * np.array([0, 2, stiffness])), reverse=True)
    assert cycle.period == pytest.approx(np.pi, abs=1e-9) and cycle.error < 1e-8
    assert cycle.multipliers == pytest.approx(expected, abs=1e-7)
    assert (cycle.unstable_dimension, cycle.neutral_dimension) == (0, 1)


def test_repeats_and_symmetric_halves_are_one_cycle():
    (cycle,) = found = torchorb.cycles(hopf(), guess=[laps(3), laps(1)])
    assert found.remark == "Guess 2 leads to a known cycle."
    assert cycle.period == pytest.approx(np.pi, abs=1e-9)
    (half,) = torchorb.cycles(hopf(symmetries=[[-1, -1, 1]]), guess=laps(1))
    assert half.period == pytest.approx(np.pi / 2, abs=1e-9) and half.closing != "none"
    assert half.at([0.3 + np.pi]) == pytest.approx(half.at([0.3]), abs=1e-9)


def test_a_repelling_cycle_is_found_unaided():
    (cycle,) = torchorb.cycles(hopf(sense=-1.0))
    assert cycle.period == pytest.approx(np.pi, abs=1e-9) and cycle.unstable_dimension == 1


@pytest.mark.parametrize("damping", [1e-2, 1e-5, 1e-8])
def test_a_slow_spiral_is_no_cycle(damping):
    def f(u):
        x, y, z = u.unbind(-1)
        return torch.stack([-2 * y - damping * x, 2 * x - damping * y, -z], -1)

    assert torchorb.cycles(torchorb.ODE(f, 3), guess=laps()) == []


def planar(f):
    return torchorb.ODE(lambda u: torch.stack(f(*u.unbind(-1)), -1), 2)


def van_der_pol(mu):
    return lambda x, y: (y, mu * (1 - x * x) * y - x)


def morris_lecar(v, w):
    currents = 2.2 * (1 + torch.tanh((v + 1.2) / 18)) * (v - 120) + 8 * w * (v + 84) + 2 * (v + 60)
    opening = 0.5 * (1 + torch.tanh((v - 2) / 30))
    return (90 - currents) / 20, 0.04 * torch.cosh((v - 2) / 60) * (opening - w)


def rings(x, y):
    s = x * x + y * y
    growth, turning = -(s - 1) * (s - 4) * (s - 9) / 36, 1 + 0.3 * s
    return growth * x - turning * y, growth * y + turning * x


def prey(x, y):
    return x * (1 - x / 8) - x * y / (1 + x), y * (x / (1 + x) - 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f, periods, unstable",
    [  # from the returns of long integrations by SciPy, but for the rings'
        (van_der_pol(1000), [1614.4011258], [0]),
        (prey, [46.07869063], [0]),  # it lingers within 1e-7 of an axis
        (morris_lecar, [102.7271653, 103.8431722], [0, 1]),
        (rings, 2 * np.pi / (1 + 0.3 * np.array([9, 4, 1])), [0, 1, 0]),
    ],
)
def test_relaxation_oscillations_and_nested_cycles(f, periods, unstable):
    found = torchorb.cycles(planar(f))
    assert [c.period for c in found] == pytest.approx(periods, rel=2e-9)
    assert [c.unstable_dimension for c in found] == unstable


def test_a_rotation_closes_after_a_turn():
    system = torchorb.ODE(
        lambda u: torch.stack([2 - u[..., 0].sin(), -u[..., 1]], -1), 2, angles=[0]
    )
    times = np.linspace(0, 3.5, 30)
    (cycle,) = torchorb.cycles(system, guess=(times, np.c_[times * 2 * np.pi / 3.5, 0 * times]))
    assert cycle.period == pytest.approx(2 * np.pi / 3**0.5, abs=1e-9)


def test_angles_are_brought_home():
    def f(u):
        x, y, phase = u.unbind(-1)
        return torch.stack([y.cos() - x, phase.cos() - y.sin(), torch.ones_like(phase)], -1)

    system, times = torchorb.ODE(f, 3, angles=[1, 2]), np.linspace(0, 2 * np.pi, 41)
    found = []
    for start, turns in ((0, 0), (2, 8)):
        t = times + start
        lap = (
            np.c_[0.9 + 0 * t, (np.cos(t) + np.sin(t)) / 2, t] + 2 * np.pi * turns * np.r_[0, 1, 1]
        )
        found += torchorb.cycles(system, guess=(times, lap))
    near, far = found
    assert abs(far.u).max() < np.pi and far.closing == "none"
    x, y, _ = near.at(times[1:]).T
    assert far.energy == pytest.approx(np.mean(x**2 + y**2) / 2 + np.pi**2 / 6, rel=1e-4)


def test_lyapunov_orbits_at_a_level():
    system, points = EXAMPLES / "three_body.py", [[0.93, 0, 0, 0], [1.07, 0, 0, 0]]
    found = torchorb.cycles(system, starts=points, level=3.03, guesses=0)
    # Wilczak and Zgliczyński, Commun. Math. Phys. 234 (2003)
    assert [c.period for c in found] == pytest.approx([3.0821191264, 3.3106714576], abs=1e-8)
    assert [(c.unstable_dimension, c.neutral_dimension) for c in found] == [(1, 2)] * 2
    with pytest.raises(torchorb.InputError, match="--level"):
        torchorb.cycles(system)


@pytest.mark.slow
def test_lorenz_cycles_are_listed_once():
    plain = torchorb.ODE(torchorb.load_system("lorenz").f, 3, {"sigma": 10, "rho": 28, "b": 8 / 3})
    periods = np.array([cycle.period for cycle in torchorb.cycles(plain, max_period=3.05)])
    # Without the symmetry, AAB and ABB are two cycles, and so are AAAB and ABBB.
    assert periods == pytest.approx(np.repeat(LORENZ_PERIODS, [1, 2, 2]), abs=1e-8)


def drifting():
    return torchorb.PDE(
        lambda grid, c: 1 - grid.k**2 - 1j * c * grid.k,
        lambda u, grid, c: -grid.to_spectral(grid.to_physical(u) ** 3),
        8.0,
        {"c": 0.3},
        symmetries=[torchorb.Symmetry(sign=-1)],
    )


def test_a_drifting_pattern_has_the_eigenvalues_of_the_still_one():
    (wave,) = torchorb.waves(drifting(), guesses=16)
    still = torchorb.equilibria(torchorb.load_system("allen-cahn", {"L": 8}))[1]
    assert wave.speed == pytest.approx(0.3, abs=1e-10)
    assert wave.eigenvalues[:5] == pytest.approx(still.eigenvalues[:5], abs=1e-7)
    assert wave.at([4 / 0.3])[0] == pytest.approx(-wave.u, abs=1e-8)


def test_a_plane_wave_only_turns_its_phase():
    def cubic(u, grid):
        values = grid.to_physical(u)
        return grid.to_spectral(-(1 - 0.5j) * values.abs().square() * values)

    system = torchorb.PDE(lambda grid: 1 - (1 + 2j) * grid.k**2, cubic, 4 * np.pi, complex=True)
    x, k = np.arange(32) * np.pi / 8, 0.5
    for phase in (0.0, 1.0):
        start = 0.8 * np.exp(1j * (k * x + phase)) + 0.01 * np.cos(2 * k * x)
        (wave,) = torchorb.waves(system, guesses=0, starts=[start])
        assert wave.speed == 0
        assert wave.frequency == pytest.approx(0.5 * (1 - k * k) - 2 * k * k, abs=1e-10)


@pytest.mark.slow
def test_the_waves_and_shortest_cycles_of_ks(ks, monkeypatch):
    """Cvitanović, Davidchack and Siminos (2010); the exponents are Ding and Cvitanović's."""
    first, second = torchorb.waves(ks)
    assert [first.speed, second.speed] == pytest.approx([0.7369889962, 0.3495413396], abs=1e-8)
    assert first.eigenvalues[0] == pytest.approx(0.115622 + 0.817289j, abs=1e-5)
    found = torchorb.cycles(ks, max_period=17)
    periods = [
        10.252873,
        10.491804,
        14.330482,
        16.314806,
    ]  # the second is the second wave, modulated
    assert [c.period for c in found] == pytest.approx(periods, abs=2e-6)
    assert [c.unstable_dimension for c in found] == [2, 2, 1, 1]
    assert abs(found[3].shift) == pytest.approx(2.863377, abs=1e-5)
    for end in (first, *found):
        assert ks_steps(end.u[None], 20.0) == pytest.approx(end.at([20.0]), abs=1e-5)
    exponents = np.log(abs(found[3].multipliers[:4])) / found[3].period
    assert exponents == pytest.approx([0.32791, 0, 0, -0.13214], abs=1e-4)
    dense = found[0].multipliers[:4]
    monkeypatch.setattr(floquet, "DENSE_SIZE", 0)
    matrix_free = replace(found[0], facts=Facts()).splitting()
    assert abs(np.exp(matrix_free.values[:4] * found[0].period)) == pytest.approx(abs(dense), 1e-3)
    assert not matrix_free.is_exact and len(matrix_free.leaving) == 2


@pytest.mark.parametrize(
    "command",
    [
        "waves lorenz",
        "cycles lorenz --max-period -1",
        "cycles lorenz --level 1",
        "cycles lorenz --guess missing.txt",
        "cycles ks --symmetry nonsense",
    ],
)
def test_bad_requests_get_one_line(cli, command):
    result = cli(*command.split())
    assert result.status == 2 and "Traceback" not in result.err
