"""Orbit files: NetCDF-4, described in docs/files.md. Reading one never runs code."""

import json
import math
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.wave import Wave
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.io.atomic import safe_name, write_atomically
from torchorb.io.hdf5_guard import read_in_child, require_walkable
from torchorb.io.netcdf import Group, encode, read_attributes, read_dataset
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.end_records import record_of
from torchorb.refinement.orbit import HISTORY, EndRecord, Orbit, Status
from torchorb.spaces.walls.polynomials import positions

FORMAT_VERSION = 4
"""The newest that can be read. A file gets the oldest version that can hold it."""
MAX_DEGREE = 16  # above any that is written, so a greater one means a damaged file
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
    group: Group, shape: tuple[int, ...], domain: tuple[float, ...], walls: tuple[bool, ...]
) -> tuple[str, ...]:
    names = (*["component"] * (len(shape) - len(domain)), *"xyz"[: len(domain)])
    for name, count in zip(names, shape, strict=True):
        axis = "xyz".find(name)
        data = np.arange(count) if axis < 0 else positions(count, domain[axis], walls[axis])
        group.add(name, (name,), data - (name == "y" and len(domain) == 3))
    if any(walls):
        group.attributes["walls"] = json.dumps(walls)
    return names


@cache
def _own_version() -> str:
    return version("torchorb")


def _new_file(
    system: str, parameters: dict[str, float], domain: Any, format_version: int = 1
) -> Group:
    header = {
        "format_version": format_version,
        "torchorb_version": _own_version(),
        "system": system,
        "parameters": json.dumps(parameters),
        "domain": json.dumps(domain),
    }
    return Group(header)


def _new_state_file(system: System, format_version: int) -> Group:
    """With what `plot` needs to name the components, and `verify` to find the system again."""
    file = _new_file(system.name, system.parameters, system.space().domain, format_version)
    settings = {"source": system.source, "builtin": system.is_builtin, "dealias": system.dealias}
    file.attributes["settings"] = json.dumps(settings)
    if system.names:
        file.attributes["names"] = json.dumps(system.names)
    return file


def state_kind(attrs: dict[str, Any]) -> str | None:
    """What a file with these attributes holds, if it is an equilibrium, a wave or a cycle."""
    is_state = "format_version" in attrs and "label" in attrs and "S" not in attrs
    return str(attrs.get("kind", "equilibrium")) if is_state else None


def require_known_version(attrs: dict[str, Any]) -> None:
    if float(attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"it has the newer format version {attrs['format_version']}, and this torchorb reads "
            f"up to {FORMAT_VERSION}; upgrade torchorb"
        )


def _version_for(orbit: Orbit) -> int:
    if orbit.status == Status.NO_END:
        return 4
    if orbit.ends or len(orbit.domain) == 3:
        return 3
    is_square = len(set(orbit.u.shape[orbit.u.ndim - len(orbit.domain) :])) <= 1
    is_plain = orbit.edges is None and is_square and not any(orbit.walls)
    return 1 if is_plain and orbit.status != Status.NEAR_MISS else 2


def _add_end(
    group: Group, record: EndRecord, domain: tuple[float, ...], walls: tuple[bool, ...]
) -> None:
    group.attributes |= {"kind": record.kind, "motion": json.dumps(record.motion)}
    group.add("t", ("t",), record.times)
    axes = _add_state_axes(group, record.u.shape[1:], domain, walls)
    group.add("u", ("t", *axes), record.u)


def write_motion(end: Wave | Cycle, path: Path) -> None:
    system, space = end.system, end.system.space()
    is_wave = isinstance(end, Wave)
    names = ("speed", "frequency") if is_wave else ("period", "shift")
    values = end.eigenvalues if isinstance(end, Wave) else end.multipliers
    file = _new_state_file(system, 3)
    _add_end(file, record_of(end), space.domain, space.walls)
    for name in ("label", "energy", "unstable_dimension", "defect", "error", *names):
        file.attributes[name] = getattr(end, name)
    kind = "eigenvalue" if is_wave else "multiplier"
    file.add(f"{kind}_real", (kind,), values.real)
    file.add(f"{kind}_imag", (kind,), values.imag)
    write_atomically(path, encode(file))


def read_record(group: h5py.Group) -> EndRecord:
    attrs = read_attributes(group)
    kind, motion = attrs["kind"], attrs["motion"]
    u, times = (read_dataset(group, name).astype(float) for name in ("u", "t"))
    if kind not in ("equilibrium", "wave", "cycle") or not np.isfinite(u).all():
        raise InputError("an end is no finite equilibrium, wave or cycle")
    elements, spare = divmod(len(times) - 1, ElementMesh.degree)
    is_ring = elements % 2 == 1 and elements > 1 and not spare and (np.diff(times) > 0).all()
    if times.shape != u.shape[:1] or times[0] != 0 or (kind == "cycle" and not is_ring):
        raise InputError("a cycle's times are not the nodes of an odd number of elements from zero")
    return EndRecord(kind, u, times, dict(json.loads(motion)))


