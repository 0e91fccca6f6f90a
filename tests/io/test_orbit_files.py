import os
import shutil
from dataclasses import fields, replace

import h5py
import numpy as np
import pytest
from cases import NAGUMO, ROOT, solve

import torchorb
from torchorb import InputError
from torchorb.io.run_folder import RunFolder, open_run

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_file_holds_an_orbit_on_elements(front, tmp_path):
    torchorb.save_orbit(replace(front), tmp_path / "orbit.nc")
    loaded = torchorb.load_orbit(tmp_path / "orbit.nc")
    for name in {field.name for field in fields(loaded)} - {"file", "_system", "settings"}:
        assert np.array_equal(getattr(loaded, name), getattr(front, name)), name
    with h5py.File(tmp_path / "orbit.nc") as file:
        s, u, attrs = file["s"][:], file["u"][:], file.attrs
        assert (attrs["format_version"], attrs["mesh"], attrs["degree"]) == (2, "elements", 8)
    assert (s[0], s[-1], (len(s) - 3) % 8) == (-np.inf, np.inf, 0)
    assert (u[[0, -1]] == u[[1, -2]]).all()
    middle = np.polynomial.Polynomial.fit(s[65:74], u[65:74, 0], 8)((s[66] + s[67]) / 2)
    assert middle == pytest.approx(front.at((s[66] + s[67]) / 2)[0, 0], abs=1e-12)


def test_format_2_orbits_still_open():
    orbit = torchorb.load_orbit(FIXTURES / "v2" / "orbit.nc")
    assert (orbit.mesh, orbit.device) == ("elements", "cpu") and orbit.error < 1e-6
    assert torchorb.verify(orbit).arc_length == pytest.approx(2.95842, abs=1e-5)


def test_format_2_runs_still_resume(tmp_path):
    run = shutil.copytree(FIXTURES / "v2" / "stopped_search", tmp_path / "run")
    system = torchorb.load_system("lorenz", {"rho": 2})
    (orbit,) = torchorb.search(system, "E0", "E1", seeds=1, out=run).orbits
    assert orbit.arc_length == pytest.approx(2.95842, abs=1e-5)


def test_a_run_begun_with_other_equilibria_is_refused(tmp_path):
    run = shutil.copytree(FIXTURES / "v1" / "search", tmp_path / "run")
    listed = (run / "equilibria.json").read_text().replace('"E1"', '"E2"')
    (run / "equilibria.json").write_text(listed)
    with pytest.raises(InputError, match="other equilibria"):
        torchorb.search(torchorb.load_system("lorenz", {"rho": 2}), seeds=1, out=run)
    assert (run / "equilibria.json").read_text() == listed


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("degree", 7, "elements"),
        ("degree", 0, "degree"),
        ("degree", 4, "Lobatto"),
        ("mesh", "x", "mesh"),
    ],
)
def test_rows_that_are_not_elements_are_refused(tmp_path, key, value, message):
    path = shutil.copy(FIXTURES / "v2" / "orbit.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs[key] = value
    with pytest.raises(InputError, match=message):
        torchorb.load_orbit(path)


def test_a_file_holds_the_whole_orbit(row1, tmp_path):
    torchorb.save_orbit(replace(row1), tmp_path / "orbit.nc")
    loaded = torchorb.load_orbit(tmp_path / "orbit.nc")
    for name in {field.name for field in fields(loaded)} - {"file", "_system", "settings"}:
        assert np.array_equal(getattr(loaded, name), getattr(row1, name)), name
    with h5py.File(tmp_path / "orbit.nc") as file:
        angles = np.arange(1, row1.M + 1) * np.pi / (row1.M + 1)
        assert np.allclose(file["s"][1:-1], file.attrs["s0"] - file.attrs["S"] / np.tan(angles))
        assert file.attrs["format_version"] == 1  # the oldest that can hold it
        assert file["u"].dtype == np.float64 and file["x"][1] == 22 / row1.N


def test_format_1_orbits_still_open():
    orbit = torchorb.load_orbit(FIXTURES / "v1" / "orbit.nc")
    assert (orbit.origin, orbit.destination, orbit.parameters) == ("E0", "E3", {"L": 22, "nu": 1})
    assert len(orbit.history) and orbit.guess is not None
    assert torchorb.verify(orbit).arc_length == pytest.approx(8.40373, abs=1e-5)


def test_format_1_runs_still_resume_and_plot(tmp_path):
    run = shutil.copytree(FIXTURES / "v1" / "search", tmp_path / "run")
    saved = {path: path.read_bytes() for path in [*run.glob("*.nc"), *run.glob("progress/*")]}
    network = torchorb.search(torchorb.load_system("lorenz", {"rho": 2}), seeds=1, out=run)
    assert [orbit.file for orbit in network.orbits] == list(run.glob("*.nc"))
    assert {p: p.read_bytes() for p in [*run.glob("*.nc"), *run.glob("progress/*")]} == saved
    assert (run / "network.png").exists()


def test_nothing_is_overwritten_or_half_written(row1, front, tmp_path, monkeypatch):
    torchorb.save_orbit(replace(row1), tmp_path / "orbit.nc")
    with pytest.raises(FileExistsError):
        torchorb.save_orbit(replace(front), tmp_path / "orbit.nc")

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        torchorb.save_orbit(replace(front), tmp_path / "other.nc")
    assert [torchorb.load_orbit(path).system for path in tmp_path.iterdir()] == ["ks"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("format_version", 99, "newer format"),
        ("S", -1, "time grid"),
        ("parameters", "[", "damaged"),
    ],
)
def test_unusable_files_are_refused(tmp_path, key, value, message):
    path = shutil.copy(FIXTURES / "v1" / "orbit.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs[key] = value
    with pytest.raises(InputError, match=message):
        torchorb.load_orbit(path)


def test_a_file_cannot_make_code_run(tmp_path, monkeypatch):
    script, mark = tmp_path / "system.py", tmp_path / "ran"
    script.write_text(f"open({str(mark)!r}, 'w').close()\n{NAGUMO.read_text()}")
    torchorb.save_orbit(solve(script, [0, 0], [1, 0], free="c"), tmp_path / "orbit.nc")
    assert torchorb.verify(tmp_path / "orbit.nc").converged
    mark.unlink()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "another account"))
    torchorb.plot(tmp_path / "orbit.nc")
    with pytest.raises(InputError, match="--system"):
        torchorb.verify(tmp_path / "orbit.nc")
    assert not mark.exists()
    assert torchorb.verify(tmp_path / "orbit.nc", system=script).converged


def test_an_orbit_file_serves_as_a_guess_elsewhere():
    nearby = torchorb.load_system("ks", {"L": 22.2})
    assert solve(nearby, "E0", "E3", guess=FIXTURES / "v1" / "orbit.nc").converged


def test_users_text_stays_text(tmp_path):
    run = RunFolder(tmp_path)
    run.write_csv("table.csv", ["from", "value"], [["=1+1", -1.5]])
    assert (tmp_path / "table.csv").read_text().splitlines()[1] == "'=1+1,-1.5"
    assert run.orbit_path("../../a b").parent == tmp_path


def test_one_process_at_a_time(tmp_path):
    with open_run(tmp_path, {}), pytest.raises(InputError, match="another"), open_run(tmp_path, {}):
        pass
