"""Ends that stay on a fold of equilibria while parameters change.

With φ and ψ the right and left null vectors of A, a fold solves f = 0 and g = ψᵀ A φ = 0. It then
lasts only where ψᵀ (∂f/∂p) dp = 0, which ties one parameter to the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField, named
from torchorb.runtime import autodiff
from torchorb.runtime.recording import recorded


class FoldModel(NamedTuple):
    """The equations of folds, linearised at states (count, size) and parameters (count, free)."""

    residual: Tensor
    """(f, g): (count, size + 1)."""
    in_state: Tensor
    in_parameters: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def at(
        cls,
        field: VectorField,
        free: tuple[str, ...],
        x: Tensor,
        values: Tensor,
        given: Free = FIXED,
    ) -> "FoldModel":
        """`given` holds any other parameters in which the states differ."""
        blocks = field.jacobian(x[:, None], field.size, {**given, **named(free, values)})[:, 0]
        # The eigenvalue nearest zero is the same in any units, unlike the least singular value.
        left, right = (_nearest_null(each.nan_to_num(0, 0, 0)) for each in (blocks.mT, blocks))
        return cls.between(field, free, torch.cat([x, values], dim=1), left, right, given)

    @classmethod
    def between(
        cls,
        field: VectorField,
        free: tuple[str, ...],
        points: Tensor,
        left: Tensor,
        right: Tensor,
        given: Free = FIXED,
    ) -> "FoldModel":
        """For any vectors ψ and φ, at rows that hold a state and then the parameters."""

        def equations(both: Tensor) -> Tensor:
            at = both[:, None, : field.size]
            f = field.rhs(at, {**given, **named(free, both[:, field.size :])})
            pulled = autodiff.gradient((f[:, 0] * left).sum(), at)[:, 0]
            return torch.cat([f[:, 0], (pulled * right).sum(1, keepdim=True)], dim=1)

        with recorded(), torch.enable_grad():
            both = points.detach().requires_grad_()
            rows = equations(both)
            slopes = [autodiff.gradient(row.sum(), both).detach() for row in rows.unbind(1)]
        in_state, in_parameters = torch.stack(slopes, 1).tensor_split([field.size], dim=-1)
        return cls(rows.detach(), in_state, in_parameters, left, right)

    def unfolding(self, rows: Tensor) -> Tensor:
        """ψᵀ times the rows for f of (count, size + 1, columns): (count, columns)."""
        return (self.left[:, None] @ rows[:, :-1])[:, 0]

    def moves(self, rows: Tensor) -> Tensor:
        """The changes of the states that cancel such rows, whose `unfolding` must be zero."""
        border = torch.nn.functional.pad(self.left, (0, 1))[..., None]
        return -torch.linalg.solve_ex(torch.cat([self.in_state, border], -1), rows)[0][:, :-1]


def _nearest_null(blocks: Tensor) -> Tensor:
    values, vectors = torch.linalg.eig(blocks.cpu())  # host read
    nearest = vectors[torch.arange(len(blocks)), :, values.abs().argmin(1)].real
    return (nearest / nearest.norm(dim=1, keepdim=True)).to(blocks.device)


@dataclass(frozen=True)
class Folds:
    ends: tuple[int, ...]
    """0 for the origin and 1 for the destination."""
    tied: tuple[int, ...]
    """The numbers of the free parameters that follow from the rest; one serves a loop's ends."""

    def _model(
        self, field: VectorField, free: tuple[str, ...], ends: Tensor, values: Tensor, given: Free
    ) -> FoldModel:
        x, count = ends[:, self.ends].flatten(0, 1), len(self.ends)
        given = {name: each.repeat_interleave(count) for name, each in given.items()}
        return FoldModel.at(field, free, x, values.repeat_interleave(count, 0), given)

    def _cancelling(self, model: FoldModel, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Changes of the values (batch, free, columns), and ends (batch, columns, 2, size)."""
        count, (_, size, free) = len(self.ends), model.in_parameters.shape
        slopes, misses = (
            model.unfolding(each).unflatten(0, (-1, count)) for each in (model.in_parameters, rows)
        )
        slopes, changes = slopes[..., self.tied], rows.new_zeros(len(slopes), free, rows.shape[-1])
        changes[:, self.tied] = -torch.linalg.solve_ex(slopes.mT @ slopes, slopes.mT @ misses)[0]
        moves = rows.new_zeros(len(slopes), 2, size - 1, rows.shape[-1])
        rows = rows + model.in_parameters @ changes.repeat_interleave(count, 0)
        moves[:, self.ends] = model.moves(rows).unflatten(0, (-1, count))
        return changes, moves.movedim(-1, 1)

    def settled(
        self,
        field: VectorField,
        free: tuple[str, ...],
        ends: Tensor,
        values: Tensor,
        steps: int,
        given: Free = FIXED,
    ) -> tuple[Tensor, Tensor]:
        """Ends (batch, 2, size) and values (batch, free) after Newton steps onto the folds."""
        for _ in range(steps):
            model = self._model(field, free, ends, values, given)
            changes, moves = self._cancelling(model, model.residual[..., None])
            ends, values = ends + moves[:, 0], values + changes[..., 0]
        return ends, values

    def tangents(
        self,
        field: VectorField,
        free: tuple[str, ...],
        ends: Tensor,
        values: Tensor,
        given: Free = FIXED,
    ) -> tuple[Tensor, Tensor]:
        """For a unit change of each parameter, those of all (batch, free, free), column by column,
        and those of the folds (batch, free, 2, size). Both are zero for a tied parameter.
        """
        model = self._model(field, free, ends, values, given)
        changes, moves = self._cancelling(model, model.in_parameters)
        is_loose = values.new_tensor([index not in self.tied for index in range(len(free))])
        return (changes + torch.diag(is_loose)) * is_loose, moves * is_loose[:, None, None]
