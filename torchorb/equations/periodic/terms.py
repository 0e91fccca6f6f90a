"""Calling the functions that define a PDE, on flat modes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchorb.equations.field_system import Number, value_of
from torchorb.errors import InputError
from torchorb.runtime import usercode
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.uploads import constant
from torchorb.spaces.fourier.spectra import Grid, Layout


@dataclass(frozen=True)
class Formulas:
    """What the user wrote; see `PDE`."""

    linear: Callable[..., Any]
    nonlinear: Callable[..., Any]
    linearization: Callable[..., Any] | None
    lengths: tuple[Number, ...]
    means: Mapping[int, Number]


@dataclass(frozen=True)
class SampledTerms:
    """Those formulas on one grid and at given parameters."""

    formulas: Formulas
    layout: Layout
    parameters: Mapping[str, Tensor]
    device: torch.device

    @cached_property
    def grid(self) -> Grid:
        lengths = [value_of(size, self.parameters, self.device) for size in self.formulas.lengths]
        return Grid(self.layout, lengths)

    @cached_property
    def background(self) -> Tensor | None:
        """The modes of the conserved means; None if they are zero."""
        parts = []
        for component, mean in self.formulas.means.items():
            if mean != 0:
                is_mean = (self.layout.component == component) & (self.layout.shells == 0)
                value = value_of(mean, self.parameters, self.device)
                value = value.flatten(-self.layout.dimensions) if value.ndim else value
                parts.append(value * constant(is_mean, self.device) + 0j)
        return sum(parts[1:], parts[0]) if parts else None

    def _split(self, modes: Tensor) -> Tensor | tuple[Tensor, ...]:
        """Flat modes -> what users' functions take: a spectrum, or one for each component."""
        layout = self.layout
        if layout.components == 1:
            return modes if layout.dimensions == 1 else modes.unflatten(-1, layout.half_shape)
        return modes.unflatten(-1, layout.shape).unbind(-1 - layout.dimensions)

    def join(self, result: Any, name: str) -> Tensor:
        """What users' functions return -> flat modes."""
        components, dimensions = self.layout.components, self.layout.dimensions
        parts = [result] if components == 1 else result
        if not isinstance(parts, list | tuple) or len(parts) != components:
            raise InputError(f"{name} must return a tuple of {components} tensors")
        for part in parts:
            if not isinstance(part, Tensor) or part.ndim < dimensions:
                raise InputError(f"{name} must return torch tensors laid out like grid.k")
        if components == 1:
            return parts[0].flatten(-dimensions)
        return torch.cat([p.flatten(-dimensions) for p in torch.broadcast_tensors(*parts)], -1)

    def call(self, function: Callable[..., Any], modes: Tensor) -> Any:
        modes = modes if self.background is None else modes + self.background
        return usercode.call(function, self._split(modes), self.grid, **self.parameters)

    @cached_property
    def symbol(self) -> Tensor:
        result = usercode.call(self.formulas.linear, self.grid, **self.parameters)
        symbol = self.join(result, "linear")
        if symbol.shape[-1] != len(self.layout.numbers):
            raise InputError("linear must return one value for each wavevector of grid.k")
        if symbol.dtype not in (torch.float64, torch.complex128):
            raise InputError(f"linear returned {symbol.dtype}; it must keep double precision")
        return symbol

    def nonlinear(self, modes: Tensor) -> Tensor:
        result = self.join(self.call(self.formulas.nonlinear, modes), "nonlinear")
        result = usercode.require_like(result, modes, "nonlinear")
        return result if self.background is None else result + self.symbol * self.background

    def written_linearization(self, modes: Tensor) -> Linearization:
        """The user's tangent and adjoint of the nonlinear term."""
        assert self.formulas.linearization is not None
        tangent, adjoint = self.call(self.formulas.linearization, modes)

        def flat(function: Callable[..., Any]) -> Callable[[Tensor], Tensor]:
            return lambda v: self.join(usercode.call(function, self._split(v)), "linearization")

        return Linearization(flat(tangent), flat(adjoint))
