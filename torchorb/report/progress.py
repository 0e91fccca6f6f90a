"""Progress bars and notes on standard error."""

import math
import os
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit

_MOST_MEMBER_BARS = 8  # so that the bars fit a small terminal
_DIGITS = 8.0  # a member's bar is full when J_arc has this many zeros after the point
QUIET_SECONDS = 10.0  # between lines of progress, where no terminal shows bars
_REDRAW_SECONDS = 0.2  # in a notebook, whose server limits the rate of messages
_TICK_SECONDS = 0.1  # between redraws in a terminal, which is rich's own pace
_MOST_LIKE_NOTES = 3  # enough to show the pattern of notes that differ only in numbers
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


# A fork copies locks but not the threads that hold them. So none is made during a redraw, which
# holds the locks of the console and of standard error; the child's first write would wait for ever.
_REDRAWING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_REDRAWING.acquire,
        after_in_parent=_REDRAWING.release,
        after_in_child=_REDRAWING.release,
    )


@contextmanager
def _redrawn(progress: Progress) -> Iterator[None]:
    """Redraw a terminal's bars from a thread, so that their clocks run during a long step."""
    is_over = threading.Event()

    def redraw() -> None:
        while not is_over.wait(_TICK_SECONDS):
            with _REDRAWING:
                progress.refresh()

    thread = threading.Thread(target=redraw, daemon=True)
    if not progress.disable:
        thread.start()
    try:
        yield
    finally:
        is_over.set()
        if thread.is_alive():
            thread.join()


class _NotebookDisplay:
    """Shows bars as one plain-text output that is replaced, since rich's own needs widgets."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._due = progress, 0.0
        self._handle: Any = None

    def refresh(self) -> None:
        if time.monotonic() < self._due or not self._progress.tasks:
            return
        with self._progress.console.capture() as capture:
            self._progress.console.print(self._progress.get_renderable())
        content = {"text/plain": capture.get().rstrip()}
        if self._handle is None:
            display = import_module("IPython.display").display
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
        self._due = time.monotonic() + _REDRAW_SECONDS

    def clear(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)


class Bars(Observer):
    """One bar for each stage, and one for each named member that fills as J_arc falls."""

    def __init__(
        self, progress: Progress, greeting: str, notebook: _NotebookDisplay | None = None
    ) -> None:
        self._progress, self._greeting, self._notebook = progress, greeting, notebook
        self._stages: dict[str, TaskID] = {}
        self._members: dict[str, TaskID] = {}
        self._due = time.monotonic() + QUIET_SECONDS
        self._finished, self._total = 0, 0
        self._notes: Counter[str] = Counter()

    def count_members(self, finished: int, total: int) -> None:
        """From now on one bar counts the members, in place of a bar and a line for each."""
        self._finished, self._total = finished, total

    def greet(self) -> None:
        """Print the device once solving begins, so that bad input gets one line and no more."""
        if greeting := self._greeting:
            self._greeting = ""
            self._print(greeting)

    def _now_and_then(self, text: str) -> None:
        """Redraw a notebook's bars. A log shows no bars, and must not be silent for long."""
        if self._notebook:
            self._notebook.refresh()
        elif not self._progress.console.is_terminal and time.monotonic() >= self._due:
            self.greet()
            self._print(f"... {text}")

    def _print(self, text: str) -> None:
        self._progress.console.print(text, markup=False, highlight=False, soft_wrap=True)
        self._due = time.monotonic() + QUIET_SECONDS

    def note(self, text: str) -> None:
        """Of a large batch's notes that differ only in numbers, the first few are shown."""
        kind = _NUMBER.sub("#", text)
        self._notes[kind] += bool(self._total)
        if self._notes[kind] <= _MOST_LIKE_NOTES:
            self._print(text)

    def close(self) -> None:
        self.greet()
        if hidden := sum(max(count - _MOST_LIKE_NOTES, 0) for count in self._notes.values()):
            self._print(f"{hidden} more notes like those above are not shown")

    def stage(self, title: str, done: int, total: int) -> None:
        if total:
            if title not in self._stages:
                self._stages[title] = self._progress.add_task(title, detail="")
            self._progress.update(
                self._stages[title], completed=done, total=total, detail=f"{done}/{total}"
            )
        self._now_and_then(f"{title}: {done}/{total}" if total else f"{title}: step {done}")

    def started(self, name: str, settings: object) -> None:
        if not self._total and len(self._members) < _MOST_MEMBER_BARS:
            self._members[name] = self._progress.add_task(name, total=_DIGITS, detail="")

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        self.greet()
        if len(tags):
            others = f" and {len(tags) - 1} more" if len(tags) > 1 else ""
            figures = f"step {records[0]['iteration']:.0f}, J_arc {records[0]['J_arc']:.1e}"
            self._now_and_then(f"{tags[0].name}{others}: {figures}")
        if not self._members:
            return
        for tag, record in zip(tags, records, strict=True):
            bar = self._members.get(tag.name)
            if bar is not None and record["J_arc"] > 0:
                digits = min(max(-math.log10(record["J_arc"]), 0), 0.98 * _DIGITS)
                detail = f"J_arc {record['J_arc']:.1e}  M {record['M']:.0f}"
                detail += f"  step {record['iteration']:.0f}"
                self._progress.update(bar, completed=digits, detail=detail)

    def finished(self, name: str, orbit: Orbit) -> None:
        self.greet()
        if self._total:
            self._finished += 1
            self.stage("members", self._finished, self._total)
            return
        if name in self._members:
            self._progress.remove_task(self._members.pop(name))
        defect = "" if math.isnan(orbit.defect) else f", defect {orbit.defect:.1e}"
        error = f", error {orbit.error:.1e}" if orbit.converged else ""
        counts = "→".join(map(str, orbit.unstable_dimensions))
        unstable = f", unstable {counts}" if counts else ""
        self.note(f"{name}: {orbit.status}{defect}{error}{unstable}")


@contextmanager
def progress_bars(greeting: str) -> Iterator[Bars]:
    console = Console(stderr=True)
    if is_notebook := console.is_jupyter:
        console = Console(stderr=True, force_jupyter=False, force_terminal=False, width=100)
    text = [
        TextColumn(f"{{task.{part}}}", markup=False) for part in ("description", "fields[detail]")
    ]
    progress = Progress(
        text[0],
        BarColumn(),
        text[1],
        TimeElapsedColumn(),
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    with progress, _redrawn(progress):
        notebook = _NotebookDisplay(progress) if is_notebook else None
        try:
            yield (bars := Bars(progress, greeting, notebook))
        finally:
            if notebook:
                notebook.clear()
        bars.close()
