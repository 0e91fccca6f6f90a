"""Eigenvalues and eigenvectors of the Jacobian at an equilibrium."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField
from torchorb.errors import InputError
from torchorb.linalg.eigen import leading_pairs
from torchorb.runtime.threads import threads_for
from torchorb.spaces.base import Coordinates, Resolved
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Symmetry

DENSE_SIZE = 768  # coordinates, up to which all eigenvalues are found by a dense solver
# The largest dense block, the products made at once, and the stable eigenvalues that are kept.
_LARGEST_SECTOR, _AT_ONCE, _SOME_MORE = 2048, 32, 12
_ROUGH = 0.1  # of a squared norm; a spike has a third in the finest third, a resolved field none
_ZERO = 1e-8  # of the leading eigenvalues: the accuracy of a double root


class Counts(NamedTuple):
    """How many eigenvalues are of each kind that `Spectrum` lists, and the slowest ones."""

    unstable: int
    stable: int
    centre: int
    null: int
    leaving: complex
    """The unstable eigenvalue of least real part; any number if there is none."""
    arriving: complex
    """Minus the stable one of greatest real part."""


def _counts(values: np.ndarray, neutral: np.ndarray, translations: np.ndarray) -> list[Counts]:
    """For (batch, count) eigenvalues."""
    if not values.shape[1]:
        return [Counts(0, 0, 0, 0, 0j, 0j)] * len(values)
    unstable, stable = (values.real > 0) & ~neutral, (values.real < 0) & ~neutral
    centre, rows = neutral & ~translations, np.arange(len(values))
    null = centre & (abs(values.imag) <= _ZERO * abs(values[:, :10]).max(1, keepdims=True))
    slowest = values[rows, -1 - unstable[:, ::-1].argmax(1)], -values[rows, stable.argmax(1)]
    columns = *(kind.sum(1) for kind in (unstable, stable, centre, null)), *slowest
    return list(map(Counts, *(each.tolist() for each in columns)))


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

    @cached_property
    def counts(self) -> Counts:
        return _counts(self.values[None], self.neutral[None], self.translations[None])[0]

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


def is_unstable_at_grid_scale(found: Spectrum, field: VectorField) -> bool:
    """Whether an unstable eigenvector lives in the finest third of a field's coordinates."""
    wavenumbers = field.coordinates.wavenumbers
    is_fine = wavenumbers > np.quantile(wavenumbers, 2 / 3)
    return bool(((abs(found.vectors[found.unstable][:, is_fine]) ** 2).sum(1) > _ROUGH).any())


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


def _sorted(
    field: VectorField, x: Tensor, values: np.ndarray, columns: np.ndarray
) -> list[Spectrum]:
    """From (batch, count) eigenvalues at (batch, 1, size) states, with their vectors as columns."""
    order, rows = np.lexsort((-values.imag, -values.real)), np.arange(len(values))[:, None]
    values, vectors = (
        values[rows, order].astype(complex),
        columns.swapaxes(1, 2)[rows, order].astype(complex),
    )
    if field.size:
        sizes = abs(vectors)
        leading = (sizes > (1 - 1e-6) * sizes.max(2, keepdims=True)).argmax(2)[..., None]
        largest = np.take_along_axis(vectors, leading, 2)
        vectors *= abs(largest) / largest / np.linalg.norm(vectors, axis=2, keepdims=True)
    # Translating the state changes nothing, but a grid moves that eigenvalue slightly off zero.
    translations = np.zeros(values.shape, bool)
    for axis in field.shift_axes if field.size else ():
        tangents = field.pack(field.space.translation_rate(field.unpack(x), axis)).cpu().numpy()
        lengths = np.linalg.norm(tangents, axis=2)
        is_along = abs(vectors @ tangents.swapaxes(1, 2))[..., 0] > 0.5 * lengths
        nearest = (np.where(is_along, 1, 1e3) * abs(values)).argmin(1)[:, None]
        translations[rows, nearest] |= lengths > 1e-7 * x.norm(dim=2).cpu().numpy()
    is_zero = abs(values.real) <= _ZERO * abs(values[:, :10]).max(1, keepdims=True, initial=0)
    neutral = is_zero | translations
    found = list(map(Spectrum, values, vectors, neutral, translations))
    for each, counts in zip(found, _counts(values, neutral, translations), strict=True):
        each.__dict__["counts"] = counts
    return found


def dense_spectra(field: VectorField, x: Tensor, free: Free = FIXED) -> list[Spectrum | None]:
    """At (batch, 1, size) states; None where f has no finite derivative."""
    if not field.size:
        return [*_sorted(field, x, np.zeros((len(x), 0)), np.zeros((len(x), 0, 0)))]
    jacobians = field.jacobian(x, field.size, free)[:, 0].cpu()
    values, vectors = torch.linalg.eig(jacobians.nan_to_num(0, 0, 0))
    found = _sorted(field, x, values.numpy(), vectors.numpy())
    is_finite = jacobians.isfinite().flatten(1).all(1).tolist()
    return [each if finite else None for each, finite in zip(found, is_finite, strict=True)]


def spectrum(field: VectorField, state: Resolved, dense_size: int = DENSE_SIZE) -> Spectrum:
    """The spectrum within a field's subspace; matrix-free above `dense_size`."""
    x = field.adopt(state)[None, None]
    if field.size <= dense_size:
        if (found := dense_spectra(field, x)[0]) is None:
            raise InputError("f has no finite derivative at a state whose eigenvalues are needed")
        return found
    if sectors := _sectors(field, x):
        parts = [_leading_in(*each) for each in _blocks_in(field, x, sectors)]
        values, vectors = (np.hstack(each) for each in zip(*parts, strict=True))
    else:
        tangent = field.linearize(x).tangent

        def apply(v: np.ndarray) -> np.ndarray:
            return tangent(torch.tensor(v, device=x.device).view_as(x)).cpu().numpy().ravel()

        values, vectors = leading_pairs(apply, field.size, float(field.rates(x).abs().max()))
    return _sorted(field, x, values[None], vectors[None])[0]
