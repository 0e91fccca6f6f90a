"""Guessing curves at new parameters by polynomials through the curves of solved members.

Curves are combined node by node, and their meshes with them, so all must have one shape. They must
also be nearly in phase: a mixture of curves that are shifted by δ in time errs by O(δ²).
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import torch
from torch import Tensor

from torchorb.meshes.curves import Curves
from torchorb.runtime.batched import by_groups, picked
from torchorb.spaces.base import Space

MOST_NODES = 12
"""Of the solved members, no more than these nearest ones are used."""
HIGHEST_DEGREE, HIGHEST_OF_WITNESSES = 5, 9
"""Beyond these, the error that solves leave is amplified by more than is gained."""
_CONVERGING = 0.3  # the last term of a polynomial, over all of them, that shows it to converge


def _terms(dimensions: int, degree: int) -> int:
    """Without the constant."""
    return comb(dimensions + degree, degree) - 1


def nodes_needed(dimensions: int, degree: int) -> int:
    return min(_terms(dimensions, degree) + max(dimensions, 1), MOST_NODES + 1)


def _monomials(points: np.ndarray, degree: int) -> np.ndarray:
    axes = range(points.shape[1])
    powers = [c for d in range(1, degree + 1) for c in combinations_with_replacement(axes, d)]
    return np.stack([points[:, list(each)].prod(1) for each in powers], axis=1)


def _weights(nodes: np.ndarray, points: np.ndarray, degree: int) -> np.ndarray:
    """Of the polynomial that is exact at the first node, and fits the next few by least squares."""
    weights = np.zeros((len(points), len(nodes)))
    if degree:
        count = _terms(nodes.shape[1], degree) + nodes.shape[1] - 1
        known, wanted = nodes[1 : count + 1] - nodes[0], points - nodes[0]
        reach = abs(known).max() or 1.0
        inverse = np.linalg.pinv(_monomials(known / reach, degree), rcond=1e-8)
        weights[:, 1 : count + 1] = _monomials(wanted / reach, degree) @ inverse
    weights[:, 0] = 1 - weights.sum(1)
    return weights


def phase_of(curves: Curves) -> Tensor:
    """The mean time ∫ s |u'|² ds / ∫ |u'|² ds, which depends smoothly on a curve: (batch,)."""
    trace = curves.mesh.trace(curves.real_modes, 1)
    weights = trace.velocity.square().sum(-1) * trace.weights
    return (weights * trace.times).nan_to_num(0, 0, 0).sum(1) / weights.sum(1)


def in_phase(curves: Sequence[Curves], phases: Tensor, space: Space) -> Curves:
    """Single curves that rest beyond their ends, on the first one's mesh and with its phase."""
    mesh = curves[0].mesh

    def moved(members: list[int]) -> Sequence[Tensor]:
        part = Curves.concatenate(picked(curves, members)).within(space)
        inner = part.at(mesh.times()[:, 1:-1] + (phases[members] - phases[0])[:, None])
        return torch.cat([part.modes[:, :1], inner, part.modes[:, -1:]], dim=1).unbind()

    modes = torch.stack(by_groups([each.shape for each in curves], moved))
    values = torch.cat([each.values for each in curves])
    return Curves(modes, space.resolution, mesh.select([0] * len(curves)), values)


def mixed(weights: np.ndarray, values: Tensor) -> Tensor:
    """(points, nodes) weights applied to (nodes, ...) values; exact where those are all equal."""
    shares = torch.from_numpy(weights).to(values)
    return values[:1] + torch.tensordot(shares, values - values[:1], dims=1)


def interpolated(
    curves: Curves, nodes: np.ndarray, points: np.ndarray, highest: int = HIGHEST_DEGREE
) -> tuple[Curves, np.ndarray]:
    """Curves at (count, dimensions) points, and the weights that gave them.

    The given curves are those at the nodes, the nearest first. Where the polynomials do not
    converge, as across two branches of orbits, a point gets a copy of the first.
    """
    degrees = range(highest + 1 if nodes.size else 1)
    degree = max(each for each in degrees if _terms(nodes.shape[1], each) < len(nodes))
    plain, lower, weights = (
        _weights(nodes, points, each) for each in (0, max(degree - 1, 0), degree)
    )
    flat, values = curves.real_modes.flatten(1), curves.values
    flat = torch.cat(
        [flat / flat[0].norm(), values / values.abs().amax(0).clamp_min(1e-300)], dim=1
    )
    changes = flat - flat[:1]
    gram = (changes @ changes.T).numpy()
    last, whole = (np.einsum("pi,ij,pj->p", w, gram, w) for w in (weights - lower, weights - plain))
    mesh = curves.mesh.combine(lambda part: mixed(weights, part), curves.mesh)
    is_ordered = (mesh.times().diff() > 0).all(1).numpy()
    weights = np.where(((last <= _CONVERGING**2 * whole) & is_ordered)[:, None], weights, plain)
    return curves.combine(lambda part: mixed(weights, part), curves), weights
