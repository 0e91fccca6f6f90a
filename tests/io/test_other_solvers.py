"""Guesses in the files of AUTO, MATLAB's bvp4c and XPPAUT."""

import numpy as np
import pytest
import torch
from cases import duffing, sech_samples
from scipy.io import savemat

from torchorb import ODE, InputError
from torchorb.io.states import read_guess, read_state

SYSTEM = ODE(torch.neg, 8)
TIMES = np.linspace(0, 1, 9)
STATES = np.cos(np.outer(TIMES, np.arange(1, 9)))


def auto_solution(label, times, states, extra=0):
    """Seven numbers to a line, with further lines of directions and parameters."""
    rows = np.c_[times, states, np.ones((len(times), extra))]
    lines = [
        "    " + "".join(f"{value:19.10E}" for value in row[start : start + 7])
        for row in rows
        for start in range(0, len(row), 7)
    ] + ["    1    2", "      1.0000000000E+000  2.0000000000-100"]
    header = [1, -5, 4, label, 2, 1, *rows.shape, len(lines), 2, 4, 36, 0, 8, 9, 0]
    return "\n".join(["".join(f"{n:6d}" for n in header), *lines, ""])


def read(reference):
    samples = read_guess(SYSTEM, str(reference))
    return np.c_[samples.times, samples.modes.real]


@pytest.fixture
def solutions(tmp_path):
    parts = [(1, [0], STATES[3:4]), (2, TIMES, -STATES), (12, TIMES, STATES, 8)]
    (path := tmp_path / "s.run").write_text("".join(auto_solution(*part) for part in parts))
    return path


def test_a_labelled_solution_without_its_adjoint(solutions):
    assert read(f"{solutions}:12") == pytest.approx(np.c_[TIMES, STATES], abs=1e-10)
    assert read_state(SYSTEM, f"{solutions}:1").modes.real.numpy() == pytest.approx(STATES[3])


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_single_solution_needs_no_label(tmp_path, encoding):
    text = auto_solution(3, TIMES, STATES).replace("0.0000000000E+00", "1.0000000000-100", 1)
    (path := tmp_path / "fort.8").write_text(text, encoding, newline="\r\n")
    assert read(path) == pytest.approx(np.c_[TIMES, STATES], abs=1e-10)


@pytest.mark.parametrize("label", ["", ":7", ":two"])
def test_the_labels_are_listed(solutions, label):
    with pytest.raises(InputError, match="solutions 1, 2, 12; pick one"):
        read(f"{solutions}{label}")


def test_damage_is_named(solutions):
    text = solutions.read_text()
    for damaged, message in [(text[:-900], "12 is truncated"), (text * 2, "2 solutions have")]:
        solutions.write_text(damaged)
        with pytest.raises(InputError, match=message):
            read(f"{solutions}:12")


@pytest.mark.parametrize("pick", ["", ":sol"])
def test_a_struct_of_bvp4c(tmp_path, pick):
    struct = {"solver": "bvp4c", "x": TIMES, "y": STATES.T, "yp": STATES.T, "stats": {"n": 9}}
    savemat(tmp_path / "sol.mat", {"sol": struct, "c": 0.3})
    assert read(f"{tmp_path}/sol.mat{pick}") == pytest.approx(np.c_[TIMES, STATES])


def test_columns_of_xppaut_are_picked_by_number(tmp_path):
    np.savetxt(path := tmp_path / "output.dat", np.c_[TIMES, STATES, TIMES**2, TIMES**3])
    assert read(f"{path}:1,2,3,4,5,6,7,8,9") == pytest.approx(np.c_[TIMES, STATES])


def test_auxiliary_columns_are_left_out_only_if_the_rest_follow_f(tmp_path):
    t, u = sech_samples(np.sqrt(2))
    energy, path = 1 + u[:, 0] ** 2, tmp_path / "output.dat"
    np.savetxt(path, np.c_[t, u, energy, -energy])
    assert read_guess(duffing(), str(path)).modes.real.numpy() == pytest.approx(u)
    np.savetxt(path, np.c_[t, energy, u])
    with pytest.raises(InputError, match="first 2 do not follow f"):
        read_guess(duffing(), str(path))


def test_columns_are_found_by_the_components_names(tmp_path):
    (t, u), path = sech_samples(1), tmp_path / "table.csv"
    np.savetxt(path, np.c_[u[:, 1], t, t**2, u[:, 0]], delimiter=",", header="p,t,aux,q")
    system = ODE(duffing().f, 2, names=["q", "p"])
    assert read_guess(system, str(path)).modes.real.numpy() == pytest.approx(u)
