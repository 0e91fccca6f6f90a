"""Making a state, or a guess, for a given system out of a user's file or array."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.samples import Samples, clock_factor
from torchorb.io.arrays import Contents, read_contents
from torchorb.io.auto_solutions import is_solution_file, read_solution
from torchorb.io.orbit_file import is_orbit_file, read_orbit
from torchorb.refinement.orbit import Orbit
from torchorb.spaces.base import States
from torchorb.spaces.fourier import MAX_POINTS

Result = TypeVar("Result")
_TIME_NAMES = ("t", "time", "times", "s")
_COORDINATES = ("x", "y", "component")


def split_reference(reference: str) -> tuple[Path, list[str]]:
    """ "file.csv:E1" -> the path, and the names picked from it."""
    name, colon, picks = reference.rpartition(":")
    if colon and not Path(reference).exists() and Path(name).exists():
        return Path(name), [pick.strip() for pick in picks.split(",")]
    return Path(reference), []


def _real(values: Any) -> np.ndarray:
    try:
        array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
        if np.iscomplexobj(array) and abs(array.imag).max() > 1e-12 * abs(array).max():
            raise InputError("it is complex; give real values in physical space")
        array = np.array(array.real, dtype=float)
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, InputError) else InputError("it is not an array of numbers")
        ) from None
    if not np.isfinite(array).all():
        raise InputError("it holds NaN or infinity")
    return array


def _is_grid(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) >= 4 and steps.min() > 0 and np.ptp(steps) < 0.05 * steps.mean()


def _without_repeated_end(fields: np.ndarray, dimensions: int) -> np.ndarray:
    """Drop a last point that repeats the first, if the periodic field is smoother without it."""

    def roughness(values: np.ndarray) -> float:
        spectrum = abs(np.fft.rfft(values))
        return float(spectrum[..., 3 * spectrum.shape[-1] // 4 :].max())

    repeats = np.allclose(fields[..., 0], fields[..., -1], 0, 1e-5 * abs(fields).max())
    if repeats and roughness(fields[..., :-1]) < 0.1 * roughness(fields):
        return fields[..., :-1] if dimensions == 1 else fields[..., :-1, :-1]
    return fields


def _modes(system: System, states: np.ndarray) -> States:
    """(count, ...) physical states, at any resolution -> (count, modes)."""
    space, shape = system.space(), states.shape[1:]
    dimensions = len(space.resolution)
    if not dimensions:
        if math.prod(shape) != space.components or sum(n > 1 for n in shape) > 1:
            raise InputError(
                f"its shape is {shape}, but {system.name} has {space.components} components"
            )
        return system.from_physical(torch.tensor(states.reshape(len(states), -1)))
    points = round((math.prod(shape) / space.components) ** (1 / dimensions))
    wanted, shape = space.resized((points,) * dimensions).shape, tuple(n for n in shape if n > 1)
    states = states.reshape(len(states), *shape)
    if shape != wanted and shape == (*wanted[1:], wanted[0]):
        states = np.moveaxis(states, -1, 1)  # components last
    elif shape not in (wanted, (math.prod(wanted),)) or points < 8:
        expected = str(space.resized((-1,) * dimensions).shape).replace("-1", "N")
        raise InputError(
            f"its shape is {shape}, but a state of {system.name} is {expected} with N >= 8"
        )
    if points > (limit := 4 * MAX_POINTS[dimensions]):
        raise InputError(f"it has {points} points per axis, and the limit is {limit}")
    fields = _without_repeated_end(states.reshape(len(states), *wanted), dimensions)
    return system.from_physical(torch.tensor(np.ascontiguousarray(fields)))


def _one_state(system: System, state: np.ndarray) -> States:
    states = _modes(system, state[None])
    return States(states.modes[0], states.resolution)


def state_from_array(system: System, values: Any) -> States:
    array, space = _real(values), system.space()
    if len(space.resolution) == 1 and array.ndim == 2:
        for columns in (array, array.T):  # a table whose first column is x
            if columns.shape[1] == space.components + 1 and _is_grid(columns[:, 0]):
                return _one_state(system, columns[:, 1:].T)
    return _one_state(system, array)


def samples_from_arrays(system: System, times: Any, states: Any) -> Samples:
    times, states = _real(times).squeeze(), _real(states)
    if times.ndim != 1 or len(times) < 4:
        raise InputError(f"a guess needs at least 4 times in one column, not shape {times.shape}")
    if states.ndim and len(states) != len(times) and states.shape[-1] == len(times):
        states = np.moveaxis(states, -1, 0)
    if not states.ndim or len(states) != len(times):
        raise InputError(f"it has {len(times)} times, but states of shape {states.shape}")
    given = _modes(system, states)
    modes = given.modes
    repeated = np.r_[False, (np.diff(times) == 0) & (modes.diff(dim=0) == 0).all(1).numpy()]
    times, modes = times[~repeated], modes[~repeated]
    if (np.diff(times) < 0).all():
        times, modes = times[::-1].copy(), modes.flip(0)
    if len(times) < 4 or (np.diff(times) <= 0).any():
        row = int(np.argmax(np.r_[np.diff(times) <= 0, True])) + 2
        raise InputError(f"its times must rise through at least 4 rows, and do not at row {row}")
    return Samples(times, modes, given.resolution)


def samples_from_table(system: System, values: Any) -> Samples:
    """Time in the first column; or in the first row, if only that fits."""
    table = _real(values)
    if table.ndim != 2:
        raise InputError(
            f"a guess has one row per time (the time, then the state), not shape {table.shape}"
        )
    layouts = {"time in the first column": table, "time in the first row": table.T}
    return _only_fit(
        {how: partial(samples_from_arrays, system, t[:, 0], t[:, 1:]) for how, t in layouts.items()}
    )


def _only_fit(readings: dict[str, Callable[[], Result]]) -> Result:
    fits, errors = {}, []
    for how, read in readings.items():
        try:
            fits[how] = read()
        except InputError as error:
            errors.append(error)
    if len(fits) > 1:
        raise InputError(f"it is ambiguous: it can be read as {' or as '.join(fits)}")
    if not fits:
        raise errors[0]
    return next(iter(fits.values()))


def _state_in(system: System, contents: Contents, picks: list[str]) -> States:
    if picks:
        picked = [contents.pick(name).squeeze() for name in picks]
        if len({array.shape for array in picked}) > 1:
            raise InputError(f"{', '.join(picks)} differ in shape")
        return state_from_array(system, np.stack(picked).squeeze())
    candidates = [name for name in contents.arrays if name not in _COORDINATES]
    if contents.table is None:
        fields = [name for name in candidates if contents.arrays[name].size > 1] or list(
            contents.arrays
        )
        if "u" in fields or len(fields) == 1:
            return state_from_array(system, contents.arrays["u" if "u" in fields else fields[0]])
    else:
        try:
            return state_from_array(system, contents.table)
        except InputError:
            if min(contents.table.shape) == 1 or not system.space().resolution:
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


def _guess_in(system: System, contents: Contents, picks: list[str]) -> Samples:
    clocks = [name for name in contents.arrays if name.casefold() in _TIME_NAMES]
    if not picks and len(solved := _bvp_solutions(contents)) == 1:
        picks = solved
    if len(picks) == 1 and picks[0] in _bvp_solutions(contents):
        picks = [f"{picks[0]}/x", f"{picks[0]}/y"]
    if (
        not picks
        and len(clocks) == 1
        and system.names
        and set(system.names) <= set(contents.arrays)
    ):
        picks = [*clocks, *system.names]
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
        return samples_from_arrays(
            system, times, parts[0] if len(parts) == 1 else np.stack(parts, 1)
        )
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


def _from_file(
    system: System,
    path: Path,
    picks: list[str],
    take: Callable[[System, Contents, list[str]], Result],
) -> Result:
    try:
        if not path.is_file():
            raise InputError("is a folder, not a file" if path.is_dir() else "no such file")
        if is_solution_file(path):
            return take(system, _auto_contents(read_solution(path, picks)), [])
        readings = read_contents(path)
        return _only_fit({c.reading: partial(take, system, c, picks) for c in readings})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_state(system: System, reference: str) -> States:
    path, picks = split_reference(reference)
    if not is_orbit_file(path):
        return _from_file(system, path, picks, _state_in)
    if picks not in (["from"], ["to"]):
        raise InputError(f"{path} is an orbit; pick an end as {path}:from or {path}:to")
    return _one_state(system, _real(read_orbit(path).u[0 if picks == ["from"] else -1]))


def fitting_orbit(system: System, orbit: Orbit) -> Orbit:
    """The orbit itself, once it is known to be finite and of this system's shape."""
    try:
        _modes(system, _real(orbit.u)[:2])
    except InputError as error:
        raise InputError(f"{orbit.file or 'the orbit'}: {error}") from None
    return orbit


def read_guess(system: System, reference: str) -> Orbit | Samples:
    path, picks = split_reference(reference)
    if is_orbit_file(path):
        return fitting_orbit(system, read_orbit(path))
    return _from_file(system, path, picks, _guess_in)
