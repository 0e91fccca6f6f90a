"""Using this machine's other cores for work that threads cannot share.

A forked process starts at once, and inherits the user's system whether or not it can be pickled.
"""

import os
import pickle
import select
import signal
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch

from torchorb.errors import InputError
from torchorb.runtime.memory import SHARERS
from torchorb.runtime.threads import allowed_threads, keep_to_one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
Work = Callable[[Any, Callable[[Any], None]], Any]
"""Takes a job, and a function that sends a message to the parent meanwhile; returns the result."""
_MOST_FORKS = 16  # each fork costs memory, and one parent has to collect all their results
_POLL_SECONDS = 1.0  # between looks at silent workers
# Polls in a row in which no worker computed. A step of any length uses the processor, so only a
# deadlock lasts so long. Polls are counted and not seconds, since a user may suspend the whole run.
_MOST_IDLE_POLLS = 120


def usable_cores() -> int:
    """How many processes may share the work: one, unless this is Linux with no GPU in sight.

    That the GPU is unused is not enough. If there is one, the first backward pass starts autograd's
    threads for it, even on CPU tensors, and every process forked later refuses to differentiate
    (`Engine::start_device_threads` in PyTorch). So `--device cpu` hides the GPUs.
    """
    if sys.platform != "linux" or torch.cuda.is_available() or torch.xpu.is_available():
        return 1
    return min(allowed_threads(), len(os.sched_getaffinity(0)), _MOST_FORKS)


@contextmanager
def children(count: int, serve: Callable[[Connection], None]) -> Iterator[dict[Connection, int]]:
    """A pipe to each of so many processes, with its id. They end with this context or the pipe."""
    pipes: dict[int, Connection] = {}
    try:
        for _ in range(count):
            ours, theirs = Pipe()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # it needs no other thread
                child = os.fork()
            if not child:
                try:
                    signal.signal(signal.SIGINT, signal.SIG_IGN)
                    os.environ[SHARERS] = str(count)
                    keep_to_one_thread()
                    for pipe in (ours, *pipes.values()):
                        pipe.close()
                    serve(theirs)
                finally:
                    os._exit(0)
            pipes[child] = ours
            theirs.close()
        yield {pipe: child for child, pipe in pipes.items()}
    except (EOFError, ConnectionError):
        raise InputError("a worker process was killed, perhaps for lack of memory") from None
    finally:
        for child, pipe in pipes.items():
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            pipe.close()


class Pickling:
    """How jobs, results and messages cross a pipe.

    The pipe's own pickler would send tensors through shared memory.
    """

    def dumps(self, item: Any) -> bytes:
        return pickle.dumps(item)

    def loads(self, data: bytes) -> Any:
        return pickle.loads(data)


def _serve(work: Work, pickling: Pickling, pipe: Connection) -> None:
    def send(kind: Literal["result", "message", "error"], content: Any) -> None:
        pipe.send_bytes(pickling.dumps((kind, content)))

    while True:
        job = pickling.loads(pipe.recv_bytes())
        try:
            send("result", work(job, partial(send, "message")))
        except Exception as error:  # the parent reports it
            send("error", error)


def _processor_time(child: int) -> int | None:
    """The clock ticks that a process and its finished children have used; None if unknown."""
    with suppress(OSError):
        fields = Path(f"/proc/{child}/stat").read_bytes().rpartition(b")")[2].split()
        return sum(map(int, fields[11:15]))  # utime, stime, cutime and cstime in proc(5)
    return None


def _is_output_held() -> bool:
    """Whether a pager or a paused terminal makes whoever prints wait, through no fault of ours."""
    with suppress(OSError):
        return len(select.select([], [1, 2], [], 0)[1]) < 2
    return False


class Pool:
    """Hands each job to the next idle process. Work goes on only within `results`."""

    def __init__(self, pipes: Mapping[Connection, int], pickling: Pickling) -> None:
        self.size, self._pickling = len(pipes), pickling
        self._children, self._idle = pipes, list(pipes)
        self._busy: list[Connection] = []
        self._waiting: deque[Any] = deque()

    def submit(self, job: Any) -> None:
        self._waiting.append(job)

    def _hand_out(self) -> None:
        while self._waiting and self._idle:
            self._busy.append(pipe := self._idle.pop())
            pipe.send_bytes(self._pickling.dumps(self._waiting.popleft()))

    def _next_ready(self) -> Any:
        """Wait for a busy worker's pipe, for as long as any of them computes."""
        idle_polls, before = 0, None
        while not (ready := wait(self._busy, _POLL_SECONDS)):
            used = [_processor_time(self._children[pipe]) for pipe in self._busy]
            is_idle = used == before and None not in used and not _is_output_held()
            idle_polls, before = idle_polls + 1 if is_idle else 0, used
            if idle_polls >= _MOST_IDLE_POLLS:
                raise InputError(
                    f"a worker process has done nothing for {idle_polls * _POLL_SECONDS:g} s, and "
                    "may wait for a lock; with OMP_NUM_THREADS=1 all work stays in one process"
                )
        return ready[0]

    def results(self, listen: Callable[[Any], None] | None = None) -> Iterator[Any]:
        """Yield results as they come, until no job is left. `listen` gets the jobs' messages."""
        while self._waiting or self._busy:
            self._hand_out()
            pipe = self._next_ready()
            kind, content = self._pickling.loads(pipe.recv_bytes())
            if kind == "error":
                raise content
            if kind == "result":
                self._busy.remove(pipe)
                self._idle.append(pipe)
                self._hand_out()
                yield content
            elif listen:
                listen(content)


@contextmanager
def forked_pool(size: int, work: Work, pickling: Pickling | None = None) -> Iterator[Pool]:
    """A pool of processes that inherit `work`, so only jobs and results need to be picklable."""
    pickling = pickling or Pickling()
    with children(size, partial(_serve, work, pickling)) as pipes:
        yield Pool(pipes, pickling)


def on_all_cores(
    function: Callable[[Item], Result], items: Sequence[Item], is_worthwhile: bool = True
) -> Iterator[Result]:
    """Map a function over items in forked processes, where its side effects are lost."""
    if (count := min(usable_cores(), len(items)) if is_worthwhile else 1) < 2:
        yield from map(function, items)
        return

    def work(index: int, _: object) -> tuple[int, Result | Exception]:
        try:
            return index, function(items[index])
        except Exception as error:  # raised in its turn, as `map` would
            return index, error

    with forked_pool(count, work) as pool:
        for index in range(len(items)):
            pool.submit(index)
        arriving, early = pool.results(), dict[int, Any]()
        for index in range(len(items)):
            while index not in early:
                early.update([next(arriving)])
            if isinstance(result := early.pop(index), Exception):
                raise result
            yield result
