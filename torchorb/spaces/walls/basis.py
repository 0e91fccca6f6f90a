"""Eigenfunctions of a power of the Laplacian between walls, as a basis for the solvers.

In them the stiff part of a parabolic equation is nearly diagonal. They span all the polynomials
that obey the conditions, so convergence is spectral whatever the equation.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from torchorb.spaces.walls import polynomials
from torchorb.spaces.walls.polynomials import Conditions


class Eigenbasis(NamedTuple):
    """The functions of one component and periodic wavenumber, as rows of Legendre coefficients."""

    series: np.ndarray
    duals: np.ndarray
    """Their products with a series give its orthogonal projection."""
    squares: np.ndarray
    """The mean of |∇φ|² over that of φ²."""
    parities: np.ndarray
    """(functions, axes with walls)."""


@lru_cache(maxsize=2048)
def eigenbasis(
    conditions: tuple[Conditions, ...],
    counts: tuple[int, ...],
    lengths: tuple[float, ...],
    wavenumber: float,
    is_stream: bool,
) -> Eigenbasis:
    """The tuples have one entry for each axis with walls.

    Functions are orthonormal in the mean of φ², or for a streamfunction in that of |∇φ|².
    """
    spans = [polynomials.obeying(*pair) for pair in zip(conditions, counts, strict=True)]
    unit = min(lengths) / 2
    steps = [
        polynomials.derivative(n) * min(lengths) / size
        for n, size in zip(counts, lengths, strict=True)
    ]
    k, power = wavenumber * unit, max(len(at_wall) for each in conditions for at_wall in each)

    def slopes(series: np.ndarray, axis: int) -> np.ndarray:
        fields = np.moveaxis(series.reshape(-1, *counts), axis + 1, -1) @ steps[axis]
        return np.moveaxis(fields, -1, axis + 1).reshape(series.shape)

    def gram(series: np.ndarray, order: int) -> np.ndarray:
        """The Gram matrix of derivatives: Laplacians, and one gradient more at an odd order."""
        for _ in range(order // 2):
            series = sum(
                (slopes(slopes(series, a), a) for a in range(len(counts))), -(k**2) * series
            )
        parts = [k * series, *(slopes(series, a) for a in range(len(counts)))]
        stacked = np.hstack(parts) if order % 2 else series
        return stacked @ stacked.T

    every = reduce(np.kron, (span.series for span in spans))
    parities = np.stack(np.meshgrid(*(s.parity for s in spans), indexing="ij"), -1).reshape(
        len(every), -1
    )
    series = np.zeros_like(every)
    for parity in np.unique(parities, axis=0):
        rows = (parities == parity).all(1)
        vectors = polynomials.eigenfunctions(
            gram(every[rows], power), gram(every[rows], is_stream)
        )[1]
        series[rows] = vectors @ every[rows]
    gradients = [k * series, *(slopes(series, a) for a in range(len(counts)))]
    squares = sum(np.square(each).sum(1) for each in gradients) / np.square(series).sum(1) / unit**2
    if not is_stream:
        return Eigenbasis(series, series, squares, parities)
    duals = k * gradients[0]
    for axis, each in enumerate(gradients[1:]):
        fields = np.moveaxis(each.reshape(-1, *counts), axis + 1, -1) @ steps[axis].T
        duals = duals + np.moveaxis(fields, -1, axis + 1).reshape(series.shape)
    return Eigenbasis(series * unit, duals / unit, squares, parities)
