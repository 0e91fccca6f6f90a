"""Locating the special points between the steps of a branch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from torchorb.refinement.observer import SILENT, Tag
from torchorb.refinement.orbit import Orbit, Status
from torchorb.studies.branches.follower import Follower
from torchorb.studies.branches.indicators import Indicator, indicators
from torchorb.studies.branches.records import FOLD, Event, turning_points

_PLACE = 1e-6  # of a step
_JUMP = 1e-2  # of the values at the steps on either side


class _Lost(Exception):
    """No orbit was found between two steps."""


class _Undefined(Exception):
    """An indicator has no value somewhere between two steps."""


def _stretch(
    follower: Follower, orbits: list[Orbit]
) -> tuple[list[float], Callable[[float], Orbit]]:
    """For two or three successive orbits: their places, and a way to solve at any place between."""
    base, *others = (follower.curve(orbit) for orbit in (orbits[1], *orbits[::2]))
    gaps = [follower.difference(base, other) for other in others]
    lengths = [follower.length(gap) for gap in gaps]
    places = [-1.0, 0.0, *(length / lengths[0] for length in lengths[1:])]
    chord = replace(
        base,
        modes=(gaps[0].modes - sum(gap.modes for gap in gaps[1:])) / sum(lengths),
        values=(gaps[0].values - sum(gap.values for gap in gaps[1:])) / sum(lengths),
    )

    @cache
    def solve(place: float) -> Orbit:
        if place in places:
            return orbits[places.index(place)]
        guess = base
        for own, gap in zip(places[::2], gaps, strict=True):
            weight = math.prod((place - each) / (own - each) for each in places if each != own)
            guess = replace(
                guess,
                modes=guess.modes - weight * gap.modes,
                values=guess.values - weight * gap.values,
            )
        step = follower.solve(guess, chord, Tag("event"), SILENT)
        if step.status != Status.CONVERGED:
            raise _Lost
        return follower.orbit(step)

    return places, solve


def _fold(follower: Follower, orbits: list[Orbit]) -> Orbit:
    from scipy.optimize import minimize_scalar

    (places, solve), name = _stretch(follower, orbits), follower.name
    sense = np.sign(orbits[0].parameters[name] - orbits[1].parameters[name])
    best = minimize_scalar(
        lambda place: sense * solve(place - 2).parameters[name],
        bracket=[place + 2 for place in places],  # the tolerance is relative
        tol=10 * _PLACE,
    )
    return solve(best.x - 2)


def _zero(follower: Follower, orbits: list[Orbit], key: Indicator) -> Orbit | None:
    """None if the indicator jumps instead, as when another eigenvalue takes the lead."""
    from scipy.optimize import brentq

    places, solve = _stretch(follower, orbits)

    @cache
    def vector(place: float) -> np.ndarray:
        orbit = solve(place)
        found = indicators(follower.geometry(orbit), orbit.error, tails="flip" in key.kind)
        if key not in found:
            raise _Undefined
        return found[key]

    def value(place: float) -> float:
        return float(vector(place) @ vector(places[0]))

    try:
        root = brentq(value, places[0], places[-1], xtol=_PLACE)
    except _Undefined:
        return None
    sizes = [np.linalg.norm(vector(place)) for place in (root, places[0], places[-1])]
    return solve(root) if sizes[0] <= _JUMP * max(sizes[1:]) else None


def _sign_changes(follower: Follower) -> Iterator[tuple[Indicator, int, int]]:
    """Between successive steps, or on either side of one at which the indicator is zero."""
    if follower.system.space().resolution:
        return
    table = [indicators(follower.geometry(orbit), orbit.error) for orbit in follower.orbits]
    for key in sorted({key for row in table for key in row}):
        signed = [step for step, row in enumerate(table) if key in row and row[key].any()]
        for first, last in pairwise(signed):
            if (
                last - first <= 2
                and key in table[first + 1]
                and table[first][key] @ table[last][key] < 0
            ):
                yield key, first, last


def find_events(follower: Follower) -> list[Event]:
    """In the order of the branch. One that cannot be located is mentioned in a note."""
    orbits, name = follower.orbits, follower.name
    events: list[Event] = []
    values = np.array([orbit.parameters[name] for orbit in orbits])
    brackets: list[tuple[Indicator | None, int, int]] = [
        *((None, step - 1, step + 1) for step in turning_points(values)),
        *_sign_changes(follower),
    ]
    for count, (key, first, last) in enumerate(brackets):
        follower.observer.stage("locating events", count, len(brackets))
        kind, around = key.kind if key else FOLD, orbits[first : last + 1]
        try:
            orbit = _zero(follower, around, key) if key else _fold(follower, around)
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
    return sorted(events, key=lambda event: event.step)
