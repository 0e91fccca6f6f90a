"""The layouts of Channelflow's four formats: .nc, .h5, .ff and .asc.

All hold Nd components on Nx × Ny × Nz points, where y_j = cos(jπ / (Ny - 1)) falls from the wall
b to the wall a. A field may be spectral in x and z, as the amplitudes of exp(i k·x) for k_z ≥ 0,
and in y, as the coefficients of the Chebyshev polynomials.
"""

import math
import re
import struct
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from torchorb.errors import InputError
from torchorb.io.arrays import MAX_TEXT_BYTES
from torchorb.io.hdf5_guard import require_walkable
from torchorb.io.netcdf import read_attributes, read_dataset
from torchorb.io.text_table import decode, read_tables
from torchorb.spaces.walls.polynomials import chebyshev_points

VELOCITIES = "Velocity_X", "Velocity_Y", "Velocity_Z"
MOST_POINTS = 256  # per axis, which bounds the memory that a header can ask for at 400 MB
_BOX = "Lx", "Lz", "a", "b"
_COUNTS = "Nx", "Ny", "Nz", "Nd"
_BINARY_HEADER = struct.Struct(">3i4i2c4dc")  # version, counts, two states, box, "is padded"
_TEXT_TITLE = "Channelflow FlowField data"
_HEADER_BYTES = 2**13  # ten times the header of an .asc file, or a whole .geom file


class Field(NamedTuple):
    """A velocity field as one of Channelflow's files gives it."""

    u: np.ndarray
    """(3, x, y, z) values, with y rising."""
    box: tuple[float, ...]
    """Lx, Lz, and the walls a and b."""
    is_order_declared: bool = True
    """Whether the file itself says in which order its numbers stand."""


def _grid(counts: list[float] | tuple[float, ...]) -> tuple[int, int, int]:
    """Check Nx, Ny, Nz and Nd before anything of that size is read."""
    x, y, z, components = counts
    if components != 3:
        raise InputError(f"it has {components:g} components, and a velocity field has 3")
    if not all(count in range(2, MOST_POINTS + 1) for count in (x, y, z)):
        raise InputError(
            f"its grid is {x:g} × {y:g} × {z:g}, and an axis may have 2 to {MOST_POINTS} points"
        )
    return int(x), int(y), int(z)


def _values(data: np.ndarray, grid: tuple[int, int, int], is_series_in_y: bool) -> np.ndarray:
    """(3, y, x, z) as stored, complex if spectral in x and z -> (3, x, y, z) with y rising."""
    if not np.isfinite(data).all():
        raise InputError("it holds NaN or infinity")
    with np.errstate(all="ignore"):  # damage can overflow, which the caller refuses
        if np.iscomplexobj(data):
            data = np.fft.irfft2(data, grid[::2], norm="forward")
        if is_series_in_y:
            degrees = np.arange(grid[1])
            polynomials = np.cos(np.outer(degrees, degrees) * np.pi / degrees[-1])
            data = (polynomials @ data.reshape(3, grid[1], -1)).reshape(data.shape)
    return data[:, ::-1].swapaxes(1, 2)


