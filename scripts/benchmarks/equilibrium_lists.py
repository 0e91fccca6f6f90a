"""Tries `equilibria` on generated systems: python scripts/benchmarks/equilibrium_lists.py."""

import argparse
import time
from dataclasses import dataclass

import numpy as np
from rate_systems import generate

import torchorb

SAME = 1e-6  # in each component's unit; a listed state that is further from all true ones is false
FIELD_GUESSES = 32  # a PDE's default rounds would take most of the time


@dataclass(frozen=True)
class Trial:
    seed: int
    name: str
    known: int
    false: int
    """Listed states that are no equilibria, or that repeat one."""
    miscounted: int
    missed: int
    remark: str
    seconds: float

    @property
    def is_right(self) -> bool:
        return not (self.false or self.miscounted or self.missed or self.is_refused)

    @property
    def is_refused(self) -> bool:
        return self.remark.startswith("refused")


def try_one(seed: int) -> Trial:
    case, start = generate(seed), time.perf_counter()
    guesses = None if isinstance(case.system, torchorb.ODE) else FIELD_GUESSES
    try:
        found = torchorb.equilibria(case.system, guesses=guesses)
        listed, remark = [(each.u, each.unstable_dimension) for each in found], found.remark
    except torchorb.InputError as error:
        listed, remark = [], f"refused: {error}"
    unseen, false, miscounted = set(range(len(case.states))), 0, 0
    for u, count in listed:
        matches = [i for i in unseen if (abs(u - case.states[i]) < SAME * case.units).all()]
        false += not matches
        miscounted += sum(case.counts[i] not in (None, count) for i in matches)
        unseen -= set(matches)
    seconds = time.perf_counter() - start
    return Trial(seed, case.name, len(case.states), false, miscounted, len(unseen), remark, seconds)


def _row(kind: str, trials: list[Trial]) -> str:
    names = "known", "false", "miscounted", "missed", "is_refused"
    totals = [sum(getattr(trial, name) for trial in trials) for name in names]
    return f"| {' | '.join(map(str, [kind, len(trials), *totals]))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, trials = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        trials.append(trial := try_one(seed))
        if not trial.is_right:
            print(trial, flush=True)
    print("| kind | systems | equilibria | false states | wrong counts | missed | refused |")
    print("|---|---|---|---|---|---|---|")
    for kind in sorted({trial.name.partition(":")[0] for trial in trials}):
        print(_row(kind, [trial for trial in trials if trial.name.startswith(kind)]))
    print(_row("all", trials))
    print(f"Seconds per system: median {np.median([trial.seconds for trial in trials]):.2f}")


if __name__ == "__main__":
    main()
