"""Locating the special points between the steps of a branch.

Each search is a generator, which yields the places at which it needs an orbit and is sent the
drafts. So the searches of a whole branch take their steps together, as one batch.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from torchorb.meshes.curves import Curves
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import Orbit
from torchorb.studies.branches.charts import combined
from torchorb.studies.branches.corrector import Corrector, Draft, EndError, Prediction
from torchorb.studies.branches.follower import Follower
from torchorb.studies.branches.path import Path
from torchorb.studies.branches.records import FOLD, Event, turning_points
from torchorb.studies.branches.testfunctions import TestFunction, values_of

_LOCATED = 1e-7  # of the varied parameter's change over the steps around an event
_JUMP = 1e-2  # of the values at the steps on either side
_MOST_SOLVES = 12  # for one event; the search converges superlinearly, or not at all
_POINTS = 4  # the nearest known ones, through which a test function is interpolated
_MOST_SEARCHES = 16  # in one batch
_TAG = Tag("event")

Table = list[dict[TestFunction, np.ndarray]]
_Search = Generator[Prediction, Draft, Draft | None]
"""It returns the draft at its event, or None if there proves to be no event."""


class _Lost(Exception):
    """No orbit was found between two steps."""


class _Stretch:
    """Predicts anywhere between some steps."""

    def __init__(self, path: Path, first: int, last: int) -> None:
        self.corrector, self.first = path.corrector, max(first - 1, 0)
        self.arc = path.arc(self.first, first + 1, max(last, self.first + 2))
        self.places = self.arc.places
        self._last: Curves | None = None
        self.bounds = self.places[first - self.first], self.places[last - self.first]

    def at(self, place: float, last: Draft | None = None) -> Prediction:
        """With the correction that led to the `last` draft, if that kept its mesh.

        This moves the plane a little, which matters to a slope but not to a zero.
        """
        curve = corrected = self.arc.at(place)
        before, self._last = self._last, curve
        if last and before and last.curve.shape == before.shape:
            is_same_mesh = last.curve.mesh.times().equal(before.mesh.times())
            corrected = combined((1, 1, -1), (curve, last.curve, before)) if is_same_mesh else curve
        guess = self.corrector.guess(corrected, self.arc.chart.point)
        return Prediction(_TAG, guess, self.arc.across(place, curve))


def _fit(known: dict[float, float], place: float) -> Polynomial:
    """Through the values nearest a place."""
    places = sorted(known, key=lambda each: abs(each - place))[:_POINTS]
    return Polynomial.fit(places, [known[each] for each in places], len(places) - 1, full=True)[0]


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """The middle, where the function does not change sign."""
    from scipy.optimize import brentq

    if np.sign(function(low)) == np.sign(function(high)):
        return (low + high) / 2
    return brentq(function, low, high, xtol=1e-15)


def _fold(path: Path, step: int) -> _Search:
    """Solve at the turning point of the interpolated parameter, until that stays where it is."""
    stretch, values = _Stretch(path, step - 1, step + 1), path.values
    known = dict(zip(stretch.places, values[stretch.first :, 0], strict=False))
    around, inner = values[step - 1 : step + 2], stretch.places.index(0.0)
    place, sense, draft = 0.0, np.sign(around[1, 0] - around[0, 0]), None
    is_found = False
    for _ in range(_MOST_SOLVES):
        inside = [p for p in known if stretch.places[inner - 1] < p < stretch.places[inner + 1]]
        best = max(inside, key=lambda p: sense * known[p])
        fit = _fit(known, best)
        low, high = max(p for p in known if p < best), min(p for p in known if p > best)
        previous, place = place, _root(fit.deriv(), low, high)
        is_found = abs(fit(place) - known[previous]) <= _LOCATED * abs(path.span)
        # Free parameters pass a fold at full speed, so they need its place, not only its value.
        is_placed = abs(place - previous) <= _LOCATED * np.ptp(stretch.bounds)
        if draft and is_found and (is_placed or not path.corrector.settings.free):
            break
        draft = yield stretch.at(place)
        known[place] = float(draft.curve.values[0, 0])
    if not (draft and is_found):
        raise _Lost
    return draft


def _zero(
    path: Path, table: Table, key: TestFunction, first: int, last: int, error: float
) -> _Search:
    """There is none if the function only turns, or jumps, as when another eigenvalue takes over."""
    stretch, before, after = _Stretch(path, first, last), table[first][key], table[last][key]
    (low, high), sizes = stretch.bounds, (math.hypot(*before), math.hypot(*after))
    # The amplitudes of tails can differ by many decades from step to step.
    size = math.prod(map(math.sqrt, sizes)) if "flip" in key.kind else max(sizes)
    known = {
        place: _signed(row[key], before) / size
        for place, row in zip(stretch.places, table[stretch.first :], strict=False)
        if key in row
    }
    place, draft = _root(_fit(known, (low + high) / 2), low, high), None
    for _ in range(_MOST_SOLVES):
        draft = yield stretch.at(place, draft)
        point = path.corrector.point(draft.curve, stretch.arc.chart.point)
        geometry = path.corrector.geometry(point)
        assert geometry is not None
        if (vector := values_of(geometry, error, "flip" in key.kind).get(key)) is None:
            return None
        known[place] = _signed(vector, before) / size
        is_small = abs(known[place]) <= _JUMP
        if known[place] * _signed(vector, after) > 0 and not is_small:
            return None
        low, high = (place, high) if known[place] > 0 else (low, place)
        previous, place = place, _root(_fit(known, place), low, high)
        if abs(place - previous) <= _LOCATED * np.ptp(stretch.bounds) or not known[previous]:
            return draft if is_small else None
    if is_small:
        raise _Lost
    return None


def _signed(vector: np.ndarray, reference: np.ndarray) -> float:
    """A vector's length, negative if it points away from the reference."""
    return math.copysign(math.hypot(*vector), vector @ (reference / abs(reference).max()))