def _binary(path: Path) -> Field:
    """An .ff file is big-endian. A padded spectral one leaves out the modes that are dealiased."""
    with path.open("rb") as file:
        header = file.read(_BINARY_HEADER.size)
    if len(header) < _BINARY_HEADER.size:
        raise InputError("it is truncated within its header")
    parts = _BINARY_HEADER.unpack(header)
    in_plane, in_y, is_padded = parts[7], parts[8], parts[13]
    if not {in_plane, in_y} <= {b"S", b"P"} or is_padded not in (b"0", b"1"):
        raise InputError("its header is not that of an .ff file of Channelflow 0.9.16 or later")
    nx, ny, nz = grid = _grid(parts[3:7])
    rows, columns = np.arange(nx), nz // 2 + 1
    if in_plane == b"S" and is_padded == b"1":
        highest = 2 * (nx // 6)
        rows, columns = np.r_[: highest + 1, nx - highest : nx], nz // 3 + 1
    shape = 3, ny, len(rows), 2 * columns
    if (size := path.stat().st_size) != (expected := len(header) + 8 * math.prod(shape)):
        raise InputError(
            f"it is truncated or damaged: it has {size} bytes, and its header calls for {expected}"
        )
    stored = np.fromfile(path, ">f8", offset=len(header)).astype(float).reshape(shape)
    if in_plane == b"P":  # each row has the spare entries of an FFT in place
        return Field(_values(stored[..., :nz], grid, in_y == b"S"), parts[9:13])
    spectra = np.zeros((3, ny, nx, nz // 2 + 1), complex)
    spectra[:, :, rows, :columns] = stored.view(complex)
    return Field(_values(spectra, grid, in_y == b"S"), parts[9:13])


def _head(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(_HEADER_BYTES))


def _numbers(path: Path, shape: tuple[int, ...], source: str) -> np.ndarray:
    """The numbers of a text file, row by row, which must be as many as `source` says."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"text is limited to {MAX_TEXT_BYTES >> 20} MiB; use .ff or .nc")
    tables = [table.values for table in read_tables(path.read_bytes())]
    for values in tables:
        if values.size == math.prod(shape):
            return values.reshape(shape)
    raise InputError(
        f"it holds {tables[0].size} numbers, and {source} calls for {math.prod(shape)}"
    )


def _number(text: str, name: str) -> float:
    try:
        return float(text.lower().replace("d", "e").replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise InputError(f"{name} is {text!r}, which is not a number") from None


def _text_with_header(path: Path) -> Field:
    """Channelflow 2 writes lines `% names == values`, and then loops over (component, y, x, z)."""
    entries: dict[str, str] = {}
    for names, values in re.findall(r"%([\w \t]+)==([^\r\n]*)", _head(path)):
        entries |= dict(zip(names.split(), values.split(), strict=False))
    states = [entries.get(name, "")[:1] for name in ("xzstate", "ystate")]
    if not {*_COUNTS, *_BOX} <= set(entries) or not set(states) <= {"S", "P"}:
        raise InputError("its header does not give the states, the grid and the box")
    nx, ny, nz = grid = _grid([_number(entries[name], name) for name in _COUNTS])
    if states[0] == "S":
        data = _numbers(path, (3, ny, nx, nz // 2 + 1, 2), "its header") @ np.array([1, 1j])
    else:
        data = _numbers(path, (3, ny, nx, nz), "its header")
    box = tuple(_number(entries[name], name) for name in _BOX)
    return Field(_values(data, grid, states[1] == "S"), box)


def _text_with_geometry(path: Path, geometry: Path) -> Field:
    """Channelflow 1 loops over (x, y, z, component), and puts lines `value %name` in a .geom."""
    entries = {"a": "-1", "b": "1"}
    entries |= {name: value for value, name in re.findall(r"(\S+)[ \t]*%\s*(\w+)", _head(geometry))}
    if missing := [name for name in (*_COUNTS, *_BOX) if name not in entries]:
        raise InputError(f"{geometry.name} has no line `VALUE %{missing[0]}`")
    given = {name: _number(entries[name], f"{name} in {geometry.name}") for name in _COUNTS + _BOX}
    u = _numbers(path, (*_grid([given[name] for name in _COUNTS]), 3), geometry.name)
    return Field(np.moveaxis(u, -1, 0)[:, :, ::-1], tuple(given[name] for name in _BOX), False)


def _text(path: Path) -> Field | None:
    if _TEXT_TITLE in _head(path):
        return _text_with_header(path)
    if (geometry := path.with_suffix(".geom")).is_file():
        return _text_with_geometry(path, geometry)
    if path.suffix == ".asc":
        raise InputError(f"it has no header, so {geometry.name} must lie beside it")
    return None


def _netcdf(file: h5py.File, box: tuple[float, ...]) -> Field:
    """The arrays are on (Z, Y, X). They say what the grid is, as Nx and Nz may count padding."""
    misshapen = InputError("its fields are not on (Z, Y, X), at Chebyshev points in Y")
    shapes = {file[name].shape for name in VELOCITIES}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 3 or 0 in shape:
        raise misshapen
    _grid((*shape[::-1], 3))
    y = read_dataset(file, "Y")
    if y.shape != shape[1:2] or not np.allclose(
        np.sort(y), box[2] + (box[3] - box[2]) * (chebyshev_points(len(y)) + 1) / 2, 0, 1e-5
    ):
        raise misshapen
    return Field(np.stack([read_dataset(file, n).T for n in VELOCITIES])[:, :, np.argsort(y)], box)


def _hdf5(file: h5py.File, box: tuple[float, ...]) -> Field:
    """data/u is stored as (component, x, y, z), though Channelflow 2 declares z before x."""
    attributes = read_attributes(file)
    nx, ny, nz = _grid([float(attributes[name]) for name in _COUNTS])
    if (shape := file["data/u"].shape) not in ((3, nx, ny, nz), (3, nz, ny, nx)):
        raise InputError(f"data/u has shape {shape}, and its grid is {nx} × {ny} × {nz}")
    u = read_dataset(file, "data/u").astype(float).reshape(3, nx, ny, nz)
    return Field(u[:, :, ::-1], box, False)


def _hierarchical(path: Path, picks: list[str]) -> Field | None:
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            if VELOCITIES[0] in file and not picks:
                read = _netcdf
            elif "data/u" in file and "geom" in file and picks in ([], ["u"], ["data/u"]):
                read = _hdf5
            else:
                return None
            attributes = read_attributes(file)
            return read(file, tuple(float(attributes[name]) for name in _BOX))
    except InputError:
        raise
    except (OSError, RuntimeError):
        return None  # whoever reads it next says why
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"not a whole Channelflow field ({error})") from None


def stored_field(path: Path, picks: list[str]) -> Field | None:
    """Read a file in any of the formats; None if it, or what is picked of it, is something else."""
    if h5py.is_hdf5(path):
        return _hierarchical(path, picks)
    if picks:
        return None
    if path.suffix == ".ff":
        return _binary(path)
    if path.suffix == ".geom":
        raise InputError(f"it holds only the grid; give {path.with_suffix('.asc').name}")
    return _text(path) if path.suffix in (".asc", ".txt", ".dat") else None
