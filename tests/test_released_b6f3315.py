"""What release b6f3315 added: its names, arguments, flags, JSON keys and stopped runs.

This file uses nothing internal, and passes against that release too.
"""

import csv
import inspect
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT, second_order

import torchorb
from torchorb import Member, Settings, Status
from torchorb.io.run_folder import RunFolder
from torchorb.io.search_journal import FolderJournal

V3 = ROOT / "tests" / "fixtures" / "v3"
FRONT = ["front.py", "--from", "0,0", "--to", "1,0", "--free", "c"]

# Positional arguments in their order, then those taken by keyword. Required ones end in "!".
SIGNATURES = {
    "equilibria": "system! | guesses seed N starts device out progress",
    "waves": "system! | guesses starts seed device out progress",
    "cycles": "system! | guess max_period guesses starts symmetries level seed device out progress",
    "search": "system! origin destination settings | seeds shifts seed symmetries also batch_size "
    "workers scheduler out progress",
    "continue_orbit": "orbit! parameter! end! settings | system max_steps two_pulse out progress",
    "continue_bogdanov_takens": "system! state! parameter! end! settings! | max_steps out progress",
    "verify": "orbit! | system tol accuracy",
    "export": "source! out! times |",
    "ODE": "f! dim! parameters | adjoint symmetries name angles reversors integral names",
    "PDE": "linear! nonlinear! length! parameters | components symmetries zero_mean dealias points "
    "linearization observables time_scale name mean complex names",
    "BoundedPDE": "f! length! walls! parameters | components streamfunctions complex symmetries "
    "mean points observables time_scale names name",
    "ChannelFlow": "profile! parameters! | forcing subspace points name",
    "Wall": "| u dn dn2 dn3 robin",
    "Member": "origin! destination! shift bump guess parameters |",
    "Settings": "| method N M S tol accuracy J_arc free preconditioner max_iterations max_step "
    "device",
    "Branch": "parameter! orbits! reached! reason! events |",
    "Verification": "status! defect! arc_length! J_arc! end_residual! drift! advice error "
    "parameter_errors |",
    "Orbit": "| u! S! s0! system! parameters! status! J_arc! defect! arc_length! error "
    "parameter_errors device edges names unstable_dimensions walls ends",
}
COMPUTING = "--device --out --json"
FINDING = f"-p --parameter --guesses --from --seed --dealias --no-dealias {COMPUTING}"
FLAGS = {
    "equilibria": f"-N {FINDING}",
    "waves": FINDING,
    "cycles": f"--guess --max-period --symmetry --level {FINDING}",
    "connect": "--accuracy",
    "search": "--symmetry --also --accuracy",
    "reproduce": "--accuracy",
    "continue": "--two-pulse --from -p --parameter --accuracy",
    "verify": "--accuracy",
    "export": "--at --out",
}
ORBIT_KEYS = (
    "status file from to parameters J_arc defect error parameter_errors arc_length seconds shift "
    "symmetry family_dimension unstable_dimensions mesh N M S device advice"
)
END_KEYS = "label energy unstable_dimension neutral_dimension defect error file"


def speed(a):
    return (1 - 2 * a) / math.sqrt(2)


def has_keys(document, keys):
    return document.keys() >= set(keys.split())


@pytest.fixture
def cli(cli, tmp_path):
    """In a folder that holds the release's systems, states and orbits."""
    for path in [*V3.glob("*.py"), *V3.glob("*.nc")]:
        shutil.copy(path, tmp_path)
    return cli


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_and_order(name):
    positional, keywords = (part.split() for part in SIGNATURES[name].replace("!", "").split("|"))
    present = inspect.signature(getattr(torchorb, name)).parameters
    assert list(present)[: len(positional)] == positional
    assert all(present[key].kind == present[key].POSITIONAL_OR_KEYWORD for key in positional)
    assert set(keywords) <= present.keys()
    required = {f"{key}!" for key, each in present.items() if each.default is each.empty}
    assert required <= set(SIGNATURES[name].split())


