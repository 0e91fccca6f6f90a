import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import EXAMPLES, ROOT, clocked_front, ks_steps, solve
from scipy.integrate import solve_ivp

import torchorb

SPEED = 2**-1.5
HOPF = """
import torch, torchorb

def f(u, mu):
    x, y = u.unbind(-1)
    growth = mu - x * x - y * y
    return torch.stack([growth * x - 2 * y, growth * y + 2 * x], -1)

system = torchorb.ODE(f, 2, {"mu": 1.0})
"""


@pytest.fixture(scope="module")
def between_cycles():
    return solve(*clocked_front(), free="q")


@pytest.mark.slow
@pytest.mark.parametrize("mu", [10, 100])
def test_an_orbit_to_a_relaxation_oscillation(mu):
    def f(t, u):
        return [u[1], mu * (1 - u[0] ** 2) * u[1] - u[0]]

    system = torchorb.ODE(lambda u: torch.stack(f(0, u.unbind(-1)), -1), 2)
    orbit = solve(system, [0, 0], "C1")
    start = np.flatnonzero(abs(orbit.u[:, 0]) > 1)[0]
    times = orbit.s[start:-1]
    path = solve_ivp(f, times[[0, -1]], orbit.u[start], "LSODA", times, rtol=1e-11, atol=1e-11)
    assert orbit.converged
    # Within a sharper jump, a delay of a millionth of the period is a difference of order one.
    is_timed = (abs(path.y[1]) < 0.2) | (mu == 10)
    np.testing.assert_allclose(path.y.T[is_timed], orbit.u[start:-1][is_timed], rtol=0, atol=2e-3)


@pytest.mark.slow
def test_an_orbit_to_a_cycle_with_one_sharp_spike():
    def f(_, u):
        return [1 - 21 * u[0] + u[0] ** 2 * u[1], 20 * u[0] - u[0] ** 2 * u[1]]

    brusselator = torchorb.ODE(lambda u: torch.stack(f(0, u.unbind(-1)), -1), 2)
    orbit = solve(brusselator, [1, 20], "C1")
    start = np.flatnonzero(abs(orbit.u[:, 0] - 1) > 0.5)[0]
    path = solve_ivp(f, orbit.s[[start, -2]], orbit.u[start], "LSODA", rtol=1e-11, atol=1e-11)
    assert orbit.converged and path.y[:, -1] == pytest.approx(orbit.u[-2], rel=1e-3)


def test_manifolds_that_meet_without_crossing_are_refused():
    """A spring at rest is stable beside the first cycle and unstable beside the second."""

    def f(u, c):
        x, y, v, w, z, speed = u.unbind(-1)
        growth, front = 1 - x * x - y * y, c * w - v * (1 - v) * (v - 0.25)
        spring = (4 * v - 2) * z - 3 * speed
        return torch.stack([growth * x - y, growth * y + x, w, front, speed, spring], -1)

    system, t = torchorb.ODE(f, 6, {"c": SPEED}), np.linspace(0, 2 * np.pi, 41)
    laps = [(t, np.c_[np.cos(t), np.sin(t), np.outer(t**0, [v, 0, 0, 0])]) for v in (0, 1)]
    orbit = solve(system, *torchorb.cycles(system, guess=laps), free="c")
    assert orbit.status == "near miss" and "do not cross" in orbit.advice


def test_a_front_between_two_cycles(between_cycles):
    orbit, times = between_cycles, np.linspace(-15, 15, 61)
    assert orbit.converged and orbit.parameters["q"] ** 2 == pytest.approx(SPEED, abs=1e-9)
    x, y, v, _ = orbit.at(times).T
    middle = 2**0.5 * np.log(1 / v[30] - 1)
    gap = abs(v - 1 / (1 + np.exp((middle - times) / 2**0.5))).max()
    assert max(gap, abs(np.hypot(x, y) - 1).max()) < 10 * orbit.error < 1e-4
    assert orbit.unstable_dimensions == (1, 1) and np.isnan(orbit.at([-1e4, 1e4])).all()


@pytest.mark.parametrize("miss", [1e-3, 1e-6, 1e-8])
def test_a_near_miss_between_cycles_is_no_orbit(between_cycles, miss):
    system, low, high = clocked_front(q=SPEED**0.5, p=miss)
    orbit = solve(system, low, high, guess=between_cycles, tol=1e-4)
    assert orbit.status == "near miss" and f"a floor of {miss:.0e}" in orbit.advice


