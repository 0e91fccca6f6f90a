"""A periodic PDE for complex fields, rewritten for their real and imaginary parts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchorb.errors import InputError
from torchorb.runtime import usercode
from torchorb.spaces.fourier.spectra import Grid


class ComplexFormulas:
    """Users' functions see whole spectra. The part of the symbol that mixes the real and the
    imaginary part, as dispersion does, goes with the nonlinear term.
    """

    def __init__(
        self, linear: Callable[..., Any], nonlinear: Callable[..., Any], count: int
    ) -> None:
        self._linear, self._nonlinear, self._count = linear, nonlinear, count

    def _as_list(self, result: Any, name: str) -> list[Tensor]:
        parts = [result] if self._count == 1 else result
        is_list = isinstance(parts, list | tuple) and len(parts) == self._count
        if not is_list or not all(isinstance(part, Tensor) for part in parts):
            raise InputError(f"{name} must return a tensor for each complex component")
        return list(parts)

    def _symbols(self, grid: Grid, parameters: dict[str, Tensor]) -> list[tuple[Tensor, Tensor]]:
        """The symbol S as P + iQ, where P and Q keep a field real."""
        ahead, behind = (
            self._as_list(usercode.call(self._linear, each, **parameters), "linear")
            for each in (grid, grid.mirrored())
        )
        return [
            ((a + b.conj()) / 2, (a - b.conj()) / 2j) for a, b in zip(ahead, behind, strict=True)
        ]

    def linear(self, grid: Grid, /, **parameters: Tensor) -> tuple[Tensor, ...]:
        return tuple(own for own, _ in self._symbols(grid, parameters) for _ in range(2))

    def call(
        self,
        function: Callable[..., Any],
        u: tuple[Tensor, ...],
        grid: Grid,
        /,
        **parameters: Tensor,
    ) -> Any:
        values, whole = [grid.to_physical(part) for part in u], grid.complex()
        spectra = [
            whole.to_spectral(each) for each in map(torch.complex, values[::2], values[1::2])
        ]
        return usercode.call(
            function, tuple(spectra) if self._count > 1 else spectra[0], whole, **parameters
        )

    def nonlinear(self, u: tuple[Tensor, ...], grid: Grid, /, **parameters: Tensor) -> list[Tensor]:
        results = self._as_list(self.call(self._nonlinear, u, grid, **parameters), "nonlinear")
        parts = []
        for index, (_, mixing) in enumerate(self._symbols(grid, parameters)):
            values = grid.complex().to_physical(results[index])
            parts.append(grid.to_spectral(values.real) - mixing * u[2 * index + 1])
            parts.append(grid.to_spectral(values.imag) + mixing * u[2 * index])
        return parts
