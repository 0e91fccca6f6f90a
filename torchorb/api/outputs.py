"""Attaching a run folder, TensorBoard and progress bars to a workflow."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchorb.equations.base import System
from torchorb.io.run_folder import RunFolder, Saver, open_run
from torchorb.refinement.observer import Observer, Observers
from torchorb.refinement.settings import Settings
from torchorb.runtime.devices import describe_device

Folder = str | os.PathLike[str]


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

    def open_folder(self, out: Folder | None, settings: Mapping[str, Any]) -> None:
        if out is not None:
            self.run = self._stack.enter_context(open_run(Path(out), settings))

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