@pytest.mark.parametrize("command", FLAGS)
def test_flags_stay(cli, command):
    assert set(FLAGS[command].split()) <= set(cli(command, "--help").out.replace(",", " ").split())


def test_statuses_and_built_in_systems():
    assert (Status.NEAR_MISS, Status.UNFINISHED) == ("near miss", "unfinished")
    built_in = {
        "chafee-infante": "lam",
        "ohta-kawasaki": "lam sigma",
        "kolmogorov": "Re n",
        "couette": "Re Lx Lz",
    }
    for name, parameters in built_in.items():
        assert list(torchorb.load_system(name).parameters) == parameters.split()


def test_every_attribute_of_a_cycle():
    times = np.linspace(0, np.pi, 30)
    lap = times, np.c_[np.cos(2 * times), np.sin(2 * times), 0 * times]
    found = torchorb.cycles(V3 / "hopf.py", guess=[lap], seed=0, device="cpu")
    (cycle,) = found
    assert isinstance(cycle, torchorb.Cycle) and isinstance(found.remark, str)
    assert (cycle.label, cycle.unstable_dimension, cycle.closing) == ("C1", 1, "none")
    assert (cycle.period, cycle.shift, cycle.energy) == pytest.approx((np.pi, 0, 0.5))
    assert cycle.multipliers == pytest.approx(np.exp([np.pi, 0, -2 * np.pi]))
    assert cycle.neutral_dimension == 1 and max(cycle.defect, cycle.error) < 1e-9
    assert cycle.at([0, np.pi / 2]) == pytest.approx(np.stack([cycle.u, -cycle.u]), abs=1e-9)


WAVE = """
import torchorb

system = torchorb.PDE(
    lambda grid: 1.5 - grid.k**2 - 0.5j * grid.k,
    lambda u, grid: -grid.to_spectral(grid.to_physical(u) ** 3),
    6.283185307179586,
    points=32,
)
"""


def test_every_attribute_of_a_wave(cli):
    """u_t + u_x / 2 = u_xx + 3u/2 - u³ carries its steady pattern along at speed 1/2."""
    Path("wave.py").write_text(WAVE)
    np.save("start.npy", 0.8 * np.cos(np.arange(32) * np.pi / 16))
    found = torchorb.waves("wave.py", guesses=0, starts=["start.npy"], seed=0, device="cpu")
    (wave,) = found
    assert isinstance(wave, torchorb.Wave) and isinstance(found.remark, str)
    assert (wave.label, wave.unstable_dimension, wave.neutral_dimension) == ("W1", 1, 1)
    assert (wave.speed, *wave.velocity, wave.frequency) == pytest.approx((0.5, 0.5, 0))
    assert wave.energy == pytest.approx(np.mean(wave.u**2) / 2) and wave.eigenvalues[0].real > 0
    assert wave.at([2 * np.pi])[0] == pytest.approx(-wave.u, abs=1e-7)
    assert max(wave.defect, wave.error) < 1e-5

    listed = cli("waves", "wave.py", "--guesses", 0, "--from", "start.npy", "--json").json
    assert has_keys(listed, "waves remarks out")
    assert has_keys(listed["waves"][0], f"{END_KEYS} speed frequency eigenvalues")


def test_every_attribute_of_an_orbit_a_branch_and_their_checks():
    system = second_order(lambda v, w, a, c: c * w - v * (1 - v) * (v - a), a=0.25, c=0.3)
    found = torchorb.equilibria(system, guesses=0, starts=[[1.01, 0]])
    assert found[-1].u == pytest.approx([1, 0]) and isinstance(found.remark, str)
    assert hasattr(found, "missing")

    settings = Settings(free=("c",), accuracy=1e-7)
    (orbit,) = torchorb.connect(system, Member([0, 0], [1, 0], parameters={"a": 0.3}), settings)
    assert orbit.converged and orbit.parameters == pytest.approx({"a": 0.3, "c": speed(0.3)})
    assert (orbit.mesh, orbit.names, orbit.unstable_dimensions) == ("elements", (), (1, 1))
    assert max(orbit.error, orbit.parameter_errors["c"]) < 1e-7 and orbit.device and not orbit.ends
    assert orbit.walls == () and orbit.edges[[0, -1]] == pytest.approx(orbit.s[[1, -2]])
    check = torchorb.verify(orbit, system=system, accuracy=1e-6)
    assert check.converged and max(check.error, check.parameter_errors["c"]) < 1e-6


