"""Finding a state, or a guess, in a user's file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.samples import Samples, clock_factor
from torchorb.io.arrays import Axis, Contents, read_contents
from torchorb.io.auto_solutions import is_solution_file, read_solution
from torchorb.io.channelflow import read_field
from torchorb.io.column_order import column_order
from torchorb.io.fitting import (
    Result,
    only_fit,
    own_state,
    real_array,
    samples_from_arrays,
    samples_from_table,
    state_from_array,
)
from torchorb.io.grids import Positions
from torchorb.io.orbit_file import is_orbit_file, read_motion, read_orbit
from torchorb.io.references import split_reference, split_snapshot
from torchorb.refinement.orbit import EndRecord, Orbit
from torchorb.spaces.base import States

_TIME_NAMES = ("t", "time", "times", "s")
_COORDINATES = ("x", "y", "z", "component")


def _is_time(axis: Axis) -> bool:
    return axis.name.casefold() in (*_TIME_NAMES, "sim_time")


def _arranged(
    system: System, contents: Contents, names: list[str]
) -> tuple[Axis | None, np.ndarray, Positions]:
    """Variables as one array (time, components, x, y), by the names of their dimensions.

    The time axis is left out, and None, where there is none.
    """
    keys, count = [contents.find(name) for name in names], len(system.space().resolution)
    if len({contents.arrays[key].shape for key in keys}) > 1:
        raise InputError(f"{', '.join(names)} differ in shape")
    axes = contents.axes.get(keys[0], ())
    clock = [i for i, axis in enumerate(axes) if _is_time(axis)][:1]
    spatial = sorted(
        (axis.name.casefold(), i)
        for i, axis in enumerate(axes)
        if axis.name.casefold() in ("x", "y", "z") and contents.arrays[keys[0]].shape[i] > 1
    )
    spatial_axes = [i for _, i in spatial] if len(spatial) == count else []
    parts = []
    for key in keys:
        values = np.moveaxis(
            contents.arrays[key],
            clock + spatial_axes,
            [0] * len(clock) + list(range(-len(spatial_axes), 0)),
        )
        parts.append(
            values.reshape(
                *values.shape[: len(clock)], *(n for n in values.shape[len(clock) :] if n > 1)
            )
        )
    positions = tuple(axes[i].values for i in spatial_axes)
    if not axes and count:
        given = [contents.arrays.get(name) for name in "xyz"[:count]]
        positions = tuple(
            x.squeeze() if x is not None and x.squeeze().ndim == 1 and name not in keys else None
            for name, x in zip("xyz", given, strict=False)
        )
    return axes[clock[0]] if clock else None, np.stack(parts, len(clock)), positions


def _series_in(contents: Contents) -> list[str]:
    """The arrays that may hold states: no coordinate, and no single number."""
    names = [name for name in contents.arrays if name not in _COORDINATES]
    names = [name for name in names if contents.arrays[name].size > 1] or list(contents.arrays)
    names = [name for name in names if name in contents.axes] or names
    return ["u"] if "u" in names and contents.table is None else names


def _named_components(system: System, contents: Contents) -> list[str]:
    """The variable of each of the system's names, in any case; none unless it has them all."""
    try:
        keys = [contents.find(name) for name in system.names]
    except InputError:
        return []
    return keys if len(set(keys)) == len(keys) else []


def _state_in(system: System, contents: Contents, picks: list[str]) -> States:
    (picks, snapshot), space = split_snapshot(picks), system.space()
    if space.resolution and "X" in contents.arrays and "x" not in contents.arrays:
        renamed = {"x" if name == "X" else name: v for name, v in contents.arrays.items()}
        contents = replace(contents, arrays=renamed)
    series = _series_in(contents)
    has_x = "x" in contents.arrays and len(space.resolution) == 1
    picks = picks or _named_components(system, contents)
    if not picks and (
        len(series) == 1 if contents.table is None else has_x and len(series) == space.components
    ):
        picks = series
    if picks:
        clock, values, positions = _arranged(system, contents, picks)
        if snapshot is not None or clock:
            values = values if clock else np.moveaxis(values, 1, 0)
            count = len(values)
            if (snapshot is None and count > 1) or not -count <= (snapshot or 0) < count:
                raise InputError(f"it holds {count} times; pick one as FILE:{picks[-1]}[-1]")
            values = values[snapshot or 0]
        return state_from_array(system, values.squeeze(), positions)
    if contents.table is not None:
        try:
            return state_from_array(system, contents.table, ())
        except InputError:
            if min(contents.table.shape) <= space.components + 1 or not space.resolution:
                raise
    raise InputError(f"it holds several series ({contents.listing()}); pick one as FILE:NAME")


