"""Telling on which points between walls a field lies, when its file does not say.

Smoothness cannot tell in general. Chebyshev points are even in θ, where x = -cos θ, so a smooth
field on even points between no-flux walls is also a smooth field on Chebyshev points. But only
the right reading solves the equation.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.io.grids import Positions, is_smoother_if_even, on_own_grid
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import States
from torchorb.spaces.walls import polynomials

_CLEARLY = 3.0  # times the least misfit; readings of a mere sketch all miss by about its size
_ALIKE = 0.01  # of a state's size; polishing removes a smaller difference between readings
_NOISE = 1e-4  # of the size at which f is nonlinear; a decayed simulation leaves less than this
_SLOPED = 0.1  # of the steepest slope; a field with less at a wall counts as flat there
_STEPS = 8  # of a guess, at which it is tested; each shows the whole spatial grid
_DETAIL = 3.0  # times the first grid; finer modes are dear, and add nothing to the misfit


class _Layout(NamedTuple):
    is_even: bool
    points: Callable[[int], np.ndarray]
    """So many positions in [0, 1]."""


_LAYOUTS = (
    _Layout(False, lambda n: (polynomials.chebyshev_points(n) + 1) / 2),
    _Layout(False, lambda n: (1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2),  # as in Dedalus
    _Layout(True, lambda n: np.arange(n) / (n - 1)),
    _Layout(True, lambda n: (np.arange(n) + 0.5) / n),  # the centres of finite volumes
    _Layout(True, lambda n: np.arange(1, n + 1) / (n + 1)),  # without the walls themselves
)
_OWN, _EVEN = _LAYOUTS[0], _LAYOUTS[2]


def _misfits(system: System, states: States, slopes: Tensor | None = None) -> np.ndarray:
    """The least |R (f(u) - c du/dt - drift)| for each reading of (readings, count, modes) states.

    R turns a residual into the change of state that balances it, which discounts the noise that
    derivatives amplify. The factor c allows for another unit of time, and the drift for a wave.
    """
    space, field = system.space(states.resolution), system.field()
    rate = 1 / field.balance(field.adopt(states))[0].amax((1, 2)).nan_to_num(torch.inf).min()
    step = torch.full(states.modes.shape[:2], np.finfo(float).eps ** 0.5, dtype=torch.float64)
    terms = [system.rhs(states), *([] if slopes is None else [slopes])]
    terms += [space.translate(states.modes, step, a) - states.modes for a in space.translation_axes]
    residual, *others = (
        system.response(term, states.resolution, rate.expand(len(term))) for term in terms
    )

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (space.norm(a + b) ** 2 - space.norm(a - b) ** 2).sum(1)[:, None, None] / 4

    while others:  # Gram-Schmidt
        along = others.pop()
        along = (along / dot(along, along).sqrt()).nan_to_num(0, 0, 0)
        residual, *others = (each - dot(each, along) * along for each in (residual, *others))
    return space.norm(residual).amax(1).nan_to_num(torch.inf).numpy()


def _gaps(system: System, states: States, reading: int) -> np.ndarray:
    """How far each reading lies from one of them."""
    gaps = system.norm(States(states.modes - states.modes[reading], states.resolution))
    return gaps.amax(1).numpy()


def _clear_best(
    system: System, states: States, misfits: np.ndarray, kinds: list[tuple[bool, ...]]
) -> int | None:
    """The reading with the least misfit, if every unlike reading misses clearly more.

    Readings of one kind, even or not, differ by less than a cell, so the better one just wins;
    but the first, on torchorb's own points, gives way only to one that is clearly better.
    """
    best = int(misfits.argmin())
    gaps, size = _gaps(system, states, best), float(system.norm(states)[best].max())
    are_rivals = np.array([kind != kinds[best] for kind in kinds]) & (gaps > _ALIKE * size)
    are_worse = misfits > _CLEARLY * misfits[best] + _ALIKE * gaps
    if not (are_rivals.any() and are_worse[are_rivals].all()):
        return None
    return 0 if kinds[0] == kinds[best] and not are_worse[0] else best


def _is_sloped_at_a_wall(system: System, own: States, axis: int) -> bool:
    """Whether states have a slope at a wall, once they obey the conditions there."""
    field = system.field(own.resolution)
    values = system.to_physical(field.states(field.adopt(own))).movedim(
        axis - len(own.resolution), -1
    )
    count = own.resolution[axis]
    for kind, size in (("from_chebyshev", count), ("derivative", 1), ("to_chebyshev", count)):
        values = values @ polynomials.matrix(kind, count, size, CPU)
    return bool(values[..., [0, -1]].abs().max() > _SLOPED * values.abs().max())


def _is_noise(system: System, states: States) -> bool:
    """Whether the readings differ by nothing on the equation's own scale, as those of zero do."""
    first = Equilibrium.at(system, States(states.modes[0, 0], states.resolution))
    return bool(_gaps(system, states, 0).max() <= _NOISE * natural_size(first))


