"""The errors that the grids in time and in space cause in a batch of curves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import Free, System, VectorField
from torchorb.equations.truncation import Truncation
from torchorb.meshes.base import SMALL_COMPONENT_SLACK, Mesh, Profile, Shortfall
from torchorb.meshes.curves import Curves
from torchorb.runtime.batched import per_member, selected
from torchorb.spaces.base import Resolution, finest
from torchorb.symmetry.operations import Generators

CHUNK_MODES = 2**18
"""Evaluated at once; this bounds the memory that a look at curves adds."""
_SAMPLES = 64  # sections at which the truncation error in space is measured
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0  # of a spatial grid, in one step


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """Each part is computed when it is first asked for, and has one entry for each member.

    Errors are relative to a curve's extent, and defects to its top speed. `field` is one of the
    `system`'s, and `free` holds every parameter in which a member differs from that.
    """

    curves: Curves
    time_scales: Tensor
    free: Free
    system: System
    field: VectorField

    def select(self, members: list[int]) -> Self:
        """Some of the members, with all that is known of them."""
        other = replace(self)
        for name, value in vars(self).items():
            is_common = name in ("system", "field")
            vars(other)[name] = value if is_common else selected(value, members)
        return other

    @cached_property
    def x(self) -> Tensor:
        return self.field.pack(self.curves.modes)

    @cached_property
    def mesh(self) -> Mesh:
        """On the field's device."""
        return self.curves.mesh.to(self.field.device)

    @cached_property
    def units(self) -> Tensor:
        units = self.field.units(self.x, self.time_scales.to(self.x), self.free)
        return torch.ones_like(self.x[:, :1]) if units is None else units

    @cached_property
    def profile(self) -> Profile:
        units, nodes = self.units, self.x / self.units
        trace = self.mesh.trace(nodes, 3)
        count = max(1, CHUNK_MODES // self.curves.modes[:, 0].numel())
        f = torch.cat([self.field.rhs(x * units, self.free) for x in trace.x.split(count, 1)], 1)
        speeds = [each.norm(dim=-1).amax(1) for each in (trace.velocity * units, trace.velocity)]
        extent = (nodes - nodes[:, :1]).norm(dim=-1).amax(1)
        residual = f / units - trace.velocity
        return Profile(
            nodes, trace, residual, units, torch.stack(speeds, 1).clamp_min(1e-300), extent
        )

    @cached_property
    def defect_in_time(self) -> np.ndarray:
        defects = self.profile.defect_of(self.profile.residual)
        return defects.nan_to_num(torch.inf).amax(1).cpu().numpy()

    @cached_property
    def _shortfalls(self) -> dict[bool, Shortfall]:
        return {}

    def shortfall(self, in_defect: bool) -> Shortfall:
        """What the mesh in time causes."""
        if in_defect not in self._shortfalls:
            self._shortfalls[in_defect] = self.mesh.shortfall(self.profile, in_defect)
        return self._shortfalls[in_defect]

    @cached_property
    def extent(self) -> np.ndarray:
        """The greatest distance from the first state, in the norm of the `system`."""
        return self.field.length(self.x - self.x[:, :1]).amax(1).cpu().numpy()

    @cached_property
    def top_speed(self) -> np.ndarray:
        return self.field.coordinates.unit * self.profile.speeds[:, 0].cpu().numpy()

    @cached_property
    def missed(self) -> Truncation:
        samples = self.x[:, :: 1 + self.x.shape[1] // _SAMPLES]
        rates = torch.from_numpy(self.top_speed) / torch.from_numpy(self.extent)
        return Truncation.of(self.system, self.field, samples, rates, self.free)

    def _space_scale(self, in_defect: bool) -> np.ndarray:
        return self.top_speed if in_defect else self.extent.clip(1e-300)

    def in_space(self, in_defect: bool) -> np.ndarray:
        """The residual that the grid in space misses, or else its effect on the states."""
        if not self.curves.resolution:
            return np.zeros(len(self.x))
        return self.missed.sizes(in_defect) / self._space_scale(in_defect)

    def resolutions_for(
        self, targets: np.ndarray, in_defect: bool, symmetries: Generators, least: float = 1.0
    ) -> list[Resolution]:
        """By the decay of the spectrum; and at least wide enough for what coefficients drive.

        A grid that already meets its target grows by the factor `least`.
        """
        space, errors = self.field.space, self.in_space(in_defect)
        resolutions = [space.grown(least, symmetries) if least > 1 else space.resolution] * len(
            errors
        )
        # Between walls a residual spreads over all degrees, whatever it comes from.
        in_defect = in_defect and not any(space.walls)
        for member in np.flatnonzero(errors > targets):
            reduction = 2 * errors[member] / targets[member]
            growth = space.growth_for(self.curves.modes[member], reduction)
            missed = (self.missed.residual if in_defect else self.missed.response)[member]
            allowed = targets[member] * self._space_scale(in_defect)[member]
            driven = np.divide(self.missed.space.holding(missed, allowed), space.resolution)
            factor = max(min(growth, _MOST_GROWTH), _LEAST_GROWTH, *driven)
            resolutions[member] = finest(space.resolution, space.grown(factor, symmetries))
        return resolutions

    def distance(self, others: Curves, has_free_ends: bool = False) -> np.ndarray:
        """The largest from other curves at equal times, after the best shift in time.

        Curves with free ends may also differ by a translation. They do not rest beyond their ends,
        so their shifts are taken out to first order only.
        """
        field, units, profile = self.field, self.units, self.profile
        trace = others.mesh.to(field.device).trace(field.adopt(others) / units, 2)
        neutral = [trace.velocity]
        for axis in field.shift_axes if has_free_ends else ():
            tangents = field.space.translation_rate(field.unpack(trace.x * units), axis)
            neutral.append(field.pack(tangents) / units)
        directions = torch.stack(neutral, 1).flatten(2)
        gram = directions @ directions.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-300)
        shifts = torch.zeros_like(trace.times[:, :1])
        for _ in range(1 if has_free_ends else 3):
            gaps = self.mesh.at(profile.nodes, trace.times + shifts) - trace.x
            amounts = torch.linalg.solve_ex(gram, directions @ gaps.flatten(1)[..., None]).result
            gaps = gaps - (amounts.mT @ directions).view_as(gaps)
            moves = (amounts[:, :1] * trace.velocity).abs().amax((1, 2), keepdim=True)
            is_far = moves >= 1e-4 * per_member(profile.extent)
            if not is_far.any():  # host read
                break
            shifts = shifts - (amounts[:, :1] * is_far)[:, 0]
        plain = field.length(gaps * units).amax(1).cpu().numpy() / self.extent
        balanced = gaps.norm(dim=-1).amax(1) / profile.extent / SMALL_COMPONENT_SLACK
        return np.maximum(plain, balanced.cpu().numpy())


FLOOR = 1e-10
"""A cost that cannot be brought below this has a floor, and no orbit is near."""
EXPLAINED = 30
"""A residual within this factor of a grid's own error may be that grid's doing."""
