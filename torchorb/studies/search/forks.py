"""A search's tasks on this machine's cores; batches of small blocks gain little from threads."""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from torchorb.equations.base import System
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit
from torchorb.runtime.forks import Pickling, Pool, forked_pool, usable_cores
from torchorb.studies.search.executors import Task
from torchorb.studies.search.plan import Plan
from torchorb.studies.search.tasks import Context, Result

_MEMBERS_PER_FORK = 32  # a smaller batch costs mostly calls, which splitting it only repeats


def forks_for(plan: Plan) -> int:
    """A route with a moving end is worth a process of its own."""
    moving = sum(route.is_truncated for route in plan.routes)
    return min(usable_cores(), plan.first_part // _MEMBERS_PER_FORK + moving)


class _WithoutSystems(Pickling):
    """Both ends of a pipe know the system, which may not pickle, so only its parameters travel."""

    def __init__(self, system: System) -> None:
        self._system = system

    def dumps(self, item: Any) -> bytes:
        class Writer(pickle.Pickler):
            def persistent_id(self, item: Any) -> Any:
                return item.parameters if isinstance(item, System) else None

        Writer(buffer := io.BytesIO()).dump(item)
        return buffer.getvalue()

    def loads(self, data: bytes) -> Any:
        system = self._system

        class Reader(pickle.Unpickler):
            def persistent_load(self, values: Any) -> System:
                return system if values == system.parameters else system.with_parameters(**values)

        return Reader(io.BytesIO(data)).load()


class _Relay(Observer):
    def __init__(self, send: Callable[[Any], None]) -> None:
        self._send = send

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        self._send((tags, records))


def _work(
    context: Context, job: tuple[Task, tuple[Any, ...]], send: Callable[[Any], None]
) -> Result:
    task, arguments = job
    return task(context, *arguments, _Relay(send))


class Forked:
    """A pool of forked processes as a search's `Executor`."""

    is_live = True

    def __init__(self, pool: Pool, observer: Observer) -> None:
        self.workers, self._pool, self._observer = pool.size, pool, observer

    def submit(self, task: Task, *arguments: Any) -> None:
        self._pool.submit((task, arguments))

    def results(self) -> Iterator[Result]:
        return self._pool.results(lambda check: self._observer.checked(check[0], check[1], list))


@contextmanager
def forked(context: Context, workers: int, observer: Observer) -> Iterator[Forked]:
    with forked_pool(workers, partial(_work, context), _WithoutSystems(context.system)) as pool:
        yield Forked(pool, observer)
