"""One curve between two ends that may move, cut off where it is next to their marked states."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.motions import Cycle, Motion, Wave
from torchorb.ends.routes import Route
from torchorb.ends.segments import mesh_of
from torchorb.meshes.base import Tail
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import DEGREE, ElementMesh
from torchorb.spaces.base import Space
from torchorb.symmetry.operations import Generators

_TURN = 1.5 * math.pi  # the phase of an oscillation that one element holds to some four digits
_MOST_TAIL_ELEMENTS = 1500


def _element_for(wave: Wave, error: float) -> float:
    """The longest on which a polynomial follows the turning modes to that relative error."""
    space, modes, order = wave.system.space(wave.resolution), wave.shape.modes, DEGREE + 1
    ones = torch.ones_like(modes)
    rates = sum(
        (turns * space.translation_rate(ones, a) for a, turns in enumerate(wave.turns) if turns),
        0 * ones,
    )
    last_term = float(space.norm(modes * (rates.abs() / 4) ** order) / space.norm(modes))
    return (error * math.factorial(order) / (2 * last_term)) ** (1 / order)


def tail_edges(
    end: Motion, tail: Tail, duration: float, first: float, error: float = 1e-6
) -> np.ndarray:
    """Rising distances of new edges, from an end's marked state; for a cycle, whole periods."""
    span = abs(duration)
    if isinstance(end, Cycle):
        own = mesh_of(end.curve).edges[0].numpy()
        places = np.linspace(0, len(own) - 1, max(3, round(len(own) / 3)) + 1)
        lap = np.interp(places, range(len(own)), own)
        lap = (lap if duration > 0 else end.period - lap[::-1])[1:]
        return (lap + end.period * np.arange(round(span / end.period))[:, None]).ravel()
    longest = _TURN / tail.frequency if tail.frequency > tail.rate else np.inf
    if isinstance(end, Wave) and any(end.turns):
        longest = min(longest, _element_for(end, error))
    distances, length = [0.0], first
    while distances[-1] < span:
        length = max(min(2 * length, longest, 4 / tail.rate), span / _MOST_TAIL_ELEMENTS)
        distances.append(distances[-1] + length)
    return np.array(distances[1:]) * span / (distances[-1] or 1)


def settling(
    end: Motion, space: Space, marked: float, time: float, state: Tensor, rate: float
) -> Callable[[Tensor], Tensor]:
    """The end, whose marked state is at one time, plus an offset that decays away from another."""

    def motion(times: Tensor) -> Tensor:
        return space.adopt(end.states(times - marked))

    offset = state - motion(torch.tensor([time], dtype=torch.float64))
    return lambda times: motion(times) + offset * (-rate * (times - time).abs()).exp()[:, None]


@dataclass(frozen=True)
class Span:
    """The curve's values are its free parameters. It has an edge at s = 0, amid its core."""

    curve: Curves
    origin: Motion
    destination: Motion
    symmetries: Generators
    width: float
    """Of its core."""

    @property
    def route(self) -> Route:
        return Route(self.origin, self.destination, self.symmetries)

    def lengthened(self, index: int, duration: float, error: float) -> "Span":
        """At the origin (0) or the destination (-1), by at least that long, and to that error."""
        curve, edges, sense = self.curve, mesh_of(self.curve).edges[0].numpy(), 1 if index else -1
        end, tail = (self.origin, self.destination)[index], self.route.tails()[index]
        moved, duration = end.later(sense * duration)
        outermost = abs(np.diff(edges)[index])
        new = edges[index] + sense * tail_edges(end, tail, duration, outermost, error)
        mesh = ElementMesh.single(np.union1d(edges, new), mesh_of(curve).degree)
        times, space = mesh.times()[0], end.system.space(curve.resolution)
        modes, beyond = curve.at(times[None]), sense * (times - edges[index]) > 0
        path = settling(end, space, edges[index], edges[index], curve.modes[0, index], tail.rate)
        modes[0, beyond] = path(times[beyond])
        longer = replace(self, curve=replace(curve, modes=modes, mesh=mesh))
        return replace(longer, destination=moved) if index else replace(longer, origin=moved)

    def shortened(self, index: int, cut: float) -> "Span":
        """Until that end of the curve is about so far, over its extent, from a marked state."""
        curve, edges, sense = self.curve, mesh_of(self.curve).edges[0].numpy(), 1 if index else -1
        end = (self.origin, self.destination)[index]
        space, depths = end.system.space(curve.resolution), abs(edges[index] - edges)
        depths = end.period * np.arange(abs(edges[index]) // end.period) if end.period else depths
        depths = np.sort(depths[depths < abs(edges[index]) - self.width])
        times = torch.from_numpy(-sense * depths)
        gaps = space.norm(curve.at(edges[index] + times[None])[0] - space.adopt(end.states(times)))
        extent = space.norm(curve.modes[0] - curve.modes[0, 0]).max()
        if (count := int((gaps < cut * extent).cumprod(0).sum())) < 2:
            return self
        moved, duration = end.later(-sense * depths[count - 1])
        last = edges[index] + duration
        is_inside = sense * (last - edges) > np.gradient(edges) / 4
        mesh = ElementMesh.single(np.union1d(edges[is_inside | (edges == 0)], [last]))
        shorter = replace(self, curve=replace(curve, modes=curve.at(mesh.times()), mesh=mesh))
        return replace(shorter, destination=moved) if index else replace(shorter, origin=moved)


def structure_bonus(route: Route) -> int:
    """The conditions that hold by themselves, because of quantities that are conserved."""
    centres = min(len(each.centre) for each in route.spectra())
    return max(centres, route.system.level(route.origin) is not None)


def spare_dimensions(route: Route, free: int) -> int:
    """As `Route.spare_dimensions`, where an end's phase and position add to its manifold."""
    (first, last), axes = route.spectra(), len(route.field().shift_axes)
    leaving = len(first.unstable) + int(first.translations.sum())
    conditions = len(last.unstable) + len(last.centre) - structure_bonus(route)
    return leaving - conditions - 1 - axes + free
