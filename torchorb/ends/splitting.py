"""The unstable, neutral and stable directions of a batch of Jacobians or monodromy matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.linalg.subspaces import dominant_subspace
from torchorb.spaces.base import Resolution

_NEUTRAL_MULTIPLIER = 1e-4  # the accuracy of a double one, as a conserved quantity gives
_NEUTRAL_RATE = 1e-6  # of the leading eigenvalues
_DEPENDENT = 1e-6  # of the tangents' size: a smaller singular value adds no direction


class Splitting(NamedTuple):
    """The linearised flow at an end's state, within a subspace. Directions are modes, as rows."""

    values: np.ndarray
    """Eigenvalues, or a cycle's Floquet exponents, by falling real part."""
    neutral: np.ndarray
    trivial: np.ndarray
    """The neutral ones that only move along the end."""
    vectors: Tensor
    """The real and the imaginary parts of the eigenvectors: (2, count, modes)."""
    leaving: Tensor
    """They span the unstable directions."""
    normals: Tensor
    """They span what is normal to the stable directions."""
    resolution: Resolution
    is_exact: bool = True
    """A large state has no left eigenvectors at hand, so its normals are only a stand-in."""


def _trivial(values: np.ndarray, matrices: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Which eigenvalues are those of the matrices on the span of their tangents.

    They cannot be told by their value: under a mirror, a translation has the multiplier -1.
    """
    trivial = np.zeros(values.shape, bool)
    if not tangents.shape[1]:
        return trivial
    _, sizes, spans = np.linalg.svd(tangents, full_matrices=False)
    ranks = (sizes > _DEPENDENT * sizes.sum(1, keepdims=True)).sum(1)
    for rank in np.unique(ranks[ranks > 0]):
        rows = np.flatnonzero(ranks == rank)
        span = spans[rows, :rank]
        for own in np.linalg.eigvals(span @ matrices[rows] @ span.swapaxes(1, 2)).T:
            gaps = np.where(trivial[rows], np.inf, abs(values[rows] - own[:, None]))
            trivial[rows, gaps.argmin(1)] = True
    return trivial


def _leading_subspace(
    matrices: Tensor, ranked: np.ndarray, counts: np.ndarray, by_modulus: bool
) -> Tensor:
    """Rows, of which each member's first `counts` span the subspace of as many eigenvalues.

    `ranked` holds their real parts, or moduli, in falling order.
    """
    size = ranked.shape[1]
    bases = torch.eye(size, dtype=matrices.dtype, device=matrices.device).repeat(len(counts), 1, 1)
    if len(rows := np.flatnonzero((counts > 0) & (counts < size))):
        middle = (ranked[rows, counts[rows] - 1] + ranked[rows, counts[rows]]) / 2
        split, chosen = torch.from_numpy(middle).to(matrices.device), rows.tolist()
        bases[chosen] = dominant_subspace(matrices[chosen], split, by_modulus)
    return bases[:, : counts.max()]


def splittings(
    matrices: Tensor,
    tangents: Tensor,
    periods: np.ndarray | None,
    as_modes: Callable[[Tensor], Tensor],
    resolution: Resolution,
    is_exact: bool = True,
) -> list[Splitting | None]:
    """Of (batch, n, n) Jacobians; or, with `periods`, of monodromy matrices. None if not finite.

    `tangents`, (batch, count, n), are the directions along each end, and may be zero. `as_modes`
    maps the matrices' coordinates to modes of the given resolution. Unless `is_exact`, the matrices
    act within an invariant subspace of a larger state, and have none of its left eigenvectors.
    """
    is_finite = matrices.isfinite().all(2).all(1) & tangents.isfinite().all(2).all(1)
    matrices, tangents = (each.where(is_finite[:, None, None], 0) for each in (matrices, tangents))
    on_host = matrices.cpu().numpy()  # host read: LAPACK's is the only solver for these
    values, vectors = np.linalg.eig(on_host)
    rates = values + 0j
    if periods is not None:
        rates = np.log(np.where(values, rates, 1e-300)) / periods[:, None]
    order = np.lexsort((-rates.imag, -rates.real))
    values, rates = (np.take_along_axis(each, order, 1) for each in (values, rates))
    vectors = np.take_along_axis(vectors.swapaxes(1, 2), order[..., None], 1)

    if periods is None:
        noise, ranked = _NEUTRAL_RATE * abs(rates[:, :10]).max(1, initial=0), values.real
    else:
        noise, ranked = _NEUTRAL_MULTIPLIER / periods, abs(values)
    trivial = _trivial(values, on_host, tangents.cpu().numpy())
    neutral = trivial | (abs(rates.real) <= noise[:, None])
    edge = np.maximum(noise, 1.01 * abs(rates.real * neutral).max(1, initial=0))[:, None]
    unstable, not_stable = (rates.real > edge).sum(1), (rates.real >= -edge).sum(1)

    is_map = periods is not None
    leaving = _leading_subspace(matrices, ranked, unstable, is_map)
    normals = _leading_subspace(matrices.mT if is_exact else matrices, ranked, not_stable, is_map)
    parts = torch.from_numpy(np.concatenate([vectors.real, vectors.imag], axis=1)).to(matrices)
    modes = as_modes(torch.cat([parts, leaving, normals], dim=1)).cpu()
    parts, leaving, normals = modes.split([each.shape[1] for each in (parts, leaving, normals)], 1)
    parts = parts.unflatten(1, (2, values.shape[1]))
    return [
        Splitting(
            rates[row], neutral[row], trivial[row], parts[row], leaving[row, : unstable[row]],
            normals[row, : not_stable[row]], resolution, is_exact,
        )
        if is_usable
        else None
        for row, is_usable in enumerate(is_finite.tolist())
    ]  # fmt: skip
