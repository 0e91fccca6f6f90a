"""The commands. Heavy imports wait inside them, so that help and usage errors come at once."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torchorb
from torchorb.cli import options as o
from torchorb.cli.startup import load_libraries
from torchorb.errors import InputError

app = typer.Typer(
    help="Connecting orbits between invariant states of ODEs and PDEs.\n\n"
    "Exit status: 0 success, 1 no orbit found or confirmed, 2 bad input.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@contextmanager
def _folder(out: Path | None, title: str) -> Iterator[Path]:
    """The run folder; one that we made is removed again if nothing was put in it."""
    from torchorb.io.run_folder import new_folder

    is_ours = out is None or not out.exists()
    folder = out or new_folder(title)
    try:
        yield folder
    except (KeyboardInterrupt, OSError) as error:
        error.add_note(
            f"finished results are kept; repeat the command with --out {folder} to resume"
        )
        raise
    finally:
        with suppress(OSError):
            if is_ours:
                folder.rmdir()


def _finish(success: bool) -> None:
    raise typer.Exit(0 if success else 1)


@app.command()
def equilibria(
    system: o.System,
    parameters: o.Parameters = None,
    guesses: Annotated[int | None, Option(help="Random guesses; more find more states.")] = None,
    starts: o.Starts = None,
    N: Annotated[int | None, Option("-N", help="Least grid points per spatial axis.")] = None,
    seed: o.Seed = 0,
    dealias: o.Dealias = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find equilibria and their eigenvalues."""
    load_libraries()
    from torchorb.cli import printing

    loaded = torchorb.load_system(system, o.parameter_values(parameters), dealias=dealias)
    with _folder(out, f"equilibria-{loaded.name}") as folder:
        found = torchorb.equilibria(
            loaded,
            guesses=guesses,
            seed=seed,
            N=N,
            starts=starts or (),
            device=device,
            out=folder,
            progress=True,
        )
    printing.equilibria(found, folder, as_json)
    _finish(bool(found))


