"""Opening a user's data file, of whatever format, as named arrays."""

import math
import zipfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from torchorb.errors import InputError
from torchorb.io.orbit_file import MAX_ARRAY_BYTES, read_dataset
from torchorb.io.text_table import Table, read_tables

MAX_TEXT_BYTES = 2**26
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".h5", ".hdf5")


@dataclass(frozen=True)
class Contents:
    """One reading of a file: its variables, or the columns of its one table."""

    arrays: dict[str, np.ndarray]
    table: np.ndarray | None = None
    reading: str = ""

    @classmethod
    def of_table(cls, table: Table) -> "Contents":
        numbers = [str(i + 1) for i in range(table.values.shape[1])]
        names = table.names if table.names and len(set(table.names)) == len(numbers) else numbers
        return cls(dict(zip(names, table.values.T, strict=True)), table.values, table.reading)

    def pick(self, name: str) -> np.ndarray:
        """A variable or column by its name, or a column by its number from 1."""
        alike = [key for key in self.arrays if key.casefold() == name.casefold()]
        if name in self.arrays or len(alike) == 1:
            return self.arrays[name if name in self.arrays else alike[0]]
        if self.table is not None and name.isdecimal() and 1 <= int(name) <= self.table.shape[1]:
            return self.table[:, int(name) - 1]
        raise InputError(f"it has no column or variable {name!r}; it has {self.listing()}")

    def listing(self) -> str:
        names = list(self.arrays)
        return ", ".join(names[:12]) + ", ..." * (len(names) > 12)


def _hdf5(path: Path, is_matlab: bool) -> dict[str, np.ndarray]:
    arrays = {}
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            is_placeholder = b"not a netCDF variable" in bytes(
                np.bytes_(item.attrs.get("NAME", ""))
            )
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiuc" and not is_placeholder:
                values = read_dataset(file, name)
                for fill in np.ravel(item.attrs.get("_FillValue", [])):
                    values = np.where(values == fill, np.nan, values)
                values = values * item.attrs.get("scale_factor", 1) + item.attrs.get(
                    "add_offset", 0
                )
                arrays[name] = values.T if is_matlab else values
    return arrays


def _binary(path: Path, start: bytes) -> dict[str, np.ndarray] | None:
    if start.startswith(b"\x93NUMPY"):
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        _require_small(mapped.nbytes)
        return {name: np.array(mapped[name]) for name in mapped.dtype.names or ()} or {
            "u": np.array(mapped)
        }
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            _require_small(sum(item.file_size for item in archive.infolist()))
        with np.load(path, allow_pickle=False) as saved:
            return {name: np.asarray(saved[name]) for name in saved.files}
    if h5py.is_hdf5(path):
        return _hdf5(path, start.startswith(b"MATLAB"))
    if start.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False, maskandscale=True) as file:
            return {name: np.ma.filled(v[...], np.nan) for name, v in file.variables.items()}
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
    try:
        with path.open("rb") as file:
            start = file.read(8)
        arrays = _binary(path, start)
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
    return [Contents(numeric)]
