"""Orbit files: NetCDF-4, described in docs/files.md. Reading one never runs code."""

import io
import json
import math
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.motions import Cycle, Wave
from torchorb.errors import InputError
from torchorb.io.atomic import safe_name, write_atomically
from torchorb.io.hdf5_guard import require_walkable
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.orbit import HISTORY, EndRecord, Orbit, Status
from torchorb.refinement.span_orbits import record_of
from torchorb.spaces.polynomials import positions

FORMAT_VERSION = 3
"""The newest that can be read. A file gets the oldest version that can hold it."""
MAX_ARRAY_BYTES = 2**32
MAX_DEGREE = 16
_NUMBERS = ("S", "s0", "J_arc", "defect", "arc_length")
_OPTIONAL = {
    "origin": ("from", str),
    "destination": ("to", str),
    "shift": ("shift", float),
    "advice": ("advice", str),
    "symmetry": ("symmetry", str),
    "family_dimension": ("family_dimension", int),
    "seconds": ("seconds", float),
    "error": ("error", float),
    "device": ("device", str),
}


def _add_state_axes(
    file: Any, shape: tuple[int, ...], domain: tuple[float, ...], walls: tuple[bool, ...]
) -> tuple[str, ...]:
    names = (*["component"] * (len(shape) - len(domain)), *"xyz"[: len(domain)])
    for name, count in zip(names, shape, strict=True):
        axis, file.dimensions[name] = "xyz".find(name), count
        data = np.arange(count) if axis < 0 else positions(count, domain[axis], walls[axis])
        file.create_variable(name, (name,), data=data - (name == "y" and len(domain) == 3))
    if any(walls):
        file.attrs["walls"] = json.dumps(walls)
    return names


def _add_header(
    file: Any, system: str, parameters: dict[str, float], domain: Any, format_version: int = 1
) -> None:
    file.attrs["format_version"] = format_version
    file.attrs["torchorb_version"] = version("torchorb")
    file.attrs["system"] = system
    file.attrs["parameters"] = json.dumps(parameters)
    file.attrs["domain"] = json.dumps(domain)


def _version_for(orbit: Orbit) -> int:
    if orbit.ends or len(orbit.domain) == 3:
        return 3
    is_square = len(set(orbit.u.shape[orbit.u.ndim - len(orbit.domain) :])) <= 1
    is_plain = orbit.edges is None and is_square and not any(orbit.walls)
    return 1 if is_plain and orbit.status != Status.NEAR_MISS else 2


def _write_end(
    group: Any, record: EndRecord, domain: tuple[float, ...], walls: tuple[bool, ...]
) -> None:
    group.attrs["kind"], group.attrs["motion"] = record.kind, json.dumps(record.motion)
    group.dimensions["t"] = len(record.times)
    group.create_variable("t", ("t",), data=record.times)
    axes = _add_state_axes(group, record.u.shape[1:], domain, walls)
    group.create_variable("u", ("t", *axes), data=record.u)


def write_motion(end: Wave | Cycle, path: Path) -> None:
    system, space, buffer = end.system, end.system.space(), io.BytesIO()
    is_wave = isinstance(end, Wave)
    names = ("speed", "frequency") if is_wave else ("period", "shift")
    values = end.eigenvalues if isinstance(end, Wave) else end.multipliers
    with h5netcdf.File(buffer, "w") as file:
        _add_header(file, system.name, system.parameters, space.domain, 3)
        _write_end(file, record_of(end), space.domain, space.walls)
        for name in ("label", "energy", "unstable_dimension", "defect", "error", *names):
            file.attrs[name] = getattr(end, name)
        file.dimensions[kind := "eigenvalue" if is_wave else "multiplier"] = len(values)
        file.create_variable(f"{kind}_real", (kind,), data=values.real)
        file.create_variable(f"{kind}_imag", (kind,), data=values.imag)
    write_atomically(path, buffer.getvalue())


def _read_end(group: h5py.Group) -> EndRecord:
    kind, motion = (_attribute(group.attrs[name]) for name in ("kind", "motion"))
    u, times = (read_dataset(group, name).astype(float) for name in ("u", "t"))
    if kind not in ("equilibrium", "wave", "cycle") or not np.isfinite(u).all():
        raise InputError("an end is no finite equilibrium, wave or cycle")
    elements, spare = divmod(len(times) - 1, ElementMesh.degree)
    is_ring = elements % 2 == 1 and elements > 1 and not spare and (np.diff(times) > 0).all()
    if times.shape != u.shape[:1] or times[0] != 0 or (kind == "cycle" and not is_ring):
        raise InputError("a cycle's times are not the nodes of an odd number of elements from zero")
    return EndRecord(kind, u, times, dict(json.loads(motion)))


