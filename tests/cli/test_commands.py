import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import NAGUMO, ROOT

FRONT = ["connect", NAGUMO, "--from", "0,0", "--to", "1,0"]
KS = ["connect", "ks", "--from", "E0", "--to", "E1"]
FIELDS = {"status", "file", "from", "to", "parameters", "J_arc", "defect", "arc_length", "seconds"}


def test_connect_verify_plot_continue(cli):
    result = cli("connect", NAGUMO, "--from=-0.001,0", "--to", "1,0", "--free", "c", "--json")
    (orbit,) = result.json["orbits"]
    assert result.status == 0 and orbit.keys() >= FIELDS
    assert orbit["parameters"]["c"] == pytest.approx(0.5 / np.sqrt(2), abs=1e-8)
    assert "moved by 0.001" in result.err
    assert Path(orbit["file"]).parts[0] == "runs"
    assert cli("verify", orbit["file"]).status == 0
    assert cli("verify", orbit["file"], "--tol", "1e-12").status == 1
    assert Path(cli("plot", orbit["file"]).out.strip()).read_bytes().startswith(b"\x89PNG")
    branch = cli(
        "continue", orbit["file"], "--vary", "a=0.3", "--free", "c", "--out", "b", "--json"
    )
    assert branch.status == 0 and Path("b/branch.png").exists()
    assert branch.json["orbits"][-1]["parameters"]["c"] == pytest.approx(0.4 / np.sqrt(2), abs=1e-8)


def test_no_orbit_is_status_1_with_advice(cli):
    result = cli(*FRONT, "-p", "c=0")
    assert result.status == 1
    assert "local minimum" in result.out and "--free" in result.out


def test_a_near_miss_is_status_1_in_every_command(cli):
    result = cli(*FRONT, "-p", "c=0.3535534", "--json")
    (orbit,) = result.json["orbits"]
    assert (result.status, orbit["status"], orbit["error"]) == (1, "near miss", None)
    checked = cli("verify", orbit["file"], "--json")
    assert (checked.status, checked.json["orbits"][0]["status"]) == (1, "near miss")
    branch = cli("continue", orbit["file"], "--vary", "a=0.3")
    assert branch.status == 1 and "near miss" in branch.out


def test_accuracy_bounds_the_error_and_the_device_is_reported(cli):
    (orbit,) = cli(*KS, "--accuracy", "1e-3", "--device", "cpu", "--json").json["orbits"]
    assert (orbit["status"], orbit["device"]) == ("converged", "cpu")
    assert orbit["error"] < 1e-3 and orbit["defect"] > 1e-6
    assert cli("verify", orbit["file"], "--accuracy", "1e-3").status == 0
    assert cli("verify", orbit["file"], "--accuracy", "1e-9").status == 1


def test_equilibria_files_serve_as_states(cli):
    found = cli("equilibria", "lorenz", "-p", "rho=2", "--out", "e", "--json").json["equilibria"]
    assert [(e["label"], e["unstable_dimension"]) for e in found] == [("E0", 1), ("E1", 0)]
    assert Path("e/equilibria.png").exists() and Path("e/eigenvectors.png").exists()
    assert (
        cli("connect", "lorenz", "-p", "rho=2", "--from", "e/E0.nc", "--to", "e/E1.nc").status == 0
    )


def test_reproduce_draws_its_rows(cli):
    assert cli("reproduce", "--rows", "2", "--out", "r").status == 0
    assert sorted(path.name for path in Path("r").glob("row*")) == [
        "row2-E0-E2.nc",
        "row2-E0-E2.png",
    ]


def test_a_run_folder_resumes_or_names_what_differs(cli):
    assert cli(*FRONT, "--free", "c", "--out", "run").status == 0
    (file,) = Path("run").glob("*.nc")
    before = file.read_bytes()
    assert "already solved" in cli(*FRONT, "--free", "c", "--out", "run").err
    refused = cli(*FRONT, "--free", "c", "-p", "a=0.3", "--out", "run")
    assert refused.status == 2 and "parameters.a was 0.25, now 0.3" in refused.err
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fly"], "No such command"),
        ([*KS, "--fast"], "No such option"),
        (["connect", "ks", "--from", "E0"], "--to"),
        (["equilibria", "kss"], "unknown system"),
        (["equilibria", "none.py"], "no such file"),
        (["equilibria", "broken.py"], "line 2: 1 / 0"),
        (["equilibria", "empty.py"], "must define `system`"),
        (["equilibria", "ks", "-p", "Re=3"], "no parameter 'Re'"),
        (["equilibria", "ks", "-p", "L"], "NAME=VALUE"),
        (["equilibria", "ks", "-p", "L=nan"], "finite"),
        (["equilibria", "ks", "-p", "L=0"], "positive"),
        (["equilibria", "ks", "-p", "nu=-1"], "too small to resolve"),
        (["equilibria", "kolmogorov", "-p", "n=2.5"], "whole number"),
        (["connect", "lorenz", "--from", "E0", "--to", "E9"], "unknown label"),
        ([*KS, "--device", "tpu"], "device must be"),
        ([*KS, "--device", "cuda:99"], "not available"),
        ([*KS, "--shift", "1/0"], "--shift"),
        ([*KS, "--method", "newton"], "method must be"),
        ([*KS, "--tol", "0"], "tol must be"),
        ([*KS, "--accuracy", "1"], "accuracy must be"),
        ([*KS, "-N", "33"], "even"),
        ([*KS, "-M", "1000000"], "memory"),
        ([*KS, "-N", "100000000"], "memory"),
        (["connect", "kolmogorov", *KS[2:], "-N", "512", "-M", "4000"], "GiB"),
        ([*FRONT, "-N", "32"], "is an ODE"),
        ([*FRONT, "--shift", "0.5"], "needs a PDE"),
        ([*FRONT, "--free", "b"], "no parameter 'b'"),
        ([*FRONT, "--guess", "none.csv"], "no such file"),
        ([*FRONT, "--out", "empty.py"], "output folder"),
        ([*FRONT[:-1], "1,0,0"], "2 components"),
        ([*FRONT[:-1], "nan,0"], "NaN"),
        ([*FRONT[:-1], "0.6,3"], "far from any equilibrium"),
        ([*FRONT[:-1], "0.25,0"], "no stable direction"),
        ([*FRONT[:3], "0.25,0", "--to", "1,0", "-p", "c=-1"], "no unstable direction"),
        (["search", "lorenz", "--seeds", "0"], "at least 1"),
        (["search", "lorenz", "--seeds", "10000000"], "members"),
        (["reproduce", "--rows", "10"], "rows must be"),
        (["verify", "cut.nc"], "truncated"),
        (["plot", "."], "settings.json"),
        (["continue", ROOT / "tests/fixtures/v1/orbit.nc", "--vary", "q=1"], "no parameter 'q'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, arguments, message):
    Path("broken.py").write_text("x = 1\n1 / 0\n")
    Path("empty.py").touch()
    Path("cut.nc").write_bytes((ROOT / "tests/fixtures/v1/orbit.nc").read_bytes()[:3000])
    result = cli(*arguments)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert not list(Path().glob("runs/*"))


def test_help_does_not_import_torch():
    code = "import sys; from torchorb.cli.main import run; run(['--help']); print(*sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "reproduce" in printed.stdout
    assert not {"torch", "numpy"} & set(printed.stdout.split())
