"""Channelflow's NetCDF fields: Velocity_X, _Y and _Z on (Z, Y, X), with y falling from b to a."""

from pathlib import Path

import h5py
import numpy as np

from torchorb.errors import InputError
from torchorb.io.atomic import write_atomically
from torchorb.io.hdf5_guard import require_walkable
from torchorb.io.netcdf import Group, encode, read_dataset
from torchorb.spaces.walls.polynomials import chebyshev_points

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
    """Write a velocity field, (3, x, y, z) with y rising, in Channelflow's format."""
    file = Group({"title": b"FlowField"})
    for axis, count, length in zip("XYZ", u.shape[1:], domain, strict=True):
        file.attributes[f"N{axis.lower()}"] = np.int32(count)
        places = -chebyshev_points(count) if axis == "Y" else np.arange(count) * length / count
        file.add(axis, (axis,), places)
    file.attributes |= {"Lx": domain[0], "Lz": domain[2], "a": -1.0, "b": 1.0}
    for name, values in zip(_NAMES, u[:, :, ::-1], strict=True):
        file.add(name, ("Z", "Y", "X"), values.T)
    write_atomically(path, encode(file))
