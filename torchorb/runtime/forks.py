"""Using this machine's other cores for work that threads cannot share.

A forked process starts at once, and inherits the user's system whether or not it can be pickled.
"""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

import torch

from torchorb.errors import InputError
from torchorb.runtime.memory import SHARERS
from torchorb.runtime.threads import allowed_threads, keep_to_one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_FORKS = 16


def usable_cores() -> int:
    """One, for no fork at all, unless on Linux without a GPU: drivers do not survive a fork."""
    if sys.platform != "linux" or torch.cuda.is_available():
        return 1
    return min(allowed_threads(), len(os.sched_getaffinity(0)), _MOST_FORKS)


@contextmanager
def children(count: int, serve: Callable[[Connection], None]) -> Iterator[list[Connection]]:
    """A pipe to each of so many processes, which end with this context, or with their pipe."""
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
        yield list(pipes.values())
    except (EOFError, ConnectionError):
        raise InputError("a worker process was killed, perhaps for lack of memory") from None
    finally:
        for child, pipe in pipes.items():
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            pipe.close()


def on_all_cores(
    function: Callable[[Item], Result], items: Sequence[Item], is_worthwhile: bool = True
) -> Iterator[Result]:
    """Like `map`. Only the results come back, so they must be all that the function does."""
    if (count := min(usable_cores(), len(items)) if is_worthwhile else 1) < 2:
        yield from map(function, items)
        return

    def serve(pipe: Connection) -> None:
        while True:
            index = pipe.recv()
            try:
                result: Any = function(items[index])
            except Exception as error:
                result = error
            # The pipe's own pickler would send tensors through shared memory.
            pipe.send_bytes(pickle.dumps((index, result)))

    waiting = list(range(len(items)))[::-1]
    done: dict[int, Any] = {}
    with children(count, serve) as pipes:
        for pipe in pipes:
            pipe.send(waiting.pop())
        for index in range(len(items)):
            while index not in done:
                ready: Any = wait(pipes)[0]
                done.update([pickle.loads(ready.recv_bytes())])
                if waiting:
                    ready.send(waiting.pop())
            if isinstance(result := done.pop(index), Exception):
                raise result
            yield result
