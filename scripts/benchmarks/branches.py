"""Branches of three of AUTO-07p's demos, against AUTO's HomCont where that is installed.

The models are those of its manual. AUTO is given torchorb's first orbit as its starting data.
"""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from against_rivals import Row
from instruments import median_seconds
from torch import Tensor

import torchorb

_ACCURACY = 1e-7
_TAIL = 3e-5  # of the extent: where AUTO's interval is cut off


@dataclass(frozen=True)
class Demo:
    equations: tuple[str, ...]
    """In the syntax that Python and Fortran share, for components u1, u2, ..."""
    parameters: dict[str, float]
    """The varied one first, then the free one."""
    ends: tuple[list[float], list[float]]
    goal: float
    homcont: str

    def system(self) -> torchorb.ODE:
        code = compile(f"[{', '.join(self.equations)}]", "demo", "eval")

        def f(u: Tensor, **parameters: Tensor) -> Tensor:
            components = {f"u{i}": each for i, each in enumerate(u.unbind(-1), 1)}
            return torch.stack(eval(code, components | parameters), dim=-1)

        return torchorb.ODE(f, len(self.equations), self.parameters)


DEMOS = {
    "she": Demo(
        (
            "mu * u1 + u1 * u2 - u3 * u4",
            "-u2 - u1**2",
            "mu * u3 + u1 * u4 - 9 * sigma * u3 / (4 * (1 + sigma))",
            "(-sigma * u4 + 3 * (1 + 1 / sigma) * u1 * u3) / 4",
            "(u4 - u5) / 20",
        ),
        {"sigma": 0.5, "mu": 0.163875},
        ([0.4048, -0.1639, 0, 0, 0], [0, 0, 0, 0, 0]),
        0.158178,
        "IEQUIB=-2, NUNSTAB=1, NSTAB=4",
    ),
    "cir": Demo(
        (
            "(beta * u2 - (beta + nu) * u1 - 0.328578 * u1**3 + 0.933578 * (u2 - u1)**3) / 0.6",
            "beta * (u1 - u2) - u3 - 0.933578 * (u2 - u1)**3",
            "u2",
        ),
        {"beta": 0.6, "nu": -0.72},
        ([0, 0, 0], [0, 0, 0]),
        0.4,
        "IEQUIB=1, NUNSTAB=1, NSTAB=2, IPSI=[4, 5]",
    ),
    "mtn": Demo(
        (
            "0.5 * u1 * (1 - u1 / K) - 0.4 * u1 * u2 / (0.6 + u1) + 0.01 * K",
            "0.24 * u1 * u2 / (0.6 + u1) - 0.15 * u2 - Z * u2**2 / (0.25 + u2**2)",
        ),
        {"K": 9.17683, "Z": 0.0768},
        ([8.879, 0.629], [8.879, 0.629]),
        6.7,
        "IEQUIB=1, NUNSTAB=1, NSTAB=1",
    ),
}


def _fortran(demo: Demo, start: torchorb.Orbit) -> str:
    size, names = len(demo.equations), list(demo.parameters)
    ends = start.u[0] if demo.ends[0] == demo.ends[1] else start.u[[0, -1]].ravel()
    numbers = {i: start.parameters[name] for i, name in enumerate(names, 1)}
    numbers |= dict(enumerate(ends, 12))
    lines = [
        "subroutine func(n, u, icp, par, ijac, f, dfdu, dfdp)",
        "implicit double precision (u)",
        f"double precision u(*), par(*), f(*), {', '.join(names)}",
        *(f"{name} = par({i})" for i, name in enumerate(names, 1)),
        *(f"u{i} = u({i})" for i in range(1, size + 1)),
        *(f"f({i}) = {right}" for i, right in enumerate(demo.equations, 1)),
        "end",
        "subroutine stpnt(n, u, par, t)",
        "double precision u(*), par(*), t",
        *(f"par({i}) = {value:.17e}" for i, value in numbers.items()),
        "end",
        *(f"subroutine {name}\nend" for name in ("bcnd", "icnd", "fopt", "pvls")),
    ]
    return re.sub(r"(\d\.\d+)(?:e([-+]\d+))?", lambda m: f"{m[1]}d{m[2] or 0}", "\n".join(lines))


