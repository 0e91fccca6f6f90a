"""The functions that follow branches."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torchorb.api.inputs import State, SystemOrName, identify, load_system, read_state
from torchorb.api.outputs import Folder, outputs, run_settings
from torchorb.api.pictures import plot
from torchorb.api.stored import OrbitOrFile, orbit_with_system
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.io.branch_files import write_branch
from torchorb.refinement.observer import Observer
from torchorb.refinement.settings import Settings
from torchorb.refinement.stored import on_level_of_orbit
from torchorb.runtime.threads import frugal
from torchorb.studies.branches.continuation import check_request, follow
from torchorb.studies.branches.records import Branch
from torchorb.studies.branches.starts import FirstOrbit, first_loop, first_two_pulse


def _branch(
    system: System,
    first: Callable[[Observer], FirstOrbit | None],
    goal: tuple[str, float, int],
    settings: Settings,
    where: tuple[Folder | None, bool],
    **request: Any,
) -> Branch:
    """`goal` is the parameter, its end and the most steps; `where` is `out` and `progress`."""
    (parameter, end, max_steps), (out, progress) = goal, where
    check_request(system, parameter, end, settings, max_steps)
    record = run_settings("continue", system, settings, **request, vary=parameter, end=end)
    with outputs(progress, settings) as output:
        output.open_folder(out, record)
        output.log(system, settings, crowded=True)
        output.save()
        done = sorted(output.run.orbits() if output.run else [], key=lambda o: o.settings["member"])
        if (start := first(output.observer)) is None:
            return Branch(parameter, [], False, "no first orbit was found there")
        system = system.with_parameters(**start.orbit.parameters)

        def keep(branch: Branch) -> None:
            if output.run and branch.orbits:
                write_branch(output.run, branch, [parameter, *settings.free])

        branch = follow(
            system,
            start.orbit,
            parameter,
            end,
            settings,
            max_steps,
            output.observer,
            done,
            start.source,
            keep,
        )
        keep(branch)
        if output.run and branch.orbits:
            plot(output.run.path, orbits=False)
    return branch


@frugal
def continue_orbit(
    orbit: OrbitOrFile,
    parameter: str,
    end: float,
    settings: Settings = Settings(),
    *,
    system: SystemOrName | None = None,
    max_steps: int = 500,
    two_pulse: bool = False,
    out: Folder | None = None,
    progress: bool = False,
) -> Branch:
    """Follow an orbit in a parameter, through folds, and locate its bifurcations.

    Args:
        orbit: An `Orbit` or its file.
        parameter: The name of the parameter to vary.
        end: The value at which to stop.
        settings: The tolerance, the free parameters and the device. Without `settings.free`, the
            parameters that were free for the orbit stay free.
        system: The orbit's equation, if its .py file has moved or it came from no file.
        max_steps: The most steps along the branch.
        two_pulse: Follow a two-pulse orbit beside the given homoclinic orbit instead.
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        A `Branch`, whose `reached` says whether it got to `end`.
    """
    start, equation = orbit_with_system(orbit, system)
    if two_pulse and start.ends:
        raise InputError("a two-pulse orbit is sought beside a loop to an equilibrium only")
    if not settings.free:
        earlier = start.settings.get("free", ())
        settings = replace(settings, free=tuple(name for name in earlier if name != parameter))
    equation.require_parameters((parameter, *settings.free))
    equation = on_level_of_orbit(equation, start, (parameter, *settings.free))

    def first(observer: Observer) -> FirstOrbit | None:
        if two_pulse:
            return first_two_pulse(equation, start, parameter, end, settings, observer)
        return FirstOrbit(start)

    request = {"start": identify(start)} | ({"two_pulse": True} if two_pulse else {})
    goal = parameter, end, max_steps
    return _branch(equation, first, goal, settings, (out, progress), **request)


@frugal
def continue_bogdanov_takens(
    system: SystemOrName,
    state: State,
    parameter: str,
    end: float,
    settings: Settings,
    *,
    max_steps: int = 500,
    out: Folder | None = None,
    progress: bool = False,
) -> Branch:
    """Follow the homoclinic orbits that are born at an ODE's Bogdanov-Takens point.

    Args:
        system: An ODE, or its name or file, with parameters near those of the point.
        state: A state near the point.
        parameter: The name of the parameter to vary.
        end: The value at which to stop.
        settings: Its `free` names the one other parameter that locates the point.
        max_steps: The most steps along the branch.
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        A `Branch`, whose `reached` says whether it got to `end`.
    """
    equation = load_system(system)
    first = partial(first_loop, equation, read_state(equation, state)[1], parameter, settings)
    goal = parameter, end, max_steps
    return _branch(equation, first, goal, settings, (out, progress), point=identify(state))
