"""The paper's guess: a tanh blend of the two ends, with bumps."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import Route
from torchorb.guesses.base import Guess
from torchorb.meshes.rational import RationalMesh
from torchorb.spaces.base import Resolution, States

COARSE_SECTIONS = 47  # of a first rational grid, which need only show the orbit's shape
_CORE = np.array([-4, -2.7, -1.7, -0.8, 0, 0.8, 1.7, 2.7, 4])  # first edges, in widths of the tanh


def blend(
    route: Route,
    bumps: Sequence[tuple[States, float]] = (),
    shift: float = 0.0,
    widen: float = 1.0,
    sections: int = COARSE_SECTIONS,
) -> Guess:
    """u = ½ (1 - tanh t) origin + ½ (1 + tanh t) destination + Σ exp(-(t - delay)²) bump.

    Here t is s over the route's time scale, times `widen`. Each bump comes with its delay. The
    destination is translated by `shift` along the first axis that the route leaves free.
    """
    width = widen * route.time_scale()

    def path(times: Tensor, resolution: Resolution) -> Tensor:
        space, (origin, destination) = route.system.space(resolution), route.ends(resolution)
        if shift:
            amount = torch.tensor(shift, dtype=torch.float64)
            destination = space.translate(destination, amount, route.field().shift_axes[0])
        t = times[:, None] / width
        modes = (1 - t.tanh()) / 2 * origin + (1 + t.tanh()) / 2 * destination
        return sum(((-((t - delay) ** 2)).exp() * space.adopt(b) for b, delay in bumps), modes)

    return Guess.along(
        route, path, RationalMesh.single(sections, route.first_scale()), width * _CORE
    )


def plain_blend(route: Route, free: tuple[str, ...], random: np.random.Generator) -> list[Guess]:
    """A `Source`."""
    return [blend(route)]