@pytest.mark.slow
def test_an_event_of_a_branch():
    system = second_order(lambda v, w, p, q: (p + q * q) * w - v * (1 - v) * (v - 0.25), p=0, q=0)
    member = Member([0, 0], [1, 0], parameters={"p": speed(0.25) - 0.01, "q": 0.1})
    (orbit,) = torchorb.connect(system, member, Settings(free=("q",)))
    branch = torchorb.continue_orbit(orbit, "p", speed(0.25) + 0.01, max_steps=12)
    (fold,) = branch.events
    assert fold.kind == "fold" and fold.parameters["p"] == pytest.approx(speed(0.25), abs=1e-7)
    assert fold.orbit.converged and abs(fold.step - branch.folds[0]) <= 1


def test_commands_keep_their_json(cli):
    states = cli("equilibria", "front.py", "--guesses", 0, "--from", "1,0", "--json").json
    assert has_keys(states, "equilibria names remarks missing out")
    assert has_keys(states["equilibria"][0], "observables state")

    times = np.linspace(0, np.pi, 30)
    np.savetxt("lap.txt", np.c_[times, np.cos(2 * times), np.sin(2 * times), 0 * times])
    cycles = cli("cycles", "hopf.py", "--guess", "lap.txt", "--json").json
    assert has_keys(cycles, "cycles remarks out")
    assert has_keys(cycles["cycles"][0], f"{END_KEYS} period shift closing multipliers")

    solved = cli("connect", *FRONT, "--accuracy", 1e-6, "--json").json
    assert has_keys(solved, "orbits out remarks") and has_keys(solved["orbits"][0], ORBIT_KEYS)
    checked = cli("verify", solved["orbits"][0]["file"], "--accuracy", 1e-5, "--json").json
    keys = "file status defect arc_length J_arc end_residual drift advice error parameter_errors"
    assert has_keys(checked["orbits"][0], keys)

    assert cli("export", "channel.nc", "--at", 0, "--out", "f").out == "f/channel_s0_field.nc\n"
    assert torchorb.export("channel.nc", "g", [0]) == [Path("g/channel_s0_field.nc")]


def resumed(cli, name, *command):
    """The JSON of a stopped run that is taken up again; its finished files must not change."""
    run = Path(shutil.copytree(V3 / name, "run"))
    saved = {path: path.read_bytes() for path in [*run.glob("*.nc"), *run.glob("*/*.npz")]}
    result = cli(*command, "--out", run, "--json")
    assert result.status == 0, result.err
    assert all(path.read_bytes() == content for path, content in saved.items())
    assert all(has_keys(orbit, ORBIT_KEYS) for orbit in result.json["orbits"])
    assert {orbit["status"] for orbit in result.json["orbits"]} == {"converged"}
    assert {Path(orbit["file"]) for orbit in result.json["orbits"]} == set(run.glob("*.nc"))
    assert not list(run.glob("progress/*.checkpoint"))
    return result.json


def test_an_orbit_to_a_cycle_resumes_from_its_checkpoint(cli):
    earlier = torchorb.load_orbit(V3 / "stopped_to_cycle/progress/0_0_0-cycle.checkpoint").history
    command = "connect", "lorenz", "-p", "rho=24", "--from", "0,0,0", "--to", "cycle.nc"
    (orbit,) = resumed(cli, "stopped_to_cycle", *command, "--free", "rho")["orbits"]
    # AUTO-07p's demo pcl
    assert orbit["parameters"]["rho"] == pytest.approx(24.0579004, abs=1e-7)
    history = torchorb.load_orbit(orbit["file"]).history
    assert len(earlier) and (history[: len(earlier)] == earlier).all()


