"""A sparse orthonormal basis of the Fourier modes that a set of symmetries leaves unchanged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.uploads import constant
from torchorb.spaces.fields import Action, Pairs, action_terms
from torchorb.spaces.fourier.spectra import Layout
from torchorb.symmetry.operations import Symmetry

_DENSE_ENTRIES = 20_000  # below this one matmul beats gathering several terms
_FEW = 200_000  # products, below which it also beats the calls that copying takes


Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values of a sparse matrix."""


def _as_slice(indices: np.ndarray) -> slice | None:
    steps = np.unique(np.diff(indices))
    is_even = len(steps) == 1 and steps[0] > 0
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0])) if is_even else None


class SparseMap:
    """x -> x @ matrix over the last axis, for a matrix with a few entries in each column."""

    def __init__(
        self,
        entries: Entries,
        shape: tuple[int, int],
        device: torch.device,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        used = np.flatnonzero(abs(entries[2]) > 1e-15)
        rows, columns, values = (each[used[np.argsort(entries[1][used])]] for each in entries)
        self._width, self._dense = shape[1], None
        if shape[0] * shape[1] <= _DENSE_ENTRIES:
            dense = np.zeros(shape)
            dense[rows, columns] = values
            self._dense = constant(dense, device, dtype)
        self._slices = _as_slice(rows), _as_slice(columns)
        self._values = constant(values, device, dtype)
        self._terms: list[tuple[Tensor, Tensor]] = []
        counts = np.bincount(columns, None, shape[1])
        starts = counts.cumsum() - counts
        for term in range(counts.max(initial=0)):
            position = np.where(term < counts, starts + term, 0)
            index = constant(rows[position], device, torch.int64)
            weight = constant(values[position] * (term < counts), device, dtype)
            self._terms.append((index, weight))

    def __call__(self, x: Tensor) -> Tensor:
        if self._dense is not None and (x.numel() * self._width < _FEW or len(self._terms) != 1):
            return x @ self._dense
        if all(self._slices):
            taken = x[..., self._slices[0]] * self._values
            if len(self._values) == self._width:
                return taken
            result = x.new_zeros(*x.shape[:-1], self._width)
            result[..., self._slices[1]] = taken
            return result
        first, *rest = (
            x.gather(-1, index.expand(*x.shape[:-1], -1)).mul_(weight)
            for index, weight in self._terms
        )
        return sum(rest, first)


@dataclass(frozen=True)
class Basis:
    """Maps between coordinates and interleaved real and imaginary parts; |x|² = mean(u²)."""

    embed: SparseMap
    project: SparseMap
    modes: np.ndarray
    """For each coordinate, one of the modes that it moves."""
    entries: Entries
    """Those of `embed`."""


def _real_form(index: np.ndarray, conjugate: np.ndarray, factor: np.ndarray) -> Entries:
    """u -> factor * u[index], with conjugation where flagged, on real and imaginary parts."""
    row, column, flip = 2 * np.arange(len(index)), 2 * index, np.where(conjugate, -1, 1)
    return (
        np.concatenate([row, row, row + 1, row + 1]),
        np.concatenate([column, column + 1, column, column + 1]),
        np.concatenate([factor.real, -flip * factor.imag, factor.imag, flip * factor.real]),
    )


def _blocks(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """For each entry, the least that it is linked to. scipy's graphs take too long to import."""
    labels = np.arange(count)
    while (labels[rows] != labels[columns]).any():
        least = np.minimum(labels[rows], labels[columns])
        np.minimum.at(labels, rows, least)
        np.minimum.at(labels, columns, least)
    return labels


def _fixed_vectors(operations: Sequence[tuple[np.ndarray, ...]], allowed: np.ndarray) -> Entries:
    """Orthonormal vectors, as columns, that several orthogonal maps all leave unchanged.

    The maps mix entries only within small blocks, and a vector is fixed exactly when it is an
    eigenvector of their mean with eigenvalue one.
    """
    rows, columns, values = map(np.concatenate, zip(*operations, strict=True))
    used = allowed[rows] & (abs(values) > 1e-13)
    rows, columns, values = rows[used], columns[used], values[used] / len(operations)
    block = _blocks(rows, columns, len(allowed))
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)[block] * allowed
    found, count, place = [], 0, np.zeros(len(allowed), int)
    for size in np.unique(sizes[allowed]):
        members = order[sizes[order] == size]
        place[members], own = np.arange(len(members)), sizes[rows] == size
        stacked = np.zeros((len(members), size))
        np.add.at(stacked, (place[rows[own]], place[columns[own]] % size), values[own])
        mean = stacked.reshape(-1, size, size)
        gaps, vectors = np.linalg.eigh(2 * np.eye(size) - mean - mean.swapaxes(1, 2))
        which, column = np.nonzero(gaps < 1e-9)
        numbers = np.repeat(count + np.arange(len(which)), size)
        found.append(
            (members.reshape(-1, size)[which].ravel(), numbers, vectors[which, :, column].ravel())
        )
        count += len(which)
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, values


def fixed_basis(
    operations: list[list[Action]],
    kept: np.ndarray,
    keys: tuple[np.ndarray, ...],
    multiplicity: np.ndarray,
    device: torch.device,
) -> Basis:
    """What several operations, each a sum of actions, all fix among the `kept` modes.

    Coordinates are sorted by the `keys` of their modes, the last key first.
    """
    entries = [
        tuple(map(np.concatenate, zip(*starmap(_real_form, terms), strict=True)))
        for terms in operations
    ]
    rows, columns, values = _fixed_vectors(entries, kept.repeat(2))
    mode = rows[np.unique(columns, return_index=True)[1]] // 2
    order = np.lexsort([key[mode] for key in keys])
    columns, mode = np.argsort(order)[columns], mode[order]
    weight, shape = np.sqrt(multiplicity)[rows // 2], (2 * len(kept), len(mode))
    embedding = columns, rows, values / weight
    return Basis(
        embed=SparseMap(embedding, shape[::-1], device),
        project=SparseMap((rows, columns, values * weight), shape, device),
        modes=mode,
        entries=embedding,
    )


@lru_cache(maxsize=256)
def invariant_basis(
    layout: Layout,
    symmetries: tuple[Symmetry, ...],
    highest: tuple[int, ...],
    fixed_means: tuple[int, ...],
    pairs: Pairs,
    device: torch.device,
) -> Basis:
    """The real fields with wavenumbers up to `highest` that every symmetry fixes.

    Being real is one more constraint: on the plane that stores both k and -k, the two entries are
    conjugate. So every embedded spectrum is exactly Hermitian, as cuFFT requires.
    """
    numbers = layout.numbers
    on_plane = numbers[:, -1] == 0
    partner, _ = layout.locate(np.where(on_plane[:, None], -numbers, numbers), layout.component)
    operations = [[(partner, on_plane, np.ones(len(numbers)))]]
    operations += [action_terms(layout, g, pairs) for g in symmetries]
    is_left_out = ~numbers.any(axis=1) & np.isin(layout.component, fixed_means)
    kept = (layout.orders <= highest).all(axis=1) & ~is_left_out
    # This order does not depend on the grid, so a coarser basis is the start of a finer one.
    keys = layout.component, *numbers.T, (numbers**2).sum(axis=1)
    return fixed_basis(operations, kept, keys, layout.multiplicity, device)
