"""Adding a few unknowns, such as free parameters, to the linear model of a curve's nodes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.linalg.cg import dot
from torchorb.linalg.tridiagonal import inverse_root
from torchorb.solvers.levenberg import Model, Rows

LEAST_CURVATURE = 1e-12
"""Of an unknown, over that with the curve held. Within a family it is a difference of nearly equal
terms, and must stay positive."""


def bordered(
    interior: Model,
    cross: Tensor,
    corner: Tensor,
    downhill: Tensor,
    moved: Callable[[Tensor], Any],
    arclength: tuple[Tensor, Tensor] | None,
) -> Model:
    """Add P unknowns to a model: `cross` is (batch, P, unknowns) and `corner` (batch, P, P).

    `arclength` is the gradient and the value of one more row of the cost. The preconditioner gains
    the directions in which an unknown moves and the curve relaxes after it, scaled by their exact
    curvature, which keeps it positive definite.
    """
    count = corner.shape[-1]

    def normal(z: Tensor) -> Tensor:
        y, q = z[:, :-count].contiguous(), z[:, None, -count:]
        border = y[:, None] @ cross.mT + q @ corner
        image = torch.cat([interior.normal(y) + (q @ cross)[:, 0], border[:, 0]], dim=1)
        return image if arclength is None else image + arclength[0] * dot(arclength[0], z)

    relaxed = torch.stack([-interior.precondition(row.contiguous()) for row in cross.unbind(1)], 1)
    identity = torch.eye(count, dtype=corner.dtype, device=corner.device).expand_as(corner)
    directions = torch.cat([relaxed, identity], dim=-1)
    curvature = directions @ torch.stack([normal(d) for d in directions.unbind(1)], dim=-1)
    directions = inverse_root(curvature + LEAST_CURVATURE * corner * identity) @ directions

    def precondition(r: Tensor) -> Tensor:
        inside = pad(interior.precondition(r[:, :-count].contiguous()), (0, count))
        return inside + (r[:, None] @ directions.mT @ directions)[:, 0]

    downhill = torch.cat([interior.downhill, downhill], dim=1)
    if arclength is not None:
        downhill = downhill - arclength[0] * arclength[1]
    return interior._replace(
        downhill=downhill, normal=normal, precondition=precondition, moved=moved
    )


def bordered_rows(
    interior: Rows, columns: Tensor, size: Tensor, arclength: tuple[Tensor, Tensor] | None
) -> Rows:
    """The same for L itself, with `columns` (batch, P, rows) that have this `size` or none.

    The guess moves each unknown by itself; GMRES pays a few iterations for that.
    """
    count, squares = columns.shape[1], size[:, None] ** 2
    gradient, value = arclength or (columns.new_zeros(len(columns), 1), columns[:, 0, :1] * 0)
    reach = gradient / dot(gradient, gradient).clamp_min(1e-300)

    def apply(z: Tensor) -> Tensor:
        rows = interior.apply(z[:, :-count].contiguous()) + (z[:, None, -count:] @ columns)[:, 0]
        return torch.cat([rows, dot(gradient, z)], dim=1)

    def guess(rows: Tensor, centre: Tensor) -> Tensor:
        own = (rows[:, None, :-1] @ columns.mT)[:, 0] / squares
        inside = interior.guess(rows[:, :-1], centre[:, :-count])
        return torch.cat([inside, own], dim=1).addcmul_(reach, rows[:, -1:])

    return Rows(
        apply,
        lambda z: torch.cat([interior.damped(z[:, :-count]), z[:, -count:]], dim=1),
        guess,
        lambda point: torch.cat([interior.at(point), value], dim=1),
    )
