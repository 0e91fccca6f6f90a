"""Where a search's tasks run: what every place must offer, and this process as one."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from torchorb.refinement.observer import Observer
from torchorb.studies.search.tasks import Context, Result

Task = Callable[..., Result]


class Executor(Protocol):
    is_live: bool
    """Whether the observer sees members while they run."""

    @property
    def workers(self) -> int: ...

    def submit(self, task: Task, *arguments: Any) -> None: ...

    def results(self) -> Iterator[Result]:
        """Results as they come, including those of tasks submitted meanwhile."""


class InProcess:
    workers, is_live = 1, True

    def __init__(self, context: Context, observer: Observer) -> None:
        self._context, self._observer = context, observer
        self._waiting: deque[tuple[Task, tuple[Any, ...]]] = deque()

    def submit(self, task: Task, *arguments: Any) -> None:
        self._waiting.append((task, arguments))

    def results(self) -> Iterator[Result]:
        while self._waiting:
            task, arguments = self._waiting.popleft()
            yield task(self._context, *arguments, self._observer)
