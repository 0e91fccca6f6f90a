"""Telling the roots of f from states where a rate has only faded below rounding.

Such states pass any local test, since in floating point they lie on a line of equilibria. But for
an analytic f a true line never ends by degrees, and a row that is zero on an open set is zero
everywhere. So these tests look further afield.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, VectorField
from torchorb.linalg.tridiagonal import inverse_root
from torchorb.solvers.root_error import (
    FAR,
    NEAR,
    SOLVED,
    own_scales,
    random_directions,
    state_scales,
    two_sided_growth,
)

_AROUND = 1e-2  # of a state's scale: a fourfold root still shows above `_FLAT` at this distance
_FLAT = 10 * SOLVED  # of a field's row: an accepted residual that only fades changes by less
_SUBNORMAL = 1e-290  # a row that changes by less has begun to lose its digits to underflow
_SIZES = np.logspace(-3, 3, 7)  # of the states that show whether a row is zero everywhere
_LARGEST = 64  # components, up to which valleys are followed; each point costs dense solves
_FAINT = 1e-6  # relative: a residual from `SOLVED` to this is neither rounding nor a plain miss
_MOVING = 1e-4  # of the largest entry of a null vector; exp(v) moves at most 745 times as fast as v
_ISOLATED = 1e3  # times its own residual, which an isolated root has on both sides along its valley
_POINTS, _DECADES = 16, 20  # along each half of a valley; the inward one goes so far below one too
_ROUNDS = 5  # which narrow the end of a valley down to 0.1 % of a component
_ROUNDING = 1e-15  # a relative residual that no step can lower
_UNDERFLOW = 1e-150  # stands for terms that are zero, so that a rate leaves underflow by degrees
_STEPS, _RIDGE = 8, 1e-12  # of the Gauss-Newton method that finds a valley's floor


def _is_on_plateau(
    field: VectorField, x: Tensor, f: Tensor, extent: Tensor, size: Tensor
) -> Tensor:
    """Whether some row of f is zero all around each state, but not everywhere.

    The rows of a field share their rounding, so they count as zero below `_FLAT`.
    """
    floor, scales, smooth = 0.0, own_scales(x, extent), np.ones(field.size)
    if field.space.resolution:
        smooth = 1 / (1 + field.coordinates.wavenumbers) ** 2
        floor, scales = _FLAT, extent * x.new_tensor(smooth)
    growth = two_sided_growth(field, x, f, _AROUND * scales, FIXED)
    is_level = (growth <= floor * size) | (growth < _SUBNORMAL)
    # A plateau may end where another factor overflows, and f is then undefined in some directions.
    is_flat = (is_level | growth.isnan()).all(1) & is_level.any(1)
    is_flat &= x.any(-1)  # zero has no size, and so no surroundings
    if is_flat.any():  # host read
        sizes = x.new_tensor(np.outer(_SIZES, smooth))
        states = (sizes[:, None] * random_directions(field.size, x.device)).flatten(0, 1)[:, None]
        elsewhere = (field.rhs(states) * field.balance(states)[0]).abs().nan_to_num(0, 0)
        is_flat &= (elsewhere > floor * elsewhere.amax(-1, keepdim=True)).any(0)
    return is_flat.any(1)


def _null_components(
    field: VectorField, x: Tensor, f: Tensor, extent: Tensor, size: Tensor
) -> tuple[Tensor, Tensor]:
    """Which components move along a null vector of the Jacobian, and which could as well be zero.

    Both are (batch, size). Each component is measured by its own size, unless it has none.
    """
    without = field.rhs(x * (1 - torch.eye(field.size, dtype=x.dtype, device=x.device)))
    is_zero = (x.abs() <= NEAR * extent) & ((without - f).abs() <= NEAR * size).all(-1)[:, None]
    scaled = field.jacobian(x, field.size)[:, 0] * extent.where(is_zero, x.abs())
    scaled = (scaled / scaled.abs().sum(-1, keepdim=True)).nan_to_num(0, 0, 0)
    _, values, vectors = (each.to(x) for each in torch.linalg.svd(scaled.cpu()))
    weights = (vectors.abs() * (values < _FAINT)[..., None]).amax(1)
    return (weights > _MOVING) & ~is_zero[:, 0], is_zero[:, 0]


class _Floor(NamedTuple):
    """Points on the floor of a valley."""

    x: Tensor
    """(batch, points, size)."""
    residuals: Tensor
    """|f| there."""
    errors: Tensor
    """(batch, points): the residual relative to the terms of f; infinite if no floor was found."""


def _floor(field: VectorField, x: Tensor, is_held: Tensor, factors: Tensor) -> _Floor:
    """Multiply one component of each (batch, 1, size) state by (batch, points) factors, and
    minimise |f| over the others.
    """
    y = x * torch.where(is_held, factors[..., None], 1.0)
    errors = torch.full_like(factors, torch.inf)
    for _ in range(_STEPS):
        f, jacobian, before = field.rhs(y), field.jacobian(y, field.size), errors
        jacobian = jacobian.nan_to_num(0, 0, 0)  # autograd gives 0 ∞ on a saturated logistic curve
        others = jacobian * ~is_held[:, None]
        rows, columns = field.balance(y, FIXED, others)
        terms = (jacobian * y[..., None, :]).abs().sum(-1) + _UNDERFLOW
        errors = (rows * f).abs().amax(-1) / (rows * terms).amax(-1)
        # Only a residual that further steps do not lower belongs to the valley.
        is_settled = (errors < _ROUNDING) | ~((errors - before).abs() > 0.01 * errors)
        if is_settled.all():  # host read
            break
        scaled = (rows[..., None] * others * columns[..., None, :]).nan_to_num(0, 0, 0)
        gram = (scaled.mT @ scaled).flatten(0, 1)
        gram.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
        root = inverse_root(gram).view_as(scaled)
        y = y - columns * ((rows * f)[..., None, :] @ scaled @ root.mT @ root)[..., 0, :]
    is_found = (is_settled | (errors < SOLVED)) & errors.isfinite()
    return _Floor(y, f.abs(), errors.where(is_found, torch.inf))


def _ends_by_degrees(field: VectorField, x: Tensor, is_held: Tensor, decades: Tensor) -> Tensor:
    """Whether the residual rises gradually from rounding, as one component grows by these decades.

    Where a true line of equilibria turns back, it rises at once.
    """
    members = torch.arange(len(x), device=x.device)
    has_risen = torch.zeros_like(members, dtype=torch.bool)
    shares = torch.linspace(0, 1, _POINTS + 1, dtype=x.dtype, device=x.device)
    for _ in range(_ROUNDS):
        y, _, errors = _floor(field, x, is_held, 10 ** (decades[:, None] * shares))
        is_off, rows = errors > SOLVED, torch.arange(len(x), device=x.device)
        first = is_off.int().argmax(1)
        has_risen[members] = is_faint = is_off.any(1) & (errors[rows, first] < _FAINT)
        if not (is_open := (first > 0) & ~is_faint).any():  # host read
            break
        x, is_held = y[rows, first - 1][is_open, None], is_held[is_open]
        decades, members = decades[is_open] / _POINTS, members[is_open]
    return has_risen


def _is_in_valley(field: VectorField, x: Tensor, is_moving: Tensor) -> Tensor:
    """Whether each singular state is neither a multiple root nor on a true line of equilibria.

    Its valley is followed both ways, with each of the moving components in turn as the parameter.
    """
    members, components = is_moving.nonzero().unbind(1)  # host read
    is_held = (components[:, None] == torch.arange(field.size, device=x.device))[:, None]
    factors = x.new_tensor([1, 1 - FAR, 1 + FAR]).expand(len(members), -1)
    _, residuals, errors = _floor(field, x[members], is_held, factors)
    has_grown = (residuals[:, 1:].amin(1) > _ISOLATED * residuals[:, 0]).any(-1)
    is_isolated = has_grown & (errors[:, 1:].amin(1) > _ISOLATED * _ROUNDING)
    is_false = torch.zeros(len(x), dtype=torch.bool, device=x.device)
    is_false[members[~is_isolated & (errors[:, 0] > SOLVED) & errors[:, 0].isfinite()]] = True
    if (is_open := ~is_isolated & ~is_false[members]).any():  # host read
        members, is_held = members[is_open].repeat(2), is_held[is_open].repeat(2, 1, 1)
        out, back = (x[members] * is_held).abs().sum((1, 2)).log10().clamp_min(0).chunk(2)
        decades = torch.cat([torch.full_like(out, _DECADES), -_DECADES - back])
        is_false[members[_ends_by_degrees(field, x[members], is_held, decades)]] = True
    return is_false


def has_faded(field: VectorField, x: Tensor) -> Tensor:
    """Which of these (batch, 1, size) apparent roots are none, as a rate has only faded there.

    A single row may have faded, which leaves a plateau. In a small ODE, a combination of rows may
    have too, which leaves a valley along a null vector of the Jacobian.
    """
    local = field.rhs(x), *state_scales(field, x, FIXED)
    is_false = _is_on_plateau(field, x, *local)
    if field.space.resolution or field.size > _LARGEST:
        return is_false
    is_moving, is_zero = _null_components(field, x, *local)
    if (is_moving := is_moving & ~is_false[:, None]).any():  # host read
        is_false |= _is_in_valley(field, x * ~is_zero[:, None], is_moving)
    return is_false
