"""Loading the numerical libraries, which is most of a short command's time."""

import gc
import os
from importlib import import_module

OWN_PROCESS = object()
"""The parser's context holds this if the process exists only to run the command."""
_QUIET_THREADS = {
    # numpy does only small sums here, and its idle threads would spin beside torch's.
    "OPENBLAS_NUM_THREADS": "1",
    # Threads serve only large operations, and on a busy machine one that spins holds up the rest.
    "GOMP_SPINCOUNT": "20000",
}


def prepare() -> None:
    """Quieten idle threads, and pause the collector, which would slow down every import."""
    for name, value in _QUIET_THREADS.items():
        os.environ.setdefault(name, value)
    gc.disable()


def hide_gpus() -> None:
    """Hide the GPUs from PyTorch, which can fork only if it has seen none; see `usable_cores`."""
    os.environ["CUDA_VISIBLE_DEVICES"] = ""


def load_libraries() -> None:
    import_module("torchorb.api.solving")
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
