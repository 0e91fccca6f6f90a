"""What a spatial grid misses of f."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.runtime.batched import Batched
from torchorb.spaces.base import Space, States


@dataclass(frozen=True)
class Truncation(Batched):
    """The truncation error: what dropping modes and aliasing lose of f, as (batch, sections, modes)
    of a finer space.
    """

    residual: Tensor
    response: Tensor
    """The change of state that balances it: stiff modes answer a large residual with little."""
    space: Space

    @classmethod
    def of(
        cls, system: System, field: VectorField, x: Tensor, rates: Tensor, free: Free = FIXED
    ) -> "Truncation":
        """At (batch, sections, size) states, whose largest scales change at (batch,) rates."""
        resolution = field.space.resolution
        space = system.audit_space(resolution)
        if not resolution:
            nothing = torch.zeros(len(x), 1, space.components, dtype=torch.complex128)
            return cls(nothing, nothing, space)
        solved = space.adopt(States(field.unpack(field.rhs(x, free)), resolution))
        states = States(space.adopt(States(field.unpack(x), resolution)), space.resolution)
        residual = (system.rhs(states, free) - solved).cpu()
        on_host = {name: values.cpu() for name, values in free.items()}
        response = system.response(residual, space.resolution, rates.cpu(), on_host)
        return cls(residual, response, space)

    def sizes(self, in_defect: bool) -> np.ndarray:
        """The largest along each member."""
        sizes = self.space.defect(self.residual) if in_defect else self.space.norm(self.response)
        return sizes.amax(1).numpy()

    def size(self, in_defect: bool) -> float:
        """The largest of all."""
        return float(self.sizes(in_defect).max())
