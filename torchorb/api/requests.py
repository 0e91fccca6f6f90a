"""From the members that users give to requests. Whatever members share is worked out once."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchorb.api.inputs import Inputs, Member, State, identify, is_label, load_system, read_state
from torchorb.ends.base import End
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.following import followed, why_lost
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.levels import Given, on_level_of
from torchorb.ends.polishing import POLISHING_MOVE, corrected_equilibria
from torchorb.equations.base import System
from torchorb.equations.sweeps import parameter_table, swept_systems
from torchorb.errors import InputError
from torchorb.guesses.bumps import named_bump
from torchorb.io.atomic import safe_name
from torchorb.refinement.observer import SILENT
from torchorb.runtime.batched import by_groups, picked
from torchorb.spaces.base import States, stacked
from torchorb.studies.request import Request

_EXTENSION = re.compile(r"\.[A-Za-z]\w{0,4}(?=:|$)")
_DESCRIBED = "origin", "destination", "shift", "bump", "guess"
_LONGEST_LABEL = 24  # within a member's name, which is that of its file too


class _Pair(NamedTuple):
    origin: End
    destination: End
    lost: str = ""
    """See `Request.lost`."""


def _is_named(state: State) -> bool:
    """Whether it stands for one particular state, where values only say where to look for one."""
    return is_label(state) or isinstance(state, Equilibrium)


def _at_home(inputs: Inputs, state: State) -> Equilibrium:
    """At the parameters from which it is to be followed."""
    is_own = isinstance(state, Equilibrium) and state.system.is_kin(inputs.system)
    return state if is_own else inputs.ends([state])[0]  # type: ignore[return-value]


def _followed_pairs(inputs: Inputs, ends: Sequence[End], systems: Sequence[System]) -> list[_Pair]:
    firsts, lasts = (followed([end] * len(systems), systems, inputs.device) for end in ends)
    return [
        _Pair(first, last, why_lost(first, system) or why_lost(last, system))
        for first, last, system in zip(firsts, lasts, systems, strict=True)
    ]


def _alone(inputs: Inputs, given: Sequence[State], system: System, free: tuple[str, ...]) -> _Pair:
    """Equilibria for one member, which may lie on a fold or need a finer first grid.

    Values and files are tried as they are, and followed only if they are too far off.
    """

    def follow(state: State) -> Equilibrium:
        home = _at_home(inputs, state)
        there = system.starting_at(home.system.space().resolution)
        (end,) = followed([home], [there], inputs.device)
        if reason := why_lost(end, there):
            raise InputError(reason)
        return end

    def pair(states: Sequence[State]) -> _Pair:
        origin, destination = Inputs(system, inputs.device, SILENT).pair(states, free)
        return _Pair(origin, destination)

    states = [follow(state) if _is_named(state) else state for state in given]
    try:
        return pair(states)
    except InputError:
        if all(map(_is_named, given)):
            raise
    return pair(list(map(follow, given)))


def _together(inputs: Inputs, given: Sequence[State], systems: Sequence[System]) -> list[_Pair]:
    """The same for members whose systems have one reference."""
    count, space = len(systems), systems[0].space()
    if all(map(_is_named, given)):
        return _followed_pairs(inputs, [_at_home(inputs, state) for state in given], systems)
    columns: list[list[Any]] = []
    sizes, moves = np.zeros((2, count))
    for state in given:
        if _is_named(state):
            ends: list[Any] = followed([_at_home(inputs, state)] * count, systems, inputs.device)
            starts, is_found = ends, [not why_lost(*p) for p in zip(ends, systems, strict=True)]
        else:
            label, modes = inputs.rough(state)
            starts = [Equilibrium.at(systems[0], modes, label)] * count
            roots = corrected_equilibria(starts, systems, inputs.device)
            ends, is_found = (
                [a or b for a, b in zip(roots, starts, strict=True)],
                list(map(bool, roots)),
            )
        before, after = stacked(space, starts), stacked(space, ends)
        moves = np.maximum(moves, np.where(is_found, space.norm(after - before).numpy(), np.inf))
        sizes = np.maximum(sizes, space.norm(after).numpy())
        columns.append(ends)
    pairs, far = list(map(_Pair, *columns)), np.flatnonzero(moves > POLISHING_MOVE * sizes).tolist()
    if not far:
        return pairs
    try:
        homes: Sequence[End] = [_at_home(inputs, state) for state in given]
    except InputError as error:  # the ends then come from the nearest member that has them
        if not (found := np.setdiff1d(range(count), far).tolist()):
            return [pair._replace(lost=str(error)) for pair in pairs]
        table = parameter_table(systems)
        homes = pairs[found[abs(table[found] - table[far].mean(0)).sum(1).argmin()]][:2]
    for row, pair in zip(far, _followed_pairs(inputs, homes, picked(systems, far)), strict=True):
        pairs[row] = pair
    return pairs


def _swept_pairs(inputs: Inputs, members: Sequence[Member], free: tuple[str, ...]) -> list[_Pair]:
    """For members with the same ends, but parameters of their own."""
    given: list[State] = [members[0].origin, members[0].destination]
    given, values = [inputs.motion(s) or s for s in given], [m.parameters or {} for m in members]
    if any(isinstance(state, InvariantSolution) for state in given):
        ends = inputs.pair(given, free)
        return _followed_pairs(inputs, ends, swept_systems(inputs.system, values))

    def alone(row: int) -> _Pair:
        return _alone(inputs, given, load_system(inputs.system, values[row]), free)

    if len(members) == 1:
        return [alone(0)]
    own = [inputs.system.beside(**inputs.system.checked_parameters(each)) for each in values]
    table = parameter_table([inputs.system, *own])
    nearest, example = int(abs(table[1:] - table[0]).sum(1).argmin()), None
    with suppress(InputError):  # if it is the member's own fault, that is found again below
        example = alone(nearest)
    if example and example.origin.system.parameters != own[nearest].parameters:

        def on_fold(row: int) -> _Pair:
            """It has moved a free parameter, as it will by another amount for each member."""
            try:
                return alone(row)
            except InputError as error:
                return example._replace(lost=str(error))

        return list(map(on_fold, range(len(members))))
    first_grid = (example.origin.system if example else inputs.system).space().resolution
    systems = swept_systems(inputs.system.starting_at(first_grid), values)
    return by_groups(
        [system.reference for system in systems],
        lambda rows: _together(inputs, given, picked(systems, rows)),
    )


def _on_level(
    inputs: Inputs, members: Sequence[Member], free: tuple[str, ...]
) -> tuple[Inputs, Sequence[Member]]:
    """With a system that keeps the conserved totals of the members' ends, if there are any."""
    if inputs.system.space().resolution:  # a field's are the means that its system declares
        return inputs, members
    states: list[Any] = [
        inputs.motion(state) or (_at_home(inputs, state) if is_label(state) else state)
        for state in (members[0].origin, members[0].destination)
    ]
    ends = [
        Given(read_state(inputs.system, state)[1].modes.real, not getattr(state, "period", 0))
        for state in states
    ]
    varied = {*free, *chain.from_iterable(member.parameters or () for member in members)}
    inputs.system.require_parameters(varied)
    if (system := on_level_of(inputs.system, ends, varied)) is not inputs.system:
        states = [
            Equilibrium.at(system.with_parameters(**state.system.parameters), state, state.label)
            if isinstance(state, Equilibrium) and state.system.is_kin(inputs.system)
            else state
            for state in states
        ]
        inputs = Inputs(system, inputs.device, inputs.observer)
    return inputs, [replace(each, origin=states[0], destination=states[1]) for each in members]


