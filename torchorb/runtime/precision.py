"""Products of float32 matrices with all 24 bits, whatever the user has allowed for their own.

PyTorch can be told to round the factors to TF32 (11 bits) or bfloat16 (8 bits), on a GPU and on a
CPU. Krylov methods and eigenvalues would then see an operator that is no longer linear.
"""

import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from typing import Any

import torch


def _backends() -> list[Any]:
    """The backends that have a precision setting of their own, as they do from torch 2.9 on."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def _set_highest() -> Callable[[], None]:
    """Make float32 products use all their digits, and return a function that undoes this.

    PyTorch refuses to read the common setting, and to multiply on a GPU, while a backend's setting
    contradicts it. So both kinds are set, and the backends' first.
    """
    own = [(backend, backend.fp32_precision) for backend in _backends()]
    for backend, _ in own:
        backend.fp32_precision = "ieee"
    common = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(common)
        for backend, value in own:
            backend.fp32_precision = "none"  # it inherits again, if that gives what it had
            if backend.fp32_precision != value:
                backend.fp32_precision = value

    return restore


class _FullFloat32(ContextDecorator):
    """The settings hold for all threads, so the last one to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = _set_highest()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


full_float32 = _FullFloat32()
"""A context, or a decorator, for whatever multiplies float32 matrices."""
