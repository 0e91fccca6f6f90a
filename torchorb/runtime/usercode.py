"""Calling users' functions, and turning their faults into one clear line."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.constants import constants_on, double_by_default
from torchorb.runtime.devices import CPU
from torchorb.runtime.memory import is_out_of_memory
from torchorb.runtime.recording import recorded

_with_constants: WeakSet[Callable[..., Any]] = WeakSet()
"""The functions that have been seen to hold constants of another device or precision."""


def describe_failure(error: BaseException, filename: str) -> str:
    """The exception in one line, with the innermost line of `filename` that led to it."""
    message = f"{type(error).__name__}: {' '.join(str(error).split())}"
    if "numpy" in message.lower():
        message += " (write it with torch operations, not numpy)"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == filename]
    if not frames:
        return message
    return f"{message}; at {filename}, line {frames[-1].lineno}: {frames[-1].line}"


def _detached(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(_detached, result))
    return result.detach() if isinstance(result, Tensor) and result.requires_grad else result


def _on_device(
    function: Callable[..., Any], device: torch.device, arguments: Any, parameters: Any
) -> Any:
    """Adopting constants slows every operation, so on a CPU it waits until it is needed."""
    if device == CPU and function not in _with_constants:
        try:
            return function(*arguments, **parameters)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
    with constants_on(device):
        result = function(*arguments, **parameters)
    with suppress(TypeError):  # not every callable has weak references
        if device == CPU:
            _with_constants.add(function)
    return result


def call(function: Callable[..., Any], /, *arguments: Any, **parameters: Any) -> Any:
    """Call a user's function on its first argument's device, with trainable weights held fixed."""
    inputs = [part for each in arguments for part in (each if type(each) is tuple else (each,))]
    device = getattr(inputs[0], "device", CPU) if inputs else CPU
    given = *inputs, *parameters.values()
    is_recorded = True in [getattr(each, "requires_grad", False) for each in given]
    try:
        with double_by_default, recorded():
            result = _on_device(function, device, arguments, parameters)
        return result if is_recorded else _detached(result)
    except Exception as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        filename = getattr(getattr(function, "__code__", None), "co_filename", "")
        name = getattr(function, "__name__", "the function")
        raise InputError(f"{name} raised {describe_failure(error, filename)}") from error


def require_like(result: Any, expected: Tensor, name: str) -> Tensor:
    """Insist that a user's function returned a tensor shaped and typed like its input."""
    if not isinstance(result, Tensor):
        kind = f"{type(result).__module__}.{type(result).__name__}".removeprefix("builtins.")
        raise InputError(f"{name} returned {kind}, not a tensor: write it with torch operations")
    if result.shape != expected.shape:
        raise InputError(
            f"{name} returned shape {tuple(result.shape)} for an input of shape "
            f"{tuple(expected.shape)}; they must be equal (states lie along the last axes)"
        )
    if result.dtype != expected.dtype:
        raise InputError(f"{name} returned {result.dtype}; it must keep {expected.dtype}")
    return result


def relative_gap(a: Tensor, b: Tensor) -> float:
    """max |a - b| over max |b|, over the entries that are finite in b."""
    finite = b.isfinite()
    if not finite.any():
        return 0.0
    gap = (a - b)[finite].abs().nan_to_num(torch.inf).max()
    return float(gap / b[finite].abs().max().clamp_min(1e-300))


def require_differentiable(
    function: Callable[[Tensor], Tensor], automatic: Linearization, at: Tensor, name: str
) -> None:
    """Catch terms hidden from autograd, by a central difference at any of several steps."""
    direction = at.flip(0)
    try:
        tangent = automatic.tangent(direction)
    except RuntimeError as error:
        raise InputError(
            f"{name} cannot be differentiated: {describe_failure(error, '')}"
        ) from None
    gaps = [
        relative_gap((function(at + h * direction) - function(at - h * direction)) / 2 / h, tangent)
        for h in (1e-3, 1e-5, 1e-7, 1e-9)
    ]
    if min(gaps) > 1e-3:
        raise InputError(
            f"autograd cannot see all of {name}: write it with torch operations, "
            "without numpy, .detach(), .item() or torch.tensor(...) of the state"
        )


def require_same_derivative(written: Tensor, automatic: Tensor, name: str) -> None:
    if (gap := relative_gap(written, automatic)) > 1e-8:
        raise InputError(f"the hand-written {name} differs from autograd's by {gap:.1e} (relative)")