def read_motion(path: Path) -> EndRecord | None:
    """None unless the file is that of a wave or a cycle."""
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            is_one = "format_version" in file.attrs and "motion" in file.attrs
            return _read_end(file) if is_one else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, IndexError):
        return None  # whoever reads it next says why


def read_own_state(path: Path) -> tuple[np.ndarray, tuple[float, ...]]:
    """The first state in the file of an equilibrium, a wave or a cycle, and its domain."""
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            u, domain = read_dataset(file, "u"), json.loads(_attribute(file.attrs["domain"]))
            return u[0] if "motion" in file.attrs else u, tuple(map(float, domain))
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"{path}: not a file of an orbit or a state that torchorb wrote") from None


def write_orbit(orbit: Orbit, path: Path, *, replace: bool = False) -> None:
    # HDF5 handles a full disk badly, so the file is built in memory.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        _add_header(file, orbit.system, orbit.parameters, orbit.domain, _version_for(orbit))
        file.attrs["mesh"] = orbit.mesh
        if orbit.edges is not None:
            file.attrs["degree"] = (orbit.M - 1) // (len(orbit.edges) - 1)
        file.attrs["parameter_errors"] = json.dumps(orbit.parameter_errors)
        file.attrs["unstable_dimensions"] = json.dumps(orbit.unstable_dimensions)
        if orbit.names:
            file.attrs["names"] = json.dumps(orbit.names)
        file.attrs["status"] = str(orbit.status)
        file.attrs["settings"] = json.dumps(orbit.settings)
        for name in _NUMBERS:
            file.attrs[name] = float(getattr(orbit, name))
        for name, (key, kind) in _OPTIONAL.items():
            if getattr(orbit, name) != "":
                file.attrs[key] = kind(getattr(orbit, name))
        file.dimensions["s"] = len(orbit.u)
        file.create_variable("s", ("s",), data=orbit.s)
        axes = ("s", *_add_state_axes(file, orbit.u.shape[1:], orbit.domain, orbit.walls))
        file.create_variable("u", axes, data=orbit.u)
        if orbit.guess is not None:
            file.create_variable("guess", axes, data=orbit.guess)
        for name, values in orbit.observables.items():
            file.create_variable(f"mean_{safe_name(name)}", ("s",), data=values)
        for name, record in zip(("origin", "destination"), orbit.ends or (), strict=False):
            _write_end(file.create_group(name), record, orbit.domain, orbit.walls)
        if len(orbit.history):
            file.dimensions["check"] = len(orbit.history)
            for name in HISTORY.names or ():
                file.create_variable(f"history_{name}", ("check",), data=orbit.history[name])
    write_atomically(path, buffer.getvalue(), replace=replace)


def write_equilibrium(state: Equilibrium, path: Path) -> None:
    system, buffer = state.system, io.BytesIO()
    domain = system.space().domain
    with h5netcdf.File(buffer, "w") as file:
        _add_header(file, system.name, system.parameters, domain)
        file.attrs["label"], file.attrs["energy"] = state.label, state.energy
        file.attrs["unstable_dimension"] = state.unstable_dimension
        axes = _add_state_axes(file, state.u.shape, domain, system.space().walls)
        file.create_variable("u", axes, data=state.u)
        file.dimensions["eigenvalue"] = len(state.eigenvalues)
        file.create_variable("growth_rate", ("eigenvalue",), data=state.eigenvalues.real)
        file.create_variable("frequency", ("eigenvalue",), data=state.eigenvalues.imag)
    write_atomically(path, buffer.getvalue())


def read_dataset(file: h5py.Group, name: str) -> np.ndarray:
    """A numeric array that is stored in this very file and fits in memory."""
    dataset = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
        raise InputError(f"it holds no array {name!r}")
    if dataset.dtype.kind not in "fiuc" or dataset.shape is None:
        raise InputError(f"{name!r} is not an array of numbers")
    if 8 * math.prod(dataset.shape) > MAX_ARRAY_BYTES:
        raise InputError(f"{name!r} is larger than the limit of {MAX_ARRAY_BYTES >> 30} GiB")
    return np.asarray(dataset[()])


def _attribute(value: Any) -> Any:
    if isinstance(value, h5py.Empty) or np.size(value) != 1:
        return ""
    value = np.asarray(value).item()
    return value.decode() if isinstance(value, bytes) else value


