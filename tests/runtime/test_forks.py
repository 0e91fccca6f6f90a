"""Forked workers beside a progress bar's thread, and workers that wait for ever."""

import io
import sys
import threading
import time

import pytest

from torchorb import InputError
from torchorb.report.progress import progress_bars
from torchorb.runtime import forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="no forks here")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(forks, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(forks, "_MOST_IDLE_POLLS", 25)


def in_a_fork(work):
    with forks.forked_pool(1, lambda *_: work()) as pool:
        pool.submit(None)
        return list(pool.results())


def test_a_child_can_write_though_it_was_asked_for_during_a_redraw(monkeypatch):
    is_redrawing = threading.Event()

    class SlowTerminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if threading.current_thread() is not threading.main_thread():
                is_redrawing.set()
                time.sleep(0.2)
            return super().write(text)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", SlowTerminal())
    with progress_bars("") as bars:
        bars.stage("work", 0, 1)
        assert is_redrawing.wait(10)
        assert in_a_fork(lambda: print("a warning", file=sys.stderr) or "done") == ["done"]


def test_a_deadlocked_child_is_given_up_and_a_busy_one_is_not():
    def compute():
        end = time.monotonic() + 0.8
        while time.monotonic() < end:
            pass
        return "done"

    with pytest.raises(InputError, match="has done nothing for"):
        in_a_fork(threading.Event().wait)
    assert in_a_fork(compute) == ["done"]
