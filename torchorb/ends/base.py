"""What the rest of torchorb asks of the state at which an orbit begins or ends."""

from typing import Protocol, Self

from torch import Tensor

from torchorb.ends.spectrum import Spectrum
from torchorb.equations.base import System
from torchorb.spaces.base import Resolution
from torchorb.symmetry.operations import Generators, Operation


class End(Protocol):
    """An invariant set, given by one state on it."""

    @property
    def system(self) -> System: ...

    @property
    def label(self) -> str: ...

    @property
    def modes(self) -> Tensor: ...

    @property
    def resolution(self) -> Resolution: ...

    @property
    def period(self) -> float:
        """Zero, unless it is a cycle."""

    @property
    def is_at_rest(self) -> bool: ...

    def __hash__(self) -> int: ...

    def spectrum(self, symmetries: Generators = ()) -> Spectrum:
        """Rates of growth and their directions, in a subspace of the coarsest grid."""

    def transformed(self, operation: Operation) -> Self:
        """Its image under a symmetry."""
