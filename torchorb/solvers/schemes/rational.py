"""The paper's cost, J² = Σ w_j |r_j|², on the rational grid.

Steps and residuals are carried times sqrt(w_j), with the weights of S = 1, so that inner products
are plain sums and the exact discrete adjoint is a plain transpose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from torchorb.equations.base import Free
from torchorb.linalg.cg import Operator
from torchorb.meshes.rational import RationalMesh
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member
from torchorb.solvers.iterate import (
    Equations,
    Iterate,
    Jacobian,
    Scheme,
    by_blocks,
    row_scaling_for,
    times_vectors,
)
from torchorb.solvers.levenberg import Rows
from torchorb.solvers.schemes import preconditioners
from torchorb.solvers.schemes.drift import Drift
from torchorb.solvers.schemes.drift_preconditioner import DriftCorrections, LeadingDrift
from torchorb.solvers.schemes.tail_preconditioner import slow_modes, with_tails

_SMOOTHINGS = 8  # averages of neighbours that remove what alternates from section to section
_WINDOW_MARGIN = 10  # the window is about a tenth where a tail's own oscillations are unresolved


def rational_mesh(point: Iterate) -> RationalMesh:
    assert isinstance(point.mesh, RationalMesh)
    return point.mesh


def curve_linearization(mesh: RationalMesh, along: Linearization) -> Linearization:
    """L y = A y - D_t y and its transpose, in weighted variables on the inner sections."""
    rate, grid = per_member(-1 / mesh.scale), mesh.grid
    return Linearization(
        tangent=lambda y: torch.addcmul(along.tangent(y), grid.weighted_derivative(y), rate),
        adjoint=lambda r: torch.addcmul(along.adjoint(r), grid.weighted_transpose(r), rate),
    )


@dataclass(frozen=True)
class OnRational(Scheme):
    """Collocation alone is blind to a sawtooth in time, with which it can zero the residual where
    no orbit exists. With `sawtooth` set, the slope of that term is the cost's last row.
    """

    stiff_rest: bool = False
    """Whether all uncoupled coordinates relax within one step of the grid."""
    sawtooth: bool = True
    is_precise: bool = False
    """Whether steps take so many iterations that an exact solve in the tails pays."""

    @property
    def corrects_steps(self) -> bool:
        return True

    @property
    def _eliminates(self) -> bool:
        return self.field.eliminates and 0 < self.coupled < self.field.size

    @property
    def resolves_drift(self) -> bool:
        """Whether the preconditioner can be made exact on a `Drift`, which is then damped less."""
        return self.coupled > 0 and not self._eliminates

    def block_rows(self) -> int:
        if not self.stiff_rest or self.field.couples_all_scales:
            return self.coupled
        return min(self.field.size, self.coupled * 3 // 2 + 1)

    def row_scaling(
        self, point: Iterate, jacobian: Callable[[], Jacobian], free: Free
    ) -> Tensor | None:
        """One matrix for each curve of an ODE, over a tenth of its time scale."""
        if (
            point.row_scaling is not None
            or self.field.space.resolution
            or self.coupled < self.field.size
        ):
            return point.row_scaling
        blocks = jacobian().blocks
        assert blocks is not None
        samples = blocks[:, :: max(1, blocks.shape[1] // 8)]
        squares = (samples @ samples.mT).mean(1) * per_member(point.terms.time_scale / 10) ** 2
        return row_scaling_for(squares[:, None])

    def damping_unit(self, point: Iterate) -> Tensor:
        return point.terms.time_scale**-2

    def _scale_rows(self, point: Iterate, rows: Tensor, transpose: bool = False) -> Tensor:
        if point.row_scaling is None:
            return rows
        return times_vectors(point.row_scaling.mT if transpose else point.row_scaling, rows)

    def _tooth_rate(self, point: Iterate) -> Tensor:
        return per_member(float(self.sawtooth) / rational_mesh(point).scale)

    def _tooth(self, point: Iterate) -> Tensor:
        """The sawtooth's row, in weighted variables: (batch, 1, sections)."""
        return rational_mesh(point).grid.weighted_sawtooth * self._tooth_rate(point)

    def weigh(self, point: Iterate, x: Tensor, residual: Tensor) -> Tensor:
        grid = rational_mesh(point).grid
        rows = [residual * grid.root_weights, grid.sawtooth @ x * self._tooth_rate(point)]
        return self._scale_rows(point, point.balanced(torch.cat(rows, dim=1)))

    def weigh_ends(self, point: Iterate, residual: Tensor) -> Tensor:
        weight = rational_mesh(point).grid.root_weights[0]
        return self._scale_rows(point, point.balanced(residual)) * weight

    def node_weights(self, point: Iterate) -> Tensor:
        return rational_mesh(point).grid.root_weights

    def _uncoupled(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> tuple[Operator, Linearization | None]:
        """The preconditioner of the other coordinates, and how they follow the coupled ones."""
        count, blocks, mesh = self.coupled, jacobian.blocks, rational_mesh(point)
        rates = self.field.rates(point.x, free)
        if not self.stiff_rest:
            squares = preconditioners.column_squares(jacobian.along.adjoint, rates, point.residual)
            shift = squares[..., count:] + per_member(damping)
            return preconditioners.diagonal_in_space(mesh.grid, mesh.scale, shift), None
        rates = rates[..., count:]
        rest = preconditioners.pointwise(mesh.grid, mesh.scale, rates**2)
        if blocks is None:
            return rest, None
        if self.field.couples_all_scales:
            return rest, preconditioners.following_everywhere(jacobian.along, count, rates)
        return rest, preconditioners.following_blocks(blocks[:, :, count:], rates)

    def _preconditioner(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> Operator:
        if jacobian.blocks is None:
            return self._uncoupled(point, jacobian, damping, free)[0]
        count, mesh = self.coupled, rational_mesh(point)
        square = jacobian.blocks[:, :, :count]
        leading = preconditioners.coupled(mesh.grid, mesh.scale, square, damping, point.row_scaling)
        inverse, following, is_whole = leading, None, count == self.field.size
        if not is_whole:
            rest, following = self._uncoupled(point, jacobian, damping, free)
            inverse = preconditioners.joined(leading, rest, count, following)
        if not (self.is_precise and (is_whole or following) and point.row_scaling is None):
            return inverse
        modes = slow_modes(square, point.terms.time_scale, following, self.field.size)
        held, tooth = per_member(damping).mul, self._tooth(point)
        return with_tails(inverse, mesh, modes, jacobian.along.tangent, held, tooth)

    def drifting_equations(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free, drift: Drift
    ) -> tuple[Equations, DriftCorrections]:
        """`equations` with the damping of a drift, and a preconditioner that is exact on it."""
        assert jacobian.blocks is not None
        count, mesh = self.coupled, rational_mesh(point)
        seen = LeadingDrift(drift, jacobian.blocks[:, :, :count], jacobian.along.tangent)
        leading = preconditioners.coupled(
            mesh.grid, mesh.scale, seen.blocks, damping, spared=seen.spared
        )
        inverse, following = leading, None
        if count < self.field.size:
            rest, following = self._uncoupled(point, jacobian, damping, free)
            following = seen.following(following)
            inverse = preconditioners.joined(leading, rest, count, following)
        modes = slow_modes(seen.blocks, point.terms.time_scale, following, self.field.size)
        inverse = with_tails(
            inverse,
            mesh,
            chain((each.contiguous() for each in drift.tangents.unbind(2)), modes),
            jacobian.along.tangent,
            lambda steps: per_member(damping) * drift.damped(steps),
            tooth := self._tooth(point),
        )
        equations = self._normal_equations(point, jacobian, damping, inverse, drift.damped)
        shifts = seen.shift_response(mesh, leading, damping, following)
        return equations, DriftCorrections(drift, *shifts, tooth)

    def _by_elimination(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> tuple[Operator, Rows]:
        """A preconditioner, and the rows. The finer coordinates are taken to relax at once."""
        assert jacobian.blocks is not None
        mesh, count, shape = rational_mesh(point), self.coupled, point.residual.shape
        others = self.field.elimination(point.x, count, free)
        blocks = jacobian.blocks + others.feedback
        leading = preconditioners.coupled(mesh.grid, mesh.scale, blocks, damping)
        coarse = curve_linearization(mesh, by_blocks(blocks)).adjoint
        tangent = curve_linearization(mesh, jacobian.along).tangent
        tooth = self._tooth(point)

        def fitted(r: Tensor, centre: Tensor) -> Tensor:
            downhill = coarse(r[:, :-1]).addcmul_(tooth.mT, r[:, -1:])
            return leading(downhill.addcmul_(per_member(damping), centre))

        guess = preconditioners.rough_inverse(fitted, others)
        return preconditioners.after_elimination(leading, others), Rows(
            lambda z: torch.cat([tangent(y := z.view(shape)), tooth @ y], dim=1).flatten(1),
            lambda z: z.view(shape)[..., :count].flatten(1),
            lambda r, centre: guess(r.view(len(r), -1, shape[-1]), centre),
            lambda other: self.weigh(point, other.x, other.residual).flatten(1),
        )

    def equations(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> Equations:
        if self._eliminates:
            inverse, rows = self._by_elimination(point, jacobian, damping, free)
            return self._normal_equations(point, jacobian, damping, inverse)._replace(rows=rows)
        inverse = self._preconditioner(point, jacobian, damping, free)
        return self._normal_equations(point, jacobian, damping, inverse)

    def _normal_equations(
        self,
        point: Iterate,
        jacobian: Jacobian,
        damping: Tensor,
        inverse: Operator,
        damped: Operator = lambda steps: steps,
    ) -> Equations:
        mesh, shape = rational_mesh(point), point.residual.shape
        linear = curve_linearization(mesh, jacobian.along)
        tooth = self._tooth(point)

        def transposed(*scaled: Tensor) -> Tensor:
            r, teeth = (self._scale_rows(point, rows, transpose=True) for rows in scaled)
            return linear.adjoint(r).addcmul_(tooth.mT, teeth).flatten(1)

        def normal(z: Tensor) -> Tensor:
            y = z.view(shape)
            image = transposed(
                self._scale_rows(point, linear.tangent(y)), self._scale_rows(point, tooth @ y)
            )
            return image.addcmul_(damping[:, None], damped(y).flatten(1))

        return Equations(
            lambda rows: transposed(rows[:, :-1].contiguous(), rows[:, -1:]),
            normal,
            lambda r: inverse(r.view(shape)).flatten(1),
        )

    def misfit(self, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """The defect on the sections, and that which the last cosine terms cause between them."""
        mesh, length = rational_mesh(point), self.field.length
        terms = mesh.grid.last_terms @ point.x
        if point.row_scaling is not None:  # stiff rows amplify them
            lower = torch.linalg.inv_ex(point.row_scaling).inverse
            terms = point.plain(times_vectors(lower, point.balanced(terms)))
        top_speed = length(point.velocity).amax(1)
        truncation = length(terms).amax(1) / mesh.scale
        if self.field.shift_axes:
            # An inexact step leaves a rough drift at the outermost sections. It has large terms
            # but hardly any slope, and the next step removes it. The window dφ/ds leaves it out.
            windowed = mesh.grid.last_terms[:, 1:-1] / mesh.grid.weights * mesh.grid.weights.min()
            within = _WINDOW_MARGIN * length(windowed @ point.x[:, 1:-1]).amax(1) / mesh.scale
            truncation = truncation.minimum(within)
        misfit = length(point.residual).amax(1) / top_speed
        return misfit, truncation / top_speed, torch.zeros_like(misfit)

    def jumps(self, point: Iterate, residual: Tensor, free: Free) -> Tensor:
        durations = point.mesh.weights()[..., None]
        if point.row_scaling is None:
            durations = torch.minimum(durations, 1 / self.field.rates(point.x, free).abs())
        steps = self._scale_rows(point, point.balanced(residual)) * durations
        for _ in range(min(_SMOOTHINGS, steps.shape[1] // 2)):
            steps = (steps[:, 1:] + steps[:, :-1]) / 2
        return torch.linalg.vector_norm(steps, dim=-1)
