"""Partial differential equations between walls."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, Values, inherited, remembered
from torchorb.equations.field_system import FieldSystem, Number, Symmetries
from torchorb.equations.pde_checks import check_pde
from torchorb.equations.trial_fields import TrialFields, trial_fields
from torchorb.equations.walls.conditions import Requirement, Walls, by_component
from torchorb.equations.walls.field import WallField
from torchorb.equations.walls.terms import WallFormulas, WallTerms
from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved, States
from torchorb.spaces.fourier.spectra import fft_size
from torchorb.spaces.walls import polynomials
from torchorb.spaces.walls.space import MAX_POINTS, WallSpace
from torchorb.symmetry.operations import Generators, Symmetry

_TRIAL_POINTS = 16  # of the small grid on which a user's functions are tried
_SURVEY_POINTS = {1: 768, 2: 128}  # by dimension: of the fine grid that looks for coefficients
# Of the largest term: coefficients that count at all, and as strong.
_FAINTEST, _STRONG = 1e-7, 1e-2


class BoundedPDE(FieldSystem):
    """The parabolic equation du/dt = f(u, grid, **parameters) for x, and y, from 0 to `length`.

    The `grid` has the positions `grid.x` (a pair in 2D), the derivatives `grid.dx(u, order)`,
    `grid.dy(u, order)` and `grid.laplacian(u)`, and the average `grid.mean(u)`.

    Args:
        f: Takes and returns values on the grid.
        length: A number or a parameter's name. A pair makes the domain 2D.
        walls: A `Wall`, or a list with one for each component. A rectangle may take a dictionary
            `{"x": ..., "y": ...}`; with `{"y": ...}` alone the domain is a channel, periodic in x.
        parameters: The name and value of each parameter.
        components: The number of fields. With several, `f` takes and returns tuples.
        streamfunctions: The indices of the components for which f gives d(∇²u)/dt. Their norm is
            that of their gradient.
        complex: Whether u is complex. Results then hold Re u and Im u as components.
        symmetries: A list of `Symmetry`, or a function of the parameters that returns one. A
            reflection is about the middle of the domain.
        mean: The value, or a parameter's name, of a mean that the equation conserves; or a list
            with one for each component, and None where the mean is not conserved.
        points: The coarsest grid worth solving on, or a function of the parameters that gives it.
        observables: Named functions `(u, grid, **parameters)`, each returning a field whose mean is
            stored along an orbit. One named "energy" replaces mean(u²)/2.
        time_scale: `time_scale(**parameters)` returns the width of the tanh in a first guess.
        names: The components' names, for files and pictures.
        name: The system's name in files and pictures.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        length: Number | tuple[Number, Number],
        walls: Walls,
        parameters: Mapping[str, float] | None = None,
        *,
        components: int = 1,
        streamfunctions: Sequence[int] = (),
        complex: bool = False,
        symmetries: Symmetries = (),
        mean: Number | Sequence[Number | None] | None = None,
        points: int | Callable[..., float] | None = None,
        observables: Mapping[str, Callable[..., Tensor]] | None = None,
        time_scale: Callable[..., float] | None = None,
        names: Sequence[str] = (),
        name: str = "pde",
    ) -> None:
        super().__init__(
            name, parameters, length, components, complex=complex, symmetries=symmetries, mean=mean,
            points=points, observables=observables, time_scale=time_scale, names=names,
        )  # fmt: skip
        table = by_component(walls, components, self.dimensions)
        if complex:  # given values are real
            table = [each for row in table for each in (row, [wall.homogeneous() for wall in row])]
        self._formulas = WallFormulas(f, self.lengths, table, self._means, complex)
        self._streams = tuple(streamfunctions)
        if any(each not in range(components) for each in self._streams) or (
            complex and self._streams
        ):
            raise InputError(
                f"streamfunctions are numbers of real components, not {streamfunctions!r}"
            )
        numbers = [n for each in self._requirements() for n in (*each.weights, each.value)]
        self.require_parameters(n for n in numbers if isinstance(n, str))

    def _requirements(self) -> list[Requirement]:
        return [
            r for row in self._formulas.walls for wall in row for side in wall.sides for r in side
        ]

    def require_free(self, name: str) -> None:
        robins = [r.weights for r in self._requirements() if r.is_mixed]
        if any(name in each for each in robins) or (
            name in self.lengths and (robins or self._streams)
        ):
            raise InputError(
                f"{name} shapes the basis between these walls, and cannot be solved for or varied"
            )

    def _space(self, resolution: Resolution) -> WallSpace:
        def on_unit_interval(each: Requirement, length: float) -> polynomials.Condition:
            scale = 2 / length if each.is_mixed else 1.0
            return tuple(self._value(w) * scale**order for order, w in enumerate(each.weights))

        domain = self._domain()
        conditions: Any = tuple(
            tuple(
                tuple(tuple(on_unit_interval(each, length) for each in side) for side in wall.sides)
                for wall, length in zip(row, domain[-len(row) :], strict=True)
            )
            for row in self._formulas.walls
        )
        return WallSpace(
            self.components, resolution, domain, fixed_means=tuple(self._means),
            conditions=conditions, streams=self._streams,
        )  # fmt: skip

    def _terms(
        self,
        resolution: Resolution,
        device: torch.device = CPU,
        band: int | None = None,
        others: Values = FIXED,
    ) -> WallTerms:
        """Products are formed where neither a square nor a fine coefficient aliases."""
        space, band = self._space(resolution), self._bands()[0] if band is None else band
        points = tuple(
            max(math.ceil(1.5 * n), n + band // 2)
            if is_wall
            else fft_size(max(1.5 * n, n + band // 2))
            for n, is_wall in zip(resolution, space.walls, strict=True)
        )
        return WallTerms(
            self._formulas, space, points, self.parameter_tensors(device, others), device
        )

    @inherited
    def trial_fields(self) -> TrialFields:
        terms = self._terms((_TRIAL_POINTS,) * self.dimensions, band=0)
        return trial_fields(terms.space, terms.f)

    @inherited
    def _bands(self) -> tuple[int, int]:
        """The highest degree in f of a smooth state, and the highest that matters from the start.

        A narrow coefficient or forcing could lie between the points of a solver's grid.
        """
        space = self._space((_SURVEY_POINTS[self.dimensions],) * self.dimensions)
        terms, few = (
            self._terms(space.resolution, band=0),
            self._space((_TRIAL_POINTS,) * self.dimensions),
        )
        modes = space.adopt(States(self.trial_fields().modes(few, 1), few.resolution))
        f = terms.f(modes)
        shells = (space.layout.orders * (2 - np.array(space.walls))).max(1)
        sizes, rounding = np.zeros((2, shells.max() + 1))
        np.maximum.at(sizes, shells, f.abs().nan_to_num().flatten().numpy())
        other = replace(terms, points=tuple(n - 50 for n in terms.points)).f(modes)
        np.maximum.at(rounding, shells, (other - f).abs().nan_to_num().flatten().numpy())
        level = 30 * np.maximum.accumulate(rounding) + _FAINTEST * sizes.max()
        band = int(np.flatnonzero(sizes > level).max(initial=0))
        # A mode answers less the finer it is, at least like the square of its degree.
        response = (sizes > level) * sizes / (1 + np.arange(len(sizes)) / _TRIAL_POINTS) ** 2
        strong = int(np.flatnonzero(response > _STRONG * sizes.max()).max(initial=0))
        return band * (band > 3 * _TRIAL_POINTS), strong

    def _may_turn(self, pair: tuple[int, int]) -> bool:
        conditions = self._space((_TRIAL_POINTS,) * self.dimensions).conditions
        return super()._may_turn(pair) and conditions[pair[0]] == conditions[pair[1]]

    def _field(
        self, space: WallSpace, symmetries: Generators, device: torch.device, active: float
    ) -> WallField:
        def diagonal(field: WallField) -> np.ndarray:
            if (
                key := f"rates {self.parameters} {space.resolution} {symmetries}"
            ) not in self._facts:
                self._facts[key] = field.stiff_diagonal(lambda: self.trial_fields().modes(space, 1))
            return self._facts[key]

        terms = self._terms(space.resolution, device)
        return WallField(space.coordinates(symmetries, device), terms, diagonal, active)

    @inherited
    def active_number(self) -> int:
        """In half waves."""
        space = self._space((32 if self.dimensions == 1 else _TRIAL_POINTS,) * self.dimensions)
        while True:
            field = self._field(space, (), CPU, 0)
            wavenumbers, grows = (
                field.coordinates.wavenumbers,
                field.rates(torch.zeros(0)).numpy() > 0,
            )
            if grows.mean() < 0.3 or space.grown(2) == space.resolution:
                break
            space = space.resized(space.grown(2))
        if grows[-1]:
            raise InputError(
                f"{self.name} does not damp its finest scales: it is not parabolic, or it has too "
                "few conditions (an equation of order 4 takes two at each wall)"
            )
        return round(wavenumbers[grows].max(initial=0))

    def coarsest_space(self) -> WallSpace:
        return self._on_own_domain(self._first_space())

    @inherited
    def _first_space(self) -> WallSpace:
        trial = self._space((2 * _TRIAL_POINTS,) * self.dimensions)
        few = self._space((_TRIAL_POINTS,) * self.dimensions)
        modes = trial.adopt(States(self.trial_fields().modes(few, 2), few.resolution))
        is_invariant = trial.is_channel and self.commutes(trial, trial.step(0, math.sqrt(2)), modes)
        # An amplified mode needs room for its harmonics, and a half wave takes π / 2 points.
        least = self._given(self._points) or (24 if self.dimensions == 1 else 12)
        harmonics = (6 if self.dimensions == 1 else 4) * self.active_number() + 8
        needed, limit = max(least, harmonics, self._bands()[1]), min(MAX_POINTS[trial.walls])
        if needed > 0.75 * limit:
            raise InputError(
                f"with these parameters {self.name} has scales too small to resolve within "
                f"{limit} points per axis"
            )
        space = self._space(self._at_least((2 * math.ceil(needed / 2),) * self.dimensions))
        space = replace(space, translation_axes=(0,) * is_invariant)
        return self._with_symmetries(space, trial, modes)

    @remembered
    def check(self) -> None:
        space = self._space((2 * _TRIAL_POINTS,) * self.dimensions)
        terms = self._terms(space.resolution, band=0)
        for component, series in enumerate(terms.background or ()):
            misses = terms.misses(series, component, int(space.is_channel))
            if misses.abs().max() > 1e-6 * series.abs().max() and component not in self._means:
                raise InputError(
                    "the walls' values disagree at a corner, which no smooth field can do"
                )
        for component in self._means:
            if any(
                weights[0]
                for axis in space.conditions[component]
                for side in axis
                for weights in side
            ):
                raise InputError("a mean is conserved only between walls that leave u itself free")
        self._require_orders()
        for g in self._declared():
            self._require_fit(space, g)
        check_pde(
            self, self.coarsest_space().resized(space.resolution), has_written_derivatives=False
        )

    def _require_orders(self) -> None:
        """Rates rise like the wavenumber to the power of the equation's order."""
        space = self._space((32 if self.dimensions == 1 else 20,) * self.dimensions)
        field = self._field(space, (), CPU, 0)
        rates, squares = -field.rates(torch.zeros(0)).numpy(), field.coordinates.squares
        self.active_number()
        for component, conditions in enumerate(space.orders):
            own = np.flatnonzero(field.coordinates.components == component)
            low, high = own[len(own) // 2], own[-1]
            if not 0 < rates[low] < rates[high]:
                continue
            power = np.log(rates[high] / rates[low]) / np.log(squares[high] / squares[low])
            if (
                (needed := round(power) + (component in self._streams)) != conditions
                and power > 0.9
                and abs(power - round(power)) < 0.2
            ):
                raise InputError(
                    f"component {component} has an equation of order {2 * needed}, which takes "
                    f"{needed} condition(s) at each wall, not {conditions}"
                )

    def _require_fit(self, space: WallSpace, g: Symmetry) -> None:
        for index, axis in enumerate(range(space.is_channel, self.dimensions)):
            are_unlike = any(each[index][0] != each[index][1] for each in space.conditions)
            if g.shift[axis] or (g.reflect[axis] and are_unlike):
                raise InputError(f"{g} does not map the walls of {self.name} to each other")

    def audit_space(self, resolution: Resolution) -> WallSpace:
        """Finer, with other Gauss points, and wide enough for any coefficient."""
        finer = (max(math.ceil(1.6 * n) + 2, n + self._bands()[0]) for n in resolution)
        return self.coarsest_space().resized(tuple(n + n % 2 for n in finer))

    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> WallField:
        coarsest = self.coarsest_space()
        space = coarsest.resized(resolution or coarsest.resolution)
        return self._field(space, symmetries, device, 0.6 * max(coarsest.resolution))

    def background(self, resolution: Resolution, parameters: Values = FIXED) -> Tensor:
        terms = self._terms(resolution, band=0, others=parameters)
        if (series := terms.background) is None:
            return super().background(resolution)
        return terms.space.flat(torch.stack(torch.broadcast_tensors(*series), -1 - self.dimensions))

    def former_background(self, resolution: Resolution) -> Tensor:
        """That which the modes in search journals up to format 3 leave out."""
        terms = self._terms(resolution, band=0)
        series = [terms.lift(each, is_smallest=True) for each in range(terms.space.components)]
        return terms.space.flat(torch.stack(torch.broadcast_tensors(*series), -1 - self.dimensions))

    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        terms = self._terms(states.resolution, states.modes.device, others=free)
        f = terms.f(terms.space.obeying(states.modes))
        return terms.space.streams_inverted(f) if self._streams else f

    def response(
        self, residual: Tensor, resolution: Resolution, rates: Tensor, free: Free = FIXED
    ) -> Tensor:
        """With the damping of this system's own parameters and the least rate, to be cautious."""
        space, field, rate = (
            self._space(resolution),
            self.field(),
            float(rates.nan_to_num(torch.inf).min()),
        )
        damping, known = abs(field.rates(torch.zeros(0)).numpy()), field.coordinates.squares

        def gain(component: int, squares: np.ndarray) -> np.ndarray:
            own = np.flatnonzero(field.coordinates.components == component)
            middle = own[len(own) // 3 : 2 * len(own) // 3]
            order = max(1, space.orders[component] - (component in self._streams))
            return 1 / (rate + np.median(damping[middle] / known[middle] ** order) * squares**order)

        return space.damped(residual, gain)

    def _mean(self, name: str, states: Resolved, free: Free = FIXED) -> Tensor:
        terms = self._terms(states.resolution, states.modes.device, others=free)
        return terms.mean(self.observables[name], states.modes)
