"""The rightmost eigenvalues of an operator that is too large to form."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from torchorb.errors import InputError
from torchorb.runtime.threads import threads_for

_FIRST_COUNT = 24  # eigenvalues, which grow in number until some are stable
_MAX_RESTARTS = 5000  # of ARPACK, before it is taken not to converge


def leading_pairs(
    apply: Callable[[np.ndarray], np.ndarray], size: int, push: float
) -> tuple[np.ndarray, np.ndarray]:
    """ARPACK, repeated with the known invariant subspace pushed left by `push`.

    One Krylov space holds a single copy of a repeated eigenvalue, and symmetry makes those common;
    the count is complete only when a pass finds nothing that is not stable.
    """
    from scipy.linalg import orth
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    # ARPACK's tolerance is relative, and it loses a null vector; so keep the axis away from zero.
    offset = 0.05 * push
    random = np.random.default_rng(0)
    basis = np.zeros((size, 0))

    def deflated(v: np.ndarray) -> np.ndarray:
        v = v.ravel()
        inside = basis @ (basis.T @ v)
        image = apply(v - inside)
        return image - basis @ (basis.T @ image) - push * inside + offset * v

    def rightmost(count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        operator = LinearOperator((size,) * 2, deflated, dtype=float)
        for extra in (50, 100, 200):
            width = min(3 * count + extra, size)
            options = {"v0": random.standard_normal(size), "ncv": width, "tol": tolerance}
            with suppress(ArpackError):
                values, vectors = eigs(
                    operator, min(count, width - 3), which="LR", maxiter=_MAX_RESTARTS, **options
                )
                # A miscount would go unnoticed, so ARPACK's answer is checked.
                images = operator @ vectors.real + 1j * (operator @ vectors.imag)
                errors = np.linalg.norm(images - vectors * values, axis=0)
                if (
                    errors
                    < 10 * tolerance * (abs(values) + offset) * np.linalg.norm(vectors, axis=0)
                ).all():
                    return values - offset, vectors
        raise InputError(f"the eigenvalues of a state with {size} unknowns do not converge")

    with threads_for(0):  # idle torch threads spin, and would starve ARPACK's
        count = _FIRST_COUNT
        while count:
            values, vectors = rightmost(count, 1e-5)
            basis = orth(np.hstack([basis, vectors.real, vectors.imag]), rcond=1e-5)
            if values.real.min() < 0:
                # A rough look is enough to show that nothing is left near the axis.
                left = rightmost(1, 0.02)[0]
                is_clear = (left.real + 0.02 * abs(left + offset)).max() < 0
                count = 0 if is_clear or values.real.max() < 0 else 8
    values, mixing = np.linalg.eig(basis.T @ np.stack([apply(v) for v in basis.T], axis=1))
    return values, basis @ mixing
