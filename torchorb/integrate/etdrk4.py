"""ETDRK4 (Cox and Matthews 2002) for û' = symbol û + term(û).

Each member's step is the interval between two output times, halved as often as its own error asks.
So the weights of all step sizes form one small table, and every member lands on every output time.

The term at the end of a step, which begins the next one, differs from the last stage's by the error
of a third-order method (Whalen, Brio and Moloney, J. Comput. Phys. 280, 2015).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchorb.integrate import radau
from torchorb.integrate.trajectories import (
    Limits,
    Parameters,
    RightHandSide,
    Trajectories,
    for_each,
    of_members,
)
from torchorb.runtime.batched import Batched, per_member
from torchorb.spaces.base import Coordinates

_MOST_HALVINGS = 12  # of the interval between two outputs; a shorter step is a blow-up
_INTERVAL = 2**_MOST_HALVINGS  # between two output times, in the shortest steps
_MOST_STEPS = 20_000  # so that a trajectory that crawls cannot hold up the others for ever
_STEPS_PER_READ = 4  # between two looks from the host at whether all have finished
_IMPLICIT_SIZE = 128  # up to here, an implicit step costs about as much as a few dozen of these
# Where stability and not accuracy limits a step, the state changes by little more than its error.
_STIFF_CHANGE, _STIFF_HALVINGS, _STIFF_STEPS = 10, 4, 32
_TAYLOR_TERMS = 17  # give all digits of φ₃ within the unit circle
_ROOM_TO_DOUBLE = 20  # twice the step has 16 times the error estimate


@dataclass(frozen=True)
class Semilinear:
    """The symbol and the term act on the modes of `coordinates`; without those, on x itself."""

    symbol: Tensor
    """(modes,), or (members, 1, modes)."""
    term: RightHandSide
    coordinates: Coordinates | None = None

    def pack(self, modes: Tensor) -> Tensor:
        return self.coordinates.pack(modes) if self.coordinates else modes

    def unpack(self, x: Tensor) -> Tensor:
        return self.coordinates.unpack(x) if self.coordinates else x


def _phi_functions(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ₁, φ₂ and φ₃, where φ₀ = exp and φₖ₊₁(z) = (φₖ(z) - 1/k!) / z.

    That formula cancels near zero, so there the recurrence runs down from a Taylor series.
    """
    series = torch.zeros_like(z)
    for k in range(_TAYLOR_TERMS + 2, 2, -1):
        series = series * z + 1 / math.factorial(k)
    is_small = z.abs() < 1
    first = torch.where(is_small, 1 + z * (0.5 + z * series), (z.exp() - 1) / z)
    second = torch.where(is_small, 0.5 + z * series, (first - 1) / z)
    return first, second, torch.where(is_small, series, (second - 0.5) / z)


def _weights(symbol: Tensor, h: Tensor) -> Tensor:
    """exp(z/2), for z = h symbol, and the weights of a stage and of the first, middle and last
    terms. They are stacked before the symbol's axes.
    """
    z = h * symbol
    first, second, third = _phi_functions(z)
    stage = _phi_functions(z / 2)[0] / 2
    terms = first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second
    return torch.stack([(z / 2).exp(), *(h * each for each in (stage, *terms))])


def _step(
    term: Callable[[Tensor], Tensor], weights: Tensor, u: Tensor, at_u: Tensor
) -> tuple[Tensor, Tensor]:
    """The modes one step later, and the term at the last stage."""
    half, stage, first, middle, last = weights
    decayed = half * u
    a = torch.addcmul(decayed, stage, at_u)
    at_a = term(a)
    at_b = term(torch.addcmul(decayed, stage, at_a))
    at_c = term(torch.addcmul(half * a, stage, 2 * at_b - at_u))
    return half * decayed + first * at_u + middle * (at_a + at_b) + last * at_c, at_c


def _largest(modes: Tensor) -> Tensor:
    """Of each member's real and imaginary parts, which cost far less than complex moduli."""
    return (torch.view_as_real(modes) if modes.is_complex() else modes).flatten(1).abs().amax(1)


@dataclass(frozen=True)
class _Members(Batched):
    """Those still in the batch. Modes are (members, 1, modes), and counts (members,)."""

    number: Tensor
    start: Tensor
    u: Tensor
    at_u: Tensor
    """The term there."""
    size: Tensor
    """The largest mode so far."""
    clock: Tensor
    """The time, as a whole number of the shortest steps."""
    halvings: Tensor
    stiff: Tensor
    """How many steps in a row were short and changed little."""
    is_running: Tensor


