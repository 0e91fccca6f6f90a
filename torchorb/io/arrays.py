"""Opening a user's data file, of whatever format, as named arrays."""

import math
import zipfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from torchorb.errors import InputError
from torchorb.io.hdf5_guard import require_walkable
from torchorb.io.netcdf import MAX_ARRAY_BYTES, read_dataset
from torchorb.io.text_table import Table, read_tables

MAX_TEXT_BYTES = 2**26  # parsing text takes many times its size in memory
_SPREADSHEET = "it is a spreadsheet (.xlsx, .xls or .ods); save the sheet as CSV"
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".h5", ".hdf5")


class Axis(NamedTuple):
    """A dimension of an array, as its file describes it."""

    name: str
    values: np.ndarray | None


Axes = dict[str, tuple[Axis, ...]]


@dataclass(frozen=True)
class Contents:
    """One reading of a file: its variables, or the columns of its one table."""

    arrays: dict[str, np.ndarray]
    table: np.ndarray | None = None
    reading: str = ""
    axes: Axes = field(default_factory=dict)

    @classmethod
    def of_table(cls, table: Table) -> "Contents":
        numbers = [str(i + 1) for i in range(table.values.shape[1])]
        names = table.names if table.names and len(set(table.names)) == len(numbers) else numbers
        return cls(dict(zip(names, table.values.T, strict=True)), table.values, table.reading)

    def find(self, name: str) -> str:
        """The key of a variable or column: by name, in any case or group, or by number from 1."""
        alike = [
            k
            for k in self.arrays
            if name.casefold() in (k.casefold(), k.casefold().rpartition("/")[2])
        ]
        if name in self.arrays or len(alike) == 1:
            return name if name in self.arrays else alike[0]
        if self.table is not None and name.isdecimal() and 1 <= int(name) <= self.table.shape[1]:
            return list(self.arrays)[int(name) - 1]
        raise InputError(f"it has no column or variable {name!r}; it has {self.listing()}")

    def pick(self, name: str) -> np.ndarray:
        return self.arrays[self.find(name)]

    def listing(self) -> str:
        names = list(self.arrays)
        return ", ".join([*names[:12], "..."] if len(names) > 12 else names)


def _is_placeholder(item: Any) -> bool:
    return b"not a netCDF variable" in bytes(np.bytes_(item.attrs.get("NAME", "")))


def _axis(file: h5py.File, dimension: Any, count: int) -> Axis:
    """An axis's name and values, from the HDF5 dimension scales that NetCDF-4 and Dedalus write."""
    scales = [each for each in dimension.values() if each.shape == (count,)]
    scale = next((s for s in scales if s.name.endswith("sim_time")), scales[0] if scales else None)
    if scale is None:
        return Axis(dimension.label, None)
    values = None if _is_placeholder(scale) else read_dataset(file, scale.name)
    return Axis(dimension.label or scale.name.rpartition("/")[2], values)


def _hdf5(path: Path, is_matlab: bool, axes: Axes) -> dict[str, np.ndarray]:
    require_walkable(path)
    arrays = {}
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if (
                isinstance(item, h5py.Dataset)
                and item.dtype.kind in "fiuc"
                and not _is_placeholder(item)
            ):
                if "DIMENSION_LIST" in item.attrs or "DIMENSION_LABELS" in item.attrs:
                    axes[name] = tuple(map(partial(_axis, file), item.dims, item.shape))
                values = read_dataset(file, name)
                for fill in np.ravel(item.attrs.get("_FillValue", [])):
                    values = np.where(values == fill, np.nan, values)
                values = values * item.attrs.get("scale_factor", 1) + item.attrs.get(
                    "add_offset", 0
                )
                arrays[name] = values.T if is_matlab else values
    return arrays


def _binary(path: Path, start: bytes, axes: Axes) -> dict[str, np.ndarray] | None:
    """Fills `axes` for the arrays whose dimensions have names."""
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(_SPREADSHEET)
    if start.startswith(b"\x93NUMPY"):
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        _require_small(mapped.nbytes)
        return {name: np.array(mapped[name]) for name in mapped.dtype.names or ()} or {
            "u": np.array(mapped)
        }
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
                raise InputError(_SPREADSHEET)
            _require_small(sum(item.file_size for item in archive.infolist()))
        with np.load(path, allow_pickle=False) as saved:
            return {name: np.asarray(saved[name]) for name in saved.files}
    if h5py.is_hdf5(path):
        return _hdf5(path, start.startswith(b"MATLAB"), axes)
    if start.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False, maskandscale=True) as file:
            arrays = {name: np.ma.filled(v[...], np.nan) for name, v in file.variables.items()}
            for name, variable in file.variables.items():
                if variable.dimensions != (name,):
                    axes[name] = tuple(Axis(each, arrays.get(each)) for each in variable.dimensions)
            return arrays
    if start.startswith(b"MATLAB") or path.suffix == ".mat":
        from scipy.io import loadmat, whosmat

        _require_small(sum(8 * math.prod(shape) for _, shape, _ in whosmat(path)))
        variables = {name: v for name, v in loadmat(path).items() if isinstance(v, np.ndarray)}
        return variables | {
            f"{name}/{part}": np.asarray(struct[part].item())
            for name, struct in variables.items()
            for part in (struct.size == 1 and struct.dtype.names) or ()
        }
    if path.suffix in _BINARY_SUFFIXES:
        raise InputError(f"it is truncated, or is not a {path.suffix} file")
    return None


def _require_small(size: int) -> None:
    if size > MAX_ARRAY_BYTES:
        raise InputError(f"its arrays are larger than the limit of {MAX_ARRAY_BYTES >> 30} GiB")


def read_contents(path: Path) -> list[Contents]:
    """Every valid reading of a file. The format is told from its first bytes."""
    axes: Axes = {}
    try:
        with path.open("rb") as file:
            start = file.read(8)
        arrays = _binary(path, start, axes)
    except InputError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"it is truncated, damaged or unreadable ({error})") from None
    if arrays is None:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"text is limited to {MAX_TEXT_BYTES >> 20} MiB; use .npy or .nc")
        return [Contents.of_table(table) for table in read_tables(path.read_bytes())]
    numeric = {name: values for name, values in arrays.items() if values.dtype.kind in "fiuc"}
    if not numeric:
        raise InputError("it holds no array of numbers")
    return [Contents(numeric, axes=axes)]
