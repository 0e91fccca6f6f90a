"""Lengthening and shortening the tails of truncated orbits, along the ends that they approach.

Members need different numbers of elements, so a batch of edges is padded with infinity.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.invariant import InvariantSolution, states_at
from torchorb.ends.planes import within_planes
from torchorb.ends.routes import Route
from torchorb.ends.wave import Wave
from torchorb.meshes.base import Tails
from torchorb.meshes.curves import Curves, as_real
from torchorb.meshes.edges import filled_to_ladder, longest_element, split_each
from torchorb.meshes.elements import DEGREE, ElementMesh
from torchorb.runtime.batched import by_groups, picked
from torchorb.spaces.base import Space, stacked

_MOST_NEW = 1500  # elements that one lengthening of a tail adds
_LAP_SLACK = 100  # an element errs by far less than its last term, and a solve refines it further
_MOST_PARTS = 4  # into which an element of a lap is divided
_MOST_DECAYS = 4  # over one element, which then holds the decay to 5e-6 of what is left of it


def ends_of(routes: Sequence[Route]) -> tuple[list[InvariantSolution], list[InvariantSolution]]:
    """The origins and the destinations of truncated routes."""
    return cast(
        tuple[list[InvariantSolution], list[InvariantSolution]],
        ([route.origin for route in routes], [route.destination for route in routes]),
    )


def tails_of(curves: Curves, routes: Sequence[Route]) -> Tails:
    """The slowest rates at both ends; for a curve in an invariant plane, those within the plane."""
    return Tails.of([route.tails() for route in within_planes(routes, curves.modes)])


def _elements_for(waves: Sequence[Wave], space: Space, errors: np.ndarray) -> np.ndarray:
    """The longest on which a polynomial follows each wave's turning modes to a relative error.

    By Chebyshev's bound, a mode with the frequency ω errs by 2 (ω h / 4)ⁿ / n! at order n.
    """
    turns, order = np.array([wave.turns for wave in waves]), DEGREE + 1
    if not turns.any():
        return np.full(len(waves), np.inf)
    modes = stacked(space, [wave.shape for wave in waves])
    ones, axes = torch.ones_like(modes[0]), np.flatnonzero(turns.any(0)).tolist()
    per_turn = torch.stack([space.translation_rate(ones, axis) for axis in axes])
    rates = torch.from_numpy(turns[:, axes]).to(modes) @ per_turn
    last_terms = space.norm(modes * (abs(rates) / 4) ** order) / space.norm(modes)
    return (errors * math.factorial(order) / (2 * last_terms.numpy()).clip(1e-300)) ** (1 / order)


def _doubling(firsts: np.ndarray, longest: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """The distances of edges whose elements double from the `firsts` up to the `longest`."""
    longest = np.maximum(longest, durations / _MOST_NEW)[:, None]
    count = math.ceil((durations / longest[:, 0] + np.log2(longest[:, 0] / firsts).clip(0)).max())
    lengths = np.minimum(firsts[:, None] * 2.0 ** np.arange(1, count + 2).clip(max=200), longest)
    distances = lengths.cumsum(1)
    is_needed = distances - lengths < durations[:, None]
    reached = np.where(is_needed, distances, 0).max(1, keepdims=True).clip(1e-300)
    return np.where(is_needed, distances * durations[:, None] / reached, np.inf)


def _last_laps(depths: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The edges over a curve's outermost period, from their falling distances from its end."""
    lap = np.sort(np.where(depths < periods[:, None], periods[:, None] - depths, np.inf))
    lap = np.pad(lap[:, : np.isfinite(lap).sum(1).max()], ((0, 0), (0, 1)), constant_values=np.inf)
    # An edge at the very start of the lap would leave a sliver.
    lap[:, 0] = np.where(np.isfinite(lap[:, 1]), np.maximum(lap[:, 0], lap[:, 1] / 2), lap[:, 0])
    return lap[:, :-1]


def _holding_cycles(
    lap: np.ndarray, ends: Sequence[InvariantSolution], sense: int, errors: np.ndarray
) -> np.ndarray:
    """With elements divided where they cannot hold the cycles themselves to relative errors.

    A curve may reach a strongly attracting cycle within its last lap, and so miss its sharp parts.
    """
    edges, periods = np.pad(lap, ((0, 0), (1, 0))), np.array([[end.period] for end in ends])
    mesh = ElementMesh(torch.from_numpy(np.minimum(edges, periods)))
    x = as_real(states_at(ends, sense * mesh.times()).modes)
    extents = (x - x[:, :1]).norm(dim=2).amax(1, keepdim=True)
    excess = (mesh.last_terms(x, 1) / extents).numpy() / (_LAP_SLACK * errors[:, None])
    parts = np.ceil(excess ** (1 / DEGREE)).clip(1, _MOST_PARTS).astype(int)
    return split_each(edges, parts * np.isfinite(lap))[:, 1:]


