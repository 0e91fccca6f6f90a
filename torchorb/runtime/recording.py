"""Sparing operations the bookkeeping of autograd, except where a derivative is wanted.

That bookkeeping takes about a tenth of a small solve, even under `no_grad`. `inference_mode` would
spare it too, but no tensor made there may later enter a derivative, as the constants of a field do.
So the dispatcher's own guards are used, which leave tensors as they are. They are not public, and
where a version of torch lacks them, everything is recorded as usual.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

_core: Any = torch._C
try:
    _Guard = _core._ForceDispatchKeyGuard
    _included = _core._dispatch_tls_local_include_set
    _excluded = _core._dispatch_tls_local_exclude_set
    _KEYS = _core.DispatchKeySet(_core.DispatchKey.AutogradFunctionality) | _core.DispatchKeySet(
        _core.DispatchKey.ADInplaceOrView
    )
except AttributeError:
    _KEYS = None


def unrecorded() -> AbstractContextManager[Any]:
    """A context in which autograd sees no operation of this thread."""
    return nullcontext() if _KEYS is None else _Guard(_included(), _excluded() | _KEYS)


def recorded() -> AbstractContextManager[Any]:
    """A context that undoes `unrecorded`, for derivatives and for users' code."""
    return nullcontext() if _KEYS is None else _Guard(_included(), _excluded() - _KEYS)
