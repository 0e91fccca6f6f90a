"""The scale of a parameter, which its value does not tell where that is near zero."""

import torch
from torch import Tensor

from torchorb.equations.base import VectorField, named
from torchorb.runtime import autodiff

_NEAR_ZERO = 0.05


def natural_scales(field: VectorField, x: Tensor, parameters: dict[str, float]) -> Tensor:
    """The change of each parameter that alters f by its largest size at (count, size) states."""
    values = x.new_tensor([list(parameters.values())])

    def f(each: Tensor) -> Tensor:
        return field.rhs(x[None], named(list(parameters), each))

    effect, units = autodiff.linearize(f, values), torch.eye(len(parameters)).to(x)
    slopes = torch.stack([field.length(effect.tangent(unit[None])).max() for unit in units])
    return (field.length(f(values)).max() / slopes).nan_to_num(1, 1).cpu()


def parameter_scales(field: VectorField, x: Tensor, parameters: dict[str, float]) -> Tensor:
    """What a change of each parameter is relative to: its size, unless that is next to nothing."""
    sizes = torch.tensor(list(parameters.values()), dtype=torch.float64).abs()
    return sizes.maximum(_NEAR_ZERO * natural_scales(field, x, parameters)) if parameters else sizes
