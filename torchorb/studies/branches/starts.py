"""First orbits of branches that begin at a special point, or beside another branch."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from torchorb.ends.routes import route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.normal_forms import BogdanovTakens
from torchorb.guesses.pulses import copies, two_pulses
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.results.orbits import to_orbit
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Phase
from torchorb.spaces.base import Resolved
from torchorb.studies.branches.corrector import Corrector
from torchorb.studies.branches.follower import Follower

_LOOPS_TRIED = 4  # of falling size, before a normal form is given up
_SIDES = (0.5, -0.5)  # of the way to the goal
# Steps along the branch of one pulse; and iterations for each guess.
_STEPS_ASIDE, _PATIENCE = 20, 80


class FirstOrbit(NamedTuple):
    orbit: Orbit
    source: float | None = None
    """The value of the varied parameter at which the branch is born."""


def first_loop(
    system: System, state: Resolved, name: str, settings: Settings, observer: Observer
) -> FirstOrbit | None:
    """Beside the Bogdanov-Takens point near a state, in `name` and the one free parameter."""
    if len(settings.free) != 1 or name in settings.free:
        raise InputError("a Bogdanov-Takens point needs one --free parameter beside the varied one")
    point = BogdanovTakens.near(system, state, (name, settings.free[0]))
    place = ",".join(f"{value:.8g}" for value in point.point[:-2].round(12) + 0)
    values = ", ".join(
        f"{each} = {round(point.parameters[each], 12) + 0:.10g}" for each in point.names
    )
    observer.note(f"Bogdanov-Takens point at {place}, with {values}")
    refiner = Refiner(settings, observer)
    for trial, guess in enumerate(islice(point.loops(), _LOOPS_TRIED), 1):
        outcome = next(refiner.refine([first_attempt(Tag("start", trial), guess, settings)]))
        if outcome.status == Status.CONVERGED:
            return FirstOrbit(to_orbit(outcome, settings), point.parameters[name])
    return None


def first_two_pulse(
    system: System, single: Orbit, name: str, end: float, settings: Settings, observer: Observer
) -> FirstOrbit | None:
    """A two-pulse orbit beside a loop, with a short rest.

    Beside a saddle-focus they exist at the same value of the varied parameter. From a flip they
    set off to one side, with a rest that is endless at first, so the loop is moved to either side.
    """
    corrector, given = Corrector(system, single, name, settings), single.parameters[name]
    route, curve, _ = corrector.first
    space, modes = system.space(curve.resolution), curve.modes[0]
    if space.norm(space.wrapped(modes[-1] - modes[0])) > 1e-6 * space.norm(modes - modes[0]).max():
        raise InputError("a two-pulse orbit needs a homoclinic one, whose two ends are the same")
    is_focus = any(tail.frequency for tail in route.tails())
    for share in (0.0,) * is_focus + _SIDES:
        loop = single
        if share:
            follower = Follower(corrector, given + share * (end - given), SILENT)
            follower.run(_STEPS_ASIDE)
            loop = follower.orbits[-1] if follower.orbits else single
        if orbit := _doubled(system.with_parameters(**loop.parameters), loop, settings, observer):
            return FirstOrbit(orbit, given if share < 0 else None)
    return None


def _doubled(system: System, single: Orbit, settings: Settings, observer: Observer) -> Orbit | None:
    curve, labels = curve_of(single, system), (single.origin, single.destination)
    route = route_of(system, curve, symmetries_of(system, curve, 1e-9), labels)
    refiner = Refiner(
        replace(settings, max_iterations=settings.max_iterations or _PATIENCE), observer
    )
    attempts = [
        first_attempt(Tag("start", trial), guess, refiner.settings)
        for trial, guess in enumerate(two_pulses(route, curve), 1)
    ]
    for attempt in attempts:
        for state in refiner.steps([replace(attempt, phase=Phase.CLOSE)]):  # the rest is soft
            if isinstance(state, Outcome):
                if (
                    state.status == Status.CONVERGED
                    and copies(system, curve, state.attempt.curve) == 2
                ):
                    return to_orbit(state, settings)
            elif state.candidate and not state.candidate.is_within:
                break  # a lower cost for ever longer rests, which no witness will settle
    return None
