"""Truncated orbits between ends that move: given states, with a tail on each end."""

import math

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.motions import Motion
from torchorb.ends.nearness import nearest
from torchorb.ends.routes import Route
from torchorb.ends.spans import Span, settling, tail_edges
from torchorb.guesses.base import Guess
from torchorb.guesses.distances import distances
from torchorb.guesses.samples import Samples
from torchorb.meshes.curves import Curves, as_real
from torchorb.meshes.elements import ElementMesh
from torchorb.spaces.base import States


def _core_edges(times: np.ndarray, modes: Tensor) -> np.ndarray:
    """About one for each third of a turn, and one at time zero."""
    chords = as_real(modes).diff(dim=0)
    lengths = np.r_[0, chords.norm(dim=1).cumsum(0).numpy()]
    turns = torch.cosine_similarity(chords[1:], chords[:-1], eps=1e-150).clamp(-1, 1).acos()
    count = int(np.clip(float(turns.sum()) / 2.5, 8, 1000))
    share = (times - times[0]) / np.ptp(times) + lengths / lengths[-1]
    edges = np.interp(np.linspace(0, 2, count + 1), share, times)
    edges[1 + abs(edges[1:-1]).argmin()] = 0.0
    return np.unique(edges)


def span_through(
    route: Route, samples: Samples, free: tuple[str, ...], start: float | None = None
) -> Span:
    """Each end is placed where it passes nearest the samples, unless the origin's time is given."""
    from scipy.interpolate import CubicSpline

    origin, destination, system = route.origin, route.destination, route.system
    assert isinstance(origin, Motion) and isinstance(destination, Motion)
    field = system.field(samples.resolution, route.symmetries)
    space, x = field.space, field.adopt(samples)
    away = np.minimum(*(distances(field, end, x) for end in (origin, destination)))
    times = samples.times - samples.times[away[1:-1].argmax() + 1]
    width = np.diff(times)[away[1:] > 0.5 * away.max()].sum() / 2 or np.ptp(times) / 10
    modes, (leaving, arriving) = field.unpack(x), route.tails()
    if start is None:
        origin, start, _ = nearest(origin, States(modes[0], space.resolution))
    destination, phase, _ = nearest(destination, States(modes[-1], space.resolution))
    # Back to the last marked state before the samples, and on to the first one after them.
    origin, back = origin.later(-origin.period * (start < 0))
    destination, ahead = destination.later(
        destination.period * math.ceil(phase / (destination.period or 1))
    )
    first, last = times[0] - start + back, times[-1] - phase + ahead
    head = settling(origin, space, first, times[0], modes[0], leaving.rate)
    tail = settling(destination, space, last, times[-1], modes[-1], arriving.rate)
    spline, core = CubicSpline(times, modes.numpy()), _core_edges(times, modes)

    def path(at: Tensor) -> Tensor:
        states = torch.from_numpy(spline(at.clamp(times[0], times[-1]).numpy()))
        for part, outside in ((head, at < times[0]), (tail, at > times[-1])):
            if outside.any():
                states[outside] = part(at[outside])
        return states

    early = first + tail_edges(origin, leaving, origin.period, 1)
    late = last - tail_edges(destination, arriving, -destination.period, 1)
    gaps = 0.3 * np.diff(core)[[0, -1]]
    parts = [early[early < core[1] - 3 * gaps[0]], core[1:-1], late[late > core[-2] + 3 * gaps[1]]]
    edges = np.unique(np.concatenate([[first, last], *parts]))
    mesh = ElementMesh.following(lambda t: as_real(path(t)), edges, on_ladder=False)
    values = [system.parameters[name] for name in free]
    curve = Curves.single(States(path(mesh.times()[0]), space.resolution), mesh, values)
    return Span(curve, origin, destination, route.symmetries, float(width))


def as_span(guess: Guess, free: tuple[str, ...]) -> Span:
    route, curve = guess.route, guess.on(guess.elements(), guess.resolution, free)
    assert isinstance(route.origin, Motion) and isinstance(route.destination, Motion)
    return Span(curve, route.origin, route.destination, route.symmetries, guess.width)
