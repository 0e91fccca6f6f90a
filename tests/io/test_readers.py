import contextlib

import h5py
import numpy as np
import pytest
import scipy.io
from cases import duffing
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchorb import InputError
from torchorb.io.states import read_guess, read_state
from torchorb.io.text_table import read_tables

ODE = duffing()
NUMBERS = st.floats(-1e30, 1e30, allow_subnormal=False)


@given(
    values=arrays(float, st.tuples(st.integers(1, 6), st.integers(1, 4)), elements=NUMBERS),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    exponent=st.sampled_from("eEdD"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    header=st.sampled_from([None, "", "# ", "%"]),
)
def test_any_dialect_reads_back(values, marks, exponent, newline, encoding, header):
    names = ["t", "u", "µ", "w"][: values.shape[1]]
    lines = [] if header is None else ["# run 7, Re = 40; no units", header + marks[0].join(names)]
    for row in values:
        cells = (f"{value:.17e}".replace("e", exponent).replace(".", marks[1]) for value in row)
        lines.append(marks[0].join(cells))
    tables = read_tables((newline.join(lines) + newline).encode(encoding))
    (table,) = [each for each in tables if each.values.shape == values.shape]
    assert np.array_equal(table.values, values)
    assert table.names == (None if header is None else names)


@given(st.binary(max_size=60) | st.text('0123456789.,;eD+- \t\n"#x', max_size=40).map(str.encode))
def test_any_bytes_give_finite_numbers_or_an_input_error(content):
    with contextlib.suppress(InputError):
        assert all(np.isfinite(table.values).all() for table in read_tables(content))


@pytest.mark.parametrize(
    "text",
    ["1.5 -2", "1.5\n-2\n", "1,5;-2,0", "1,5\n-2,0", "u,v\n1.5,-2", "[1.5, −2]", '"1,5","-2"',
     "0.15D+01 -2 ! end", "sep=;\n1.5;-2;\n;;\n", ",u,v\n0,1.5,-2", "Title\n\nvalue\n1.5\n-2",
     "u,note,v\n1.5,checked,-2", "u,v\nm,m\n1.5,-2", "2024 results for run\n1.5 -2"],
)  # fmt: skip
def test_a_state_as_row_or_column(tmp_path, text):
    (tmp_path / "state.txt").write_text(text, encoding="utf-8")
    assert read_state(ODE, str(tmp_path / "state.txt")).modes.real.tolist() == [1.5, -2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1 2 3", "has 2 components"),
        ("1\nnan", "line 2.*NaN"),
        ("1.2x\n1\n2", "line 1.*not a number"),
        ("u\n(0.5)\n1\n2", "line 2.*not a number"),
        ("u\n\uff0d\uff15\n1\n2", "line 2.*not a number"),
        ("1 2\n3", "line 2 has 1 values"),
        ("u\n#N/A\n1\n2", "line 2"),
        ("u,v,w\n1,NA,2", "line 2"),
        ("1,,2", "empty cell"),
        ("1.234;0,5", "ambiguous"),
        ("1.234,5;2", "not a number"),
    ],
)
def test_bad_text_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "state.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_state(ODE, str(tmp_path / "state.txt"))


def write_h5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_netcdf3(path, **arrays):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            axes = [f"{name}{i}" for i in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, "d", axes)[:] = values


WRITERS = {
    ".npz": np.savez,
    ".mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    ".h5": write_h5,
    ".nc": write_netcdf3,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_formats(ks, tmp_path, suffix):
    path, t = tmp_path / f"data{suffix}", np.array([0, 0.1, 0.5, 0.6, 2])
    wave, path_states = np.sin(2 * np.pi * np.arange(25) / 25), np.stack([t**2, -t])
    WRITERS[suffix](path, a=wave, b=2 * wave, t=t, y=path_states)
    assert read_state(ks, f"{path}:b").modes[1] == pytest.approx(-1j)
    with pytest.raises(InputError, match="pick one"):
        read_state(ks, str(path))
    samples = read_guess(ODE, str(path))
    times, states = samples.times, samples.modes
    assert np.array_equal(times, t) and np.array_equal(states.real, path_states.T)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=r"truncated|no column"):
        read_state(ks, f"{path}:b")


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "state.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="unreadable"):
        read_state(ODE, str(tmp_path / "state.npy"))


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("columns", [[1], [0, 1]])
def test_fields_with_or_without_x_and_the_repeated_end(ks, tmp_path, closed, columns):
    x = np.arange(20 + closed) * 22 / 20
    np.savetxt(tmp_path / "u.dat", np.stack([x, np.cos(2 * np.pi * x / 22)], axis=1)[:, columns])
    assert read_state(ks, str(tmp_path / "u.dat")).modes[:3].tolist() == pytest.approx([0, 0.5, 0])


def test_guess_columns_by_name_and_unordered_times(tmp_path):
    path = tmp_path / "guess.csv"
    path.write_text("v,note,u,time\n" + "".join(f"{-i},7,{i},{i * i}\n" for i in range(5)))
    samples = read_guess(ODE, f"{path}:time,u,v")
    times, states = samples.times, samples.modes
    assert times[-1] == 16 and states[-1].real.tolist() == [4, -4]
    path.write_text("0 1 1\n2 1 2\n1 1 3\n3 1 4\n")
    with pytest.raises(InputError, match="row 3"):
        read_guess(ODE, str(path))
