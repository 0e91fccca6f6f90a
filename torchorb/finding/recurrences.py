"""Trajectories that wander through state space, and the places where they nearly repeat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.ends.features import SHIFT_SAMPLES, copies, keeping
from torchorb.ends.periodic.collocation import is_small_ode
from torchorb.equations.base import FIXED, VectorField
from torchorb.integrate import radau
from torchorb.symmetry.operations import Operation

_FIELD_TOLERANCE, _ODE_TOLERANCE = 1e-3, 1e-4  # of a step; a recurrence is a rough guess anyway
_TURNS = 4  # radii, that a trajectory with angles may cover
_FLAT = 1e-9  # of the largest component: a smaller one is zero but for rounding
_SHARE = 0.05  # small enough to stay by an equilibrium, and large enough to leave it soon
_MOST_UNSTABLE = 16  # equilibria that get such a start, since a lattice has very many
_FEWEST_STATES = 8  # that can hold a loop
_VALUES_PER_PASS = 2**20  # bounds the memory that comparing states takes
_BLOCK = 16  # states whose gaps come from one product, most of which then lies in the band


@dataclass(frozen=True)
class Wanderings:
    """Trajectories (count, times, size), evenly spaced in time; NaN once one is lost."""

    field: VectorField
    step: float
    x: Tensor

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the modes of the largest scales: (members, times, modes)."""
        leading = (torch.arange(self.field.size, device=self.x.device) < 16).double()
        busiest = self.field.unpack(leading).abs() > 0
        return self.field.unpack(self.x)[..., busiest].abs().cpu().numpy()


class Recurrence(NamedTuple):
    gap: float
    """Relative to the loop's own size."""
    member: int
    first: int
    last: int
    operation: Operation
    shift: float


def pace(states: Sequence[Equilibrium]) -> float:
    """A typical rate of the slower motions, from the equilibria's leading eigenvalues.

    That of a translation is zero only to the accuracy of the grid, and is left out.
    """
    spectra = [state.spectrum() for state in states]
    rates = [abs(v) for s in spectra for v in s.values[~s.translations][:3] if abs(v) > 1e-9]
    return float(np.exp(np.log(rates).mean())) if rates else 1.0


def slowest_rate(states: Sequence[Equilibrium]) -> float:
    """The least modulus of an eigenvalue that is not neutral, at any of an ODE's equilibria."""
    spectra = [state.spectrum() for state in states]
    return float(min(abs(each.values[~each.neutral]).min(initial=np.inf) for each in spectra))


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
    chosen, offsets = centres[np.arange(count) % len(centres)], torch.from_numpy(steps).to(centres)
    if planes := list(states[0].system.invariant_planes()):
        return _within_orthants(field, planes, centres, chosen, offsets, size), size
    return chosen + offsets, size


def _within_orthants(
    field: VectorField,
    planes: list[int],
    centres: Tensor,
    chosen: Tensor,
    steps: Tensor,
    size: float,
) -> Tensor:
    """States beside the chosen centres, on their own side of invariant planes.

    No trajectory crosses such a plane, and a negative population mostly escapes. A centre on a
    plane counts as positive, unless all lie on it. Steps, which are of the given size,
    shrink in each component to the largest value that it has at any centre.
    """
    every, own, moves = (field.unpack(each).real for each in (centres, chosen, steps))
    units = every.abs().amax(0)
    is_flat = units <= _FLAT * units.max()
    starts = own + moves * (units / size).where(~is_flat, 1.0)
    sides = torch.where(own < -_FLAT * units, -1, 1)
    starts[:, planes] = starts.where(is_flat, sides * starts.abs())[:, planes]
    return field.pack(starts.to(torch.complex128))


def starts_in_proportion(
    states: Sequence[Equilibrium], field: VectorField, random: np.random.Generator
) -> Tensor:
    """A state beside each unstable equilibrium of an ODE, with each component changed by a share.

    That suits any units, and stays in the invariant planes that hold the equilibrium.
    """
    unstable = [
        field.adopt(each) for each in states if each.unstable_dimension and each.modes.any()
    ]
    centres = torch.stack([field.adopt(states[0]), *unstable[:_MOST_UNSTABLE]])[1:]
    return centres * (1 + _SHARE * centres.new_tensor(random.standard_normal(centres.shape)))


