"""AUTO-07p's HomCont as a rival. It is given torchorb's first orbit as its starting data."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchorb

_PROGRAM = "auto-07p"
_TAIL = 3e-5  # of the extent: where the interval is cut off; a parameter errs by its square
_MOST_STEPS = 5000  # ends a run that misses its goal
_ADAPTIVE_STEPS = "DSMIN=1e-7, DSMAX=0.3, IADS=1"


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


class Run(NamedTuple):
    parameters: np.ndarray
    """(orbits, 2): the varied parameter and the free one."""
    seconds: float
    """By AUTO's own clock, which leaves out compiling the model and starting its Python."""


def is_installed() -> bool:
    return shutil.which(_PROGRAM) is not None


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


def prepare(
    demo: Demo,
    orbits: Sequence[torchorb.Orbit],
    folder: Path,
    intervals: int,
    step: float = 0.02,
    options: str = _ADAPTIVE_STEPS,
) -> None:
    """Write a run from the first orbit, on an interval as long as the slowest of them needs."""
    spans = []
    for orbit in orbits:
        away = np.minimum(*(np.linalg.norm(orbit.u - end, axis=1) for end in orbit.u[[0, -1]]))
        spans.append(orbit.s[away > _TAIL * away.max()][[0, -1]])
    start, (early, late) = orbits[0], (np.min(spans), np.max(spans))
    times = np.unique(np.r_[early, start.s.clip(early, late), late])
    np.savetxt(folder / "demo.dat", np.c_[times - early, start.at(times)])
    (folder / "demo.f90").write_text(_fortran(demo, start))
    step *= np.sign(demo.goal - start.parameters[next(iter(demo.parameters))])
    (folder / "demo.auto").write_text(
        f"run('demo', dat='demo', NDIM={len(demo.equations)}, IPS=9, IRS=0, ILP=0, ICP=[1, 2], "
        f"NTST={intervals}, NCOL=4, IAD=1, ISP=0, ISW=1, NMX={_MOST_STEPS}, NPR={_MOST_STEPS}, "
        f"JAC=0, NPAR=40, EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS={step}, {options}, "
        f"ISTART=1, ITWIST=0, {demo.homcont}, UZSTOP={{1: {demo.goal}}}, sv='demo')\n"
    )


def run(folder: Path) -> Run:
    """Compile the model, and follow its branch."""
    for built in ("demo.o", "demo.exe"):
        (folder / built).unlink(missing_ok=True)
    done = subprocess.run(
        [_PROGRAM, "demo.auto"], cwd=folder, check=True, capture_output=True, text=True
    )
    if not (clock := re.search(r"Total Time\s+(\S+)", done.stdout)):
        raise ArithmeticError(f"AUTO did not finish: {done.stdout}{done.stderr}")
    lines = [line.split() for line in (folder / "b.demo").read_text().splitlines()]
    points = [(line[4], line[-1]) for line in lines if line[0] != "0"]  # 0 begins a heading
    return Run(np.array(points, dtype=float), float(clock[1]))
