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

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.8g}" for name, value in self.parameters.items())
        return f"<Event: {self.kind} at {values}>"


@dataclass
class Branch:
    """The result of a continuation.

    Attributes:
        parameter: The name of the parameter that was varied.
        orbits: The converged orbits along the branch, in order.
        reached: Whether the last orbit is at the requested end.
        reason: Why the branch stops where it does.
        events: Its folds and other bifurcations. Each has a `kind`, its `parameters`, its `orbit`,
            and the index `step` of the nearest of `orbits`.
        folds: The indices of the orbits at which the parameter turns back.
    """

    parameter: str
    orbits: list[Orbit]
    reached: bool
    reason: str
    events: list[Event] = field(default_factory=list)

    def __repr__(self) -> str:
        values = [orbit.parameters[self.parameter] for orbit in self.orbits]
        span = f" from {values[0]:.6g} to {values[-1]:.6g}" if values else ""
        counts = f"orbits: {len(self.orbits)}, events: {len(self.events)}"
        return f"<Branch in {self.parameter}{span} ({counts}): {self.reason}>"

    @property
    def folds(self) -> list[int]:
        """Indices of the orbits at which the parameter turns back."""
        return turning_points(np.array([orbit.parameters[self.parameter] for orbit in self.orbits]))


def turning_points(values: np.ndarray) -> list[int]:
    steps = np.diff(values)
    return (np.flatnonzero(steps[1:] * steps[:-1] < 0) + 1).tolist()