def _sign_changes(table: Table) -> Iterator[tuple[TestFunction, int, int]]:
    """Between successive steps, or on either side of one at which the function is zero."""
    for key in sorted({key for row in table for key in row}):
        signed = [step for step, row in enumerate(table) if key in row and row[key].any()]
        for first, last in pairwise(signed):
            if (
                last - first <= 2
                and key in table[first + 1]
                and _signed(table[last][key], table[first][key]) < 0
            ):
                yield key, first, last


def _located(corrector: Corrector, searches: Sequence[_Search]) -> list[Orbit | _Lost | None]:
    """What each search ends with, once its orbit has a verdict."""
    results: list[Orbit | _Lost | None] = [_Lost()] * len(searches)
    replies: dict[int, Any] = dict.fromkeys(range(len(searches)))
    found: dict[int, Draft] = {}
    while replies:
        wanted = {}
        for number, reply in replies.items():
            try:
                prediction = searches[number].send(reply)
                wanted[number] = prediction._replace(tag=_TAG._replace(trial=number))
            except StopIteration as end:
                results[number] = None
                found |= {number: end.value} if end.value else {}
            except (_Lost, EndError):
                continue
        drafts = zip(wanted, corrector.drafts(list(wanted.values())), strict=True)
        replies = {number: draft for number, draft in drafts if not draft.failure}
    for number, (orbit, _) in zip(found, corrector.confirmed(list(found.values())), strict=True):
        results[number] = orbit if orbit.converged else _Lost()
    return results


def find_events(follower: Follower) -> list[Event]:
    """In the order of the branch. One that cannot be located is mentioned in a note."""
    path, observer, errors = follower.path, follower.observer, [o.error for o in follower.orbits]
    if not len(path):
        return []
    name, values = follower.name, path.values[:, 0]
    pairs = zip(path.steps, errors, strict=True)
    table = [values_of(step.geometry, error) for step, error in pairs if step.geometry]
    brackets: list[tuple[TestFunction | None, int, int]] = [
        *((None, step - 1, step + 1) for step in turning_points(values)),
        *_sign_changes(table),
    ]
    searches = [
        _zero(path, table, key, first, last, max(errors[first], errors[last]))
        if key
        else _fold(path, first + 1)
        for key, first, last in brackets
    ]
    orbits, size = [], _MOST_SEARCHES if path.corrector.can_batch else 1
    for done in range(0, len(searches), size):
        observer.stage("locating events", done, len(searches))
        orbits += _located(path.corrector, searches[done : done + size])
    events: list[Event] = []
    for (key, first, last), orbit in zip(brackets, orbits, strict=True):
        kind = key.kind if key else FOLD
        if isinstance(orbit, _Lost):
            observer.note(f"a {kind} near {name} = {values[first + 1]:.6g} could not be located")
            continue
        if orbit is None:
            continue
        at = orbit.parameters[name]
        step = first + int(abs(values[first : last + 1] - at).argmin()) if key else first + 1
        # A reversible system has each event at both ends.
        if not any(
            (other.kind, other.step) == (kind, step)
            and abs(other.parameters[name] - at) <= 1e-4 * np.ptp(values[first : last + 1])
            for other in events
        ):
            events.append(Event(kind, orbit.parameters, orbit, step))
    if brackets:
        observer.stage("locating events", len(brackets), len(brackets))
    return sorted(events, key=lambda event: (event.step, _order(event, values, name)))


def _order(event: Event, values: np.ndarray, name: str) -> float:
    """Among the events next to one step."""
    step = max(event.step, 1)
    return event.parameters[name] * np.sign(values[step] - values[step - 1])
