"""Placing the edges of elements: splitting, merging, corners and tails. This is done on the host.

Members need different numbers of elements, so a batch of edges is padded with infinity.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch

from torchorb.meshes.base import Shortfall, Tail, Tails, on_ladder

_MOST_PARTS = 4  # an error estimate from a coarse element supports no finer prediction
_MOST_GROWTH = 30  # of a tail whose decay no eigenvalue predicts
_TURN = 1.5 * math.pi  # the phase of an oscillation that one element holds to some four digits
_FIRST_DECAYS = 7  # e-foldings of a first tail, which then ends 1e-3 from its end
_FIRST_TURNS = 8  # the most elements that a spiral's first tail gets
_ORDER = 9  # the error in an element goes like this power of its length
_MOST_NEW = 2**15  # more than any mesh may have
_LINEAR_TAIL = 1e-4  # of the extent: this close to an end, its eigenvalue gives the decay


def cut_of(times: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For (batch, count) distances from the last state: `Shortfall.tails` and `.durations`."""
    is_out = ~(distances < 0.1 * distances.max(1, keepdims=True))
    durations = times[:, -1] - np.where(is_out, times, -np.inf).max(1)
    is_late = times >= (times[:, -1] - durations / 4)[:, None]
    return np.stack([np.where(is_late, distances, 0).max(1), durations])


