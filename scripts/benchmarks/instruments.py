"""Stopwatch and counters for the benchmarks and the device tests."""

import statistics
import time
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_HOST_READS = {"item", "tolist", "cpu", "nonzero", "__bool__", "__float__", "__int__", "__index__"}


def median_seconds(
    *functions: Callable[[], Any], repeats: int, warm_up: bool = True
) -> list[float]:
    """Warm each function, then time them in turns, so that a busy machine slows all alike."""
    samples: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + warm_up):
        for function, times in zip(functions, samples, strict=True):
            start = time.perf_counter()
            function()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[warm_up:]) for times in samples]


class HostReads(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += getattr(func, "__name__", "") in _HOST_READS
        return func(*args, **(kwargs or {}))


class Launches(TorchDispatchMode):
    """Counts operations other than views, and follows the bytes of the tensors that they make."""

    def __init__(self) -> None:
        super().__init__()
        self.count = self.live_bytes = self.peak_bytes = 0

    def _release(self, size: int) -> None:
        self.live_bytes -= size

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.is_view or "view" in func.__name__:
            return result
        self.count += "empty" not in func.__name__
        if not func._schema.is_mutable:
            for storage in (t.untyped_storage() for t in tree_leaves(result) if torch.is_tensor(t)):
                self.live_bytes += storage.nbytes()
                weakref.finalize(storage, self._release, storage.nbytes())
            self.peak_bytes = max(self.peak_bytes, self.live_bytes)
        return result
