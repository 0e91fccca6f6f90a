"""Ordinary differential equations."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, System, VectorField, inherited, remembered
from torchorb.equations.ode.field import OdeField
from torchorb.equations.ode.levels import Integral, Levels
from torchorb.errors import InputError
from torchorb.runtime import autodiff, smoothness, usercode
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved
from torchorb.spaces.vectors import VectorSpace
from torchorb.symmetry.operations import Generators, Matrix

MAX_DIMENSION = 512  # Jacobians are dense, and take one product for each component


class ODE(System):
    """The equation du/dt = f(u, **parameters) for u in R^dim.

    Args:
        f: Maps a float64 tensor of shape (..., dim) to one of the same shape, by torch operations.
            Parameters arrive by name, as tensors that broadcast against `u[..., 0]`.
        dim: The number of components, at most 512.
        parameters: The name and value of each parameter.
        adjoint: `adjoint(u, r, **parameters)` returns (∂f/∂u)ᵀ r. It is checked against autograd,
            which is used by default.
        symmetries: Orthogonal matrices, or lists of signs, that commute with f.
        name: The system's name in files and pictures; by default that of `f`.
        angles: The indices of the components that are taken modulo 2π.
        reversors: Orthogonal matrices, or lists of signs, R with f(R u) = -R f(u).
        integral: `integral(u, **parameters)` returns a conserved quantity, of shape (...).
        names: The components' names, for files, tables and pictures.
    """

    _levels: Levels | None = None
    _is_integral_held = False

    def __init__(
        self,
        f: Callable[..., Tensor],
        dim: int,
        parameters: Mapping[str, float] | None = None,
        *,
        adjoint: Callable[..., Tensor] | None = None,
        symmetries: Sequence[Any] = (),
        name: str | None = None,
        angles: Sequence[int] = (),
        reversors: Sequence[Any] = (),
        integral: Callable[..., Tensor] | None = None,
        names: Sequence[str] = (),
    ) -> None:
        super().__init__(name or str(getattr(f, "__name__", "ode")), parameters)
        if not isinstance(dim, int | np.integer) or not 1 <= dim <= MAX_DIMENSION:
            raise InputError(f"dim must be a whole number from 1 to {MAX_DIMENSION}, not {dim!r}")
        self.f, self.dim, self.adjoint = f, int(dim), adjoint
        self._generators = tuple(self._as_matrix(entries) for entries in symmetries)
        self.reversors = tuple(self._as_matrix(entries) for entries in reversors)
        self._angles, self._integral = tuple(np.atleast_1d(angles).tolist()), integral
        if any(not isinstance(each, int) or not 0 <= each < dim for each in self._angles):
            raise InputError(
                f"angles are numbers of components, from 0 to {dim - 1}, not {angles!r}"
            )
        self.set_names(names, dim)

    def _as_matrix(self, entries: Any) -> Matrix:
        try:
            matrix = np.asarray(entries, dtype=float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        if matrix.shape != (self.dim,) * 2 or not np.allclose(matrix @ matrix.T, np.eye(self.dim)):
            raise InputError(
                f"a symmetry or reversor must be {self.dim} signs or an orthogonal matrix"
            )
        return Matrix(matrix)

    def evaluate(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return usercode.require_like(usercode.call(self.f, u, **parameters), u, "f")

    @property
    def lineage(self) -> tuple[object, ...]:
        return *super().lineage, self._levels

    @property
    def integral(self) -> Integral | None:
        """The declared one, as a function of states and parameters."""
        return None if self._integral is None else self._integral_at

    def _integral_at(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        assert self._integral is not None
        value = usercode.call(self._integral, u.clone(), **parameters)
        return usercode.require_like(value, u[..., 0], "integral")

    def on_levels(self, levels: Levels | None, holds_integral: bool = False) -> Self:
        """A copy whose fields keep to these levels. `rhs`, and so every audit, remains f itself."""
        if levels is self._levels:
            return self
        other = self.copied()
        other._levels, other._is_integral_held = levels, holds_integral
        return other

    def _held(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        assert self._levels is not None
        return self._levels.pull(u, parameters) + self.evaluate(u.clone(), parameters)

    @remembered
    def check(self) -> None:
        parameters = self.parameter_tensors(CPU)
        generator = torch.Generator().manual_seed(0)
        u = 0.1 + torch.rand(7, 5, self.dim, dtype=torch.float64, generator=generator)

        def f(states: Tensor) -> Tensor:
            return self.evaluate(states.clone(), parameters)

        automatic = autodiff.linearize(f, u)
        if usercode.relative_gap(f(u[:1, :1]), f(u)[:1, :1]) > 1e-9:
            raise InputError("f mixes the states of a batch: index components as u[..., i]")
        usercode.require_differentiable(f, automatic, u, "f")
        if self.adjoint is not None:
            r = u.flip(1) - 0.5
            written = usercode.call(self.adjoint, u, r, **parameters)
            usercode.require_like(written, u, "adjoint")
            usercode.require_same_derivative(written, automatic.adjoint(r), "adjoint")
        kinds = [("symmetry", 1, self._generators), ("reversor", -1, self.reversors)]
        for kind, sign, operations in kinds:
            for g in operations:
                matrix = torch.from_numpy(g.entries)
                if usercode.relative_gap(f(u @ matrix.T), sign * f(u) @ matrix.T) > 1e-9:
                    raise InputError(f"{g} is not a {kind} of {self.name}")
        for index in self._angles:
            if (
                usercode.relative_gap(f(u + math.tau * torch.eye(self.dim).double()[index]), f(u))
                > 1e-9
            ):
                raise InputError(f"component {index} is not an angle: f lacks the period 2π in it")
        if self._integral is not None:
            slopes = autodiff.linearize(self.conserved, u).adjoint(torch.ones_like(u[..., 0]))
            terms = (slopes * f(u)).nan_to_num(0, 0, 0)
            if not terms.sum(-1).abs().max() < 1e-9 * terms.abs().max():
                raise InputError(f"integral is constant, or {self.name} does not conserve it")

    def conserved(self, u: Tensor, free: Free = FIXED) -> Tensor:
        if self._integral is None:
            return super().conserved(u)
        return self._integral_at(u, self.parameter_tensors(u.device, free))

    def level(self, state: Resolved) -> float | None:
        if self._integral is None or self._is_integral_held:
            return None
        return float(self.conserved(self.to_physical(state)[None, None]))

    @inherited
    def is_analytic(self) -> bool:
        parameters, u = self.parameter_tensors(CPU), torch.ones(1, 1, self.dim).double()
        return smoothness.is_analytic(lambda states: self.evaluate(states, parameters), u)

    @inherited
    def invariant_planes(self) -> tuple[int, ...]:
        generator = torch.Generator().manual_seed(0)
        u = 0.1 + torch.rand(5, 1, self.dim, dtype=torch.float64, generator=generator)
        on_planes = self.evaluate(u * (1 - torch.eye(self.dim)), self.parameter_tensors(CPU))
        return tuple(np.flatnonzero((on_planes.diagonal(dim1=1, dim2=2) == 0).all(0)).tolist())

    @inherited
    def coarsest_space(self) -> VectorSpace:
        generators = self._generators
        if levels := self._levels:
            generators = tuple(g for g in generators if levels.are_kept_by(g.entries))
        return VectorSpace(self.dim, generators, self._angles)

    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> VectorField:
        coordinates = self.coarsest_space().coordinates(symmetries, device)
        f, adjoint = (self._held, None) if self._levels else (self.evaluate, self.adjoint)
        return OdeField(coordinates, f, adjoint, self.parameter_tensors(device))

    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        parameters = self.parameter_tensors(states.modes.device, free)
        return self.evaluate(self.to_physical(states), parameters).to(torch.complex128)
