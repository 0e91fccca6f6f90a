"""Whether a state is a root of f, judged row by row from the values of f on both sides of it.

No norm of f can tell, since f may be 1e80 at one state and 1e-80 at another with no root near
either. What marks a root is that each f_i is far smaller there than on *both* sides. On an
exponential slope or a plateau it is not, since on one side f_i changes by less than itself.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, VectorField

SOLVED = 1e-10
"""A state whose `root_error` is below this is an equilibrium."""
_DIRECTIONS = 4  # random ones; a row is unlikely to be blind to them all
NEAR = 100 * SOLVED  # of a state's scale: beyond an accepted root's error, and far above rounding
_BEND = 0.1  # of a row's change: with less curvature, Newton's steps contract quadratically
FAR, _CLOSE = 0.1, 1e-3  # of each coordinate: where the growth about a multiple root is measured
_MULTIPLICITY = 4  # a row that grows by a higher power between those two is steep, not degenerate


@lru_cache(maxsize=64)
def random_directions(size: int, device: torch.device) -> Tensor:
    """(directions, size) normal numbers, drawn on the host so that every device has the same."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(_DIRECTIONS, size, dtype=torch.float64, generator=generator).to(device)


def _changes(
    field: VectorField, x: Tensor, f: Tensor, scales: Tensor, free: Free
) -> tuple[Tensor, Tensor]:
    """f(x + d) - f and f(x - d) - f, each (batch, directions, size), for d of these scales."""
    steps = scales * random_directions(field.size, x.device)
    ahead, behind = (field.rhs(x + torch.cat([steps, -steps], 1), free) - f).chunk(2, 1)
    return ahead, behind


def two_sided_growth(
    field: VectorField, x: Tensor, f: Tensor, scales: Tensor, free: Free
) -> Tensor:
    """The lesser of each row's changes to the two sides; NaN where f is not defined there."""
    ahead, behind = _changes(field, x, f, scales, free)
    return torch.minimum(ahead.abs(), behind.abs())


def _is_crossed(field: VectorField, x: Tensor, f: Tensor, scales: Tensor, free: Free) -> Tensor:
    """Whether each row runs straight through zero, well within `NEAR` times these scales.

    This is Kantorovich's condition for a single row: f_i f_i'' is far less than f_i'².
    """
    ahead, behind = _changes(field, x, f, NEAR * scales, free)
    slope, bend = (ahead - behind).abs() / 2, (ahead + behind).abs() / 2
    return (slope.isfinite() & (bend.maximum(f.abs()) <= _BEND * slope)).any(1, keepdim=True)


def state_scales(field: VectorField, x: Tensor, free: Free) -> tuple[Tensor, Tensor]:
    """The state's size in the unit of each coordinate, and the change of each row over that."""
    rows, columns = field.balance(x, free)
    size = (x / columns).norm(dim=-1, keepdim=True)
    return size * columns, size / rows


def own_scales(x: Tensor, extent: Tensor) -> Tensor:
    """Each component's size. One that is zero but for rounding borrows the state's `extent`."""
    return x.abs().where(x.abs() > NEAR * extent, extent)


def _has_zero(field: VectorField, x: Tensor, f: Tensor, extent: Tensor, free: Free) -> Tensor:
    """Whether each row of an ODE is seen to vanish next to the state."""
    scales = own_scales(x, extent)
    has_zero = (f == 0) | _is_crossed(field, x, f, scales, free)
    if has_zero.all():  # host read
        return has_zero
    # A component may be tiny in its own right; or it may be zero at a corner or a multiple root.
    rounded = x * (x.abs() > NEAR * extent)
    return has_zero | _is_crossed(field, x, f, x.abs(), free) | (field.rhs(rounded, free) == 0)


def root_error(field: VectorField, x: Tensor, free: Free = FIXED) -> Tensor:
    """The largest |f_i| at (batch, 1, size) states, over the size that f_i has around them.

    At a simple root that size comes from the Jacobian, so the ratio is Newton's step relative to
    the state. An ODE's Jacobian may be of any size, and it counts only for rows that are seen to
    vanish where it says. At a multiple root the size is the growth of f_i over a tenth of the
    state, on the side where it grows less, and by no more than a power of the distance.
    """
    f, (extent, size) = field.rhs(x, free), state_scales(field, x, free)
    error = (f.abs() / size).nan_to_num(torch.inf, torch.inf).where(f != 0, 0)
    if not field.space.resolution:
        is_doubtful = (error < SOLVED) & ~_has_zero(field, x, f, extent, free)
        error = error.where(~is_doubtful, 1.0)
    if not (error < SOLVED).all():  # host read
        far, close = (
            two_sided_growth(field, x, f, share * x.abs(), free) for share in (FAR, _CLOSE)
        )
        growth = far.minimum(close * (FAR / _CLOSE) ** _MULTIPLICITY).nan_to_num(0, 0)
        error = error.fmin(f.abs() / growth.amax(1, keepdim=True))
    return error.where(f.isfinite() & x.square().isfinite(), torch.inf).amax((1, 2))
