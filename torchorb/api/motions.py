"""The functions that find waves and cycles."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from torchorb.api.inputs import (
    Guess,
    Inputs,
    State,
    SystemOrName,
    identify,
    load_system,
    read_state,
)
from torchorb.api.outputs import Folder, Outputs, outputs, run_settings
from torchorb.ends.cycle import Cycle
from torchorb.ends.nearness import is_same
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.finding.cycles.loops import loop_through
from torchorb.finding.cycles.search import Cycles, find_cycles, labelled
from torchorb.finding.equilibria import MAX_GUESSES
from torchorb.finding.waves import Waves, find_waves
from torchorb.guesses.samples import Samples, clock_factor
from torchorb.io.orbit_file import write_motion
from torchorb.io.search_journal import record_equilibria
from torchorb.meshes.elements import DEGREE
from torchorb.refinement.cycles import cycles_near
from torchorb.refinement.settings import Settings
from torchorb.runtime.devices import find_device
from torchorb.runtime.threads import frugal
from torchorb.spaces.base import States

Motions = TypeVar("Motions", Waves, Cycles)


def _require_counts(guesses: int | None, seed: int) -> None:
    if seed < 0 or not 0 <= (guesses or 0) <= MAX_GUESSES:
        raise InputError(f"the seed must not be negative, and guesses from 0 to {MAX_GUESSES}")


def _resumed_and_saved(
    system: System, search: Callable[[], Motions], output: Outputs, kind: str
) -> Motions:
    """Do what the run folder, if any, lacks of a search, of its files and of its picture."""
    if not output.run:
        return search()

    def with_spectra() -> Motions:
        found = search()
        for done, end in enumerate(found, 1):
            end.splitting()
            output.observer.stage(f"{kind}: stability", done, len(found))
        return found

    found = output.resumed(system, with_spectra)
    record_equilibria(output.run, found, any(output.run.path.glob("*.nc")), f"{kind}.json")
    for end in found:
        if not (path := output.run.orbit_path(end.label)).exists():
            write_motion(end, path)
    if found and not (path := output.run.path / f"{kind}.png").exists():
        from torchorb.report.canvas import save
        from torchorb.report.motion_figures import motions_figure

        save(motions_figure(found), path)
    return found


@frugal
def waves(
    system: SystemOrName,
    *,
    guesses: int | None = None,
    starts: Sequence[State] = (),
    seed: int = 0,
    device: str = "auto",
    out: Folder | None = None,
    progress: bool = False,
) -> Waves:
    """Find travelling and rotating waves that are distinct up to symmetry.

    Args:
        system: An equation, a built-in name, or the path of a .py file that defines `system`.
        guesses: The number of starts; more find more waves.
        starts: States of your own, which are polished first. With `guesses=0` no more is done.
        seed: The seed of the random guesses.
        device: "auto", "cpu", "cuda" or "cuda:INDEX".
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        A list of `Wave`, labelled W1, W2, ... by rising energy. The list's `remark` says how
        complete it is likely to be.
    """
    _require_counts(guesses, seed)
    system, settings = load_system(system), Settings(device=device)
    if not system.space().translation_axes:
        raise InputError(f"{system.name} has no translation or phase along which a wave could move")
    given = [read_state(system, state) for state in starts]
    request = {"guesses": guesses, "seed": seed, "starts": list(map(identify, starts))}
    with outputs(progress, settings) as output:
        output.open_folder(out, run_settings("waves", system, settings, **request))
        inputs = Inputs(system, find_device(device), output.observer)

        def search() -> Waves:
            known = inputs.landmarks if guesses != 0 else []
            return find_waves(
                inputs.system, known, guesses, given, seed, inputs.device, output.observer
            )

        return _resumed_and_saved(system, search, output, "waves")


def _loop_from(system: System, samples: Any, level: float | None) -> tuple[Cycle, float | None]:
    """One lap, or about that, and its level; its last state says under which symmetry it closes."""
    if not isinstance(samples, Samples):
        raise InputError("a cycle's guess is a table of times and states, not an orbit")
    space = system.space(max(samples.resolution, system.space().resolution))
    modes = space.unwrapped(space.adopt(samples))
    factor = clock_factor(system, Samples(samples.times, modes, space.resolution))
    times = (samples.times - samples.times[0]) * (
        1 if not factor or 0.67 < factor < 1.5 else factor
    )
    operation = space.align(modes[-1], modes[0])[0]
    share = modes.real.new_tensor(times / times[-1])[:, None]
    modes = modes + share * (space.act(operation, modes[0]) - modes[-1])
    if not float(space.norm(modes - modes[0]).max()) > 0:
        raise InputError("a cycle's guess must not be a single state")
    level = system.level(States(modes[0], space.resolution)) if level is None else level
    return loop_through(system, times, States(modes, space.resolution), operation, DEGREE), level


def _cycles_from(inputs: Inputs, laps: Sequence[Any], level: float | None) -> Cycles:
    """The distinct cycles that the user's laps lead to."""
    distinct: list[Cycle] = []
    fates = []
    loops, levels = zip(*(_loop_from(inputs.system, each, level) for each in laps), strict=True)
    for number, cycle in enumerate(cycles_near(loops, levels, inputs.device), 1):
        if cycle is None:
            inputs.observer.note(f"guess {number} leads to no cycle")
            fates.append(f"Guess {number} leads to no cycle.")
        elif any(is_same(cycle, other, 1e-4) for other in distinct):
            fates.append(f"Guess {number} leads to a known cycle.")
        else:
            distinct.append(cycle)
    found = labelled(distinct)
    found.remark = " ".join(fates)
    return found


