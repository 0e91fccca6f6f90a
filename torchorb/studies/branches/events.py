"""Locating the special points between the steps of a branch."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

from torchorb.refinement.orbit import Orbit
from torchorb.studies.branches.corrector import Draft
from torchorb.studies.branches.follower import Follower
from torchorb.studies.branches.indicators import Indicator, indicators
from torchorb.studies.branches.records import FOLD, Event, turning_points

_LOCATED = 1e-7  # of the varied parameter's change over the steps around an event
_JUMP = 1e-2  # of the values at the steps on either side
_MOST_SOLVES = 12
_POINTS = 4

Table = list[dict[Indicator, np.ndarray]]


class _Lost(Exception):
    """No orbit was found between two steps."""


class _Stretch:
    """Solves anywhere between some steps."""

    def __init__(self, follower: Follower, first: int, last: int) -> None:
        self.corrector, self.first = follower.corrector, max(first - 1, 0)
        self.arc = follower.arc(self.first, first + 1, max(last, self.first + 2))
        self.places = self.arc.places
        self.bounds = self.places[first - self.first], self.places[last - self.first]

    def solve(self, place: float) -> Draft:
        draft = self.corrector.draft(self.arc.at(place), self.arc.across(place), "event")
        if draft.failure:
            raise _Lost
        return draft

    def confirmed(self, draft: Draft) -> Orbit:
        if not (orbit := self.corrector.confirmed(draft)).converged:
            raise _Lost
        return orbit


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


def _fold(follower: Follower, step: int) -> Orbit:
    """Solve at the turning point of the interpolated parameter, until that stays where it is."""
    stretch, values = _Stretch(follower, step - 1, step + 1), follower.values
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
        is_found = abs(fit(place) - known[previous]) <= _LOCATED * abs(follower.span)
        # Free parameters pass a fold at full speed, so they need its place, not only its value.
        is_placed = abs(place - previous) <= _LOCATED * np.ptp(stretch.bounds)
        if draft and is_found and (is_placed or not follower.corrector.settings.free):
            break
        draft = stretch.solve(place)
        known[place] = float(draft.curve.values[0, 0])
    if not (draft and is_found):
        raise _Lost
    return stretch.confirmed(draft)


def _zero(follower: Follower, table: Table, key: Indicator, first: int, last: int) -> Orbit | None:
    """None if the indicator only turns, or jumps, as when another eigenvalue takes the lead."""
    stretch, before, after = _Stretch(follower, first, last), table[first][key], table[last][key]
    (low, high), sizes = stretch.bounds, (math.hypot(*before), math.hypot(*after))
    # The amplitudes of tails can differ by many decades from step to step.
    size = math.prod(map(math.sqrt, sizes)) if "flip" in key.kind else max(sizes)
    known = {
        place: _signed(row[key], before) / size
        for place, row in zip(stretch.places, table[stretch.first :], strict=False)
        if key in row
    }
    error = max(follower.steps[i].orbit.error for i in (first, last))
    place = _root(_fit(known, (low + high) / 2), low, high)
    for _ in range(_MOST_SOLVES):
        draft = stretch.solve(place)
        geometry = follower.corrector.geometry(draft.curve)
        if (vector := indicators(geometry, error, "flip" in key.kind).get(key)) is None:
            return None
        known[place] = _signed(vector, before) / size
        is_small = abs(known[place]) <= _JUMP
        if known[place] * _signed(vector, after) > 0 and not is_small:
            return None
        low, high = (place, high) if known[place] > 0 else (low, place)
        previous, place = place, _root(_fit(known, place), low, high)
        if abs(place - previous) <= _LOCATED * np.ptp(stretch.bounds) or not known[previous]:
            return stretch.confirmed(draft) if is_small else None
    if is_small:
        raise _Lost
    return None


def _signed(vector: np.ndarray, reference: np.ndarray) -> float:
    """A vector's length, negative if it points away from the reference."""
    return math.copysign(math.hypot(*vector), vector @ (reference / abs(reference).max()))


def _sign_changes(table: Table) -> Iterator[tuple[Indicator, int, int]]:
    """Between successive steps, or on either side of one at which the indicator is zero."""
    for key in sorted({key for row in table for key in row}):
        signed = [step for step, row in enumerate(table) if key in row and row[key].any()]
        for first, last in pairwise(signed):
            if (
                last - first <= 2
                and key in table[first + 1]
                and _signed(table[last][key], table[first][key]) < 0
            ):
                yield key, first, last


def find_events(follower: Follower) -> list[Event]:
    """In the order of the branch. One that cannot be located is mentioned in a note."""
    if not follower.steps:
        return []
    name, values = follower.name, follower.values[:, 0]
    events: list[Event] = []
    table = [indicators(s.geometry, s.orbit.error) for s in follower.steps if s.geometry]
    brackets: list[tuple[Indicator | None, int, int]] = [
        *((None, step - 1, step + 1) for step in turning_points(values)),
        *_sign_changes(table),
    ]
    for count, (key, first, last) in enumerate(brackets):
        follower.observer.stage("locating events", count, len(brackets))
        kind = key.kind if key else FOLD
        try:
            orbit = _zero(follower, table, key, first, last) if key else _fold(follower, first + 1)
        except _Lost:
            follower.observer.note(
                f"a {kind} near {name} = {values[first + 1]:.6g} could not be located"
            )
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
        follower.observer.stage("locating events", len(brackets), len(brackets))
    return sorted(events, key=lambda event: (event.step, _order(event, values, name)))


def _order(event: Event, values: np.ndarray, name: str) -> float:
    """Among the events next to one step."""
    step = max(event.step, 1)
    return event.parameters[name] * np.sign(values[step] - values[step - 1])
