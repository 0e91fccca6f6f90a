"""Files whose coordinates and dimension names say how they are to be read."""

import subprocess
import sys
import zipfile

import h5netcdf
import h5py
import numpy as np
import pytest

import torchorb
from torchorb import InputError
from torchorb.io.fitting import MAX_SAMPLES
from torchorb.io.states import read_guess, read_state

X = np.arange(32) * 22 / 32


def wave(x, t=0.0):
    return np.sin(2 * np.pi * x / 22 + 0.3) * (1 + t) + np.cos(4 * np.pi * x / 22)


def read(system, reference):
    return system.to_physical(read_state(system, str(reference))).numpy()


@pytest.mark.parametrize(
    "x",
    [X - 11, X + 0.2, X[::-1], np.linspace(-11, 11, 33), X + 0.2 * np.sin(2 * np.pi * X / 22)],
    ids=["centred", "offset", "falling", "closed", "uneven"],
)
def test_positions_are_used(ks, tmp_path, x):
    np.savetxt(path := tmp_path / "u.csv", np.c_[wave(x), x], delimiter=",", header="u,x")
    assert read(ks, path) == pytest.approx(wave(X), abs=1e-5)


def test_another_domain_and_an_empty_cell_are_refused(ks, tmp_path):
    np.savetxt(path := tmp_path / "half.txt", np.c_[X, wave(X)][:16])
    with pytest.raises(InputError, match="length of 11, and the domain has 22"):
        read(ks, path)
    path.write_text("x,u\n" + "".join(f"{x or ''},{wave(x)}\n" for x in X))
    with pytest.raises(InputError, match="line 2"):
        read(ks, path)


@pytest.mark.parametrize("has_x", [True, False])
def test_evenly_spaced_points_between_walls(tmp_path, has_x):
    x, system = np.linspace(0, np.pi, 40), torchorb.load_system("chafee-infante")
    np.savetxt(path := tmp_path / "u.txt", np.c_[x, np.sin(x)][:, 1 - has_x :])
    assert read(system, path) == pytest.approx(np.sin(np.pi / 2 * (1 - np.cos(x))), abs=1e-7)


def test_a_square_array_is_turned_by_its_dimensions(ks, tmp_path):
    t = np.linspace(0, 3, 32)
    with h5netcdf.File(path := tmp_path / "u.nc", "w") as file:
        file.dimensions = {"x": 32, "t": 32}
        file.create_variable("x", ("x",), data=X - 11)
        file.create_variable("t", ("t",), data=t)
        file.create_variable("u", ("x", "t"), data=wave(X[:, None] - 11, t))
    assert ks.to_physical(read_guess(ks, str(path))).numpy() == pytest.approx(wave(X, t[:, None]))


def test_a_snapshot_in_the_layout_of_dedalus(ks, tmp_path):
    t = np.arange(5.0)
    with h5py.File(path := tmp_path / "snapshots_s1.h5", "w") as file:
        task = file.create_dataset("tasks/u", data=wave(X, t[:, None]))
        scales = [(0, "iteration", 7 * t), (0, "sim_time", t), (1, "x_hash_3f", X)]
        for axis, name, values in scales:
            scale = file.create_dataset(f"scales/{name}", data=values)
            scale.make_scale(name)
            task.dims[axis].attach_scale(scale)
            task.dims[axis].label = "tx"[axis]
    assert read(ks, f"{path}:u[-1]") == pytest.approx(wave(X, 4))
    assert read_guess(ks, str(path)).times == pytest.approx(t)
    for pick in ("", ":u[5]"):
        with pytest.raises(InputError, match="holds 5 times"):
            read(ks, f"{path}{pick}")


def test_a_long_table_with_a_numbered_header_is_thinned(ks, tmp_path):
    t = np.linspace(0, 1, 3 * MAX_SAMPLES)
    header = ",".join(map(str, range(33)))
    table = np.c_[t, wave(X, t[:, None])]
    np.savetxt(path := tmp_path / "u.csv", table, delimiter=",", header=header, comments="")
    guess = read_guess(ks, str(path))
    assert MAX_SAMPLES / 2 < len(guess.times) <= MAX_SAMPLES and guess.times[-1] == 1
    assert ks.to_physical(guess).numpy() == pytest.approx(wave(X, guess.times[:, None]))


def test_a_spreadsheet_is_refused_by_name(ks, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "u.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(InputError, match="spreadsheet"):
        read(ks, path)


def test_a_damaged_header_ends_with_an_error(row1, tmp_path):
    torchorb.save_orbit(torchorb.load_orbit(row1.file) if row1.file else row1, tmp_path / "a.nc")
    content = bytearray((tmp_path / "a.nc").read_bytes())
    start = content.index(b"GCOL") + 16  # the heap of its texts
    content[start : start + 1000] = bytes(1000)
    (path := tmp_path / "b.nc").write_bytes(content)
    command = [sys.executable, "-m", "torchorb", "verify", path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert result.returncode == 2 and "does not end" in result.stderr


def test_a_faulty_first_row_or_an_empty_column_is_not_passed_over(ks, tmp_path):
    rows, path = [f"{u},{x - 11}" for u, x in zip(wave(X - 11), X, strict=True)], tmp_path / "u.csv"
    path.write_text("\n".join(["U,X", *rows]))
    assert read(ks, path) == pytest.approx(wave(X))
    for lines in (["u,x", "about " + rows[0], *rows[1:]], ["x,u", *(f"{x}," for x in X)]):
        path.write_text("\n".join(lines))
        with pytest.raises(InputError, match="line 2"):
            read(ks, path)
