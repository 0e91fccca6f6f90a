"""Finding travelling waves, as the roots of an equation in its moving frame."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.closing import wave_at, wave_near
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.nearness import is_same
from torchorb.ends.wave import Wave
from torchorb.equations.base import System, VectorField
from torchorb.equations.frames import Comoving, in_frame
from torchorb.finding.multistart import Multistart, Root
from torchorb.finding.recurrences import pace, starts_beside, wander
from torchorb.finding.screening import screened, screening_grid
from torchorb.finding.starts import CHEAP_SIZE, FieldStarts, Starts, standard_copy
from torchorb.runtime.devices import CPU
from torchorb.runtime.progress import Progress
from torchorb.runtime.resuming import resumable
from torchorb.solvers.steady import SOLVED
from torchorb.spaces.base import States
from torchorb.symmetry.groups import closure

_MOST_ROUNDS = 6  # a search that still finds waves then says that it is incomplete
_WORK = 300  # in the units of `Multistart.work`; no further round begins beyond it
_ALL_BUT = 3e-4  # a state with a smaller error is worth polishing further
_NARROWING = 8  # rough states for each one that screening keeps


class Waves(list[Wave]):
    remark = ""


def _snapshots(
    field: VectorField, equilibria: Sequence[Equilibrium], count: int, random: np.random.Generator
) -> Tensor:
    """States on trajectories, spread evenly over their energies, so that rare ones are many."""
    system = equilibria[0].system
    starts, size = starts_beside(equilibria, field, max(4, min(count // 10, 64)), random)
    x = wander(field, starts, 0.5 / pace(equilibria), 400, 40 * size).x[:, 80::5].flatten(0, 1)
    if len(x := x[x.isfinite().all(1)]) <= count:
        return x
    energies = system.energy(field.states(x)).numpy()
    low, high = np.percentile(energies, [1, 95])
    bins = np.digitize(energies, np.linspace(low, high, 13)[1:-1])
    rarity = 1 / np.bincount(bins)[bins]
    return x[random.choice(len(x), count, False, rarity / rarity.sum())]


def _starts_on_paths(
    equilibria: Sequence[Equilibrium],
    count: int,
    random: np.random.Generator,
    multistart: Multistart,
    ghosts: list[States],
) -> Starts:
    """Large states are screened first. Those that all but converge there join the `ghosts`, on a
    grid that is finer than the multistart's too.
    """
    system = equilibria[0].system
    if (field := system.field(None, (), multistart.device)).size <= CHEAP_SIZE:
        snapshots = field.states(_snapshots(field, equilibria, count, random))
        yield from (((), modes) for modes in snapshots.modes)
        return
    field = system.field(screening_grid(system), (), multistart.device)
    frame = in_frame(field)
    fine, x = system.space(field.space.grown(2)), _snapshots(field, equilibria, count, random).cpu()
    for state, error in screened(frame, x, math.ceil(count / _NARROWING), multistart):
        yield (), multistart.space.adopt(state)
        if SOLVED < error < _ALL_BUT:
            ghosts.append(States(fine.adopt(state), fine.resolution))


def _standard(wave: Wave) -> Wave:
    """The copy that moves forwards, if there is a choice."""
    system, space = wave.system, wave.system.space(wave.resolution)
    modes = standard_copy(space, wave.shape.modes)
    options = [space.act(g, modes) for g in closure(space.identity, space.generators)]
    waves = (wave_at(system, States(each, wave.resolution)) for each in options)
    return next((each for each in waves if each.speed >= 0), wave)


def find_waves(
    system: System,
    equilibria: Sequence[Equilibrium],
    guesses: int | None = None,
    starts: Sequence[tuple[str, States]] = (),
    seed: int = 0,
    device: torch.device = CPU,
    progress: Progress = Progress(),  # noqa: B008
) -> Waves:
    """By rising energy, and distinct up to symmetry. Each of the `starts` has a name."""
    if not system.space().translation_axes:
        return Waves()
    is_cheap, random = system.field().size <= CHEAP_SIZE, np.random.default_rng(seed)
    finer = system if is_cheap else system.starting_at(system.space().grown(1.15))
    multistart = Multistart(Comoving(finer), device, progress, "waves")
    for state in equilibria:
        multistart.add(multistart.space.adopt(state), 3)
    first = system.space().resolution
    ghosts: list[States] = []
    known, count = len(multistart.roots), guesses or (256 if is_cheap else 384)
    for _ in range(_MOST_ROUNDS if guesses != 0 and equilibria else 0):
        before, maker = len(multistart.roots), FieldStarts(equilibria[0], random, movable=True)
        largest = max(root.size for root in multistart.roots)
        multistart.descend_from(_starts_on_paths(equilibria, count, random, multistart, ghosts))
        others = maker.random(count // (2 if is_cheap else 16), largest, multistart.finds)
        multistart.descend_from((g, multistart.space.adopt(States(m, first))) for g, m in others)
        if guesses or len(multistart.roots) == before or multistart.work > _WORK:
            break

    def refined(root: Root) -> States | None:
        wave = wave_near(system, root.state, device)
        return _standard(wave).shape if wave and any(wave.turns) else None

    given = [Root(state, 0.0, state.modes, 3) for _, state in starts]
    rough = [*given, *multistart.roots[known:], *(Root(g, 0.0, g.modes) for g in ghosts)]
    found: list[Wave] = []
    hits, fates = [], []
    names = {id(root): name for root, (name, _) in zip(given, starts, strict=True)}
    for root, shape in zip(rough, resumable("waves: refining", refined, rough), strict=True):
        wave = wave_at(system, shape) if shape else None
        if wave and not any(is_same(wave, w, 1e-4 + wave.error + w.error) for w in found):
            found.append(wave)
            hits.append(root.hits)
        elif name := names.get(id(root)):
            fates.append(f"The start {name} leads to {'a known' if wave else 'no'} wave.")
        progress.stage("waves: refining", len(found), 0)
    found.sort(key=lambda wave: (float(f"{wave.energy:.7e}"), abs(wave.speed), wave.frequency))
    result = Waves(replace(wave, label=f"W{i}") for i, wave in enumerate(found, 1))
    result.remark = f"From {multistart.starts} starts. " + (
        f"{hits.count(1)} of these came from only one, so there are probably more; raise --guesses."
        if 1 in hits
        else "A wave with a far smaller basin would be missed."
    )
    result.remark = " ".join([result.remark, *fates])
    return result
