"""The entry point: turns every expected failure into one line and an exit status."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence
from types import FrameType
from typing import Any

import typer

from torchorb.cli.commands import app
from torchorb.cli.startup import OWN_PROCESS, prepare
from torchorb.errors import InputError


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C so that checkpoints are written."""


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Terminated


def _repeat_lost_interrupt(event: Any) -> None:
    """Python drops an exception raised inside a finaliser, so send that signal again."""
    if isinstance(event.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, os.kill, (os.getpid(), _signal_of(event.exc_value))).start()
    else:
        sys.__unraisablehook__(event)


def _signal_of(interrupt: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT


def _report(message: str, error: BaseException, status: int) -> int:
    parts = [message, *getattr(error, "__notes__", [])]
    print("torchorb: " + " ".join("; ".join(parts).split()), file=sys.stderr)
    return status


def run(arguments: Sequence[str], setting: object = None) -> int:
    command = typer.main.get_command(app)
    try:
        with command.make_context(
            "torchorb", list(arguments) or ["--help"], obj=setting
        ) as context:
            command.invoke(context)
    except typer.Exit as done:
        return done.exit_code
    except typer.TyperException as error:
        return _report(f"error: {error.format_message()}", error, 2)
    except InputError as error:
        return _report(f"error: {error}", error, 2)
    except KeyboardInterrupt as error:
        return _report("interrupted", error, 128 + _signal_of(error))
    except OSError as error:
        return _report(f"error: {error}", error, 2)
    except (RuntimeError, MemoryError, ImportError) as error:
        if isinstance(cause := error.__cause__, KeyboardInterrupt):  # it arrived during an import
            return _report("interrupted", error, 128 + _signal_of(cause))
        from torchorb.runtime.memory import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        return _report("error: out of memory even for one member; use a smaller grid", error, 2)
    return 0


def main() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _repeat_lost_interrupt
    prepare()
    status = run(sys.argv[1:], OWN_PROCESS)
    gc.freeze()  # or the interpreter would collect everything once more on its way out
    sys.exit(status)
