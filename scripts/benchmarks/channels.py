"""How a solve in plane Couette flow scales with its grid."""

import time
from collections.abc import Iterator
from dataclasses import replace

from against_rivals import Row
from kernels import iteration, peak_bytes, problem_of

import torchorb
from torchorb.linalg.gmres import RESTART
from torchorb.solvers.driver import Stop, StopRule, run
from torchorb.solvers.methods.gauss_newton import GaussNewton
from torchorb.solvers.steady import polish

_DISSIPATIONS = 1.4537, 1.4293  # of Gibson's EQ4 and EQ1


def couette(device: str, repeats: int) -> Iterator[Row]:
    """EQ4 to EQ1 on each grid by itself, from the tanh guess to a misfit of 1e-3."""
    system = torchorb.load_system("couette")
    found = {float(system.observe(e)["dissipation"]): e for e in torchorb.equilibria(system)}
    ends = [found[min(found, key=lambda value: abs(value - each))] for each in _DISSIPATIONS]
    for points in (12, 18, 26):
        problem, guess = problem_of(ends, points, 47, 185, 64, device)
        field = problem.field
        exact = polish(field, field.pack(guess.curves.modes[0, [0, -1]])[:, None])
        guess = replace(guess, curves=guess.curves.with_ends(field.unpack(exact)[None, :, 0].cpu()))
        start = time.perf_counter()
        finished = run(problem, GaussNewton(0.3), guess, StopRule(1e-3, 20))
        seconds, last = time.perf_counter() - start, finished.readings[-1]
        grid = " × ".join(map(str, field.space.resolution))
        yield (
            f"Couette {grid}, {field.size} unknowns per section",
            f"{last['iteration']:.0f} steps ({Stop(finished.stops[0]).name.lower()}) of "
            f"{seconds / last['iteration']:.1f} s, with {last['effort']:.0f} GMRES iterations; "
            f"peak {peak_bytes(iteration(problem, guess, 1, RESTART)) / 1e6:.0f} MB",
        )
