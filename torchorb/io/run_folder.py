"""Run folders: settings, results and checkpoints, safe against interruption."""

import csv
import fcntl
import io
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from torchorb.errors import InputError
from torchorb.io.atomic import PARTIAL_PATTERN, safe_name, write_atomically
from torchorb.io.orbit_file import read_orbits, write_orbit
from torchorb.refinement.orbit import Orbit

FORMAT_VERSION = 2  # of settings.json; the folder of a later version is refused
SETTINGS = "settings.json"
_locks: set[int] = set()


def _leave_locks_to_parent() -> None:
    """A child that outlives a killed run must not keep its folder locked."""
    while _locks:
        os.close(_locks.pop())


os.register_at_fork(after_in_child=_leave_locks_to_parent)


def new_folder(title: str) -> Path:
    """A fresh, empty folder under runs/."""
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{safe_name(title)}"
    for attempt in count(1):
        path = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: missing or damaged ({error})") from None


def read_settings(folder: Path) -> dict[str, Any]:
    saved = read_json(folder / SETTINGS)
    if not isinstance(saved, dict) or not isinstance(saved.get("format_version"), int):
        raise InputError(f"{folder / SETTINGS} was not written by torchorb")
    if saved["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has the newer format version {saved['format_version']}; upgrade torchorb"
        )
    return saved


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    nested = {k: v for k, v in settings.items() if isinstance(v, dict)}
    flat = {f"{key}.{k}": v for key, inner in nested.items() for k, v in _flat(inner).items()}
    return flat | {k: v for k, v in settings.items() if k not in nested}


def _as_text(cell: Any) -> Any:
    """Stop a spreadsheet from taking a label such as "=A1" or "-1,0" for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def orbit_path(self, name: str) -> Path:
        return self.path / f"{safe_name(name)}.nc"

    def checkpoint_path(self, name: str) -> Path:
        return self.path / "progress" / f"{safe_name(name)}.checkpoint"

    def orbits(self) -> list[Orbit]:
        return list(read_orbits(sorted(self.path.glob("*.nc"))))

    def save_orbit(self, name: str, orbit: Orbit) -> None:
        write_orbit(orbit, self.orbit_path(name))
        orbit.file = self.orbit_path(name)
        self.checkpoint_path(name).unlink(missing_ok=True)

    def write_json(self, name: str, content: Any) -> None:
        write_atomically(self.path / name, json.dumps(content, indent=1).encode(), replace=True)

    def write_csv(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows([_as_text(cell) for cell in row] for row in [header, *rows])
        write_atomically(self.path / name, text.getvalue().encode(), replace=True)

    def has_results(self) -> bool:
        return any(self.path.glob("*.nc")) or any(self.path.glob("progress/[!.]*"))

    def claim(self, settings: Mapping[str, Any]) -> None:
        """Record the settings; or, if work is here already, insist that they are the same."""
        wanted = json.loads(json.dumps({"format_version": FORMAT_VERSION, **settings}))
        if (self.path / SETTINGS).exists():
            before, now = _flat(read_settings(self.path)), _flat(wanted)
            changed = [
                f"{key} was {before.get(key)}, now {now.get(key)}"
                for key in sorted(before.keys() | now.keys())
                if before.get(key) != now.get(key) and key != "format_version"
            ]
            if changed:
                raise InputError(
                    f"{self.path} holds a run with other settings ({'; '.join(changed[:8])}); "
                    "repeat them to resume, or choose another --out"
                )
        elif self.has_results():
            raise InputError(f"{self.path} holds results but no {SETTINGS}; choose another --out")
        else:
            self.write_json(SETTINGS, wanted)
        for leftover in self.path.rglob(PARTIAL_PATTERN):
            leftover.unlink()


@contextmanager
def open_run(path: Path, settings: Mapping[str, Any]) -> Iterator[RunFolder]:
    """Create or resume a run, and keep other processes out of it meanwhile."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot use {path} as the output folder: {error.strerror}") from None
    _locks.add(lock)
    run, present = RunFolder(path), {entry.name for entry in path.iterdir()}
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another torchorb process is writing to {path}") from None
        except OSError:
            pass  # some network file systems have no locks
        run.claim(settings)
        try:
            yield run
        except InputError:
            # A refused request must not block the corrected one.
            if SETTINGS not in present and not run.has_results():
                (path / SETTINGS).unlink()
                if "tensorboard" not in present:
                    shutil.rmtree(path / "tensorboard", ignore_errors=True)
            raise
    finally:
        _locks.discard(lock)
        os.close(lock)
