"""Numerical trials of a user's PDE: its derivatives and its symmetries."""

import torch

from torchorb.equations.base import System
from torchorb.equations.coefficients import smooth_states
from torchorb.errors import InputError
from torchorb.runtime import autodiff, usercode
from torchorb.spaces.base import States
from torchorb.spaces.fourier import FourierSpace


def check_pde(system: System, space: FourierSpace, has_written_derivatives: bool) -> None:
    """`space` must resolve the equation's dependence on position."""

    def rhs(modes: torch.Tensor) -> torch.Tensor:
        return system.rhs(States(modes, space.resolution))

    field, modes = system.field(space.resolution), smooth_states(space, 3)
    x, velocity = field.pack(modes), rhs(modes)
    automatic = autodiff.linearize(field.rhs, x)
    if not velocity.isfinite().all():
        raise InputError(f"{system.name} gives NaN or infinity on a smooth field")
    usercode.require_differentiable(field.rhs, automatic, x, "nonlinear")
    if has_written_derivatives:
        written, probe = field.linearize(x), x.roll(1, 0)
        for name in ("tangent", "adjoint"):
            results = (getattr(pair, name)(probe) for pair in (written, automatic))
            usercode.require_same_derivative(next(results), next(results), name)
    means = velocity[..., torch.tensor(space.layout.shells == 0)]
    if space.zero_mean and means.abs().max() > 1e-9 * velocity.abs().max():
        raise InputError(f"zero_mean is set, but {system.name} does not conserve the mean")
    for g in space.generators:
        if not usercode.relative_gap(rhs(space.act(g, modes)), space.act(g, velocity)) < 1e-9:
            raise InputError(f"{g} is not a symmetry of {system.name}")
