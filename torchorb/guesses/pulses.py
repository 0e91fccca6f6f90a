"""Guesses for a loop that makes its excursion twice."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves
from torchorb.meshes.rational import RationalMesh
from torchorb.spaces.base import Resolution, States

_DEPTHS = (0.3, 3e-4)  # of the rest between the pulses, relative to their extent
_GUESSES = 8  # delays between the two pulses that are tried
_CORE_ELEMENTS = 16  # of the first mesh, between its tails
_COMPARED, _ALIKE = 16, 0.15  # states of a pulse that are compared, and how near a copy passes them


def _doubled(
    system: System, curve: Curves, delay: float, times: Tensor, resolution: Resolution
) -> Tensor:
    fitted = curve.within(system.space(resolution))
    return fitted.at(times[None])[0] + fitted.at(times[None] - delay)[0] - fitted.modes[0, 0]


def two_pulses(route: Route, curve: Curves) -> list[Guess]:
    """A single curve added to a later copy of itself, at rising delays.

    A loop that goes round an angle then goes round twice.
    """
    system, modes, times = route.system, curve.modes[0], curve.mesh.times()[0, 1:-1].numpy()
    norm = system.space(curve.resolution).norm
    away = torch.minimum(norm(modes - modes[0]), norm(modes - modes[-1]))[1:-1].numpy()
    spans = [times[away >= depth * away.max()][[0, -1]] for depth in _DEPTHS]
    last = Equilibrium.at(
        system, States(2 * modes[-1] - modes[0], curve.resolution), route.destination.label
    )
    inside = times[(times >= spans[1][0]) & (times <= spans[1][1])]
    edges = inside[np.linspace(0, len(inside) - 1, _CORE_ELEMENTS + 1).astype(int)]
    guesses = []
    for delay in np.linspace(np.ptp(spans[0]), np.ptp(spans[1]), _GUESSES):
        seam = (spans[0][1] + spans[0][0] + delay) / 2
        core = np.r_[edges[edges < seam], edges[edges + delay > seam] + delay]
        grid = RationalMesh.single(191, delay, seam)
        path = partial(_doubled, system, curve, float(delay))
        guesses.append(
            Guess.along(Route(route.origin, last, route.symmetries), path, grid, core, True)
        )
    return guesses


def copies(system: System, single: Curves, curve: Curves) -> int:
    """How often a curve repeats the core of a single pulse, at whatever times."""
    space = system.common_space(single, curve)
    single, curve = single.within(space), curve.within(space)
    modes, times = single.modes[0], single.mesh.times()[0, 1:-1]
    away = torch.minimum(space.norm(modes - modes[0]), space.norm(modes - modes[-1]))[1:-1]
    inside = (away >= _DEPTHS[0] * away.max()).nonzero()[:, 0]
    rows = torch.linspace(int(inside[0]), int(inside[-1]), _COMPARED).long()
    peak = times[away.argmax()]
    starts = curve.mesh.trace(curve.real_modes, 2).times[0, 1:-1]
    states = curve.at((starts[:, None] + times[rows] - peak).view(1, -1)).view(
        len(starts), _COMPARED, -1
    )
    gaps = space.norm(space.wrapped(states - modes[1:-1][rows])).square().mean(1).sqrt()
    matches = starts[gaps < _ALIKE * away.max()]
    return int((matches.diff() > (times[rows[-1]] - times[rows[0]]) / 2).sum()) + bool(len(matches))
