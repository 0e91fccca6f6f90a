"""Placing the edges of elements: splitting, merging, corners and tails. One curve, on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchorb.meshes.base import Tail, on_ladder

_MOST_PARTS = 4  # an error estimate from a coarse element supports no finer prediction
_MOST_GROWTH = 30  # of a tail whose decay no eigenvalue predicts
_TURN = 1.5 * math.pi  # the phase of an oscillation that one element holds to some four digits
_FIRST_DECAYS = 7
_FIRST_TURNS = 8
_ORDER = 9  # the error in an element goes like this power of its length
_MOST_NEW = 2**15  # more than any mesh may have
_LINEAR_TAIL = 1e-4  # of the extent: this close to an end, its eigenvalue gives the decay


class Cut(NamedTuple):
    """A tail as it lies on a mesh."""

    duration: float
    """From where the curve comes within a tenth of its extent of the end."""
    remainder: float
    """Its largest relative distance from the end over the last quarter of that time."""

    @classmethod
    def of(cls, times: np.ndarray, distances: np.ndarray) -> "Cut":
        start = np.flatnonzero(~(distances < 0.1 * distances.max()))[-1]
        duration = times[-1] - times[start]
        return cls(duration, float(distances[times >= times[-1] - duration / 4].max()))


def split(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Divide each element into so many equal parts."""
    ends = np.r_[0, parts.cumsum()]
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def filled_to_ladder(edges: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Divide the worst elements until their number is on the ladder."""
    spare, parts = on_ladder(len(errors)) - len(errors), np.ones(len(errors), int)
    np.add.at(parts, np.resize(np.argsort(-errors, kind="stable"), spare), 1)
    return split(edges, parts)


def _continued(length: float, duration: float, tail: Tail, first: float) -> np.ndarray:
    """Distances of new edges that cover `duration` beyond an element of the given length.

    A decay needs only elements that double in length; an oscillation needs them all short. Where
    the `first` is bounded for accuracy's sake, that bound eases as the tail decays.
    """
    longest = _TURN / tail.frequency if tail.frequency > tail.rate else np.inf
    distances = [0.0]
    while distances[-1] < duration and len(distances) < _MOST_NEW:
        eased = first * math.exp(min(tail.rate * distances[-1] / _ORDER, 50))
        length = min(2 * length, longest, eased)
        distances.append(distances[-1] + length)
    return np.array(distances[1:])


def _lengthened(
    edges: np.ndarray,
    durations: list[float],
    tails: tuple[Tail, Tail],
    firsts: Sequence[float] = (np.inf, np.inf),
) -> np.ndarray:
    before, after = map(_continued, np.diff(edges)[[0, -1]], durations, tails, firsts)
    return np.r_[edges[0] - before[::-1], edges, edges[-1] + after]


def with_tails(core: np.ndarray, tails: tuple[Tail, Tail]) -> np.ndarray:
    """The edges of a first mesh, from those of a guess's core."""
    durations = [
        min(_FIRST_DECAYS / tail.rate, _FIRST_TURNS * _TURN / tail.frequency)
        if tail.frequency > tail.rate
        else _FIRST_DECAYS / tail.rate
        for tail in tails
    ]
    return _lengthened(core, durations, tails)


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


def _missing_time(cut: Cut, tail: Tail, target: float) -> float:
    """How much longer a tail must be for its remainder to fall below the target."""
    if cut.remainder <= (target := min(target, tail.longest_cut)):
        return 0.0
    excess = 3 * cut.remainder / target
    time = 4 / 3 * math.log(excess) / tail.rate
    if tail.frequency > tail.rate:  # its phase is only as good as the part before it
        time = min(time, 3 * cut.duration)
    return max(time, cut.duration * (min(excess, _MOST_GROWTH) if tail.is_neutral else 0.2))


def _longest_in_tail(cut: Cut, tail: Tail, target: float, degree: int) -> float:
    """The element that holds what is left of a decay to the target, by Chebyshev's error bound."""
    if tail.is_neutral or not min(target, tail.longest_cut) < cut.remainder < _LINEAR_TAIL:
        return np.inf
    share = math.factorial(degree + 1) * target / cut.remainder / 10
    return 4 / math.hypot(tail.rate, tail.frequency) * share ** (1 / (degree + 1))


def mergeable(edges: np.ndarray, excess: np.ndarray, degree: int) -> np.ndarray:
    """Every other inner edge whose two elements would do well as one."""
    lengths = np.diff(edges)
    joint = lengths[:-1] + lengths[1:]
    with np.errstate(over="ignore", invalid="ignore"):
        left, right = (
            excess[part] * (joint / lengths[part]) ** (degree + 1)
            for part in (slice(None, -1), slice(1, None))
        )
    return edges[1:-1][::2][np.maximum(left, right)[::2] < 0.1]


def _through(edges: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Put an edge on each corner, in place of one that is nearly there."""
    after = np.searchsorted(edges, corners).clip(1, len(edges) - 1)
    share = (corners - edges[after - 1]) / (edges[after] - edges[after - 1])
    replaced = np.r_[after[share < 0.2] - 1, after[share > 0.8]]
    inner = replaced[(replaced > 0) & (replaced < len(edges) - 1)]
    return np.union1d(np.delete(edges, inner), corners)


def adapted(
    edges: np.ndarray,
    excess: np.ndarray,
    degree: int,
    corners: np.ndarray,
    cuts: tuple[Cut, Cut],
    tails: tuple[Tail, Tail],
    target: float,
) -> np.ndarray:
    """New edges, given each element's error over the target."""
    excess, middles = np.nan_to_num(excess, nan=np.inf), (edges[1:] + edges[:-1]) / 2
    longest = [_longest_in_tail(*pair, target, degree) for pair in zip(cuts, tails, strict=True)]
    depths = middles - edges[0], edges[-1] - middles
    for cut, depth, length in zip(cuts, depths, longest, strict=True):
        # Pinning the end of a short tail causes a residual that no splitting removes.
        outer = depth < cut.duration / 4
        excess[outer] = np.maximum(
            excess[outer] / max(cut.remainder / target, 1),
            (np.diff(edges)[outer] / length).clip(0, _MOST_PARTS) ** degree,
        )
    parts = np.ceil(excess.clip(1, _MOST_PARTS**degree) ** (1 / degree)).astype(int)
    crossed = np.searchsorted(edges, corners).clip(1, len(parts)) - 1
    parts[crossed] = np.minimum(parts[crossed], 2)
    missing = [_missing_time(cut, tail, target) for cut, tail in zip(cuts, tails, strict=True)]
    finer = split(edges, parts)
    if not any(missing):
        finer = np.setdiff1d(finer, mergeable(edges, excess, degree))
    finer = _lengthened(_through(finer, corners), missing, tails, longest)
    source = (np.searchsorted(edges, (finer[1:] + finer[:-1]) / 2) - 1).clip(0, len(parts) - 1)
    return filled_to_ladder(finer, (excess / parts**degree)[source])
