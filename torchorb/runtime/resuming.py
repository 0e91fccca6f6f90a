"""Resuming a search for states, by repeating it with the results of its dear jobs at hand.

A search is a function of its settings and its seed, so a second run asks for the same jobs in the
same order. Each job's result is kept under a digest of its inputs. The search therefore needs no
checkpoint of its own state, and a job whose inputs have changed is simply done again.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from torchorb.runtime.forks import on_all_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


class Results(Protocol):
    """Where the results of jobs are kept."""

    def key(self, title: str, inputs: Any) -> str: ...

    def __contains__(self, key: str) -> bool: ...

    def __getitem__(self, key: str) -> Any: ...

    def __setitem__(self, key: str, result: Any) -> None: ...


_keeper: ContextVar[tuple[Results | None, int]] = ContextVar("keeper", default=(None, 0))
"""With the process that owns them, since a forked one must not write."""


@contextmanager
def keeping(results: Results) -> Iterator[None]:
    """Within this context, `resumable` reads and adds to these results."""
    token = _keeper.set((results, os.getpid()))
    try:
        yield
    finally:
        _keeper.reset(token)


def resumable(
    title: str, job: Callable[[Item], Result], items: Sequence[Item], is_worthwhile: bool = True
) -> Iterator[Result]:
    """Like `on_all_cores`, but without the jobs that an earlier run has done.

    Within a run, a result must depend only on the title and the item.
    """
    results, owner = _keeper.get()
    if results is None or owner != os.getpid():
        yield from on_all_cores(job, items, is_worthwhile)
        return
    keys = [results.key(title, item) for item in items]
    are_done = [key in results for key in keys]
    due = [item for item, is_done in zip(items, are_done, strict=True) if not is_done]
    fresh = on_all_cores(job, due, is_worthwhile)
    for key, is_done in zip(keys, are_done, strict=True):
        if is_done:
            yield results[key]
        else:
            results[key] = result = next(fresh)
            yield result
    next(fresh, None)  # which ends its processes
