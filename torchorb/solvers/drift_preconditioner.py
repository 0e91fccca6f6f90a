"""What the two-point preconditioner of the rational grid lacks where curves can drift.

It misjudges the cost of a drift in four ways, each of which would leave outlying eigenvalues:

1. Truncation to the coupled coordinates gives the group tangent t a small rate (`LeadingDrift`).
2. It knows nothing of the destination's shift (`LeadingDrift.shift_response`).
3. It overrates a rough drift in the far tails (`LeadingDrift.tail_solver`).
4. It lacks the sawtooth's row, which there far outweighs a drift's slope (`DriftCorrections`).
"""

from collections.abc import Callable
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
from torchorb.solvers.drift import Drift, amounts_of, combined, dual_basis
from torchorb.solvers.levenberg import Model

_TAIL_SECTIONS = 32  # at each end; further in, intervals are shorter than the slowest modes' times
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
        self._drift, self._tangent, count = drift, tangent, blocks.shape[-1]
        self._images = _each(tangent, drift.tangents)
        self.tangents, self.duals, self.blocks = drift.tangents[..., :count], drift.duals, blocks
        if count < drift.field.size:
            self.duals = dual_basis(self.tangents)
            missing = self._images[..., :count] - self.tangents @ blocks.mT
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

    def _drivers(self) -> Tensor:
        """At both ends, the w across the tangents with the least |A w - t|: (batch, 2, axes, K)."""
        ends = slice(None, None, self.blocks.shape[1] - 1)
        blocks, tangents = self.blocks[:, ends], self.tangents[:, ends]
        normal = blocks.mT @ blocks
        size = normal.diagonal(dim1=2, dim2=3).mean(2, keepdim=True)
        normal += size[..., None] * tangents.mT @ self.duals[:, ends]
        normal.diagonal(dim1=2, dim2=3).add_(1e-14 * size + 1e-300)
        root = inverse_root(normal)
        return tangents @ blocks @ root.mT @ root

    def tail_solver(
        self, mesh: RationalMesh, tooth: Tensor, damping: Tensor
    ) -> Callable[[Tensor, Tensor], None]:
        """(r, z) -> add to z the exact solution for r among the tails' drifts and their drivers.

        A change w that makes an end travel, A w ≈ t, lets a drift α t + α' w cost a small share of
        |α' t|². The two-point rule has two slopes at each section, and cannot match both with one
        w. With each vector u at a single section, LᵀL on all of them is a small Hadamard product.
        """
        drift, sections = self._drift, mesh.sections
        count = max(1, min(_TAIL_SECTIONS, sections // 4))
        outer = torch.arange(-count, count, device=tooth.device) % sections
        drivers = pad(self._drivers(), (0, drift.field.size - self.blocks.shape[-1]))
        halves = (torch.arange(sections, device=tooth.device) >= sections // 2).long()
        drivers = drivers.index_select(1, halves)
        vectors, images, held = (
            torch.cat([each.index_select(1, outer) for each in pair], dim=2).flatten(1, 2)
            for pair in (
                (drift.tangents, drivers),
                (self._images, _each(self._tangent, drivers)),
                (_each(drift.damped, drift.tangents), _each(drift.damped, drivers)),
            )
        )
        places = outer.repeat_interleave(2 * len(drift.axes))
        slopes = mesh.grid.weighted_derivative.matrix.index_select(1, places)
        teeth, rate = tooth.index_select(2, places), per_member(1 / mesh.scale)
        cross = slopes.index_select(0, places) * rate * (images @ vectors.mT)
        own = images @ images.mT + per_member(damping) * (vectors @ held.mT)
        normal = (slopes.T @ slopes * rate**2 + teeth.mT * teeth) * (vectors @ vectors.mT)
        normal += own * (places[:, None] == places) - cross - cross.mT
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + _ROUNDING).add_(diagonal < 1e-200)  # a uniform end has no tangent
        root, vectors = inverse_root(normal), vectors.unflatten(1, (2 * count, -1))

        def add(r: Tensor, z: Tensor) -> None:
            parts = amounts_of(vectors, r.index_select(1, outer))
            amounts = torch.bmm(torch.bmm(parts.view(len(r), 1, -1), root.mT), root)
            z.index_add_(1, outer, combined(vectors, amounts.view_as(parts)))

        return add


class DriftCorrections(NamedTuple):
    """Those that are added once a model has its extra unknowns."""

    drift: Drift
    shift_steps: Tensor
    shift_curvature: Tensor
    tooth: Tensor
    """The sawtooth's row in weighted variables: (batch, 1, sections)."""
    add_tails: Callable[[Tensor, Tensor], None]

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
            self.add_tails(r[:, :-count].view(shape), z[:, :-count].view(shape))
            return z

        return model._replace(damped=damped, precondition=precondition)
