"""Channelflow's formats, written here number by number from a flow that is known in closed form."""

import struct

import h5py
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import torchorb
from torchorb import InputError
from torchorb.io.channelflow import write_field
from torchorb.io.states import read_state

LX, LZ = 2 * np.pi / 1.14, 2 * np.pi / 2.5
NX, NY, NZ = 12, 9, 18


@pytest.fixture(scope="module")
def couette():
    return torchorb.load_system("couette")


def flow(nx, ny, nz):
    """(3, x, y, z) with y falling. It is solenoidal, does not slip, and has no symmetry."""
    x, y, z = np.meshgrid(
        np.arange(nx) * LX / nx,
        np.cos(np.pi * np.arange(ny) / (ny - 1)),
        np.arange(nz) * LZ / nz,
        indexing="ij",
    )
    phase = 2 * 1.14 * x - 2.5 * z + 0.3
    psi, slope = (1 - y**2) ** 2 * (2 + y), (1 - y**2) * (1 - 8 * y - 5 * y**2)
    u = slope * np.sin(phase) + (1 - y**2) * y * np.cos(7.5 * z + 1)
    return np.stack([u, -2 * 1.14 * psi * np.cos(phase), (1 - y**2) * np.sin(3 * 1.14 * x)])


def stored(states):
    """(3, y, x, z) values, or their spectra where a state is "S"."""
    data = flow(NX, NY, NZ).swapaxes(1, 2)
    if states[1] == "S":
        y = np.cos(np.pi * np.arange(NY) / (NY - 1))
        data = np.einsum("nj,cjxz->cnxz", np.linalg.inv(chebyshev.chebvander(y, NY - 1)), data)
    return np.fft.rfft2(data) / (NX * NZ) if states[0] == "S" else data


def binary(states="SS", padded="0", counts=(NX, NY, NZ, 3), box=(LX, LZ, -1, 1)):
    data = stored(states)
    if states[0] == "P":
        data = np.pad(data, [(0, 0)] * 3 + [(0, 2)], constant_values=7)
    else:
        data = data[:, :, [0, 1, 2, 3, 4, 8, 9, 10, 11], :7] if padded == "1" else data
        data = np.stack([data.real, data.imag], -1)
    header = struct.pack(">7i2s4d", 1, 1, 1, *counts, states.encode(), *box) + padded.encode()
    return header + data.astype(">f8").tobytes()


def write_h5(path, u, shape):
    with h5py.File(path, "w") as file:
        file["data/u"] = u.reshape(shape).astype(">f8")
        file["geom/y"] = np.cos(np.pi * np.arange(NY) / (NY - 1))
        file.attrs.update(Nx=NX, Ny=NY, Nz=NZ, Nd=3, Lx=LX, Lz=LZ, a=-1.0, b=1.0)


def write_asc(path, u):
    np.savetxt(path, u.ravel())
    entries = {"Nx": NX, "Ny": NY, "Nz": NZ, "Nd": 3, "Lx": LX, "Lz": LZ, "lx=Lx/(2pi)": 1 / 1.14}
    path.with_suffix(".geom").write_text("".join(f"{v!r}\t%{k}\n" for k, v in entries.items()))


def assert_is_the_flow(system, reference):
    u = system.to_physical(read_state(system, str(reference))).numpy()
    assert abs(u - flow(*u.shape[1:])[:, :, ::-1]).max() < 1e-12


@pytest.mark.parametrize("padded", "01")
@pytest.mark.parametrize("states", ["SS", "SP", "PS", "PP"])
def test_a_binary_field_in_any_state(couette, tmp_path, states, padded):
    (path := tmp_path / "u.ff").write_bytes(binary(states, padded))
    assert_is_the_flow(couette, path)


