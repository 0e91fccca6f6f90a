"""A damaged HDF5 file can send the library into an endless loop that no signal handler can leave.

So its structure is first walked by a child process, which the system stops if it takes too long.
"""

import os
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

import h5py

from torchorb.errors import InputError
from torchorb.runtime.forks import children

Content = TypeVar("Content")
_CPU_SECONDS = 3.0  # so that a slow disk is not taken for damage
_PATIENCE = 20  # seconds, after which a child that only waits is no evidence either way


def _limit_time() -> None:
    """From now on, have the system end this process when its time for one file is up."""
    signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_PATIENCE)


def _walk(path: Path) -> None:
    def read_attributes(_: str, item: h5py.HLObject) -> None:
        for name in item.attrs:
            with suppress(OSError, ValueError, TypeError, KeyError):
                item.attrs[name]

    with h5py.File(path, "r") as file:
        read_attributes("", file)
        file.visititems(read_attributes)


@lru_cache(maxsize=1024)
def _is_walkable(path: Path, stamp: tuple[int, int]) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the child needs no other thread
        child = os.fork()
    if not child:
        try:
            _limit_time()
            _walk(path)
        finally:
            os._exit(0)  # an ordinary error will be met again, and reported, by the parent
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (0, -signal.SIGALRM)


def require_walkable(path: Path) -> None:
    status = path.stat()
    if h5py.is_hdf5(path) and not _is_walkable(
        path.resolve(), (status.st_mtime_ns, status.st_size)
    ):
        raise InputError("it is damaged: reading its HDF5 structure does not end")


def read_in_child(read: Callable[[Path], Content], paths: Sequence[Path]) -> Iterator[Content]:
    """The contents of the files, up to the first that `read` fails on or takes too long over."""

    def serve(pipe: Connection) -> None:
        for path in paths:
            _limit_time()
            pipe.send_bytes(pickle.dumps(read(path)))

    with children(1, serve) as pipes, suppress(EOFError, OSError):
        (pipe,) = pipes
        while True:
            yield pickle.loads(pipe.recv_bytes())
