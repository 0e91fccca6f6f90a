"""The unknowns that move pinned ends: free parameters, null directions, the destination's shift."""

from functools import cached_property

import torch
from torch import Tensor

from torchorb.equations.base import Free, VectorField, named
from torchorb.linalg.cg import Operator
from torchorb.meshes.curves import progress
from torchorb.runtime import autodiff
from torchorb.runtime.batched import per_member
from torchorb.solvers.folds import Folds
from torchorb.solvers.iterate import Iterate, end_sections
from torchorb.solvers.steady import SteadyProblem

_CHORD_STEPS = 3  # that bring predicted ends back to rest; each gains the size of the step
_NEARBY = 0.3  # of a curve's units: how different a curve may become within a few steps
_ROUNDING = 1e-10  # of an end: no larger correction can be rounding


class ExtraUnknowns:
    """How each moves a curve: `lifts` holds the change of x, and `forcings` that of f.

    Each drags the whole tail along with its end. Moving the end alone would be equivalent to first
    order, but would need steps too small to be useful.
    """

    def __init__(
        self,
        field: VectorField,
        free: tuple[str, ...],
        shift_axes: tuple[int, ...],
        point: Iterate,
        folds: Folds | None = None,
    ) -> None:
        self.field, self.free, self.shift_axes, self.point = field, free, shift_axes, point
        self.blend, self.ends, self.folds = progress(point.x), end_sections(point.x), folds
        nulls, self.given = point.terms.null_directions, point.terms.given()
        self.directions = torch.diag_embed(torch.ones_like(point.values))
        """The change of all parameters that goes with each one's, column by column."""
        if folds:
            self.directions, along_folds = folds.tangents(
                field, free, self.ends, point.values, self.given
            )
        self.forcings, self.latent_forcings, slopes = self._parameter_effects()
        if folds:
            for slope, along in zip(slopes, along_folds.unbind(1), strict=True):
                slope[:, folds.ends] = along[:, folds.ends]
        self.end_slopes = [*slopes, *(() if nulls is None else nulls.unbind(1))]
        self.lifts = [self._spread(slope) for slope in self.end_slopes]
        for axis in shift_axes:
            slide = field.space.translation_rate(field.unpack(point.x), axis)
            self.lifts.append(self.blend[..., None] * field.pack(slide))

    def _named(self, values: Tensor) -> Free:
        return {**self.given, **named(self.free, values)}

    def _spread(self, ends: Tensor) -> Tensor:
        return torch.lerp(ends[:, :1], ends[:, 1:], self.blend[..., None])

    @cached_property
    def _steady_response(self) -> Operator:
        every, states = self._named(self.point.values), self.ends.flatten(0, 1)[:, None]
        values = torch.stack([*every.values()], 1) if every else self.point.values
        return SteadyProblem(self.field, tuple(every)).response(
            states, values.repeat_interleave(2, 0)
        )

    def _response(self, forcing: Tensor) -> Tensor:
        """The move of the ends, (batch, 2, size), that cancels a forcing without sliding them."""
        move = self._steady_response(forcing.flatten(0, 1)[:, None]).view_as(forcing)
        if (nulls := self.point.terms.null_directions) is None:
            return move
        return move - (nulls * (nulls * move[:, None]).sum((2, 3), keepdim=True)).sum(1)

    def _in_parameters(self, states: Tensor) -> list[Tensor]:
        values = self.point.values
        effect = autodiff.linearize(lambda v: self.field.rhs(states, self._named(v)), values)
        return [effect.tangent(direction) for direction in self.directions.unbind(2)]

    def _parameter_effects(self) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """For each free parameter p: ∂f/∂p at the quadrature points, how that would change if the
        curve were somewhat different, and du/dp at both ends.

        A rough curve may have a component at zero that p multiplies. Judged by ∂f/∂p alone, p would
        then seem to matter so little that a step could send it anywhere.
        """
        point, states = self.point, [self.ends, self.point.states]
        if not self.free:
            return [], [], []
        if point.units is not None and not self.field.space.resolution:
            speed = torch.linalg.vector_norm(point.balanced(point.velocity), dim=-1, keepdim=True)
            states.append(
                point.states + _NEARBY * point.units * speed / speed.amax(1, keepdim=True)
            )
        else:  # a field has no unit for each coordinate, but its residual shows what will grow
            largest = torch.linalg.vector_norm(point.residual, dim=-1).amax(1)
            duration = torch.minimum(point.terms.time_scale, point.extent() / largest)
            states.append(point.states + _NEARBY * per_member(duration) * point.residual)
        sizes = [part.shape[1] for part in states]
        parts = [each.split(sizes, dim=1) for each in self._in_parameters(torch.cat(states, dim=1))]
        return (
            [each[1] for each in parts],
            [(each[-1] - each[1]).nan_to_num(0, 0, 0) for each in parts],
            [self._response(each[0]) for each in parts],
        )

    def _at_rest(self, ends: Tensor, values: Tensor) -> Tensor:
        """Predicted ends after chord steps. Tiny steps that do not shrink are rounding, which next
        to a fold would shake the whole curve by more than a witness can bear.
        """
        corrected, sizes = ends, []
        for _ in range(_CHORD_STEPS):
            step = self._response(self.field.rhs(corrected, self._named(values)))
            corrected = corrected + step
            sizes.append(torch.linalg.vector_norm(step, dim=-1, keepdim=True))
        largest = _ROUNDING * torch.linalg.vector_norm(ends, dim=-1, keepdim=True)
        is_noise = (sizes[0] < largest) & (sizes[0] <= 3 * torch.maximum(sizes[-2], sizes[-1]))
        return ends.where(is_noise, corrected)

    def _on_folds(
        self, folds: Folds, ends: Tensor, values: Tensor, changes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """An end that slides keeps its distance from its fold."""
        field, free, slid = self.field, self.free, 0 * ends
        if (nulls := self.point.terms.null_directions) is not None:
            slid = (
                self.ends
                - folds.settled(field, free, self.ends, self.point.values, 2, self.given)[0]
            )
            slid = slid + (changes[:, len(free) : len(self.end_slopes), None, None] * nulls).sum(1)
        ends, values = folds.settled(field, free, ends - slid, values, _CHORD_STEPS, self.given)
        return ends + slid, values

    def moved(self, x: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        """Curves x, and the free parameters, after changes (batch, unknowns)."""
        field, count = self.field, len(self.end_slopes)
        values = self.point.values + (self.directions @ changes[:, : len(self.free), None])[..., 0]
        if count:
            slopes = torch.stack(self.end_slopes, dim=1)
            ends = self.ends + (changes[:, :count, None, None] * slopes).sum(1)
            if self.folds:
                ends, values = self._on_folds(self.folds, ends, values, changes)
            ends = self._at_rest(ends, values)
            x = x + self._spread(ends - self.ends)
        for axis, shift in zip(self.shift_axes, changes[:, count:].unbind(1), strict=True):
            x = field.pack(
                field.space.translate(field.unpack(x), self.blend * shift[:, None], axis)
            )
        return x, values