def test_a_sweep_resumes(cli):
    """Of its four members two are finished, one has a checkpoint and one has nothing."""
    orbits = resumed(cli, "stopped_sweep", "connect", *FRONT, "-p", "a=0.24:0.26:4")["orbits"]
    assert [Path(orbit["file"]).name for orbit in orbits] == [f"{i}-0_0-1_0.nc" for i in "1234"]
    for orbit, a in zip(orbits, np.linspace(0.24, 0.26, 4), strict=True):
        assert orbit["parameters"] == pytest.approx({"a": a, "c": speed(a)}, abs=1e-8)


@pytest.mark.parametrize(
    "name",
    ["stopped_search_moving", pytest.param("stopped_search_screened", marks=pytest.mark.slow)],
)
def test_a_search_with_moving_ends_resumes(cli, name):
    """One stopped with curves on elements waiting, the other between its two moving members."""
    command = "search", "hopf.py", "--from", "E0", "--also", "low.nc", "--also", "high.nc"
    found = resumed(cli, name, *command, "--seeds", 1)
    assert {Path(orbit["file"]).name: orbit["family_dimension"] for orbit in found["orbits"]} == {
        "E0-E1_m00000.nc": 0,
        "E0-low.nc_m00012.nc": 1,
        "E0-high.nc_m00013.nc": 2,
    }
    x, y, z = torchorb.load_orbit("run/E0-high.nc_m00013.nc").u[-2]
    assert (math.hypot(x, y), z) == pytest.approx((1, 1), abs=1e-5)
    rows = list(csv.DictReader(Path("run/members.csv").read_text().splitlines()))
    assert [int(row["member"]) for row in rows] == [0, 1, 2, 3, 12, 13] and found["members"] == 6


@pytest.mark.slow
def test_the_waiting_curves_of_a_search_between_walls_keep_their_values(cli):
    """Their modes leave out a field that meets the conditions, which has changed since."""
    system, waiting = torchorb.load_system(V3 / "inlet.py"), V3 / "stopped_search_walls"
    run = RunFolder(Path(shutil.copytree(waiting, "copy")))
    records = FolderJournal(run, torchorb.equilibria(system), system).records()
    last = system.to_physical(next(each.curve for each in records if each.curve))[0, -1]
    assert last[[0, 5, -1]].tolist() == pytest.approx([0.1, -0.0834794155, -0.8250291603], abs=1e-9)
    found = resumed(cli, "stopped_search_walls", "search", V3 / "inlet.py", "--seeds", 1)
    assert sorted(orbit["to"] for orbit in found["orbits"]) == ["E1", "E2"]


def test_a_branch_resumes(cli):
    command = "continue", "front.nc", "--system", "front.py", "--vary", "a=0.3"
    branch = resumed(cli, "stopped_branch", *command)
    assert has_keys(branch, "orbits out remarks reached folds events") and branch["reached"]
    a, c = (np.array([orbit["parameters"][name] for orbit in branch["orbits"]]) for name in "ac")
    assert c == pytest.approx(speed(a), abs=1e-8) and (np.diff(a) > 0).all() and a[-1] == 0.3
    header = "a,c,arc_length,defect,fold,file,error,event"
    assert Path("run/branch.csv").read_text().startswith(header)


@pytest.mark.slow
def test_a_branch_with_a_cycle_as_an_end_resumes(cli):
    command = "continue", "spiral.nc", "--system", "hopf.py", "--vary", "mu=1.2"
    branch = resumed(cli, "stopped_branch_to_cycle", *command)
    orbits = [torchorb.load_orbit(orbit["file"]) for orbit in branch["orbits"]]
    mu = np.array([orbit.parameters["mu"] for orbit in orbits])
    assert branch["reached"] and (np.diff(mu) > 0).all() and mu[-1] == pytest.approx(1.2)
    assert [np.square(orbit.u[-1]).sum() for orbit in orbits] == pytest.approx(mu, abs=1e-9)
