"""What every mesh in time provides.

A curve is held by its states x, (batch, sections + 2, size), at the nodes of a mesh. The first and
last are its ends. The equation is enforced at the mesh's quadrature points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from torchorb.runtime.batched import Batched

SMALL_COMPONENT_SLACK = 10
"""With every component in its own units, defect and error may be this many times their bounds."""


@dataclass(frozen=True)
class Trace(Batched):
    """Curves at many times, in order and with both ends; `weights` integrate over them."""

    times: Tensor
    """(batch, count), like the weights."""
    x: Tensor
    """(batch, count, size), like the velocity."""
    velocity: Tensor
    weights: Tensor


class Tail(NamedTuple):
    """How an orbit is expected to approach an end, from the slowest eigenvalue that lets it."""

    rate: float
    frequency: float
    is_neutral: bool
    """Whether the end also has directions that neither grow nor decay."""


@dataclass(frozen=True)
class Tails(Batched):
    """The same for both ends of each member; every array is (batch, 2)."""

    rate: np.ndarray
    frequency: np.ndarray
    is_neutral: np.ndarray
    longest_cut: np.ndarray
    """The most, relative to the extent, that may be cut off, whatever the target elsewhere."""

    @classmethod
    def of(cls, pairs: Sequence[tuple[Tail, Tail]]) -> "Tails":
        rate, frequency, is_neutral = np.array(pairs, float).transpose(2, 0, 1)
        return cls(rate, frequency, is_neutral > 0, np.full_like(rate, np.inf))


class Hints(NamedTuple):
    """What the equation says about curves. Each is computed only if a mesh asks for it."""

    tails: Callable[[], Tails]
    corners: Callable[[], dict[int, np.ndarray]]
    """For the members that have any, the times that need an edge, as at a corner of f."""


@dataclass(frozen=True)
class Profile(Batched):
    """Curves and their residuals between the nodes, with each coordinate in its own units."""

    nodes: Tensor
    trace: Trace
    residual: Tensor
    units: Tensor
    """(batch, 1, size)."""
    speeds: Tensor
    """The top speed of the states as they are, and in their units: (batch, 2)."""
    extent: Tensor
    """The greatest distance of a node from the first: (batch,)."""

    def defect_of(self, residual: Tensor) -> Tensor:
        """The defect that residuals (batch, count, size) amount to: (batch, count)."""
        plain = (residual * self.units).norm(dim=-1) / self.speeds[:, :1]
        return plain.maximum(residual.norm(dim=-1) / self.speeds[:, 1:] / SMALL_COMPONENT_SLACK)


@dataclass(frozen=True)
class Shortfall(Batched):
    """The errors that a mesh causes, relative to each curve."""

    cells: np.ndarray
    """For each part of the mesh that can be refined separately: (batch, parts)."""
    tails: np.ndarray
    """The largest distance from each end over the last quarter of its tail: (batch, 2)."""
    durations: np.ndarray
    """Of the tails, from where the curve comes within a tenth of its extent of the end."""

    @classmethod
    def without_tails(cls, cells: np.ndarray) -> "Shortfall":
        return cls(cells, np.zeros((len(cells), 2)), np.zeros((len(cells), 2)))


@dataclass(frozen=True)
class Mesh(Batched, ABC):
    """One mesh for each member."""

    kind: ClassVar[str]
    most_sections: ClassVar[int]
    """Where automatic refinement stops."""

    @property
    @abstractmethod
    def sections(self) -> int:
        """The number of nodes between the ends."""

    @abstractmethod
    def times(self) -> Tensor:
        """Of the nodes: (batch, sections + 2)."""

    @abstractmethod
    def slowed(self, factor: float, still: float) -> Self:
        """With every node's distance from the time `still` multiplied by a factor."""

    @abstractmethod
    def weights(self) -> Tensor:
        """Of the quadrature points: (batch, points)."""

    @abstractmethod
    def sample(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and du/ds at the quadrature points."""

    @abstractmethod
    def at(self, x: Tensor, times: Tensor) -> Tensor:
        """u at any (batch, count) times, infinite ones too."""

    @abstractmethod
    def trace(self, x: Tensor, density: int) -> Trace:
        """Curves, (batch, sections + 2, size), at `density` times as many points as nodes."""

    @abstractmethod
    def shortfall(self, profile: Profile, in_defect: bool) -> Shortfall:
        """The errors that this mesh causes in the curves; with `in_defect`, in their residuals."""

    @abstractmethod
    def refined(
        self, profile: Profile, shortfall: Shortfall, targets: np.ndarray, hints: Hints
    ) -> Sequence["Mesh | None"]:
        """For each member, a mesh on which the shortfall should be below its target, or a step
        towards one; None where this mesh is to stay.
        """


def on_ladder(count: Any) -> Any:
    """The next size from a short list, so that members with like needs share a batch."""
    step = 2 ** np.maximum(3, np.log2(count).astype(int) - 3)
    sizes = step * np.ceil(count / step).astype(int)
    return sizes if np.ndim(count) else int(sizes)
