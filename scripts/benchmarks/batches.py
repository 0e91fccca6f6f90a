"""Whole batches, against AUTO along the same branch and against an earlier release."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import homcont
import numpy as np
from against_rivals import Row
from instruments import median_seconds
from releases import ROOT, checkout

import torchorb

RELEASE = "b6f3315"
_NAGUMO = homcont.Demo(
    ("u2", "c * u2 - u1 * (1 - u1) * (u1 - a)"),
    {"a": 0.25, "c": 0.1},
    ([0, 0], [1, 0]),
    0.4,
    "IEQUIB=-1, NUNSTAB=1, NSTAB=1",
)
_SPEED_ACCURACY = 1e-8  # asked of both solvers


def _speed_error(parameters: np.ndarray) -> float:
    """The largest, over rows of a and c, against the exact speed (1 - 2a)/√2."""
    a, c = parameters.T
    return float(abs(c - (1 - 2 * a) / 2**0.5).max())


def _prepare_fronts(orbits: Sequence[torchorb.Orbit], folder: Path) -> int:
    """Give AUTO about as many steps as there are orbits; return the fewest accurate intervals."""
    fixed_steps = partial(homcont.prepare, _NAGUMO, orbits, folder, options="IADS=0, IID=0")
    trial = 0.01
    for intervals in (10, 15, 20, 25, 35, 50):
        fixed_steps(intervals, trial)
        fixed_steps(intervals, trial * len(homcont.run(folder).parameters) / len(orbits))
        # AUTO lists its starting data first, without solving for it.
        found = homcont.run(folder).parameters[1:]
        if (
            len(found)
            and np.isclose(found[-1, 0], _NAGUMO.goal)
            and _speed_error(found) <= _SPEED_ACCURACY
        ):
            return intervals
    raise ArithmeticError("AUTO misses the speed of the front on every mesh")


def fronts(device: str, repeats: int, members: int = 256) -> Iterator[Row]:
    """Nagumo's front from the blend, with its speed free, for a from 0.25 to 0.4."""
    system, settings = _NAGUMO.system(), torchorb.Settings(free=("c",), device=device)
    values = np.linspace(_NAGUMO.parameters["a"], _NAGUMO.goal, members).tolist()
    batch = [torchorb.Member(*_NAGUMO.ends, parameters={"a": a}) for a in values]
    ours = partial(torchorb.connect, system, batch, settings)
    orbits = ours()
    error = _speed_error(np.array([[orbit.parameters[name] for name in "ac"] for orbit in orbits]))
    if not all(orbit.converged for orbit in orbits) or error > _SPEED_ACCURACY:
        raise ArithmeticError(f"a front did not converge, or its speed is off by {error:.0e}")
    label, runs = f"an orbit in a batch of {members} fronts", list[homcont.Run]()
    with tempfile.TemporaryDirectory() as temporary:
        folder, calls = Path(temporary), list[Any]([ours])
        if homcont.is_installed():
            intervals = _prepare_fronts(orbits, folder)
            calls.append(lambda: runs.append(homcont.run(folder)))
        seconds = median_seconds(*calls, repeats=repeats, warm_up=False)
    own = seconds[0] / members
    result = f"{1e3 * own:.1f} ms, c to {error:.0e}"
    if runs:
        found = runs[0].parameters[1:]
        whole = seconds[1] / len(found)
        bare = statistics.median(run.seconds for run in runs) / len(found)
        result = (
            f"{own / whole:.1f}× slower: {result}; AUTO {1e3 * whole:.2f} ms for each of "
            f"{len(found)} orbits (NTST = {intervals}), c to {_speed_error(found):.0e}; without "
            f"starting and compiling it takes {1e3 * bare:.3f} ms, which makes {own / bare:.0f}×"
        )
    yield label, result


def _timed_in(tree: Path, job: str, members: int, device: str, repeats: int) -> dict[str, Any]:
    """Run a job of batch_jobs.py in a new process, with the torchorb of that tree."""
    script = Path(__file__).with_name("batch_jobs.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tree, script.parent)))}
    command = [sys.executable, str(script), job, str(members), device, str(repeats)]
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    result = json.loads(done.stdout)
    if Path(result["package"]).parents[1].resolve() != tree.resolve():
        raise FileNotFoundError(f"{tree} holds no torchorb; Python found {result['package']}")
    return result


def _against_release(
    job: str,
    title: str,
    device: str,
    repeats: int,
    members: int,
    release: Path | None,
    release_members: int,
) -> Iterator[Row]:
    """The release is timed once. If that is on fewer members, its time is scaled up to all."""
    own = _timed_in(ROOT, job, members, device, repeats)
    result = f"{own['seconds']:.2f} s, {own['converged']} converged"
    with nullcontext(release) if release else checkout(RELEASE) as tree:
        if tree:
            few = min(members, release_members)
            old = _timed_in(tree, job, few, device, 1)
            seconds = old["seconds"] * members / few
            result = (
                f"{seconds / own['seconds']:.1f}× faster: {result}; {release or RELEASE} "
                f"{old['seconds']:.1f} s for {few} members, {old['converged']} converged"
            )
            if few < members:
                result += f", so {seconds:.0f} s for {members} by extrapolation"
    yield f"{members} {title}", result


def loops(
    device: str,
    repeats: int,
    members: int = 256,
    release: Path | None = None,
    release_members: int = 16,
) -> Iterator[Row]:
    options = device, repeats, members, release, release_members
    return _against_release("loops", "Lorenz loops", *options)


def to_cycles(
    device: str,
    repeats: int,
    members: int = 128,
    release: Path | None = None,
    release_members: int = 16,
) -> Iterator[Row]:
    options = device, repeats, members, release, release_members
    return _against_release("to_cycles", "orbits to the Lorenz cycle", *options)


def shifts(
    device: str, repeats: int, members: int = 8, release: Path | None = None
) -> Iterator[Row]:
    """The members differ too much in cost for a few to stand for all."""
    options = device, repeats, members, release, members
    return _against_release("shifts", "shifts from E3 to E2", *options)
