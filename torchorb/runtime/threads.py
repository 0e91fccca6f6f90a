"""One thread, except where tensors are large.

On small tensors a second thread costs more than it gives, and on a busy machine every operation
waits for it to be scheduled.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from torchorb.runtime.recording import unrecorded

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WORTH_THREADS = 2**18  # values in a tensor; an operation on these takes about a millisecond
_allowed: ContextVar[int] = ContextVar("allowed", default=0)


def allowed_threads() -> int:
    """The number of threads that torch had when torchorb was called."""
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def threads_for(values: int) -> Iterator[None]:
    before, token = torch.get_num_threads(), _allowed.set(allowed_threads())
    wanted = max(1, min(allowed_threads(), 2 * values // _WORTH_THREADS))
    if wanted != before:
        torch.set_num_threads(wanted)
    try:
        yield
    finally:
        _allowed.reset(token)
        if wanted != before:
            torch.set_num_threads(before)


def keep_to_one_thread() -> None:
    """Limit this process to one thread for good, as other processes use the other cores."""
    torch.set_num_threads(1)
    _allowed.set(1)


def frugal(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run on one thread, until `threads_for` asks for more; and unseen by autograd."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with threads_for(0), unrecorded():
            return function(*arguments, **options)

    return call
