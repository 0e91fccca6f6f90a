"""Trajectories that wander through state space, and the places where they nearly repeat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.equations.base import VectorField
from torchorb.equations.flow import by_implicit_steps
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Operation

SHIFT_SAMPLES = 32
_SMALL = 32
_LEGS = 4  # each within the steps that one integration may take
_LEADING = 64  # coordinates that are enough to tell whether two states are near


@dataclass(frozen=True)
class Wanderings:
    """Trajectories (count, times, size), evenly spaced in time; NaN once one is lost."""

    field: VectorField
    step: float
    x: Tensor

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the modes of the largest scales: (members, times, modes)."""
        leading = (torch.arange(self.field.size) < 16).double()
        busiest = self.field.unpack(leading).abs() > 0
        return torch.stack([self.field.unpack(x)[:, busiest].abs() for x in self.x]).numpy()


class Recurrence(NamedTuple):
    gap: float
    """Relative to the loop's own size."""
    member: int
    first: int
    last: int
    operation: Operation
    shift: float


def keeping(field: VectorField) -> list[Operation]:
    """The discrete symmetries that map a subspace to itself, one for each action on it."""
    space, kept = field.space, []
    halves = [space.step(a, 0.5) for a in space.translation_axes if a not in field.shift_axes]
    generator = torch.Generator().manual_seed(0)
    probe = field.unpack(torch.randn(field.size, dtype=torch.float64, generator=generator))
    images: list[Tensor] = []
    for g in closure(space.identity, (*space.generators, *halves)):
        image = space.act(g, probe)
        is_inside = space.norm(image - field.unpack(field.pack(image))) < 1e-9 * space.norm(probe)
        if is_inside and all(space.norm(image - other) > 1e-9 for other in images):
            kept.append(g)
            images.append(image)
    return kept


def features(field: VectorField, modes: Tensor) -> Tensor:
    """Coordinates in which distances ignore whole turns of angles, and the finest scales."""
    if angles := list(field.space.angles):
        u = modes.real.clone()
        turning, u[..., angles] = u[..., angles].clone(), 0
        return torch.cat([u, turning.cos(), turning.sin()], dim=-1)
    return field.pack(modes)[..., : _LEADING if field.space.resolution else None]


def copies(field: VectorField, x: Tensor) -> tuple[Tensor, list[tuple[Operation, float]]]:
    """The features of states' symmetric copies, (copies, ..., features), and how each is made."""
    space, modes, parts, made = field.space, field.unpack(x), [], []
    for g in keeping(field):
        image = space.act(g, modes)
        for shift in np.arange(SHIFT_SAMPLES) / SHIFT_SAMPLES if field.shift_axes else [0.0]:
            moved = (
                space.translate(image, x.new_tensor(shift), field.shift_axes[0]) if shift else image
            )
            parts.append(features(field, moved))
            made.append((g, float(shift)))
    return torch.stack(parts), made


def pace(states: Sequence[Equilibrium]) -> float:
    """A typical rate of the slower motions, from the equilibria's leading eigenvalues."""
    rates = [abs(v) for state in states for v in state.spectrum().values[:3] if abs(v) > 1e-9]
    return float(np.exp(np.log(rates).mean())) if rates else 1.0


def typical_size(states: Sequence[Equilibrium], field: VectorField) -> float:
    centres = torch.stack([field.adopt(state) for state in states])
    spread = float((centres - centres.mean(0)).norm(dim=-1).max())
    given = states[0].system.typical_size() / field.coordinates.unit
    return given or 2 * spread or natural_size(states[0]) / field.coordinates.unit


def starts_beside(
    states: Sequence[Equilibrium], field: VectorField, count: int, random: np.random.Generator
) -> tuple[Tensor, float]:
    """Smooth random states around the equilibria, near and far; and a size that holds them all."""
    centres = torch.stack([field.adopt(state) for state in states])
    size = typical_size(states, field)
    envelope = np.exp(-field.coordinates.wavenumbers / (1 + states[0].system.active_number()))
    steps = random.standard_normal((count, field.size)) * envelope
    steps *= (
        size * 10 ** random.uniform(-1.5, 0.1, (count, 1)) / np.linalg.norm(steps, axis=1)[:, None]
    )
    return centres[np.arange(count) % len(centres)] + torch.from_numpy(steps), size


