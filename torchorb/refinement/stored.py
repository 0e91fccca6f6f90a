"""From a stored orbit back to an attempt, which the loop can judge or go on from."""

from torchorb.ends.folds import folds_of
from torchorb.ends.routes import route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.refinement.end_records import stored_route
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import Orbit, curve_of
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_bound
from torchorb.refinement.state import Attempt, Phase

_EXACT_SYMMETRY = 1e-11  # a curve that was solved in a subspace keeps to it but for rounding


def stored_attempt(system: System, orbit: Orbit, settings: Settings) -> Attempt:
    """`system` is at the orbit's parameters. Waves and cycles are found afresh from its ends."""
    curve = curve_of(orbit, system, settings.free)
    if orbit.ends:
        route, time_scale = stored_route(orbit, system, curve), orbit.S
    else:
        symmetries, labels = (
            symmetries_of(system, curve, _EXACT_SYMMETRY),
            (orbit.origin, orbit.destination),
        )
        route = route_of(system, curve, symmetries, labels)
        time_scale = route.time_scale()
    bound = first_bound(system, settings)
    attempt = Attempt(Tag(""), route, curve, curve, Phase.CLOSE, bound, 0, time_scale)
    return attempt.but(folds=folds_of(route, settings.free))
