"""Finding travelling waves, as the roots of an equation in its moving frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchorb.ends.census import Census, Root
from torchorb.ends.closing import wave_at, wave_near
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.motions import Wave
from torchorb.ends.nearness import is_same
from torchorb.ends.recurrences import pace, starts_beside, wander
from torchorb.ends.starts import CHEAP_SIZE, FieldStarts, Starts, standard_copy
from torchorb.equations.base import System
from torchorb.equations.frames import comoving
from torchorb.runtime.devices import CPU
from torchorb.runtime.forks import on_all_cores
from torchorb.runtime.progress import Progress
from torchorb.spaces.base import States
from torchorb.symmetry.groups import closure

_MOST_ROUNDS = 6
_WORK = 300


class Waves(list[Wave]):
    remark = ""


def _slow_states(
    system: System, equilibria: Sequence[Equilibrium], count: int, random: np.random.Generator
) -> Starts:
    """The states at which trajectories come nearest to only translating."""
    field, frame = system.field(), comoving(system).field()
    starts, size = starts_beside(equilibria, field, max(4, count // 4), random)
    x = wander(field, starts, 0.5 / pace(equilibria), 200, 40 * size).x[:, 20:].nan_to_num(0)
    rows = frame.balance(x[:, :1])[0]
    change = torch.stack([(rows[0] * frame.rhs(each[None]))[0].norm(dim=-1) for each in x])
    change = (change / x.norm(dim=-1)).nan_to_num(torch.inf)
    is_least = change == -torch.nn.functional.max_pool1d(-change[None], 21, 1, 10)[0]
    chosen = x[is_least & change.isfinite()]
    for index in random.permutation(len(chosen))[:count]:
        yield (), field.unpack(chosen[index])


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
    starts: Sequence[States] = (),
    seed: int = 0,
    device: torch.device = CPU,
    progress: Progress = Progress(),  # noqa: B008
) -> Waves:
    """By rising energy, and distinct up to symmetry."""
    if not system.space().translation_axes:
        return Waves()
    census, random = (
        Census(comoving(system), device, progress, "waves"),
        np.random.default_rng(seed),
    )
    for state in equilibria:
        census.add(census.space.adopt(state), 3)
    known, is_cheap = len(census.roots), system.field().size <= CHEAP_SIZE
    count = guesses or (256 if is_cheap else 32)
    for _ in range(_MOST_ROUNDS if guesses != 0 and equilibria else 0):
        before, maker = len(census.roots), FieldStarts(equilibria[0], random, movable=True)
        largest = max(root.size for root in census.roots)
        census.descend_from(_slow_states(system, equilibria, count // 2, random))
        census.descend_from(maker.random(count // 2, largest, census.finds))
        if guesses or len(census.roots) == before or census.work > _WORK:
            break

    def refined(root: Root) -> States | None:
        wave = wave_near(system, root.state, device)
        return _standard(wave).shape if wave and any(wave.turns) else None

    given = [Root(state, 0.0, state.modes, 3) for state in starts]
    rough = [*given, *census.roots[known:]]
    found: list[Wave] = []
    hits = []
    for root, shape in zip(rough, on_all_cores(refined, rough), strict=True):
        if shape is None and any(root is each for each in given):
            progress.note("one of the starting states leads to no wave")
        wave = wave_at(system, shape) if shape else None
        if wave and not any(is_same(wave, other, 1e-4) for other in found):
            found.append(wave)
            hits.append(root.hits)
        progress.stage("waves: refining", len(found), 0)
    found.sort(key=lambda wave: (float(f"{wave.energy:.7e}"), abs(wave.speed), wave.frequency))
    result = Waves(replace(wave, label=f"W{i}") for i, wave in enumerate(found, 1))
    result.remark = f"From {census.starts} starts. " + (
        f"{hits.count(1)} of these came from only one, so there are probably more; raise --guesses."
        if 1 in hits
        else "A wave with a far smaller basin would be missed."
    )
    return result
