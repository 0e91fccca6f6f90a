"""Times one batch with whichever torchorb Python finds: batch_jobs.py JOB MEMBERS DEVICE REPEATS.

Only public names are used, so that an earlier release can run it too. It prints one JSON document.
"""

import json
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from instruments import median_seconds

import torchorb
from torchorb import Member, Orbit, Settings

_ORIGIN = [0, 0, 0]


class Job(NamedTuple):
    system: Any
    members: list[Member]
    free: tuple[str, ...]
    is_right: Callable[[Sequence[Orbit]], bool]


def _begins_at(rho: float, accuracy: float) -> Callable[[Sequence[Orbit]], bool]:
    def is_right(orbits: Sequence[Orbit]) -> bool:
        error = abs(orbits[0].parameters["rho"] - rho)
        return all(orbit.converged for orbit in orbits) and error <= accuracy

    return is_right


def _over_sigma(destination: Any, last: float, count: int) -> list[Member]:
    values = np.linspace(10, last, count).tolist()
    return [Member(_ORIGIN, destination, parameters={"sigma": value}) for value in values]


def loops(count: int) -> Job:
    """The homoclinic loop of the Lorenz origin, with no guess."""
    system = torchorb.load_system("lorenz", {"rho": 13.5})
    return Job(system, _over_sigma(_ORIGIN, 11, count), ("rho",), _begins_at(13.9265574075, 1e-8))


def to_cycles(count: int) -> Job:
    """From the Lorenz origin to the shortest cycle, which is found beforehand."""
    system = torchorb.load_system("lorenz", {"rho": 24.0})
    cycle = torchorb.cycles(system, max_period=0.8)[0]
    return Job(system, _over_sigma(cycle, 10.2, count), ("rho",), _begins_at(24.0579004, 1e-6))


def shifts(count: int) -> Job:
    """KS from E3 to E2, shifted by 0, 1/32 and so on. Of the first eight, one may fail."""
    system = torchorb.load_system("ks")
    states = torchorb.equilibria(system)
    members = [Member(states[3], states[2], number / 32) for number in range(count)]
    return Job(
        system, members, (), lambda orbits: sum(o.converged for o in orbits) >= count * 7 // 8
    )


def measure(name: str, count: int, device: str, repeats: int) -> dict[str, Any]:
    job = {each.__name__: each for each in (loops, to_cycles, shifts)}[name](count)
    settings, orbits = Settings(free=job.free, device=device), list[Orbit]()

    def solve() -> None:
        orbits[:] = torchorb.connect(job.system, job.members, settings)

    torchorb.connect(job.system, job.members[0], settings)  # the first call loads libraries
    (seconds,) = median_seconds(solve, repeats=repeats, warm_up=False)
    if not job.is_right(orbits):
        sys.exit(f"{name} went wrong; its first member is {orbits[0]}")
    converged = sum(orbit.converged for orbit in orbits)
    return {"seconds": seconds, "converged": converged, "package": torchorb.__file__}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4]))))
