"""Choosing a device, and asking how much memory it has."""

import os
import re
from pathlib import Path

import torch

from torchorb.errors import InputError

CPU = torch.device("cpu")


def find_device(name: str) -> torch.device:
    if name == "auto":  # never MPS, which has no float64
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d{1,2})?", name):
        raise InputError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
    kind, _, index = name.partition(":")
    if kind == "cpu":
        return torch.device("cpu")
    if int(index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(f"device {name} is not available: PyTorch sees {count} CUDA devices")
    return torch.device("cuda", int(index or 0))


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container limit
        return total


def is_out_of_memory(error: BaseException) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    )
