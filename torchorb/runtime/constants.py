"""Letting users' constants and modules work on any device, and in double precision."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_copies = WeakIdKeyDictionary()


class _DoubleByDefault:
    """A context in which float64 is the default, so that torch.tensor([0.1]) has 16 digits.

    torch has one default for all threads, so the last one to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._before = threading.Lock(), 0, torch.float32

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = torch.get_default_dtype()
                torch.set_default_dtype(torch.float64)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                torch.set_default_dtype(self._before)


double_by_default = _DoubleByDefault()


class _Adopting(TorchFunctionMode):
    """Replaces each constant by a copy on the device, made once. The user's own stay untouched."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def _adopted(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._adopted, item))
        if not isinstance(item, Tensor):
            return item
        is_single = item.dtype in _DOUBLE and item.grad_fn is None
        if item.device == self._device and not is_single:
            return item
        if item.grad_fn is not None:
            return item.to(self._device)
        known = _copies.setdefault(item, {})
        if known.get(self._device, (None,))[0] != item._version:
            dtype = _DOUBLE.get(item.dtype, item.dtype)
            known[self._device] = item._version, item.detach().to(self._device, dtype)
        return known[self._device][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self._adopted(value) for name, value in (kwargs or {}).items()}
        return func(*self._adopted(args), **options)


@contextmanager
def constants_on(device: torch.device) -> Iterator[None]:
    with device, _Adopting(device):
        yield