def is_small_ode(field: VectorField) -> bool:
    """Then each trajectory can have its own implicit steps, and can be followed backwards too."""
    return not field.space.resolution and field.size <= _SMALL


def wander(
    field: VectorField, starts: Tensor, step: float, count: int, radius: float, sense: int = 1
) -> Wanderings:
    """Backwards in time, which an ODE allows, unstable cycles of a plane attract."""
    times = step * np.arange(count)
    if is_small_ode(field):
        legs = [starts[:, None]]
        for part in np.array_split(times[1:], _LEGS):
            since = step * np.arange(len(part) + 1)
            first = legs[-1][:, -1]
            leg = by_implicit_steps(lambda y: sense * field.rhs(y), first, since, radius, False)
            legs.append(leg[:, 1:])
        x = torch.cat(legs, dim=1)
    else:
        x = field.integrate(starts, times, 1e-3 if field.space.resolution else 1e-6, radius)
    if not field.space.angles:
        is_lost = ((x - starts[:, None]).norm(dim=-1) > 0.5 * radius).cumsum(1) > 0
        x = x.masked_fill(is_lost[..., None], torch.nan)
    return Wanderings(field, step, x if sense > 0 else x.flip(1))


def recurrences(paths: Wanderings, longest: int, limit: float) -> list[Recurrence]:
    """The local minima of the gap between a state and a copy of an earlier one, up to a limit."""
    field, found = paths.field, []
    lags = torch.arange(longest + 2)
    for member, x in enumerate(paths.x):
        if len(rows := x.isfinite().all(1).nonzero()[:, 0]) < 8:
            continue
        x, offset = x[rows], int(rows[0])
        (images, made), count = copies(field, x), len(x)
        own = images[0] - (centre := images[0].mean(0))
        later = (torch.arange(count)[:, None] + lags).clamp_max(count - 1)
        gaps, which = _banded(images - centre, own, longest + 2)
        # A loop must go away before it returns; along a wave or at rest, no state ever does.
        away = gaps.cummax(1).values
        relative = (gaps / away).nan_to_num(1).masked_fill(later == count - 1, 1)
        relative[away < 1e-3 * x.norm(dim=-1).max()] = 1
        pooled = -torch.nn.functional.max_pool2d(-relative[None], 5, 1, 2)[0]
        is_least = (relative == pooled) & (relative < limit) & (lags > 3) & (lags <= longest)
        for first, lag in is_least.nonzero().tolist():
            gap, start = float(relative[first, lag]), offset + first
            found.append(Recurrence(gap, member, start, start + lag, *made[which[first, lag]]))
    return sorted(found, key=lambda each: each.gap)


def outline(paths: Wanderings, found: Recurrence) -> np.ndarray:
    """A few numbers, of order one and blind to symmetry, in which like loops are near."""
    sizes = paths.sizes[found.member, found.first : found.last + 1]
    means = sizes.mean(0)
    moments = np.concatenate([means, sizes.std(0, ddof=1)]) / np.linalg.norm(means)
    return np.concatenate([[math.log(len(sizes) * paths.step)], 2 * moments])


def _banded(images: Tensor, own: Tensor, width: int) -> tuple[Tensor, Any]:
    """From each state's nearest copy to the states up to `width` later, and which copy that is."""
    count, parts = len(own), []
    padded = torch.cat([own, own[-1:].expand(width, -1)])
    for start in range(0, count, width):
        block = images[:, start : start + width]
        best = torch.cdist(block, padded[None, start : start + 2 * width]).min(0)
        columns = torch.arange(block.shape[1])[:, None] + torch.arange(width)
        parts.append((best.values.gather(1, columns), best.indices.gather(1, columns)))
    gaps, which = (torch.cat(each) for each in zip(*parts, strict=True))
    return gaps, which.numpy()
