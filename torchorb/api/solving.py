"""The functions that find equilibria and compute orbits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import torch

from torchorb.api.inputs import (
    Inputs,
    Member,
    State,
    SystemOrName,
    identify,
    load_system,
    read_state,
)
from torchorb.api.outputs import Folder, Outputs, outputs, run_settings
from torchorb.api.pictures import plot
from torchorb.api.requests import requests_for
from torchorb.ends.equilibrium import Equilibrium, grid_caveat, prepare_eigenvalues
from torchorb.ends.invariant import InvariantSolution
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.finding.equilibria import Equilibria, find_equilibria
from torchorb.io.orbit_file import write_equilibrium
from torchorb.io.run_folder import RunFolder
from torchorb.io.search_journal import FolderJournal, record_equilibria
from torchorb.refinement.observer import Observer
from torchorb.refinement.orbit import Orbit
from torchorb.refinement.settings import Settings
from torchorb.runtime.devices import find_device
from torchorb.runtime.threads import frugal
from torchorb.studies import connect as connecting
from torchorb.studies import paper
from torchorb.studies.obstacles import require_manifolds
from torchorb.studies.request import Request, require_fit
from torchorb.studies.search.cluster import OnCluster, dask_client
from torchorb.studies.search.coordinator import Coordinator
from torchorb.studies.search.executors import Executor, InProcess
from torchorb.studies.search.forks import forked, forks_for
from torchorb.studies.search.plan import default_batch_size, make_plan, require_few
from torchorb.studies.search.records import Journal, Network
from torchorb.studies.search.tasks import Context


def _require_at_least(least: int, **counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and count < least:
            raise InputError(f"{name.replace('_', ' ')} must be at least {least}, not {count}")


def _save_equilibria(found: Equilibria, run: RunFolder) -> None:
    """Write the files and the pictures that the folder lacks."""
    record_equilibria(run, found, any(run.path.glob("E*.nc")))
    for state in found:
        if not (path := run.orbit_path(state.label)).exists():
            write_equilibrium(state, path)
    has_vectors = any(state.unstable_dimension for state in found)
    pictures = ["equilibria.png", "eigenvectors.png"] if has_vectors else ["equilibria.png"]
    if found and not all((run.path / name).exists() for name in pictures):
        from torchorb.report.equilibrium_figures import draw_equilibria

        draw_equilibria(found, run.path)


@frugal
def equilibria(
    system: SystemOrName,
    *,
    guesses: int | None = None,
    seed: int = 0,
    N: int | None = None,
    starts: Sequence[State] = (),
    device: str = "auto",
    out: Folder | None = None,
    progress: bool = False,
) -> Equilibria:
    """Find equilibria that are distinct up to symmetry.

    Args:
        system: An equation, a built-in name, or the path of a .py file that defines `system`.
        guesses: The number of random starts. By default rounds go on until they add nothing.
        seed: The seed of the random guesses.
        N: The least number of grid points along each spatial axis.
        starts: States of your own, which are polished first. With `guesses=0` no more is done.
        device: "auto", "cpu", "cuda" or "cuda:INDEX".
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        A list of `Equilibrium`: E0 is the trivial state, and the rest follow by rising energy. The
        list's `remark` says how complete it is likely to be, and names the `starts` that added
        nothing. Its `missing` estimates how many states were not found.
    """
    _require_at_least(0, seed=seed)
    system, where = load_system(system), find_device(device)
    settings = Settings(N=N, device=device)
    settings.check(system)
    given = [read_state(system, state) for state in starts]
    request = {"starts": list(map(identify, starts))} if given else {}
    record = run_settings("equilibria", system, settings, guesses=guesses, seed=seed, **request)
    with outputs(progress, settings) as output:
        output.open_folder(out, record)
        system = system.starting_at(settings.resolution(system) or system.space().resolution)

        def search() -> Equilibria:
            found = find_equilibria(system, guesses, seed, where, output.observer, given)
            if output.run:
                prepare_eigenvalues(found, output.observer)
            return found

        found = output.resumed(system, search)
        if output.run:
            _save_equilibria(found, output.run)
    return found


def _as_begun(request: Request, output: Outputs) -> Request:
    """Under its former name, if the run folder knows it by that."""
    places = (output.run.orbit_path, output.run.checkpoint_path) if output.run else ()
    is_known = any(place(request.former_name).exists() for place in places)
    return replace(request, name=request.former_name) if is_known else request


def _warn_of_grid_counts(requests: Sequence[Request], observer: Observer) -> None:
    """For fields on a line, whose eigenvalues are cheap. One member stands for each sweep."""
    members = {request.sweep or request.name: request for request in reversed(requests)}
    ends = {end.label: end for each in members.values() for end in (each.origin, each.destination)}
    for end in ends.values():
        if (
            isinstance(end, Equilibrium)
            and len(end.resolution) == 1
            and (caveat := grid_caveat(end))
        ):
            observer.note(caveat)


def _solve(
    system: System, requests: Sequence[Request], settings: Settings, output: Outputs
) -> list[Orbit]:
    """Solve the requests that the run folder, if any, does not already hold."""
    done, checkpoints = output.earlier([request.name for request in requests])
    requests = [
        replace(request, result=done.get(request.name), resume=checkpoints.get(request.name))
        if done or checkpoints
        else request
        for request in requests
    ]
    return connecting.connect(system, requests, settings, output.observer)


@frugal
def connect(
    system: SystemOrName,
    members: Member | Sequence[Member],
    settings: Settings = Settings(),
    *,
    out: Folder | None = None,
    progress: bool = False,
) -> list[Orbit]:
    """Compute connecting orbits, as one batch.

    Args:
        system: An equation, a built-in name, or the path of a .py file that defines `system`.
        members: A `Member` or a list of them, each with two ends and perhaps a guess.
        settings: The tolerance, the free parameters, the grids and the device.
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        One `Orbit` for each member, in order and whatever its status; check `converged`.
    """
    members = [members] if isinstance(members, Member) else list(members)
    system = load_system(system)
    settings.check(system)
    with outputs(progress, settings) as output:
        inputs = Inputs(system, find_device(settings.device), output.observer)
        prefixes = [f"{i}-" if len(members) > 1 else "" for i in range(1, len(members) + 1)]
        requests = requests_for(inputs, members, prefixes, settings.free)
        described = {f"member {i}": request.given for i, request in enumerate(requests, 1)}
        output.open_folder(out, run_settings("connect", system, settings, **described))
        requests = [_as_begun(request, output) for request in requests]
        output.follow(system, settings, [request.name for request in requests])
        if progress:
            _warn_of_grid_counts(requests, output.observer)
        orbits = _solve(system, requests, settings, output)
        output.summarise(orbits)
    return orbits


@frugal
def reproduce(
    rows: Sequence[int] = tuple(paper.ROWS),
    settings: Settings = Settings(),
    *,
    out: Folder | None = None,
    progress: bool = False,
) -> list[Orbit]:
    """Compute the paper's Kuramoto-Sivashinsky orbits, at its N, M and S, to J_arc < 1e-12.

    Args:
        rows: Rows of the paper's table, from 1 to 9; by default all.
        settings: The method and the device. The paper's grids and J_arc replace any given here.
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        One `Orbit` for each row. With `out`, they are drawn too.
    """
    rows = list(dict.fromkeys(rows))
    if not rows or any(row not in paper.ROWS for row in rows):
        raise InputError(f"rows must be from 1 to {len(paper.ROWS)}, not {rows}")
    system = load_system("ks")
    settings = replace(settings, N=paper.POINTS, J_arc=paper.J_ARC)
    settings.check(system)
    with outputs(progress, settings) as output:
        output.open_folder(out, run_settings("reproduce", system, settings))
        inputs = Inputs(system, find_device(settings.device), output.observer)
        table = [paper.ROWS[number] for number in rows]
        members = [Member(row.origin, row.destination, row.shift, row.bump) for row in table]
        requests = requests_for(inputs, members, [f"row{number}-" for number in rows])
        output.log(system, settings)
        output.save(request.name for request in requests)
        orbits: list[Orbit] = []
        for request, row in zip(requests, table, strict=True):
            output.observer.stage("the paper's orbits", len(orbits), len(rows))
            orbits += _solve(system, [request], replace(settings, M=row.M, S=row.S), output)
        output.observer.stage("the paper's orbits", len(rows), len(rows))
    if out is not None:
        for orbit in orbits:
            plot(orbit)
    return orbits


@contextmanager
def _executor(
    context: Context,
    workers: int | None,
    scheduler: str | None,
    device: torch.device,
    observer: Observer,
) -> Iterator[Executor]:
    if workers is not None or scheduler is not None:
        with dask_client(workers, scheduler, device, observer) as client:
            yield OnCluster(context, client)
    elif (count := forks_for(context.plan)) > 1:
        with forked(context, count, observer) as executor:
            yield executor
    else:
        yield InProcess(context, observer)


def _ends_of_search(
    inputs: Inputs, origin: State | None, destination: State | None, also: Sequence[State]
) -> tuple[list[Equilibrium | InvariantSolution], list[Equilibrium | InvariantSolution]]:
    given = [state for state in (origin, destination) if state is not None]
    if also and len(given) == 2:
        raise InputError("with both ends given there is nothing for --also to add to")
    every = [*inputs.equilibria, *also] if len(given) < 2 else []
    ends = inputs.any_ends([*every, *given])
    listed, named = (
        list({end.label: end for end in ends[: len(every)]}.values()),
        ends[len(every) :],
    )
    require_manifolds(
        None if origin is None else named[0], None if destination is None else named[-1]
    )
    return listed if origin is None else named[:1], listed if destination is None else named[-1:]


@frugal
def search(
    system: SystemOrName,
    origin: State | None = None,
    destination: State | None = None,
    settings: Settings = Settings(),
    *,
    seeds: int = 8,
    shifts: int = 4,
    seed: int = 0,
    symmetries: Sequence[str] = (),
    also: Sequence[State] = (),
    batch_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Folder | None = None,
    progress: bool = False,
) -> Network:
    """Look for orbits between all pairs of equilibria, or from or to the given states.

    Args:
        system: An equation, a built-in name, or the path of a .py file that defines `system`.
        origin: The only state to start from, as for a `Member`; by default every equilibrium.
        destination: The only state to arrive at; by default every equilibrium.
        settings: The tolerance, the free parameters and the device.
        seeds: The number of random members for each symmetric subspace and starting shift.
        shifts: The number of starting shifts of the destination, where no mirror fixes it.
        seed: The seed of the random guesses.
        symmetries: Restrict the search to the states that these fix. They are written as in
            `Orbit.symmetry`, such as "-u(-x)".
        also: States to add to the equilibria, such as waves and cycles.
        batch_size: The most members on a device at once; by default as many as suit its memory.
        workers: Start a local Dask cluster with so many workers.
        scheduler: Join the Dask cluster at this address.
        out: A run folder for the results. The same call with the same folder resumes. By default
            nothing is written.
        progress: Whether to show progress bars and notes.

    Returns:
        A `Network` of the distinct orbits, with the outcome of every member.
    """
    _require_at_least(1, seeds=seeds, shifts=shifts, batch_size=batch_size)
    _require_at_least(0, seed=seed)
    require_few(seeds, shifts)
    if settings.method != "gauss-newton":
        raise InputError("a search needs the gauss-newton method")
    system = load_system(system)
    settings.check(system)
    device = find_device(settings.device)
    request = {"from": identify(origin), "to": identify(destination)}
    symmetries = [symmetries] if isinstance(symmetries, str) else list(symmetries)
    also = [also] if isinstance(also, str) else list(also)
    request |= {"symmetries": symmetries} if symmetries else {}
    request |= {"also": list(map(identify, also))} if also else {}
    record = run_settings(
        "search", system, settings, **request, seeds=seeds, shifts=shifts, seed=seed
    )
    with outputs(progress, settings) as output:
        output.open_folder(out, record)
        inputs = Inputs(system, device, output.observer)
        within = inputs.symmetries(symmetries)
        origins, destinations = _ends_of_search(inputs, origin, destination, also)
        system, nodes = inputs.system, {e.label: e for e in (*origins, *destinations)}.values()
        pairs = list(product(origins, destinations))
        if any(isinstance(node, InvariantSolution) for node in nodes):
            require_fit(settings)
        plan = make_plan(pairs, seeds, shifts, seed, len(settings.free), within)
        is_open = origin is None and destination is None
        wanted = None if is_open else [(a.label, b.label) for a, b in pairs]
        if workers and device.type == "cuda":  # each worker sees only its own GPU
            settings = replace(settings, device="cuda")
        states = [state for state in nodes if isinstance(state, Equilibrium)]
        batch_size = batch_size or default_batch_size(system, device)
        context = Context(system, states, plan, settings, batch_size)
        journal = FolderJournal(output.run, [*nodes], system) if output.run else Journal()
        output.log(system, settings, crowded=True)
        with _executor(context, workers, scheduler, device, output.observer) as executor:
            network = Coordinator(context, wanted, executor, journal, output.observer).run()
    if out is not None:
        plot(out, orbits=False)
    return network
