"""Legendre series across an interval, and the polynomials that obey conditions at its walls.

The interval is [-1, 1], and the polynomials are scaled to a mean square of one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

# Times the smallest lift; beyond it, as between nearly insulating walls, terms are added.
_LARGEST_LIFT = 100
Condition = tuple[float, ...]
"""The weights of u and of its outward derivatives, on [-1, 1]."""
Conditions = tuple[tuple[Condition, ...], tuple[Condition, ...]]
"""At the low wall, and at the high one."""


def chebyshev_points(count: int) -> np.ndarray:
    """The Chebyshev points, rising from -1 to 1, at which files hold fields."""
    return np.sin(np.pi / 2 * np.linspace(-1, 1, count))


def positions(count: int, length: float, is_wall: bool) -> np.ndarray:
    """The positions of the points in files, along an axis with or without walls."""
    return (
        (chebyshev_points(count) + 1) * length / 2 if is_wall else np.arange(count) * length / count
    )


@lru_cache(maxsize=64)
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre points on [-1, 1], and weights that sum to one."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(count)
    return points, weights / 2


def _scales(count: int) -> np.ndarray:
    return np.sqrt(2 * np.arange(count) + 1.0)


def values_at(points: np.ndarray, count: int) -> np.ndarray:
    """Series -> values: (count, points)."""
    return (legendre.legvander(points, count - 1) * _scales(count)).T


@lru_cache(maxsize=64)
def derivative(count: int) -> np.ndarray:
    """Series -> that of the derivative: (count, count)."""
    gap = np.subtract.outer(np.arange(count), np.arange(count))
    return np.outer(_scales(count), _scales(count)) * ((gap > 0) & (gap % 2 == 1))


@lru_cache(maxsize=256)
def matrix(kind: str, count: int, points: int, device: torch.device) -> Tensor:
    """One of the maps above for tensors, which multiply it from the left.

    For a "derivative" of a series, or of "periodic" values on [-1, 1), `points` is its order.
    """
    if kind == "derivative":
        entries = np.linalg.matrix_power(derivative(count), points)
    elif kind == "periodic":
        numbers = np.arange(count // 2 + 1)
        symbol = (1j * np.pi * numbers * (2 * numbers < count)) ** points
        entries = np.fft.irfft(np.fft.rfft(np.eye(count)) * symbol, count)
    elif kind in ("to_gauss", "from_gauss"):
        nodes, weights = gauss_rule(points)
        entries = values_at(nodes, count)
        if kind == "from_gauss":  # one Newton step on the inverse mends the weights' last digits
            inverse = (entries * weights).T
            entries = inverse + inverse @ (np.eye(count) - entries @ inverse)
    else:
        entries = values_at(chebyshev_points(points), count)
        entries = entries if kind == "to_chebyshev" else np.linalg.inv(entries)
    return torch.tensor(entries, device=device)


def along(values: Tensor, entries: Tensor, axis: int) -> Tensor:
    """Apply a real matrix along the last axis (-1) or the one before it (-2)."""
    if values.is_complex():
        return torch.complex(along(values.real, entries, axis), along(values.imag, entries, axis))
    return values @ entries if axis == -1 else entries.mT @ values


def condition_rows(conditions: Conditions, count: int) -> np.ndarray:
    """What each condition makes of each polynomial: (conditions, count)."""
    degrees, rows = np.arange(count), []
    for side, at_wall in zip((-1.0, 1.0), conditions, strict=True):
        for weights in at_wall:
            row, slope = np.zeros(count), _scales(count) * side**degrees
            for order, weight in enumerate(weights):
                row += weight * slope
                slope = slope * (degrees - order) * (degrees + order + 1) / (2 * order + 2)
            rows.append(row)
    return np.array(rows)


@lru_cache(maxsize=64)
def lifts(conditions: Conditions, is_smallest: bool = False) -> np.ndarray:
    """For each condition, a short series that gives it the value one and the others zero.

    The degree is the least that serves. So where a uniform field meets the conditions, it is the
    lift, and a temperature or a concentration does not change its sign inside. With `is_smallest`
    it is instead the series of least norm, which earlier releases used.
    """
    every = [weights for at_wall in conditions for weights in at_wall]
    count = len(every) + max(map(len, every)) - 1
    rows = condition_rows(conditions, count)
    if is_smallest:
        return np.linalg.pinv(rows).T
    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    least = [np.linalg.svd(unit_rows[:, :n])[1][-1] for n in range(len(every), count + 1)]
    terms = len(every) + int(np.argmax(np.array(least) >= least[-1] / _LARGEST_LIFT))
    return np.pad(np.linalg.pinv(rows[:, :terms]).T, ((0, 0), (0, count - terms)))


class Span(NamedTuple):
    """Rows of series that obey the conditions."""

    series: np.ndarray
    parity: np.ndarray
    """+1 for even and -1 for odd; all +1 where the two walls differ."""


@lru_cache(maxsize=128)
def obeying(conditions: Conditions, count: int) -> Span:
    """Each polynomial with a few of the next added (Shen 1994), so that no digits are lost."""
    rows = condition_rows(conditions, count)
    size, is_symmetric = count - len(rows), conditions[0] == conditions[1]
    series = np.eye(size, count)
    for degree in range(size):
        later = np.arange(degree + 1, degree + 1 + len(rows))[is_symmetric :: 1 + is_symmetric]
        scale = np.maximum(abs(rows[:, later]).max(1, keepdims=True), 1e-300)
        block, right = rows[:, later] / scale, rows[:, degree] / scale[:, 0]
        series[degree, later] = -np.linalg.lstsq(block, right, rcond=1e-14)[0]
    return Span(series, (-1.0 if is_symmetric else 1.0) ** np.arange(size))


def eigenfunctions(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising eigenvalues, and rows that are orthonormal under `mass`.

    The spectrum spans more decades than there are digits, so the inverse problem is solved, which
    gets the smooth functions right. The rough ones are then made orthogonal to those.
    """
    scale = np.diag(stiffness + mass) ** -0.5
    stiffness, mass = (scale[:, None] * each * scale for each in (stiffness, mass))
    import scipy.linalg

    vectors = scipy.linalg.eigh(mass, stiffness + mass)[1][:, ::-1].T
    for _ in range(2):
        vectors /= np.sqrt(np.einsum("ij,ij->i", vectors @ mass, vectors))[:, None]
        lower = np.linalg.cholesky(vectors @ mass @ vectors.T)
        vectors = scipy.linalg.solve_triangular(lower, vectors, lower=True)
    return np.einsum("ij,ij->i", vectors @ stiffness, vectors), vectors * scale


@lru_cache(maxsize=128)
def slope_eigenfunctions(
    conditions: Conditions, count: int, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean squares of the order-th derivatives, and the series that make those diagonal."""
    series = obeying(conditions, count).series
    slopes = series @ np.linalg.matrix_power(derivative(count), order)
    values, vectors = eigenfunctions(slopes @ slopes.T, series @ series.T)
    return values.clip(0), vectors @ series