def test_shifts_are_phases_of_a_cycle_and_one_batch(tmp_path):
    (tmp_path / "hopf.py").write_text(HOPF)
    system, angles = torchorb.load_system(tmp_path / "hopf.py"), np.linspace(0, 2 * np.pi, 30)
    (cycle,) = torchorb.cycles(system, guess=[(angles / 2, np.c_[np.cos(angles), np.sin(angles)])])
    members = [torchorb.Member([0, 0], cycle, shift) for shift in (0.0, 0.25, 0.5)]
    phases = []
    for orbit in torchorb.connect(system, members):
        radius = np.hypot(*orbit.at(times := np.linspace(-3, 3, 601)).T)
        middle = np.interp(0.5, radius**2, times)
        assert orbit.converged
        assert radius**2 == pytest.approx(1 / (1 + np.exp(2 * (middle - times))), abs=1e-4)
        phases.append(np.angle(orbit.at([middle])[0] @ [1, 1j]))
    # The orbits form a family, of which each shift picks another.
    assert np.diff(np.unwrap(phases)) == pytest.approx([np.pi / 2] * 2, abs=0.5)


def test_translations_of_a_uniform_origin_are_no_neck():
    """Allen-Cahn's pattern grows out of zero while it is carried along."""
    system = torchorb.PDE(
        lambda grid: 1 - grid.k**2 - 0.3j * grid.k,
        lambda u, grid: -grid.to_spectral(grid.to_physical(u) ** 3),
        8.0,
    )
    (wave,) = torchorb.waves(system, guesses=0, starts=[0.7 * np.sin(np.arange(32) * np.pi / 16)])
    guess = (
        (times := np.linspace(-12, 12, 97)),
        wave.at(times) / np.hypot(1, np.exp(-0.38 * times))[:, None],
    )
    orbit = solve(system, np.zeros(32), wave, guess=guess)
    assert orbit.converged and orbit.error < 1e-5 and orbit.family_dimension == 0


def test_verify_believes_neither_curve_nor_ends(between_cycles, tmp_path):
    torchorb.save_orbit(between_cycles, tmp_path / "orbit.nc")
    system, orbit = between_cycles._system, torchorb.load_orbit(tmp_path / "orbit.nc")
    assert torchorb.verify(orbit, system=system).converged
    bent = orbit.u + 1e-3 * np.exp(-(orbit.s**2))[:, None]
    for false in (replace(orbit, u=bent), replace(orbit, ends=orbit.ends[::-1])):
        assert not torchorb.verify(false, system=system).converged


@pytest.mark.slow
def test_a_branch_between_cycles_passes_its_fold(between_cycles):
    branch = torchorb.continue_orbit(between_cycles, "p", 0.4, max_steps=12)
    p, q = (np.array([orbit.parameters[name] for orbit in branch.orbits]) for name in "pq")
    assert q**2 + p == pytest.approx(SPEED, abs=1e-8) and q[-1] < 0
    (fold,) = branch.events
    assert fold.kind == "fold" and fold.parameters["p"] == pytest.approx(SPEED, abs=1e-7)


def test_a_family_is_followed_straight_to_the_hopf_point_at_which_its_cycle_is_born(tmp_path):
    (tmp_path / "hopf.py").write_text(HOPF)
    system, angles = torchorb.load_system(tmp_path / "hopf.py"), np.linspace(0, 2 * np.pi, 30)
    (cycle,) = torchorb.cycles(system, guess=[(angles / 2, np.c_[np.cos(angles), np.sin(angles)])])
    branch = torchorb.continue_orbit(solve(system, [0, 0], cycle), "mu", -0.5)
    mu = np.array([orbit.parameters["mu"] for orbit in branch.orbits])
    assert not branch.reached and (np.diff(mu) < 0).all()
    assert [np.square(orbit.u[-1]).sum() for orbit in branch.orbits] == pytest.approx(mu, abs=1e-9)
    (end,) = branch.events
    assert end.kind == "non-hyperbolic end" and end.parameters["mu"] == pytest.approx(0, abs=1e-7)


def test_every_command_takes_a_cycle(cli, tmp_path):
    (tmp_path / "hopf.py").write_text(HOPF)
    (cycle,) = cli("cycles", "hopf.py", "--guesses", "8", "--max-period", "4", "--json").json[
        "cycles"
    ]
    connect = "connect", "hopf.py", "--from", "0,0", "--to", cycle["file"], "--out", "run", "--json"
    (orbit,) = cli(*connect).json["orbits"]
    assert orbit["status"] == "converged" and orbit["family_dimension"] == 1
    assert "already solved" in cli(*connect).err
    assert cli("verify", orbit["file"]).status == cli("plot", orbit["file"]).status == 0
    last = cli("continue", orbit["file"], "--vary", "mu=1.2", "--json").json["orbits"][-1]
    assert np.hypot(*torchorb.load_orbit(last["file"]).u[-1]) ** 2 == pytest.approx(1.2, abs=1e-9)
    search = "search", "hopf.py", "--also", cycle["file"], "--out", "network", "--json"
    (found,) = cli(*search).json["orbits"]
    assert (found["from"], found["to"]) == ("E0", "C1.nc")
    again = cli(*search)
    assert "resuming" in again.err and again.json["orbits"] == [found]


