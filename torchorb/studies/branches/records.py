"""What a continuation returns."""

from dataclasses import dataclass, field

import numpy as np

from torchorb.refinement.orbit import Orbit

FOLD, NON_HYPERBOLIC, NON_CENTRAL = "fold", "non-hyperbolic end", "non-central end"


@dataclass(frozen=True)
class Event:
    """A special point of a branch, next to its orbit number `step`.

    `orbit` is at `parameters`; but where a branch ends in a limit, it is the last one before that.
    """

    kind: str
    parameters: dict[str, float]
    orbit: Orbit
    step: int


@dataclass
class Branch:
    """Converged orbits along a branch, in order."""

    parameter: str
    orbits: list[Orbit]
    reached: bool
    """Whether the last orbit is at the requested end."""
    reason: str
    """Why the branch stops where it does."""
    events: list[Event] = field(default_factory=list)

    @property
    def folds(self) -> list[int]:
        """Indices of the orbits at which the parameter turns back."""
        return turning_points(np.array([orbit.parameters[self.parameter] for orbit in self.orbits]))


def turning_points(values: np.ndarray) -> list[int]:
    steps = np.diff(values)
    return (np.flatnonzero(steps[1:] * steps[:-1] < 0) + 1).tolist()
