"""Branches of three of AUTO-07p's demos, against AUTO's HomCont where that is installed.

The models are those of its manual.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import homcont
from against_rivals import Row
from homcont import Demo
from instruments import median_seconds

import torchorb

_ACCURACY = 1e-7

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
        if not homcont.is_installed():
            yield label, f"{median_seconds(ours, repeats=repeats)[0]:.2f} s for {steps}"
            continue
        with tempfile.TemporaryDirectory() as temporary:
            folder, wanted = Path(temporary), (demo.goal, branch.orbits[-1].parameters[free])
            for intervals in (25, 35, 50, 70, 100, 200):  # the coarsest mesh that is accurate
                homcont.prepare(demo, branch.orbits, folder, intervals)
                if (gap := abs(homcont.run(folder).parameters[-1] - wanted).max()) <= _ACCURACY:
                    break
            own, auto = median_seconds(ours, partial(homcont.run, folder), repeats=repeats)
        yield (
            label,
            f"{own / auto:.1f}× slower: {own:.2f} s for {steps}; "
            f"AUTO {auto:.2f} s (NTST = {intervals}); "
            f"the last {free} differs by {gap:.0e}",
        )
