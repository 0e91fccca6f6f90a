"""Starting points for the search for equilibria."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.equations.base import System
from torchorb.spaces.base import Coordinates, Resolved, Space, States
from torchorb.symmetry.groups import closure, subgroups
from torchorb.symmetry.operations import Generators

CHEAP_SIZE = 160
"""Up to this many unknowns, many starts cost little."""
_LONG = 6  # wavelengths, from which on a line has room for localised states
_SOFT_DIRECTIONS = 3  # eigenvectors nearest neutral, along which other roots tend to lie
_UNIFORM_STARTS = 64  # over one decade and two signs, these are some 7 % apart
Starts = Iterator[tuple[Generators, Tensor]]
"""Modes on the coarsest grid, each with the symmetries that it is to keep."""


def standard_copy(space: Space, modes: Tensor, subspace: Generators = ()) -> Tensor:
    """Of a state's symmetric copies, the one whose leading coefficients are most positive.

    A state within the `subspace` stays there.
    """

    def is_within(copy: Tensor) -> bool:
        return all(space.fixes(g, copy) for g in subspace)

    if subspace and is_within(modes):
        halves = [space.step(axis, 0.5) for axis in space.translation_axes]
        moves = closure(space.identity, (*space.generators, *halves))
        copies = list(filter(is_within, (space.act(g, modes) for g in moves)))
    else:
        copies = [space.wrapped(space.act(g, modes)) for g in space.standard_placements(modes)]
    unit = 1e-5 * max(float(modes.abs().max()), 1e-300)

    def coefficients(copy: Tensor) -> list[float]:
        return (torch.stack([-copy.imag, copy.real], dim=1) / unit).round().flatten().tolist()

    return max(copies, key=coefficients)


def vector_starts(space: Space, count: int, random: np.random.Generator) -> Starts:
    """An ODE states no scale, so starts span many decades, together and by component."""
    decades = random.uniform(-1, 1, (count, 1)) * random.choice([1, 5], (count, 1))
    decades = decades + random.uniform(-3, 3, (count, space.components)) * (
        random.random((count, 1)) < 0.4
    )
    directions = random.standard_normal((count, space.components))
    directions[::4] = directions[::4, :1]
    for start in torch.tensor(directions * 10**decades):
        yield (), space.from_physical(start)


def uniform_starts(
    system: System, sizes: np.ndarray, decades: float, random: np.random.Generator
) -> Starts:
    """Uniform fields of either sign, within so many decades of each component's size."""
    space = system.space()
    shape = (_UNIFORM_STARTS, space.components)
    values = sizes * 10 ** random.uniform(-decades, decades, shape) * random.choice([-1, 1], shape)
    fields = torch.tensor(values).view(*shape, *[1] * len(space.resolution))
    fields = fields.expand(*shape, *space.resolution).squeeze(1).contiguous()
    modes = space.adopt(system.from_physical(fields))
    symmetries = space.stabilizer(modes)
    for start in modes:
        yield symmetries, start