def _bvp_solutions(contents: Contents) -> list[str]:
    """MATLAB's structs with a mesh x and states y, as bvp4c, bvp5c and ode45 return them."""
    meshes = [name[:-2] for name in contents.arrays if name.endswith("/x")]
    return [name for name in meshes if f"{name}/y" in contents.arrays]


def _leading_columns(system: System, contents: Contents, clocks: list[str]) -> Samples | None:
    """XPPAUT writes the time, the variables, and then any auxiliary quantities.

    Those are left out only if the columns before them follow f, so that no wrong table passes.
    """
    table, size = contents.table, system.space().components
    if table is None or system.space().resolution or min(table.shape) <= size + 1:
        return None
    if clocks and clocks != list(contents.arrays)[:1]:
        return None
    samples = samples_from_arrays(system, table[:, 0], table[:, 1 : size + 1])
    unwrapped = replace(samples, modes=system.space().unwrapped(samples.modes))
    if clock_factor(system, unwrapped, least_cosine=0.7) is None:
        raise InputError(
            f"it has {table.shape[1] - 1} columns after the time, {system.name} has {size} "
            f"components, and the first {size} do not follow f; pick them as FILE:TIME,A,B,..."
        )
    return samples


def _ordered_columns(system: System, contents: Contents, clocks: list[str]) -> Samples | None:
    """An ODE's table whose columns have none of its names, in the order in which they follow f."""
    table, names = contents.table, list(contents.arrays)
    if table is None and len(names) == 1:
        table, names = contents.arrays[names[0]], []
    space = system.space()
    if table is None or space.resolution or table.shape[1:] != (space.components + 1,):
        return None
    if len(table) <= table.shape[1] or len(clocks) > 1:  # its rows may be the series
        return None
    table, own = real_array(table), list(range(table.shape[1]))
    names = names or [str(column + 1) for column in own]
    clock = names.index(clocks[0]) if clocks and clocks[0] in names else None
    order = column_order(system, table, clock)
    columns = order or [own.pop(clock or 0), *own]
    samples = samples_from_arrays(system, table[:, columns[0]], table[:, columns[1:]])
    time, *components = (names[column] for column in columns)
    reading = f"took column {time} as the time and {', '.join(components)} as the components"
    if order and order != sorted(order):
        return replace(samples, remark=f"{reading}, since they follow f in that order")
    if not order and len(components) > 1:
        if clock:  # the file is evidently not laid out as the time and then the state
            raise InputError(
                f"nothing tells the order of {', '.join(components)}: they are not names of "
                f"{system.name}'s components, and follow f closely in no order; give it as "
                f"FILE:{time},{','.join(components)}"
            )
        cure = "no order follows f closely, so pick another as FILE:TIME,A,B,... if this is wrong"
        return replace(samples, remark=f"{reading}; {cure}")
    return samples


