"""Finding a system by name, in a user's .py file, or for a stored orbit."""

import hashlib
import os
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from torchorb.equations.base import System
from torchorb.equations.builtin import BUILTINS
from torchorb.errors import InputError
from torchorb.io.state_file import StoredState
from torchorb.refinement.orbit import Orbit
from torchorb.runtime.constants import double_by_default
from torchorb.runtime.usercode import describe_failure


def _trust_mark(path: Path, code: bytes) -> Path:
    """An empty file that records that this user has run this code from this place."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return cache / "torchorb" / "systems" / hashlib.sha256(bytes(path) + b"\0" + code).hexdigest()


def _run(path: Path, code: bytes) -> System:
    # A namespace outside sys.modules makes Dask send the functions themselves to its workers.
    namespace: dict[str, Any] = {"__name__": "torchorb_user_system", "__file__": str(path)}
    sys.path.insert(0, str(path.parent))
    try:
        with redirect_stdout(sys.stderr), double_by_default:
            exec(compile(code, str(path), "exec"), namespace)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{path.name} raised {describe_failure(error, str(path))}") from None
    finally:
        sys.path.remove(str(path.parent))
    system = namespace.get("system")
    if not isinstance(system, System):
        raise InputError(f"{path} must define `system`, a torchorb.ODE, PDE or BoundedPDE")
    system = system.with_parameters()
    if system.name in ("f", "rhs", "pde", "<lambda>"):
        system.name = path.stem
    system.source = str(path), hashlib.sha256(code).hexdigest()
    return system


def find_system(reference: str) -> System:
    """A built-in system, or the one that a .py file defines. The file is run."""
    if reference in BUILTINS:
        system = BUILTINS[reference]()
        system.is_builtin = True
        return system
    path = Path(reference)
    if path.suffix != ".py":
        raise InputError(
            f"unknown system {reference!r}: give a .py file or one of {', '.join(BUILTINS)}"
        )
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    path, code = path.resolve(), path.read_bytes()
    system = _run(path, code)
    with suppress(
        OSError, RuntimeError
    ):  # without the mark, `verify` and `continue` ask for --system
        _trust_mark(path, code).parent.mkdir(parents=True, exist_ok=True)
        _trust_mark(path, code).touch()
    return system


def system_of(orbit: Orbit | StoredState) -> System:
    """The system of a stored orbit or state.

    Its file cannot make code run: the .py file that it names is used only if it is unchanged
    and this user has already given that very file to torchorb.
    """
    source = orbit.settings.get("source")
    if not source and orbit.system in BUILTINS and orbit.settings.get("builtin", True):
        return find_system(orbit.system)
    where, problem = orbit.file or "the orbit", "is not built in"
    if isinstance(source, list | tuple) and len(source) == 2:
        path = Path(str(source[0]))
        code = path.read_bytes() if path.suffix == ".py" and path.is_file() else b""
        if hashlib.sha256(code).hexdigest() == source[1] and _trust_mark(path, code).exists():
            return _run(path, code)
        problem = f"came from {path}, which is missing, changed or new to this account"
    raise InputError(
        f"{where}: its system {orbit.system!r} {problem}; name it with --system FILE.py"
    )