def read_motion(path: Path) -> EndRecord | None:
    """The wave or cycle in a file; None if the file holds something else."""
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            is_one = "format_version" in file.attrs and "motion" in file.attrs
            return read_record(file) if is_one else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, IndexError):
        return None  # whoever reads it next says why


def encode_orbit(orbit: Orbit) -> bytes:
    """The bytes of an orbit's file."""
    file = _new_file(orbit.system, orbit.parameters, orbit.domain, _version_for(orbit))
    attributes = file.attributes
    attributes["mesh"] = orbit.mesh
    if orbit.edges is not None:
        attributes["degree"] = (orbit.M - 1) // (len(orbit.edges) - 1)
    attributes["parameter_errors"] = json.dumps(orbit.parameter_errors)
    attributes["unstable_dimensions"] = json.dumps(orbit.unstable_dimensions)
    if orbit.names:
        attributes["names"] = json.dumps(orbit.names)
    attributes["status"] = str(orbit.status)
    attributes["settings"] = json.dumps(orbit.settings)
    for name in _NUMBERS:
        attributes[name] = float(getattr(orbit, name))
    for name, (key, kind) in _OPTIONAL.items():
        if getattr(orbit, name) != "":
            attributes[key] = kind(getattr(orbit, name))
    file.add("s", ("s",), orbit.s)
    axes = ("s", *_add_state_axes(file, orbit.u.shape[1:], orbit.domain, orbit.walls))
    file.add("u", axes, orbit.u)
    if orbit.guess is not None:
        file.add("guess", axes, orbit.guess)
    for name, values in orbit.observables.items():
        file.add(f"mean_{safe_name(name)}", ("s",), values)
    for name, record in zip(("origin", "destination"), orbit.ends or (), strict=False):
        file.groups[name] = Group()
        _add_end(file.groups[name], record, orbit.domain, orbit.walls)
    if len(orbit.history):
        for name in HISTORY.names or ():
            file.add(f"history_{name}", ("check",), orbit.history[name])
    return encode(file)


def write_orbit(orbit: Orbit, path: Path, *, replace: bool = False) -> None:
    write_atomically(path, encode_orbit(orbit), replace=replace)


def write_equilibrium(state: Equilibrium, path: Path) -> None:
    system, space = state.system, state.system.space()
    file = _new_state_file(system, 1)
    for name in ("label", "energy", "unstable_dimension"):
        file.attributes[name] = getattr(state, name)
    file.add("u", _add_state_axes(file, state.u.shape, space.domain, space.walls), state.u)
    file.add("growth_rate", ("eigenvalue",), state.eigenvalues.real)
    file.add("frequency", ("eigenvalue",), state.eigenvalues.imag)
    write_atomically(path, encode(file))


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
    attrs = read_attributes(file)
    entries = list(file)
    require_known_version(attrs)
    if held := state_kind(attrs):
        raise InputError(f"it holds the {held} {attrs['label']}, and not a connecting orbit")
    numbers = {name: float(attrs[name]) for name in _NUMBERS}
    u = read_dataset(file, "u").astype(float)
    if u.ndim < 2 or len(u) < 4 or not u.size:
        raise InputError(f"u has shape {u.shape}, not (M + 2, state...)")
    if not (0 < numbers["S"] < math.inf and math.isfinite(numbers["s0"])):
        raise InputError(f"S = {numbers['S']} and s0 = {numbers['s0']} are not a time grid")
    history = np.zeros(0, HISTORY)
    if all(f"history_{name}" in entries for name in HISTORY.names or ()):
        columns = [read_dataset(file, f"history_{name}") for name in HISTORY.names or ()]
        history = np.stack(columns, axis=-1).astype(float).view(HISTORY)[..., 0]
    guess = read_dataset(file, "guess") if "guess" in entries else None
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
        ends=(read_record(file["origin"]), read_record(file["destination"]))
        if "origin" in entries
        else None,
        guess=guess if guess is not None and guess.shape == u.shape else None,
        observables={n[5:]: read_dataset(file, n) for n in entries if n.startswith("mean_")},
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


def _read_unguarded(path: Path) -> Orbit:
    with h5py.File(path, "r") as file:
        orbit = _read(file)
    orbit.file = path
    return orbit


def read_orbit(path: Path) -> Orbit:
    if not path.is_file():
        raise InputError(
            f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}"
        )
    try:
        require_walkable(path)
        return _read_unguarded(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: not an orbit file: it lacks {error}") from None
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: truncated, damaged or not an orbit file ({error})") from None


def read_orbits(paths: Sequence[Path]) -> Iterator[Orbit]:
    """Read many orbit files, with one process to guard against damage in all of them."""
    done = 0
    while done < len(paths):
        for orbit in read_in_child(_read_unguarded, paths[done:]):
            done += 1
            yield orbit
        if done < len(paths):
            yield read_orbit(paths[done])  # which says what is wrong, if anything is
            done += 1
