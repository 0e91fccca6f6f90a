"""A search's tasks on the cores of this machine.

A batch of small blocks gains next to nothing from threads. Forked workers start at once, and
inherit the user's system whether or not it can be pickled.
"""

import io
import os
import pickle
import signal
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

import numpy as np
import torch

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit
from torchorb.runtime.memory import SHARERS
from torchorb.runtime.threads import allowed_threads, keep_to_one_thread
from torchorb.studies.search.executors import Task
from torchorb.studies.search.tasks import Context, Result

_MOST_FORKS, _MEMBERS_PER_FORK = 16, 32


def forks_for(members: int) -> int:
    """One, for no fork at all, unless on Linux without a GPU: drivers do not survive a fork."""
    if sys.platform != "linux" or torch.cuda.is_available():
        return 1
    cores = min(allowed_threads(), len(os.sched_getaffinity(0)), _MOST_FORKS)
    return max(1, min(cores, members // _MEMBERS_PER_FORK))


class _Line:
    """One end of a pipe. Both ends know the system, so only its parameters travel."""

    def __init__(self, pipe: Connection, system: System) -> None:
        self.pipe, self._system = pipe, system

    def send(self, message: Any) -> None:
        class Writer(pickle.Pickler):
            def persistent_id(self, item: Any) -> Any:
                return item.parameters if isinstance(item, System) else None

        Writer(buffer := io.BytesIO()).dump(message)
        self.pipe.send_bytes(buffer.getvalue())

    def receive(self) -> Any:
        system = self._system

        class Reader(pickle.Unpickler):
            def persistent_load(self, values: Any) -> System:
                return system if values == system.parameters else system.with_parameters(**values)

        return Reader(io.BytesIO(self.pipe.recv_bytes())).load()


class _Relay(Observer):
    def __init__(self, line: _Line) -> None:
        self._line = line

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        self._line.send((tags, records))


def _serve(line: _Line, context: Context, workers: int) -> None:
    """Until the other end is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ[SHARERS] = str(workers)
    keep_to_one_thread()
    while True:
        task, arguments = line.receive()
        try:
            line.send(task(context, *arguments, _Relay(line)))
        except Exception as error:  # the search's own process reports it
            line.send(error)


class Forked:
    is_live = True

    def __init__(self, lines: list[_Line], observer: Observer) -> None:
        self.workers, self._idle, self._observer = len(lines), list(lines), observer
        self._busy: dict[Any, _Line] = {}
        self._waiting: deque[tuple[Task, tuple[Any, ...]]] = deque()

    def submit(self, task: Task, *arguments: Any) -> None:
        self._waiting.append((task, arguments))

    def _hand_out(self) -> None:
        while self._waiting and self._idle:
            line = self._idle.pop()
            self._busy[line.pipe] = line
            line.send(self._waiting.popleft())

    def results(self) -> Iterator[Result]:
        while self._waiting or self._busy:
            try:
                self._hand_out()
                pipe = wait(list(self._busy))[0]
                message = self._busy[pipe].receive()
                if isinstance(message, Result):
                    self._idle.append(self._busy.pop(pipe))
                    self._hand_out()
            except (EOFError, ConnectionError):
                raise InputError(
                    "a worker process was killed, perhaps for lack of memory; lower --batch-size"
                ) from None
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Result):
                yield message
            else:
                self._observer.checked(message[0], message[1], list)


@contextmanager
def forked(context: Context, workers: int, observer: Observer) -> Iterator[Forked]:
    children: dict[int, _Line] = {}
    try:
        for _ in range(workers):
            ours, theirs = Pipe()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # it needs no other thread
                child = os.fork()
            if not child:
                try:
                    for pipe in (ours, *(line.pipe for line in children.values())):
                        pipe.close()
                    _serve(_Line(theirs, context.system), context, workers)
                finally:
                    os._exit(0)
            children[child] = _Line(ours, context.system)
            theirs.close()
        yield Forked(list(children.values()), observer)
    finally:
        for child, line in children.items():
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            line.pipe.close()