@app.command()
def waves(
    system: o.System,
    parameters: o.Parameters = None,
    guesses: Annotated[int | None, Option(help="Starts; more find more waves.")] = None,
    starts: o.Starts = None,
    seed: o.Seed = 0,
    dealias: o.Dealias = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find travelling waves, and their eigenvalues in the moving frame."""
    load_libraries()
    from torchorb.cli import printing

    loaded = torchorb.load_system(system, o.parameter_values(parameters), dealias=dealias)
    with _folder(out, f"waves-{loaded.name}") as folder:
        found = torchorb.waves(
            loaded, guesses=guesses, starts=starts or (), seed=seed, device=device, out=folder,
            progress=True,
        )  # fmt: skip
    printing.motions(found, "waves", folder, as_json)
    _finish(bool(found))


@app.command()
def cycles(
    system: o.System,
    parameters: o.Parameters = None,
    guess: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="Rows of time and state over one lap. Repeat for several."),
    ] = None,
    max_period: Annotated[
        float | None, Option(help="Default: 2.5 times the shortest that is found.")
    ] = None,
    guesses: Annotated[int | None, Option(help="Loops to try; more find more cycles.")] = None,
    starts: Annotated[
        list[str] | None,
        Option("--from", metavar="STATE", help="Look around this equilibrium. Repeat for several."),
    ] = None,
    symmetries: o.Symmetries = None,
    level: Annotated[float | None, Option(help="The value of the first integral.")] = None,
    seed: o.Seed = 0,
    dealias: o.Dealias = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find periodic orbits and their Floquet multipliers."""
    load_libraries()
    from torchorb.cli import printing

    loaded = torchorb.load_system(system, o.parameter_values(parameters), dealias=dealias)
    with _folder(out, f"cycles-{loaded.name}") as folder:
        found = torchorb.cycles(
            loaded, guess=guess, max_period=max_period, guesses=guesses, level=level, seed=seed,
            starts=starts or (), symmetries=symmetries or (), device=device, out=folder,
            progress=True,
        )  # fmt: skip
    printing.motions(found, "cycles", folder, as_json)
    _finish(bool(found))


@app.command()
def connect(
    system: o.System,
    origin: o.Origin = None,
    destination: o.Destination = None,
    shift: Annotated[
        list[str] | None,
        Option(
            metavar="ALPHA",
            help="Translate the destination by ALPHA·L: 0.25 or 1/4. Repeat for a batch.",
        ),
    ] = None,
    bump: Annotated[
        list[str] | None,
        Option(
            "--bump",
            metavar="BUMP",
            help="Add to the guess: 2*sin1, cos3, -1*v1 (an unstable eigenvector) "
            "or a STATE. Repeat for a batch.",
        ),
    ] = None,
    guess: Annotated[
        str | None, Option(metavar="FILE", help="An orbit file, or rows of time and state.")
    ] = None,
    free: o.Free = None,
    parameters: o.ParameterRanges = None,
    method: o.Method = "gauss-newton",
    N: o.Points = None,
    M: o.Sections = None,
    S: o.Scale = None,
    tol: o.Tolerance = 1e-6,
    accuracy: o.Accuracy = None,
    preconditioner: o.Preconditioner = "coarse",
    max_iterations: o.MaxIterations = None,
    max_step: Annotated[
        float | None, Option(help="Largest Δτ of the descent; the paper uses 0.01.")
    ] = None,
    dealias: o.Dealias = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Compute an orbit between two equilibria, waves or cycles."""
    if origin is None or destination is None:
        raise InputError("connect needs both --from and --to")
    shifts = [o.number(text, "--shift") for text in shift or []]
    ranges = o.parameter_ranges(parameters)
    swept = [name for name, values in ranges.items() if len(values) > 1]
    axes: list[Any] = [shifts or [None], bump or [None], *(ranges[name] for name in swept)]
    if math.prod(map(len, axes)) > o.MAX_MEMBERS:
        raise InputError(f"a batch has at most {o.MAX_MEMBERS} members")
    load_libraries()
    from torchorb.cli import printing

    settings = torchorb.Settings(
        method=method, N=N, M=M, S=S, tol=tol, accuracy=accuracy, free=tuple(free or ()),
        device=device, preconditioner=preconditioner, max_iterations=max_iterations,
        max_step=max_step,
    )  # fmt: skip
    firsts = {name: values[0] for name, values in ranges.items()}
    loaded = torchorb.load_system(system, firsts, dealias=dealias)
    members = [
        torchorb.Member(origin, destination, a, b, guess, dict(zip(swept, values, strict=True)))
        for a, b, *values in product(*axes)
    ]
    with _folder(out, f"connect-{loaded.name}") as folder:
        orbits = torchorb.connect(loaded, members, settings, out=folder, progress=True)
    printing.batch(orbits, folder, as_json, shown=[*swept, *settings.free])
    _finish(any(orbit.converged for orbit in orbits))


@app.command()
def search(
    system: o.System,
    origin: o.Origin = None,
    destination: o.Destination = None,
    shifts: Annotated[
        int, Option(help="Starting shifts for members without a mirror symmetry.")
    ] = 4,
    seeds: Annotated[int, Option(help="Random members for each subspace and shift.")] = 8,
    seed: o.Seed = 0,
    symmetries: o.Symmetries = None,
    also: Annotated[
        list[str] | None,
        Option(metavar="STATE", help="Add a wave, a cycle or another state. Repeat for several."),
    ] = None,
    free: o.Free = None,
    parameters: o.Parameters = None,
    tol: o.Tolerance = 1e-6,
    accuracy: o.Accuracy = None,
    batch_size: Annotated[
        int | None, Option(help="Members on a device at once. Default: by memory.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Start a local Dask cluster; one worker per GPU.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Join a Dask cluster.")] = None,
    dealias: o.Dealias = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Search for connections over seeds and shifts."""
    load_libraries()
    from torchorb.cli import printing

    settings = torchorb.Settings(tol=tol, accuracy=accuracy, free=tuple(free or ()), device=device)
    loaded = torchorb.load_system(system, o.parameter_values(parameters), dealias=dealias)
    with _folder(out, f"search-{loaded.name}") as folder:
        network = torchorb.search(
            loaded, origin, destination, settings, seeds=seeds, shifts=shifts, seed=seed,
            symmetries=symmetries or (), also=also or (), batch_size=batch_size, workers=workers,
            scheduler=scheduler, out=folder, progress=True,
        )  # fmt: skip
    printing.orbits(
        network.orbits,
        folder,
        as_json,
        network.remarks,
        settings.free,
        members=len(network.members),
    )
    _finish(bool(network.orbits))


@app.command()
def reproduce(
    rows: Annotated[str, Option(help="Rows of the paper's table.")] = "1,2,3,4,5,6,7,8,9",
    method: o.Method = "gauss-newton",
    tol: o.Tolerance = 1e-6,
    accuracy: o.Accuracy = None,
    preconditioner: o.Preconditioner = "coarse",
    max_iterations: o.MaxIterations = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Compute and draw the paper's nine Kuramoto-Sivashinsky orbits."""
    try:
        numbers = [int(text) for text in rows.split(",")]
    except ValueError:
        raise InputError(f"--rows takes numbers such as 1,5, not {rows!r}") from None
    load_libraries()
    from torchorb.cli import printing

    settings = torchorb.Settings(
        method=method,
        tol=tol,
        accuracy=accuracy,
        preconditioner=preconditioner,
        max_iterations=max_iterations,
        device=device,
    )
    with _folder(out, "reproduce") as folder:
        orbits = torchorb.reproduce(numbers, settings, out=folder, progress=True)
    printing.orbits(orbits, folder, as_json)
    _finish(all(orbit.converged for orbit in orbits))


@app.command("continue")
def continue_orbit(
    orbit: Annotated[Path, Argument(help="An orbit file; with --from, a system's .py file.")],
    vary: Annotated[
        str, Option(metavar="NAME=END", help="The parameter to follow, and its last value.")
    ],
    free: o.Free = None,
    max_steps: Annotated[int, Option(help="Most steps along the branch.")] = 500,
    two_pulse: Annotated[
        bool, Option("--two-pulse", help="Switch to a two-pulse orbit beside this loop first.")
    ] = False,
    point: Annotated[
        str | None,
        Option("--from", metavar="STATE", help="Start at the Bogdanov-Takens point near STATE."),
    ] = None,
    parameters: o.Parameters = None,
    tol: o.Tolerance = 1e-6,
    accuracy: o.Accuracy = None,
    system: o.SystemOfOrbit = None,
    device: o.Device = "auto",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Follow an orbit in a parameter, through folds, and locate its bifurcations."""
    name, end = o.assignment(vary, "--vary")
    if point is None and parameters:
        raise InputError("an orbit has its own parameters; -p goes with --from")
    if point is not None and (two_pulse or system):
        raise InputError("--two-pulse and --system go with an orbit file, not with --from")
    load_libraries()
    from torchorb.cli import printing

    settings = torchorb.Settings(tol=tol, accuracy=accuracy, free=tuple(free or ()), device=device)
    with _folder(out, f"continue-{name}") as folder:
        if point is None:
            branch = torchorb.continue_orbit(
                orbit, name, end, settings, system=system, max_steps=max_steps,
                two_pulse=two_pulse, out=folder, progress=True,
            )  # fmt: skip
        else:
            loaded = torchorb.load_system(orbit, o.parameter_values(parameters))
            branch = torchorb.continue_bogdanov_takens(
                loaded, point, name, end, settings, max_steps=max_steps, out=folder, progress=True
            )
    printing.branch(branch, folder, as_json)
    _finish(branch.reached)


@app.command()
def verify(
    orbits: Annotated[list[Path], Argument(help="Files of orbits, equilibria, waves or cycles.")],
    tol: o.Tolerance = 1e-6,
    accuracy: o.Accuracy = None,
    system: o.SystemOfOrbit = None,
    as_json: o.Json = False,
) -> None:
    """Judge files of orbits or states from scratch."""
    load_libraries()
    from torchorb.cli import printing

    results = [
        (path, torchorb.verify(path, system=system, tol=tol, accuracy=accuracy)) for path in orbits
    ]
    printing.verifications(results, as_json)
    _finish(all(result.converged for _, result in results))


@app.command()
def plot(
    target: Annotated[
        Path,
        Argument(metavar="ORBIT_OR_RUN", help="The file of an orbit or a state, or a run folder."),
    ],
    out: Annotated[
        Path | None, Option(help="Folder for the pictures. Default: beside the target.")
    ] = None,
) -> None:
    """Draw an orbit, a state or a run."""
    load_libraries()
    from torchorb.api.stored import plot_state

    pictures = plot_state(target, out) or torchorb.plot(target, out=out)
    print("\n".join(map(str, pictures)) or f"{target} holds no orbit yet")
    _finish(bool(pictures))


@app.command()
def export(
    source: Annotated[Path, Argument(help="The file of an orbit or a state of a channel flow.")],
    at: Annotated[
        list[float] | None, Option(metavar="TIME", help="Repeat for several. Default: both ends.")
    ] = None,
    out: Annotated[Path, Option(help="Folder for the fields.")] = Path("fields"),
) -> None:
    """Write states as Channelflow's NetCDF fields."""
    load_libraries()
    print(*torchorb.export(source, out, at or ()), sep="\n")
