"""Saving results and checkpoints to a run folder while a solve goes on."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np

from torchorb.io.atomic import write_together
from torchorb.io.orbit_file import encode_orbit
from torchorb.io.run_folder import RunFolder
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit

CHECKPOINT_SECONDS = 10.0  # the work that a killed run may lose, if checkpoints are cheap
_CHECKPOINT_SHARE = 0.05  # of a solve's time, however large or many its curves are
_FILE_SECONDS = 0.005  # about what the smallest orbit file takes to write, or to read back
_GROUP_SECONDS = 1.0  # a result waits so long for others with which to go to the disk
_GROUP_BYTES = 2**24  # beyond these, the disk's speed counts for more than its delay


class Saver(Observer):
    """Writes each result as it becomes final, and running members from time to time.

    With `in_groups`, results wait a moment and are written together. Leaving the context writes
    those that still wait, and after an interrupt the checkpoints too.
    """

    def __init__(
        self, run: RunFolder, checkpointed: Iterable[str] = (), in_groups: bool = False
    ) -> None:
        self._run, self._running, self._in_groups = run, set(checkpointed), in_groups
        self._latest: Callable[[], list[Orbit]] = list
        self._latest_count = 0
        self._checkpointed_at, self._checkpoint_seconds = time.monotonic(), 0.0
        self._waiting: dict[str, bytes] = {}
        self._waiting_bytes, self._flush_at = 0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.flush()
            return
        with suppress(OSError):  # the first error is the one to report
            self.flush()
            # Thousands of members may be quicker to solve again than to write and read back.
            at_stake = max(time.monotonic() - self._checkpointed_at, _GROUP_SECONDS)
            is_worthwhile = 2 * _FILE_SECONDS * self._latest_count < at_stake
            if isinstance(error, KeyboardInterrupt) and is_worthwhile:
                self._checkpoint()

    def flush(self) -> None:
        waiting, self._waiting, self._waiting_bytes = self._waiting, {}, 0
        write_together({self._run.orbit_path(name): content for name, content in waiting.items()})
        for name in waiting:
            self._run.checkpoint_path(name).unlink(missing_ok=True)

    def _flush_if_due(self) -> None:
        is_due = time.monotonic() >= self._flush_at or self._waiting_bytes >= _GROUP_BYTES
        if self._waiting and is_due:
            self.flush()

    def _checkpoint(self) -> None:
        start = time.monotonic()
        contents: dict[Path, bytes] = {}
        size = 0
        for orbit in self._latest():
            if (name := orbit.settings["member"]) in self._running:
                contents[self._run.checkpoint_path(name)] = content = encode_orbit(orbit)
                if (size := size + len(content)) >= _GROUP_BYTES:
                    write_together(contents, replace=True)
                    contents, size = {}, 0
        write_together(contents, replace=True)
        self._checkpointed_at, self._checkpoint_seconds = start, time.monotonic() - start

    def stage(self, title: str, done: int, total: int) -> None:
        self._flush_if_due()

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        self._flush_if_due()
        if any(tag.name in self._running and not tag.trial for tag in tags):
            self._latest, self._latest_count = unfinished, len(tags)
            cost = max(self._checkpoint_seconds, _FILE_SECONDS * len(tags))
            interval = max(CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)
            if time.monotonic() >= self._checkpointed_at + interval:
                self._checkpoint()

    def finished(self, name: str, orbit: Orbit) -> None:
        if self._in_groups:
            if not self._waiting:
                self._flush_at = time.monotonic() + _GROUP_SECONDS
            self._waiting[name] = encode_orbit(orbit)
            self._waiting_bytes += len(self._waiting[name])
            orbit.file = self._run.orbit_path(name)
            self._flush_if_due()
        else:
            self._run.save_orbit(name, orbit)
        self._running.discard(name)
