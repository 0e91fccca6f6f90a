"""Finding equilibria from many starts, distinct up to symmetry."""

from collections import defaultdict
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium, resolve
from torchorb.ends.starts import CHEAP_SIZE, FieldStarts, Starts, standard_copy, vector_starts
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.runtime.progress import Progress
from torchorb.solvers.steady import descend, roots_near
from torchorb.spaces.base import Resolved, States
from torchorb.symmetry.operations import Generators

MAX_GUESSES = 100_000
_MAX_KEPT = 200
_MAX_ROUNDS = 8
_BATCH_ENTRIES = 2**23  # Jacobian entries in one batch of starts
_QUIET = Progress()


def same_up_to_symmetry(system: System, a: Resolved, b: Resolved, tolerance: float = 1e-4) -> bool:
    space = system.common_space(a, b)
    first, second = (space.wrapped(space.adopt(each)) for each in (a, b))
    sizes = float(space.norm(first)), float(space.norm(second))
    limit = tolerance * max(sizes)
    return abs(sizes[0] - sizes[1]) <= limit and space.align(first, second)[1] <= limit


class _Collector:
    """The distinct roots that starts lead to on the coarsest grid."""

    def __init__(
        self, system: System, known: list[States], device: torch.device, progress: Progress
    ) -> None:
        self.system, self.space, self.device, self.progress = (
            system,
            system.space(),
            device,
            progress,
        )
        self.states = [States(self.space.adopt(state), self.space.resolution) for state in known]
        self.sizes = [float(system.norm(state)) for state in self.states]

    def _add(self, modes: Tensor, size: float) -> None:
        state, pairs = (
            States(modes, self.space.resolution),
            zip(self.states, self.sizes, strict=True),
        )
        alike = (known for known, other in pairs if abs(other - size) <= 1e-3 * size)
        if not any(same_up_to_symmetry(self.system, state, known, 1e-3) for known in alike):
            self.states.append(state)
            self.sizes.append(size)

    def descend_from(self, starts: Starts) -> None:
        groups: dict[Generators, list[Tensor]] = defaultdict(list)
        for symmetries, start in starts:
            groups[symmetries].append(start)
        for done, (symmetries, members) in enumerate(groups.items(), 1):
            field = self.system.field(None, symmetries, self.device)
            every = field.pack(torch.stack(members))[:, None]
            for x in every.split(1 + _BATCH_ENTRIES // field.size**2) if field.size else ():
                solved, is_root = roots_near(field, descend(field, x, 60), steps=50, damping=1e-2)
                if self.space.angles:  # a root many turns away has lost digits
                    wrapped = field.pack(self.space.wrapped(field.unpack(solved[is_root])))
                    solved, is_root = (
                        roots_near(field, wrapped) if len(wrapped) else (solved, is_root)
                    )
                roots = field.unpack(solved[is_root])[:, 0].cpu()
                for modes, size in zip(roots, self.space.norm(roots).tolist(), strict=True):
                    if len(self.states) < _MAX_KEPT:
                        self._add(modes, size)
            self.progress.stage("equilibria: descending", done, len(groups))

    def collect(self, base: States, count: int | None, random: np.random.Generator) -> None:
        """Unless a count is given, cheap fields get rounds of starts until one adds nothing."""
        size = self.space.coordinates().size
        if not self.space.resolution:
            self.descend_from(
                vector_starts(self.space, count or (512 if size <= 32 else 64), random)
            )
            return
        maker, is_cheap = FieldStarts(Equilibrium.at(self.system, base), random), size <= CHEAP_SIZE
        self.descend_from(
            chain(maker.structured(), maker.random(count or (128 if is_cheap else 48)))
        )
        for attempt in range(1, _MAX_ROUNDS if count is None and is_cheap else 0):
            before = len(self.states)
            self.descend_from(maker.random(min(256 * attempt, 1024), max(self.sizes, default=0.0)))
            if len(self.states) == before:
                break


def _standard(system: System, state: States) -> States:
    """The standard copy, with its symmetries made exact."""
    space = system.space(state.resolution)
    modes = standard_copy(space, state.modes)
    coordinates = space.coordinates(space.stabilizer(modes))
    return States(coordinates.unpack(coordinates.pack(modes)), state.resolution)


def find_equilibria(
    system: System,
    guesses: int | None = None,
    seed: int = 0,
    device: torch.device = CPU,
    progress: Progress = _QUIET,
) -> list[Equilibrium]:
    """E0 is the state that Newton's method reaches from zero; the rest follow by rising energy."""
    if guesses is not None and not 1 <= guesses <= MAX_GUESSES:
        raise InputError(f"the number of guesses must be from 1 to {MAX_GUESSES}, not {guesses}")
    coarsest = system.space()
    zero = States(coarsest.from_physical(torch.zeros(coarsest.shape).double()), coarsest.resolution)
    trivial = resolve(system, zero, device)
    found = [] if trivial is None else [trivial]
    collector, first = _Collector(system, found, device, progress), len(found)
    collector.collect(trivial or zero, guesses, np.random.default_rng(seed))
    if len(collector.states) == _MAX_KEPT:
        progress.note(f"stopped at {_MAX_KEPT} equilibria; there may be a continuum of them")
    rough = collector.states[first:]
    for done, state in enumerate(rough, 1):
        exact = resolve(
            system, States(standard_copy(coarsest, state.modes), state.resolution), device
        )
        if exact is not None and not any(same_up_to_symmetry(system, exact, k) for k in found):
            found.append(_standard(system, exact))
        progress.stage("equilibria: refining", done, len(rough))
    found[first:] = sorted(
        found[first:], key=lambda s: (float(f"{system.energy(s):.9e}"), (-s.modes.real).tolist())
    )
    return [Equilibrium.at(system, state, f"E{i}") for i, state in enumerate(found, 1 - first)]
