"""A linearly implicit method of high order for stiff and non-stiff ODEs.

A step solves the Radau IIA collocation equations D Z / h = f(x + Z), for the changes Z of the
state at the nodes, by a fixed number of simplified Newton iterations (Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8). As in a Rosenbrock method the Jacobian is fresh,
so each iteration gains two orders and none needs a test of convergence.

On small states the time goes to the number of calls of f, whatever their batch. One call serves all
nodes here, so five calls give order ten, where three give a Rosenbrock method order four.

Every member has its own step size, and updates are masked (Lienen and Günnemann, torchode, 2022).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre, polynomial
from torch import Tensor

from torchorb.integrate.trajectories import (
    Limits,
    Parameters,
    RightHandSide,
    Trajectories,
    for_each,
    of_members,
)
from torchorb.runtime.batched import Batched

SAMPLES_PER_STEP = 6  # states that are kept of each step, from its polynomial
_NODES = 6  # even, so that the eigenvalues of D come in conjugate pairs
_NEWTON_ITERATIONS = 5  # a fixed number, so that the host need not read each one
_FIXED_POINT_ITERATIONS = 8  # each gains one order
_ALWAYS_IMPLICIT = 12  # up to this size, inverting matrices costs less than the extra calls of f
_STIFF = 2.5  # h |df/dx| at which stability, not accuracy, limits the fixed-point iteration
_STEPS_PER_READ = 8  # between two looks from the host at whether all have finished
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.2, 4.0  # of the change from one step size to the next
_BLOW_UP = 1e-12  # a step this small, relative to the time, makes no progress

Velocity = Callable[[Tensor], Tensor]
"""f at states (copies, members, size)."""


class _Tableau(NamedTuple):
    """Matrices that act on the first axis of Z, on a step of length one."""

    slopes: Tensor
    """D: to the collocation polynomial's slopes at the nodes."""
    integrals: Tensor
    """D⁻¹."""
    first_slope: Tensor
    eigenvalues: Tensor
    """One of each conjugate pair of D's, shaped (pairs, 1, 1, 1)."""
    to_eigenbasis: Tensor
    from_eigenbasis: Tensor
    """The real part of its product is the whole, conjugates included."""
    fractions: Tensor
    """Of a step, at which it is sampled."""
    sampled_values: Tensor
    sampled_slopes: Tensor


@cache
def _tableau(device: torch.device) -> _Tableau:
    roots = (legendre.Legendre.basis(_NODES) - legendre.Legendre.basis(_NODES - 1)).roots()
    nodes, fractions = (roots.real + 1) / 2, np.linspace(0, 1, SAMPLES_PER_STEP + 1)[1:]
    lagrange = np.linalg.inv(polynomial.polyvander(np.r_[0, nodes], _NODES))[:, 1:]

    def slopes_at(points: np.ndarray) -> np.ndarray:
        return polynomial.polyval(points, polynomial.polyder(lagrange)).T

    values, vectors = np.linalg.eig(slopes := slopes_at(nodes))
    upper = values.imag > 0
    arrays = (
        slopes,
        np.linalg.inv(slopes),
        slopes_at(np.zeros(1)),
        values[upper, None, None, None],
        np.linalg.inv(vectors)[upper],
        2 * vectors[:, upper],
        fractions,
        polynomial.polyval(fractions, lagrange).T,
        slopes_at(fractions),
    )
    return _Tableau(*(torch.tensor(np.ascontiguousarray(each), device=device) for each in arrays))


def _across_nodes(matrix: Tensor, values: Tensor) -> Tensor:
    return torch.mm(matrix, values.flatten(1)).view(-1, *values.shape[1:])


class _Step(NamedTuple):
    changes: Tensor
    """Z: (nodes, members, size)."""
    error: Tensor
    """(members, size): the larger of the iteration's last correction and the truncation error."""
    is_stiff: Tensor | None = None
    """Only an explicit step asks."""


