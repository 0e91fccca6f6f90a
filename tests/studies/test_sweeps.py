"""Members with parameters of their own."""

import cProfile
import pstats
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from cases import ARC_LENGTHS, NAGUMO, ROOT, clocked_front

import torchorb
from torchorb import InputError, Member, Settings
from torchorb.refinement.loop import Refiner

FREE_SPEED = Settings(free="c")


@pytest.fixture
def batches(monkeypatch):
    sizes, solve = [], Refiner._solve

    def counted(self, batch):
        sizes.append(len(batch))
        return solve(self, batch)

    monkeypatch.setattr(Refiner, "_solve", counted)
    return sizes


def test_a_range_of_lengths_starts_at_home_and_equals_single_solves(ks, E, batches):
    members = [Member(E[0], E[1], parameters={"L": L}) for L in (20, 21, 22)]
    first, _, last = torchorb.connect(ks, members)
    assert batches[0] == 1 and max(batches) == 2 and first.converged and first.domain == (20,)
    assert last.arc_length == pytest.approx(ARC_LENGTHS[1], abs=1e-5)
    (alone,) = torchorb.connect(ks, members[0])
    assert first.arc_length == pytest.approx(alone.arc_length, abs=1e-5)
    assert torchorb.verify(first).converged


def calls_of(job):
    profile = cProfile.Profile()
    orbits = profile.runcall(job)
    return pstats.Stats(profile).total_calls, orbits


def test_one_more_front_costs_few_calls():
    """A device shortens the arithmetic within a call, so calls bound what it can gain."""
    system, counts = torchorb.load_system(NAGUMO, {"c": 0.35}), {}
    for count in (1, 16, 80):  # the first fills the caches
        a = np.linspace(0.25, 0.4, count)
        members = [Member([0, 0], [1, 0], parameters={"a": each}) for each in a]
        counts[count], orbits = calls_of(partial(torchorb.connect, system, members, FREE_SPEED))
        assert all(orbit.converged for orbit in orbits)
        assert [o.parameters["c"] for o in orbits] == pytest.approx((1 - 2 * a) / 2**0.5, abs=1e-8)
    assert (counts[80] - counts[16]) / 64 < 2000


def test_one_more_orbit_between_cycles_costs_few_calls():
    (system, low, high), counts = clocked_front(), {}
    for count in (3, 11):
        p = np.linspace(0, 0.05, count)
        members = [Member(low, high, parameters={"p": each}) for each in p]
        job = partial(torchorb.connect, system, members, Settings(free="q"))
        counts[count], orbits = calls_of(job)
        assert all(orbit.converged for orbit in orbits)
        assert [o.parameters["q"] ** 2 for o in orbits] + p == pytest.approx(2**-1.5, abs=1e-8)
    assert (counts[11] - counts[3]) / 8 < 5000
    assert torchorb.verify(orbits[-1]).converged


def test_a_sweep_in_two_parameters_carries_ends_that_move_with_both():
    def f(u, a, b, c):
        v, w = u.unbind(-1)
        return torch.stack([w, c * w - v * (b - v) * (v - a)], dim=-1)

    system = torchorb.ODE(f, 2, {"a": 0.25, "b": 1.0, "c": 0.35})
    grid = list(product(np.linspace(0.2, 0.4, 4), np.linspace(1, 2.5, 4)))
    members = [Member([0, 0], [1, 0], parameters={"a": a, "b": b}) for a, b in grid]
    for orbit, (a, b) in zip(torchorb.connect(system, members, FREE_SPEED), grid, strict=True):
        assert orbit.converged and orbit.u[-1] == pytest.approx([b, 0], abs=1e-12)
        assert orbit.parameters["c"] == pytest.approx((b - 2 * a) / 2**0.5, abs=1e-8)


def test_a_member_without_an_orbit_gets_the_verdict_that_it_would_get_alone():
    system = torchorb.load_system(NAGUMO, {"c": 2**-1.5})
    members = [Member([0, 0], [1, 0], parameters={"a": a}) for a in (0.25, 0.3)]
    exact, missed = torchorb.connect(system, members)
    (alone,) = torchorb.connect(system, members[1])
    assert exact.converged and not missed.converged
    assert (missed.status, missed.advice) == (alone.status, alone.advice)


def test_a_range_with_a_free_parameter_from_the_command_line(cli):
    command = "connect", NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c", "--out", "run"
    for _ in range(2):
        result = cli(*command, "-p", "a=0.24:0.26:3", "-p", "c=0.35", "--json")
        for orbit, a in zip(result.json["orbits"], (0.24, 0.25, 0.26), strict=True):
            assert orbit["parameters"] == pytest.approx({"a": a, "c": (1 - 2 * a) / 2**0.5})
    assert "already solved" in result.err
    assert "other settings" in cli(*command, "-p", "a=0.24:0.27:3", "-p", "c=0.35").err
    for text in ("a=0:1", "a=0:1:1", "a=0:1:99999999"):
        assert "FIRST:LAST:COUNT" in cli(*command, "-p", text).err