class FieldStarts:
    """Starts for a PDE, sized by the distance from `base` at which it is fully nonlinear."""

    def __init__(
        self, base: Equilibrium, random: np.random.Generator, movable: bool = False
    ) -> None:
        """`movable` keeps to the subspaces in which a state can travel."""
        system, self._movable = base.system, movable
        self._space, self._base, self._random = system.space(), base, random
        self._whole = self._space.coordinates()
        self._size = max(natural_size(base), 0.3 * float(system.norm(base)))
        numbers = self._whole.wavenumbers  # between walls, the last few are far above the rest
        highest = min(numbers.max(), 2 * np.median(numbers)) / np.sqrt(len(self._space.resolution))
        self._widest = 1 + max(system.active_number(), round(highest) // 4)

    @cached_property
    def _units(self) -> Tensor:
        """For each mode, the size that its component has beside the base state."""
        field = self._base.system.field()
        x = field.adopt(self._base)
        nudge = (
            1e-6
            * self._size
            * torch.tensor(np.cos(np.arange(field.size)) / (1 + self._whole.wavenumbers) ** 2)
        )
        columns = field.balance((x + nudge)[None, None])[1][0, 0]
        sizes = [
            columns[self._whole.components == each].max() for each in range(self._space.components)
        ]
        return torch.stack(sizes).repeat_interleave(
            len(self._space.adopt(self._base)) // len(sizes)
        )

    def _scaled(self, modes: Tensor, size: float) -> Tensor:
        return modes * size / self._space.norm(modes)

    def _localised(self, wave: Tensor) -> Starts:
        """Patches of a wave, centred on a crest, a trough and a node, for a long periodic line."""
        space, number = self._space, self._base.system.active_number()
        if space.walls != (False,) or number < _LONG:
            return
        number = int(self._whole.wavenumbers[self._whole.pack(wave).abs().argmax()]) or number
        peak = space.to_physical(self._scaled(wave, self._size)).abs().amax(-1, keepdim=True)
        phases = 2 * np.pi * number * torch.fft.fftfreq(space.resolution[0], dtype=torch.float64)
        for width, offset, factor in product((3, 6, 12), (0, np.pi, np.pi / 2), (0.5, 1, 2, 4)):
            patch = factor * peak * (phases + offset).cos() / (phases / width).cosh()
            start = space.adopt(self._base) + space.from_physical(patch)
            yield space.stabilizer(start), start

    def structured(self) -> Starts:
        """Steps along the base state's instabilities, then pairs of waves (Farazmand 2016)."""
        space, pairs = self._space, self._base.spectrum()
        real = [i for i in pairs.unstable if abs(pairs.values[i].imag) < 1e-9]
        is_cheap = self._whole.size <= CHEAP_SIZE
        factors = (0.3, 1.0, 3.0, 8.0) if is_cheap else (0.3, 1.0, 3.0)
        for index, factor in product(real[: 32 if is_cheap else 6], factors):
            direction = self._whole.unpack(torch.tensor(pairs.vectors[index].real))
            step = self._scaled(direction, factor * self._size)
            start = standard_copy(space, space.adopt(self._base) + step)
            yield space.stabilizer(start), start

        yield from self._localised(self._whole.unpack(torch.tensor(pairs.vectors[0].real)))
        last_axis = len(space.resolution) - 1
        for first, second in product(range(1, min(self._widest, 4) + 1), repeat=2):
            waves = second * space.wave(second, last_axis) - first * space.wave(first)
            if waves.any():
                start = self._scaled(
                    waves * self._units, 0.17 * np.hypot(first, second) * self._size
                )
                yield space.stabilizer(start), start

    @cached_property
    def _subspaces(self) -> list[Coordinates]:
        space = self._space
        halves = [space.step(axis, 0.5) for axis in space.translation_axes]
        groups = subgroups(space.identity, (*space.generators, *halves))
        every = map(space.coordinates, groups)
        return [each for each in every if each.size and (each.shift_axes or not self._movable)]

    def beside(self, states: Sequence[Resolved]) -> Starts:
        """Steps from known states along their softest directions, where branches part or turn.

        Each is taken in every subspace that holds the state. Nothing here is random.
        """
        space, system = self._space, self._base.system
        for state, subspace in product(states, self._subspaces):
            size = float(space.norm(state.modes - space.adopt(self._base)))
            for modes in (
                self._copies(state.modes, subspace.symmetries) if size > 1e-6 * self._size else ()
            ):
                placed = Equilibrium.at(system, States(modes, state.resolution))
                pairs = placed.spectrum(subspace.symmetries)
                usable = np.flatnonzero(~pairs.translations & (pairs.values.imag >= 0))
                softest = usable[abs(pairs.values[usable]).argsort()[:_SOFT_DIRECTIONS]]
                for index, factor in product(softest, (-0.6, -0.25, 0.25, 0.6)):
                    step = subspace.unpack(torch.tensor(pairs.vectors[index].real))
                    yield subspace.symmetries, modes + self._scaled(step, factor * size)

    def _copies(self, modes: Tensor, symmetries: Generators) -> list[Tensor]:
        """Up to two translates in a subspace: neighbouring mirrors of a state are unlike."""
        space = self._space
        moved = (space.act(move, modes) for move in space.mirror_moves(modes, symmetries))
        return [m for m in moved if all(space.fixes(g, m, 1e-4) for g in symmetries)][:2]

    def random(
        self, count: int, largest: float = 0.0, finds: Mapping[Generators, int] | None = None
    ) -> Starts:
        """Smooth random fields in each subspace, and more where there were many `finds`.

        `largest` is the size of known states.
        """
        random, subspaces = self._random, self._subspaces
        # Large subspaces cost the most and converge the least, so they get fewer starts.
        sizes = np.array([each.size for each in subspaces])
        shares = np.minimum(sizes / 16, CHEAP_SIZE / sizes).clip(0, 1) ** 2
        shares *= [1 + (finds or {}).get(each.symmetries, 0) for each in subspaces]
        for index in random.choice(len(subspaces), count, p=shares / shares.sum()):
            subspace = subspaces[index]
            # A state with a small basin is a mixture of all the active waves.
            is_mixture = bool(largest) and random.random() < 0.8
            widest = random.uniform(0.7 * self._widest if is_mixture else 1, self._widest + 1)
            x = random.standard_normal(subspace.size) * (subspace.wavenumbers <= widest)
            if not is_mixture and random.random() < 0.5:  # few waves often have more symmetry
                x[np.argsort(abs(x))[: -random.integers(1, 4)]] = 0
            size = largest * random.uniform(0.2, 1.3) or self._size * 10 ** random.uniform(
                -0.6, 0.8
            )
            if x.any():
                step = self._scaled(subspace.unpack(torch.tensor(x)) * self._units, size)
                # Patterns grow on a uniform state, which a field about zero may be far from.
                is_beside = self._base.modes.any() and random.random() < 0.5
                yield subspace.symmetries, step + is_beside * self._space.adopt(self._base)
