"""Which symmetries fix a periodic field, and which of its copies is the standard one."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from torchorb.spaces.actions import up_to_shifts
from torchorb.spaces.base import Space
from torchorb.symmetry.groups import closure, minimal_generators
from torchorb.symmetry.operations import Generators, Operation, Symmetry


def stabilizer(space: Space, modes: Tensor, tolerance: float) -> Generators:
    """Generators of the translations and declared symmetries that fix every state in `modes`.

    A declared symmetry that does not fix them as it stands may do so after a translation.
    """
    repeats = [
        space.step(axis, 1 / count)
        for axis, count in enumerate(space.period_counts(modes, tolerance))
        if count > 1
    ]
    identity, *others = closure(space.identity, space.generators)
    fixing = space.fixing([*repeats, *others], modes, tolerance)
    found = {up_to_shifts(g, space.translation_axes) for g in (identity, *fixing)}
    for g in others if space.translation_axes else ():
        if up_to_shifts(g, space.translation_axes) not in found:
            fitted = space.translation(space.fitting_shift(modes, space.act(g, modes))) @ g
            assert isinstance(fitted, Symmetry)
            if space.fixes(fitted, modes, tolerance):
                fixing.append(_snapped(space, fitted, fixing, tolerance))
    return minimal_generators(identity, fixing)


def _snapped(space: Space, g: Symmetry, others: Sequence[Operation], tolerance: float) -> Symmetry:
    """Round a fitted shift so that g and the other operations generate a finite group.

    Shifts along an axis are rational, up to the one arbitrary position of its mirrors.
    """
    shift = list(g.shift)
    for axis in space.translation_axes:
        mirrors = [h.shift[axis] for h in others if isinstance(h, Symmetry) and h.reflect[axis]]
        base = mirrors[0] if mirrors and g.reflect[axis] else 0.0
        simple = Fraction(shift[axis] - base).limit_denominator(64)
        if mirrors or not g.reflect[axis] or abs(shift[axis] - simple) < tolerance:
            shift[axis] = base + float(simple)
    return type(g)(g.reflect, shift, g.sign)


def mirrors(space: Space, modes: Tensor) -> list[list[float]]:
    """For each axis, the shifts of the state's symmetries that reverse it."""
    own: list[Any] = closure(space.identity, space.stabilizer(modes))
    return [sorted({g.shift[axis] for g in own if g.reflect[axis]}) for axis in range(space.axes)]


def standard_placements(space: Space, wavevectors: np.ndarray, modes: Tensor) -> list[Operation]:
    """Put a mirror of the state at the origin, or else turn its leading mode into a sine."""
    centres: list[Any] = []
    for axis, (count, shifts) in enumerate(
        zip(space.period_counts(modes), mirrors(space, modes), strict=True)
    ):
        if axis not in space.translation_axes or count == 0:
            centres.append([0.0])
        elif shifts:
            centres.append([shift / 2 + half for shift in shifts for half in (0, 0.5)])
        elif axis == len(space.resolution):
            centres.append([0.0])
        else:
            numbers = wavevectors[:, axis]
            sizes = modes.abs().cpu().numpy() * (numbers != 0)
            leading = int((sizes >= (1 - 1e-6) * sizes.max()).argmax())
            turns = -0.25 - float(modes[leading].angle()) / (2 * np.pi)
            centres.append((turns + np.arange(2 * abs(numbers[leading])) / 2) / numbers[leading])
    moves = [space.translation(shift) for shift in product(*centres)]
    return [g @ move for g in closure(space.identity, space.generators) for move in moves]


def mirror_moves(space: Space, modes: Tensor, symmetries: Generators) -> list[Operation]:
    options = []
    for axis, count in enumerate(space.period_counts(modes)):
        wanted = [g for g in symmetries if isinstance(g, Symmetry) and g.reflect[axis]]
        if axis not in space.translation_axes or not count or not wanted:
            options.append(np.zeros(1))
            continue
        offset = space.fitting_shift(modes, space.act(wanted[0], modes))[axis]
        options.append((np.arange(2 * count) / count - offset) / 2)
    return [space.translation(shift) for shift in product(*options)]
