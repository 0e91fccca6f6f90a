"""Truncated orbits between ends that move: given states, with a tail on each end."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.nearness import nearest
from torchorb.ends.planes import within_planes
from torchorb.ends.routes import Route
from torchorb.guesses.base import Guess
from torchorb.guesses.distances import distances
from torchorb.guesses.samples import Samples
from torchorb.integrate.radau import SAMPLES_PER_STEP
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves, as_real
from torchorb.meshes.elements import ElementMesh
from torchorb.spaces.base import Space, States

_SAMPLES_PER_ELEMENT = 2 * SAMPLES_PER_STEP  # an element of degree 8 holds two steps of order 10
_BLEND_WIDTHS, _BLEND_SAMPLES = 3, 121  # to where a tanh is within 0.5 % of its limits


def _core_edges(times: np.ndarray, modes: Tensor, are_steps: bool) -> np.ndarray:
    """About one for each third of a turn, and one at time zero.

    If the times follow an integrator's own steps, so do the edges, since those resolve any jump.
    """
    chords = as_real(modes).diff(dim=0)
    lengths = np.r_[0, chords.norm(dim=1).cumsum(0).numpy()]
    turns = torch.cosine_similarity(chords[1:], chords[:-1], eps=1e-150).clamp(-1, 1).acos()
    count = int(np.clip(float(turns.sum()) / 2.5, 8, 1000))
    share = (times - times[0]) / np.ptp(times) + lengths / lengths[-1]
    edges = np.interp(np.linspace(0, 2, count + 1), share, times)
    if are_steps:
        places = np.linspace(0, len(times) - 1, max(count, len(times) // _SAMPLES_PER_ELEMENT) + 1)
        edges = np.interp(places, range(len(times)), times)
    edges[1 + abs(edges[1:-1]).argmin()] = 0.0
    return np.unique(edges)


def _lap_edges(end: InvariantSolution, is_backward: bool) -> np.ndarray:
    """Rising distances from a cycle's marked state, for a third as many elements as it has."""
    if not isinstance(end, Cycle):
        return np.zeros(0)
    own = mesh_of(end.curve).edges[0].numpy()
    places = np.linspace(0, len(own) - 1, max(3, round(len(own) / 3)) + 1)
    lap = np.interp(places, range(len(own)), own)
    return (end.period - lap[::-1] if is_backward else lap)[1:]


def _settling(
    end: InvariantSolution, space: Space, marked: float, time: float, state: Tensor, rate: float
) -> Callable[[Tensor], Tensor]:
    """The end, whose marked state is at one time, plus an offset that decays away from another."""

    def motion(times: Tensor) -> Tensor:
        return space.adopt(end.states(times - marked))

    offset = state - motion(torch.tensor([time], dtype=torch.float64))
    return lambda times: motion(times) + offset * (-rate * (times - time).abs()).exp()[:, None]


def truncated_guess(route: Route, samples: Samples, start: float | None = None) -> Guess:
    """Each end is placed where it passes nearest the samples, unless the origin's time is given."""
    from scipy.interpolate import CubicSpline

    origin, destination, system = route.origin, route.destination, route.system
    assert isinstance(origin, InvariantSolution) and isinstance(destination, InvariantSolution)
    field = system.field(samples.resolution, route.symmetries)
    space, x = field.space, field.adopt(samples)
    away = np.minimum(*(distances(field, end, x) for end in (origin, destination)))
    times = samples.times - samples.times[away[1:-1].argmax() + 1]
    width = np.diff(times)[away[1:] > 0.5 * away.max()].sum() / 2 or np.ptp(times) / 10
    modes = field.unpack(x)
    leaving, arriving = within_planes([route], modes[None])[0].tails()
    if start is None:
        origin, start, _ = nearest(origin, States(modes[0], space.resolution))
    destination, phase, _ = nearest(destination, States(modes[-1], space.resolution))
    # Back to the last marked state before the samples, and on to the first one after them.
    origin, back = origin.later(-origin.period * (start < 0))
    destination, ahead = destination.later(
        destination.period * math.ceil(phase / (destination.period or 1))
    )
    first, last = times[0] - start + back, times[-1] - phase + ahead
    head = _settling(origin, space, first, times[0], modes[0], leaving.rate)
    tail = _settling(destination, space, last, times[-1], modes[-1], arriving.rate)
    spline = CubicSpline(times, modes.numpy())
    core = _core_edges(times, modes, are_steps=samples.slopes is not None)

    def path(at: Tensor) -> Tensor:
        states = torch.from_numpy(spline(at.clamp(times[0], times[-1]).numpy()))
        for part, outside in ((head, at < times[0]), (tail, at > times[-1])):
            if outside.any():
                states[outside] = part(at[outside])
        return states

    early = first + _lap_edges(origin, is_backward=False)
    late = last - _lap_edges(destination, is_backward=True)
    gaps = 0.3 * np.diff(core)[[0, -1]]
    parts = [early[early < core[1] - 3 * gaps[0]], core[1:-1], late[late > core[-2] + 3 * gaps[1]]]
    edges = np.unique(np.concatenate([[first, last], *parts]))
    mesh = ElementMesh.following(lambda t: as_real(path(t)), edges, on_ladder=False)
    curve = Curves.single(States(path(mesh.times()[0]), space.resolution), mesh)
    return Guess.stored(Route(origin, destination, route.symmetries), curve, float(width))


def truncated_blend(route: Route, bump: States | None = None, phase: float = 0.0) -> Guess:
    """A tanh blend of the ends as they move, the destination a share of its period ahead."""
    origin, destination, space = route.origin, route.destination, route.system.space()
    assert isinstance(origin, InvariantSolution) and isinstance(destination, InvariantSolution)
    width = max(origin.period, destination.period, 1 / route.tails()[0].rate) / 2
    t = torch.linspace(-_BLEND_WIDTHS, _BLEND_WIDTHS, _BLEND_SAMPLES, dtype=torch.float64)
    first = space.adopt(origin.states(width * t))
    last = space.adopt(destination.states(width * t + phase * destination.period))
    modes = first + (last - first) * (1 + t.tanh()[:, None]) / 2
    if bump is not None:
        modes += (-(t**2)).exp()[:, None] * space.adopt(bump)
    samples = Samples(width * t.numpy(), modes, space.resolution)
    return replace(truncated_guess(route, samples), is_near=False)