@pytest.mark.parametrize("pick", ["", ":u"])
@pytest.mark.parametrize(
    "shape", [(3, NX, NY, NZ), (3, NZ, NY, NX)], ids=["version 1", "version 2"]
)
def test_hdf5_holds_x_first_whatever_it_declares(couette, tmp_path, shape, pick):
    write_h5(path := tmp_path / "u.h5", flow(NX, NY, NZ), shape)
    assert_is_the_flow(couette, f"{path}{pick}")


def test_text_with_a_geometry_file(couette, tmp_path):
    write_asc(path := tmp_path / "u.asc", np.moveaxis(flow(NX, NY, NZ), 0, -1))
    assert_is_the_flow(couette, path)
    with pytest.raises(InputError, match=r"give u\.asc"):
        read_state(couette, str(path.with_suffix(".geom")))
    path.write_text(path.read_text().partition("\n")[2])
    with pytest.raises(InputError, match=r"5831 numbers, and u\.geom calls for 5832"):
        read_state(couette, str(path))
    path.with_suffix(".geom").unlink()
    with pytest.raises(InputError, match=r"u\.geom must lie beside it"):
        read_state(couette, str(path))


@pytest.mark.parametrize("states", ["SS", "PP"])
def test_text_with_a_header(couette, tmp_path, states):
    header = (
        f"Channelflow FlowField data\nxzstate == {states[0]}\n ystate == {states[1]}\n"
        f"Nx Ny Nz Nd == {NX} {NY} {NZ} 3 gridpoints\nLx Lz ==  {LX!r}  {LZ!r}\na  b  == -1.0 1.0"
    )
    data = stored(states).ravel()
    rows = np.c_[data.real, data.imag] if states == "SS" else data
    np.savetxt(path := tmp_path / "u.asc", rows, header=header, comments="% ")
    assert_is_the_flow(couette, path)


def test_numbers_in_another_order_are_refused(couette, tmp_path):
    u = flow(NX, NY, NZ)
    write_h5(tmp_path / "turned.h5", u.swapaxes(1, 3), (3, NZ, NY, NX))
    write_h5(tmp_path / "rising.h5", u[:, :, ::-1], u.shape)
    write_asc(tmp_path / "by_component.asc", u)
    for name in ("turned.h5", "rising.h5", "by_component.asc"):
        with pytest.raises(InputError, match="not in Channelflow's order"):
            read_state(couette, str(tmp_path / name))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "truncated within its header"),
        (binary()[:-8], "truncated or damaged"),
        (binary() + bytes(8), "truncated or damaged"),
        (binary()[12:], "header is not that of"),
        (binary(counts=(2**30, NY, NZ, 3)), "2 to 256 points"),
        (binary(counts=(NX, -NY, NZ, 3)), "2 to 256 points"),
        (binary(counts=(NX, NY, NZ, 1)), "has 1 components"),
        (binary(box=(LX, LZ, 0, 2)), "walls are at"),
        (binary(box=(6, LZ, -1, 1)), "-p Lx=6.0"),
        (binary()[:-8] + struct.pack(">d", np.nan), "NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_binary_field_is_refused(couette, tmp_path, content, message):
    (path := tmp_path / "u.ff").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_state(couette, str(path))


@pytest.mark.parametrize("grid", [(8, 10, 8), (10, 9, 14)])
def test_an_exported_field_lies_within_the_modes_that_channelflow_evolves(couette, tmp_path, grid):
    write_field(flow(*grid)[:, :, ::-1], (LX, 2.0, LZ), path := tmp_path / "u.nc")
    with h5py.File(path) as file:
        nx, ny, nz = (int(file.attrs[name][0]) for name in ("Nx", "Ny", "Nz"))
        u = np.stack([file[f"Velocity_{axis}"][...].T for axis in "XYZ"])
    assert ny % 2 == 1 and nx // 3 >= grid[0] // 2 and nz // 3 >= grid[2] // 2
    assert u.shape[1:] == (2 * (nx // 3), ny, 2 * (nz // 3))
    assert abs(u - flow(*u.shape[1:])).max() < 1e-12
    assert_is_the_flow(couette, path)
