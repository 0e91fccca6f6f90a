"""Eigenvalues and eigenvectors of the Jacobian at an equilibrium."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import VectorField
from torchorb.errors import InputError
from torchorb.linalg.eigen import leading_pairs
from torchorb.runtime.threads import threads_for
from torchorb.spaces.base import Coordinates, Resolved
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Symmetry

DENSE_SIZE = 768
_LARGEST_SECTOR, _AT_ONCE, _SOME_MORE = 2048, 32, 12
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


def _sectors(field: VectorField, x: Tensor) -> list[Coordinates]:
    """The states that are even or odd under each of some symmetries of x. A maps each sector to
    itself. There are none unless all are small enough to be solved densely.
    """
    space, kept = field.space, list(field.symmetries)
    for g in space.stabilizer(field.unpack(x), 1e-9) if space.resolution else ():
        is_new = g.key not in [h.key for h in closure(space.identity, tuple(kept))]
        commutes = all((g @ h).key == (h @ g).key for h in kept)
        if is_new and commutes and type(g) is Symmetry and (g @ g).key == space.identity.key:
            kept.append(g)
    own: list[Any] = kept[len(field.symmetries) :]
    if not own or field.size > _LARGEST_SECTOR * 2 ** len(own):
        return []
    pairs = [(g, Symmetry(g.reflect, g.shift, [-each for each in g.sign])) for g in own]
    sectors = [space.coordinates((*field.symmetries, *c), field.device) for c in product(*pairs)]
    return [each for each in sectors if each.size]


def _blocks_in(
    field: VectorField, x: Tensor, sectors: list[Coordinates]
) -> list[tuple[Tensor, Tensor]]:
    """For each sector, its sparse axes in the field's coordinates, and A in those axes.

    One product serves an axis of every sector.
    """
    bases, probes = [], x.new_zeros(max(each.size for each in sectors), field.size)
    for sector in sectors:
        axes = torch.cat(
            [field.pack(sector.unpack(e)) for e in torch.eye(sector.size).to(x).split(_AT_ONCE)]
        )
        probes[: sector.size] += axes
        bases.append(axes.where(axes.abs() > 1e-10, 0).cpu().to_sparse())
    parts = probes.split(_AT_ONCE)
    along = {n: field.linearize(x.expand(1, n, -1).contiguous()) for n in set(map(len, parts))}
    images = torch.cat([along[len(each)].tangent(each[None])[0] for each in parts]).cpu()
    return [
        (basis, (basis @ images[: len(basis)].T.contiguous()).to(field.precision))
        for basis in bases
    ]


def _eigenpairs(block: Tensor) -> tuple[Tensor, Tensor]:
    """Part by part, where it falls apart, as it does about a uniform state."""
    from scipy.sparse.csgraph import connected_components

    is_linked = block.abs() > 30 * torch.finfo(block.dtype).eps * block.abs().max()
    count, labels = connected_components(is_linked.numpy(), connection="weak")
    values = torch.zeros(len(block), dtype=torch.complex128)
    vectors = values.new_zeros(block.shape)
    for places in (torch.tensor(np.flatnonzero(labels == part)) for part in range(count)):
        with threads_for(len(places) ** 2):
            pairs = torch.linalg.eig(block[places[:, None], places])
        values[places], vectors[places[:, None], places] = (each.to(values) for each in pairs)
    return values, vectors


def _leading_in(basis: Tensor, block: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """All that are not stable and some more, with their vectors as columns."""
    values, vectors = _eigenpairs(block)
    kept = values.real.argsort(descending=True)[: int((values.real > 0).sum()) + _SOME_MORE]
    kept = (values.real >= values.real[kept].min()).nonzero()[:, 0]  # which parts no pair
    return values[kept].numpy(), (basis.t().to(vectors.dtype) @ vectors[:, kept]).numpy()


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
    elif sectors := _sectors(field, x):
        parts = [_leading_in(*each) for each in _blocks_in(field, x, sectors)]
        values, vectors = (np.hstack(each) for each in zip(*parts, strict=True))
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
