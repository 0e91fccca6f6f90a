"""Single iterations: overhead, batching, and scaling with size."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from against_rivals import Row
from instruments import HostReads, Launches, median_seconds

import torchorb
from torchorb.ends.routes import Route
from torchorb.guesses.blends import blend
from torchorb.guesses.seeds import SEEDED_SECTIONS
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement import phases
from torchorb.refinement.batching import batch_of
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.observer import Tag
from torchorb.solvers.driver import Stop, StopRule, run
from torchorb.solvers.iterate import Start
from torchorb.solvers.methods.gauss_newton import GaussNewton
from torchorb.solvers.schemes.rational import curve_linearization

CG_STEPS = 5
"""Each timed Gauss-Newton iteration does this many, which is typical, so that all do like work."""


def problem_of(
    ends: list[Any],
    points: int,
    sections: int,
    scale: float,
    width: float,
    device: str,
    symmetric: bool = True,
) -> tuple[Any, Start]:
    """The problem that a solve would set up on this grid, and the tanh guess."""
    route, settings = Route.most_symmetric(*ends), torchorb.Settings(device=device)
    route = route if symmetric else replace(route, symmetries=())
    guess = blend(route, widen=width / route.time_scale())
    curve = guess.on(RationalMesh.single(sections, scale), route.system.space().with_points(points))
    attempt = replace(first_attempt(Tag(""), guess, settings), curve=curve)
    batch = batch_of([attempt], settings)
    return batch.boundary.problem(batch), phases.start_of(batch)


def iteration(problem: Any, start: Start, batch: int, steps: int = CG_STEPS) -> Callable[[], Any]:
    method = GaussNewton(1.0, None, steps)
    return partial(
        method.advance, problem, method.start(problem.start(Start.concatenate([start] * batch)))
    )


def peak_bytes(function: Callable[[], Any]) -> int:
    function()  # the time matrices are built once for a grid, and shared by all members
    with Launches() as watched:
        function()
    return watched.peak_bytes


def _residual_overhead(ends: list[Any], device: str, repeats: int) -> Iterator[Row]:
    for symmetric in (True, False):
        problem, guess = problem_of(ends, 64, 550, 55, 1, device, symmetric)
        point = problem.start(Start.concatenate([guess] * 32))
        field, matrix = problem.field, point.mesh.grid.derivative.matrix
        modes = field.unpack(point.x)
        real, inner = torch.view_as_real(modes).flatten(-2), matrix[:, 1:-1].T.contiguous()
        interior, values = real[:, 1:-1].contiguous(), torch.fft.irfft(modes)

        def ours(field: Any = field, point: Any = point) -> None:
            states, velocity = point.mesh.sample(point.x)
            weighted = (field.rhs(states) - velocity).mul_(point.mesh.grid.root_weights)
            curve_linearization(point.mesh, field.linearize(states)).adjoint(weighted)

        def bare(
            products: Any = ((matrix, real), (inner, interior)), fields: Any = (modes, values)
        ) -> None:
            for left, right in products:
                left @ right
                torch.fft.irfft(fields[0])
                torch.fft.rfft(fields[1])

        own, floor = median_seconds(ours, bare, repeats=3 * repeats)
        kind = "odd fields" if symmetric else "no symmetry"
        detail = f"{own / floor:.2f}×: {1e3 * own:.0f} ms against {1e3 * floor:.0f} ms"
        yield f"residual and adjoint over bare matmuls and FFTs, {kind}", detail


def kernels(device: str, repeats: int) -> Iterator[Row]:
    found = torchorb.equilibria("ks")
    ends = [found[1], found[3]]
    yield from _residual_overhead(ends, device, repeats)

    for symmetric in (True, False):
        coarse = problem_of(ends, 32, SEEDED_SECTIONS, 22, 1, device, symmetric)
        one, many = median_seconds(
            iteration(*coarse, 1), iteration(*coarse, 64), repeats=3 * repeats
        )
        kind = "odd fields" if symmetric else "no symmetry"
        detail = f"{64 * one / many:.1f}×: {1e3 * many / 64:.2f} ms against {1e3 * one:.1f} ms"
        yield f"time per member, batch of 64 against 1, {kind}", detail

    base, wide = (problem_of(ends, points, 255, 40, 1, device) for points in (64, 640))
    calls = [iteration(*base, 8), iteration(*wide, 8), iteration(*base, 80)]
    times, peaks = median_seconds(*calls, repeats=repeats), [peak_bytes(call) for call in calls]
    for index, change in ((1, "N = 64 to 640"), (2, "batch 8 to 80")):
        detail = f"time {times[index] / times[0]:.1f}×, peak memory {peaks[index] / peaks[0]:.1f}×"
        yield f"{change}, per iteration", detail

    problem, guess = base
    with Launches() as launches, HostReads() as reads:
        finished = run(problem, GaussNewton(1.0), guess, StopRule(0, 8))
    steps, cg = finished.readings["iteration"][-1], finished.readings["effort"][-1]
    detail = f"{launches.count / steps:.0f} launches and {reads.count / steps:.1f} host reads"
    detail += f", with {cg / steps:.1f} CG steps"
    yield "per Gauss-Newton iteration, M = 255", detail


def kolmogorov(device: str, repeats: int) -> Iterator[Row]:
    """Laminar to the first steady state at Re = 12, from the tanh guess to a misfit of 1e-4."""
    ends = torchorb.equilibria(torchorb.load_system("kolmogorov", {"Re": 12}), guesses=1)[:2]
    for symmetric in (True, False):
        for points in (32, 64, 128):
            problem, guess = problem_of(ends, points, 100, 40, 16, device, symmetric)
            finished = run(problem, GaussNewton(1.0), guess, StopRule(1e-4, 20))
            last, call = finished.readings[-1], iteration(problem, guess, 1)
            (seconds,) = median_seconds(call, repeats=min(repeats, 2))
            label = f"Kolmogorov {points}², {problem.field.size} unknowns per section"
            work = f"{last['iteration']:.0f} iterations with {last['effort']:.0f} CG steps"
            work += f" ({Stop(finished.stops[0]).name.lower()})"
            yield (
                label,
                f"{seconds:.2f} s per iteration; {work}; peak {peak_bytes(call) / 1e6:.0f} MB",
            )
