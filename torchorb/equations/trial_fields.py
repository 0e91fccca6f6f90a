"""Smooth random fields on which to try a PDE, placed where its f is finite and tame.

A rate such as exp(-E / T), √u or u / (K + u) is meant for some values only. A field that strays
beyond them would show overflow or a pole, and that would be blamed on the equation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchorb.spaces.base import States
from torchorb.spaces.fields import FieldSpace

_MOST = 3  # fields that any trial asks for
_ORDER = 8  # of the difference along a ray, which removes any usual polynomial
_TAME = 1e-5  # of f: what that difference may leave; a pole or a jump leaves a hundred times more
_AMPLITUDES = (0.03, 1e-2, 1e-3, 1e-4, 1e-6)  # tried about the background, after the usual one
_LEVELS = (1.0, 30.0, 1e3, 0.03, 1e-3)  # of fields that keep one sign, as concentrations do
_RIPPLE = 0.02  # of such a level, so that the random part cannot change the sign


@dataclass(frozen=True)
class TrialFields:
    """Each component is `level` times its smoothest mode, plus smooth noise of this `amplitude`."""

    amplitude: float = 0.1
    level: float = 0.0

    def modes(self, space: FieldSpace, count: int) -> Tensor:
        """(count, 1, modes), so smooth that aliasing cannot hide a symmetry."""
        few = space.resized(tuple(10 if is_wall else 8 for is_wall in space.walls))
        coordinates, generator = few.coordinates(), torch.Generator().manual_seed(0)
        x = torch.randn(_MOST, 1, coordinates.size, dtype=torch.float64, generator=generator)
        is_smooth = torch.from_numpy(coordinates.wavenumbers < 2.9 + any(space.walls))
        x = self.amplitude * x[:count] * is_smooth
        if self.level:
            ones = coordinates.pack(few.from_physical(torch.ones(few.shape, dtype=torch.float64)))
            for component in range(few.components):
                first = int((coordinates.components == component).argmax())
                x[..., first] += self.level * ones[first]
        return space.adopt(States(coordinates.unpack(x), few.resolution))


def _nonlinearity(f: Callable[[Tensor], Tensor], modes: Tensor) -> float | None:
    """How much f bends between half of these states and the whole; None unless it is tame there."""
    shares = torch.linspace(0.5, 1, _ORDER + 1, dtype=torch.float64)[:, None]
    values = f(shares * modes)
    size = values.abs().max().clamp_min(1e-300)
    bend, rest = (values.diff(n=n, dim=1).abs().max() / 2**n / size for n in (2, _ORDER))
    return float(bend) if size.isfinite() and rest < _TAME else None


def trial_fields(space: FieldSpace, f: Callable[[Tensor], Tensor]) -> TrialFields:
    """The usual fields if f, on the modes of this space, is tame there. Else the tame ones on which
    it is most nonlinear, since a term that does not show cannot break a symmetry.
    """
    usual = TrialFields()
    if _nonlinearity(f, usual.modes(space, _MOST)) is not None:
        return usual
    others = [TrialFields(amplitude) for amplitude in _AMPLITUDES]
    others += [TrialFields(_RIPPLE * size, sign * size) for sign, size in product((1, -1), _LEVELS)]
    bends = {each: _nonlinearity(f, each.modes(space, _MOST)) for each in others}
    tame = {each: bend for each, bend in bends.items() if bend is not None}
    return max(tame, key=tame.__getitem__, default=usual)