def _after_step(
    now: _Members, u: Tensor, at_u: Tensor, error: Tensor, tolerance: float, is_shared: bool
) -> tuple[_Members, Tensor]:
    """The members after an attempt that led to u, with their next steps; and which accepted it."""
    size = now.size.maximum(_largest(u))
    allowed = tolerance * size
    excess = (error / allowed).nan_to_num(torch.inf)
    if is_shared:
        excess = excess.where(now.is_running, 0).max().expand_as(excess)
    is_best_possible = (now.halvings == _MOST_HALVINGS) & size.isfinite()
    is_accepted = now.is_running & ((excess <= 1) | is_best_possible)
    step = _INTERVAL >> now.halvings
    clock = now.clock + step * is_accepted
    may_double = (excess < 1 / _ROOM_TO_DOUBLE) & ((clock & step) == 0)
    halvings = now.halvings + torch.where(is_accepted, -may_double.long(), now.is_running)
    is_stiff = (_largest(u - now.u) < _STIFF_CHANGE * allowed) & (now.halvings >= _STIFF_HALVINGS)
    after = _Members(
        now.number,
        now.start,
        u.where(mask := per_member(is_accepted), now.u),
        at_u.where(mask, now.at_u),
        size.where(is_accepted, now.size),
        clock,
        halvings.clamp(0, _MOST_HALVINGS),
        torch.where(is_accepted, (now.stiff + 1) * is_stiff, now.stiff),
        now.is_running & (halvings <= _MOST_HALVINGS),
    )
    return after, is_accepted


def _by_exponentials(
    equation: Semilinear,
    starts: Tensor,
    limits: Limits,
    parameters: Parameters,
    stops_if_stiff: bool,
) -> tuple[Tensor, Tensor]:
    """The states at the output times, and which members have a stiff term or blow up."""
    count, end = len(starts), _INTERVAL * (limits.samples - 1)
    durations, radii = for_each(limits.duration, starts), for_each(limits.radius, starts)
    if (durations == durations[0]).all():  # host read; then one table can serve all
        durations = durations[:1]
    symbol = equation.symbol.reshape(-1, 1, equation.symbol.shape[-1])
    halvings = torch.arange(_MOST_HALVINGS + 1, device=starts.device)[:, None]
    table = _weights(symbol, (durations / (limits.samples - 1) / 2**halvings)[..., None, None])
    table = table.expand(-1, -1, count, -1, -1)
    # Modes outside the subspace would only gather aliases and rounding errors.
    generic = torch.arange(2, starts.shape[1] + 2, dtype=starts.dtype, device=starts.device).log()
    u, own = equation.unpack(starts[:, None]), parameters
    in_use = (equation.unpack(generic) != 0).to(u.dtype)

    def term(modes: Tensor) -> Tensor:
        return equation.term(modes, own) * in_use

    # A member writes to the column of its next output time, until it has reached that.
    result = starts.new_empty(count, limits.samples + 1, starts.shape[1])
    number = torch.arange(count, device=starts.device)
    result[:, 0], zero, size = starts, torch.zeros_like(number), _largest(u).clamp_min(1e-100)
    now = _Members(number, starts, u, term(u), size, zero, zero, zero, size.isfinite())
    clocks, is_stiff = zero.clone(), zero != 0
    for done in range(1, _MOST_STEPS + 1):
        weights = table[:, now.halvings, now.number]
        u, at_last_stage = _step(term, weights, now.u, now.at_u)
        u = equation.unpack(x := equation.pack(u))  # rounding would grow out of the subspace
        result[now.number, (now.clock >> _MOST_HALVINGS) + 1] = x[:, 0]
        error = _largest(weights[-1] * ((at_u := term(u)) - at_last_stage))
        now, is_accepted = _after_step(now, u, at_u, error, limits.tolerance, limits.shares_steps)
        distances = torch.linalg.vector_norm(x[:, 0] - now.start, dim=1)
        has_escaped = is_accepted & (distances > radii)
        now.is_running.logical_and_((now.clock < end) & ~has_escaped)
        if done % _STEPS_PER_READ:
            continue
        seems_stiff = (now.stiff >= _STIFF_STEPS) | (now.halvings == _MOST_HALVINGS)
        clocks[now.number], is_stiff[now.number] = now.clock, seems_stiff
        is_running = now.is_running & ~seems_stiff if stops_if_stiff else now.is_running
        # The host reads which members still run.
        if not len(running := is_running.nonzero()[:, 0]):
            break
        if len(running) < len(now):
            now, radii = now.select(running), radii[running]
            own = of_members(parameters, now.number)
    is_reached = _INTERVAL * torch.arange(limits.samples, device=starts.device) <= clocks[:, None]
    return result[:, :-1].where(is_reached[..., None], torch.nan), is_stiff


def follow(
    equation: Semilinear, rhs: RightHandSide, starts: Tensor, limits: Limits, parameters: Parameters
) -> Trajectories:
    """From states (members, size), sampled at evenly spaced times of each member's duration.

    Trajectories with a radius are guesses, and a small one whose term proves stiff starts again
    with implicit steps of `rhs`, which is the whole equation in the coordinates.
    """
    may_change = not limits.shares_steps and starts.shape[1] <= _IMPLICIT_SIZE
    x, is_stiff = _by_exponentials(equation, starts, limits, parameters, may_change)
    durations, fractions = for_each(limits.duration, starts), np.linspace(0, 1, limits.samples)
    if may_change and len(stiff := is_stiff.nonzero()[:, 0]):
        own, radii = of_members(parameters, stiff), for_each(limits.radius, starts)[stiff]
        x[stiff] = radau.at_times(
            rhs, starts[stiff], fractions, limits.tolerance, radii, own, durations[stiff]
        )
    times = durations[:, None] * starts.new_tensor(fractions)
    return Trajectories(times.where(x[..., 0].isfinite(), torch.nan), x, x[..., :0])
