"""A search's tasks on this machine's cores; batches of small blocks gain little from threads."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from torchorb.equations.base import System
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit
from torchorb.runtime.forks import children, usable_cores
from torchorb.studies.search.executors import Task
from torchorb.studies.search.tasks import Context, Result

_MEMBERS_PER_FORK = 32


def forks_for(members: int, voyages: int) -> int:
    return min(usable_cores(), members // _MEMBERS_PER_FORK + voyages)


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


def _serve(context: Context, pipe: Connection) -> None:
    line = _Line(pipe, context.system)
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
            self._hand_out()
            pipe = wait(list(self._busy))[0]
            message = self._busy[pipe].receive()
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Result):
                self._idle.append(self._busy.pop(pipe))
                self._hand_out()
                yield message
            else:
                self._observer.checked(message[0], message[1], list)


@contextmanager
def forked(context: Context, workers: int, observer: Observer) -> Iterator[Forked]:
    with children(workers, partial(_serve, context)) as pipes:
        yield Forked([_Line(pipe, context.system) for pipe in pipes], observer)