def wander(
    field: VectorField, starts: Tensor, step: float, count: int, radius: float
) -> Wanderings:
    """Trajectories of so many states each, until they are half the radius from their starts.

    A small ODE is followed backwards in time too, where unstable cycles of a plane attract. Those
    members come last, with their states in the order of rising time.
    """
    times = step * np.arange(count)
    # A rotation moves an angle ever further, and is no escape.
    radius *= _TURNS if field.space.angles else 0.5
    if not is_small_ode(field):
        tolerance = _FIELD_TOLERANCE if field.space.resolution else _ODE_TOLERANCE
        return Wanderings(field, step, field.integrate(starts, times, tolerance, radius))
    senses = starts.new_tensor([1, -1]).repeat_interleave(len(starts))
    both = radau.at_times(
        field.rhs, starts.repeat(2, 1), times, _ODE_TOLERANCE, radius, FIXED, senses
    )
    forward, backward = both.chunk(2)
    return Wanderings(field, step, torch.cat([forward, backward.flip(1)]))


def recurrences(paths: Wanderings, longest: int, limit: float) -> list[Recurrence]:
    """The local minima of the gap between a state and a copy of an earlier one, up to a limit.

    The later state comes at most `longest` steps after the earlier one. The least gap comes first.
    """
    field, count, width = paths.field, paths.x.shape[1], longest + 2
    kinds = len(keeping(field)) * (SHIFT_SAMPLES if field.shift_axes else 1)
    per_pass = max(1, _VALUES_PER_PASS // (count * (kinds * field.size + width)))
    lags, found = torch.arange(width, device=paths.x.device), []
    members = (paths.x.isfinite().all(2).sum(1) >= _FEWEST_STATES).nonzero()[:, 0]
    for chosen in members.split(per_pass) if len(members) else ():
        x = paths.x[chosen]
        is_known, x = x.isfinite().all(2), x.nan_to_num(0, 0, 0)
        images, made = copies(field, x)
        # Distances are formed from products, which cancel less about the mean.
        centres = (images[0] * is_known[..., None]).sum(1) / is_known.sum(1, keepdim=True)
        gaps = _banded_gaps(images - centres[:, None], width)
        # A loop must go away before it returns; along a wave or at rest, no state ever does.
        away = gaps.cummax(2).values
        goes_on = torch.nn.functional.pad(is_known[:, 1:], (0, width)).unfold(1, width, 1)
        is_loop = away >= 1e-3 * x.norm(dim=2).amax(1)[:, None, None]
        relative = (gaps / away).nan_to_num(1).where(is_loop & goes_on & is_known[..., None], 1)
        is_least = (relative == _least_nearby(relative)) & (relative < limit)
        rows, firsts, steps = (is_least & (lags > 3) & (lags <= longest)).nonzero().unbind(1)
        which = (images[:, rows, firsts] - images[0, rows, firsts + steps]).norm(dim=2).argmin(0)
        columns = relative[rows, firsts, steps], chosen[rows], firsts, steps, which
        for gap, member, first, lag, kind in zip(*(c.tolist() for c in columns), strict=True):
            found.append(Recurrence(gap, member, first, first + lag, *made[kind]))
    return sorted(found, key=lambda each: each.gap)


def outline(paths: Wanderings, found: Recurrence) -> np.ndarray:
    """A few numbers, of order one and blind to symmetry, in which like loops are near."""
    sizes = paths.sizes[found.member, found.first : found.last + 1]
    means = sizes.mean(0)
    moments = np.concatenate([means, sizes.std(0, ddof=1)]) / np.linalg.norm(means)
    return np.concatenate([[math.log(len(sizes) * paths.step)], 2 * moments])


def _least_nearby(values: Tensor) -> Tensor:
    """The least entry within two places along the last two axes."""
    padded = torch.nn.functional.pad(values, (2, 2, 2, 2), value=torch.inf)
    rows, columns = values.shape[-2:]
    along = reduce(torch.minimum, (padded[..., i : i + columns] for i in range(5)))
    return reduce(torch.minimum, (along[..., i : i + rows, :] for i in range(5)))


def _banded_gaps(images: Tensor, width: int) -> Tensor:
    """From each state's nearest copy to the states up to `width` later: (members, times, width).

    Images are (copies, members, times, features), the states themselves first. With two more
    features, one product gives the squared distances |a|² - 2 a·b + |b|².
    """
    squares = images.square().sum(-1, keepdim=True)
    ones = torch.ones_like(squares)
    earlier = torch.cat([images, squares, ones], -1).transpose(0, 1)
    later = torch.cat([-2 * images[0], ones[0], squares[0]], -1)
    later, parts = torch.nn.functional.pad(later, (0, 0, 0, width)), []
    for number, block in enumerate(earlier.split(_BLOCK, dim=2)):
        rows, start = block.shape[2], number * _BLOCK
        products = block.flatten(1, 2) @ later[:, start : start + rows + width].mT
        least = products.unflatten(1, (-1, rows)).amin(1)
        parts.append(least.unfold(2, width, 1).diagonal(dim1=1, dim2=2).mT)
    return torch.cat(parts, dim=1).clamp_min(0).sqrt()
