"""Turning what users give (labels, numbers, arrays, files) into what workflows take."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.folds import intended_fold
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.polishing import holding, keeping, polish_ends
from torchorb.ends.wave import Wave
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.finding.cycles.search import find_cycles
from torchorb.finding.equilibria import find_equilibria
from torchorb.finding.waves import find_waves
from torchorb.guesses.samples import Samples
from torchorb.io import fitting, states
from torchorb.io.references import split_reference
from torchorb.io.system_file import find_system
from torchorb.refinement.end_records import record_of
from torchorb.refinement.observer import Observer
from torchorb.refinement.orbit import Orbit
from torchorb.refinement.stored import motion_of
from torchorb.spaces.base import Resolved, States
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Generators

SystemOrName = str | os.PathLike[str] | System
State = (
    str | os.PathLike[str] | Equilibrium | InvariantSolution | Sequence[float] | np.ndarray | Tensor
)
"""A label ("E1"), a file ("states.csv:E1"), an equilibrium, or values in physical space."""
Guess = str | os.PathLike[str] | Orbit | tuple[Any, Any]
"""A file, an earlier orbit, or the pair (times, states)."""
_FEW_GUESSES = 32  # trajectories need only some equilibria to start from, not all
_LONGEST_REPR = 60  # characters for one argument, so that a member's repr fits a line or two


def _brief(value: Any) -> str:
    """A repr of one short line, also for the arrays of a state or a guess."""
    if len(text := repr(value)) <= _LONGEST_REPR and "\n" not in text:
        return text
    return text if isinstance(value, str | os.PathLike | Mapping) else f"<{type(value).__name__}>"


@dataclass(frozen=True, eq=False)
class Member:
    """One curve to solve for.

    Args:
        origin: The end at s = -inf: a label such as "E1", "W1" or "C1", a file, values in physical
            space, or an `Equilibrium`, `Wave` or `Cycle`. Rough values are polished.
        destination: The end at s = +inf, in the same forms.
        shift: Translates the destination by so many domain lengths. Where there are no
            translations, it advances a cycle by that share of its period.
        bump: A state that is added, times exp(-s²), to the default first curve, which is a tanh
            blend of the ends. It may be a name such as `"2*sin1"` or `"-1*v1"`.
        guess: A first curve in place of the blend: a file, an `Orbit`, or `(times, states)`.
        parameters: Values that replace the system's for this member. A label then means the
            system's own state, followed to these values.
    """

    origin: State
    destination: State
    shift: float | None = None
    bump: State | None = None
    guess: Guess | None = None
    parameters: Mapping[str, float] | None = None

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        return f"Member({', '.join(f'{name}={_brief(value)}' for name, value in given.items())})"


def load_system(
    system: str | os.PathLike[str] | System,
    parameters: Mapping[str, float] | None = None,
    *,
    dealias: bool | None = None,
) -> System:
    """Load an equation, and check its functions and symmetries.

    Args:
        system: An equation, a built-in name, or the path of a .py file that defines `system`.
        parameters: Values that replace the system's own.
        dealias: Whether a periodic PDE uses the 2/3 rule; by default the system's own choice.

    Returns:
        The system, ready to use.
    """
    loaded = system if isinstance(system, System) else find_system(os.fspath(system))
    loaded = loaded.with_parameters(**parameters) if parameters else loaded
    if dealias is not None:
        loaded = loaded.with_dealiasing(dealias)
    loaded.check()
    return loaded


def is_label(state: State) -> bool:
    return isinstance(state, str) and bool(re.fullmatch(r"E\d+", state))


def _digest(*arrays: Any) -> str:
    content = b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:12]


def read_state(system: System, state: State) -> tuple[str, States]:
    """A name for the state, and its modes as given."""
    if isinstance(state, Equilibrium | InvariantSolution):
        return state.label, fitting.own_state(system, state.u)
    values: Any = state
    if isinstance(state, str | os.PathLike):
        text = os.fspath(state)
        if split_reference(text)[0].exists():
            return Path(text).name, states.read_state(system, text)
        try:
            values = [float(part) for part in text.strip("()[]").split(",")]
        except ValueError:
            raise InputError(
                f"{text!r} is not a label (E1), comma-separated numbers or an existing file"
            ) from None
    try:
        given = fitting.state_from_array(system, values)
    except InputError as error:
        raise InputError(
            f"the state {state if isinstance(state, str) else 'given'}: {error}"
        ) from None
    if given.resolution or len(given.modes) > 4:
        return f"state-{_digest(given.modes)[:6]}", given
    return ",".join(f"{value:g}" for value in given.modes.real.tolist()), given


class Inputs:
    """Reads the states and guesses of one system, and finds its equilibria only if asked to."""

    def __init__(self, system: System, device: torch.device, observer: Observer) -> None:
        self.system, self.device, self.observer = system, device, observer

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        found = find_equilibria(self.system, device=self.device, progress=self.observer)
        self.system = found[0].system if found else self.system
        return found

    @cached_property
    def landmarks(self) -> list[Equilibrium]:
        """Where trajectories start from: the equilibria of a short search, or else zero."""
        found = find_equilibria(self.system, _FEW_GUESSES, 0, self.device, self.observer)
        self.system = found[0].system if found else self.system
        zero = self.system.from_physical(torch.zeros(self.system.space().shape).double())
        return found or [Equilibrium.at(self.system, zero)]

    @cached_property
    def waves(self) -> list[Wave]:
        known = self.landmarks
        return find_waves(self.system, known, device=self.device, progress=self.observer)

    @cached_property
    def cycles(self) -> list[Cycle]:
        known = self.landmarks
        return find_cycles(self.system, known, device=self.device, progress=self.observer)

    def motion(self, state: State) -> InvariantSolution | None:
        """The wave or the cycle that a state names, if it names one."""
        if isinstance(state, InvariantSolution):
            is_own = state.system.is_like(self.system)
            return state if is_own else motion_of(self.system, record_of(state), state.label)
        if not isinstance(state, str | os.PathLike):
            return None
        if re.fullmatch(r"[WC]\d+", text := os.fspath(state)):
            kind, listed = ("waves", self.waves) if text[0] == "W" else ("cycles", self.cycles)
            if not 1 <= int(text[1:]) <= len(listed):
                raise InputError(
                    f"unknown label {text}: {len(listed)} {kind} were found; "
                    f"a longer search by `torchorb {kind}` gives files, which serve as states too"
                )
            return listed[int(text[1:]) - 1]
        record = states.read_end(text)
        return motion_of(self.system, record, Path(text).name) if record else None

    def any_ends(self, given: Sequence[State]) -> list[Equilibrium | InvariantSolution]:
        motions = [self.motion(state) for state in given]
        resting = iter(self.ends([s for s, m in zip(given, motions, strict=True) if not m]))
        return [motion or next(resting) for motion in motions]

    def pair(self, given: Sequence[State], free: tuple[str, ...]) -> list[End]:
        """The two ends of an orbit. Beside a wave or a cycle, an equilibrium is a wave at rest."""
        states = [self.motion(state) or state for state in given]
        if not any(isinstance(state, InvariantSolution) for state in states):
            return [*(self._ends_on_fold(given, free) or self.ends(given))]
        return [
            e if isinstance(e, InvariantSolution) else Wave.at_rest(e)
            for e in self.any_ends(states)
        ]

    def symmetries(self, given: Sequence[str]) -> Generators:
        """Elements of the system's group, or their half-length translates, as they are printed."""
        space = self.system.space()
        halves = [space.step(axis, 0.5) for axis in space.translation_axes]
        known = {str(g): g for g in closure(space.identity, (*space.generators, *halves))[1:]}
        names = [part for each in given for part in each.replace(" ", "").split(";")]
        for name in names:
            if name not in known:
                choices = ", ".join(list(known)[:16]) or "none"
                if len(known) > 16:
                    choices += ", ..."
                raise InputError(
                    f"{name!r} is not among the symmetries of {self.system.name}: {choices}"
                )
        return tuple(known[name] for name in names)

    def _labelled(self, label: str) -> Equilibrium:
        for state in self.equilibria:
            if state.label == label:
                return state
        found = ", ".join(state.label for state in self.equilibria) or "none"
        raise InputError(
            f"unknown label {label}: the equilibria found for {self.system.name} are {found}"
        )

    def rough(self, state: State) -> tuple[str, States]:
        """`read_state`, for one that is to be polished."""
        label, modes = read_state(self.system, state)
        try:
            self.system.require_state(modes)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        return label, modes

    def ends(self, given: Sequence[State]) -> list[Equilibrium]:
        """Exact equilibria; the user is told how far rough ones had to move."""
        exact: dict[int, Equilibrium] = {}
        rough: dict[int, tuple[str, States]] = {}
        for index, state in enumerate(given):
            if isinstance(state, Equilibrium) and state.system.is_like(self.system):
                self.system = self.system.starting_at(state.system.space().resolution)
                exact[index] = state
            elif not is_label(state):
                rough[index] = self.rough(state)
        exact |= {i: self._labelled(str(state)) for i, state in enumerate(given) if is_label(state)}
        self.system = holding(self.system, [state for _, state in rough.values()])
        polished = polish_ends(self.system, list(rough.values()), list(exact.values()), self.device)
        for label, moved in {state.label: moved for state, moved in polished}.items():
            if moved > 1e-13 * max(float(self.system.norm(state)) for state, _ in polished):
                self.observer.note(f"polished {label} to an equilibrium; it moved by {moved:.2g}")
        exact |= {index: state for index, (state, _) in zip(rough, polished, strict=True)}
        self.system = keeping(self.system, list(exact.values()))
        return [
            state
            if state.system is self.system
            else Equilibrium.at(self.system, state, state.label)
            for _, state in sorted(exact.items())
        ]

    def _ends_on_fold(
        self, states: Sequence[State], free: tuple[str, ...]
    ) -> list[Equilibrium] | None:
        """Both ends, at the parameters of a fold that either of them stands for."""
        if not free or self.system.space().resolution:
            return None
        given: list[tuple[str, Resolved]] = [
            (str(state), self._labelled(str(state)))
            if is_label(state)
            else read_state(self.system, state)
            for state in states
        ]
        for index, (label, state) in enumerate(given):
            if (fold := intended_fold(self.system, state, free, is_origin=index == 0)) is None:
                continue
            system, ends = fold.system, [replace(fold, label=label)] * 2
            other_label, other = given[1 - index]
            turn, gap = system.space().align(other.modes, state.modes)
            if gap <= 1e-3 * float(system.norm(state)):  # the same fold, or a copy of it
                ends[1 - index] = replace(fold.transformed(turn), label=other_label)
            else:
                rough = [(other_label, States(other.modes, ()))]
                ends[1 - index] = polish_ends(system, rough, [fold], self.device)[0][0]
            values = ", ".join(f"{name} = {system.parameters[name]:.10g}" for name in free)
            self.observer.note(f"{label} is a fold of equilibria at {values}, and stays on it")
            return ends
        return None

    def guess(self, guess: Guess | None) -> Orbit | Samples | None:
        if guess is None:
            return None
        if isinstance(guess, Orbit):
            return states.fitting_orbit(self.system, guess)
        if isinstance(guess, str | os.PathLike):
            given = states.read_guess(self.system, os.fspath(guess))
            if isinstance(given, Samples) and given.remark:
                self.observer.note(f"{Path(guess).name}: {given.remark}")
            return given
        if not isinstance(guess, tuple) or len(guess) != 2:
            raise InputError("a guess is a file, an Orbit or the pair (times, states)")
        return fitting.samples_from_arrays(self.system, *guess)


def identify(value: Any) -> Any:
    """A short, stable description of an input, by which a run recognises it on resuming."""
    if isinstance(value, str | os.PathLike):
        path = split_reference(os.fspath(value))[0]
        content = f" {_digest(np.fromfile(path, np.uint8))}" if path.is_file() else ""
        return Path(value).name + content if content else os.fspath(value)
    if isinstance(value, Orbit | Equilibrium | InvariantSolution):
        return _digest(value.u)
    if value is None or isinstance(value, int | float):
        return value
    parts = value if isinstance(value, tuple) else [value]
    return _digest(*(part.detach().cpu() if isinstance(part, Tensor) else part for part in parts))
