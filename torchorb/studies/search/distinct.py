"""Deciding whether two curves are the same orbit, or members of one family."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.nearness import passing
from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.meshes.curves import Curves, even_in_length
from torchorb.refinement.orbit import Orbit, curve_of

SAME_ORBIT = 3e-3
"""Converged curves closer than this, relative to their size, are one orbit."""
_SAME_STATE = 1e-3  # of an orbit's extent
_STRIDE = 3  # of the nodes at which the search for the nearest state begins


def shape_of(system: System, curve: Curves) -> Tensor:
    return even_in_length(system.space(), curve)


def shape_distance(system: System, a: Tensor, b: Tensor) -> float:
    return system.space().align(a, b)[1] / float(system.space().norm(a - a.mean(0)).norm())


@dataclass(frozen=True)
class Known:
    """What must be remembered of a listed orbit to recognise it again."""

    name: str
    shape: Tensor | Curves
    """Its states, even in arc length; or, if it has a moving end, its curve."""
    family_dimension: int

    @classmethod
    def of(cls, system: System, orbit: Orbit) -> "Known":
        curve = curve_of(orbit, system)
        shape = curve.within(system.space()) if orbit.ends else shape_of(system, curve)
        return cls(orbit.settings["member"], shape, orbit.family_dimension)


def _passes_middle(system: System, listed: Curves, curve: Curves) -> bool:
    """The length of a truncated orbit depends on where its tails stop. But one state settles an
    orbit, so a twin is one that passes through the middle of this.
    """
    space, own = system.space(), curve.within(system.space())
    middle = own.at(torch.zeros(1, 1, dtype=torch.float64))[0, 0]
    times = listed.mesh.times()[0, ::_STRIDE].numpy()
    gap = passing(space, lambda at: listed.at(at[None])[0], times, middle)[2]
    return gap < _SAME_STATE * float(space.norm(own.modes[0] - middle).max())


def twin_of(system: System, curve: Curves, known: Sequence[Known], distance: float) -> Known | None:
    """The listed orbit, if any, that lies within a relative distance of the curve.

    Between moving ends no rough likeness will do, since in chaos distinct orbits lie close.
    """
    if not known or not curve.modes.isfinite().all():
        return None
    shape = cache(lambda: shape_of(system, curve))

    def is_twin(listed: Known) -> bool:
        if isinstance(listed.shape, Curves):
            return _passes_middle(system, listed.shape, curve)
        return shape_distance(system, listed.shape, shape()) < distance

    return next(filter(is_twin, known), None)


def family_holding(known: Sequence[Known], route: Route, free: int) -> Known | None:
    """The listed family that stands for any orbit on this route.

    An orbit that is isolated within its own symmetry is always listed. Beyond those, one orbit
    stands for all that belong to families of its dimension between the same two ends.
    """
    if route.spare_dimensions(free) <= 0:
        return None
    dimension = route.family_dimension(free)
    return next((each for each in known if each.family_dimension >= dimension), None)


def most_orbits(origin: End) -> float:
    """An unstable manifold that is a line holds two orbits, or one if a symmetry swaps them."""
    spectrum = origin.spectrum()
    if len(spectrum.unstable) != 1 or len(spectrum.centre):
        return math.inf
    own = origin.system.space(origin.resolution).stabilizer(origin.modes)
    return 1 + len(origin.spectrum(own).unstable)
