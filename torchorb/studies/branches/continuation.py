"""Continuing an orbit: the request is checked, the branch followed, and its events located."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.refinement.observer import SILENT, Observer
from torchorb.refinement.orbit import Orbit
from torchorb.refinement.settings import Settings
from torchorb.studies.branches.corrector import Corrector
from torchorb.studies.branches.events import find_events
from torchorb.studies.branches.follower import Follower
from torchorb.studies.branches.records import Branch
from torchorb.studies.request import require_fit


def check_request(
    system: System, name: str, end: float, settings: Settings, max_steps: int
) -> None:
    if settings.method != "gauss-newton" or settings.S:
        raise InputError("continuation needs the gauss-newton method, and chooses S itself")
    system.with_parameters(**{name: end}).check()
    replace(settings, free=(name, *settings.free)).check(system)
    if name in settings.free:
        raise InputError(f"{name} cannot be both varied and free")
    if not 1 <= max_steps <= 9999:
        raise InputError(f"the number of steps must be from 1 to 9999, not {max_steps}")


def follow(
    system: System,
    start: Orbit,
    name: str,
    end: float,
    settings: Settings,
    max_steps: int,
    observer: Observer = SILENT,
    done: Sequence[Orbit] = (),
    source: float | None = None,
    keep: Callable[[Branch], None] = lambda _: None,
) -> Branch:
    """Continue `start` until parameter `name` equals `end`, after the orbits already `done`.

    However the steps end, `keep` is given the orbits so far, before any event is located.
    """
    if end == start.parameters[name]:
        raise InputError(f"the orbit is already at {name} = {end:g}")
    if start.ends:
        require_fit(settings)
    corrector = Corrector(system, start, name, settings)
    follower = Follower(corrector, end, observer, source)
    follower.resume(done)
    try:
        reached, reason = follower.run(max_steps)
    finally:
        keep(Branch(name, follower.orbits, False, ""))
    missing = -corrector.first.route.spare_dimensions(len(settings.free))
    if len(follower.orbits) <= 1 and missing > 0:
        reason += f"; in general this orbit needs {missing} more free parameter(s): add --free NAME"
    events = [*find_events(follower), *([follower.ending] if follower.ending else [])]
    return Branch(name, follower.orbits, reached, reason, events)
