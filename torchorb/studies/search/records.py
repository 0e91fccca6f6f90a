"""What is known about each member of a search, and where a search keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchorb.ends.equilibrium import Equilibrium
from torchorb.meshes.curves import Curves
from torchorb.refinement.orbit import HISTORY, Orbit

PROMISING = "promising"
SAME_FAMILY = "same family"
NO_GUESS = "no guess"
IMPOSSIBLE = "impossible"
NO_ROUTE = -1


@dataclass
class MemberRecord:
    """One row of a search's table of members."""

    member: int
    origin: str
    destination: str
    symmetry: str
    guess: str
    shift: float
    outcome: str
    detail: str = ""
    iterations: int = 0
    J_arc: float = np.nan
    misfit: float = np.nan
    arc_length: float = np.nan
    seconds: float = 0.0
    route: int = NO_ROUTE
    curve: Curves | None = field(default=None, repr=False)
    """Kept while a screened member waits to be refined."""
    history: np.ndarray = field(default_factory=lambda: np.zeros(0, HISTORY), repr=False)

    @property
    def is_part(self) -> bool:
        """Whether it is half of a chain, and so on none of the plan's routes."""
        return self.route == NO_ROUTE

    @property
    def name(self) -> str:
        return f"{self.origin}-{self.destination}/m{self.member:05d}"


@dataclass
class Network:
    """The result of a search. A pair with no orbit here may still be connected.

    Attributes:
        equilibria: The equilibria among the ends that were searched.
        orbits: The converged orbits, distinct up to time shift and symmetry. One stands for each
            family.
        members: A record of each guess and its `outcome`, with the columns of `members.csv`.
        remarks: What was not found, and what the dimensions of the manifolds suggest.
    """

    equilibria: list[Equilibrium]
    orbits: list[Orbit]
    members: list[MemberRecord]
    remarks: list[str]

    def __repr__(self) -> str:
        pairs = list(dict.fromkeys(f"{o.origin} → {o.destination}" for o in self.orbits))
        shown = ", ".join([*pairs[:4], "..."] if len(pairs) > 4 else pairs) or "none found"
        return f"<Network (orbits: {len(self.orbits)}, members: {len(self.members)}): {shown}>"


class Journal:
    """Keeps nothing. A subclass that stores what it is given makes a search resumable."""

    def records(self) -> list[MemberRecord]:
        """Everything saved so far, oldest first."""
        return []

    def orbits(self) -> list[Orbit]:
        return []

    def save(self, records: Sequence[MemberRecord], orbit: Orbit | None = None) -> None:
        """Store the records, and the orbit that the first of them led to."""

    def summarise(self, records: Sequence[MemberRecord]) -> None:
        """Store the present table of all members."""
