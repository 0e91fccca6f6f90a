"""Projection boundary conditions, for orbits with a wave or a cycle as an end.

Such an orbit never comes to rest, so it is truncated next to a marked state on each end. The
distance that is left there, over the curve's extent, is its cut. The conditions are linear in the
cut and in the free parameters, and so err by the squares of both.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchorb.ends import invariant
from torchorb.ends.closing import corrected, parameter_slopes
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.routes import Route
from torchorb.ends.tails import ends_of, lengthened, tails_of
from torchorb.equations.base import VectorField
from torchorb.meshes.base import Shortfall, Tails
from torchorb.meshes.curves import Curves
from torchorb.refinement.batch import Batch, Boundary
from torchorb.refinement.boundaries.transversality import are_transversal
from torchorb.refinement.end_records import records_of
from torchorb.refinement.orbit import EndRecord
from torchorb.refinement.state import Attempt, Evidence
from torchorb.refinement.tolerances import PARAMETER_DIGITS, TRANSVERSAL_FLOOR
from torchorb.runtime.batched import by_groups, picked
from torchorb.solvers.boundaries.free import problem_on
from torchorb.solvers.boundaries.projection import SQUARED_CUT, Projection
from torchorb.solvers.estimate import FLOOR
from torchorb.solvers.iterate import Iterate, Start
from torchorb.solvers.problem import CurveProblem
from torchorb.spaces.base import States, stacked

_NUDGE = 1e-6  # of a parameter's scale, for the difference quotient of an end
_WITNESS_CUT = 1e-6  # the conditions then err by a tenth of the floor
_ROUGH_CUT = 1e-3  # until a curve has settled, since a long tail slips as a cycle's period changes
_SETTLED = 1e-4  # the misfit from which on it has
_LINEAR_CUT = 0.03  # beyond this an end's linearisation is no guide, and a tail grows by steps
_FEW_DECAYS, _MOST_DECAYS = 1.2, 7  # e-foldings that a tail gains at once, beyond and within that
_LEEWAY = 1.5  # a tail grows if its cut is this far above that wanted, to as far below it
_STRONGEST_PULL = 0.3  # see `Projection.pulls`; a stronger one would bend a rough curve
_DEFECT_PER_ERROR = 30  # on an element, since a derivative amplifies its last terms
_FLAT = 1e-12  # of a curve's size: a component that stays below this lies in its invariant plane


def _both_ends(routes: Sequence[Route]) -> list[InvariantSolution]:
    """Member after member."""
    return [end for pair in zip(*ends_of(routes), strict=True) for end in pair]


def _corrected_ends(batch: Batch) -> list[InvariantSolution | None]:
    """At each member's present parameters, and on at least the curves' grid."""
    ends, systems = _both_ends([each.route for each in batch.attempts]), batch.systems
    twice = [system for system in systems for _ in (0, 1)]
    return corrected(ends, twice, batch.curves.resolution, batch.device)


def _directions(field: VectorField, splittings: Sequence[Any], name: str) -> Tensor:
    """`Splitting.leaving` or `.normals` as (batch, count, size), padded with zero rows."""

    def adopted(members: list[int]) -> Sequence[Tensor]:
        rows = pad_sequence([getattr(splittings[i], name) for i in members], batch_first=True)
        return field.adopt(States(rows, splittings[members[0]].resolution)).unbind()

    return pad_sequence(by_groups([s.resolution for s in splittings], adopted), batch_first=True)


def _projection(batch: Batch) -> Projection:
    """For ends that are exact at the present parameters."""
    field, routes, values = batch.field, batch.routes, batch.curves.values
    ends, (origins, destinations) = _both_ends(routes), ends_of(routes)
    states = field.pack(stacked(field.space, ends)).unflatten(0, (-1, 2))
    slopes = states.new_zeros(len(batch), 2, 0, field.size)
    if batch.free:
        steps = _NUDGE * batch.parameter_scales.repeat_interleave(2, dim=0)
        modes = parameter_slopes(ends, batch.free, steps, batch.device)
        resolution = ends[0].system.common_space(*ends).resolution
        slopes = field.adopt(States(modes, resolution)).unflatten(0, (-1, 2))
    x = field.pack(batch.curves.modes)
    cuts = (x[:, [0, -1]] - states).norm(dim=-1) / (x - x[:, :1]).norm(dim=-1).amax(1, keepdim=True)
    periods = np.array([end.period for end in ends]).reshape(-1, 2)
    return Projection(
        states,
        slopes,
        values.to(x),
        _directions(field, [end.splitting(batch.symmetries) for end in origins], "leaving"),
        _directions(field, [end.splitting(batch.symmetries) for end in destinations], "normals"),
        cuts.clamp(max=_STRONGEST_PULL),
        batch.time_scales.to(x),
        torch.from_numpy(periods).to(x),
        tuple(np.flatnonzero(periods[0]).tolist()),
        field,
    )


def _conditions(batch: Batch) -> Projection:
    return _projection(batch) if batch.conditions is None else cast(Projection, batch.conditions)


def cuts_of(batch: Batch) -> np.ndarray:
    """(batch, 2)."""
    field, conditions = batch.field, _conditions(batch)
    values = pad(batch.curves.values, (0, len(field.shift_axes))).to(field.device)
    offsets = conditions.offsets(field.pack(batch.curves.modes[:, [0, -1]]), values)
    return field.length(offsets).cpu().numpy() / batch.estimate.extent[:, None]


def _have_exact_normals(batch: Batch) -> np.ndarray:
    """Without them the conditions err by the cut itself, and not by its square."""
    return np.array([end.splitting(batch.symmetries).is_exact for end in ends_of(batch.routes)[1]])


def _conserved_counts(routes: Sequence[Route]) -> list[int]:
    """The conditions that hold by themselves, because of quantities that are conserved."""
    is_declared = routes[0].system.level(routes[0].origin) is not None
    return [max(min(r.counts[0].centre, r.counts[1].centre), is_declared) for r in routes]


def _forced_coordinates(batch: Batch, point: Iterate) -> Tensor:
    """No change of the equation that keeps an invariant plane forces a curve off it."""
    field, masks = batch.field, torch.ones_like(point.x[:, 0])
    if not (planes := list(batch.shared.invariant_planes())):
        return masks
    sizes = field.unpack(point.x).abs().amax(1)
    is_forced = torch.ones_like(sizes)
    is_forced[:, planes] = (sizes[:, planes] > _FLAT * sizes.amax(1, keepdim=True)).to(sizes)
    return (is_forced @ field.unpack(torch.diag(masks[0])).abs().T > 0).to(masks)


class Truncated(Boundary):
    """Both ends are found afresh before each solve, and the tails grow between solves."""

    has_free_ends = True

    def key(self, attempt: Attempt) -> Hashable:
        return tuple(end.period > 0 for end in _both_ends([attempt.route]))

    def linearise_alike(self, routes: Sequence[Route]) -> None:
        invariant.linearise(_both_ends(routes), routes[0].symmetries)

    def with_exact_ends(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        ends, attempts = _corrected_ends(batch), []
        for each, origin, destination in zip(batch.attempts, ends[::2], ends[1::2], strict=True):
            is_new = (origin, destination) != (each.route.origin, each.route.destination)
            if origin and destination and is_new:
                each = each.but(route=Route(origin, destination, each.route.symmetries))
            attempts.append(each)
        batch = batch.with_attempts(attempts)
        batch = replace(batch, conditions=(conditions := _projection(batch)))
        is_lost = np.array([end is None for end in ends]).reshape(-1, 2).any(1)
        return batch, is_lost | conditions.slopes.isnan().flatten(1).any(1).cpu().numpy()

    def problem(self, batch: Batch) -> CurveProblem:
        """Single elements stretch as between equilibria, since only that can move a sharp jump."""
        first = batch.first
        stretches = first.candidate is None and first.tangent is None and not first.keeps_times
        return problem_on(batch.field, batch.free, stretches)

    def with_conditions(self, batch: Batch, start: Start) -> Start:
        """The destination's shifts are further unknowns, which begin at zero."""
        shifts, terms = (0, len(batch.field.shift_axes)), start.terms
        arclength = terms.arclength and replace(
            terms.arclength, along_values=pad(terms.arclength.along_values, shifts)
        )
        return Start(
            replace(start.curves, values=pad(start.curves.values, shifts)),
            replace(terms, conditions=_conditions(batch), arclength=arclength),
        )

    def solved(self, batch: Batch, curves: Curves) -> Batch:
        """The destination moves by the shifts that were found."""
        values, shifts = curves.values.tensor_split([len(batch.free)], dim=1)
        field, solved = batch.field, batch.with_curves(replace(curves, values=values))
        if not field.shift_axes:
            return solved
        moves = np.zeros((len(batch), field.space.axes))
        moves[:, list(field.shift_axes)] = shifts.nan_to_num(0, 0, 0).numpy()
        attempts = [
            each.but(route=replace(each.route, destination=each.route.destination.transformed(g)))
            for each, g in zip(batch.attempts, map(field.space.translation, moves), strict=True)
        ]
        conditions = _conditions(batch).shifted(shifts.to(field.device))
        return replace(solved, attempts=attempts, conditions=conditions)

    def tail_errors(self, batch: Batch, is_stalled: np.ndarray) -> dict[str, list[Any]]:
        cuts, changes = (
            cuts_of(batch).max(1),
            batch.curves.values - _conditions(batch).parameters.cpu(),
        )
        drifts = (changes / batch.parameter_scales).abs().numpy().max(1, initial=0)
        by_cuts = SQUARED_CUT * cuts**2
        if batch.first.candidate is not None:
            by_cuts = np.where(_have_exact_normals(batch), by_cuts, cuts)
        return {
            "cut": cuts.tolist(),
            "in_tails": np.maximum(cuts, SQUARED_CUT * drifts**2 / PARAMETER_DIGITS).tolist(),
            "in_conditions": np.maximum(by_cuts, drifts**2).tolist(),
        }

    def mesh_needs(self, batch: Batch, in_defect: bool) -> Shortfall:
        return Shortfall.without_tails(batch.estimate.shortfall(in_defect).cells)

    def tails(self, batch: Batch, is_witness: bool) -> Tails:
        return tails_of(batch.curves, batch.routes)

    def useful_targets(self, batch: Batch, targets: np.ndarray) -> np.ndarray:
        """A hundredth of what the conditions err by is enough to see that error."""
        return np.maximum(targets, 1e-2 * cuts_of(batch).max(1).clip(max=0.1) ** 2)

    def continued(
        self, batch: Batch, moved: list[Attempt], evidence: Sequence[Evidence], targets: np.ndarray
    ) -> list[Attempt]:
        """With longer tails, where the cuts are too large."""
        settings, cuts = batch.settings, cuts_of(batch)
        if moved[0].candidate is not None:
            floor = max(FLOOR, TRANSVERSAL_FLOOR * (settings.accuracy or settings.tol))
            wanted = np.where(_have_exact_normals(batch), _WITNESS_CUT, floor / 3)
        else:
            bounds = np.array([each.bound for each in moved])
            misfits = np.array([each.misfit for each in evidence])
            has_settled = (cuts.max(1) < 3 * _ROUGH_CUT) & (misfits < _SETTLED)
            wanted = np.where(has_settled, bounds / 2, bounds.clip(_ROUGH_CUT))
            targets = self.useful_targets(batch, targets) / (
                1 if settings.accuracy else _DEFECT_PER_ERROR
            )
        most = np.where(cuts < _LINEAR_CUT, _MOST_DECAYS, _FEW_DECAYS)
        is_short = cuts > _LEEWAY * wanted[:, None]
        decays = np.log(np.where(is_short, _LEEWAY * cuts / wanted[:, None], 1)).clip(max=most)
        durations = decays / self.tails(batch, False).rate

        def longer(members: list[int]) -> list[Attempt]:
            own = picked(moved, members)
            if not is_short[members[0]].any():
                return own
            curves, routes = Curves.concatenate([a.curve for a in own]), [a.route for a in own]
            results = lengthened(curves, routes, durations[members], targets[members].clip(max=1))
            largest = max(results, key=lambda result: result[0].mesh.sections)[0]
            if not batch.fits(largest.resolution, largest.mesh):
                return own
            return [a.but(curve=c, route=r) for a, (c, r) in zip(own, results, strict=True)]

        shapes = [each.curve.shape for each in moved]
        return by_groups(zip(shapes, np.any(is_short, axis=1), strict=True), longer)

    def are_transversal(self, batch: Batch, problem: CurveProblem, point: Iterate) -> np.ndarray:
        masks, allowed = _forced_coordinates(batch, point), _conserved_counts(batch.routes)

        def check(members: list[int]) -> list[bool]:
            own = point if len(members) == len(point) else point.select(members)
            return are_transversal(problem, own, masks[members], allowed[members[0]]).tolist()

        return np.array(by_groups(allowed, check))

    def stored_ends(self, batch: Batch) -> tuple[Tensor, Sequence[tuple[EndRecord, EndRecord]]]:
        given = _both_ends([each.route for each in batch.attempts])
        ends = [new or old for new, old in zip(_corrected_ends(batch), given, strict=True)]
        records, space = records_of(ends), batch.shared.space(batch.curves.resolution)
        pairs = list(zip(records[::2], records[1::2], strict=True))
        return stacked(space, ends).unflatten(0, (-1, 2)), pairs


TRUNCATED = Truncated()
