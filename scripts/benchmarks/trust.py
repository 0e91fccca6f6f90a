"""Prints the table of docs/verdicts.md: python scripts/benchmarks/trust.py [--count 1000]."""

import argparse
import signal
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from generated import Case, generate
from generated_ends import generate_with_other_ends

import torchorb

LIMIT_SECONDS = 90
"""Of processor time, so that a busy machine gives the same table."""
MIXED = 10_000
UNMEASURABLE = 1e-11
"""The exact orbits are known no better than this, so smaller errors are not compared."""


@dataclass(frozen=True)
class Trial:
    seed: int
    model: str
    flaw: float
    status: str
    verified: bool
    """Whether `verify` calls the curve converged."""
    estimate: float
    truth: float
    seconds: float
    is_miscounted: bool = False
    """Whether a converged orbit's unstable dimensions are wrong."""

    @property
    def is_close(self) -> bool:
        """A truncated orbit's estimate counts the gap to its ends too, and may be far larger."""
        highest = np.inf if "between" in self.model else 10
        return self.truth < UNMEASURABLE or 0.3 < self.estimate / self.truth < highest

    @property
    def is_false_success(self) -> bool:
        is_claimed = self.status == "converged" or self.verified
        return is_claimed and (self.flaw != 0 or self.truth > 10 * max(self.estimate, UNMEASURABLE))


def case_of(seed: int) -> Case:
    """From `MIXED` on, half of the seeds have moving ends or a conserved total."""
    return generate_with_other_ends(seed) if seed >= MIXED and seed % 2 else generate(seed)


def try_one(seed: int) -> Trial:
    start = time.perf_counter()
    case = case_of(seed)
    try:
        member = case.member() if callable(case.member) else case.member
        (orbit,) = torchorb.connect(case.system, member, case.settings)
    except torchorb.InputError as error:
        return Trial(seed, case.name, case.flaw, f"refused: {error}", False, np.nan, np.nan, 0.0)
    seconds, check = time.perf_counter() - start, torchorb.verify(orbit, tol=case.settings.tol)
    truth = case.true_error(orbit) if orbit.converged or check.converged else np.nan
    estimate = orbit.error if orbit.converged else check.error
    is_miscounted = orbit.converged and case.unstable not in (None, orbit.unstable_dimensions)
    figures = check.converged, estimate, truth, seconds, is_miscounted
    return Trial(seed, case.name, case.flaw, str(orbit.status), *figures)


class _OutOfTime(BaseException):
    """Not an Exception, which torchorb would report as a fault in the user's f."""


def _give_up(*_: object) -> None:
    raise _OutOfTime


def try_in_time(seed: int) -> Trial:
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, LIMIT_SECONDS)
    try:
        return try_one(seed)
    except _OutOfTime:
        case = case_of(seed)
        return Trial(
            seed, case.name, case.flaw, "out of time", False, np.nan, np.nan, LIMIT_SECONDS
        )
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _row(model: str, trials: list[Trial]) -> str:
    whole, broken = ([t for t in trials if bool(t.flaw) == kind] for kind in (False, True))
    found = [t for t in whole if t.status == "converged"]
    ratios = [t.estimate / t.truth for t in found if t.truth > UNMEASURABLE] or [np.nan]
    cells = [
        model,
        len(whole),
        len(whole) - len(found),
        sum(not t.verified for t in found),
        "{:.2g}, {:.2g}, {:.2g}".format(*np.quantile(ratios, [0, 0.5, 1])),
        len(broken),
        sum(t.is_false_success for t in trials),
        sum(t.is_miscounted for t in trials),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=MIXED, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    arguments, trials = parser.parse_args(), []
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(
        arguments.workers, initializer=torch.set_num_threads, initargs=(1,)
    ) as pool:
        for trial in pool.map(try_in_time, seeds):
            trials.append(trial)
            is_found = trial.status == "converged" and trial.verified and trial.is_close
            if trial.is_false_success or trial.is_miscounted or not (is_found or trial.flaw):
                print(trial, flush=True)
    print(
        "| model | whole | not found | not verified | estimate / error: least, median, most | ",
        end="",
    )
    print("broken | false successes | wrong counts |\n|---|---|---|---|---|---|---|---|")
    for model in sorted({trial.model for trial in trials}):
        print(_row(model, [trial for trial in trials if trial.model == model]))
    print(_row("all", trials))
    print("Broken systems:", dict(Counter(t.status.partition(":")[0] for t in trials if t.flaw)))
    print(f"Seconds per solve: median {np.median([t.seconds for t in trials]):.2f}, ", end="")
    print(f"longest {max(trials, key=lambda t: t.seconds)}")


if __name__ == "__main__":
    main()