def _edges(file: h5py.File, attrs: dict[str, Any], u: np.ndarray) -> np.ndarray | None:
    """The edges of the elements, once the rows are known to be their nodes."""
    if (kind := attrs.get("mesh", "rational")) == "rational":
        return None
    if kind != "elements":
        raise InputError(f"its mesh {kind!r} is neither 'rational' nor 'elements'")
    degree, times = attrs["degree"], read_dataset(file, "s").astype(float)
    if degree not in range(2, MAX_DEGREE + 1):
        raise InputError(f"its degree is {degree}, not a whole number from 2 to {MAX_DEGREE}")
    degree = int(degree)
    if times.shape != (len(u),) or (len(u) - 3) % degree or len(u) < 2 * degree + 3:
        raise InputError(f"its {len(u)} rows are not two or more elements of degree {degree}")
    edges = times[1:-1:degree].copy()
    if not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise InputError("the edges of its elements do not rise")
    nodes = ElementMesh.single(edges, degree).times()[0].numpy()
    slack = 1e-9 * np.diff(edges).repeat(degree) + 1e-14 * abs(nodes[1:])
    if not (abs(nodes - times[1:-1])[1:] <= slack).all():
        raise InputError("its times are not the Gauss-Lobatto nodes of its elements")
    return edges


def _read(file: h5py.File) -> Orbit:
    attrs = {key: _attribute(value) for key, value in file.attrs.items()}
    if float(attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"it has the newer format version {attrs['format_version']}, and this torchorb reads "
            f"up to {FORMAT_VERSION}; upgrade torchorb"
        )
    numbers = {name: float(attrs[name]) for name in _NUMBERS}
    u = read_dataset(file, "u").astype(float)
    if u.ndim < 2 or len(u) < 4 or not u.size:
        raise InputError(f"u has shape {u.shape}, not (M + 2, state...)")
    if not (0 < numbers["S"] < math.inf and math.isfinite(numbers["s0"])):
        raise InputError(f"S = {numbers['S']} and s0 = {numbers['s0']} are not a time grid")
    columns = [f"history_{name}" for name in HISTORY.names or ()]
    history = np.zeros(0, HISTORY)
    if all(column in file for column in columns):
        table = np.stack([read_dataset(file, column) for column in columns], axis=-1)
        history = unstructured_to_structured(table, HISTORY)
    guess = read_dataset(file, "guess") if "guess" in file else None
    names = json.loads(attrs.get("names", "[]"))
    domain = tuple(map(float, json.loads(attrs.get("domain", "[]"))))
    walls = tuple(map(bool, json.loads(attrs.get("walls", "[]"))))
    count = u.shape[1] if u.ndim > 1 + len(domain) else 1
    if not isinstance(names, list) or len(names) not in (0, count):
        raise InputError(f"its names are not a list of {count}, one for each component")
    if len(walls) not in (0, len(domain)):
        raise InputError("its walls do not fit its domain")
    return Orbit(
        u=u,
        names=tuple(map(str, names)),
        edges=_edges(file, attrs, u),
        parameter_errors={
            name: float(value)
            for name, value in json.loads(attrs.get("parameter_errors", "{}")).items()
        },
        system=str(attrs["system"]),
        parameters={name: float(value) for name, value in json.loads(attrs["parameters"]).items()},
        status=Status(attrs["status"]),
        unstable_dimensions=tuple(map(int, json.loads(attrs.get("unstable_dimensions", "[]")))),
        domain=domain,
        walls=walls,
        settings=dict(json.loads(attrs.get("settings", "{}"))),
        history=history,
        ends=(_read_end(file["origin"]), _read_end(file["destination"]))
        if "origin" in file
        else None,
        guess=guess if guess is not None and guess.shape == u.shape else None,
        observables={n[5:]: read_dataset(file, n) for n in file if n.startswith("mean_")},
        **numbers,  # type: ignore[arg-type]
        **{name: kind(attrs[key]) for name, (key, kind) in _OPTIONAL.items() if key in attrs},
    )


def is_orbit_file(path: Path) -> bool:
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            return "format_version" in file.attrs and "S" in file.attrs
    except (OSError, InputError, RuntimeError, KeyError):  # whoever reads it next says why
        return False


def read_orbit(path: Path) -> Orbit:
    if not path.is_file():
        raise InputError(
            f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}"
        )
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            orbit = _read(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: not an orbit file: it lacks {error}") from None
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: truncated, damaged or not an orbit file ({error})") from None
    orbit.file = path
    return orbit