def _guess_in(system: System, contents: Contents, picks: list[str]) -> Samples:
    clocks = [name for name in contents.arrays if name.casefold() in _TIME_NAMES]
    named = [name for name in picks if name.casefold() not in _TIME_NAMES] or _series_in(contents)
    if (picks or len(named) == 1) and any(
        map(_is_time, contents.axes.get(contents.find(named[0]), ()) if contents.axes else ())
    ):
        clock, states, positions = _arranged(system, contents, named)
        if clock and clock.values is not None:
            return samples_from_arrays(system, clock.values, states, positions)
    if not picks and len(solved := _bvp_solutions(contents)) == 1:
        picks = solved
    if len(picks) == 1 and picks[0] in _bvp_solutions(contents):
        picks = [f"{picks[0]}/x", f"{picks[0]}/y"]
    if not picks and len(clocks) == 1 and (components := _named_components(system, contents)):
        picks = [*clocks, *components]
    if not picks and (ordered := _ordered_columns(system, contents, clocks)):
        return ordered
    if not picks and (leading := _leading_columns(system, contents, clocks)):
        return leading
    if not picks and len(clocks) == 1:
        others = [n for n, a in contents.arrays.items() if n not in clocks and a.size > 1]
        if contents.table is None:
            others = (
                ["u"]
                if "u" in others
                else [n for n in others if contents.arrays[n].squeeze().ndim > 1] or others
            )
        if contents.table is not None or len(others) == 1:
            picks = [*clocks, *others]
    if len(picks) > 1:
        times, *parts = (contents.pick(name).squeeze() for name in picks)
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{', '.join(picks[1:])} differ in shape")
        is_square = (
            parts[0].ndim == 2
            and len(set(parts[0].shape)) == 1
            and len(system.space().resolution) == 1
        )
        states = parts[0] if len(parts) == 1 else np.stack(parts, 1)
        positions = _arranged(system, contents, picks[1:])[2] if contents.table is None else ()
        samples = samples_from_arrays(system, times, states, positions)
        if is_square and len(parts) == 1 and clock_factor(system, samples, 0.5) is None:
            other = samples_from_arrays(system, times, states.T, positions)
            return other if clock_factor(system, other, 0.5) else samples
        return samples
    if picks or len(contents.arrays) == 1:
        return samples_from_table(system, contents.pick((picks or list(contents.arrays))[0]))
    if contents.table is not None:
        return samples_from_table(system, contents.table)
    raise InputError(
        f"it holds {contents.listing()}; pick the time and the state as FILE:TIME,STATE"
    )


def _auto_contents(table: np.ndarray) -> Contents:
    """An equilibrium is a solution with one time."""
    return Contents({"t": table[:, 0], "u": table[:, 1:]})


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    try:
        if not path.is_file():
            raise InputError("is a folder, not a file" if path.is_dir() else "no such file")
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _from_file(
    system: System,
    path: Path,
    picks: list[str],
    take: Callable[[System, Contents, list[str]], Result],
) -> Result:
    with _reading(path):
        if path.suffix == ".ff":
            raise InputError("a Channelflow field is read whole, as one state of a channel flow")
        if is_solution_file(path):
            return take(system, _auto_contents(read_solution(path, picks)), [])
        readings = read_contents(path)
        return only_fit({c.reading: partial(take, system, c, picks) for c in readings})


def read_state(system: System, reference: str) -> States:
    path, picks = split_reference(reference)
    if len(domain := system.space().domain) == 3:
        with _reading(path):
            if (u := read_field(path, picks, domain)) is not None:
                return own_state(system, u)
    if not is_orbit_file(path):
        return _from_file(system, path, picks, _state_in)
    if picks not in (["from"], ["to"]):
        raise InputError(f"{path} is an orbit; pick an end as {path}:from or {path}:to")
    orbit = fitting_orbit(system, read_orbit(path))
    return own_state(system, orbit.u[0 if picks == ["from"] else -1])


def read_end(reference: str) -> EndRecord | None:
    """A wave or a cycle: from its own file, or as an end of an orbit. None for anything else."""
    path, picks = split_reference(reference)
    if not path.is_file():
        return None
    if picks in (["from"], ["to"]) and is_orbit_file(path):
        ends = read_orbit(path).ends
        record = ends[picks == ["to"]] if ends else None
    else:
        record = None if picks else read_motion(path)
    return record if record and record.kind != "equilibrium" else None


def fitting_orbit(system: System, orbit: Orbit) -> Orbit:
    """The orbit itself, once it is known to be finite and of this system's shape."""
    try:
        own_state(system, real_array(orbit.u)[0])
        if orbit.domain and orbit.walls != system.space().walls:
            raise InputError(f"its walls are not those of {system.name}")
    except InputError as error:
        raise InputError(f"{orbit.file or 'the orbit'}: {error}") from None
    return orbit


def read_guess(system: System, reference: str) -> Orbit | Samples:
    path, picks = split_reference(reference)
    if is_orbit_file(path):
        return fitting_orbit(system, read_orbit(path))
    return _from_file(system, path, picks, _guess_in)