def _implicit_step(f: Velocity, tableau: _Tableau, x: Tensor, h: Tensor, scale: Tensor) -> _Step:
    """From states (members, size) by steps (members, 1). The Jacobian is by forward differences."""
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    nudges = torch.add(1e-7 * scale, x.abs(), alpha=1e-10)
    around = f(torch.cat([x[None], torch.addcmul(x, identity[:, None], nudges)]))
    velocity, rate = around[:1], h.reciprocal()
    jacobian = (around[1:] - velocity).permute(1, 2, 0) / nudges[:, None]
    matrices = tableau.eigenvalues * (rate[..., None] * identity) - jacobian
    inverses = torch.linalg.inv_ex(matrices).inverse

    def solved(residuals: Tensor) -> Tensor:
        parts = _across_nodes(tableau.to_eigenbasis, residuals.to(inverses.dtype))
        return _across_nodes(tableau.from_eigenbasis, (inverses @ parts[..., None])[..., 0]).real

    changes = correction = solved(velocity.expand(_NODES, -1, -1)).contiguous()
    for _ in range(_NEWTON_ITERATIONS - 1):
        slopes = _across_nodes(tableau.slopes, changes)
        correction = solved(torch.addcmul(f(x + changes), slopes, rate, value=-1))
        changes = changes + correction
    # The defect at the start of the step, damped as the stiff components would damp it.
    defect = torch.addcmul(velocity, _across_nodes(tableau.first_slope, changes), rate, value=-1)
    truncation = (inverses[0] * defect.transpose(0, 1)).sum(-1).abs()
    return _Step(changes, truncation.maximum(correction[-1].abs()))


def _explicit_step(f: Velocity, tableau: _Tableau, x: Tensor, h: Tensor, scale: Tensor) -> _Step:
    """The same equations by fixed-point iteration, which needs no Jacobian."""
    velocity = f(x[None])
    slopes, changes = velocity.expand(_NODES, -1, -1), torch.zeros_like(velocity)
    for _ in range(_FIXED_POINT_ITERATIONS - 1):
        earlier_slopes, earlier = slopes, changes
        changes = h * _across_nodes(tableau.integrals, slopes)
        slopes = f(x + changes)
    response = (h * (slopes - earlier_slopes)[-1] / scale).norm(dim=1)
    cause = ((changes - earlier)[-1] / scale).norm(dim=1)
    earlier, changes = changes, h * _across_nodes(tableau.integrals, slopes)
    defect = h * velocity - _across_nodes(tableau.first_slope, changes)
    truncation = (defect[0] / tableau.eigenvalues[0, 0]).abs()
    error = truncation.maximum((changes - earlier)[-1].abs())
    return _Step(changes, error, response > _STIFF * cause)


@dataclass(frozen=True)
class _Members(Batched):
    """Those still in the batch. All tensors have the shape (members, 1) or (members, size)."""

    number: Tensor
    start: Tensor
    sense: Tensor
    duration: Tensor
    radius: Tensor
    x: Tensor
    t: Tensor
    h: Tensor
    sizes: Tensor
    length: Tensor
    is_running: Tensor
    accepted: Tensor
    """How many steps; `stiff` counts those that were explicit and limited by stability."""
    stiff: Tensor


class _Attempt(NamedTuple):
    before: _Members
    changes: Tensor
    is_accepted: Tensor


def _velocity(rhs: RightHandSide, parameters: Parameters, sense: Tensor) -> Velocity:
    return lambda x: sense * rhs(x.unsqueeze(-2), parameters).squeeze(-2)


def _attempt(
    f: Velocity, now: _Members, limits: Limits, is_implicit: bool
) -> tuple[_Attempt, _Members]:
    """One step for all members. Those that have stopped, or whose error is too large, stay."""
    scale = now.sizes
    if limits.floor < math.inf:
        scale = scale.minimum(now.x.abs() + limits.floor)
    method = _implicit_step if is_implicit else _explicit_step
    step = method(f, _tableau(now.x.device), now.x, now.h, scale)
    change = step.changes[-1]
    excess = (step.error / scale.maximum(change.abs())).amax(1, keepdim=True) / limits.tolerance
    excess = excess.nan_to_num(torch.inf)
    if limits.shares_steps:
        excess = (excess * now.is_running).nan_to_num(0, torch.inf).max().expand_as(excess)
    is_accepted = (excess <= 1) & now.is_running
    change, t = change.where(is_accepted, 0), torch.addcmul(now.t, now.h, is_accepted)
    x = now.x + change
    moved = (x - now.start).abs()
    sizes, length = now.sizes.maximum(moved), now.length
    factor = (_SAFETY * excess.pow(-1 / (_NODES + 1))).clamp(_LEAST_FACTOR, _MOST_FACTOR)
    h = (now.h * factor).minimum(now.duration - t)
    is_running = now.is_running & (h > _BLOW_UP * t)
    is_running &= torch.linalg.vector_norm(moved, dim=1, keepdim=True) < now.radius
    if limits.length < math.inf:
        length = length * (now.sizes / sizes).amin(1, keepdim=True)
        length = length + (change / sizes).abs().amax(1, keepdim=True)
        is_running &= length < limits.length
    accepted = now.accepted + is_accepted
    stiff = now.stiff if step.is_stiff is None else now.stiff + step.is_stiff[:, None] * is_accepted
    constants = now.number, now.start, now.sense, now.duration, now.radius
    after = _Members(*constants, x, t, h, sizes, length, is_running, accepted, stiff)
    return _Attempt(now, step.changes, is_accepted), after


