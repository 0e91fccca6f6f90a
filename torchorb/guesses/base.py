"""A guess is a path in time. It suggests a first mesh of either kind, and can be laid on any."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import Route
from torchorb.meshes.base import Mesh
from torchorb.meshes.conversion import elements_for, rational_for
from torchorb.meshes.curves import Curves, as_real
from torchorb.meshes.edges import with_tails
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.spaces.base import Resolution, States

Path = Callable[[Tensor, Resolution], Tensor]
"""(count,) times, which may be infinite -> (count, modes) at a resolution."""


@dataclass(frozen=True, eq=False)
class Guess:
    route: Route
    path: Path
    resolution: Resolution
    """The one to begin with."""
    rational: Callable[[], RationalMesh]
    elements: Callable[[], ElementMesh]
    is_near: bool = False
    """Whether it already follows f, so that the first steps need little damping."""
    prefers_elements: bool = False
    width: float = 0.0
    """Between moving ends, whose rates do not tell it: the time that it takes between its tails."""

    @classmethod
    def along(
        cls, route: Route, path: Path, grid: RationalMesh, core: np.ndarray, is_near: bool = False
    ) -> "Guess":
        """`core` holds first edges for the part of the path that lies between its tails."""
        resolution = route.system.space().resolution

        def elements() -> ElementMesh:
            edges = with_tails(core, route.tails())
            return ElementMesh.following(lambda t: as_real(path(t, resolution)), edges)

        return cls(route, path, resolution, lambda: grid, elements, is_near)

    @classmethod
    def stored(cls, route: Route, curve: Curves, width: float = 0.0) -> "Guess":
        """An earlier curve, which keeps its mesh if that is of the kind wanted."""
        return cls(
            route,
            lambda t, resolution: curve.within(route.system.space(resolution)).at(t[None])[0],
            curve.resolution,
            lambda: rational_for(curve),
            lambda: elements_for(curve, route.tails()),
            is_near=True,
            prefers_elements=isinstance(curve.mesh, ElementMesh),
            width=width,
        )

    def on(self, mesh: Mesh, resolution: Resolution, free: tuple[str, ...] = ()) -> Curves:
        times = mesh.times()[0].clone()
        times[0], times[-1] = -torch.inf, torch.inf
        values = [self.route.system.parameters[name] for name in free]
        return Curves.single(States(self.path(times, resolution), resolution), mesh, values)


class Source(Protocol):
    """A way to make guesses where the user gave none."""

    def __hash__(self) -> int: ...

    def __call__(
        self, route: Route, free: tuple[str, ...], random: np.random.Generator
    ) -> list[Guess]: ...
