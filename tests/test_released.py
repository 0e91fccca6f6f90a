"""What release 005ea5e promised: its names, arguments, flags, files and run folders.

This file uses nothing internal, and passes against that release too.
"""

import inspect
import math
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from cases import ARC_LENGTHS, NAGUMO, ROOT

import torchorb
from torchorb import ODE, PDE, Member, Settings, Status, Symmetry

V1 = ROOT / "tests" / "fixtures" / "v1"
FRONT = [NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c"]

# Positional arguments in their order, then those taken by keyword.
SIGNATURES = {
    "load_system": "system parameters | dealias",
    "equilibria": "system | guesses seed device out progress",
    "connect": "system members settings | out progress",
    "search": "system origin destination settings | seeds shifts seed batch_size workers "
    "scheduler out progress",
    "reproduce": "rows settings | out progress",
    "continue_orbit": "orbit parameter end settings | system max_steps out progress",
    "verify": "orbit | system tol",
    "load_orbit": "path |",
    "save_orbit": "orbit path |",
    "plot": "target | out orbits",
    "ODE": "f dim parameters | adjoint symmetries name",
    "PDE": "linear nonlinear length parameters | components symmetries zero_mean dealias points "
    "linearization observables time_scale name",
    "Symmetry": "reflect shift sign |",
    "Member": "origin destination shift bump guess |",
    "Settings": "| method N M S tol J_arc free preconditioner max_iterations max_step device",
    "Network": "equilibria orbits members remarks |",
    "Branch": "parameter orbits reached reason |",
    "Verification": "status defect arc_length J_arc end_residual drift advice |",
    "Orbit": "| u S s0 system parameters status J_arc defect arc_length origin destination shift "
    "advice symmetry family_dimension seconds domain settings history guess observables file",
}
COMPUTING = "--device --out --json"
FLAGS = {
    "equilibria": f"-p --parameter --guesses --seed --dealias --no-dealias {COMPUTING}",
    "connect": "--from --to --shift --bump --guess --free -p --parameter --method -N -M -S --tol "
    f"--preconditioner --max-iterations --max-step --dealias --no-dealias {COMPUTING}",
    "search": "--from --to --shifts --seeds --seed --free -p --parameter --tol --batch-size "
    f"--workers --scheduler --dealias --no-dealias {COMPUTING}",
    "reproduce": f"--rows --method --tol --preconditioner --max-iterations {COMPUTING}",
    "continue": f"--vary --free --max-steps --tol --system {COMPUTING}",
    "verify": "--tol --system --json",
    "plot": "--out",
}
ORBIT_KEYS = "status file from to parameters J_arc defect arc_length seconds shift symmetry "
ORBIT_KEYS += "family_dimension N M S advice"


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_and_order(name):
    positional, keywords = (part.split() for part in SIGNATURES[name].split("|"))
    present = inspect.signature(getattr(torchorb, name)).parameters
    assert list(present)[: len(positional)] == positional
    assert all(present[key].kind == present[key].POSITIONAL_OR_KEYWORD for key in positional)
    assert set(keywords) <= present.keys()
    added = present.keys() - {*positional, *keywords}
    assert all(present[key].default is not inspect.Parameter.empty for key in added)


@pytest.mark.parametrize("command", FLAGS)
def test_flags_stay(cli, command):
    assert set(FLAGS[command].split()) <= set(cli(command, "--help").out.replace(",", " ").split())


def test_statuses_and_errors():
    names = "converged, under-resolved, local minimum, collapsed, chain, diverged, out of budget"
    for text in names.split(", "):
        assert Status[text.upper().replace("-", "_").replace(" ", "_")] == text
    assert issubclass(torchorb.InputError, ValueError)


def test_every_option_of_a_pde_and_every_attribute_of_its_results(tmp_path):
    def linearization(u, grid, L, r):
        slope = -3 * grid.to_physical(u) ** 2
        return (lambda v: grid.to_spectral(slope * grid.to_physical(v)),) * 2

    system = PDE(
        lambda grid, L, r: r - grid.k**2,
        lambda u, grid, L, r: -grid.to_spectral(grid.to_physical(u) ** 3) + 0 * grid.x[0],
        "L",
        {"L": 3.0, "r": 4.0},
        components=1,
        symmetries=lambda L, r: [Symmetry(reflect=True, shift=0.0, sign=1), Symmetry(sign=-1)],
        zero_mean=False,
        dealias=True,
        points=lambda L, r: 16,
        linearization=linearization,
        observables={"square": lambda u, grid, L, r: grid.to_physical(u) ** 2},
        time_scale=lambda L, r: 1 / r,
        name="logistic",
    ).with_parameters(r=1.0)
    assert system.parameters == {"L": 3.0, "r": 1.0}
    zero, one = torchorb.equilibria(system, guesses=4, seed=1, device="cpu", progress=False)
    assert (zero.label, zero.unstable_dimension, zero.neutral_dimension) == ("E0", 1, 0)
    assert (one.energy, one.eigenvalues[0]) == pytest.approx((0.5, -2))
    assert one.u == pytest.approx(1) and abs(one.eigenvectors[0]) == pytest.approx(3**-0.5)

    settings = Settings(
        method="gauss-newton", N=16, M=90, S=4.0, tol=1e-7, J_arc=1e-9, free=(),
        preconditioner="coarse", max_iterations=200, max_step=None, device="cpu",
    )  # fmt: skip
    (solved,) = torchorb.connect(system, [Member(zero, one, None, None, None)], settings)
    torchorb.save_orbit(solved, tmp_path / "orbit.nc")
    for orbit in (solved, torchorb.load_orbit(tmp_path / "orbit.nc")):
        assert orbit.converged and orbit.status == Status.CONVERGED and not orbit.advice
        assert (orbit.N, orbit.M, orbit.S, orbit.s0, orbit.u.shape) == (16, 90, 4, 0, (92, 16))
        assert (orbit.system, orbit.origin, orbit.destination) == ("logistic", "E0", "E1")
        assert (orbit.shift, orbit.family_dimension, orbit.domain) == (0, 0, (3,))
        assert orbit.J_arc < 1e-9 and orbit.defect < 1e-7 and orbit.seconds > 0
        assert orbit.arc_length == pytest.approx(math.sqrt(3))
        assert orbit.at(orbit.s[40:43]) == pytest.approx(orbit.u[40:43])
        assert orbit.history.dtype.names == ("iteration", "J", "J_arc", "step", "effort", "M")
        assert orbit.observables["square"][[0, -1]] == pytest.approx([0, 1])
        assert orbit.guess.shape == orbit.u.shape and orbit.settings["tol"] == 1e-7
        assert orbit.file == tmp_path / "orbit.nc" and "u(-x)" in orbit.symmetry
    check = torchorb.verify(tmp_path / "orbit.nc", system=system, tol=1e-7)
    assert check.converged and check.status == "converged" and not check.advice
    assert max(check.defect, check.J_arc, check.end_residual, check.drift) < 1e-7
    assert check.arc_length == pytest.approx(math.sqrt(3))
    assert torchorb.plot(solved, out=tmp_path, orbits=True) == [tmp_path / "orbit.png"]


def test_every_option_of_an_ode_with_search_and_continuation():
    system = ODE(
        lambda u, r: r[..., None] * u - u**3,
        1,
        {"r": 1.0},
        adjoint=lambda u, v, r: (r[..., None] - 3 * u**2) * v,
        symmetries=[[-1]],
        name="pitchfork",
    )
    network = torchorb.search(system, "E0", None, Settings(), seeds=1, shifts=1, seed=0)
    (orbit,) = network.orbits
    assert [state.label for state in network.equilibria] == ["E0", "E1"] and network.remarks
    assert "converged" in {member.outcome for member in network.members}
    assert orbit.N is None and orbit.u.shape == (orbit.M + 2, 1) and orbit.S > 0
    assert (orbit.s[0], orbit.s[-1]) == (-math.inf, math.inf)

    times = np.linspace(-8, 8, 50)
    for guess in (orbit, (times, torch.sigmoid(torch.tensor(times))[:, None])):
        (again,) = torchorb.connect(system, Member([0], np.ones(1), guess=guess))
        assert again.arc_length == pytest.approx(1, abs=1e-6)
    branch = torchorb.continue_orbit(orbit, "r", 1.21, Settings(), system=system, max_steps=30)
    assert (branch.parameter, branch.reached, branch.folds) == ("r", True, []) and branch.reason
    assert branch.orbits[-1].arc_length == pytest.approx(1.1, abs=1e-6)


def test_commands_take_their_flags_and_keep_their_json(cli):
    common = ["--device", "cpu", "--json", "--out"]
    states = cli("equilibria", "ks", "-p", "L=8", "--guesses", 8, "--seed", 1, "--dealias",
                 *common, "e").json  # fmt: skip
    keys = "label energy unstable_dimension neutral_dimension file eigenvalues"
    assert states["out"] == "e" and states["equilibria"][1].keys() >= set(keys.split())

    solved = cli(
        "connect", "ks", "--parameter", "L=8", "--from", "E0", "--to", "e/E1.nc", "--shift", "1/2",
        "--bump", "0.1*sin1", "--method", "gauss-newton", "-N", 32, "-M", 100, "-S", 20, "--tol",
        1e-5, "--preconditioner", "diagonal", "--max-iterations", 99, "--max-step", 0.1,
        "--no-dealias", *common, "c",
    )  # fmt: skip
    (orbit,) = solved.json["orbits"]
    assert solved.status == 0 and orbit.keys() >= set(ORBIT_KEYS.split())
    with h5py.File(orbit["file"]) as file:
        assert (file["u"].shape, file.attrs["S"]) == ((102, 32), 20)

    front = cli("connect", *FRONT, *common, "f").json["orbits"][0]["file"]
    assert cli("connect", *FRONT, "--guess", front, "-p", "a=0.3").status == 0
    checked = cli("verify", front, "--tol", 1e-5, "--system", NAGUMO, "--json").json["orbits"][0]
    assert checked.keys() >= {"file", "status", "defect", "J_arc", "end_residual", "drift"}
    branch = cli("continue", front, "--vary", "a=0.26", "--free", "c", "--max-steps", 50, "--tol",
                 1e-5, "--system", NAGUMO, *common, "b").json  # fmt: skip
    assert branch["reached"] and branch["folds"] == []
    assert Path("b/branch.csv").read_text().startswith("a,c,arc_length,defect,fold,file")
    found = cli("search", *FRONT, "--shifts", 1, "--seeds", 1, "--seed", 2, "--tol", 1e-5,
                "--batch-size", 2, *common, "s").json  # fmt: skip
    assert found["orbits"][0]["parameters"]["c"] == pytest.approx(0.5 / math.sqrt(2), abs=1e-6)
    assert found["members"] and found["remarks"]
    assert cli("plot", "s", "--out", "pictures").out.startswith("pictures/network.png")
    row = cli("reproduce", "--rows", 1, "--method", "gauss-newton", "--tol", 1e-6,
              "--preconditioner", "coarse", "--max-iterations", 99, *common, "r").json  # fmt: skip
    assert row["orbits"][0]["arc_length"] == pytest.approx(ARC_LENGTHS[1], abs=1e-5)


def copied(name, tmp_path):
    """A version 1 run folder, and the content of the files that must not change."""
    run = shutil.copytree(V1 / name, tmp_path / "run")
    return run, {path: path.read_bytes() for path in [*run.glob("*.nc"), *run.glob("*/*.npz")]}


def test_a_version_1_search_resumes_with_its_waiting_curves(ks, tmp_path):
    run, saved = copied("stopped_search", tmp_path)
    network = torchorb.search(ks, "E3", "E2", seeds=2, shifts=1, out=run)
    found = {orbit.file.name: orbit.arc_length for orbit in network.orbits}
    assert found.keys() == {"E3-E2_m00004.nc", "E3-E2_m00005.nc"} and len(network.members) == 13
    assert sorted(found.values()) == pytest.approx([ARC_LENGTHS[8], ARC_LENGTHS[9]], abs=1e-4)
    assert all(path.read_bytes() == content for path, content in saved.items())


def test_a_version_1_search_of_an_ode_resumes_after_screening(tmp_path):
    run, _ = copied("search", tmp_path)
    for later in [*run.glob("*.nc"), *sorted(run.glob("progress/*"))[2:]]:
        later.unlink()
    network = torchorb.search(torchorb.load_system("lorenz", {"rho": 2}), seeds=1, out=run)
    assert [orbit.arc_length for orbit in network.orbits] == pytest.approx([2.95842], abs=1e-5)


def test_a_version_1_continuation_resumes(tmp_path):
    run, saved = copied("branch", tmp_path)
    branch = torchorb.continue_orbit(V1 / "lorenz.nc", "rho", 2.5, out=run)
    assert branch.reached and [orbit.file for orbit in branch.orbits[:3]] == sorted(saved)
    assert branch.orbits[-1].u[-1] == pytest.approx([2, 2, 1.5])
    assert all(path.read_bytes() == content for path, content in saved.items())


def test_a_version_1_checkpoint_resumes(tmp_path):
    run, _ = copied("stopped_connect", tmp_path)
    before = torchorb.load_orbit(run / "progress" / "E0-E1.checkpoint").history
    steps = int(before["iteration"][-1]) + 200
    settings = Settings(method="descent", max_step=1e-5, max_iterations=steps)
    system = torchorb.load_system("lorenz", {"rho": 2})
    (orbit,) = torchorb.connect(system, Member("E0", "E1"), settings, out=run)
    assert orbit.history["iteration"][-1] == steps and orbit.history["J"][-1] < before["J"][-1]
