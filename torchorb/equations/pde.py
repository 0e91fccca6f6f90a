"""Partial differential equations on a periodic interval or rectangle."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import System, VectorField, remembered
from torchorb.equations.coefficients import SURVEY_POINTS, Coefficients, survey
from torchorb.equations.fourier_field import FourierField, Scales
from torchorb.equations.pde_checks import check_pde
from torchorb.equations.pde_terms import Formulas, Terms
from torchorb.errors import InputError
from torchorb.runtime import usercode
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved
from torchorb.spaces.fourier import MAX_POINTS, FourierSpace
from torchorb.spaces.spectra import fft_size, layout_of
from torchorb.symmetry.operations import Generators, Symmetry

Length = float | str


class PDE(System):
    """The equation dû/dt = linear(k) û + nonlinear(û) for the Fourier coefficients of real u.

    `linear(grid, **parameters)` returns the symbol, and `nonlinear(u, grid, **parameters)` maps a
    spectrum to a spectrum; see `Grid`. With several `components`, both deal in tuples, one entry
    for each. `length` is a number or a parameter's name; a pair of them makes the domain 2D.

    Optional:
    - `symmetries`: a list of `Symmetry`, or a function of the parameters that returns one.
      Invariance under translation is detected and need not be declared.
    - `zero_mean`: work with fields of zero mean, where the equation conserves the mean.
    - `dealias`: keep only the wavenumbers below a third of the number of points.
    - `points`: the coarsest grid worth solving on, or a function of the parameters that gives it.
    - `linearization(u, grid, **parameters)`: returns the functions (tangent, adjoint) of the
      nonlinear term at u, which must broadcast over leading axes. Checked against autograd.
    - `observables`: {name: function(u, grid, **parameters)}, each returning a field whose mean
      is reported. One named "energy" replaces mean(u²)/2.
    - `time_scale(**parameters)`: the width of the tanh in a first guess.
    """

    def __init__(
        self,
        linear: Callable[..., Any],
        nonlinear: Callable[..., Any],
        length: Length | tuple[Length, Length],
        parameters: Mapping[str, float] | None = None,
        *,
        components: int = 1,
        symmetries: Sequence[Symmetry] | Callable[..., Sequence[Symmetry]] = (),
        zero_mean: bool = False,
        dealias: bool = False,
        points: int | Callable[..., float] = 32,
        linearization: Callable[..., Any] | None = None,
        observables: Mapping[str, Callable[..., Tensor]] | None = None,
        time_scale: Callable[..., float] | None = None,
        name: str = "pde",
    ) -> None:
        super().__init__(name, parameters)
        self.lengths = tuple(length) if isinstance(length, tuple | list) else (length,)
        self.dimensions = len(self.lengths)
        if self.dimensions not in MAX_POINTS:
            raise InputError("a PDE has one or two spatial dimensions")
        if not isinstance(components, int) or components < 1:
            raise InputError(f"components must be a positive whole number, not {components!r}")
        self.require_parameters(size for size in self.lengths if isinstance(size, str))
        self._formulas = Formulas(linear, nonlinear, linearization, self.lengths)
        self.components, self.zero_mean, self.dealias = components, zero_mean, dealias
        self.observables = dict(observables or {})
        self._symmetries, self._points, self._time_scale = symmetries, points, time_scale

    def with_dealiasing(self, dealias: bool) -> Self:
        other = self.copied()
        other.dealias = dealias
        return other

    @remembered
    def check(self) -> None:
        if (shortest := min(self._domain())) <= 0:
            raise InputError(f"the domain's length must be positive, not {shortest:g}")
        points = fft_size(max(64, 4 * self._coefficients().band), 16)
        space = self.coarsest_space().resized((points,) * self.dimensions)
        check_pde(self, space, self._formulas.linearization is not None)

    def _domain(self) -> tuple[float, ...]:
        return tuple(self.parameters[n] if isinstance(n, str) else n for n in self.lengths)

    def _terms(self, resolution: Resolution, device: torch.device = CPU) -> Terms:
        layout = layout_of(self.components, resolution)
        return Terms(self._formulas, layout, self.parameter_tensors(device), device)

    def _given(self, value: Any) -> Any:
        """An option that may be a function of the parameters."""
        return usercode.call(value, **self.parameters) if callable(value) else value

    def _space(self, points: int, **symmetries: Any) -> FourierSpace:
        options: dict[str, Any] = {
            "zero_mean": self.zero_mean,
            "dealias": bool(self.dealias),
        } | symmetries
        return FourierSpace(self.components, (points,) * self.dimensions, self._domain(), **options)

    def _expanded(self, g: Symmetry) -> Symmetry:
        try:
            reflect, shift = (np.broadcast_to(a, self.dimensions) for a in (g.reflect, g.shift))
            sign = np.broadcast_to(g.sign, self.components)
        except (ValueError, AttributeError):
            raise InputError(f"{g!r} is not a Symmetry of this many axes and components") from None
        return Symmetry(reflect.tolist(), shift.tolist(), sign.tolist())

    @remembered
    def _coefficients(self) -> Coefficients:
        space = self._space(SURVEY_POINTS[self.dimensions])
        return survey(space, self._terms(space.resolution))

    @remembered
    def active_number(self) -> int:
        terms = self._terms((MAX_POINTS[self.dimensions] // 4,) * self.dimensions)
        return int(terms.layout.shells[terms.symbol.real.numpy() > 0].max(initial=0))

    @remembered
    def coarsest_space(self) -> FourierSpace:
        generators = tuple(map(self._expanded, self._given(self._symmetries)))
        # An amplified mode needs room for its harmonics, and a driven one only for itself.
        highest = max(5 * self.active_number(), 1.25 * self._coefficients().strong_band)
        needed = max(self._given(self._points), (3 if self.dealias else 2) * highest)
        if needed > MAX_POINTS[self.dimensions] // 2:
            raise InputError(
                f"with these parameters {self.name} amplifies scales too small to resolve "
                f"within {MAX_POINTS[self.dimensions]} points per axis"
            )
        axes = self._coefficients().invariant_axes
        return self._space(fft_size(needed), generators=generators, translation_axes=axes)

    def audit_space(self, resolution: Resolution) -> FourierSpace:
        """Over twice as fine, and no multiple of the given grid, which would alias alike."""
        band = self._coefficients().band
        finer = tuple(fft_size(max(2 * n, n + 2 * band) + 1) for n in resolution)
        return self.coarsest_space().resized(finer)

    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> VectorField:
        coarsest = self.coarsest_space()
        space = coarsest.resized(resolution or coarsest.resolution)
        large = max(self.active_number(), max(coarsest.resolution) // 10, 1)
        scales = Scales(large, max(coarsest.highest), self._coefficients().band)
        coordinates = space.coordinates(symmetries, device)
        return FourierField(coordinates, self._formulas, self.parameter_tensors(device), scales)

    def rhs(self, states: Resolved) -> Tensor:
        terms = self._terms(states.resolution, states.modes.device)
        return terms.symbol * states.modes + terms.nonlinear(states.modes)

    def stiffness(self, resolution: Resolution) -> Tensor:
        return self._terms(resolution).symbol.abs()

    def _mean(self, name: str, states: Resolved) -> Tensor:
        terms = self._terms(states.resolution, states.modes.device)
        return terms.call(self.observables[name], states.modes).flatten(-self.dimensions).mean(-1)

    def observe(self, states: Resolved) -> dict[str, Tensor]:
        return {name: self._mean(name, states) for name in self.observables}

    def energy(self, states: Resolved) -> Tensor:
        if "energy" in self.observables:
            return self._mean("energy", states)
        return super().energy(states) / math.prod(self._domain())

    def time_scale(self) -> float | None:
        return self._given(self._time_scale)
