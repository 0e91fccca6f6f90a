"""One member on its way from a guess to a verdict, and the evidence about it. All are frozen."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from torchorb.ends.routes import Route
from torchorb.meshes.curves import Curves
from torchorb.refinement.estimates.audit import Audit
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import HISTORY
from torchorb.solvers.driver import Stop
from torchorb.solvers.folds import Folds
from torchorb.spaces.base import States

CANDIDATES = 3
"""How often a member may be held against a witness and then go on from it."""


class Phase(Enum):
    """What a solve on one grid is for; this sets its damping and when it stops."""

    SCREEN = auto()
    """To tell cheaply whether a guess is worth refining."""
    MARCH = auto()
    """To bring a predicted curve near enough to its branch to predict the next from."""
    ROUGH = auto()
    NEAR = auto()
    CLOSE = auto()
    POLISH = auto()
    """To reach a requested J_arc."""
    CONFIRM = auto()
    """To find, on a finer grid, the true orbit next to a candidate: its witness."""


class Limit(Enum):
    """What keeps a grid from growing."""

    NONE = auto()
    USER = auto()
    SIZE = auto()
    MEMORY = auto()


class Passage(NamedTuple):
    """A place where a curve slows down; see `passages`."""

    time: float
    state: States | None
    """The equilibrium that the curve passes, if one is found there."""
    closeness: float
    """Distance from it, relative to the smaller of the excursions before and after."""
    nearest: float
    """The time of that visit's nearest approach, which both flanks of a wide dip share."""


@dataclass(frozen=True)
class Witness:
    """What a confirming solve shows. Distances are relative to the curve's extent."""

    gap: float
    """The jumps that are left; see `CurveProblem.gap`."""
    floor: float
    """The gap below which the witness counts as a true orbit."""
    is_strict: bool
    """Whether the rest of its residual must be below the floor too."""
    error: float
    """Of the candidate and its parameters."""
    parameter_errors: dict[str, float]
    parameter_error: float
    """The largest of those, relative to its parameter's scale."""
    end_move: float
    """How far the ends had to slide."""
    passage: Passage | None
    """A close passage at which the equation does not settle how long the curve rests."""
    has_other_end: bool = False
    """Whether polishing on some grid turned an end into another equilibrium."""
    in_necks: float = 0.0
    """The part of the error that comes of amplification; see `necks`."""
    is_transversal: bool = True


@dataclass(frozen=True)
class Evidence:
    """A curve after a solve on one grid. Errors are relative, and NaN only after `DIVERGED`."""

    stop: Stop
    J_arc: float
    misfit: float
    """The part of the residual that the solver could remove if an orbit were near."""
    truncation: float
    """The solver's own estimate of what the mesh in time causes."""
    is_collapsed: bool = False
    in_time: float = np.inf
    """The defect that a finer grid in space would leave; under `accuracy`, the error."""
    in_space: float = 0.0
    in_tails: float = 0.0
    """What is cut off at hyperbolic ends."""
    in_neutral_tails: float = 0.0
    cut: float = 0.0
    """Under projection conditions, how far the first or the last state is from its end."""
    in_conditions: float | None = None
    """The error of those conditions, which are linear."""
    grid_error: float = np.inf
    """The error in the curve itself, not in its residual, that the grids cause locally."""
    audit: Audit | None = None
    """Made only where the other figures are within the tolerance."""
    is_on_requested_grid: bool = True
    is_small: bool = False
    """Whether states are so small that accuracy costs next to nothing."""
    limit: Limit = Limit.NONE
    """On the grid, in time or in space, that causes more of the defect."""
    null_ends: tuple[bool, bool] = (False, False)
    """Which ends have a zero eigenvalue, and so might slide."""
    algebraic_tails: tuple[bool, bool] = (False, False)
    witness: Witness | None = None

    @property
    def by_tails(self) -> float:
        """The residual that cutting off hyperbolic tails can cause."""
        return self.in_tails if self.in_conditions is None else self.in_conditions

    @property
    def level(self) -> float:
        return max(self.in_time, self.in_space, self.in_tails, self.in_neutral_tails)


@dataclass(frozen=True)
class Candidate:
    """A curve that awaits its witness."""

    curve: Curves
    route: Route
    evidence: Evidence
    is_within: bool
    """Whether it meets the tolerance. If not, a witness can only replace it."""
    loose: tuple[bool, bool] = (False, False)
    """Which ends of the witness may slide."""
    is_bold: bool = False
    """Whether the witness may move far along soft directions."""
    witnesses: tuple[Evidence, ...] = ()


@dataclass(frozen=True, eq=False)
class Attempt:
    tag: Tag
    route: Route
    first: Curves
    """The guess, on the first grids."""
    curve: Curves
    phase: Phase
    bound: float
    """The level that the curve must reach; it tightens if the error proves large."""
    budget: int
    """The iteration at which to give up."""
    time_scale: float = 1.0
    """About how long the curve takes between its tails."""
    is_near: bool = False
    """Whether the guess already followed f."""
    is_impatient: bool = False
    """Gives up on slow progress early, for when there are other guesses to try."""
    tangent: Curves | None = None
    """In continuation, the direction across which the curve must move."""
    keeps_times: bool = False
    """Whether its clock is known to be right, so that stretching would only slow a solve."""
    folds: Folds | None = None
    history: np.ndarray = field(default_factory=lambda: np.zeros(0, HISTORY))
    seconds: float = 0.0
    past: tuple[Evidence, ...] = ()
    """From the earlier grids of this kind, since the last candidate."""
    candidate: Candidate | None = None
    finer: Curves | None = None
    """In a sweep, the witness or a guess at it, while the curve is just that on coarser grids."""
    candidates_left: int = CANDIDATES
    polishes: int = 0

    def but(self, **changes: Any) -> "Attempt":
        """Like `dataclasses.replace`, at a tenth of the cost; each member pays it at every step."""
        other = object.__new__(Attempt)
        object.__setattr__(other, "__dict__", self.__dict__ | changes)
        return other

    @property
    def iterations(self) -> int:
        """Those spent so far; `effort` likewise."""
        return int(self.history["iteration"][-1]) if self.history.size else 0

    @property
    def effort(self) -> float:
        return self.history["effort"][-1] if self.history.size else 0.0

    @property
    def last_level(self) -> float:
        """How good the curve was when it was last looked at."""
        if self.candidate is not None:
            return self.candidate.evidence.level
        return self.past[-1].level if self.past else 0.0

    def sought(self, free: tuple[str, ...]) -> tuple[str, ...]:
        """The free parameters, without one that a continuation varies or that a fold ties."""
        if self.folds is None and self.tangent is None:
            return free
        others = (*(self.folds.tied if self.folds else ()), *(() if self.tangent is None else (0,)))
        return tuple(name for index, name in enumerate(free) if index not in others)
