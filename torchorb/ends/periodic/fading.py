"""Telling an ODE's cycles from loops that close only because a rate has faded below rounding.

Newton's method confirms an isolated cycle. It cannot judge one with a second multiplier of one,
which is what a conserved quantity gives, but also what a faded rate gives. In floating point the
two are alike along the loop, so these tests look beside it and further afield.
"""

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.equations.base import FIXED, VectorField
from torchorb.solvers.root_error import NEAR, own_scales, random_directions, state_scales
from torchorb.solvers.steady import roots_near

_PHASES = 16  # states that stand for a loop
_SIZES = np.logspace(-3, 0, 4)  # of the loop's: states that show whether a row is zero everywhere
_UNIT = 1e-6  # a multiplier further from one would let a gap at the floor move a cycle by 1e-4
_TURNED = 1e-4  # the argument of a multiplier that is real but for the error of a double one
_BALANCED = 1e-5  # of the largest eigenvalue: a system with weaker rates is all but conservative


def _has_creeping_component(field: VectorField, x: Tensor) -> bool:
    """Whether some component rests along (1, count, size) states, but at no zero of its rate.

    At a zero the rate takes both signs nearby. Or it is exactly zero, which counts unless it is so
    all around but not everywhere.
    """
    extent = state_scales(field, x, FIXED)[0]
    scales, directions = own_scales(x, extent), random_directions(field.size, x.device)
    directions = torch.cat([directions, -directions])[:, None]
    is_at_rest = (x.amax(1) - x.amin(1) <= NEAR * scales.amax(1))[0]

    def rates(states: Tensor) -> Tensor:
        return field.rhs(states.reshape(1, -1, field.size))[0].nan_to_num(0)

    nearby = rates(x + NEAR * scales * directions)
    afield = rates(x.new_tensor(_SIZES)[:, None, None, None] * scales * directions)
    has_zero = (nearby.amin(0) < 0) & (nearby.amax(0) > 0)
    has_zero |= ~rates(x * (x.abs() > NEAR * extent)).any(0) & (nearby.any(0) | ~afield.any(0))
    return bool((is_at_rest & ~has_zero).any())


def _is_in_family(cycle: Cycle, field: VectorField) -> bool:
    """Whether one is a multiple multiplier. Their product is accurate where each alone is not."""
    found = cycle.splitting(field.symmetries)
    logarithms = found.values[found.neutral] * cycle.period
    ones = logarithms[abs(logarithms.imag) < _TURNED].real
    return len(ones) > 1 and abs(ones.sum()) < _UNIT


def _surrounds_dissipation(field: VectorField, x: Tensor) -> bool:
    """Whether the equilibrium amid (1, count, size) states shows that nothing is conserved.

    A first integral gives an equilibrium a zero eigenvalue or, at a critical point that is not
    degenerate, a pair ±λ (Poincaré).
    """
    root, is_root = roots_near(field, x.mean(1, keepdim=True))
    if not is_root:
        return False
    jacobian = field.jacobian(root, field.size)[0, 0].nan_to_num(0, 0, 0)
    values = np.linalg.eigvals(jacobian.cpu().numpy())
    return bool(abs(values[:, None] + values).min() > _BALANCED * abs(values).max())


def has_faded(cycle: Cycle, field: VectorField) -> bool:
    """For a closed loop of an ODE whose `field` has the loop's own parameters.

    Either one component's rate has faded, or the loop is one of a family although the equation
    conserves nothing.
    """
    x = field.adopt(cycle.states(cycle.phases(_PHASES)))[None]
    if _has_creeping_component(field, x):
        return True
    is_declared = cycle.system.level(cycle) is not None
    return not is_declared and _is_in_family(cycle, field) and _surrounds_dissipation(field, x)
