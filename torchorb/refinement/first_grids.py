"""From a guess to an attempt on its first grids."""

from typing import Any

import numpy as np

from torchorb.ends.folds import folds_of
from torchorb.equations.base import System, VectorField
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.observer import Tag
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase

SMALL_STATE = 16
"""Up to this many components, an ODE starts on elements: exact steps then cost little."""


def is_small(field: VectorField) -> bool:
    return not field.space.resolution and field.size <= SMALL_STATE


def first_bound(system: System, settings: Settings) -> float:
    """Local errors add up along a curve, and an audit elsewhere may sample a little higher."""
    share = max(0.1, system.spatial_share)
    return share * settings.accuracy if settings.accuracy else 0.95 * settings.tol


def first_attempt(
    tag: Tag,
    guess: Guess,
    settings: Settings,
    is_impatient: bool = False,
    tangent: Curves | None = None,
) -> Attempt:
    """A guess on its first grid: a coarse one, unless the user's is no finer or the descent's."""
    route, is_descent = guess.route, settings.method == "descent"
    resolution, wanted = guess.resolution, settings.resolution(route.system)
    if wanted and (is_descent or guess.is_near or wanted < resolution):
        resolution = wanted
    mesh: Any = None
    suits_elements = guess.prefers_elements or is_small(route.field())
    needs_rational_grid = settings.needs_rational_grid or route.field().eliminates
    if route.is_truncated or (suits_elements and not needs_rational_grid):
        mesh = guess.elements()
    else:
        mesh = guess.rational()
        if is_descent or (settings.M or np.inf) <= mesh.sections:
            scale, resolution = settings.S or float(mesh.scale), wanted or resolution
            mesh = RationalMesh.single(settings.M or mesh.sections, scale, float(mesh.center))
    curve, phase = (
        guess.on(mesh, resolution, settings.free),
        Phase.NEAR if guess.is_near else Phase.ROUGH,
    )
    bound = first_bound(route.system, settings)
    folds = folds_of(route, settings.free, spared=int(tangent is not None))
    time_scale = guess.width or route.time_scale()
    attempt = Attempt(tag, route, curve, curve, phase, bound, settings.iterations, time_scale)
    return attempt.but(
        is_near=guess.is_near, is_impatient=is_impatient, tangent=tangent, folds=folds
    )
