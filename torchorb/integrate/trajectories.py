"""An ensemble of trajectories, and the limits within which it is integrated."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchorb.runtime.batched import Batched

Parameters = Mapping[str, Tensor]
"""Those that differ between members, each of shape (members,)."""
RightHandSide = Callable[[Tensor, Parameters], Tensor]
"""f at states (..., members, 1, size)."""


def of_members(parameters: Parameters, members: Tensor) -> Parameters:
    return {name: values[members] for name, values in parameters.items()}


@dataclass(frozen=True)
class Limits:
    """How far and how accurately to integrate. A member stops at the first limit that it meets."""

    duration: float | Tensor
    """One for all, or (members,); so too the radius."""
    tolerance: float
    """The relative error of one step."""
    radius: float | Tensor = math.inf
    """The distance from its start at which a member has escaped."""
    samples: int = 2
    """How many evenly spaced times to report, for an integrator that does not report its steps."""
    sizes: Tensor | None = None
    """(members, size), or what broadcasts to it; by default the norm of the start. The error of a
    component counts against its size, or against how far it has moved if that is more."""
    floor: float = math.inf
    """The error also counts against the component's present magnitude plus this, so that a
    population can fall by many decades and recover."""
    length: float = math.inf
    """Of the path, with each component in units of its size."""
    steps: int = 2000

    @property
    def shares_steps(self) -> bool:
        """Without a radius all members take the same steps, so their differences are smooth."""
        return not isinstance(self.radius, Tensor) and self.radius == math.inf


def for_each(limit: float | Tensor, starts: Tensor) -> Tensor:
    """A limit for each of (members, size) starts: (members,)."""
    return torch.zeros_like(starts[:, 0]) + limit


@dataclass(frozen=True)
class Trajectories(Batched):
    """Each member's samples at its own rising times, followed by NaN."""

    times: Tensor
    """(members, samples)."""
    x: Tensor
    """(members, samples, size)."""
    velocity: Tensor
    """Shaped like x. From ETDRK4 its last axis is empty: stiff modes make f a poor slope."""

    def counts(self) -> Tensor:
        """How many samples each member has; one, if its start is not finite."""
        return self.x.isfinite().all(-1).sum(1).clamp_min(1)

    def sample(self, numbers: Tensor) -> "Trajectories":
        """The samples with the given numbers, (members, count)."""
        members = torch.arange(len(self), device=numbers.device)[:, None]
        return self.combine(lambda part: part[members, numbers], self)

    def last(self) -> "Trajectories":
        return self.sample(self.counts()[:, None] - 1)

    def first(self, count: int) -> "Trajectories":
        return self.combine(lambda part: part[:, :count], self)

    def padded(self, samples: int) -> "Trajectories":
        def with_nan(part: Tensor) -> Tensor:
            shape = len(part), samples - part.shape[1], *part.shape[2:]
            return torch.cat([part, part.new_full(shape, torch.nan)], dim=1)

        return self.combine(with_nan, self)

    def followed_by(self, later: "Trajectories") -> "Trajectories":
        """Each member continued by one that starts, at time zero, in place of its last sample."""
        later = Trajectories(later.times + self.last().times, later.x, later.velocity)
        own, added = self.counts()[:, None] - 1, later.times.shape[1]
        both = self.combine(lambda *parts: torch.cat(parts, dim=1), self, later.padded(added + 1))
        # The host reads the length of the longest result.
        numbers = torch.arange(int((own[:, 0] + later.counts()).max()), device=own.device)
        in_later = self.times.shape[1] + (numbers - own).clamp_max(added)
        return both.sample(torch.where(numbers < own, numbers, in_later))

    def at(self, times: Tensor) -> Tensor:
        """States (members, count, size) at times (count,), by cubic Hermite interpolation.

        They are NaN beyond a member's last sample.
        """
        times = times.expand(len(self), -1).contiguous()
        after = torch.searchsorted(self.times.nan_to_num(torch.inf), times).clamp_min(1)
        longer = self.padded(self.times.shape[1] + 1)
        left, right = longer.sample(after - 1), longer.sample(after)
        h, rise = (right.times - left.times)[..., None], right.x - left.x
        t = (times - left.times)[..., None] / h
        bend = (1 - t) * (h * left.velocity - rise) - t * (h * right.velocity - rise)
        return left.x + t * rise + t * (1 - t) * bend
