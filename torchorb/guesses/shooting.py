"""Guesses from trajectories that leave the origin along its unstable directions."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import reach
from torchorb.ends.routes import Route
from torchorb.equations.base import FIXED, Free, VectorField
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import SAMPLED_SECTIONS, Samples, through_samples
from torchorb.solvers.steady import polish

_ZOOMS = 4
MAX_TUNED_SIZE = 32


@dataclass(frozen=True)
class Shots:
    """Trajectories (count, times, size) in the coordinates of `field`, which have these units."""

    field: VectorField
    times: np.ndarray
    x: Tensor
    units: Tensor | None
    radius: float
    """At about this distance a trajectory has escaped, and is frozen."""


def unstable_directions(route: Route, count: int, random: np.random.Generator) -> Tensor:
    """Unit vectors in the unstable subspace: both signs of one, a circle in two, else random."""
    leaving = route.spectra()[0]
    values, vectors = leaving.values[leaving.unstable], leaving.vectors[leaving.unstable]
    basis = np.where((values.imag >= 0)[:, None], vectors.real, vectors.imag)
    if len(basis) == 1:
        weights = np.array([[1.0], [-1.0]])
    elif len(basis) == 2:
        turns = 2 * np.pi * (np.arange(count) + random.random()) / count
        weights = np.stack([np.cos(turns), np.sin(turns)], axis=1)
    else:
        weights = random.standard_normal((count, len(basis)))
    # Faster directions start smaller, or they would be all that is ever seen.
    lead = random.uniform(0, 4, (len(weights), 1)) * (values.real / values.real.min() - 1).clip(
        0, 3
    )
    directions = (weights * np.exp(-lead)) @ basis
    return torch.tensor(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def shoot(
    route: Route, count: int, random: np.random.Generator, free: Free = FIXED
) -> Shots | None:
    """Integrate from next to the origin; None if it has no unstable direction on this route.

    With `free`, every direction is tried at each of those parameter values.
    """
    if not len(route.spectra()[0].unstable):
        return None
    field, directions = route.field(), unstable_directions(route, count, random)
    rate = abs(route.spectra()[0].values[0])
    steps = directions * min(reach(field, route.origin, v, rate) for v in directions[:2])
    starts, destination = field.adopt(route.origin)[None], field.adopt(route.destination)
    time_scale = torch.tensor([route.time_scale()], dtype=torch.float64)
    units = field.units(torch.cat([starts, starts + steps])[None], time_scale)
    radius = 300 * float(steps.norm(dim=1).max()) + 10 * float((destination - starts).norm())
    if units is not None:
        units = units[0, 0]
        radius = max(radius, 300 * float(units.norm()))
    if free:
        repeats = len(next(iter(free.values())))
        starts = polish(field, starts.expand(repeats, 1, -1), free)[:, 0]
        free = {name: values.repeat_interleave(len(steps)) for name, values in free.items()}
    leaving, arriving = (tail.rate for tail in route.tails())
    if field.space.resolution:
        duration = min(12 / leaving + 8 / arriving, 400 * route.time_scale())
        times, size, tolerance = np.linspace(0, duration, 160), 0.2, 1e-3
    else:
        times, size, tolerance = np.linspace(0, 20 / leaving + 20 / arriving, 3000), 0.02, 1e-7
    starts = (starts[:, None] + size * steps).flatten(0, 1)
    return Shots(
        field, times, field.integrate(starts, times, tolerance, radius, free), units, radius
    )


def _distances(shots: Shots, target: Tensor) -> tuple[np.ndarray, Tensor | None]:
    """From each state to the target or, where the route allows it, to its nearest translate.

    In that case, also the shift of that translate.
    """
    field = shots.field
    if not field.shift_axes:
        gaps = shots.x - field.pack(target)
        if shots.units is None:
            return gaps.norm(dim=-1).numpy(), None
        # Each component counts against the most that it has been so far. A slow variable may still
        # be far out when the others are back, so low speed counts as nearness too.
        steps = torch.gradient(shots.x, dim=1)[0]
        sizes = [
            (part / part.abs().cummax(1).values.maximum(least * shots.units)).norm(dim=-1)
            for part, least in ((gaps, 1e-3), (steps, 1e-6))
        ]
        is_frozen = gaps.norm(dim=-1).cummax(1).values > 0.5 * shots.radius
        return (sizes[0] * sizes[1]).sqrt().masked_fill(is_frozen, torch.inf).numpy(), None
    shifts = torch.arange(48).double() / 48
    copies = field.pack(field.space.translate(target, shifts, field.shift_axes[0]))
    nearest = torch.cdist(shots.x.nan_to_num(1e100), copies[None]).min(-1)
    return nearest.values.numpy(), shifts[nearest.indices]


def _cuts(distances: np.ndarray) -> list[tuple[float, int, int]]:
    """(score, trajectory, time index) of the approaches to the destination, the best first.

    Of a trajectory's approaches, an earlier one is preferred unless a later one is much closer.
    Every trajectory's best approach comes before any second best.
    """
    cuts: list[tuple[int, tuple[float, int, int]]] = []
    for member, row in enumerate(np.nan_to_num(distances, nan=np.inf)):
        closeness = row / np.maximum.accumulate(np.where(np.isfinite(row), row, 0)).clip(1e-300)
        arrived = np.flatnonzero(closeness < 0.01)
        closeness = closeness[: arrived[0] + 1] if len(arrived) else closeness
        turning = (closeness <= np.r_[closeness[1:], np.inf]) & (
            closeness < np.r_[0, closeness[:-1]]
        )
        best, own = 0.95, []
        for order, index in enumerate(np.flatnonzero(turning & (np.arange(len(turning)) > 3))):
            if closeness[index] < best:
                own.append((closeness[index] * 1.3**order, member, int(index)))
                best = closeness[index] / 2
        cuts += enumerate(sorted(own))
    return [cut for _, cut in sorted(cuts)]


def closest_approaches(
    route: Route, shots: Shots, count: int, sections: int = SAMPLED_SECTIONS
) -> list[Guess]:
    """Guesses made by cutting the trajectories where they come nearest the destination."""
    field, space = shots.field, shots.field.space
    distances, shifts = _distances(shots, route.ends()[1])
    guesses = []
    for _, member, index in _cuts(distances)[:count]:
        modes, placed = field.unpack(shots.x[member, : index + 1]), route
        if shifts is not None:
            shift = np.eye(len(space.resolution))[field.shift_axes[0]] * float(
                shifts[member, index]
            )
            placed = replace(
                route, destination=route.destination.transformed(space.translation(shift))
            )
        # s = 0 is the point farthest from both ends.
        origin, destination = placed.ends()
        away = space.norm(modes - origin) * space.norm(modes - destination)
        times = shots.times[: index + 1] - shots.times[int(away.argmax())]
        guesses.append(through_samples(placed, Samples(times, modes, space.resolution), sections))
    return guesses


def _tuned_approach(route: Route, name: str) -> list[Guess]:
    """Zoom in on the nearby value of one parameter at which a trajectory comes closest.

    Where the origin has one unstable direction, that value decides how long the trajectory
    shadows the orbit before it is thrown off.
    """
    value = route.system.parameters[name]
    width = 0.1 * (abs(value) or 1)
    for _ in range(_ZOOMS):
        values = value + width * torch.linspace(-1, 1, 11, dtype=torch.float64)
        shots = shoot(route, 2, np.random.default_rng(0), {name: values})
        if not shots or not (cuts := _cuts(_distances(shots, route.ends()[1])[0])):
            return []
        value, width = float(values[cuts[0][1] // 2]), width / 5
    assert shots is not None
    return [replace(closest_approaches(route, shots, 1)[0], parameters={name: value})]


def trajectories(route: Route, free: tuple[str, ...], random: np.random.Generator) -> list[Guess]:
    """A `Source`."""
    if not (shots := shoot(route, 16, random)):
        return []
    guesses = closest_approaches(route, shots, 6)
    is_small = not shots.field.space.resolution and shots.field.size <= MAX_TUNED_SIZE
    if is_small and len(free) == 1 and len(route.spectra()[0].unstable) == 1:
        guesses += _tuned_approach(route, free[0])
    return guesses
