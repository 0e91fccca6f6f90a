"""Attaching a run folder, TensorBoard and progress bars to a workflow."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchorb.equations.base import System
from torchorb.io.orbit_file import read_orbit
from torchorb.io.run_folder import RunFolder, Saver, open_run
from torchorb.io.sweep_table import sweep_of, write_table
from torchorb.refinement.observer import Observer, Observers
from torchorb.refinement.orbit import Orbit
from torchorb.refinement.settings import Settings
from torchorb.runtime.devices import describe_device

Folder = str | os.PathLike[str]
CROWD = 100
"""In a batch of more members than this, each has no TensorBoard run and no picture of its own."""


def run_settings(
    command: str, system: System, settings: Settings, **request: Any
) -> dict[str, Any]:
    """What must be the same for a run to be resumed. The device and the budget may change."""
    solver = {k: v for k, v in asdict(settings).items() if k not in ("device", "max_iterations")}
    return {
        "command": command,
        "system": system.name,
        "system_sha256": system.source and system.source[1],
        "parameters": system.parameters,
        "dealias": system.dealias,
        **solver,
        **request,
    }


@dataclass
class Outputs:
    """`observer` reaches whatever has been attached so far."""

    _stack: ExitStack
    observer: Observers
    run: RunFolder | None = None
    _run_settings: Mapping[str, Any] = field(default_factory=dict)

    def open_folder(self, out: Folder | None, settings: Mapping[str, Any]) -> None:
        if out is not None:
            self.run = self._stack.enter_context(open_run(Path(out), settings))
            self._run_settings = settings

    def log(self, system: System, settings: Settings, crowded: bool = False) -> None:
        from torchorb.report.tensorboard import TensorBoard

        for remark in settings.remarks(system):
            self.observer.note(remark)
        if self.run:
            board = TensorBoard(self.run.path / "tensorboard", settings.method, crowded)
            self._stack.callback(board.flush)
            self.observer.add(board)

    def save(self, checkpointed: Iterable[str] = ()) -> None:
        if self.run:
            saver = Saver(self.run, checkpointed)
            self._stack.enter_context(_checkpoint_on_interrupt(saver))
            self.observer.add(saver, first=True)

    def follow(self, system: System, settings: Settings, members: Sequence[str]) -> None:
        """Log, checkpoint and save a batch whose members' names are known beforehand."""
        self.log(system, settings, crowded=len(members) > CROWD)
        self.save(members)

    def earlier(self, members: Sequence[str]) -> tuple[dict[str, Orbit], dict[str, Orbit]]:
        """The results and the checkpoints that the run folder holds of these members, by name."""
        done, checkpoints = {}, {}
        for name in members if self.run else ():
            assert self.run
            if (path := self.run.orbit_path(name)).exists():
                done[name] = read_orbit(path)
                self.observer.note(f"{name} is already solved; kept {path}")
            elif (path := self.run.checkpoint_path(name)).exists():
                checkpoints[name] = read_orbit(path)
                self.observer.note(f"{name}: resuming from its checkpoint")
        return done, checkpoints

    def summarise(self, orbits: Sequence[Orbit]) -> None:
        """If the batch is a sweep, write its table and its picture."""
        if self.run and (sweep := sweep_of(self._run_settings, orbits)):
            from torchorb.report.sweep_figures import draw_sweep

            write_table(self.run, sweep)
            draw_sweep(sweep, self.run.path)


@contextmanager
def _checkpoint_on_interrupt(saver: Saver) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        with suppress(OSError):
            saver.checkpoint()
        raise


@contextmanager
def outputs(progress: bool, settings: Settings) -> Iterator[Outputs]:
    with ExitStack() as stack:
        attached: list[Observer] = []
        if progress:
            from torchorb.report.progress import progress_bars

            attached.append(stack.enter_context(progress_bars(describe_device(settings.device))))
        yield Outputs(stack, Observers(attached))
