"""What every mesh in time provides.

A curve is held by its states x, (batch, sections + 2, size), at the nodes of a mesh. The first and
last are its ends. The equation is enforced at the mesh's quadrature points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.batched import Batched


class Trace(NamedTuple):
    """One curve at many times, in order and with both ends; `weights` integrate over them."""

    times: Tensor
    x: Tensor
    velocity: Tensor
    weights: Tensor


class Tail(NamedTuple):
    """How an orbit is expected to approach an end, from the slowest eigenvalue that lets it."""

    rate: float
    frequency: float
    is_neutral: bool
    """Whether the end also has directions that neither grow nor decay."""
    longest_cut: float = np.inf
    """The most, relative to the extent, that may be cut off it, whatever the target elsewhere."""


class Hints(NamedTuple):
    """What the equation says about a curve. Each is computed only if a mesh asks for it."""

    tails: Callable[[], tuple[Tail, Tail]]
    corners: Callable[[], np.ndarray]
    """Times that need an edge, as where the curve crosses a corner of f."""


@dataclass(frozen=True)
class Profile:
    """One curve and its residual between the nodes, with each coordinate in its own units."""

    nodes: Tensor
    trace: Trace
    residual: Tensor
    defect_of: Callable[[Tensor], Tensor]
    """The defect that residuals (..., size) amount to: (...)."""

    @property
    def extent(self) -> float:
        return float(torch.linalg.vector_norm(self.nodes - self.nodes[0], dim=-1).max())


class Shortfall(NamedTuple):
    """The errors that a mesh causes, relative to the curve."""

    cells: np.ndarray
    """For each part of the mesh that can be refined separately."""
    tails: tuple[float, float] = (0.0, 0.0)
    """How far from its end the curve still is where each tail is cut off."""


@dataclass(frozen=True)
class Mesh(Batched, ABC):
    """One mesh for each member. Methods that take a `Profile` are for a single member."""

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
        """A single curve, (sections + 2, size), at `density` times as many points as nodes."""

    @abstractmethod
    def shortfall(self, profile: Profile, in_defect: bool) -> Shortfall:
        """The errors in the curve that this mesh causes; with `in_defect`, in its residual too."""

    @abstractmethod
    def refined(self, profile: Profile, shortfall: Shortfall, target: float, hints: Hints) -> Self:
        """A mesh on which the shortfall should be below the target, or a step towards one."""


def on_ladder(count: float) -> int:
    """The next size from a short list, so that members with like needs share a batch."""
    step = 2 ** max(3, int(np.log2(count)) - 3)
    return step * int(np.ceil(count / step))
