"""Finding equilibria from many starts, distinct up to symmetry."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property, cmp_to_key
from itertools import chain
from typing import cast

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium, grid_caveat, same_up_to_symmetry
from torchorb.ends.polishing import holding, is_faded, resolve
from torchorb.equations.base import System
from torchorb.equations.field_system import FieldSystem
from torchorb.errors import InputError
from torchorb.finding import completeness
from torchorb.finding.multistart import MAX_KEPT, Multistart, Root
from torchorb.finding.screening import starts_in_subspace
from torchorb.finding.starts import (
    CHEAP_SIZE,
    FieldStarts,
    standard_copy,
    uniform_starts,
    vector_starts,
)
from torchorb.runtime.devices import CPU
from torchorb.runtime.progress import Progress
from torchorb.runtime.resuming import resumable
from torchorb.solvers.fading import has_faded
from torchorb.solvers.steady import roots_near
from torchorb.spaces.base import Resolved, States
from torchorb.spaces.fields import FieldSpace

MAX_GUESSES = 100_000  # beyond this a search would take days, and is refused
_WORK = 130  # after which no further round begins; some 15 s on one core
_MOST_EXPLORED = 12  # new roots, from beside which one round starts again
_MOST_ROUNDS = 12  # a search that still finds roots then says that it is incomplete
_SURE = 3  # hits on the rarest state
_FEW = 0.5  # of the first starts; if fewer reach a root, their sizes may be wrong
_DECADES = 4  # to either side of one, over which uniform starts are spread
_QUIET = Progress()
Named = tuple[str, States]
"""A state of the user's, with the name of its file or its text."""


class Equilibria(list[Equilibrium]):
    """A list that knows how complete it is likely to be."""

    missing = 0.0
    _about_search = ""

    @cached_property
    def remark(self) -> str:
        """It is put together when it is first read, since it needs the eigenvalues."""
        return " ".join(filter(None, [self._about_search, *map(grid_caveat, self)]))


def _uniform_root(system: System, device: torch.device) -> States | None:
    """The least root of a field that is reached from uniform states of all sizes."""
    space, random = system.space(), np.random.default_rng(0)
    if not space.resolution:
        return None
    is_uniform = len(space.translation_axes) >= len(space.resolution)
    field = system.field((8,) * len(space.resolution) if is_uniform else None, (), device)
    shape = (64 if is_uniform else 16, space.components, *[1] * len(space.resolution))
    sizes = 10 ** random.uniform(-_DECADES, _DECADES, shape) * random.choice([-1, 1, 1], shape)
    values = torch.tensor(sizes).expand(-1, -1, *field.space.resolution).squeeze(1).contiguous()
    x, is_root = roots_near(field, field.adopt(system.from_physical(values))[:, None], 50, 1e-2)
    if not len(x := x[is_root]) or not len(x := x[~has_faded(field, x)][:, 0]):
        return None
    x = x * torch.tensor(field.coordinates.wavenumbers == 0, device=device) if is_uniform else x
    return resolve(system, field.states(x[x.norm(dim=1).argmin()]), device)


def _stand_in(system: System, zero: States) -> States:
    """What a search is sized by if it knows no root: zero, unless f is singular there."""
    field = system.field()
    x = field.adopt(zero)[None, None]
    if not isinstance(system, FieldSystem) or field.linearize(x).tangent(x + 1).isfinite().all():
        return zero
    modes = system.trial_fields().modes(cast(FieldSpace, field.space), 1)
    return States(modes[0, 0], field.space.resolution)


def _for_instabilities(system: System, base: Resolved) -> System:
    """With a grid that holds the base state's unstable waves, as coupled components can have."""
    while system.space().components > 1 and len(system.space().resolution) == 1:
        finer = system.starting_at(system.space().grown(2))
        field, spectrum = finer.field(), Equilibrium.at(finer, base).spectrum()
        vectors = abs(spectrum.vectors[spectrum.unstable])
        fastest = field.coordinates.wavenumbers[vectors.argmax(1)].max(initial=0)
        is_held = fastest <= 0.3 * np.median(field.coordinates.wavenumbers)
        if is_held or field.size > 4 * CHEAP_SIZE:
            break
        system = finer
    return system