def test_an_f_that_branches_on_the_parameter_is_solved_member_by_member(batches):
    system = torchorb.ODE(lambda u, r: u * (r.max() - u * u), 1, {"r": 1})
    orbits = torchorb.connect(system, [Member([0], [1], parameters={"r": r}) for r in (1, 4, 9)])
    assert [orbit.u[-1, 0] for orbit in orbits] == pytest.approx([1, 2, 3])
    assert all(orbit.converged for orbit in orbits) and max(batches) == 1


def test_an_end_that_is_lost_at_a_fold_is_named():
    system = torchorb.ODE(lambda u, r: r[..., None] - u * u, 1, {"r": 1})
    with pytest.raises(InputError, match="cannot be followed beyond r = "):
        torchorb.connect(system, Member([-1], [1], parameters={"r": -1}), Settings())


@pytest.mark.parametrize("ends", [([-1], [1]), ("E1", "E2")])
def test_members_whose_ends_are_lost_cost_only_themselves(ends, tmp_path):
    system, values = torchorb.ODE(lambda u, r: r[..., None] - u * u, 1, {"r": 1}), (-1, -0.5, 1, 4)
    if isinstance(ends[0], str):
        ends = sorted(torchorb.equilibria(system), key=lambda state: state.u[0])
    members = [Member(*ends, parameters={"r": r}) for r in values]
    for _ in range(2):  # the second call reads the files
        orbits = torchorb.connect(system, members, out=tmp_path)
        assert [orbit.status for orbit in orbits] == ["no end", "no end", "converged", "converged"]
        assert [orbit.parameters["r"] for orbit in orbits] == list(values)
        assert "cannot be followed beyond r = " in orbits[0].advice
        assert orbits[3].u[[0, -1], 0] == pytest.approx([-2, 2])
    assert torchorb.verify(orbits[0].file, system=system).status == "no end"


def test_a_member_whose_origin_turns_stable_costs_only_itself():
    system = torchorb.ODE(lambda u, r: u * (r[..., None] + u) * (1 - u), 1, {"r": 1})
    members = [Member([0], [1], parameters={"r": r}) for r in (1, 0.5, -0.5)]
    *found, lost = torchorb.connect(system, members)
    assert all(orbit.converged for orbit in found)
    assert lost.status == "no end" and "no unstable direction" in lost.advice


def test_a_file_of_format_4_opens():
    orbit = torchorb.load_orbit(ROOT / "tests/fixtures/v4/no_end.nc")
    assert (orbit.status, orbit.parameters["rho"]) == ("no end", 0.5)
    assert "no unstable direction" in orbit.advice and np.isnan(orbit.u).all()


def test_a_range_may_start_beyond_a_fold():
    values = np.linspace(-0.3, 1, 6)
    system = torchorb.ODE(lambda u, r: r[..., None] - u * u, 1, {"r": values[0]})
    orbits = torchorb.connect(system, [Member([-1], [1], parameters={"r": r}) for r in values])
    assert [orbit.status for orbit in orbits] == ["no end"] * 2 + ["converged"] * 4
    assert [orbit.u[-1, 0] for orbit in orbits[2:]] == pytest.approx(values[2:] ** 0.5)


def test_a_resumed_sweep_starts_from_its_finished_members(tmp_path):
    system, a = torchorb.load_system(NAGUMO, {"c": 0.35}), np.linspace(0.25, 0.3, 5)
    members = [Member([0, 0], [1, 0], parameters={"a": each}) for each in a]
    torchorb.connect(system, members, FREE_SPEED, out=tmp_path)[2].file.unlink()
    orbit = torchorb.connect(system, members, FREE_SPEED, out=tmp_path)[2]
    assert orbit.converged and orbit.history["J_arc"][0] < 1e-6  # a blend's is 0.01 or more
    assert orbit.parameters["c"] == pytest.approx((1 - 2 * a[2]) / 2**0.5, abs=1e-8)


@pytest.mark.slow
def test_members_between_near_neighbours_need_no_step_and_are_as_right(ks, E):
    lengths = np.linspace(22, 21.7, 32).tolist()
    orbits = torchorb.connect(ks, [Member(E[1], E[3], parameters={"L": L}) for L in lengths])
    assert all(orbit.converged for orbit in orbits)
    spared = [orbit for orbit in orbits if len(orbit.history) == 1]
    assert len(spared) >= 12
    member = Member(E[1], E[3], parameters=spared[5].parameters)
    (alone,) = torchorb.connect(ks, member, Settings(tol=1e-8))
    assert spared[5].arc_length == pytest.approx(alone.arc_length, abs=1e-5)
    assert torchorb.verify(spared[5]).converged