def _new_distances(
    ends: Sequence[InvariantSolution],
    sense: int,
    depths: np.ndarray,
    durations: np.ndarray,
    longest: np.ndarray,
    space: Space,
    errors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the new edges beyond one end of each curve, and how far they reach.

    A cycle's tail grows by whole laps, which repeat the elements of the last one, since those are
    mostly adapted to it already.
    """
    if not ends[0].period:
        waves = cast(Sequence[Wave], ends)
        longest = np.minimum(longest, _elements_for(waves, space, errors))
        return _doubling(depths[:, -2], longest, durations), durations
    periods = np.array([end.period for end in ends])
    lap = _holding_cycles(_last_laps(depths, periods), ends, sense, errors)
    counts = np.minimum(np.ceil(durations / periods), -(-_MOST_NEW // np.isfinite(lap).sum(1)))
    numbers = np.arange(counts.max())
    starts = np.where(numbers < counts[:, None], numbers * periods[:, None], np.inf)
    return (starts[..., None] + lap[:, None]).reshape(len(ends), -1), counts * periods


def _continued(
    curves: Curves,
    mesh: ElementMesh,
    ends: tuple[list[InvariantSolution], list[InvariantSolution]],
    rates: Tensor,
) -> Curves:
    """On a longer mesh, where a curve is its end plus an offset with (batch, 2) rates of decay."""
    times, space = mesh.times(), ends[0][0].system.space(curves.resolution)
    modes, outermost = curves.at(times), cast(ElementMesh, curves.mesh).edges[:, [0, -1]]
    for side, sense in ((0, -1), (1, 1)):
        beyond = (sense * (times - outermost[:, side, None])).clamp_min(0)
        if not (width := int((beyond > 0).sum(1).max())):
            continue
        part = slice(-width, None) if side else slice(width)
        since = torch.nn.functional.pad(beyond[:, part], (1, 0))
        states = space.adopt(states_at(ends[side], sense * since))
        offsets = curves.modes[:, -side, None] - states[:, :1]
        tail = (states + offsets * (-rates[:, side, None] * since).exp()[..., None])[:, 1:]
        modes[:, part] = tail.where(since[:, 1:, None] > 0, modes[:, part])
    return replace(curves, modes=modes, mesh=mesh)


def lengthened(
    curves: Curves, routes: Sequence[Route], durations: np.ndarray, errors: np.ndarray
) -> list[tuple[Curves, Route]]:
    """Each curve with tails that are longer by about (batch, 2) durations, held to its error.

    The ends of its route have their marked states where the new tails stop. At each side, either
    all ends are cycles or none is.
    """
    edges, ends = cast(ElementMesh, curves.mesh).edges.numpy(), ends_of(routes)
    tails = tails_of(curves, routes)
    longest = np.minimum(longest_element(tails), _MOST_DECAYS / tails.rate)
    space, parts, moved = routes[0].system.space(curves.resolution), [edges], []
    for side, sense in ((0, -1), (1, 1)):
        outermost = edges[:, -side, None]
        depths = abs(edges - outermost)[:, ::sense]
        distances, reaches = _new_distances(
            ends[side], sense, depths, durations[:, side], longest[:, side], space, errors
        )
        parts.append(np.where(np.isfinite(distances), outermost + sense * distances, np.inf))
        pairs = zip(ends[side], (sense * reaches).tolist(), strict=True)
        moved.append([end.later(time)[0] if time else end for end, time in pairs])
    longer = np.sort(np.hstack(parts))
    with np.errstate(invalid="ignore"):  # the padding has no length
        longer = filled_to_ladder(longer, np.diff(longer))
    counts = np.isfinite(longer).sum(1).tolist()

    def continued(members: list[int]) -> list[Curves]:
        mesh = ElementMesh(torch.from_numpy(longer[members, : counts[members[0]]]))
        own = picked(ends[0], members), picked(ends[1], members)
        rates = torch.from_numpy(tails.rate[members])
        return _continued(curves.select(members), mesh, own, rates).apart()

    new_routes = map(Route, *moved, [route.symmetries for route in routes])
    return list(zip(by_groups(counts, continued), new_routes, strict=True))


def _shortened(
    curve: Curves, end: InvariantSolution, side: int, cut: float, width: float
) -> tuple[Curves, InvariantSolution]:
    edges, sense = cast(ElementMesh, curve.mesh).edges[0].numpy(), 2 * side - 1
    space, outermost = end.system.space(curve.resolution), edges[-side]
    depths = abs(outermost - edges)
    if end.period:
        depths = end.period * np.arange(abs(outermost) // end.period)
    depths = np.sort(depths[depths < abs(outermost) - width])
    times = torch.from_numpy(-sense * depths)
    gaps = space.norm(curve.at(outermost + times[None])[0] - space.adopt(end.states(times)))
    extent = space.norm(curve.modes[0] - curve.modes[0, 0]).max()
    if (count := int((gaps < cut * extent).cumprod(0).sum())) < 2:
        return curve, end
    moved, duration = end.later(-sense * depths[count - 1])
    last = outermost + duration
    is_inside = sense * (last - edges) > np.gradient(edges) / 4  # nearer ones leave slivers
    mesh = ElementMesh.single(np.union1d(edges[is_inside | (edges == 0)], [last]))
    return replace(curve, modes=curve.at(mesh.times()), mesh=mesh), moved


def shortened(curve: Curves, route: Route, cut: float, width: float) -> tuple[Curves, Route]:
    """A single curve that stops about `cut` times its extent from each end's marked state.

    A cycle's tail loses whole laps. The core, within `width` of s = 0, stays.
    """
    (origin,), (destination,) = ends_of([route])
    curve, origin = _shortened(curve, origin, 0, cut, width)
    curve, destination = _shortened(curve, destination, 1, cut, width)
    return curve, Route(origin, destination, route.symmetries)