def test_an_interrupted_solve_resumes(tmp_path, monkeypatch):
    from torchorb.refinement import regrid

    def interrupt(*_):
        raise KeyboardInterrupt

    system, low, high = clocked_front()
    arguments = system, torchorb.Member(low, high), torchorb.Settings(free=("q",))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(regrid, "for_witness", interrupt)
        torchorb.connect(*arguments, out=tmp_path)
    earlier = torchorb.load_orbit(next(tmp_path.glob("progress/*.checkpoint"))).history
    (orbit,) = torchorb.connect(*arguments, out=tmp_path)
    assert orbit.converged and orbit.parameters["q"] ** 2 == pytest.approx(SPEED, abs=1e-9)
    assert len(earlier) and (orbit.history[: len(earlier)] == earlier).all()


def test_files_of_format_3_open():
    folder = ROOT / "tests/fixtures/v3"
    system, orbit = (
        torchorb.load_system("lorenz", {"rho": 24}),
        torchorb.load_orbit(folder / "orbit.nc"),
    )
    assert [end.kind for end in orbit.ends] == ["equilibrium", "cycle"]
    assert torchorb.verify(orbit, tol=1e-4).converged
    found = solve(system, [0, 0, 0], folder / "cycle.nc", free="rho")
    # AUTO-07p's demo pcl
    assert found.converged and found.parameters["rho"] == pytest.approx(24.0579004, abs=1e-7)


@pytest.mark.slow
def test_three_body_example(tmp_path, monkeypatch):
    import torch

    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "three_body.py"), run_name="__main__")
    orbit, mu = example["orbit"], torch.tensor(0.0009537, dtype=torch.float64)
    assert orbit.converged
    assert example["jacobi"](torch.tensor(orbit.u), mu).numpy() == pytest.approx(3.03, abs=1e-6)

    def f(_, u):
        return example["f"](torch.tensor(u), mu).numpy()

    for start in np.arange(orbit.s[1], orbit.s[-2] - 1):
        path = solve_ivp(f, (0, 1), orbit.at([start])[0], "DOP853", rtol=1e-11, atol=1e-12)
        assert path.y[:, -1] == pytest.approx(orbit.at([start + 1])[0], abs=1e-6)


@pytest.mark.slow
def test_ks_cycles_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "ks_cycles.py"), run_name="__main__")
    ends = example["short"], example["long"]
    assert [end.period for end in ends] == pytest.approx(example["PERIODS"], abs=1e-6)
    orbits, times = (
        list(map(torchorb.load_orbit, tmp_path.glob("runs/*/*.nc"))),
        np.arange(-9, 9, 3.0),
    )
    assert [orbit.converged for orbit in orbits] == [True, True]
    for orbit in orbits:
        later = ks_steps(orbit.at(times), 3.0, 2 * np.pi, 0.1212)
        assert later == pytest.approx(orbit.at(times + 3), abs=1e-5)


@pytest.mark.slow
def test_a_branch_of_orbits_to_a_cycle_passes_its_tangency():
    """The forced Duffing oscillator's manifolds touch at a forcing of 0.188739, by integration."""

    def f(u, gamma):
        x, v, phase = u.unbind(-1)
        force = x - x**3 - v / 4 + gamma * phase.cos()
        return torch.stack([v, force, torch.ones_like(phase)], dim=-1)

    def with_response(t, x=0.0, v=0.0):
        return t, np.c_[x - np.cos(t) / 8, v + np.sin(t) / 8, t]

    system, s = torchorb.ODE(f, 3, {"gamma": 0.25}, angles=[2]), np.linspace(-15, 15, 301)
    (cycle,) = torchorb.cycles(system, guess=with_response(np.linspace(0, 2 * np.pi, 41)))
    loop = with_response(s + 0.77, 2**0.5 / np.cosh(s), -(2**0.5) * np.tanh(s) / np.cosh(s))
    (start,) = torchorb.connect(system, torchorb.Member(cycle, cycle, guess=loop))
    branch = torchorb.continue_orbit(start, "gamma", 0.15, max_steps=8)
    (fold,) = branch.events
    assert fold.kind == "fold" and fold.parameters["gamma"] == pytest.approx(0.188739, abs=1e-6)
