"""Whole commands from a cold start, against `import torch`."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from against_rivals import Row
from instruments import median_seconds
from releases import ROOT

COMMANDS = {
    "the Nagumo example": "connect scripts/examples/nagumo.py --from 0,0 --to 1,0 --free c",
    "`connect ks --from E1 --to E3`": "connect ks --from E1 --to E3",
    "`search ks`": "search ks",
}


def _python(*arguments: str, environment: Mapping[str, str] = os.environ) -> Callable[[], Any]:
    """A new process, which finds torchorb in this clone."""

    def call() -> None:
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, *(each.format(out=out) for each in arguments)]
            options: Any = {"cwd": ROOT, "env": environment, "capture_output": True}
            subprocess.run(command, check=True, **options)

    return call


def _torchorb(command: str, device: str, **options: Any) -> Callable[[], Any]:
    words = *command.split(), "--device", device, "--out", "{out}"
    return _python("-m", "torchorb", *words, **options)


def commands(device: str, repeats: int) -> Iterator[Row]:
    _python("-m", "compileall", "-q", "torchorb")()
    (seconds,) = median_seconds(_python("-m", "torchorb", "--help"), repeats=repeats)
    yield "`torchorb --help`", f"{seconds:.2f} s"
    for label, command in COMMANDS.items():
        bare, own = median_seconds(
            _python("-c", "import torch"),
            _torchorb(command, device),
            repeats=min(repeats, 2) if "search" in command else repeats,
            warm_up=False,
        )
        yield label, f"{own:.1f} s, {own / bare:.2f}× `import torch`"


@contextmanager
def _load(processes: int) -> Iterator[None]:
    spinners = [subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(processes)]
    try:
        yield
    finally:
        for each in spinners:
            each.kill()
            each.wait()


def threads(device: str, repeats: int) -> Iterator[Row]:
    """A busy machine has one spinning process for each core."""
    small = list(COMMANDS.values())[1]
    jobs = {"KS": small, "Kolmogorov": "connect kolmogorov -p Re=12 --from E0 --to E1"}
    unset = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    for state, processes in (("idle", 0), ("busy", os.cpu_count() or 1)):
        ratios = []
        with _load(processes):
            for name, command in jobs.items():
                default, one = median_seconds(
                    _torchorb(command, device, environment=unset),
                    _torchorb(command, device, environment=unset | {"OMP_NUM_THREADS": "1"}),
                    repeats=min(repeats, 3) if command == small else 1,
                    warm_up=False,
                )
                ratios.append(f"{default / one:.2f} for a {name} orbit ({one:.1f} s on one)")
        yield f"time with default threads over one thread, {state}", "; ".join(ratios)
