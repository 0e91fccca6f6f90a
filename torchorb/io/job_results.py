"""The finished jobs of a search for states, in a run folder; see `runtime.resuming`."""

import hashlib
import io
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchorb.equations.base import System
from torchorb.io.atomic import write_atomically
from torchorb.io.plain_data import as_plain, from_plain
from torchorb.runtime.progress import Progress

_FORMAT = 1  # part of every key, so that results in another layout are never asked for
_SECONDS_BETWEEN_WRITES = 5.0  # so a crash loses little, and a short search writes only once
_PROBE_SIZES = (0.01, 1.0, 100.0)  # of the states at which f is sampled to recognise it
Entry = tuple[Any, list[np.ndarray]]


def _digest(value: Any) -> str:
    arrays: list[np.ndarray] = []
    digest = hashlib.sha256(json.dumps(as_plain(value, arrays, with_caches=False)).encode())
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:32]


def _signature(system: System) -> str:
    """The settings of a run do not show a change in a function that no file of its own defines."""
    field = system.field()
    smooth = np.cos(np.arange(field.size)) * np.exp(-field.coordinates.wavenumbers)
    x = torch.from_numpy(np.outer([*_PROBE_SIZES, -1.0], smooth))[:, None]
    values = field.rhs(x).nan_to_num(0, 0, 0).float()
    return _digest((_FORMAT, values, field.space.generators, field.space.angles))


class JobResults:
    """Files `jobs-*.npz`, each with the results that came in since the last one was written."""

    def __init__(self, folder: Path, system: System, progress: Progress) -> None:
        self._folder, self._signature = folder, _signature(system)
        self._systems: dict[Any, System] = {None: system}
        self._read: dict[str, Any] = {}
        self._unwritten: dict[str, Entry] = {}
        self._written_at = time.monotonic()
        for path in self._files():
            try:
                self._read |= self._contents(path)
            except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
                progress.note(f"{path} is damaged, so its work is done again")

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("jobs-*.npz"))

    def _contents(self, path: Path) -> dict[str, Any]:
        with np.load(path, allow_pickle=False) as saved:
            return {
                key: from_plain(tree, [saved[f"{key}-{i}"] for i in range(count)], self._systems)
                for key, (tree, count) in json.loads(saved["index"].tobytes()).items()
            }

    def key(self, title: str, inputs: Any) -> str:
        return _digest((self._signature, title, inputs))

    def __len__(self) -> int:
        """The number of results from earlier runs."""
        return len(self._read)

    def __contains__(self, key: str) -> bool:
        return key in self._read

    def __getitem__(self, key: str) -> Any:
        return self._read[key]

    def __setitem__(self, key: str, result: Any) -> None:
        arrays: list[np.ndarray] = []
        self._unwritten[key] = as_plain(result, arrays), arrays
        if time.monotonic() - self._written_at > _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        if not self._unwritten:
            return
        index = {key: (tree, len(arrays)) for key, (tree, arrays) in self._unwritten.items()}
        named: dict[str, Any] = {"index": np.frombuffer(json.dumps(index).encode(), np.uint8)}
        for key, (_, arrays) in self._unwritten.items():
            named |= {f"{key}-{i}": array for i, array in enumerate(arrays)}
        np.savez(buffer := io.BytesIO(), **named)
        write_atomically(self._path_of(next(iter(index))), buffer.getvalue(), replace=True)
        self._unwritten, self._written_at = {}, time.monotonic()

    def _path_of(self, first_key: str) -> Path:
        return self._folder / f"jobs-{first_key}.npz"

    def conclude(self, key: str, result: Any) -> None:
        """Keep the result of the whole search, in the place of all that led to it."""
        self._unwritten = {}
        self[key] = result
        self.flush()
        for path in self._files():
            if path != self._path_of(key):
                path.unlink()
