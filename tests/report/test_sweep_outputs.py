"""What a sweep writes and prints. Copies of one solved front stand for its members."""

import cProfile
import csv
import math
import os
import pstats
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from cases import NAGUMO
from matplotlib.collections import QuadMesh
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchorb
from torchorb import InputError, Settings, Status
from torchorb.api.outputs import outputs, run_settings
from torchorb.cli import printing
from torchorb.refinement.observer import Tag
from torchorb.report import sweep_figures

SETTINGS = Settings(free=("c",))
LAST_A = 0.39


def speed(a):
    return (1 - 2 * a) / math.sqrt(2)


def stand_in(front, name, parameters):
    """Beyond LAST_A, a member whose end is lost."""
    orbit = replace(front, settings=front.settings | {"member": name}, file=None)
    if parameters["a"] <= LAST_A:
        return replace(orbit, parameters=parameters | {"c": speed(parameters["a"])})
    missing = dict.fromkeys(("J_arc", "defect", "error", "arc_length"), math.nan)
    return replace(
        orbit, u=np.full((4, 2), np.nan), edges=None, guess=None, history=front.history[:0],
        parameters=parameters | {"c": math.nan}, status=Status.DIVERGED, advice="=its end is lost",
        **missing,
    )  # fmt: skip


def sweep(front, out, a, b=(None,), bumps=(None,), stop_after=None):
    """The calls that `connect` makes."""
    system = torchorb.ODE(lambda u, a, b, c: u, 2, {"a": 0.25, "b": 0.0, "c": 0.1}, name="$front")
    ends = {"origin": "0,0", "destination": "1,0", "shift": None, "guess": None}
    members = [
        ends | {"bump": bump, "parameters": {"a": float(x)} | ({} if y is None else {"b": y})}
        for bump, x, y in product(bumps, a, b)
    ]
    by_name = {f"{i}-0_0-1_0": member for i, member in enumerate(members, 1)}
    described = {f"member {i}": member for i, member in enumerate(members, 1)}
    with outputs(True, SETTINGS) as output:
        output.open_folder(out, run_settings("connect", system, SETTINGS, **described))
        output.follow(system, SETTINGS, list(by_name))
        done, _ = output.earlier(list(by_name))
        pending = [name for name in by_name if name not in done]
        for name in pending:
            output.observer.started(name, by_name[name])
        tags = [Tag(name) for name in pending]
        for record in front.history:
            output.observer.checked(tags, np.repeat(record, len(tags)), list)
        for name in pending:
            if len(done) == stop_after:
                raise KeyboardInterrupt
            done[name] = stand_in(front, name, by_name[name]["parameters"])
            output.observer.note(f"{name}: c moved to {done[name].parameters['a']}")
            output.observer.finished(name, done[name])
        orbits = [done[name] for name in by_name]
        output.summarise(orbits)
    return orbits


@pytest.fixture
def figures(monkeypatch):
    drawn, draw = [], sweep_figures.sweep_figure
    monkeypatch.setattr(
        sweep_figures, "sweep_figure", lambda sweep: [drawn.append(draw(sweep)), drawn[-1]][1]
    )
    return drawn


def test_a_large_sweep_is_summed_up_and_resumes_quietly(front, tmp_path, capsys, figures):
    a = np.linspace(0.25, 0.4, 151)
    with pytest.raises(KeyboardInterrupt):
        sweep(front, tmp_path, a, stop_after=120)
    assert len(list(tmp_path.glob("*.nc"))) == 120 and not list(tmp_path.glob(".partial*"))
    assert torchorb.plot(tmp_path) == [tmp_path / "sweep.png"]
    capsys.readouterr()

    orbits = sweep(front, tmp_path, a)
    printing.batch(orbits, tmp_path, False, ["a", "c"])
    out, err = capsys.readouterr()
    assert "120 of 151 members are already solved" in err and "28 more notes" in err
    assert len(err.splitlines()) < 10 and len(out.splitlines()) < 10
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert lines[2].startswith("converged 141 0.25 to 0.39 0.155563 to 0.353553 1.07799")
    assert lines[3:5] == [
        "diverged 10 0.391 to 0.4",
        "142-0_0-1_0 (the first of 10): =its end is lost",
    ]

    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [float(row["a"]) for row in rows] == list(a)
    assert [float(row["c"]) for row in rows[:141]] == list(speed(a[:141]))
    lost = rows[-1]
    assert (lost["status"], lost["c"], lost["advice"]) == ("diverged", "", "'=its end is lost")
    assert torchorb.load_orbit(tmp_path / lost["file"]).status == Status.DIVERGED

    stopped, whole = ([text.get_text() for text in each.legends[0].texts] for each in figures)
    assert stopped == ["converged (120)", "unfinished (31)"]
    assert whole == ["converged (141)", "diverged (10)"]
    drawn = figures[1].axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, np.where(a <= LAST_A, speed(a), np.nan))


