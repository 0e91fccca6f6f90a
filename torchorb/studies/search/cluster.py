"""A search's tasks on a Dask cluster."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from torchorb.errors import InputError
from torchorb.runtime.memory import SHARERS
from torchorb.runtime.progress import Progress
from torchorb.runtime.threads import allowed_threads, frugal
from torchorb.studies.search.executors import Task
from torchorb.studies.search.tasks import Context, Result

MAX_WORKERS = 256  # local ones, each of which loads PyTorch; more is taken for a slip
_SETTLING_SECONDS = 3.0  # the workers of one job join at about the same time
_NO_WEB_PAGES: dict[str, Any] = {
    f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")
}
_on_this_thread = threading.local()


@frugal
def _run_on_worker(packed: bytes, task: Task, arguments: tuple[Any, ...]) -> Result:
    """Each thread unpacks its own context, once, so that its trajectories are computed once."""
    import cloudpickle

    if getattr(_on_this_thread, "packed", None) != packed:
        _on_this_thread.context, _on_this_thread.packed = cloudpickle.loads(packed), packed
    return task(_on_this_thread.context, *arguments)


def _packed(context: Context) -> bytes:
    """Pickle the context with the modules beside a system's file, which no worker could import."""
    import cloudpickle

    folder = Path(context.system.source[0]).parent if context.system.source else None
    siblings = [
        module
        for name, module in list(sys.modules.items())
        if folder
        and name not in ("torchorb", "__main__", *cloudpickle.list_registry_pickle_by_value())
        and _is_top_level_in(folder, name, module)
    ]
    with ExitStack() as stack:
        for module in siblings:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(context)


def _is_top_level_in(folder: Path, name: str, module: Any) -> bool:
    spec = getattr(module, "__dict__", {}).get("__spec__")
    places = (spec.origin, *(spec.submodule_search_locations or ())) if spec else ()
    is_own = "." not in name and spec is not None and spec.name == name
    return is_own and any(place in (f"{folder / name}.py", str(folder / name)) for place in places)


class OnCluster:
    """The context travels with each task, so Dask can rerun it anywhere when a worker dies."""

    is_live = False

    def __init__(self, context: Context, client: Any) -> None:
        from distributed import as_completed

        self._client, self._pending = client, as_completed(loop=client.loop)
        self._packed = _packed(context)

    @property
    def workers(self) -> int:
        """The number of workers at present; a cluster may grow."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, task: Task, *arguments: Any) -> None:
        future = self._client.submit(_run_on_worker, self._packed, task, arguments, pure=False)
        self._pending.add(future)

    def results(self) -> Iterator[Result]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            for future in self._pending:
                yield future.result()
        except KilledWorker:
            raise InputError(
                "a task killed every worker that tried it, perhaps for lack of memory; "
                "lower --batch-size, and resume with the same --out"
            ) from None
        except CancelledError:
            raise InputError("the Dask scheduler is gone; resume with the same --out") from None
        except ImportError as error:
            raise InputError(f"a worker lacks what the system imports: {error}") from None


def worker_environments(workers: int, device: torch.device) -> list[dict[str, str]]:
    """Give each local worker its share of the cores and memory; and a GPU, from `device` on."""
    threads = str(max(1, allowed_threads() // workers))
    shared = {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads, SHARERS: str(workers)}
    if device.type != "cuda":
        return [shared] * workers
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",") if visible else [str(i) for i in range(torch.cuda.device_count())]
    if workers > len(gpus := gpus[device.index :]):
        raise InputError(
            f"--workers {workers} needs as many GPUs, and from {device} on there are {len(gpus)}"
        )
    return [shared | {"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus[:workers]]


def _local_cluster(workers: int, device: torch.device) -> Any:
    """A cluster that takes only TLS with this run's keys, as whoever reaches it can run code."""
    from distributed import Nanny, Scheduler, Security, SpecCluster

    security = Security.temporary()
    local = {"host": "127.0.0.1", "protocol": "tls", "security": security, "dashboard": False}
    local["dashboard_address"] = "127.0.0.1:0"
    options = local | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    nannies = [
        {"cls": Nanny, "options": options | {"env": environment, "config": _NO_WEB_PAGES}}
        for environment in worker_environments(workers, device)
    ]
    scheduler = {"cls": Scheduler, "options": local}
    return SpecCluster(
        dict(enumerate(nannies)), scheduler, security=security, silence_logs=logging.CRITICAL
    )


def _await_workers(client: Any, progress: Progress) -> None:
    if client.nthreads():
        return
    progress.note("waiting for the first worker to join the scheduler")
    start, count, joined = time.monotonic(), 0, 0.0
    while not count or time.monotonic() < joined + _SETTLING_SECONDS:
        time.sleep(0.2)
        if (present := len(client.nthreads())) != count:
            count, joined = present, time.monotonic()
        progress.stage("waiting for workers", round(time.monotonic() - start), 0)


@contextmanager
def dask_client(
    workers: int | None, scheduler: str | None, device: torch.device, progress: Progress
) -> Iterator[Any]:
    """A client of a new local cluster, or of the given scheduler."""
    if workers is not None and (scheduler or not 1 <= workers <= MAX_WORKERS):
        raise InputError(f"give either --scheduler, or --workers from 1 to {MAX_WORKERS}")
    with ExitStack() as stack:
        try:
            import dask
            from distributed import Client

            stack.enter_context(dask.config.set(_NO_WEB_PAGES if workers else {}))
            target = stack.enter_context(_local_cluster(workers, device)) if workers else scheduler
        except ImportError:
            raise InputError(
                "--workers and --scheduler need Dask: install the extra, '.[dask]'"
            ) from None
        try:
            client = stack.enter_context(Client(target, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        _await_workers(client, progress)
        progress.note(f"workers: {len(client.nthreads())}")
        yield client
