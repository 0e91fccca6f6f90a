"""How much memory is free, and carrying on when it runs out."""

import os
import resource
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")
SHARERS = "TORCHORB_MEMORY_SHARERS"
"""The environment variable that tells a worker how many processes use the host's memory."""
_EXHAUSTION = (
    "can't allocate memory",
    "out of memory",
    "bad_alloc",
    "_ALLOC_FAILED",  # cuBLAS, cuFFT and cuSOLVER
    "CUFFT_INTERNAL_ERROR",  # when its plan does not fit; pytorch issue 119420
    "CUBLAS_STATUS_NOT_INITIALIZED",  # likewise, for its handle
)
_UNLIMITED = 2**62  # version 1 writes nearly 2⁶³ where there is no limit
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _is_limited(limit: Path) -> bool:
    with suppress(OSError, ValueError):  # version 2 writes "max"
        return int(limit.read_text()) < _UNLIMITED
    return False


@cache
def _cgroups(root: Path) -> list[tuple[Path, tuple[str, str, str]]]:
    """This process's groups and those above them, in either version; a scheduler limits any."""
    found = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for kind in _CGROUP_FILES.keys() & controllers.split(","):
                own, top = Path(path.lstrip("/")), root / "sys/fs/cgroup" / kind
                found += [(top / each, _CGROUP_FILES[kind]) for each in (own, *own.parents)]
    return [(folder, files) for folder, files in found if _is_limited(folder / files[0])]


def left_in_cgroups(root: Path = Path("/")) -> Iterator[int]:
    for folder, (limit, usage, cached) in _cgroups(root):
        with suppress(OSError, ValueError):  # the limit may have been lifted
            left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield left + int(counts.get(cached, 0))


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    left = min([psutil.virtual_memory().available, *left_in_cgroups()])
    left //= int(os.environ.get(SHARERS, 1))
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, limit - getattr(psutil.Process().memory_info(), field, 0))
    return max(left, 0)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means that memory ran out, which often only its message tells."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError) and any(text in str(error) for text in _EXHAUSTION)
    )


def in_parts(work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]) -> list[Result]:
    """Do the work on all items at once, and on halves of them whenever memory runs out."""
    try:
        return work(items)
    except (RuntimeError, MemoryError) as error:
        if len(items) == 1 or not is_out_of_memory(error):
            raise
    half = len(items) // 2  # out here, the traceback has let go of its tensors
    return in_parts(work, items[:half]) + in_parts(work, items[half:])


def points_per_pass(device: torch.device) -> int:
    """How many grid points to transform at once: a CPU's cache holds few, and a GPU wants many."""
    return 2**17 if device.type == "cpu" else 2**23
