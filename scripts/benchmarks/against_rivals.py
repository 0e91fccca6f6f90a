"""Whole solves: torchorb against solve_bvp, shooting and the paper's descent."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from instruments import median_seconds
from rivals import BvpSettings, by_collocation, by_shooting, by_warm_starts

import torchorb
from torchorb.meshes.chebyshev import time_grid
from torchorb.spaces.fourier.basis import invariant_basis
from torchorb.studies.paper import ROWS

ARC_LENGTHS = {1: 3.71999, 5: 18.65709, 7: 17.67461, 8: 20.00510}
_ARC_ACCURACY = 1e-4
PAPER_STEPS = 1.25e6
Row = tuple[str, str]
"""What was measured, and the result."""


def from_scratch(function: Callable[[], Any]) -> Callable[[], Any]:
    """Make each call build its grids and bases again."""

    def call() -> Any:
        time_grid.cache_clear()
        invariant_basis.cache_clear()
        return function()

    return call


def _is_accurate(number: int, defect: float, arc_length: float) -> bool:
    return defect <= 1e-6 and abs(arc_length - ARC_LENGTHS[number]) <= _ARC_ACCURACY


def tuned_bvp(number: int, ends: list[np.ndarray]) -> BvpSettings:
    """Loosen one setting at a time for as long as the result stays accurate; keep the fastest."""
    ladders = {
        "modes": (30, 28, 26, 24, 22, 20),
        "distance": (2e-4, 3e-4, 5e-4, 7e-4, 1e-3),
        "tol": (1e-7, 2e-7, 3e-7, 5e-7, 1e-6),
        "mesh_tol": (3e-8, 1e-7, 3e-7, 1e-6, 3e-6),
        "coarse_modes": (10, 12),
    }
    best = BvpSettings(30, 1e-4, 3e-8, 12, 35, 1e-7)
    for name, values in ladders.items():
        passing = [best]
        for settings in (replace(best, **{name: value}) for value in values):
            if _is_accurate(number, *by_collocation(*ends, settings).accuracy()):
                passing.append(settings)
        if name in ("mesh_tol", "coarse_modes"):
            calls = [partial(by_collocation, *ends, settings) for settings in passing]
            passing = [passing[int(np.argmin(median_seconds(*calls, repeats=2)))]]
        best = passing[-1]
    if not _is_accurate(number, *by_collocation(*ends, best).accuracy()):
        raise ArithmeticError(f"solve_bvp misses the accuracy on row {number}")
    return best


def against_bvp(device: str, repeats: int) -> Iterator[Row]:
    system = torchorb.load_system("ks")
    states = {state.label: state for state in torchorb.equilibria(system)}
    ratios = []
    for number in ARC_LENGTHS:
        row = ROWS[number]
        origin, destination = states[row.origin], states[row.destination]
        turned = destination.transformed(system.space().translation([row.shift])).modes
        sines = [-2 * modes.imag[1:].numpy() for modes in (origin.modes, turned)]

        def ours(
            origin: Any = origin, destination: Any = destination, shift: float = row.shift
        ) -> Any:
            # Fresh copies, so that no eigenvalues are remembered from an earlier repeat.
            ends = (torchorb.Equilibrium.at(system, e, e.label) for e in (origin, destination))
            return torchorb.connect(
                system, torchorb.Member(*ends, shift), torchorb.Settings(device=device)
            )[0]

        orbit, settings = ours(), tuned_bvp(number, sines)
        if not (orbit.converged and _is_accurate(number, orbit.defect, orbit.arc_length)):
            raise ArithmeticError(f"torchorb misses the accuracy on row {number}: {orbit}")
        calls = [from_scratch(ours), partial(by_collocation, *sines, settings)]
        if number != 1:  # E0 has three unstable directions among odd fields
            calls.append(partial(by_shooting, *sines, 24, 1e-3, 1e-8))
            if not _is_accurate(number, 0, calls[-1]().accuracy()[1]):
                raise ArithmeticError(f"shooting misses the arc length on row {number}")
        own, bvp, *shooting = median_seconds(*calls, repeats=repeats)
        ratios.append(bvp / own)
        rival = f"solve_bvp {bvp:.2f} s ({settings.modes} modes, tol {settings.tol:g})"
        shot = f"; shooting {shooting[0]:.2f} s" if shooting else ""
        yield (
            f"row {number} against solve_bvp",
            f"{ratios[-1]:.2f}× as fast: torchorb {own:.2f} s; {rival}{shot}",
        )
    yield "geometric mean of those", f"{statistics.geometric_mean(ratios):.1f}×"


def lengths(device: str, repeats: int, members: int = 64) -> Iterator[Row]:
    """Row 5 at many lengths, short of the bifurcation of E1 near L = 22.4."""
    system, values = torchorb.load_system("ks"), np.linspace(22, 21.5, members)
    _, origin, _, destination = torchorb.equilibria(system)
    sines = [-2 * end.modes.imag[1:].numpy() for end in (origin, destination)]
    # At the default tolerance some arc lengths are short by 1.2e-4, which is more than is allowed.
    tuned, settings = tuned_bvp(5, sines), torchorb.Settings(tol=5e-7, device=device)
    batch = [torchorb.Member(origin, destination, parameters={"L": L}) for L in values.tolist()]
    results: dict[str, Any] = {}

    def ours() -> None:
        results["ours"] = torchorb.connect(system, batch, settings)

    def theirs() -> None:
        results["theirs"] = by_warm_starts(*sines, tuned, values)

    torchorb.connect(system, batch[:2], settings)  # the first call loads libraries
    own, bvp = median_seconds(from_scratch(ours), theirs, repeats=repeats, warm_up=False)
    defects, arcs = np.array([piece.accuracy() for piece in results["theirs"]]).T
    gap = max(abs(arcs - [orbit.arc_length for orbit in results["ours"]]))
    if not all(orbit.converged for orbit in results["ours"]) or gap > _ARC_ACCURACY:
        raise ArithmeticError(f"a member did not converge, or its arc length is off by {gap:.0e}")
    yield (
        f"row 5 at {members} lengths against solve_bvp from warm starts",
        f"{bvp / own:.1f}× faster: torchorb {own:.2f} s; solve_bvp {bvp:.2f} s, "
        f"defects up to {defects.max():.0e}; arc lengths within {gap:.0e}",
    )


def mirror(device: str, repeats: int) -> Iterator[Row]:
    """Row 5, from a guess that has its mirror symmetry and from one that has none."""
    system, settings = torchorb.load_system("ks"), torchorb.Settings(device=device)
    states = torchorb.equilibria(system)

    def solve(is_symmetric: bool) -> None:
        # Fresh copies, so that no eigenvalues are remembered from an earlier repeat.
        ends = (torchorb.Equilibrium.at(system, e, e.label) for e in (states[1], states[3]))
        member = torchorb.Member(*ends, *(() if is_symmetric else (0.005, "0.1*cos1")))
        (orbit,) = torchorb.connect(system, member, settings)
        if not orbit.converged or (orbit.symmetry != "none") != is_symmetric:
            raise ArithmeticError(f"row 5 ended {orbit.status}, with the symmetry {orbit.symmetry}")

    calls = (from_scratch(partial(solve, is_symmetric)) for is_symmetric in (False, True))
    without, with_it = median_seconds(*calls, repeats=repeats)
    yield (
        "row 5 without its mirror against with it",
        f"{without / with_it:.1f}× slower: {without:.2f} s against {with_it:.2f} s",
    )


def paper_grids(device: str, repeats: int) -> Iterator[Row]:
    settings = torchorb.Settings(device=device)

    def nine() -> None:
        if not all(orbit.converged for orbit in torchorb.reproduce(settings=settings)):
            raise ArithmeticError("a row of the paper did not converge")

    (total,) = median_seconds(from_scratch(nine), repeats=repeats)
    yield "nine rows at the paper's grids, equilibria included", f"{total:.1f} s"

    system, row = torchorb.load_system("ks"), ROWS[4]
    states = {state.label: state for state in torchorb.equilibria(system)}
    member = torchorb.Member(states[row.origin], states[row.destination], row.shift)
    grid = replace(settings, N=64, M=row.M, S=row.S, J_arc=1e-12)
    descents = [
        replace(grid, method="descent", max_step=0.01, max_iterations=n) for n in (200, 1200)
    ]
    calls = [partial(torchorb.connect, system, member, each) for each in (grid, *descents)]
    own, short, long = median_seconds(from_scratch(calls[0]), *calls[1:], repeats=repeats)
    step = (long - short) / 1000
    detail = f"{own:.2f} s against {1e3 * step:.1f} ms × 1.25e6 steps"
    yield (
        "row 4 against the paper's descent (an extrapolation)",
        f"{step * PAPER_STEPS / own:,.0f}×: {detail}",
    )
