"""The scale of a parameter, which its value does not tell where that is near zero."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchorb.equations.base import Free, VectorField, named
from torchorb.runtime import autodiff

_NEAR_ZERO = 0.05  # of the change that would alter f by its own size; see `scales_of`


def scales_of(field: VectorField, x: Tensor, names: Sequence[str], free: Free) -> Tensor:
    """What a change of each named parameter is relative to, at (batch, count, size) states.

    That is its size or, if that is next to nothing, a share of the change that would alter f by its
    own largest size. `free` holds each member's values. The result is (batch, names), on the host.
    """
    if not names:
        return torch.zeros(len(x), 0, dtype=torch.float64)
    values = torch.stack([free[name] for name in names], dim=1).to(x)

    def f(each: Tensor) -> Tensor:
        return field.rhs(x, {**free, **named(names, each)})

    effect, units = autodiff.linearize(f, values), torch.eye(len(names)).to(x)
    slopes = [field.length(effect.tangent(unit.expand_as(values))).amax(1) for unit in units]
    natural = field.length(f(values)).amax(1, keepdim=True) / torch.stack(slopes, dim=1)
    return values.abs().maximum(_NEAR_ZERO * natural.nan_to_num(1, 1)).cpu()


def parameter_scales(field: VectorField, x: Tensor, parameters: dict[str, float]) -> Tensor:
    """The same for one member, with (count, size) states."""
    values = named(list(parameters), x.new_tensor([list(parameters.values())]))
    return scales_of(field, x[None], list(parameters), values)[0]
