"""The reference element [0, 1]: Gauss-Lobatto nodes, Gauss points, and matrices between them."""

from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor


def lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The degree + 1 Gauss-Lobatto points on [-1, 1], and weights that sum to one."""
    top = legendre.Legendre.basis(degree)
    inner = top.deriv().roots().real
    inner -= top.deriv()(inner) / top.deriv(2)(inner)
    points = np.r_[-1, (inner - inner[::-1]) / 2, 1]
    return points, 1 / (degree * (degree + 1) * top(points) ** 2)


class Rule:
    """Points of the reference element, with the values and slopes there of its nodal basis."""

    def __init__(
        self, degree: int, points: np.ndarray, weights: np.ndarray, device: torch.device
    ) -> None:
        series = np.linalg.inv(legendre.legvander(lobatto(degree)[0], degree))
        values = legendre.legval(points, series).T
        slopes = 2 * legendre.legval(points, legendre.legder(series)).T
        orders = np.arange(len(points))
        modal = legendre.legvander(points, orders[-1]) * np.sqrt(
            (2 * orders + 1) * weights[:, None]
        )
        self.points, self.weights, self.values, self.slopes, self.series, self.modal = (
            torch.tensor(array, device=device)
            for array in ((points + 1) / 2, weights, values, slopes, series, modal)
        )
        """`series` turns nodal values into Legendre coefficients. The columns of `modal` are the
        normalised Legendre polynomials at the points, times the roots of the weights."""


@lru_cache(maxsize=32)
def gauss_rule(degree: int, device: torch.device) -> Rule:
    """Two more points than an element has unknowns, so that no sawtooth can hide between them."""
    points, weights = legendre.leggauss(degree + 2)
    return Rule(degree, points, weights / 2, device)


@lru_cache(maxsize=32)
def lobatto_rule(degree: int, density: int, device: torch.device) -> Rule:
    """`density` times as many intervals as the nodes have; both edges are among the points."""
    return Rule(degree, *lobatto(density * degree), device)


@lru_cache(maxsize=32)
def _chebyshev_series(degree: int, device: torch.device) -> Tensor:
    vandermonde = chebyshev.chebvander(lobatto(degree)[0], degree)
    return torch.tensor(np.linalg.inv(vandermonde), device=device)


def nodal_basis(degree: int, positions: Tensor) -> Tensor:
    """The weight of each node in the value at positions in [0, 1]: (..., degree + 1)."""
    orders = torch.arange(degree + 1, dtype=positions.dtype, device=positions.device)
    polynomials = ((2 * positions - 1).acos()[..., None] * orders).cos()
    return polynomials @ _chebyshev_series(degree, positions.device)