def _sampled(attempts: list[_Attempt], first: Trajectories) -> Trajectories:
    """The starts, and the collocation polynomial of each accepted step at even fractions of it."""
    tableau = _tableau(first.x.device)
    # The host reads how many steps were accepted, in all and at most.
    rows = torch.cat([each.is_accepted for each in attempts])[:, 0].nonzero()[:, 0]
    number, x, t, h, place = (
        torch.cat([getattr(each.before, name) for each in attempts])[rows]
        for name in ("number", "x", "t", "h", "accepted")
    )
    changes = torch.cat([each.changes for each in attempts], dim=1)[:, rows]
    result = first.padded(1 + SAMPLES_PER_STEP * (int(place.max()) + 1 if len(rows) else 0))
    columns = 1 + SAMPLES_PER_STEP * place + torch.arange(SAMPLES_PER_STEP, device=x.device)
    if len(rows):
        values = x + _across_nodes(tableau.sampled_values, changes)
        slopes = _across_nodes(tableau.sampled_slopes, changes) / h
        result.times[number, columns] = t + h * tableau.fractions
        result.x[number, columns] = values.transpose(0, 1)
        result.velocity[number, columns] = slopes.transpose(0, 1)
    return result


def follow(
    rhs: RightHandSide,
    starts: Tensor,
    limits: Limits,
    parameters: Parameters,
    senses: Tensor | None = None,
) -> tuple[Trajectories, Tensor]:
    """Integrate x' = sense f(x) from states (members, size); senses (members,) of -1 go back.

    Also returns which members could go on, as only the number of steps has stopped them.

    A large system takes explicit steps until a member shows that it is stiff.
    """
    zero = torch.zeros_like(starts[:, :1])
    sense = zero + 1 if senses is None else senses[:, None].to(starts)
    f = _velocity(rhs, parameters, sense)
    first = Trajectories(zero, starts[:, None], f(starts[None]).transpose(0, 1))
    sizes = starts.norm(dim=1, keepdim=True) if limits.sizes is None else limits.sizes
    sizes = sizes.expand_as(starts).clamp_min(1e-100)
    h = (0.1 * sizes / first.velocity[:, 0].abs()).amin(1, keepdim=True)
    is_running = h > 0
    duration, radius = (
        for_each(each, starts)[:, None] for each in (limits.duration, limits.radius)
    )
    h = h.where(is_running, duration).minimum(0.1 * duration)
    h = h.min().expand_as(h) if limits.shares_steps else h
    number, count = torch.arange(len(starts), device=starts.device)[:, None], zero.long()
    constants = number, starts, sense, duration, radius
    now = _Members(*constants, starts, zero, h, sizes, zero, is_running, count, count)
    attempts, is_implicit = [], starts.shape[1] <= _ALWAYS_IMPLICIT
    for done in range(1, limits.steps + 1):
        attempt, now = _attempt(f, now, limits, is_implicit)
        attempts.append(attempt)
        if done % _STEPS_PER_READ:
            continue
        # The host reads which members still run, and whether half of the last steps were stiff.
        if not len(running := now.is_running[:, 0].nonzero()[:, 0]):
            break
        if len(running) < len(now):
            now = now.select(running)
            f = _velocity(rhs, of_members(parameters, now.number[:, 0]), now.sense)
        if not is_implicit:
            is_implicit = bool(now.stiff.max() >= _STEPS_PER_READ // 2)
            now = replace(now, stiff=torch.zeros_like(now.stiff))
    could_go_on = torch.zeros_like(is_running[:, 0])
    could_go_on[now.number[:, 0]] = now.is_running[:, 0]
    return _sampled(attempts, first), could_go_on


def at_times(
    rhs: RightHandSide,
    starts: Tensor,
    times: np.ndarray,
    tolerance: float,
    radius: float | Tensor,
    parameters: Parameters,
    senses: Tensor | None = None,
) -> Tensor:
    """States (members, times, size) at rising times from zero; NaN once a member has stopped."""
    # A little further, so that rounding does not leave the last time out.
    limits = Limits(float(times[-1]) * (1 + 10 * _BLOW_UP), tolerance, radius)
    paths, _ = follow(rhs, starts, limits, parameters, senses)
    return paths.at(torch.tensor(times, dtype=starts.dtype, device=starts.device))
