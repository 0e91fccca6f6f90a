"""The functions that draw. They import matplotlib late, as that takes longer than most solves."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchorb.api.stored import OrbitOrFile, load_orbit, plot_state
from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.wave import Wave
from torchorb.errors import InputError
from torchorb.io.branch_files import read_events
from torchorb.io.run_folder import RunFolder, read_json, read_settings
from torchorb.io.state_file import is_state_file, read_stored_state
from torchorb.io.sweep_table import PICTURE, sweep_of
from torchorb.refinement.orbit import Orbit
from torchorb.report.crowds import CROWD
from torchorb.studies.branches.records import Branch
from torchorb.studies.search.records import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Solution = Equilibrium | Wave | Cycle


def _opened(path: Path) -> tuple[RunFolder, Mapping[str, Any], list[Orbit]]:
    run, settings = RunFolder(path), read_settings(path)
    if settings.get("command") in ("equilibria", "waves", "cycles"):
        raise InputError(f"{path} holds states, whose pictures are drawn when they are found")
    return run, settings, run.orbits()


def _summary(
    run: RunFolder, settings: Mapping[str, Any], orbits: Sequence[Orbit]
) -> "tuple[str, Figure] | None":
    """A run's network, branch or sweep, with the name of its file; None if it has none."""
    from torchorb.report.run_figures import branch_figure, network_figure
    from torchorb.report.sweep_figures import sweep_figure

    if settings.get("command") == "search":
        nodes = read_json(run.path / "equilibria.json")
        unstable = {node["label"]: node["unstable_dimension"] for node in nodes}
        system, parameters = settings["system"], settings["parameters"]
        return "network.png", network_figure(unstable, orbits, system, parameters)
    if settings.get("command") == "continue" and orbits:
        names = [settings["vary"], *settings["free"]]
        return "branch.png", branch_figure(orbits, names, read_events(run, names))
    if orbits and (sweep := sweep_of(settings, orbits)):
        return PICTURE, sweep_figure(sweep)
    return None


def plot(
    target: OrbitOrFile, *, out: str | os.PathLike[str] | None = None, orbits: bool = True
) -> list[Path]:
    """Draw an orbit or a run folder into picture files.

    Args:
        target: An `Orbit` or its file, the file of a state, or a run folder.
        out: The folder for the pictures; by default they go beside the target.
        orbits: Whether to draw each orbit of a run, beside its network, branch or sweep. Those
            of a sweep of over 100 members are never drawn.

    Returns:
        The paths of the pictures.
    """
    from torchorb.report.canvas import save
    from torchorb.report.orbit_figures import draw_orbit

    if not isinstance(target, Orbit) and (pictures := plot_state(Path(target), out)):
        return pictures
    if isinstance(target, Orbit) or not Path(target).is_dir():
        orbit = target if isinstance(target, Orbit) else load_orbit(target)
        file = orbit.file or Path("orbit")
        return draw_orbit(orbit, Path(out or file.parent), file.stem)
    run, settings, found = _opened(Path(target))
    folder, pictures = Path(out or run.path), []
    if summary := _summary(run, settings, found):
        pictures.append(save(summary[1], folder / summary[0]))
    if (sweep := sweep_of(settings, found)) and len(sweep.orbits) > CROWD:
        return pictures
    for orbit in found if orbits else []:
        if np.isfinite(orbit.u).all():
            pictures += plot(orbit, out=folder)
    return pictures


def _of_branch(branch: Branch) -> "Figure":
    from torchorb.report.run_figures import branch_figure

    if not branch.orbits:
        raise InputError(f"the branch has no orbit to draw: {branch.reason}")
    names = list(dict.fromkeys([branch.parameter, *branch.orbits[-1].settings["free"]]))
    events = [
        (event.kind, [*(event.parameters[name] for name in names), event.orbit.arc_length])
        for event in branch.events
    ]
    return branch_figure(branch.orbits, names, events)


def _of_network(network: Network) -> "Figure":
    from torchorb.report.run_figures import network_figure

    unstable = {state.label: state.unstable_dimension for state in network.equilibria}
    if network.equilibria:
        system = network.equilibria[0].system
        return network_figure(unstable, network.orbits, system.name, system.parameters)
    if not network.orbits:
        raise InputError("the network has no equilibrium and no orbit to draw")
    first = network.orbits[0]
    return network_figure(unstable, network.orbits, first.system, first.parameters)


def figure(result: OrbitOrFile | Branch | Network | Solution | Sequence[Solution]) -> "Figure":
    """Draw a result as a Matplotlib figure, and write no file.

    Args:
        result: An `Orbit` or its file; a `Branch`; a `Network`; the run folder of a search, a
            continuation or a sweep; or an `Equilibrium`, `Wave` or `Cycle`, its file, or a list
            of one of those kinds.

    Returns:
        The figure. A notebook shows it, `savefig` writes it in any format, and its `axes` can
        be changed. It is not registered with pyplot, so it need not be closed.
    """
    from torchorb.report.equilibrium_figures import equilibria_figure
    from torchorb.report.motion_figures import motions_figure
    from torchorb.report.orbit_figures import orbit_figure
    from torchorb.report.state_figures import state_figure

    if isinstance(result, Orbit):
        return orbit_figure(result)
    if isinstance(result, Branch):
        return _of_branch(result)
    if isinstance(result, Network):
        return _of_network(result)
    if isinstance(result, str | os.PathLike):
        if is_state_file(Path(result)):
            return state_figure(read_stored_state(Path(result)))
        if not Path(result).is_dir():
            return orbit_figure(load_orbit(result))
        if summary := _summary(*_opened(Path(result))):
            return summary[1]
        raise InputError(f"{result} holds no network, branch or sweep; give one of its orbits")
    states: list[Any] = list(result) if isinstance(result, Sequence) else [result]
    if states and all(isinstance(state, Equilibrium) for state in states):
        return equilibria_figure(states)
    if states and all(isinstance(state, Wave | Cycle) for state in states):
        return motions_figure(states)
    raise InputError(
        "a figure shows one orbit, branch, network or run folder, or a list of at least one "
        "equilibrium, or of waves and cycles"
    )
