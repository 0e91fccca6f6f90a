"""Starting points for the search for equilibria."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.spaces.base import Space
from torchorb.symmetry.groups import subgroups
from torchorb.symmetry.operations import Generators

CHEAP_SIZE = 160
"""Up to this many unknowns, many starts cost little."""
Starts = Iterator[tuple[Generators, Tensor]]
"""Modes on the coarsest grid, each with the symmetries that it is to keep."""


def standard_copy(space: Space, modes: Tensor) -> Tensor:
    """Of a state's symmetric copies, the one whose leading coefficients are most positive."""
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


class FieldStarts:
    """Starts for a PDE, sized by the distance from `base` at which it is fully nonlinear."""

    def __init__(self, base: Equilibrium, random: np.random.Generator) -> None:
        system = base.system
        self._space, self._base, self._random = system.space(), base, random
        self._whole = self._space.coordinates()
        self._size = max(natural_size(base), 0.3 * float(system.norm(base)))
        numbers = self._whole.wavenumbers  # between walls, the last few are far above the rest
        highest = min(numbers.max(), 2 * np.median(numbers)) / np.sqrt(len(self._space.resolution))
        self._widest = 1 + max(system.active_number(), round(highest) // 4)

    def _scaled(self, modes: Tensor, size: float) -> Tensor:
        return modes * size / self._space.norm(modes)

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

        last_axis = len(space.resolution) - 1
        for first, second in product(range(1, min(self._widest, 4) + 1), repeat=2):
            waves = second * space.wave(second, last_axis) - first * space.wave(first)
            if waves.any():
                start = self._scaled(waves, 0.17 * np.hypot(first, second) * self._size)
                yield space.stabilizer(start), start

    def random(self, count: int, largest: float = 0.0) -> Starts:
        """Smooth random fields in each subspace; `largest` is the size of known states."""
        space, random = self._space, self._random
        halves = [space.step(axis, 0.5) for axis in space.translation_axes]
        groups = subgroups(space.identity, (*space.generators, *halves))
        subspaces = [each for group in groups if (each := space.coordinates(group)).size]
        # Large subspaces cost the most and converge the least, so they get fewer starts.
        sizes = np.array([each.size for each in subspaces])
        shares = np.minimum(sizes / 16, CHEAP_SIZE / sizes).clip(0, 1) ** 2
        for index in random.choice(len(subspaces), count, p=shares / shares.sum()):
            subspace = subspaces[index]
            is_smooth = subspace.wavenumbers <= random.uniform(1, self._widest + 1)
            x = random.standard_normal(subspace.size) * is_smooth
            if random.random() < 0.5:  # a few waves alone often have more symmetry
                x[np.argsort(abs(x))[: -random.integers(1, 4)]] = 0
            size = largest * random.uniform(0.2, 1.3) or self._size * 10 ** random.uniform(
                -0.6, 0.8
            )
            if x.any():
                yield subspace.symmetries, self._scaled(subspace.unpack(torch.tensor(x)), size)