def _collect_uniform(multistart: Multistart, random: np.random.Generator) -> None:
    """From uniform fields of all sizes, and then of the size of the largest root.

    Where a rate saturates, f never turns fully nonlinear, and that leaves other starts no scale.
    """
    system, space = multistart.system, multistart.space
    multistart.descend_from(uniform_starts(system, np.ones(space.components), _DECADES, random))
    if multistart.roots:
        fields = torch.stack([system.to_physical(root.state) for root in multistart.roots])
        sizes = fields.reshape(len(fields), space.components, -1).abs().amax((0, 2)).numpy()
        for decades in (1.5, 0.5):
            multistart.descend_from(uniform_starts(system, sizes, decades, random))


def _collect(
    multistart: Multistart, base: States, count: int | None, random: np.random.Generator
) -> None:
    """Unless a count is given, rounds go on until one adds nothing, or two if a state is rare."""
    space = multistart.space
    size = space.coordinates().size
    if not space.resolution:
        multistart.descend_from(vector_starts(space, count or (512 if size <= 32 else 64), random))
        return
    if multistart.system.typical_size():
        multistart.descend_from(starts_in_subspace(multistart, count or 64, random))
        return
    maker, is_cheap = (
        FieldStarts(Equilibrium.at(multistart.system, base), random),
        size <= CHEAP_SIZE,
    )
    multistart.descend_from(
        chain(maker.structured(), maker.random(count or (128 if is_cheap else 48)))
    )
    if is_cheap and multistart.arrivals < _FEW * multistart.starts:
        # A generator of their own leaves the later rounds as they are.
        _collect_uniform(multistart, random.spawn(1)[0])
    explored = fruitless = 0
    for attempt in range(1, _MOST_ROUNDS if count is None else 0):
        if multistart.work > _WORK or len(multistart.roots) >= MAX_KEPT:
            break
        new, explored = multistart.roots[explored:][:_MOST_EXPLORED], len(multistart.roots)
        multistart.descend_from(maker.beside([root.state for root in new]), hits=0)
        if multistart.work > _WORK:
            break
        largest = max((root.size for root in multistart.roots), default=0.0)
        multistart.descend_from(maker.random(min(384 * attempt, 1024), largest, multistart.finds))
        fruitless = (fruitless + 1) * (len(multistart.roots) == explored)
        if fruitless > any(root.hits < _SURE for root in multistart.roots):
            break


def _standard(system: System, state: States) -> States:
    """The standard copy, with its symmetries made exact."""
    space = system.space(state.resolution)
    modes = standard_copy(space, state.modes, system.search_symmetries())
    coordinates = space.coordinates(space.stabilizer(modes))
    return States(coordinates.unpack(coordinates.pack(modes)), state.resolution)


def _by_energy(system: System, states: list[States]) -> list[States]:
    """Among equal energies, the first coefficient that clearly differs decides."""
    energies = {id(state): float(system.energy(state)) for state in states}

    def compare(a: States, b: States) -> float:
        first, second = energies[id(a)], energies[id(b)]
        if abs(first - second) > 1e-7 * max(abs(first), abs(second)):
            return first - second
        space = system.space()
        gaps = (space.adopt(b) - space.adopt(a)).numpy()
        gaps = np.r_[gaps.real, -gaps.imag]
        return float(gaps[(abs(gaps) > 1e-3 * abs(gaps).max()).argmax()])

    return sorted(states, key=cmp_to_key(compare))  # type: ignore[arg-type]


def _place(system: System, state: States, found: list[States]) -> int:
    """The index of the state's copy in the list, to which it is added if there is none."""
    for index, known in enumerate(found):
        if same_up_to_symmetry(system, state, known):
            return index
    found.append(state)
    return len(found) - 1