def test_two_ranges_and_two_bumps_give_a_row_of_maps_for_each_bump(front, tmp_path, figures):
    a = np.array([0.3, 0.35, 0.4])
    sweep(front, tmp_path, a, b=(2.0, 1.0), bumps=("v1", "-1*v1"))
    assert (tmp_path / "sweep.csv").read_text().startswith("member,a,b,bump,status,c,arc_length")
    maps = {axes.get_title(): axes.collections[0] for axes in figures[0].axes if axes.get_title()}
    titles = product(("v1", "-1*v1"), ("c", "arc length", "status"))
    assert list(maps) == [f"{name}\nbump = {bump}" for bump, name in titles]
    cells = maps["c\nbump = -1*v1"]
    assert isinstance(cells, QuadMesh)
    expected = [[speed(0.3), speed(0.35), np.nan]] * 2
    np.testing.assert_array_equal(cells.get_array().filled(np.nan), expected)


def test_a_small_sweep_is_drawn_with_the_members_that_have_a_curve(front, tmp_path):
    sweep(front, tmp_path / "some", [0.3, 0.6])
    assert [path.name for path in torchorb.plot(tmp_path / "some")] == [
        "sweep.png",
        "1-0_0-1_0.png",
    ]
    sweep(front, tmp_path / "none", [0.5, 0.6], b=(0.0, 1.0))
    assert (tmp_path / "none" / "sweep.png").exists()


def test_tensorboard_has_every_member_but_few_runs(front, tmp_path):
    sweep(front, tmp_path, np.linspace(0.25, 0.4, 101))
    assert len(list(tmp_path.glob("tensorboard/*"))) == 13
    log = EventAccumulator(str(tmp_path / "tensorboard" / "all_members")).Reload()
    assert len(log.Tags()["scalars"]) == 101
    logged = [event.value for event in log.Scalars("members 001-100/57-0_0-1_0")]
    assert logged == pytest.approx(front.history["J_arc"], rel=1e-6)


def test_one_more_member_costs_few_calls_and_no_process(front, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_figures, "draw_sweep", lambda *_: None)
    forks, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: [forks.append(1), fork()][1])

    def calls(count):
        profile = cProfile.Profile()
        profile.runcall(sweep, front, tmp_path / str(count), np.linspace(0.25, 0.3, count))
        return pstats.Stats(profile).total_calls

    calls(13)  # imports
    assert (calls(141) - calls(101)) / 40 < 1500
    calls(141)
    assert len(forks) == 1


def test_a_damaged_file_among_many_is_named(front, tmp_path):
    a = np.linspace(0.25, 0.3, 3)
    sweep(front, tmp_path, a)
    (path := tmp_path / "2-0_0-1_0.nc").write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"2-0_0-1_0\.nc: truncated"):
        sweep(front, tmp_path, a)


def test_a_full_disk_leaves_no_half_written_member(front, tmp_path, monkeypatch):
    left, fsync = iter(range(6)), os.fsync

    def filling(file):
        if next(left, None) is None:
            raise OSError("No space left on device")
        fsync(file)

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.raises(OSError, match="No space"):
        sweep(front, tmp_path, np.linspace(0.25, 0.3, 20))
    assert [torchorb.load_orbit(path).converged for path in tmp_path.glob("*.nc")] == [True] * 5
    assert not list(tmp_path.glob(".partial*"))


def test_a_solved_sweep_from_the_command_line(cli):
    ranges = "-p", "a=0.24:0.26:2", "-p", "c=0.34:0.36:2"
    result = cli(
        "connect", NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c", *ranges, "--out", "r"
    )
    assert "r/sweep.csv and r/sweep.png" in result.out
    table = np.genfromtxt("r/sweep.csv", delimiter=",", names=True)
    assert list(table["c_start"]) == [0.34, 0.36] * 2
    assert table["c"] == pytest.approx(speed(table["a"]), abs=1e-8)


def test_a_member_beyond_a_fold_has_a_row_and_a_reason_but_no_picture(cli, tmp_path):
    (tmp_path / "fold.py").write_text(
        "import torchorb\nsystem = torchorb.ODE(lambda u, r: r - u**2, 1, {'r': 1.0})"
    )
    result = cli("connect", "fold.py", "--from=-1", "--to", "1", "-p", "r=1:-0.2:3", "--out", "r")
    assert result.status == 0 and result.err.startswith("device:")
    *found, lost = csv.DictReader((tmp_path / "r/sweep.csv").read_text().splitlines())
    assert [float(row["arc_length"]) for row in found] == pytest.approx([2, 2 * 0.4**0.5])
    assert (lost["status"], lost["arc_length"]) == ("no end", "")
    refusal = cli("plot", f"r/{lost['file']}")
    assert refusal.status == 2 and "as at a fold" in refusal.err