def split(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Divide each element of one mesh into so many equal parts."""
    return split_each(edges[None], parts[None])[0]


def _last_edges(edges: np.ndarray, back: int = 0) -> np.ndarray:
    return edges[np.arange(len(edges)), np.isfinite(edges).sum(1) - 1 - back]


def split_each(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The padding has zero parts."""
    members, elements = np.nonzero(parts)
    counts, totals = parts[members, elements], parts.sum(1)
    starts = edges[members, elements]
    steps = (edges[members, elements + 1] - starts) / counts
    numbers = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    finer = np.full((len(edges), totals.max() + 1), np.inf)
    is_start = np.arange(finer.shape[1]) < totals[:, None]
    finer[is_start] = starts.repeat(counts) + numbers * steps.repeat(counts)
    finer[np.arange(len(edges)), totals] = _last_edges(edges)
    return finer


def filled_to_ladder(edges: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Divide the worst elements of each member until their number is on the ladder."""
    exists = np.isfinite(edges[:, 1:])
    counts = exists.sum(1, keepdims=True)
    ranks = np.where(exists, -errors, np.inf).argsort(1, kind="stable").argsort(1)
    each, extra = np.divmod(on_ladder(counts) - counts, counts)
    return split_each(edges, (1 + each + (ranks < extra)) * exists)


def longest_element(tails: Tails) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.where(tails.frequency > tails.rate, _TURN / tails.frequency, np.inf)


def _lengthened(
    edges: np.ndarray, durations: np.ndarray, tails: Tails, firsts: np.ndarray | float = np.inf
) -> np.ndarray:
    """With new elements that cover (batch, 2) durations beyond both ends.

    A decay needs only elements that double in length; an oscillation needs them all short. Where
    the `firsts` are bounded for accuracy's sake, that bound eases as the tail decays.
    """
    outermost = np.stack([edges[:, 0], _last_edges(edges)], 1)
    lengths = abs(outermost - np.stack([edges[:, 1], _last_edges(edges, 1)], 1))
    longest, distances, parts = longest_element(tails), np.zeros_like(lengths), [edges]
    while (is_short := distances < durations).any() and len(parts) < _MOST_NEW:
        eased = firsts * np.exp(np.minimum(tails.rate * distances / _ORDER, 50))
        lengths = np.where(is_short, np.minimum(np.minimum(2 * lengths, longest), eased), 0)
        distances = distances + lengths
        parts.append(np.where(is_short, outermost + distances * [-1, 1], np.inf))
    longer = np.sort(np.hstack(parts))
    return longer[:, : np.isfinite(longer).sum(1).max()]


def with_tails(core: np.ndarray, pair: tuple[Tail, Tail]) -> np.ndarray:
    """The edges of one first mesh, from those of a guess's core."""
    tails = Tails.of([pair])
    durations = np.minimum(_FIRST_DECAYS / tails.rate, _FIRST_TURNS * longest_element(tails))
    return _lengthened(core[None], durations, tails)[0]


def without_blur(
    edges: np.ndarray, core: tuple[float, float], tails: tuple[Tail, Tail]
) -> np.ndarray:
    """Drop the outer elements that are too long for a spiral's turns.

    They would damp it away, and so hide that the tail needs lengthening.
    """
    first, last = (np.diff(edges) * t.frequency * (t.frequency > t.rate) > _TURN for t in tails)
    early = np.flatnonzero(first & (edges[1:] < core[0]))
    late = np.flatnonzero(last & (edges[:-1] > core[1]))
    return edges[early.max(initial=-1) + 1 : late.min(initial=len(edges)) + 1]


def _missing_times(shortfall: Shortfall, tails: Tails, targets: np.ndarray) -> np.ndarray:
    """How much longer each tail must be for its remainder to fall below the target."""
    excess = 3 * shortfall.tails / np.minimum(targets, tails.longest_cut)
    times = 4 / 3 * np.log(excess.clip(1)) / tails.rate
    # The phase of a spiral is only as good as the part before it.
    times = np.minimum(
        times, np.where(tails.frequency > tails.rate, 3 * shortfall.durations, np.inf)
    )
    least = shortfall.durations * np.where(tails.is_neutral, excess.clip(max=_MOST_GROWTH), 0.2)
    return np.where(excess > 3, np.maximum(times, least), 0)


def _longest_in_tails(
    remainders: np.ndarray, tails: Tails, targets: np.ndarray, degree: int
) -> np.ndarray:
    """The element that holds what is left of a decay to the target, by Chebyshev's error bound."""
    share = math.factorial(degree + 1) * targets / remainders.clip(1e-200) / 10
    lengths = 4 / np.hypot(tails.rate, tails.frequency) * share ** (1 / (degree + 1))
    is_decaying = (np.minimum(targets, tails.longest_cut) < remainders) & ~tails.is_neutral
    return np.where(is_decaying & (remainders < _LINEAR_TAIL), lengths, np.inf)


def mergeable(edges: np.ndarray, excess: np.ndarray, degree: int) -> np.ndarray:
    """True at every other inner edge whose two elements would do well as one."""
    lengths, is_spare = np.diff(edges), np.zeros(edges.shape, bool)
    joint = lengths[:, :-1] + lengths[:, 1:]
    with np.errstate(over="ignore", invalid="ignore"):
        left, right = (
            excess[:, part] * (joint / lengths[:, part]) ** (degree + 1)
            for part in (slice(None, -1), slice(1, None))
        )
    is_spare[:, 1:-1:2] = np.maximum(left, right)[:, ::2] < 0.1
    return is_spare


def _through(edges: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Put an edge on each corner, in place of one that is nearly there."""
    after = np.searchsorted(edges, corners).clip(1, len(edges) - 1)
    share = (corners - edges[after - 1]) / (edges[after] - edges[after - 1])
    replaced = np.r_[after[share < 0.2] - 1, after[share > 0.8]]
    inner = replaced[(replaced > 0) & (replaced < len(edges) - 1)]
    return np.union1d(np.delete(edges, inner), corners)


def _through_corners(edges: np.ndarray, corners: Mapping[int, np.ndarray]) -> np.ndarray:
    if not corners:
        return edges
    wider = np.pad(edges, ((0, 0), (0, max(map(len, corners.values())))), constant_values=np.inf)
    for member, times in corners.items():
        own = _through(edges[member, np.isfinite(edges[member])], times)
        wider[member], wider[member, : len(own)] = np.inf, own
    return wider


def adapted(
    edges: np.ndarray,
    degree: int,
    shortfall: Shortfall,
    corners: Mapping[int, np.ndarray],
    tails: Tails,
    targets: np.ndarray,
) -> np.ndarray:
    """New edges, on which each member's shortfall should be below its target, (batch, 1)."""
    excess, lengths = np.nan_to_num(shortfall.cells / targets, nan=np.inf), np.diff(edges)
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    longest = _longest_in_tails(shortfall.tails, tails, targets, degree)
    for end in (0, -1):
        # Pinning the end of a short tail causes a residual that no splitting removes.
        is_outer = abs(middles - edges[:, end, None]) < shortfall.durations[:, end, None] / 4
        own = excess / np.maximum(shortfall.tails[:, end, None] / targets, 1)
        needed = (lengths / longest[:, end, None]).clip(0, _MOST_PARTS) ** degree
        excess = np.where(is_outer, np.maximum(own, needed), excess)
    parts = np.ceil(excess.clip(1, _MOST_PARTS**degree) ** (1 / degree)).astype(int)
    for member, times in corners.items():
        crossed = np.searchsorted(edges[member], times).clip(1, parts.shape[1]) - 1
        parts[member, crossed] = np.minimum(parts[member, crossed], 2)
    missing, finer = _missing_times(shortfall, tails, targets), split_each(edges, parts)
    members, spare = np.nonzero(mergeable(edges, excess, degree) & ~missing.any(1, keepdims=True))
    finer[members, parts.cumsum(1)[members, spare - 1]] = np.inf
    finer = _lengthened(_through_corners(np.sort(finer), corners), missing, tails, longest)
    centres = torch.from_numpy((finer[:, 1:] + finer[:, :-1]) / 2)
    sources = torch.searchsorted(torch.tensor(edges[:, 1:-1]).contiguous(), centres).numpy()
    return filled_to_ladder(finer, np.take_along_axis(excess / parts**degree, sources, 1))
