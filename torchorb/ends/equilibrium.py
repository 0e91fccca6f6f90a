"""Equilibria as ends: polishing a state into one, and what its linearisation says."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.spectrum import (
    DENSE_SIZE,
    Spectrum,
    dense_spectra,
    is_unstable_at_grid_scale,
    spectrum,
)
from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.equations.sweeps import common
from torchorb.runtime.batched import groups, picked
from torchorb.runtime.forks import on_all_cores
from torchorb.runtime.progress import Progress
from torchorb.spaces.base import Resolution, Resolved, finest, stacked
from torchorb.symmetry.operations import Generators, Operation

LARGE_STATE = 500
"""From this many modes on, a state's fine detail is left to the solve that needs it."""
_DOUBLINGS = 2  # of the grid for eigenvalues, after which an instability is taken to have no scale
_UNBOUNDED = 1.8  # a rate that at least follows the wavenumber doubles with each of those


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state with f(u) = 0.

    Attributes:
        label: Its name, such as "E1".
        system: The equation, at the parameters of this state.
        u: The state in physical space.
        energy: mean(u²)/2 of a field, unless the system defines its own; |u|²/2 for an ODE.
        eigenvalues: By falling real part. For a large state, the unstable ones and a few more.
        eigenvectors: Complex states of unit norm, one for each eigenvalue: (count, state...).
        unstable_dimension: The number of eigenvalues with a positive real part. Where the
            equation is ill-posed it is that of a grid, and the `remark` of `equilibria` says so.
        neutral_dimension: The number on the imaginary axis, such as the zero of a translation.
    """

    system: System = field(repr=False)
    modes: Tensor = field(repr=False)
    """Its Fourier coefficients, or an ODE's components."""
    label: str = ""
    resolution: Resolution = field(default=(), repr=False)
    _spectra: dict[tuple[Generators, Resolution | None], Spectrum] = field(
        default_factory=dict, repr=False
    )

    period = 0.0
    is_at_rest = True

    def __repr__(self) -> str:
        if self.resolution or len(self.modes) > 4:  # too many numbers for a line
            return f"<Equilibrium {self.label}: energy {self.energy:.6g}>"
        return f"<Equilibrium {self.label}: u = ({', '.join(f'{v:.6g}' for v in self.u)})>"

    @classmethod
    def at(cls, system: System, state: Resolved, label: str = "") -> "Equilibrium":
        return cls(system, state.modes, label, state.resolution)

    @property
    def u(self) -> np.ndarray:
        """The state in physical space."""
        return self.system.to_physical(self).numpy()

    @property
    def energy(self) -> float:
        return float(self.system.energy(self))

    @property
    def eigenvalues(self) -> np.ndarray:
        """By falling real part. For a large state: the unstable ones and a few more."""
        return self._reported().values

    @property
    def eigenvectors(self) -> np.ndarray:
        """Complex fields of unit norm, one for each eigenvalue: (count, state...)."""
        coordinates = self.system.space(self._eigenvalue_resolution).coordinates()
        vectors = torch.tensor(self._reported().vectors) / coordinates.unit
        to_physical, unpack = coordinates.space.to_physical, coordinates.unpack
        return torch.complex(
            *(to_physical(unpack(v)) for v in (vectors.real, vectors.imag))
        ).numpy()

    @property
    def unstable_dimension(self) -> int:
        return len(self._reported().unstable)

    @property
    def neutral_dimension(self) -> int:
        """Eigenvalues on the imaginary axis, such as the zero of a translation."""
        return int(self._reported().neutral.sum())

    @property
    def leading_eigenvalues(self) -> np.ndarray:
        """Without the zeros that a continuous symmetry gives."""
        return self.eigenvalues[~self._reported().translations]

    def spectrum(self, symmetries: Generators = ()) -> Spectrum:
        return self._spectrum(symmetries, None)

    def transformed(self, operation: Operation) -> "Equilibrium":
        modes = self.system.space(self.resolution).act(operation, self.modes)
        return replace(self, modes=modes, _spectra={})

    def _spectrum(self, symmetries: Generators, resolution: Resolution | None) -> Spectrum:
        """With no resolution, on the coarsest grid."""
        if (key := (symmetries, resolution)) not in self._spectra:
            self._spectra[key] = spectrum(self.system.field(resolution, symmetries), self)
        return self._spectra[key]

    def _reported(self) -> Spectrum:
        return self._spectrum((), self._eigenvalue_resolution or None)

    def _is_rough_on(self, resolution: Resolution) -> bool:
        found = self._spectrum((), resolution)
        return is_unstable_at_grid_scale(found, self.system.field(resolution))

    @cached_property
    def _eigenvalue_resolution(self) -> Resolution:
        """The first grid on which the unstable eigenvectors are resolved, if one is affordable."""
        resolution = self._first_eigenvalue_resolution
        for _ in range(_DOUBLINGS if resolution else 0):
            finer = self.system.space(self.system.space(resolution).grown(2))
            if finer.coordinates().size > DENSE_SIZE or not self._is_rough_on(resolution):
                break
            resolution = finer.resolution
        return resolution

    @cached_property
    def _first_eigenvalue_resolution(self) -> Resolution:
        """A grid for eigenvectors, which are finer than a uniform state but need fewer digits."""
        space = self.system.space(self.system.space().grown(4 / 3))
        own = finest(space.resolution, self.resolution)
        if len(self.modes) < min(LARGE_STATE, DENSE_SIZE // 2):
            return own
        while space.resolution < own and space.tail(space.adopt(self)) > 0.03:
            space = space.resized(space.grown(1.2))
        return space.resolution


def grid_caveat(state: Equilibrium) -> str:
    """A sentence if the count of unstable directions is only that of a grid; else nothing."""
    if not state.resolution or not state._is_rough_on(fine := state._eigenvalue_resolution):
        return ""
    name, coarse = state.label or "An end", state._first_eigenvalue_resolution
    before, after = state._spectrum((), coarse), state._reported()
    caveat = f"{name} is unstable at the scale of the grid, so its count depends on the grid"
    if coarse == fine:
        return f"{caveat}."
    grids = ["×".join(map(str, each)) for each in (coarse, fine)]
    caveat += f": {len(before.unstable)} on {grids[0]} points, {len(after.unstable)} on {grids[1]}."
    rates = before.values[0].real, after.values[0].real
    if rates[1] < _UNBOUNDED * rates[0]:
        return caveat
    return (
        f"{caveat} The fastest growth rises from {rates[0]:.3g} to {rates[1]:.3g}, so the "
        "equation is ill-posed there."
    )


def linearise(states: Sequence[Equilibrium], symmetries: Generators) -> None:
    """Find `spectrum(symmetries)` for many states at once. Large ones are left until asked."""
    key = symmetries, None
    pending = [state for state in dict.fromkeys(states) if key not in state._spectra]
    for members in groups([state.system.reference for state in pending]):
        own = picked(pending, members)
        system, free = common([state.system for state in own])
        if (field := system.field(None, symmetries)).size > DENSE_SIZE:
            continue
        x = field.pack(stacked(field.space, own))[:, None]
        for state, found in zip(own, dense_spectra(field, x, free), strict=True):
            if found is not None:
                state._spectra[key] = found


def unstable_in_subspace(state: Equilibrium) -> int | None:
    """How many of the unstable eigenvectors the `search_symmetries` fix, if those fix the state."""
    system, found = state.system, state._reported()
    symmetries, resolution = system.search_symmetries(), state._eigenvalue_resolution
    if not all(system.space(state.resolution).fixes(g, state.modes) for g in symmetries):
        return None
    if not len(vectors := torch.tensor(found.vectors[found.unstable])):
        return 0
    modes = system.field(resolution).unpack(torch.cat([vectors.real, vectors.imag]))
    inside = system.field(resolution, symmetries).pack(modes)
    return int(torch.linalg.matrix_rank(inside, atol=1e-4))


def prepare_eigenvalues(states: Sequence[Equilibrium], progress: Progress) -> None:
    """On all cores, where they are dear."""
    is_dear = any(len(state.modes) >= LARGE_STATE for state in states)
    spectra = on_all_cores(Equilibrium._reported, states, is_dear)
    for done, (result, state) in enumerate(zip(spectra, states, strict=True), 1):
        state._spectra[(), state._eigenvalue_resolution or None] = result
        progress.stage("equilibria: eigenvalues", done, len(states))


def reach(
    field: VectorField, x: Tensor, directions: Tensor, rates: Tensor, free: Free = FIXED
) -> Tensor:
    """How far from (batch, size) states the linearisation holds. This finds a system's scale.

    The result is (batch, count), in multiples of the (batch, count, size) directions.
    """
    count = directions.shape[1]
    x, rates = x.repeat_interleave(count, 0), rates.repeat_interleave(count)
    free = {name: values.repeat_interleave(count) for name, values in free.items()}
    has_changed = field.nonlinearity(x[:, None], directions.flatten(0, 1)[:, None], rates, free)
    decades = torch.full_like(rates, torch.inf)
    for decade in range(-12, 13, 3):
        has_ended = has_changed(10 ** decades.clamp_max(decade))
        decades = decades.clamp_max(decade).where(has_ended, decades)
        if has_ended.all():  # host read
            break
    is_linear, decades = decades.isinf(), decades.nan_to_num(0, 0)
    for step in (1.5, 0.75, 0.375, 0.19):
        decades = (decades - step).where(has_changed(10 ** (decades - step)), decades)
    return x.norm(dim=1).clamp_min(1).where(is_linear, 10**decades).view(-1, count)


def natural_size(state: End) -> float:
    """The distance from an end at which the equation is fully nonlinear."""
    field, leading = state.system.field(), state.spectrum()
    count = min(4, len(leading.values))
    # The leading rates of a field are alike; those of an ODE may lie decades apart.
    alike = count if state.resolution else 1
    rate = abs(leading.values[:alike]).max() or abs(leading.values).max()
    directions = torch.tensor(
        np.vstack([leading.vectors[:count].real, leading.vectors[:count].real.sum(0)])
    )
    multiples = reach(
        field, field.adopt(state)[None], directions[None], directions.new_tensor([rate])
    )
    return 8 * float((multiples * field.length(directions)).min())


def same_up_to_symmetry(system: System, a: Resolved, b: Resolved, tolerance: float = 1e-4) -> bool:
    space = system.common_space(a, b)
    first, second = (space.wrapped(space.adopt(each)) for each in (a, b))
    sizes = float(space.norm(first)), float(space.norm(second))
    limit = tolerance * max(sizes)
    return abs(sizes[0] - sizes[1]) <= limit and space.align(first, second)[1] <= limit