def _prepare_auto(demo: Demo, branch: torchorb.Branch, folder: Path, intervals: int) -> None:
    """The interval is as long as the slowest orbit of the branch needs."""
    spans = []
    for orbit in branch.orbits:
        away = np.minimum(*(np.linalg.norm(orbit.u - end, axis=1) for end in orbit.u[[0, -1]]))
        spans.append(orbit.s[away > _TAIL * away.max()][[0, -1]])
    start, (early, late) = branch.orbits[0], (np.min(spans), np.max(spans))
    times = np.unique(np.r_[early, start.s.clip(early, late), late])
    np.savetxt(folder / "demo.dat", np.c_[times - early, start.at(times)])
    (folder / "demo.f90").write_text(_fortran(demo, start))
    step = np.sign(demo.goal - start.parameters[branch.parameter])
    (folder / "demo.auto").write_text(
        f"run('demo', dat='demo', NDIM={len(demo.equations)}, IPS=9, IRS=0, ILP=0, ICP=[1, 2], "
        f"NTST={intervals}, NCOL=4, IAD=1, ISP=0, ISW=1, NMX=500, NPR=500, JAC=0, NPAR=40, "
        f"EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS={0.02 * step}, DSMIN=1e-7, DSMAX=0.3, IADS=1, "
        f"ISTART=1, ITWIST=0, {demo.homcont}, UZSTOP={{1: {demo.goal}}}, sv='demo')\n"
    )


def _run_auto(folder: Path) -> tuple[float, float]:
    """Compile and run; return the last values of both parameters."""
    for built in ("demo.o", "demo.exe"):
        (folder / built).unlink(missing_ok=True)
    subprocess.run(["auto-07p", "demo.auto"], cwd=folder, check=True, capture_output=True)
    last = (folder / "b.demo").read_text().splitlines()[-1].split()
    return float(last[4]), float(last[-1])


def branches(device: str, repeats: int) -> Iterator[Row]:
    for name, demo in DEMOS.items():
        varied, free = demo.parameters
        settings = torchorb.Settings(free=(free,), device=device)
        (start,) = torchorb.connect(demo.system(), torchorb.Member(*demo.ends), settings)
        ours = partial(torchorb.continue_orbit, start, varied, demo.goal, settings)
        branch = ours()
        errors = [orbit.parameter_errors[free] for orbit in branch.orbits]
        if not branch.reached or max(errors) > _ACCURACY:
            raise ArithmeticError(f"{name}: {branch.reason}, with errors up to {max(errors)}")
        label = f"`{name}`, {varied} from {demo.parameters[varied]} to {demo.goal}"
        steps = f"{len(branch.orbits)} orbits and {len(branch.events)} events"
        if not shutil.which("auto-07p"):
            yield label, f"{median_seconds(ours, repeats=repeats)[0]:.2f} s for {steps}"
            continue
        with tempfile.TemporaryDirectory() as temporary:
            folder, wanted = Path(temporary), (demo.goal, branch.orbits[-1].parameters[free])
            for intervals in (25, 35, 50, 70, 100, 200):  # the coarsest mesh that is accurate
                _prepare_auto(demo, branch, folder, intervals)
                if (gap := abs(np.subtract(_run_auto(folder), wanted)).max()) <= _ACCURACY:
                    break
            own, auto = median_seconds(ours, partial(_run_auto, folder), repeats=repeats)
        yield (
            label,
            f"{own:.2f} s for {steps}; AUTO {auto:.2f} s (NTST = {intervals}); "
            f"the last {free} differs by {gap:.0e}",
        )
