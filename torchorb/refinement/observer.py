"""How solves tell the outside what is going on, without knowing who listens."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchorb.refinement.orbit import Orbit
from torchorb.runtime.progress import Progress


class Tag(NamedTuple):
    """Which curve an event is about."""

    name: str
    trial: int = 0
    """From 1 for the guesses that torchorb makes on behalf of the named member."""


class Observer(Progress):
    """Does nothing; override what you need."""

    def started(self, name: str, settings: Mapping[str, Any]) -> None:
        """A member has been set up."""

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        """One history record for each running member, and a way to get their present curves."""

    def finished(self, name: str, orbit: Orbit) -> None:
        """A result is final."""


class Observers(Observer):
    """Passes every event on to several observers."""

    def __init__(self, observers: Iterable[Observer]) -> None:
        self._observers = list(observers)

    def add(self, observer: Observer, first: bool = False) -> None:
        self._observers.insert(0 if first else len(self._observers), observer)

    def note(self, text: str) -> None:
        for observer in self._observers:
            observer.note(text)

    def stage(self, title: str, done: int, total: int) -> None:
        for observer in self._observers:
            observer.stage(title, done, total)

    def started(self, name: str, settings: Mapping[str, Any]) -> None:
        for observer in self._observers:
            observer.started(name, settings)

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        for observer in self._observers:
            observer.checked(tags, records, unfinished)

    def finished(self, name: str, orbit: Orbit) -> None:
        for observer in self._observers:
            observer.finished(name, orbit)


SILENT = Observer()
