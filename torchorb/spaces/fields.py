"""What all spaces of fields share: their symmetries, and the decay of their spectra.

A continuous symmetry that turns pairs of components into each other, like the phase of a complex
field, counts as one more axis to translate along, after those of space. A shift of one is a full
turn, and a reflection along that axis is complex conjugation.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, lru_cache
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.uploads import constant
from torchorb.spaces import isotropy
from torchorb.spaces.base import Resolution, Space
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Generators, Operation, Symmetry, Turning

Action = tuple[np.ndarray, np.ndarray, np.ndarray]
"""(g u)[k] = factor[k] * u[index[k]], conjugated first where flagged: index, flag, factor."""
Pairs = tuple[tuple[int, int], ...]
_PHASE_SAMPLES = 16  # along the phase the overlap is one sinusoid, so this brackets its maximum
_NEWTON_STEPS = 5  # take a shift from its nearest sample to rounding, doubling the digits each time
_LAST_STEP = 1e-10  # what a Newton step this small leaves is below rounding
_SHIFTS_AT_ONCE = 2**20  # bounds the memory that trying translations takes


class ModeLayout(Protocol):
    """Component after component, each with equally many modes."""

    @property
    def numbers(self) -> np.ndarray:
        """Integer wavevector of each mode, zero along an axis with walls: (modes, dimensions)."""

    @property
    def orders(self) -> np.ndarray:
        """The same without signs, and with the degree along an axis with walls."""

    @property
    def component(self) -> np.ndarray: ...

    @property
    def multiplicity(self) -> np.ndarray:
        """mean(u²) = Σ multiplicity |mode|²."""

    def __hash__(self) -> int: ...

    def action(self, g: Symmetry) -> Action:
        """The action of g's reflections, translations and signs, without its turn of phase."""


