"""Where a search's tasks run: in this process, or on a Dask cluster."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

import torch

from torchorb.errors import InputError
from torchorb.refinement.observer import Observer
from torchorb.studies.search.tasks import Context, Result

MAX_WORKERS = 256
Task = Callable[..., Result]


class Executor(Protocol):
    workers: int
    is_live: bool
    """Whether the observer sees members while they run."""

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


_contexts: dict[bytes, Context] = {}


def _run_on_worker(packed: bytes, task: Task, arguments: tuple[Any, ...]) -> Result:
    """Unpack the context once on each worker, so that its trajectories are computed once."""
    import cloudpickle

    if packed not in _contexts:
        _contexts.clear()
        _contexts[packed] = cloudpickle.loads(packed)
    return task(_contexts[packed], *arguments)


class OnCluster:
    """The context travels with each task, so Dask can rerun it anywhere when a worker dies."""

    is_live = False

    def __init__(self, context: Context, client: Any) -> None:
        import cloudpickle
        from distributed import as_completed

        self._client, self._pending = client, as_completed(loop=client.loop)
        self._packed = cloudpickle.dumps(context)
        self.workers = max(1, len(client.nthreads()))

    def submit(self, task: Task, *arguments: Any) -> None:
        future = self._client.submit(_run_on_worker, self._packed, task, arguments, pure=False)
        self._pending.add(future)

    def results(self) -> Iterator[Result]:
        return (future.result() for future in self._pending)


def worker_environments(workers: int, use_gpus: bool) -> list[dict[str, str]]:
    """Give each local worker its share of the cores and, where there are any, one GPU."""
    threads = str(max(1, torch.get_num_threads() // workers))
    shared = {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads}
    if not use_gpus:
        return [shared] * workers
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",") if visible else [str(i) for i in range(torch.cuda.device_count())]
    if workers > len(gpus):
        raise InputError(f"--workers {workers} needs as many GPUs, and there are {len(gpus)}")
    return [shared | {"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus[:workers]]


@contextmanager
def dask_client(workers: int | None, scheduler: str | None, use_gpus: bool) -> Iterator[Any]:
    """A client of the cluster asked for, or None if none was."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and (scheduler or not 1 <= workers <= MAX_WORKERS):
        raise InputError(f"give either --scheduler, or --workers from 1 to {MAX_WORKERS}")
    try:
        from distributed import Client, Nanny, Scheduler, SpecCluster
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask: install the extra, '.[dask]'"
        ) from None
    with ExitStack() as stack:
        target: Any = scheduler
        if workers:
            local = {"host": "127.0.0.1", "dashboard_address": None}
            options = local | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
            environments = worker_environments(workers, use_gpus)
            cluster = SpecCluster(
                {
                    i: {"cls": Nanny, "options": options | {"env": e}}
                    for i, e in enumerate(environments)
                },
                {
                    "cls": Scheduler,
                    "options": local | {"dashboard_address": "127.0.0.1:0", "dashboard": False},
                },
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(target, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        yield client
