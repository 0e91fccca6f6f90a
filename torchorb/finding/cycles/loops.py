"""Rough closed curves from which cycles are solved for."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.wave import Wave
from torchorb.equations.base import System, VectorField
from torchorb.finding.recurrences import Recurrence, Wanderings, typical_size
from torchorb.meshes.curves import Curves, as_real
from torchorb.meshes.elements import ElementMesh
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Operation

_COARSE_DEGREE = 5  # a rough loop is no more accurate than this holds
_RADII = (0.02, 0.06, 0.18)  # of the size of the states: the first sizes of linear oscillations
_LIGHT_DAMPING = 0.3  # an eigenvalue's real part over its imaginary part


def loop_through(
    system: System,
    times: np.ndarray,
    states: States,
    operation: Operation,
    degree: int = _COARSE_DEGREE,
) -> Cycle:
    """With an element for about each quarter turn, at even steps of time and length together."""
    from scipy.interpolate import CubicSpline

    chords = as_real(states.modes).diff(dim=0)
    lengths = np.r_[0, chords.norm(dim=1).cumsum(0).numpy()]
    turns = torch.cosine_similarity(chords[1:], chords[:-1], eps=1e-150).clamp(-1, 1).acos()
    count = max(5, min(float(turns.sum()) / 1.2, len(times) / 2))
    count = 2 * round(1.3 ** math.ceil(math.log(count / 2, 1.3))) + 1
    share = times / times[-1] + lengths / lengths[-1]
    mesh = ElementMesh.single(np.interp(np.linspace(0, 2, count + 1), share, times), degree)
    modes = torch.from_numpy(CubicSpline(times, states.modes.numpy())(mesh.times()[0].numpy()))
    curve = Curves.single(States(modes, states.resolution), mesh)
    return Cycle(system=system, curve=curve, operation=operation)


def loop_of(system: System, paths: Wanderings, found: Recurrence) -> Cycle:
    """With its gap spread evenly over it."""
    field, space, operation = paths.field, paths.field.space, found.operation
    modes = field.unpack(paths.x[found.member, found.first : found.last + 1]).cpu()
    if found.shift:
        operation = space.step(field.shift_axes[0], found.shift) @ operation
    operation = space.turn_towards(modes[-1], space.act(operation, modes[0])) @ operation
    share = torch.linspace(0, 1, len(modes), dtype=torch.float64)
    modes = modes + share[:, None] * (space.act(operation, modes[0]) - modes[-1])
    times = (share * paths.step * (len(modes) - 1)).numpy()
    return loop_through(system, times, States(modes, space.resolution), operation)


def ellipses(
    states: Sequence[Equilibrium], waves: Sequence[Wave], field: VectorField, level: float | None
) -> list[Cycle]:
    """The linear oscillations of equilibria and waves; they lead to cycles that no path lingers by.

    With a `level` of the first integral, each has the size that reaches it. Each bears the label
    of its state.
    """
    space, loops, angles = field.space, [], np.linspace(0, 2 * np.pi, 33)
    every: list[Equilibrium | Wave] = [*states, *waves]
    for state in every:
        if not all(space.fixes(g, space.adopt(state)) for g in field.symmetries):
            continue
        system, centre, found = state.system, field.adopt(state), state.spectrum(field.symmetries)
        is_light = abs(found.values.real) < _LIGHT_DAMPING * found.values.imag
        for index in np.flatnonzero(is_light)[:4]:
            ring = torch.from_numpy(np.outer(np.exp(1j * angles), found.vectors[index]).real.copy())
            ring = ring * typical_size(states, field) / ring.norm(dim=1).max()
            radii: Sequence[float] = _RADII
            if level is not None:
                own, beside = (system.level(field.states(centre + r * ring[0])) for r in (0, 1e-3))
                assert own is not None and beside is not None
                square = (level - own) / (beside - own or math.inf)
                radii = [1e-3 * math.sqrt(square)] if square > 0 else []
            times = angles / found.values[index].imag
            shifts = np.outer(times, getattr(state, "placed_turns", np.zeros(space.axes)))
            for radius in radii:
                modes = field.unpack(centre + radius * ring)
                for axis in field.shift_axes:
                    modes = space.translate(modes, torch.from_numpy(shifts[:, axis]), axis)
                path = States(modes, space.resolution)
                loop = loop_through(system, times, path, space.translation(shifts[-1]))
                loops.append(replace(loop, label=state.label))
    return loops
