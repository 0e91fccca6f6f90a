"""What the two-point preconditioner of the rational grid lacks where curves can drift.

It misjudges the cost of a drift in four ways, each of which would leave outlying eigenvalues:

1. Truncation to the coupled coordinates gives the group tangent t a small rate (`LeadingDrift`).
2. It knows nothing of the destination's shift (`LeadingDrift.shift_response`).
3. It overrates a rough drift in the tails, as it does other slow modes (`tail_preconditioner`).
4. It lacks the sawtooth's row, which there far outweighs a drift's slope (`DriftCorrections`).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchorb.linalg.cg import Operator
from torchorb.linalg.tridiagonal import inverse_root
from torchorb.meshes.curves import progress
from torchorb.meshes.rational import RationalMesh
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member
from torchorb.solvers.bordering import LEAST_CURVATURE
from torchorb.solvers.levenberg import Model
from torchorb.solvers.schemes.drift import Drift, amounts_of, combined, dual_basis

_ROUNDING = 1e-10  # of a quadratic form's diagonal, to keep it positive


def _each(operator: Operator, vectors: Tensor) -> Tensor:
    """Apply it to (batch, sections, count, size). A solver may reuse its result's buffer."""
    return torch.stack([operator(each.contiguous()).clone() for each in vectors.unbind(2)], dim=2)


class LeadingDrift:
    """A drift as seen by a preconditioner that couples only K leading coordinates.

    Changes of low rank to the blocks of A, (batch, sections, K, K), and to the response of the
    other coordinates, make both exact on the group tangents. `tangent` applies the whole of A.
    """

    def __init__(self, drift: Drift, blocks: Tensor, tangent: Operator) -> None:
        self._drift, count = drift, blocks.shape[-1]
        self.tangents, self.duals, self.blocks = drift.tangents[..., :count], drift.duals, blocks
        if count < drift.field.size:
            self.duals = dual_basis(self.tangents)
            missing = _each(tangent, drift.tangents)[..., :count] - self.tangents @ blocks.mT
            self.blocks = (missing.mT @ self.duals).add_(blocks)

    @property
    def spared(self) -> tuple[Tensor, Tensor]:
        """U and V such that the damping is μ (I - Uᵀ V)."""
        return self.tangents * self._drift.relief[:, None, None, None], self.duals

    def following(self, rough: Linearization | None) -> Linearization:
        """A response of the other coordinates that completes each tangent's leading part."""
        missing = self._drift.tangents[..., self.blocks.shape[-1] :].clone()
        if rough:
            responses = _each(rough.tangent, self.tangents)
            missing[..., : responses.shape[-1]] -= responses

        def tangent(lead: Tensor) -> Tensor:
            total = combined(missing, amounts_of(self.duals, lead))
            if rough:
                response = rough.tangent(lead)
                total[..., : response.shape[-1]].add_(response)
            return total

        def adjoint(r: Tensor) -> Tensor:
            total = combined(self.duals, amounts_of(missing, r))
            return total.add_(rough.adjoint(r)) if rough else total

        return Linearization(tangent, adjoint)

    def shift_response(
        self, mesh: RationalMesh, solve: Operator, damping: Tensor, following: Linearization | None
    ) -> tuple[Tensor, Tensor]:
        """How the two-point problem P, which `solve` inverts, relaxes after unit shifts of the
        destination: the steps (batch, sections, axes, size) beyond the lifts of `ExtraUnknowns`,
        and the cost that is left (batch, axes, axes).

        Shifting the destination while the last tail drifts back is the softest step of all. Its
        cost is a small difference of large terms, so all of them must come from one problem.
        With the lift l, the damping D, and the force c of the shifted end t on the last section
        over an interval h, the step is P⁻¹g - l for g = D l + c, and costs t²/h + l·D l - g·P⁻¹g.
        """
        last, scale, roots = self.tangents[:, -1], per_member(mesh.scale), mesh.grid.root_weights
        lifts = self.tangents * (progress(self._drift.point.x)[:, 1:-1, None] * roots)[..., None]
        spared, duals = self.spared
        held = (lifts - lifts @ duals.mT @ spared) * damping[:, None, None, None]
        pull = last / (scale * roots[-1] ** 2)
        forces = held.clone()
        forces[:, -1] += (pull + last @ self.blocks[:, -1] / 2) / (scale * roots[-1])
        relaxed = _each(solve, forces)
        unrelaxed = pull @ last.mT / scale + (lifts @ held.mT).sum(1)
        steps = relaxed - lifts
        if following:
            steps = torch.cat([steps, _each(following.tangent, steps)], dim=-1)
        return steps, (1 + _ROUNDING) * unrelaxed - (forces @ relaxed.mT).sum(1)


class DriftCorrections(NamedTuple):
    """Those that are added once a model has its extra unknowns."""

    drift: Drift
    shift_steps: Tensor
    shift_curvature: Tensor
    tooth: Tensor
    """The sawtooth's row in weighted variables: (batch, 1, sections)."""

    def _shift_directions(self, units: Tensor, own: Tensor) -> Tensor:
        """Steps of unit cost. `own` is the curvature of each extra unknown by itself."""
        axes = len(self.drift.axes)
        shifts = torch.diag_embed(torch.where(units > 0, 1 / units, 0))[:, -axes:]
        curvature = self.shift_curvature + shifts * own[:, None] @ shifts.mT
        curvature.diagonal(dim1=1, dim2=2).add_(units[:, -axes:] == 0)
        steps = self.shift_steps.transpose(1, 2).flatten(2)
        return inverse_root(curvature) @ torch.cat([steps, shifts], dim=-1)

    def _sawtooth_directions(self, model: Model, shifts: Tensor, count: int) -> Tensor:
        """Woodbury's formula takes their squares from the inverse, for the sawtooth's rows along
        the tangents of both ends.
        """
        tangents = self.drift.tangents
        ends = normalize(tangents[:, :: tangents.shape[1] - 1].flatten(1, 2), dim=-1, eps=1e-150)
        rows = pad((self.tooth[..., None] * ends[:, :, None]).flatten(2), (0, count))
        responses = torch.stack([model.precondition(row) for row in rows.unbind(1)], dim=1)
        responses += rows @ shifts.mT @ shifts
        capacitance = rows @ responses.mT
        capacitance.diagonal(dim1=1, dim2=2).mul_(1 + _ROUNDING).add_(1)
        return inverse_root(capacitance) @ responses

    def completed(self, model: Model, units: Tensor, shares: Tensor, rate: Tensor) -> Model:
        """For a bordered model whose last unknowns are the destination's shifts.

        All P unknowns are in `units` and bear `shares` of the damping, both (batch, P). A unit step
        in one changes the residual by `rate`.
        """
        count, shape = units.shape[1], model.point.residual.shape
        own = model.damping[:, None] * shares + LEAST_CURVATURE * rate[:, None] ** 2
        shifts = self._shift_directions(units, own)
        teeth = self._sawtooth_directions(model, shifts, count)
        directions, signed = torch.cat([shifts, teeth], dim=1), torch.cat([shifts, -teeth], dim=1)

        def damped(z: Tensor) -> Tensor:
            inner = self.drift.damped(z[:, :-count].view(shape))
            return torch.cat([inner.flatten(1), shares * z[:, -count:]], dim=1)

        def precondition(r: Tensor) -> Tensor:
            z = model.precondition(r)
            z[:, None].baddbmm_(torch.bmm(r[:, None], directions.mT), signed)
            return z

        return model._replace(damped=damped, precondition=precondition)
