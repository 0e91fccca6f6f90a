"""Numerical trials of a user's PDE: its derivatives and its symmetries."""

from torchorb.equations.field_system import FieldSystem
from torchorb.errors import InputError
from torchorb.runtime import autodiff, usercode
from torchorb.spaces.base import States
from torchorb.spaces.fields import FieldSpace
from torchorb.symmetry.operations import Symmetry


def check_pde(system: FieldSystem, space: FieldSpace, has_written_derivatives: bool) -> None:
    """`space` must resolve the equation's dependence on position."""
    field, modes = system.field(space.resolution), system.trial_fields().modes(space, 3)
    x, velocity = field.pack(modes), system.rhs(States(modes, space.resolution))
    automatic = autodiff.linearize(field.rhs, x)
    if not velocity.isfinite().all():
        raise InputError(
            f"{system.name} gives NaN or infinity on smooth fields, whether small or of one sign"
        )
    usercode.require_differentiable(
        field.rhs, automatic, x, "f" if any(space.walls) else "nonlinear"
    )
    if has_written_derivatives:
        written, probe = field.linearize(x), x.roll(1, 0)
        for name in ("tangent", "adjoint"):
            results = (getattr(pair, name)(probe) for pair in (written, automatic))
            usercode.require_same_derivative(next(results), next(results), name)
    means = velocity.unflatten(-1, (space.components, -1))[..., space.fixed_means, 0]
    if space.fixed_means and means.abs().max() > 1e-8 * velocity.abs().max():
        raise InputError(
            f"a mean or zero_mean is set, but {system.name} does not conserve the mean"
        )
    for g in space.generators:
        assert isinstance(g, Symmetry)
        if not system.commutes(space, g, modes):
            raise InputError(f"{g} is not a symmetry of {system.name}")
