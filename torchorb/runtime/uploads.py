"""Constants that are computed on the host, and copied to each device only once."""

from functools import lru_cache

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchorb.runtime.devices import CPU

# Copying a small array costs only the wait for the device, which looking it up avoids. A large one
# takes as long to look up as to copy. Together, the two limits bound the cache by 64 MiB.
_MOST_BYTES = 2**16
_MOST_KEPT = 2**10  # constants, of which the least recently used leave the device first


@lru_cache(maxsize=_MOST_KEPT)
def _uploaded(
    data: bytes,
    kind: np.dtype,
    shape: tuple[int, ...],
    device: torch.device,
    dtype: torch.dtype | None,
) -> Tensor:
    return torch.tensor(np.frombuffer(data, kind).reshape(shape), dtype=dtype, device=device)


def constant(
    values: npt.ArrayLike, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """These values on the device. Equal ones share a tensor, so it must not be changed in place."""
    array = np.asarray(values, order="C")
    if device == CPU or array.nbytes > _MOST_BYTES:
        return torch.tensor(array, dtype=dtype, device=device)
    return _uploaded(array.tobytes(), array.dtype, array.shape, device, dtype)


def number(value: float, device: torch.device) -> Tensor:
    """A float64 tensor without axes. The device fills it in, so nothing is copied or awaited."""
    return torch.full((), value, dtype=torch.float64, device=device)


def moved(values: Tensor, device: torch.device) -> Tensor:
    """Like `constant`, for a tensor. One that autograd follows is copied each time."""
    if values.device != CPU or device == CPU or values.requires_grad:
        return values.to(device)
    return constant(values.numpy(), device)