def action_terms(layout: ModeLayout, g: Symmetry, pairs: Pairs) -> list[Action]:
    """Actions whose sum is that of g."""
    index, conjugate, factor = layout.action(g)
    if not pairs or not (g.reflect[-1] or g.shift[-1]):
        return [(index, conjugate, factor)]
    count, turn = layout.component[-1] + 1, 2 * math.pi * g.shift[-1]
    own, other, partner = np.ones(count), np.zeros(count), np.arange(count)
    for pair in map(list, pairs):
        signs = np.array([1, -1 if g.reflect[-1] else 1])
        own[pair], other[pair] = math.cos(turn) * signs, math.sin(turn) * signs * [-1, 1]
        partner[pair] = pair[::-1]
    across = (partner - np.arange(count))[layout.component] * (len(index) // count)
    return [
        (index, conjugate, factor * own[layout.component]),
        (index + across, conjugate, factor * other[layout.component]),
    ]


# What follows does not depend on the domain's lengths, so the members of a sweep share it.


@lru_cache(maxsize=64)
def _action_on(
    layout: ModeLayout, g: Symmetry, pairs: Pairs, device: torch.device
) -> list[tuple[Tensor, ...]]:
    terms = action_terms(layout, g, pairs)
    return [tuple(constant(part, device) for part in term) for term in terms]


@lru_cache(maxsize=64)
def _multiplicity_on(layout: ModeLayout, device: torch.device) -> Tensor:
    """Each mode's multiplicity, twice: for its real part and for its imaginary part."""
    return constant(layout.multiplicity.repeat(2), device)


@lru_cache(maxsize=64)
def _translation_symbol(layout: ModeLayout, axis: int, device: torch.device) -> Tensor:
    return constant(2j * np.pi * layout.numbers[:, axis], device)


@cache
def _identity(axes: int, components: int, has_phase: bool) -> Symmetry:
    return (Turning if has_phase else Symmetry)([False] * axes, [0] * axes, [1] * components)


@dataclass(frozen=True)
class FieldSpace(Space):
    components: int
    resolution: Resolution
    domain: tuple[float, ...]
    _: KW_ONLY
    generators: Generators = ()
    translation_axes: tuple[int, ...] = ()
    fixed_means: tuple[int, ...] = ()
    """The components whose mean is conserved, and left out."""
    pairs: Pairs = ()
    """The real and imaginary parts that one phase turns."""

    @property
    def layout(self) -> ModeLayout:
        raise NotImplementedError

    @property
    def highest(self) -> tuple[int, ...]:
        """The largest wavenumber index, or degree, that the solvers use along each axis."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[self.components] * (self.components > 1), *self.resolution)

    @property
    def axes(self) -> int:
        return len(self.resolution) + bool(self.pairs)

    @property
    def identity(self) -> Symmetry:
        return _identity(self.axes, self.components, bool(self.pairs))

    def _squares(self, modes: Tensor) -> Tensor:
        squares = torch.view_as_real(modes).flatten(-2).square()
        return squares @ _multiplicity_on(self.layout, modes.device) * math.prod(self.domain)

    def norm(self, modes: Tensor) -> Tensor:
        return self._squares(modes).sqrt()

    def act(self, operation: Operation, modes: Tensor) -> Tensor:
        assert isinstance(operation, Symmetry)
        images, terms = [], _action_on(self.layout, operation, self.pairs, modes.device)
        for index, conjugate, factor in terms:
            moved = modes[..., index]
            images.append(torch.where(conjugate, moved.conj(), moved) * factor)
        return sum(images[1:], images[0])

    # Resolution

    def resized(self, resolution: Resolution) -> Self:
        return self if resolution == self.resolution else self._with(resolution=resolution)

    def on_domain(self, domain: tuple[float, ...]) -> Self:
        return self._with(domain=domain)

    def _with(self, **changes: Any) -> Self:
        """A changed copy, in fewer calls than `replace` takes, as a sweep needs many."""
        return type(self)(**vars(self) | changes)

    def _sizes(self, modes: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's largest size, and how far out it lies, with 1 at the highest in use."""
        sizes = modes.reshape(-1, modes.shape[-1]).abs().amax(0).cpu().numpy()
        return sizes, (self.layout.orders / np.maximum(self.highest, 1)).max(axis=1)

    def growth_for(self, modes: Tensor, reduction: float) -> float:
        sizes, reach = self._sizes(modes)
        drop = sizes[reach >= 0.43].max() / max(sizes[reach >= 0.83].max(), 1e-300)
        # The decay between those two shells slows further out, so count on only 0.6 of it.
        decay = 0.6 * math.log(max(drop, 1.0)) / 0.4
        return 1 + math.log(reduction) / max(decay, 1e-2)

    def _last_order(self, modes: Tensor, left_out: float, orders: np.ndarray) -> int:
        """Of the given orders, the highest from which on the modes amount to `left_out`."""
        squares = self._sizes(modes)[0] ** 2 * self.layout.multiplicity * math.prod(self.domain)
        from_here_on = np.bincount(orders, squares)[::-1].cumsum()[::-1]
        return int(np.flatnonzero(from_here_on > left_out**2).max(initial=0))

    def tail(self, modes: Tensor) -> float:
        sizes, reach = self._sizes(modes)
        return float(sizes[reach >= 0.8].max() / max(sizes.max(), 1e-300))

    # Symmetries

    def translation(self, shift: Sequence[float] | np.ndarray) -> Symmetry:
        return self.identity.with_shift(shift)

    def _quarter_turn(self, modes: Tensor) -> Tensor:
        """The modes of i u, with zero in the components that have no phase."""
        parts = modes.unflatten(-1, (self.components, -1)).unbind(-2)
        turned = [torch.zeros_like(parts[0])] * self.components
        for first, second in self.pairs:
            turned[first], turned[second] = -parts[second], parts[first]
        return torch.cat(turned, dim=-1)

    def translation_rate(self, modes: Tensor, axis: int) -> Tensor:
        if axis == len(self.resolution):
            return 2 * math.pi * self._quarter_turn(modes)
        return modes * _translation_symbol(self.layout, axis, modes.device)

    def translate(self, modes: Tensor, shift: Tensor, axis: int) -> Tensor:
        if axis < len(self.resolution):
            return super().translate(modes, shift, axis)
        quarter, angle = self._quarter_turn(modes), 2 * math.pi * shift[..., None]
        return modes + angle.sin() * quarter + (1 - angle.cos()) * self._quarter_turn(quarter)

    def _fitting_shifts(self, target: Tensor, modes: Tensor) -> np.ndarray:
        """For (batch, count, modes) states, one shift for each member: (batch, axes)."""

        def overlap(other: Tensor) -> np.ndarray:
            return (target.conj() * other).sum(1).cpu().numpy() * self.layout.multiplicity

        numbers, terms = self.layout.numbers, overlap(modes)
        samples = [4 * max(self.resolution)] * len(self.resolution) + [_PHASE_SAMPLES]
        if self.pairs:
            quarter = self._quarter_turn(modes)
            cosine, sine = -overlap(self._quarter_turn(quarter)), overlap(quarter)
            terms = np.c_[terms - cosine, (cosine - 1j * sine) / 2, (cosine + 1j * sine) / 2]
            numbers = np.c_[np.tile(numbers, (3, 1)), np.repeat([0, 1, -1], len(numbers))]
        shifts, axes = np.zeros((len(terms), numbers.shape[1])), list(self.translation_axes)
        grid = np.array(samples)[axes]
        count = math.ceil(len(terms) * grid.prod() / _SHIFTS_AT_ONCE)
        for rows in np.array_split(np.arange(len(terms)), min(count, len(terms))) if axes else ():
            shifts[rows[:, None], axes] = _best_shifts(numbers[:, axes], terms[rows], grid)
        return shifts

    def fitting_shift(self, target: Tensor, modes: Tensor) -> np.ndarray:
        pair = (each.reshape(1, -1, each.shape[-1]) for each in (target, modes))
        return self._fitting_shifts(*pair)[0]

    def distances(self, target: Tensor, states: Tensor) -> Tensor:
        copies = torch.cat([self.act(g, states) for g in closure(self.identity, self.generators)])
        shifts = torch.from_numpy(self._fitting_shifts(target, copies[:, None])).to(states.device)
        for axis in self.translation_axes:
            copies = self.translate(copies, shifts[:, axis], axis)
        return self.norm(copies - target).view(-1, len(states)).amin(0)

    def period_counts(self, modes: Tensor, tolerance: float = 1e-6) -> list[int]:
        sizes, _ = self._sizes(modes)
        is_active = sizes > tolerance * sizes.max()
        has_phase = np.isin(self.layout.component, self.pairs)
        active = np.c_[self.layout.numbers, has_phase][is_active]
        return [
            int(np.gcd.reduce(active[:, axis])) if axis in self.translation_axes else 1
            for axis in range(self.axes)
        ]

    def placements(self, target: Tensor, modes: Tensor) -> list[Operation]:
        elements: list[Any] = closure(self.identity, self.generators)
        if not self.translation_axes:
            return elements
        shifts = (self.fitting_shift(target, self.act(g, modes)) for g in elements)
        return [self.translation(shift) @ g for shift, g in zip(shifts, elements, strict=True)]

    def stabilizer(self, modes: Tensor, tolerance: float = 1e-6) -> Generators:
        return isotropy.stabilizer(self, modes, tolerance)

    def standard_placements(self, modes: Tensor) -> list[Operation]:
        moves: list[Any] = isotropy.standard_placements(self, self.layout.numbers, modes)
        if not self.pairs or isotropy.mirrors(self, modes)[-1]:
            return moves
        return [self._upright(self.act(g, modes)) @ g for g in moves]

    def _upright(self, modes: Tensor) -> Symmetry:
        """The turn that makes the largest coefficient of the complex field real."""
        real, imaginary = modes.view(self.components, -1)[list(self.pairs[0])]
        both = torch.cat([real + 1j * imaginary, real.conj() + 1j * imaginary.conj()])
        leading = both[(both.abs() >= (1 - 1e-6) * both.abs().max()).int().argmax()]
        return self.step(self.axes - 1, -float(leading.angle()) / (2 * math.pi))

    def mirror_moves(self, modes: Tensor, symmetries: Generators) -> list[Operation]:
        return isotropy.mirror_moves(self, modes, symmetries)


def _best_shifts(numbers: np.ndarray, overlaps: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each row of overlaps, the shift a that maximises Re Σ overlap[k] exp(2πi k·a).

    The best of a grid with so many samples along each axis starts Newton's method.
    """
    sizes = abs(overlaps)
    moves = numbers.any(axis=1) & (sizes > 1e-14 * sizes.max(1, keepdims=True))
    overlaps, numbers = (overlaps * moves)[:, moves.any(0)], numbers[moves.any(0)]
    spectra = np.zeros((len(overlaps), *samples), dtype=complex)
    np.add.at(spectra, (np.arange(len(overlaps))[:, None], *numbers.T), overlaps)
    fits = np.fft.ifftn(spectra, axes=range(1, spectra.ndim)).real.reshape(len(overlaps), -1)
    # Of several equally good shifts, take the smallest.
    first = (fits >= (fits.max(1) - 1e-9 * abs(fits).max(1))[:, None]).argmax(1)
    best, k = np.stack(np.unravel_index(first, samples), 1) / samples, 2 * np.pi * numbers
    for _ in range(_NEWTON_STEPS):
        terms = overlaps * np.exp(1j * best @ k.T)
        curvatures, slopes = (k.T * terms.real[:, None]) @ k, (terms.imag @ k)[..., None]
        if len(samples) == 1:  # a tenth of the cost of the pseudo-inverse
            steps = np.divide(slopes, curvatures, out=0 * slopes, where=curvatures != 0)
        else:
            steps = np.linalg.pinv(curvatures, 1e-10, hermitian=True) @ slopes
        best -= steps[..., 0].clip(-1 / samples, 1 / samples)
        if (abs(steps) < _LAST_STEP).all():
            break
    return best
