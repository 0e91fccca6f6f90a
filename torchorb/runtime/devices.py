"""Choosing a device, and saying why."""

import os
import re
import warnings
from functools import cache
from pathlib import Path

import torch

from torchorb.errors import InputError

CPU = torch.device("cpu")
_DRIVER_FILES = ("/dev/nvidiactl", "/dev/kfd")


def _first_line(error: object) -> str:
    return str(error).strip().partition("\n")[0]


@cache
def _fault(index: int) -> str:
    """PyTorch also lists a GPU that it has no kernels for, or that another process holds."""
    try:
        torch.ones(1, dtype=torch.float64, device=torch.device("cuda", index)).sqrt().cpu()
    except RuntimeError as error:
        return f"cuda:{index} fails with: {_first_line(error)}"
    return ""


def _why_unusable(index: int) -> str:
    """The reason why the GPU with this index cannot be used; empty if it works."""
    with warnings.catch_warnings(record=True) as caught:  # a driver's fault is only a warning
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index < count:
        return _fault(index)
    reason = f"PyTorch sees {count} CUDA devices"
    if count:
        return reason
    if not torch.backends.cuda.is_built():
        return f"{reason}, as its version {torch.__version__} is built without CUDA"
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None and not caught:
        return f"{reason}, with CUDA_VISIBLE_DEVICES={visible!r}"
    return f"{reason}: {_first_line(caught[0].message) if caught else 'check the driver'}"


def find_device(name: str) -> torch.device:
    """The device that a user's name means. `auto` never means MPS, which has no float64."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,2})?", name):
        raise InputError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
    if name == "cpu":
        return CPU
    index = int(name.partition(":")[2] or 0)
    if not (reason := _why_unusable(index)):
        return torch.device("cuda", index)
    if name == "auto":
        return CPU
    raise InputError(f"device {name} is not available: {reason}")


def describe_device(name: str) -> str:
    device = find_device(name)
    has_gpu = any(Path(each).exists() for each in _DRIVER_FILES) or torch.cuda.device_count()
    if name == "auto" and device == CPU and has_gpu:
        return f"device: cpu; this machine has a GPU, but {_why_unusable(0)}"
    return f"device: {device}"
