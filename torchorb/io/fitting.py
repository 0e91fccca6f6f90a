"""Making a state, or a guess, for a given system out of arrays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.samples import Samples
from torchorb.io.grids import Positions, on_own_grid, rising
from torchorb.io.unknown_points import with_wall_points
from torchorb.spaces.base import States

Result = TypeVar("Result")
_MOST_POINTS = {
    False: {1: 65536, 2: 2048},
    True: {1: 4096, 2: 512, 3: 256},
}  # without and with walls
MAX_SAMPLES = 8192  # of a given curve; it is only a guess, and more would slow its spline


def real_array(values: Any, system: System | None = None) -> np.ndarray:
    """Given values as a real array. A complex system's state is split into its two parts."""
    try:
        array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
        if system is not None and system.is_complex and np.iscomplexobj(array):
            grid = array.shape[-len(system.space().resolution) :]
            array = np.stack([array.real, array.imag], -1 - len(grid)).reshape(-1, *grid)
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
    return len(values) >= 4 and bool((steps > 0).all() or (steps < 0).all())


def _as_fields(system: System, states: np.ndarray) -> np.ndarray:
    """(count, ...) -> (count, components if several, x, y)."""
    space, shape = system.space(), tuple(n for n in states.shape[1:] if n > 1)
    count, dimensions = space.components, len(space.resolution)
    states, own = states.reshape(len(states), *shape), (count,) * (count > 1)
    points = round((math.prod(shape) / count) ** (1 / dimensions))
    if shape == (count * points**dimensions,):
        states = states.reshape(len(states), *own, *[points] * dimensions)
    elif own and len(shape) == dimensions + 1 and shape[0] != count == shape[-1]:
        states = np.moveaxis(states, -1, 1)  # components last
    grid = states.shape[1 + len(own) :]
    if states.shape[1 : 1 + len(own)] != own or len(grid) != dimensions or min(grid) < 8:
        expected = str(space.resized((-1,) * dimensions).shape).replace("-1", "N")
        raise InputError(
            f"its shape is {shape}, but a state of {system.name} is {expected} with N >= 8"
        )
    if max(grid) > (limit := _MOST_POINTS[any(space.walls)][dimensions]):
        raise InputError(f"it has {max(grid)} points per axis, and the limit is {limit}")
    return states


def modes_of(
    system: System, states: np.ndarray, positions: Positions | None, times: np.ndarray | None = None
) -> States:
    """(count, ...) physical states, at any resolution -> (count, modes).

    `positions` are those that a file gives. Here and below they are None for an array from no file.
    """
    space, shape = system.space(), states.shape[1:]
    if not space.resolution:
        if math.prod(shape) != space.components or sum(n > 1 for n in shape) > 1:
            raise InputError(
                f"its shape is {shape}, but {system.name} has {space.components} components"
            )
        return system.from_physical(torch.tensor(states.reshape(len(states), -1)))
    fields = _as_fields(system, states)
    if any(
        x is not None and x.shape != (n,)
        for x, n in zip((positions or ())[::-1], fields.shape[::-1], strict=False)
    ):
        raise InputError("its coordinates do not fit its states")
    if positions:
        fields, positions = rising(space, fields, positions)
    positions = with_wall_points(system, fields, positions, times)
    return system.from_physical(torch.tensor(on_own_grid(space, fields, positions)))


def own_state(system: System, values: Any) -> States:
    """The modes of one state that is known to lie on torchorb's points, at any resolution."""
    array = real_array(values)
    if not system.space().resolution:
        return _one_state(system, array)
    return system.from_physical(torch.tensor(_as_fields(system, array[None])[0].copy()))


def _one_state(system: System, state: np.ndarray, positions: Positions | None = None) -> States:
    states = modes_of(system, state[None], positions)
    return States(states.modes[0], states.resolution)


def state_from_array(system: System, values: Any, positions: Positions | None = None) -> States:
    array, space = real_array(values, system), system.space()
    if len(space.resolution) == 1 and array.ndim == 2:
        for columns in (array, array.T):  # a table whose first column is x
            if columns.shape[1] == space.components + 1 and _is_grid(columns[:, 0]):
                return _one_state(system, columns[:, 1:].T, (columns[:, 0],))
    return _one_state(system, array, positions)


def _thinned(times: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many samples as a spline needs, at even steps of row number and arc length together."""
    if len(times) <= MAX_SAMPLES:
        return times, states
    moves = np.linalg.norm(np.diff(states.reshape(len(times), -1), axis=0), axis=1).cumsum()
    share = np.linspace(0, 1, len(times)) + np.r_[0, moves] / max(moves[-1], 1e-300)
    rows = np.unique(
        np.searchsorted(share, np.linspace(0, share[-1], MAX_SAMPLES)).clip(0, len(times) - 1)
    )
    return times[rows], states[rows]


def samples_from_arrays(
    system: System, times: Any, states: Any, positions: Positions | None = None
) -> Samples:
    times, states = real_array(times).squeeze(), real_array(states)
    if times.ndim != 1 or len(times) < 4:
        raise InputError(f"a guess needs at least 4 times in one column, not shape {times.shape}")
    if states.ndim and len(states) != len(times) and states.shape[-1] == len(times):
        states = np.moveaxis(states, -1, 0)
    if not states.ndim or len(states) != len(times):
        raise InputError(f"it has {len(times)} times, but states of shape {states.shape}")
    times, states = _thinned(times, states)
    given = modes_of(system, states, positions, times)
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
    table = real_array(values)
    if table.ndim != 2:
        raise InputError(
            f"a guess has one row per time (the time, then the state), not shape {table.shape}"
        )
    layouts = {"time in the first column": table, "time in the first row": table.T}
    return only_fit(
        {
            how: partial(samples_from_arrays, system, t[:, 0], t[:, 1:], ())
            for how, t in layouts.items()
        }
    )


def only_fit(readings: dict[str, Callable[[], Result]]) -> Result:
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
