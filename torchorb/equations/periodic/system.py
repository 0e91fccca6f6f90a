"""Partial differential equations on a periodic interval or rectangle."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, Values, VectorField, inherited, remembered
from torchorb.equations.field_system import FieldSystem, Number, Symmetries
from torchorb.equations.pde_checks import check_pde
from torchorb.equations.periodic.coefficients import SURVEY_POINTS, Coefficients, survey
from torchorb.equations.periodic.complex_fields import ComplexFormulas
from torchorb.equations.periodic.field import FourierField, Scales
from torchorb.equations.periodic.terms import Formulas, SampledTerms
from torchorb.equations.trial_fields import TrialFields, trial_fields
from torchorb.errors import InputError
from torchorb.runtime import usercode
from torchorb.runtime.batched import per_member
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved
from torchorb.spaces.fourier.space import MAX_POINTS, FourierSpace
from torchorb.spaces.fourier.spectra import fft_size, layout_of
from torchorb.symmetry.operations import Generators


class PDE(FieldSystem):
    """The periodic equation dû/dt = linear(k) û + nonlinear(û), for the Fourier coefficients of u.

    Your functions get a `grid`, with the wavenumbers `grid.k`, the positions `grid.x` (both pairs
    in 2D), and the transforms `grid.to_physical(spectrum)` and `grid.to_spectral(values)`.

    Args:
        linear: `linear(grid, **parameters)` returns the symbol of the stiff linear part.
        nonlinear: `nonlinear(u, grid, **parameters)` maps a spectrum to a spectrum.
        length: The period in space, as a number or a parameter's name. A pair makes the domain 2D.
        parameters: The name and value of each parameter.
        components: The number of fields. With several, `u` and both results are tuples.
        symmetries: A list of `Symmetry`, or a function of the parameters that returns one.
            Invariance under translation, or under a turn of phase, is detected without it.
        zero_mean: Short for `mean=0`.
        dealias: Keep only the wavenumbers below a third of the number of points.
        points: The coarsest grid worth solving on, or a function of the parameters that gives it.
        linearization: `linearization(u, grid, **parameters)` returns the functions (tangent,
            adjoint) of the nonlinear term at u, which must broadcast over leading axes. They are
            checked against autograd, which is used by default.
        observables: Named functions `(u, grid, **parameters)`, each returning a field whose mean is
            stored along an orbit. One named "energy" replaces mean(u²)/2.
        time_scale: `time_scale(**parameters)` returns the width of the tanh in a first guess.
        name: The system's name in files and pictures.
        mean: The value, or a parameter's name, of a mean that the equation conserves; or a list
            with one for each component, and None where the mean is not conserved.
        complex: Whether u is complex. Spectra then hold every wavenumber, and results hold Re u
            and Im u as components.
        names: The components' names, for files and pictures.
    """

    def __init__(
        self,
        linear: Callable[..., Any],
        nonlinear: Callable[..., Any],
        length: Number | tuple[Number, Number],
        parameters: Mapping[str, float] | None = None,
        *,
        components: int = 1,
        symmetries: Symmetries = (),
        zero_mean: bool = False,
        dealias: bool = False,
        points: int | Callable[..., float] | None = None,
        linearization: Callable[..., Any] | None = None,
        observables: Mapping[str, Callable[..., Tensor]] | None = None,
        time_scale: Callable[..., float] | None = None,
        name: str = "pde",
        mean: Number | Sequence[Number | None] | None = None,
        complex: bool = False,
        names: Sequence[str] = (),
    ) -> None:
        if zero_mean and mean is not None:
            raise InputError("give zero_mean or mean, not both")
        if complex and linearization:
            raise InputError("a complex field takes no hand-written linearization")
        super().__init__(
            name, parameters, length, components, complex=complex, symmetries=symmetries,
            mean=0.0 if zero_mean else mean, points=points, observables=observables,
            time_scale=time_scale, names=names,
        )  # fmt: skip
        if complex:
            parts = ComplexFormulas(linear, nonlinear, components)
            linear, nonlinear = parts.linear, parts.nonlinear
            self.observables = {k: partial(parts.call, v) for k, v in self.observables.items()}
        self._formulas = Formulas(linear, nonlinear, linearization, self.lengths, self._means)
        self.zero_mean, self.dealias = zero_mean, dealias

    def with_dealiasing(self, dealias: bool) -> Self:
        other = self.copied()
        other.dealias = dealias
        return other

    @remembered
    def check(self) -> None:
        self._require_real_symbol()
        points = fft_size(max(64, 4 * self._coefficients().band), 16)
        space = self.coarsest_space().resized((points,) * self.dimensions)
        check_pde(self, space, self._formulas.linearization is not None)

    def _require_real_symbol(self) -> None:
        terms = self._terms((16,) * self.dimensions)
        mirrored = usercode.call(self._formulas.linear, terms.grid.mirrored(), **terms.parameters)
        is_inner = torch.from_numpy(terms.layout.shells < 8)
        ahead, behind = (
            each[..., is_inner] for each in (terms.symbol, terms.join(mirrored, "linear"))
        )
        # The last axis holds no negative wavenumber, so a symbol may be written for |k| there.
        is_free = torch.from_numpy(terms.layout.numbers[:, -1] > 0)[is_inner] & (
            ahead.imag == 0 if ahead.is_complex() else True
        )
        if usercode.relative_gap(behind.conj().where(~is_free, ahead), ahead) > 1e-12:
            raise InputError(
                f"the symbol of {self.name} does not keep a real field real, which needs "
                "linear(-k) = conj(linear(k)); for a complex field set complex=True"
            )

    def _terms(
        self, resolution: Resolution, device: torch.device = CPU, others: Values = FIXED
    ) -> SampledTerms:
        layout = layout_of(self.components, resolution)
        return SampledTerms(self._formulas, layout, self.parameter_tensors(device, others), device)

    def _space(self, resolution: Resolution) -> FourierSpace:
        return FourierSpace(
            self.components, resolution, self._domain(), fixed_means=tuple(self._means),
            dealias=bool(self.dealias),
        )  # fmt: skip

    @inherited
    def trial_fields(self) -> TrialFields:
        space = self._space((16,) * self.dimensions)
        return trial_fields(space, self._terms(space.resolution).nonlinear)

    @inherited
    def _coefficients(self) -> Coefficients:
        space = self._space((SURVEY_POINTS[self.dimensions],) * self.dimensions)
        return survey(space, self._terms(space.resolution), self.trial_fields())

    @inherited
    def active_number(self) -> int:
        terms = self._terms((MAX_POINTS[self.dimensions] // 4,) * self.dimensions)
        growth, shells = terms.symbol.real.numpy(), terms.layout.shells
        # Where no mode grows, patterns still form at the wavelength that decays least.
        slowest = shells[growth >= growth.max()].min()
        return int(max(shells[growth > 0].max(initial=0), slowest))

    def coarsest_space(self) -> FourierSpace:
        return self._on_own_domain(self._first_space())

    @inherited
    def _first_space(self) -> FourierSpace:
        # An amplified mode needs room for its harmonics, and a driven one only for itself.
        highest = max(5 * self.active_number(), 1.25 * self._coefficients().strong_band)
        needed = max(
            self._given(self._points) or 32 // self.dimensions, (3 if self.dealias else 2) * highest
        )
        if needed > MAX_POINTS[self.dimensions] // 2:
            raise InputError(
                f"with these parameters {self.name} amplifies scales too small to resolve "
                f"within {MAX_POINTS[self.dimensions]} points per axis"
            )
        space = self._space(self._at_least((fft_size(needed),) * self.dimensions))
        space = replace(space, translation_axes=self._coefficients().invariant_axes)
        trial = self._space((32,) * self.dimensions)
        modes = self.trial_fields().modes(trial, 2) if self.components > 1 else torch.zeros(0)
        return self._with_symmetries(space, trial, modes)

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
        facts = self._coefficients()
        scales = Scales(large, max(coarsest.highest), facts.band, facts.is_quasilinear)
        coordinates = space.coordinates(symmetries, device)
        return FourierField(coordinates, self._formulas, self.parameter_tensors(device), scales)

    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        terms = self._terms(states.resolution, states.modes.device, free)
        return terms.symbol * states.modes + terms.nonlinear(states.modes)

    def background(self, resolution: Resolution, parameters: Values = FIXED) -> Tensor:
        modes = (
            self._terms(resolution, CPU, parameters).background
            if any(self._means.values())
            else None
        )
        return super().background(resolution) if modes is None else modes

    def response(
        self, residual: Tensor, resolution: Resolution, rates: Tensor, free: Free = FIXED
    ) -> Tensor:
        symbol = self._terms(resolution, residual.device, free).symbol
        return residual / (symbol.abs() + per_member(rates))

    def _mean(self, name: str, states: Resolved, free: Free = FIXED) -> Tensor:
        terms = self._terms(states.resolution, states.modes.device, free)
        return terms.call(self.observables[name], states.modes).flatten(-self.dimensions).mean(-1)
