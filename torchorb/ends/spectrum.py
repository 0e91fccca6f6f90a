"""Eigenvalues and eigenvectors of the Jacobian at an equilibrium."""

from dataclasses import dataclass

import numpy as np
import torch

from torchorb.equations.base import VectorField
from torchorb.errors import InputError
from torchorb.linalg.eigen import leading_pairs
from torchorb.spaces.base import Resolved

DENSE_SIZE = 768
_ZERO = 1e-8  # of the leading eigenvalues: the accuracy of a double root


@dataclass(frozen=True)
class Spectrum:
    """Eigenpairs by falling real part: all of them, or for a large state the leading ones."""

    values: np.ndarray
    vectors: np.ndarray
    """Unit eigenvectors in the coordinates of the field, one per row."""
    neutral: np.ndarray
    """True where the real part is zero to the accuracy at hand."""
    translations: np.ndarray
    """True for the neutral directions that only translate the state."""

    @property
    def unstable(self) -> np.ndarray:
        return np.flatnonzero((self.values.real > 0) & ~self.neutral)

    @property
    def stable(self) -> np.ndarray:
        return np.flatnonzero((self.values.real < 0) & ~self.neutral)

    @property
    def centre(self) -> np.ndarray:
        """The neutral directions that no symmetry accounts for."""
        return np.flatnonzero(self.neutral & ~self.translations)

    @property
    def null(self) -> np.ndarray:
        """Those of them that do not oscillate: a line of equilibria, or a multiple root."""
        frequencies = abs(self.values[self.centre].imag)
        return self.centre[frequencies <= _ZERO * abs(self.values[:10]).max(initial=0)]


def spectrum(field: VectorField, state: Resolved, dense_size: int = DENSE_SIZE) -> Spectrum:
    """The spectrum within a field's subspace; matrix-free above `dense_size`."""
    x = field.adopt(state)[None, None]
    if field.size == 0:
        values, vectors = np.zeros(0, complex), np.zeros((0, 0), complex)
    elif field.size <= dense_size:
        jacobian = field.jacobian(x, field.size)[0, 0].cpu()
        if not jacobian.isfinite().all():
            raise InputError("f has no finite derivative at a state; give a start with --from")
        pairs = torch.linalg.eig(jacobian)
        values, vectors = pairs.eigenvalues.numpy(), pairs.eigenvectors.numpy()
    else:
        tangent = field.linearize(x).tangent

        def apply(v: np.ndarray) -> np.ndarray:
            return tangent(torch.tensor(v, device=x.device).view_as(x)).cpu().numpy().ravel()

        values, vectors = leading_pairs(apply, field.size, float(field.rates(x).abs().max()))
    order = np.lexsort((-values.imag, -values.real))
    values, vectors = values[order].astype(complex), vectors.T[order].astype(complex)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    for vector in vectors:
        largest = vector[(abs(vector) > (1 - 1e-6) * abs(vector).max()).argmax()]
        vector *= abs(largest) / largest
    # Translating the state changes nothing, but a grid moves that eigenvalue slightly off zero.
    translations = np.zeros(len(values), bool)
    for axis in field.shift_axes:
        slide = (
            field.pack(field.space.translation_rate(field.space.adopt(state), axis)).cpu().numpy()
        )
        if np.linalg.norm(slide) > 1e-7 * float(x.norm()):
            along = abs(vectors @ slide) > 0.5 * np.linalg.norm(slide)
            translations[np.argmin(np.where(along, 1, 1e3) * abs(values))] = True
    neutral = abs(values.real) <= _ZERO * abs(values[:10]).max(initial=0)
    return Spectrum(values, vectors, neutral | translations, translations)
