"""Continuing an orbit: the request is checked, the branch followed, and its events located."""

from collections.abc import Sequence
from dataclasses import replace

from torchorb.ends.routes import route_of
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.refinement.observer import SILENT, Observer
from torchorb.refinement.orbit import Orbit
from torchorb.refinement.settings import Settings
from torchorb.studies.branches.events import find_events
from torchorb.studies.branches.follower import Follower
from torchorb.studies.branches.records import Branch


def follow(
    system: System,
    start: Orbit,
    name: str,
    end: float,
    settings: Settings,
    max_steps: int = 100,
    observer: Observer = SILENT,
    done: Sequence[Orbit] = (),
) -> Branch:
    """Continue `start` until parameter `name` equals `end`, after the orbits already `done`."""
    system.with_parameters(**{name: end}).check()
    replace(settings, free=(name,)).check(system)
    if name in settings.free:
        raise InputError(f"{name} cannot be both varied and free")
    if end == system.parameters[name]:
        raise InputError(f"the orbit is already at {name} = {end:g}")
    if not 1 <= max_steps <= 9999:
        raise InputError(f"the number of steps must be from 1 to 9999, not {max_steps}")
    follower = Follower(system, start, name, end, settings, observer)
    for orbit in done:
        follower.add(orbit)
    reached, reason = follower.run(max_steps)
    missing = -route_of(system, follower.first, follower.symmetries).spare_dimensions(
        len(settings.free)
    )
    if len(follower.orbits) <= 1 and missing > 0:
        reason += f"; in general this orbit needs {missing} more free parameter(s): add --free NAME"
    events = [*find_events(follower), *([follower.ending] if follower.ending else [])]
    return Branch(name, follower.orbits, reached, reason, events)
