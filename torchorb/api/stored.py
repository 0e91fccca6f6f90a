"""The functions that work on results: load, save, verify and export."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torchorb.api.inputs import load_system
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.polishing import holding
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.io.atomic import safe_name
from torchorb.io.channelflow import write_field
from torchorb.io.orbit_file import is_orbit_file, read_orbit, write_orbit
from torchorb.io.state_file import StoredState, is_state_file, read_stored_state
from torchorb.io.system_file import find_system, system_of
from torchorb.refinement.orbit import Orbit
from torchorb.runtime.threads import frugal
from torchorb.studies import verify as verifying
from torchorb.studies.verify_states import verify_state

OrbitOrFile = Orbit | str | os.PathLike[str]


def load_orbit(path: str | os.PathLike[str]) -> Orbit:
    """Read an orbit file. No code is run.

    Args:
        path: A NetCDF file that torchorb wrote.

    Returns:
        The `Orbit`.
    """
    return read_orbit(Path(path))


def save_orbit(orbit: Orbit, path: str | os.PathLike[str]) -> None:
    """Write an orbit file atomically, and record its path in `orbit.file`.

    Args:
        orbit: The `Orbit` to save.
        path: The new file, by custom with the extension .nc.

    Raises:
        FileExistsError: If the name is taken.
    """
    write_orbit(orbit, Path(path))
    orbit.file = Path(path)


def _system_for(
    loaded: Orbit | StoredState, system: str | os.PathLike[str] | System | None
) -> System:
    """The given system, or else the one that the file names, at the file's parameters."""
    if system is None:
        system = system_of(loaded)
    equation = system if isinstance(system, System) else find_system(os.fspath(system))
    is_field = bool(loaded.domain) and equation.dealias is not None
    equation = load_system(
        equation, loaded.parameters, dealias=loaded.settings.get("dealias") if is_field else None
    )
    space, shape = equation.space(), loaded.u.shape[1:]
    axes = len(space.resolution)
    if (
        (axes and loaded.domain and loaded.walls != space.walls)
        or len(shape) < axes
        or shape != space.resized(shape[len(shape) - axes :]).shape
    ):
        where = loaded.file or "the orbit"
        raise InputError(f"{where}: states of shape {shape} do not fit {equation.name}")
    ends = equation.from_physical(torch.tensor(np.nan_to_num(loaded.u[[0, -1]])))
    return holding(equation, [ends])


def orbit_with_system(
    orbit: OrbitOrFile, system: str | os.PathLike[str] | System | None
) -> tuple[Orbit, System]:
    loaded = orbit if isinstance(orbit, Orbit) else load_orbit(orbit)
    return loaded, _system_for(loaded, loaded._system if system is None else system)


def plot_state(target: Path, out: str | os.PathLike[str] | None = None) -> list[Path]:
    """Draw the file of an equilibrium, a wave or a cycle; nothing for any other target."""
    if not is_state_file(target):
        return []
    from torchorb.report.canvas import save
    from torchorb.report.state_figures import state_figure

    figure = state_figure(read_stored_state(target))
    return [save(figure, Path(out or target.parent) / f"{target.stem}.png")]


@frugal
def verify(
    orbit: OrbitOrFile,
    *,
    system: str | os.PathLike[str] | System | None = None,
    tol: float = 1e-6,
    accuracy: float | None = None,
) -> verifying.Verification:
    """Judge an orbit from scratch, by the standard of a solve and by short time integrations.

    The file of an equilibrium, a wave or a cycle is judged by its distance from the solution that
    is found afresh from it.

    Args:
        orbit: An `Orbit` or its file, or the file of an equilibrium, a wave or a cycle.
        system: The orbit's equation, if its .py file has moved or it came from no file.
        tol: The bound on the defect.
        accuracy: A bound on the error, which takes the place of `tol`.

    Returns:
        A `Verification`, with the verdict and the figures behind it.
    """
    if not isinstance(orbit, Orbit) and is_state_file(Path(orbit)):
        state = read_stored_state(Path(orbit))
        return verify_state(_system_for(state, system), state.record, tol, accuracy)
    loaded, equation = orbit_with_system(orbit, system)
    return verifying.verify(equation, loaded, tol, accuracy)


def export(
    source: OrbitOrFile | Equilibrium | InvariantSolution,
    out: str | os.PathLike[str],
    times: Sequence[float] = (),
) -> list[Path]:
    """Write fields of a channel flow as NetCDF files that Channelflow can evolve.

    Args:
        source: An orbit or a state, or the file of either.
        out: The folder to write into.
        times: The times at which to take an orbit's states; by default its two ends.

    Returns:
        The paths of the files.
    """
    if np.isnan(times).any():
        raise InputError("the times must be numbers")
    if isinstance(source, Equilibrium | InvariantSolution):
        stem, domain, states = source.label, source.system.space().domain, {"": source.u}
    elif isinstance(source, Orbit) or is_orbit_file(Path(source)):
        orbit = source if isinstance(source, Orbit) else load_orbit(source)
        stem, domain = (orbit.file or Path("orbit")).stem, orbit.domain
        states = {f"_s{time:g}": orbit.at([time])[0] for time in times}
        states = states or {"_from": orbit.u[0], "_to": orbit.u[-1]}
    elif is_state_file(Path(source)):
        stored = read_stored_state(Path(source))
        stem, domain, states = Path(source).stem, stored.domain, {"": stored.u[0]}
    else:
        raise InputError(f"{source}: not a file of an orbit or a state that torchorb wrote")
    if times and "" in states:
        raise InputError("only an orbit has times to choose from")
    if len(domain) != 3 or any(u.ndim != 4 or len(u) != 3 for u in states.values()):
        raise InputError("only the fields of a channel flow can be written for Channelflow")
    paths = [Path(out) / f"{safe_name(stem or 'state')}{suffix}_field.nc" for suffix in states]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists already; choose another --out")
    for path, u in zip(paths, states.values(), strict=True):
        write_field(u, domain, path)
    return paths