def with_wall_points(
    system: System, fields: np.ndarray, positions: Positions | None, times: np.ndarray | None
) -> Positions:
    """Fill in the positions that are missing along axes with walls.

    `fields` are (count, state...): one state, or a guess at `times`. The equation decides where it
    can. Otherwise a slope at a wall does, since on even points it shows as a corner of the field's
    even extension, and on Chebyshev points it does not. A file that shows neither is refused.
    `positions` is None for an array from no file, which is then taken to lie as results do.
    """
    space = system.space()
    given = positions or (None,) * len(space.resolution)
    axes = [axis for axis, x in enumerate(given) if x is None and space.walls[axis]]
    if not axes:
        return given
    counts = fields.shape[-len(given) :]

    def placed(layouts: tuple[_Layout, ...]) -> Positions:
        found = {
            axis: space.domain[axis] * layout.points(counts[axis])
            for axis, layout in zip(axes, layouts, strict=True)
        }
        return tuple(found.get(axis, x) for axis, x in enumerate(given))

    rows = np.zeros(1, int)
    if times is not None:
        starts = np.flatnonzero(np.diff(times))
        starts = starts[:: len(starts) // _STEPS + 1]
        rows = np.r_[0, len(times) - 1, starts, starts + 1]
    readings = list(product(_LAYOUTS, repeat=len(axes)))
    kinds = [tuple(layout.is_even for layout in reading) for reading in readings]
    every = [
        system.from_physical(torch.tensor(on_own_grid(space, fields[rows], placed(reading))))
        for reading in readings
    ]
    detail = 1.0 if system.spatial_share else _DETAIL
    trial = system.space(tuple(map(min, every[0].resolution, space.grown(detail))))
    modes = torch.stack([trial.adopt(each) for each in every])
    whole = States(modes, trial.resolution)
    if (spread := _gaps(system, whole, 0).max()) <= _ALIKE * float(system.norm(whole).max()):
        return placed(readings[0])

    # A guess may follow f, or it may only begin or end at rest.
    tests: list[tuple[Tensor, Tensor | None]] = [(modes[:, :1], None)]
    if times is not None and len(starts):
        early, late = modes[:, 2:].chunk(2, 1)
        slopes = (late - early) / torch.from_numpy(np.diff(times)[starts])[:, None]
        tests = [((early + late) / 2, slopes), *tests, (modes[:, 1:2], None)]
    for some, rates in tests:
        states = States(some, trial.resolution)
        if _gaps(system, states, 0).max() <= _ALIKE * spread:  # such as a uniform end
            continue
        if (
            best := _clear_best(system, states, _misfits(system, states, rates), kinds)
        ) is not None:
            return placed(readings[best])

    def by_slope(axis: int) -> _Layout:
        if is_smoother_if_even(np.moveaxis(fields[rows], axis - len(given), -1)):
            return _EVEN
        if positions is None or _is_sloped_at_a_wall(
            system, States(modes[0], trial.resolution), axis
        ):
            return _OWN
        if _is_noise(system, whole):
            return _OWN
        name = "xyz"[axis]
        raise InputError(
            f"it does not give {name}, and the equation does not tell whether its points between "
            f"the walls are even or Chebyshev points; save them with it, as a column or a "
            f"variable named {name}"
        )

    return placed(tuple(map(by_slope, axes)))
