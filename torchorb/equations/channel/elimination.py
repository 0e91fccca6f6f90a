"""Eliminating the fine scales of a Jacobian that does not mix some groups of coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import Elimination
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.uploads import constant


def ranks_in(groups: np.ndarray) -> np.ndarray:
    """For each coordinate, how many of its group come before it."""
    ranks = np.zeros_like(groups)
    for group in np.unique(groups):
        ranks[groups == group] = np.arange((groups == group).sum())
    return ranks


def probes_for(groups: np.ndarray, like: Tensor) -> Tensor:
    """Row j holds the j-th coordinate of every group, so that its image gives a column of each."""
    ranks = constant(ranks_in(groups), like.device)
    return (ranks == torch.arange(np.bincount(groups).max(), device=like.device)[:, None]).to(like)


def _block_map(
    blocks: Sequence[Tensor], sources: Sequence[Tensor], targets: Sequence[Tensor]
) -> Linearization:
    """Each block, (batch, source, target), takes a row at its source places to its target ones."""

    def between(first: Sequence[Tensor], last: Sequence[Tensor], matrices: Sequence[Tensor]) -> Any:
        order, back, sizes = (
            torch.cat(list(first)),
            torch.cat(list(last)).argsort(),
            list(map(len, first)),
        )

        def apply(v: Tensor) -> Tensor:
            pairs = zip(v[..., order].split(sizes, -1), matrices, strict=True)
            return torch.cat([part @ matrix for part, matrix in pairs], -1)[..., back]

        return apply

    return Linearization(
        between(sources, targets, blocks), between(targets, sources, [each.mT for each in blocks])
    )


def eliminate(images: Tensor, groups: np.ndarray, count: int) -> Elimination:
    """`images`, (batch, probes, size), are those of `probes_for` under A."""
    feedback = images.new_zeros(len(images), count, count)
    leading, others, inverses, responses = [], [], [], []
    for group in np.unique(groups):
        numbers = np.flatnonzero(groups == group)
        places, cut = constant(numbers, images.device), int((numbers < count).sum())
        transposed, own = images[:, : len(places), places], places[:cut]
        leading.append(own)
        others.append(places[cut:] - count)
        inverses.append(torch.linalg.inv_ex(transposed[:, cut:, cut:]).inverse)
        responses.append(-transposed[:, :cut, cut:] @ inverses[-1])
        feedback[:, own[:, None], own] = (responses[-1] @ transposed[:, cut:, :cut]).mT
    return Elimination(
        _block_map(inverses, others, others),
        _block_map(responses, leading, others),
        feedback[:, None],
    )
