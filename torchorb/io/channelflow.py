"""Channelflow's NetCDF fields: Velocity_X, _Y and _Z on (Z, Y, X), with y falling from b to a."""

import io
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from torchorb.errors import InputError
from torchorb.io.atomic import write_atomically
from torchorb.io.hdf5_guard import require_walkable
from torchorb.io.orbit_file import read_dataset
from torchorb.spaces.polynomials import chebyshev_points

_NAMES = "Velocity_X", "Velocity_Y", "Velocity_Z"


def read_field(path: Path, domain: tuple[float, ...]) -> np.ndarray | None:
    """(3, x, y, z), with y rising; None if the file is of another kind.

    Channelflow may leave out the modes that it dealiases, so the arrays say what the grid is.
    """
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            if _NAMES[0] not in file:
                return None
            u = np.stack([read_dataset(file, name).T for name in _NAMES])
            y = read_dataset(file, "Y")
            box = [float(np.squeeze(file.attrs[name])) for name in ("Lx", "Lz", "a", "b")]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError):
        return None  # whoever reads it next says why
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a whole Channelflow field ({error})") from None
    if not np.allclose(box[2:], [-1, 1]):
        raise InputError(f"{path}: its walls are at y = {box[2]:g} and {box[3]:g}, not at ±1")
    if not np.allclose(box[:2], domain[::2], 1e-6, 0):
        raise InputError(f"{path}: its box differs; add -p Lx={box[0]!r} -p Lz={box[1]!r}")
    fits = u.ndim == 4 and u.size and y.shape == u.shape[2:3]
    if not fits or not np.allclose(np.sort(y), chebyshev_points(len(y)), 0, 1e-5):
        raise InputError(f"{path}: its fields are not on (Z, Y, X), at Chebyshev points in Y")
    u = u[:, :, np.argsort(y)]
    if abs(u[:, :, [0, -1]]).max() > 1e-3 * abs(u).max():
        raise InputError(f"{path}: it slips at the walls; give the deviation from the base flow")
    return u


def write_field(u: np.ndarray, domain: tuple[float, ...], path: Path) -> None:
    """From (3, x, y, z), with y rising."""
    counts, buffer = dict(zip("XYZ", u.shape[1:], strict=True)), io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["title"] = np.bytes_("FlowField")
        for (axis, count), length in zip(counts.items(), domain, strict=True):
            file.attrs[f"N{axis.lower()}"], file.dimensions[axis] = np.int32(count), count
            places = -chebyshev_points(count) if axis == "Y" else np.arange(count) * length / count
            file.create_variable(axis, (axis,), data=places)
        for name, value in {"Lx": domain[0], "Lz": domain[2], "a": -1.0, "b": 1.0}.items():
            file.attrs[name] = value
        for name, values in zip(_NAMES, u[:, :, ::-1], strict=True):
            file.create_variable(name, ("Z", "Y", "X"), data=values.T)
    write_atomically(path, buffer.getvalue())
