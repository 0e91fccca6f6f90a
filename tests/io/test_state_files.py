"""`plot` and `verify` on the files of equilibria, waves and cycles."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import torchorb
from torchorb.ends.closing import wave_at
from torchorb.io.fitting import own_state
from torchorb.io.orbit_file import write_equilibrium, write_motion
from torchorb.io.state_file import read_stored_state
from torchorb.report.state_figures import state_figure

CYCLE = Path(__file__).parents[1] / "fixtures/v3/cycle.nc"
DRIFTING = """
import torchorb
system = torchorb.PDE(
    lambda grid, c: 2 - grid.k**2 - 1j * c * grid.k,
    lambda u, grid, c: -u * (u.real**2 + u.imag**2),
    6.283185307179586, {"c": 0.5}, complex=True, names=["A"],
)
"""


def scale(path, name, factor):
    with h5py.File(path, "r+") as file:
        file[name][...] = factor * file[name][...]


@pytest.mark.parametrize("spoilt", ["u", "t"])
def test_a_cycle_is_judged_by_its_states_and_its_period(cli, spoilt):
    shutil.copy(CYCLE, "C.nc")
    (result,) = cli("verify", "C.nc", "--json").json["orbits"]
    assert result["status"] == "converged" and result["error"] < 1e-8
    scale("C.nc", spoilt, 1.001)
    result = cli("verify", "C.nc", "--json")
    assert result.status == 1 and result.json["orbits"][0]["status"] == "not a solution"
    assert result.json["orbits"][0]["error"] > 0.99e-3


def test_a_cycle_is_drawn_through_its_states_and_is_no_orbit(cli):
    assert cli("plot", CYCLE, "--out", "pictures").out == "pictures/cycle.png\n"
    stored = read_stored_state(CYCLE)
    for line, values in zip(state_figure(stored).axes[1].lines, stored.u.T, strict=True):
        assert np.interp(stored.record.times, *line.get_data()) == pytest.approx(values, abs=1e-3)
    assert "holds the cycle" in cli("continue", CYCLE, "--vary", "rho=25").err


def test_an_equilibrium_is_drawn_and_judged(cli, E):
    write_equilibrium(E[2], Path("E2.nc"))
    assert cli("plot", "E2.nc").out == "E2.png\n"
    assert torchorb.verify("E2.nc").error < 1e-10
    scale("E2.nc", "u", 1.001)
    result = torchorb.verify("E2.nc")
    assert result.status == "not a solution" and result.error == pytest.approx(1e-3, rel=1e-3)


def test_a_wave_is_judged_by_its_speed_and_drawn_without_its_system(cli):
    Path("drifting.py").write_text(DRIFTING)
    system = torchorb.load_system("drifting.py")
    exact = np.exp(2j * np.pi * np.arange(32) / 32)
    parts = np.stack([exact.real, exact.imag])
    write_motion(wave_at(system, own_state(system, parts), "W1"), Path("W1.nc"))
    assert torchorb.verify("W1.nc").converged
    with h5py.File("W1.nc", "r+") as file:
        file.attrs["parameters"] = '{"c": 0.55}'
    assert torchorb.verify("W1.nc").error == pytest.approx(0.1, rel=1e-6)
    Path("drifting.py").unlink()
    assert cli("plot", "W1.nc").out == "W1.png\n"
    assert "--system" in cli("verify", "W1.nc").err


@pytest.mark.parametrize(
    ("name", "value"), [("domain", "[1, 2, 3]"), ("names", '["a"]'), ("parameters", "{")]
)
def test_a_damaged_state_file_is_refused(cli, name, value):
    shutil.copy(CYCLE, "C.nc")
    with h5py.File("C.nc", "r+") as file:
        file.attrs[name] = value
    for command in ("plot", "verify"):
        result = cli(command, "C.nc")
        assert result.status == 2 and "C.nc: " in result.err
