"""Calling the function that defines a PDE between walls, on flat modes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.field_system import Number, value_of
from torchorb.equations.walls.conditions import Requirement, Wall
from torchorb.errors import InputError
from torchorb.runtime import usercode
from torchorb.runtime.uploads import constant
from torchorb.spaces.base import Resolution
from torchorb.spaces.walls import polynomials
from torchorb.spaces.walls.space import WallSpace

_ROUNDING = 1e-14  # of the largest term: smaller ones are noise, which derivatives amplify


class WallGrid:
    """What a `BoundedPDE`'s functions are given: positions, derivatives and means of real or
    complex fields. In two dimensions `x` is a pair of tensors that broadcast.
    """

    def __init__(self, space: WallSpace, points: Resolution, lengths: list[Tensor]) -> None:
        self._space, self._points, self._lengths = space, points, lengths
        self._known: dict[int, tuple[Tensor, int, Tensor]] = {}

    def _position(self, axis: int) -> Tensor:
        count, length = self._points[axis], self._lengths[axis]
        is_wall = self._space.walls[axis]
        shares = (polynomials.gauss_rule(count)[0] + 1) / 2 if is_wall else np.arange(count) / count
        later = [1] * (len(self._points) - 1 - axis)
        return constant(shares, length.device).view(-1, *later) * length

    @cached_property
    def x(self) -> Tensor | tuple[Tensor, ...]:
        """From 0 to the length."""
        positions = tuple(map(self._position, range(len(self._points))))
        return positions if len(positions) > 1 else positions[0]

    def _values(self, series: Tensor) -> Tensor:
        """From a series across the walls, which a channel has at each of its points along x.

        It is remembered, so that derivatives of the state amplify no rounding.
        """
        counts = series.shape[-len(self._points) :]
        values = self._space.across(series, "to_gauss", counts, self._points)
        self._known[id(values)] = values, values._version, series
        return values

    def _series(self, values: Tensor, counts: Resolution) -> Tensor:
        values = values.expand(np.broadcast_shapes(values.shape, self._points))
        return self._space.across(values, "from_gauss", counts, self._points)

    def to_physical(self, modes: Tensor) -> Tensor:
        """Of one component, in the layout of `WallSpace.fields`."""
        if self._space.is_channel:
            modes = torch.fft.irfft(modes, self._points[0], dim=-2, norm="forward").contiguous()
        return self._values(modes)

    def to_modes(self, values: Tensor) -> Tensor:
        series, count = self._series(values, self._space.resolution), self._space.resolution[0]
        if not self._space.is_channel:
            return series
        series = torch.fft.rfft(series, dim=-2, norm="forward")[..., : (count + 1) // 2, :]
        return pad(series, (0, 0, 0, 1 - count % 2))

    def _applied(self, operator: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
        if u.is_complex():
            return torch.complex(self._applied(operator, u.real), self._applied(operator, u.imag))
        known = self._known.get(id(u))
        if known and known[1] == u._version:
            return self._values(operator(known[2]))
        # A derivative would amplify the rounding in the last terms like the square of their degree.
        series = self._series(u, self._points)
        sizes = series.detach().abs()
        is_noise = sizes < _ROUNDING * sizes.amax(tuple(range(-len(self._points), 0)), keepdim=True)
        return self._values(operator(series - series.detach() * is_noise))

    def _slope(self, series: Tensor, axis: int, order: int) -> Tensor:
        last, kind = (
            axis - len(self._points),
            "derivative" if self._space.walls[axis] else "periodic",
        )
        entries = polynomials.matrix(kind, series.shape[last], order, series.device)
        return polynomials.along(series, entries, last) * (2 / self._lengths[axis]) ** order

    def dx(self, u: Tensor, order: int = 1) -> Tensor:
        return self._applied(lambda series: self._slope(series, 0, order), u)

    def dy(self, u: Tensor, order: int = 1) -> Tensor:
        if len(self._points) < 2:
            raise InputError("an interval has no dy")
        return self._applied(lambda series: self._slope(series, 1, order), u)

    def laplacian(self, u: Tensor) -> Tensor:
        def second(series: Tensor) -> Tensor:
            first, *others = (self._slope(series, axis, 2) for axis in range(len(self._points)))
            return sum(others, first)

        return self._applied(second, u)

    def mean(self, u: Tensor) -> Tensor:
        """Over the domain, with the axes kept."""
        u = u.expand(np.broadcast_shapes(u.shape, self._points))
        u = self._space.across(u, "from_gauss", (1, 1), self._points)
        return u.mean(-2, keepdim=True) if self._space.is_channel else u


@dataclass(frozen=True)
class WallFormulas:
    """What the user wrote; see `BoundedPDE`."""

    f: Callable[..., Any]
    lengths: tuple[Number, ...]
    walls: list[list[Wall]]
    means: Mapping[int, Number]
    is_complex: bool


@dataclass(frozen=True)
class WallTerms:
    """Those formulas in one space, at given parameters, with products formed on `points`."""

    formulas: WallFormulas
    space: WallSpace
    points: Resolution
    parameters: Mapping[str, Tensor]
    device: torch.device

    def _grid(self) -> WallGrid:
        lengths = [value_of(size, self.parameters, self.device) for size in self.formulas.lengths]
        return WallGrid(self.space, self.points, lengths)

    def _wanted(self, requirement: Requirement, axis: int) -> Tensor:
        """A condition's value on [-1, 1], as a series along its wall."""
        grid, (weights, value) = self._grid(), requirement
        if callable(value):
            if len(self.points) == 1:
                raise InputError("on an interval, a Wall's value is a number or a parameter's name")
            given = usercode.call(value, grid._position(1 - axis), **self.parameters)
        else:
            given = value_of(value, self.parameters, self.device)
        if not requirement.is_mixed:
            given = given * (grid._lengths[axis] / 2) ** (len(weights) - 1)
        series = grid.to_modes(torch.as_tensor(given, dtype=torch.float64, device=self.device))
        return series.narrow(axis - len(self.points), 0, 1)

    def misses(self, series: Tensor, component: int, axis: int) -> Tensor:
        """By how much a component fails each condition, along the axis that those belong to."""
        index, count = axis - self.space.is_channel, self.space.resolution[axis]
        rows = polynomials.condition_rows(self.space.conditions[component][index], count)
        sides = self.formulas.walls[component][index].sides
        wanted = torch.broadcast_tensors(
            *(self._wanted(each, axis) for side in sides for each in side)
        )
        last = axis - len(self.points)
        return torch.cat(wanted, last) - polynomials.along(
            series, constant(rows.T, self.device), last
        )

    def lift(self, component: int, is_smallest: bool = False) -> Tensor:
        """Each axis in turn mends its walls, which keeps the earlier ones if the corners agree."""
        space = self.space
        kind = torch.complex128 if space.is_channel else torch.float64
        series = torch.zeros(space.layout.shape[1:], dtype=kind, device=self.device)
        for axis in range(space.is_channel, len(self.points)):
            conditions = space.conditions[component][axis - space.is_channel]
            lifts = polynomials.lifts(conditions, is_smallest)
            lifts = np.pad(lifts, ((0, 0), (0, space.resolution[axis] - lifts.shape[1])))
            misses, last = self.misses(series, component, axis), axis - len(self.points)
            series = series + polynomials.along(misses, constant(lifts, self.device), last)
        if (mean := self.formulas.means.get(component)) is not None:
            first = torch.zeros(space.layout.shape[1:], dtype=torch.float64, device=self.device)
            first.view(-1)[0] = 1
            series = series * (1 - first) + value_of(mean, self.parameters, self.device) * first
        return series

    @cached_property
    def background(self) -> list[Tensor] | None:
        """For each component, a series that meets the conditions; None if zero does."""
        values = [
            r.value
            for row in self.formulas.walls
            for wall in row
            for side in wall.sides
            for r in side
        ]
        if all(value == 0 for value in (*values, *self.formulas.means.values())):
            return None
        return [self.lift(component) for component in range(self.space.components)]

    def _call(self, function: Callable[..., Any], modes: Tensor) -> tuple[Any, WallGrid, Tensor]:
        grid, parts = self._grid(), self.space.fields(modes).unbind(-1 - len(self.points))
        if self.background:
            parts = tuple(map(torch.add, parts, self.background))
        fields = [grid.to_physical(part) for part in parts]
        if self.formulas.is_complex:
            fields = list(map(torch.complex, fields[::2], fields[1::2]))
        u = tuple(fields) if len(fields) > 1 else fields[0]
        return usercode.call(function, u, grid, **self.parameters), grid, fields[0]

    def mean(self, function: Callable[..., Tensor], modes: Tensor) -> Tensor:
        field, grid, like = self._call(function, modes)
        return grid.mean(field + torch.zeros_like(like.real)).flatten(-len(self.points))[..., 0]

    def f(self, modes: Tensor) -> Tensor:
        """The modes of what the user's function returns."""
        result, grid, like = self._call(self.formulas.f, modes)
        count = self.space.components // (1 + self.formulas.is_complex)
        fields = [result] if count == 1 else result
        if not isinstance(fields, list | tuple) or len(fields) != count:
            raise InputError(f"f must return a tuple of {count} tensors")
        fields = [usercode.require_like(field, like, "f") for field in fields]
        if self.formulas.is_complex:
            fields = [part for field in fields for part in (field.real, field.imag)]
        return self.space.flat(grid.to_modes(torch.stack(fields, -1 - len(self.points))))
