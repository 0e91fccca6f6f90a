"""Exchanging velocity fields with Channelflow, whose files are in `channelflow_formats`."""

import math
from pathlib import Path

import numpy as np

from torchorb.errors import InputError
from torchorb.io.atomic import write_atomically
from torchorb.io.channelflow_formats import VELOCITIES, Field, stored_field
from torchorb.io.netcdf import Group, encode
from torchorb.runtime.devices import CPU
from torchorb.spaces.walls import polynomials

_SLIP = 1e-3  # of the top speed; more at a wall is not the rounding of a few digits
_DIVERGENCE = 0.1  # of the gradient; numbers in a wrong order give about one, and rounding little


def _across(kind: str, count: int, points: int) -> np.ndarray:
    return polynomials.matrix(kind, count, points, CPU).numpy()


def _divergence(u: np.ndarray, domain: tuple[float, ...]) -> float:
    """|∇·u| over the size of its three terms, for (3, x, y, z) values with y rising."""
    terms, count = [], u.shape[2]
    for axis, values in enumerate(u):
        if axis == 1:
            series = _across("from_chebyshev", count, count) @ polynomials.derivative(count)
            slope = series @ _across("to_chebyshev", count, count)
        else:
            slope = _across("periodic", values.shape[axis], 1) * 2 / domain[axis]
        terms.append(np.moveaxis(np.moveaxis(values, axis, -1) @ slope, -1, axis))
    # All three terms vanish in a parallel flow, which leaves only the velocity as a scale.
    scale = max(np.linalg.norm(terms), _SLIP * np.linalg.norm(u), np.finfo(float).tiny)
    return float(np.linalg.norm(sum(terms)) / scale)


def _require_fit(field: Field, domain: tuple[float, ...]) -> None:
    u, box = field.u, field.box
    if not np.allclose(box[2:], [-1, 1]):
        raise InputError(f"its walls are at y = {box[2]:g} and {box[3]:g}, not at ±1")
    if not np.allclose(box[:2], domain[::2], 1e-6, 0):
        raise InputError(f"its box differs; add -p Lx={box[0]!r} -p Lz={box[1]!r}")
    if not np.isfinite(speed := abs(u).max()):
        raise InputError("it holds NaN or infinity")
    if not field.is_order_declared and speed and _divergence(u / speed, domain) > _DIVERGENCE:
        raise InputError(
            "its divergence is not zero, so its numbers are not in Channelflow's order"
        )
    if abs(u[:, :, [0, -1]]).max() > _SLIP * speed:
        raise InputError("it slips at the walls; give the deviation from the base flow")


def read_field(path: Path, picks: list[str], domain: tuple[float, ...]) -> np.ndarray | None:
    """Read (3, x, y, z) values, with y rising; None if the file is not one of Channelflow's."""
    if field := stored_field(path, picks):
        _require_fit(field, domain)
    return field.u if field else None


def _on_more_points(u: np.ndarray, grid: tuple[int, int, int]) -> np.ndarray:
    """The same (3, x, y, z) field, which has no Nyquist modes, on a grid that is no coarser."""
    for axis in (1, 3):
        spectra = np.fft.rfft(u, axis=axis, norm="forward")
        u = np.fft.irfft(spectra, grid[axis - 1], axis, norm="forward")
    count = u.shape[2]
    return (_across("from_chebyshev", count, count) @ _across("to_chebyshev", count, grid[1])).T @ u


def write_field(u: np.ndarray, domain: tuple[float, ...], path: Path) -> None:
    """Write (3, x, y, z) values, with y rising, as a NetCDF field that Channelflow can evolve.

    Its solver needs an odd Ny, and keeps only the modes with |k| ≤ N/3 - 1 along x and z. So N is
    the least multiple of 6 that keeps all of u. As in Channelflow's own files, the attributes
    give that N, and the arrays have 2N/3 points.
    """
    nx, nz = (6 * math.ceil(count / 4) for count in u.shape[1::2])
    counts = nx, u.shape[2] | 1, nz
    u = _on_more_points(u, (2 * nx // 3, counts[1], 2 * nz // 3))
    file = Group({"title": b"FlowField"})
    for axis, count, stored, length in zip("XYZ", counts, u.shape[1:], domain, strict=True):
        file.attributes[f"N{axis.lower()}"] = np.int32(count)
        if axis == "Y":
            file.add(axis, (axis,), -polynomials.chebyshev_points(stored))
        else:
            file.add(axis, (axis,), np.arange(stored) * length / stored)
    file.attributes |= {"Lx": domain[0], "Lz": domain[2], "a": -1.0, "b": 1.0}
    for name, values in zip(VELOCITIES, u[:, :, ::-1], strict=True):
        file.add(name, ("Z", "Y", "X"), values.T)
    write_atomically(path, encode(file))