def _pairs(inputs: Inputs, members: Sequence[Member], free: tuple[str, ...]) -> list[_Pair]:
    """For members with the same ends, of which all or none have parameters of their own."""
    inputs, members = _on_level(inputs, members, free)
    if not members[0].parameters:
        origin, destination = inputs.pair([members[0].origin, members[0].destination], free)
        return [_Pair(origin, destination)] * len(members)
    inputs.observer.stage("following the ends", 0, len(members))
    pairs = _swept_pairs(inputs, members, free)
    inputs.observer.stage("following the ends", len(members), len(members))
    return pairs


def _bump(given: State, origin: End) -> States:
    if isinstance(given, str) and (named := named_bump(given, origin)):
        return named
    bump = read_state(origin.system, given)[1]
    return States(bump.modes + origin.system.background(bump.resolution), bump.resolution)


def _readers(inputs: Inputs, member: Member, origin: End | None) -> tuple[Any, Any]:
    """`Request.bump` and `.guess`, both tried at once so that bad input is refused before a run."""
    if member.shift is not None and not math.isfinite(member.shift):
        raise InputError(f"the shift must be finite, not {member.shift}")
    if member.bump is not None and member.guess is not None:
        raise InputError("give a bump or a guess, not both")
    bump = None if member.bump is None else cache(partial(_bump, member.bump))
    first = origin.system if origin else inputs.system

    @cache
    def guess(system: System) -> Any:
        observer = inputs.observer if system is first else SILENT  # so that a remark comes once
        return Inputs(system, inputs.device, observer).guess(member.guess)

    if origin and bump:
        bump(origin)
    guess(first)
    return bump, None if member.guess is None else guess


