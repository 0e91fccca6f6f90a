"""What a spatial grid misses of f."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchorb.equations.base import System, VectorField
from torchorb.spaces.base import Space, States


@dataclass(frozen=True)
class Missed:
    """Modes (..., modes) of a finer space: the part of f that truncation and aliasing lose."""

    space: Space
    residual: Tensor
    response: Tensor
    """The change of state that balances it: stiff modes answer a large residual with little."""

    @classmethod
    def of(cls, system: System, field: VectorField, x: Tensor, rate: float) -> "Missed":
        """At (batch, sections, size) states, whose largest scales change at about `rate`."""
        resolution = field.space.resolution
        space = system.audit_space(resolution)
        solved = space.adopt(States(field.unpack(field.rhs(x)), resolution))
        states = States(space.adopt(States(field.unpack(x), resolution)), space.resolution)
        residual = (
            (system.rhs(states) - solved).cpu() if resolution else torch.zeros_like(solved).cpu()
        )
        return cls(space, residual, system.response(residual, space.resolution, rate))

    def size(self, in_defect: bool) -> float:
        sizes = self.space.defect(self.residual) if in_defect else self.space.norm(self.response)
        return float(sizes.max())
