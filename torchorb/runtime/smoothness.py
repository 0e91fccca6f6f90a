"""Telling from the operations that a function uses that it can have no corner and no jump."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchorb.runtime.recording import recorded

_ARITHMETIC = "add sub rsub mul div truediv rdiv rtruediv neg reciprocal square matmul sum mean"
_FUNCTIONS = "exp expm1 log log1p sin cos tan sinh cosh tanh atan sigmoid erf einsum cross"
_ARRANGING = (
    "get getitem setitem stack cat unbind split chunk view reshape flatten unflatten squeeze "
    "unsqueeze expand expand_as broadcast_tensors transpose movedim roll flip clone contiguous "
    "zeros_like ones_like empty_like full_like new_zeros new_tensor size dim len"
)
_ANALYTIC = frozenset(f"{_ARITHMETIC} {_FUNCTIONS} {_ARRANGING}".split())


def _holds_state(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_holds_state, item))
    return isinstance(item, Tensor) and item.requires_grad


class _Watch(TorchFunctionMode):
    is_analytic = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        is_whole_power = name == "pow" and len(args) == 2 and type(args[1]) in (int, float)
        is_whole_power = is_whole_power and float(args[1]).is_integer()
        # A division may round, and what is done to `.data` cannot be seen.
        is_plain = name in _ANALYTIC and "rounding_mode" not in (kwargs or {})
        is_plain &= getattr(getattr(func, "__self__", None), "__name__", "") != "data"
        if _holds_state([args, *(kwargs or {}).values()]) and not (is_plain or is_whole_power):
            self.is_analytic = False
        return func(*args, **(kwargs or {}))


def is_analytic(function: Callable[[Tensor], Tensor], at: Tensor) -> bool:
    """Whether all that it does to its argument is known to be analytic wherever it is finite.

    A comparison, a root or any operation that is not listed gives False.
    """
    with recorded(), torch.enable_grad():
        source = at.detach().requires_grad_().clone()
        with (watch := _Watch()):
            function(source)
    return watch.is_analytic