def _refined(
    multistart: Multistart, known: list[States], seeded: Sequence[Root]
) -> tuple[list[States], list[int]]:
    """The known states and the new roots that survive finer grids, with the hits on each.

    `seeded` has the multistart's root for each known state. A root of the first grid alone counts
    for nothing, and those that turn out to be one state count together.
    """
    system, found = multistart.system, list(known)
    rough = [root for root in multistart.roots if not any(root is each for each in seeded)]
    hits = Counter({index: root.hits for index, root in enumerate(seeded)})

    def refined(root: Root) -> States | None:
        placed = standard_copy(multistart.space, root.state.modes, system.search_symmetries())
        exact = resolve(system, States(placed, root.state.resolution), multistart.device)
        return exact and _standard(system, exact)

    is_dear = multistart.space.coordinates().size > CHEAP_SIZE
    results = zip(resumable("equilibria: refining", refined, rough, is_dear), rough, strict=True)
    for done, (exact, root) in enumerate(results, 1):
        if exact is not None:
            hits[_place(system, exact, found)] += root.hits
        multistart.progress.stage("equilibria: refining", done, len(rough))
    return found, [hits[index] for index in range(len(found))]


def _from_starts(
    system: System, starts: Sequence[Named], found: list[States], device: torch.device
) -> list[tuple[str, States | None]]:
    """Add the roots beside the user's states to `found`.

    The result has the name of each one that adds nothing, and the known state that it leads to.
    """
    fruitless: list[tuple[str, States | None]] = []

    def polished(start: States) -> States | None:
        exact = resolve(system, start, device)
        return None if exact is None or is_faded(system, exact) else exact

    roots = resumable("equilibria: polishing", polished, [state for _, state in starts], False)
    for (name, _), exact in zip(starts, roots, strict=True):
        count = len(found)
        if exact is None:
            fruitless.append((name, None))
        elif (index := _place(system, _standard(system, exact), found)) < count:
            fruitless.append((name, found[index]))
    return fruitless


def find_equilibria(
    system: System,
    guesses: int | None = None,
    seed: int = 0,
    device: torch.device = CPU,
    progress: Progress = _QUIET,
    starts: Sequence[Named] = (),
) -> Equilibria:
    """E0 is the state that Newton's method reaches from zero; the rest follow by rising energy.

    If the states need a finer first grid than the system's, they belong to a copy of it with one.
    """
    if guesses is not None and not 0 <= guesses <= MAX_GUESSES:
        raise InputError(f"the number of guesses must be from 0 to {MAX_GUESSES}, not {guesses}")
    system, coarsest = holding(system, [state for _, state in starts]), system.space()
    zero = States(coarsest.from_physical(torch.zeros(coarsest.shape).double()), coarsest.resolution)
    trivial = resolve(system, zero, device)
    if trivial is None or is_faded(system, trivial):
        trivial = _uniform_root(system, device)
    found, first = [trivial] if trivial else [], int(trivial is not None)
    fruitless = _from_starts(system, starts, found, device)
    base = trivial or _stand_in(system, zero)
    system = _for_instabilities(holding(system, found), base)
    for _ in range(3):
        multistart = Multistart(system, device, progress)
        seeded = [multistart.add(multistart.space.adopt(state), _SURE) for state in found]
        if guesses != 0:
            _collect(multistart, base, guesses, np.random.default_rng(seed))
        found, hits = _refined(multistart, found, seeded)
        if (finer := holding(system, found)) is system or len(multistart.roots) >= MAX_KEPT:
            break
        system = finer
    ordered = [*found[:first], *_by_energy(system, found[first:])]
    result = Equilibria(
        Equilibrium.at(system, s, f"E{i}") for i, s in enumerate(ordered, 1 - first)
    )
    labels = {id(state): each.label for state, each in zip(ordered, result, strict=True)}
    fates = [
        f"The start {name} leads to {labels[id(state)]}, which was known already."
        if state
        else f"The start {name} leads to no equilibrium."
        for name, state in fruitless
    ]
    result._about_search = " ".join([*completeness.remarks(hits, multistart), *fates])
    result.missing = completeness.missing(hits)
    return result
