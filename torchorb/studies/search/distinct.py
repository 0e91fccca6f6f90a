"""Deciding whether two curves are the same orbit, or members of one family."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.meshes.curves import Curves, even_in_length
from torchorb.refinement.orbit import Orbit, curve_of

SAME_ORBIT = 3e-3
"""Converged curves closer than this, relative to their size, are one orbit."""


def shape_of(system: System, curve: Curves) -> Tensor:
    return even_in_length(system.space(), curve)


def shape_distance(system: System, a: Tensor, b: Tensor) -> float:
    return system.space().align(a, b)[1] / float(system.space().norm(a - a.mean(0)).norm())


@dataclass(frozen=True)
class Known:
    """What must be remembered of a listed orbit to recognise it again."""

    name: str
    shape: Tensor
    family_dimension: int

    @classmethod
    def of(cls, system: System, orbit: Orbit) -> "Known":
        shape = shape_of(system, curve_of(orbit, system))
        return cls(orbit.settings["member"], shape, orbit.family_dimension)


def twin_of(system: System, curve: Curves, known: Sequence[Known], distance: float) -> Known | None:
    """The listed orbit, if any, that lies within a relative distance of the curve."""
    if not known or not curve.modes.isfinite().all():
        return None
    shape = shape_of(system, curve)
    return next((k for k in known if shape_distance(system, k.shape, shape) < distance), None)


def family_holding(known: Sequence[Known], route: Route, free: int) -> Known | None:
    """The listed family that stands for any orbit on this route.

    An orbit that is isolated within its own symmetry is always listed. Beyond those, one orbit
    stands for all that belong to families of its dimension between the same two equilibria.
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