@frugal
def cycles(
    system: SystemOrName,
    *,
    guess: Guess | Sequence[Guess] | None = None,
    max_period: float | None = None,
    guesses: int | None = None,
    starts: Sequence[State] = (),
    symmetries: Sequence[str] = (),
    level: float | None = None,
    seed: int = 0,
    device: str = "auto",
    out: Folder | None = None,
    progress: bool = False,
) -> Cycles:
    """Find periodic orbits that are distinct up to symmetry and repetition.

    Args:
        system: An equation, a built-in name, or the path of a .py file that defines `system`.
        guess: About one lap, as a file or `(times, states)`; or a list of laps. Only these are
            then solved, and there is no search.
        max_period: The longest period sought; by default 2.5 times the shortest that is found.
        guesses: The number of loops to try. By default rounds go on until they add nothing. With
            0, only the linear oscillations of the equilibria are tried.
        starts: The equilibria to look around; by default all that a short search finds.
        symmetries: Restrict the search to the states that these fix, written as "-u(-x)".
        level: The value of the system's first integral; by default that of the guess.
        seed: The seed of the random guesses.
        device: "auto", "cpu", "cuda" or "cuda:INDEX".
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        A list of `Cycle`, labelled C1, C2, ... by rising period. The list's `remark` says how
        complete it is likely to be.
    """
    _require_counts(guesses, seed)
    if max_period is not None and not 0 < max_period < np.inf:
        raise InputError(f"the longest period must be positive and finite, not {max_period}")
    system, settings = load_system(system), Settings(device=device)
    zero = system.from_physical(torch.zeros(system.space().shape, dtype=torch.float64))
    if system.level(zero) is None and level is not None:
        raise InputError(f"a level needs a first integral, and {system.name} declares none")
    if system.level(zero) is not None and level is None and guess is None:
        raise InputError("cycles come in families here; choose the first integral's --level")
    given: list[Any] = guess if isinstance(guess, list) else [] if guess is None else [guess]
    request = {"guess": list(map(identify, given)), "max_period": max_period, "guesses": guesses}
    request |= {"symmetries": list(symmetries), "level": level, "seed": seed}
    request |= {"starts": list(map(identify, starts))}
    with outputs(progress, settings) as output:
        inputs = Inputs(system, find_device(device), output.observer)
        samples, within = [inputs.guess(each) for each in given], inputs.symmetries(symmetries)
        around = inputs.ends(starts) if starts and not given else []
        output.open_folder(out, run_settings("cycles", system, settings, **request))

        def search() -> Cycles:
            if given:
                return _cycles_from(inputs, samples, level)
            known = around or inputs.landmarks
            return find_cycles(
                inputs.system, known, max_period, guesses, within, level, seed, inputs.device,
                output.observer,
            )  # fmt: skip

        return _resumed_and_saved(system, search, output, "cycles")
