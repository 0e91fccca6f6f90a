"""Attaching a run folder, TensorBoard and progress bars to a workflow."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from torchorb.equations.base import System
from torchorb.io.job_results import JobResults
from torchorb.io.orbit_file import read_orbits
from torchorb.io.run_folder import RunFolder, open_run
from torchorb.io.saver import Saver
from torchorb.io.sweep_table import sweep_of, write_table
from torchorb.refinement.observer import Observers
from torchorb.refinement.orbit import Orbit
from torchorb.refinement.settings import Settings
from torchorb.report.crowds import CROWD, FEW
from torchorb.runtime.devices import describe_device
from torchorb.runtime.resuming import keeping

if TYPE_CHECKING:
    from torchorb.report.progress import Bars

Folder = str | os.PathLike[str]
Found = TypeVar("Found")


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
    """A workflow's run folder, logs and bars. `observer` reaches those attached so far."""

    _stack: ExitStack
    observer: Observers
    _bars: "Bars | None" = None
    _saver: Saver | None = None
    run: RunFolder | None = None
    _run_settings: Mapping[str, Any] = field(default_factory=dict)

    def open_folder(self, out: Folder | None, settings: Mapping[str, Any]) -> None:
        if out is not None:
            self.run = self._stack.enter_context(open_run(Path(out), settings))
            self._run_settings = settings

    def resumed(self, system: System, search: Callable[[], Found]) -> Found:
        """Do a search for states, as far as the run folder, if any, does not hold it already."""
        if not self.run:
            return search()
        results = JobResults(self.run.path / "progress", system, self.observer)
        if (whole := results.key("the whole search", None)) in results:
            self.observer.note(
                f"this search is already finished; kept the results in {self.run.path}"
            )
            return cast(Found, results[whole])
        if len(results):
            self.observer.note(f"resuming, with {len(results)} finished jobs")
        try:
            with keeping(results):
                found = search()
        except BaseException:
            results.flush()
            raise
        results.conclude(whole, found)
        return found

    def log(
        self, system: System, settings: Settings, crowded: bool = False, members: Sequence[str] = ()
    ) -> None:
        for remark in settings.remarks(system):
            self.observer.note(remark)
        if self.run:
            from torchorb.report.tensorboard import TensorBoard

            board = TensorBoard(self.run.path / "tensorboard", settings.method, crowded, members)
            self._stack.callback(board.flush)
            self.observer.add(board)

    def save(self, checkpointed: Iterable[str] = (), in_groups: bool = False) -> None:
        if self.run:
            self._saver = self._stack.enter_context(Saver(self.run, checkpointed, in_groups))
            self.observer.add(self._saver, first=True)

    def follow(self, system: System, settings: Settings, members: Sequence[str]) -> None:
        """Log, checkpoint and save a batch whose members' names are known beforehand."""
        self.log(system, settings, len(members) > CROWD, members)
        self.save(members, in_groups=len(members) > FEW)

    def _read(self, members: Sequence[str], place: Callable[[str], Path]) -> dict[str, Orbit]:
        paths = {name: path for name in members if (path := place(name)).exists()}
        found: dict[str, Orbit] = {}
        for name, orbit in zip(paths, read_orbits(list(paths.values())), strict=True):
            found[name] = orbit
            if len(paths) > FEW:
                self.observer.stage("reading earlier work", len(found), len(paths))
        return found

    def earlier(self, members: Sequence[str]) -> tuple[dict[str, Orbit], dict[str, Orbit]]:
        """The results and the checkpoints that the run folder holds of these members, by name."""
        done, checkpoints = {}, {}
        if self.run:
            done = self._read(members, self.run.orbit_path)
            pending = [name for name in members if name not in done]
            checkpoints = self._read(pending, self.run.checkpoint_path)
        if len(members) <= FEW:
            for name, orbit in done.items():
                self.observer.note(f"{name} is already solved; kept {orbit.file}")
            for name in checkpoints:
                self.observer.note(f"{name}: resuming from its checkpoint")
            return done, checkpoints
        if done or checkpoints:
            resuming = f", and {len(checkpoints)} resume from checkpoints" if checkpoints else ""
            self.observer.note(
                f"{len(done)} of {len(members)} members are already solved{resuming}"
            )
        if self._bars:
            self._bars.count_members(len(done), len(members))
        return done, checkpoints

    def summarise(self, orbits: Sequence[Orbit]) -> None:
        """If the batch is a sweep, write its table and its picture."""
        if self._saver:
            self._saver.flush()  # the table must name no file that is not there
        if self.run and (sweep := sweep_of(self._run_settings, orbits)):
            from torchorb.report.sweep_figures import draw_sweep

            write_table(self.run, sweep)
            draw_sweep(sweep, self.run.path)


@contextmanager
def outputs(progress: bool, settings: Settings) -> Iterator[Outputs]:
    with ExitStack() as stack:
        bars = None
        if progress:
            from torchorb.report.progress import progress_bars

            bars = stack.enter_context(progress_bars(describe_device(settings.device)))
        yield Outputs(stack, Observers([bars] if bars else []), bars)
