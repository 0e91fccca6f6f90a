"""Test functions: quantities of an ODE's orbit that pass through zero at a branch's special points.

The list is that of Champneys and Kuznetsov, Int. J. Bifurcation Chaos 4 (1994). Each value is a
vector, so that none needs a convention for the sign of an eigenvector: it has changed sign between
two orbits if the two vectors point apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchorb.studies.branches.geometry import Geometry
from torchorb.studies.branches.records import NON_HYPERBOLIC

MAX_FLIP_SIZE = 32  # components; the adjoint equation is integrated with dense matrices
_ROUNDING = 1e-10  # of the leading eigenvalues: a smaller quantity has no sign


class TestFunction(NamedTuple):
    """Values of one quantity can be compared where all of these agree."""

    kind: str
    end: int
    number: int
    """The eigenvalue's, for a non-hyperbolic end; otherwise how many are on that side."""


def _is_loop(geometry: Geometry) -> bool:
    """Also round an angle, or to a symmetric copy."""
    first, last = (each.values for each in geometry.spectra)
    return bool(abs(first - last).max() <= 1e-7 * abs(first).max())


def _of_eigenvalues(geometry: Geometry) -> Iterator[tuple[TestFunction, float]]:
    sides = [geometry.spectra[end].values[geometry.leading(end)] for end in (0, 1)]
    is_loop = _is_loop(geometry) and all(map(len, sides))
    for end in range(2 - is_loop):
        spectrum = geometry.spectra[end]
        for number in np.flatnonzero((spectrum.values.imag >= 0) & ~spectrum.neutral):
            yield TestFunction(NON_HYPERBOLIC, end, int(number)), spectrum.values[number].real
    if is_loop:
        yield TestFunction("neutral saddle", 0, len(sides[0])), sides[0][0].real + sides[1][0].real
    for end, side in enumerate(sides):
        is_real, count = side.imag == 0, len(side)
        if count >= 2 and is_real[0] == is_real[1]:
            gap = ((side[0] - side[1]) ** 2).real / abs(side[0])
            yield TestFunction("double real eigenvalue", end, count), gap
        if count >= 3 and is_real[:3].sum() == 1:
            real, pair = side[:3][is_real[:3]], side[:3][~is_real[:3]]
            yield TestFunction("three leading eigenvalues", end, count), (real[0] - pair[0]).real
        if is_loop and not is_real[0]:
            divergence = 2 * side[0].real + sides[1 - end][0].real
            yield TestFunction("neutrally divergent", end, count), divergence


def _of_tails(geometry: Geometry, error: float) -> Iterator[tuple[TestFunction, np.ndarray]]:
    if any(len(each.centre) for each in geometry.spectra):
        return
    for end in (0, 1):
        leading = geometry.leading(end)
        if len(leading) < 2 or geometry.spectra[end].values[leading[0]].imag:
            continue
        yield TestFunction("orbit flip", end, len(leading)), geometry.tail_amplitude(end, error)
        if not (_is_loop(geometry) and len(geometry.leading(1 - end))):
            continue
        if (amplitude := geometry.adjoint_amplitude(1 - end)) is not None:
            yield TestFunction("inclination flip", end, len(leading)), amplitude


def values_of(
    geometry: Geometry, error: float, tails: bool = True
) -> dict[TestFunction, np.ndarray]:
    """Those that are defined for an orbit with this relative error. Rounding noise is zero."""
    noise = _ROUNDING * abs(geometry.spectra[0].values[:10]).max()
    found = {key: np.array([v * (abs(v) > noise)]) for key, v in _of_eigenvalues(geometry)}
    if tails and geometry.field.size <= MAX_FLIP_SIZE:
        found.update(_of_tails(geometry, error))
    return found