@cache
def _names(labels: tuple[str, str], is_truncated: bool) -> tuple[str, str]:
    """`Request.name` and `.former_name`, without a prefix."""
    name, former = (
        "-".join(safe_name(each)[:_LONGEST_LABEL] for each in texts)
        for texts in ([_EXTENSION.sub("", label) for label in labels], labels)
    )
    return name, name if is_truncated else former


def _identifier() -> Callable[[Any], Any]:
    """`identify`, which reads no file and digests no array twice."""
    known: dict[Any, Any] = {}

    def identified(value: Any) -> Any:
        if (key := value if type(value) is str else id(value)) not in known:
            known[key] = identify(value)
        return known[key]

    return identified


def requests_for(
    inputs: Inputs, members: Sequence[Member], prefixes: Sequence[str], free: tuple[str, ...] = ()
) -> list[Request]:
    """A member whose ends are lost on the way to its parameters is marked, unless all are."""
    identified = _identifier()
    described = [tuple([identified(getattr(m, name)) for name in _DESCRIBED]) for m in members]
    ends = [
        (
            *own[:2],
            getattr(m.origin, "label", ""),
            getattr(m.destination, "label", ""),
            not m.parameters,
        )
        for m, own in zip(members, described, strict=True)
    ]
    pairs = by_groups(ends, lambda rows: _pairs(inputs, picked(members, rows), free))
    if pairs and all(pair.lost for pair in pairs):
        raise InputError(pairs[0].lost)

    def alike(rows: list[int]) -> list[Request]:
        """For members that differ in nothing but their parameters."""
        first, given = members[rows[0]], dict(zip(_DESCRIBED, described[rows[0]], strict=True))
        origin = next((pairs[row].origin for row in rows if not pairs[row].lost), None)
        bump, guess = _readers(inputs, first, origin)
        labels = pairs[rows[0]].origin.label, pairs[rows[0]].destination.label
        name, former = _names(labels, isinstance(pairs[rows[0]].origin, InvariantSolution))
        movable, requests = not (_is_named(first.origin) and _is_named(first.destination)), []
        for row in rows:
            (origin, destination, lost), prefix = pairs[row], prefixes[row]
            own = {key: float(value) for key, value in (members[row].parameters or {}).items()}
            sweep = (rows[0], origin.system.reference) if own and len(rows) > 1 else None
            requests.append(
                Request(
                    prefix + name, origin, destination, first.shift, bump, guess, movable,
                    given | {"parameters": own} if own else dict(given), prefix + former,
                    sweep=sweep, lost=lost,
                )
            )  # fmt: skip
        return requests

    return by_groups(zip(ends, described, strict=True), alike)
