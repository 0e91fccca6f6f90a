"""Derivatives of a right-hand side by reverse-mode autograd."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchorb.runtime.recording import recorded


class Linearization(NamedTuple):
    """The maps v -> A v and r -> Aᵀ r, where A is the Jacobian of f at given states."""

    tangent: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]


def _pull_back(output: Tensor, source: Tensor, vector: Tensor, again: bool = False) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(source)
    # Passing the vector to autograd instead would import sympy, which takes most of a second.
    with recorded(), torch.enable_grad():
        product = (output * vector).sum()
        return torch.autograd.grad(
            product, source, retain_graph=True, create_graph=again, materialize_grads=True
        )[0]


def gradient(total: Tensor, source: Tensor) -> Tensor:
    """The gradient of a scalar function, recorded so that it can be differentiated again."""
    return _pull_back(total, source, torch.ones_like(total), again=True)


def linearize(function: Callable[[Tensor], Tensor], at: Tensor) -> Linearization:
    """Record `function` once; the tangent is the adjoint of the adjoint.

    Forward mode would evaluate the function again in every product.
    """
    with recorded(), torch.enable_grad():
        source = at.detach().requires_grad_()
        output = function(source)

    @cache
    def recorded_adjoint() -> tuple[Tensor, Tensor]:
        probe = torch.zeros_like(output, requires_grad=True)
        return _pull_back(output, source, probe, again=True), probe

    return Linearization(
        tangent=lambda v: _pull_back(*recorded_adjoint(), v),
        adjoint=lambda r: _pull_back(output, source, r),
    )


def jacobian_rows(function: Callable[[Tensor], Tensor], at: Tensor, rows: Tensor) -> Tensor:
    """rows @ A at every state: (count, size) and (..., size) -> (count, ..., size)."""
    copies = at.expand(len(rows), *at.shape).contiguous()
    vectors = rows.view(len(rows), *[1] * (at.ndim - 1), -1).expand_as(copies)
    return linearize(function, copies).adjoint(vectors)
