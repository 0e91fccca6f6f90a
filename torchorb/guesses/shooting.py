"""Guesses for PDEs, from trajectories that leave the origin along its unstable directions."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import reach
from torchorb.ends.routes import Route
from torchorb.equations.base import VectorField
from torchorb.guesses.approaches import cuts_of
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import SAMPLED_SECTIONS, Samples, through_samples

_TIMES, _TOLERANCE = 160, 1e-3
_FIRST_DISTANCE, _ESCAPE = 0.2, 300  # of the range in which f is linear


@dataclass(frozen=True)
class Shots:
    """Trajectories (count, times, size) in the coordinates of `field`."""

    field: VectorField
    times: np.ndarray
    x: Tensor


def unstable_weights(dimension: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Mixtures of so many directions: both signs of one, a circle in two, else random."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension > 2:
        return random.standard_normal((count, dimension))
    turns = 2 * np.pi * (np.arange(count) + random.random()) / count
    return np.stack([np.cos(turns), np.sin(turns)], axis=1)


def unstable_directions(route: Route, count: int, random: np.random.Generator) -> Tensor:
    """Unit vectors in the unstable subspace."""
    leaving = route.spectra()[0]
    values, vectors = leaving.values[leaving.unstable], leaving.vectors[leaving.unstable]
    basis = np.where((values.imag >= 0)[:, None], vectors.real, vectors.imag)
    weights = unstable_weights(len(basis), count, random)
    # Faster directions start smaller, or they would be all that is ever seen.
    lead = random.uniform(0, 4, (len(weights), 1)) * (values.real / values.real.min() - 1).clip(
        0, 3
    )
    directions = (weights * np.exp(-lead)) @ basis
    return torch.tensor(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def shoot(route: Route, count: int, random: np.random.Generator) -> Shots | None:
    """Integrate from next to the origin; None if it has no unstable direction on this route."""
    if not len(route.spectra()[0].unstable):
        return None
    field, directions = route.field(), unstable_directions(route, count, random)
    rate = abs(route.spectra()[0].values[0])
    linear = min(reach(field, route.origin, v, rate) for v in directions[:2])
    origin, destination = field.adopt(route.origin), field.adopt(route.destination)
    radius = _ESCAPE * linear + 10 * float((destination - origin).norm())
    leaving, arriving = (tail.rate for tail in route.tails())
    times = np.linspace(0, min(12 / leaving + 8 / arriving, 400 * route.time_scale()), _TIMES)
    starts = origin + _FIRST_DISTANCE * linear * directions
    return Shots(field, times, field.integrate(starts, times, _TOLERANCE, radius))


def _distances(shots: Shots, target: Tensor) -> tuple[np.ndarray, Tensor | None]:
    """From each state to the target or, where the route allows it, to its nearest translate.

    In that case, also the shift of that translate.
    """
    field = shots.field
    if not field.shift_axes:
        return (shots.x - field.pack(target)).norm(dim=-1).numpy(), None
    shifts = torch.arange(48).double() / 48
    copies = field.pack(field.space.translate(target, shifts, field.shift_axes[0]))
    nearest = torch.cdist(shots.x.nan_to_num(1e100), copies[None]).min(-1)
    return nearest.values.numpy(), shifts[nearest.indices]


def closest_approaches(
    route: Route, shots: Shots, count: int, sections: int = SAMPLED_SECTIONS
) -> list[Guess]:
    """Guesses made by cutting the trajectories where they come nearest the destination."""
    field, space = shots.field, shots.field.space
    distances, shifts = _distances(shots, route.ends()[1])
    guesses = []
    for _, member, index in cuts_of(distances)[:count]:
        modes, placed = field.unpack(shots.x[member, : index + 1]), route
        if shifts is not None:
            move = space.step(field.shift_axes[0], float(shifts[member, index]))
            placed = replace(route, destination=route.destination.transformed(move))
        # s = 0 is the point farthest from both ends.
        origin, destination = placed.ends()
        away = space.norm(modes - origin) * space.norm(modes - destination)
        times = shots.times[: index + 1] - shots.times[int(away.argmax())]
        guesses.append(through_samples(placed, Samples(times, modes, space.resolution), sections))
    return guesses


def trajectories(route: Route, free: tuple[str, ...], random: np.random.Generator) -> list[Guess]:
    """A `Source`."""
    shots = shoot(route, 16, random)
    return closest_approaches(route, shots, 6) if shots else []
