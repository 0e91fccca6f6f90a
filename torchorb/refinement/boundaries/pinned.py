"""The paper's boundary condition: a curve begins and ends exactly at two equilibria."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import linearise
from torchorb.ends.folds import onto_folds
from torchorb.ends.routes import Route, routes_through
from torchorb.equations.base import VectorField, named
from torchorb.meshes.base import Shortfall, Tails
from torchorb.meshes.curves import Curves
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.batch import Batch, Boundary, solved_systems
from torchorb.refinement.settings import coupled_on_rational
from torchorb.refinement.state import Attempt, Candidate, Phase
from torchorb.solvers.boundaries.pinned import PinnedEnds
from torchorb.solvers.estimate import FLOOR
from torchorb.solvers.iterate import Scheme, Start
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.elements import OnElements
from torchorb.solvers.schemes.rational import OnRational
from torchorb.solvers.steady import polish
from torchorb.spaces.base import States
from torchorb.spaces.stabilizers import stabilizers

_SAME_END = 1e-6  # of the extent: a curve whose ends are no further apart is a loop
_LINEAR, _LOOP_SAMPLES = 0.05, 64  # f within this share of its linearisation can hold no loop
_SLOW_TAIL = 0.1  # of the slowest eigenvalue; only a neutral direction lets a tail decay so slowly
_TAIL_PROBE, _FOLD_PROBE = 1e-3, 2e-5  # of the extent: how far out the rate of a tail is measured


def has_stiff_rest(field: VectorField, mesh: RationalMesh) -> np.ndarray:
    """For each member, whether all uncoupled coordinates relax within its shortest step."""
    return field.slowest_uncoupled() * mesh.scale.numpy() > mesh.sections + 1


def algebraic_tails(batch: Batch) -> np.ndarray:
    """Which tails run along a neutral direction: (batch, 2).

    A fold is no line of equilibria, so no curve can creep there, and it is judged nearer in.
    """
    is_slow, folds = np.zeros((len(batch), 2), bool), batch.first.folds
    if batch.boundary.has_free_ends:
        return is_slow
    if batch.curves.resolution:  # this spares a field with free parameters its new eigenvalues
        batch.boundary.linearise(given := [each.route for each in batch.attempts])
        if not any(end.null for route in given for end in route.counts):
            return is_slow
    is_null = np.array([[end.null for end in route.counts] for route in batch.routes]) > 0
    if not is_null.any():
        return is_slow
    profile = batch.estimate.profile
    for end in (0, 1):
        x, velocity = (
            each.flip(1) if end else each for each in (profile.trace.x, profile.trace.velocity)
        )
        distances = (x - x[:, :1]).norm(dim=-1)
        probe = _FOLD_PROBE if folds and end in folds.ends else _TAIL_PROBE
        index = (distances >= probe * profile.extent[:, None]).int().argmax(1, keepdim=True)
        rates = (velocity.norm(dim=-1) / distances).gather(1, index)[:, 0].cpu().numpy()
        is_slow[:, end] = rates < [_SLOW_TAIL * route.tails()[end].rate for route in batch.routes]
    return is_slow & is_null


def _null_directions(batch: Batch, candidate: Candidate, field: VectorField) -> Tensor:
    """Those of a single member's loose ends: (1, count, 2, size)."""
    systems = solved_systems([batch.first.route.system], candidate.curve, batch.free)
    ends = States(candidate.curve.modes[:, [0, -1]], candidate.curve.resolution)
    (route,) = routes_through(systems, ends, [batch.first.route], [field.symmetries])
    coarse, slides = route.field(), []
    for end in np.flatnonzero(candidate.loose):
        spectrum = route.spectra()[end]
        vectors = spectrum.vectors[spectrum.null]
        vectors = field.adopt(coarse.states(torch.tensor(np.vstack([vectors.real, vectors.imag]))))
        _, sizes, basis = torch.linalg.svd(vectors.cpu(), full_matrices=False)
        for vector in basis[sizes > 1e-6]:
            slides.append(torch.zeros(2, field.size, dtype=torch.float64))
            slides[-1][end] = vector
    return torch.stack(slides)[None] if slides else torch.zeros(1, 1, 2, field.size).double()


class Pinned(Boundary):
    """The ends follow any free parameters, and a loose end of a witness may slide."""

    has_free_ends = False

    def key(self, attempt: Attempt) -> Hashable:
        """Sliding ends differ in their number of directions, and are too rare to batch."""
        if attempt.candidate and True in attempt.candidate.loose:
            return attempt
        return attempt.folds

    def linearise_alike(self, routes: Sequence[Route]) -> None:
        ends: list[Any] = [end for each in routes for end in (each.origin, each.destination)]
        linearise(ends, routes[0].symmetries)

    def with_exact_ends(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """Otherwise the tails could not settle. A lost end shows later, as a floor."""
        first, curves, none = batch.first, batch.curves, np.zeros(len(batch), bool)
        may_be_off = curves.resolution or batch.free or first.phase != Phase.CONFIRM
        if not may_be_off or (first.candidate and any(first.candidate.loose)):
            return batch, none
        if first.folds:
            field = batch.shared.field(None, batch.symmetries)
            curves = onto_folds(curves, field, batch.free, first.folds, batch.sweep().named())
        field, values = batch.field, {**batch.sweep().named(), **named(batch.free, curves.values)}
        free = {name: each.to(field.device).repeat_interleave(2) for name, each in values.items()}
        ends = field.pack(curves.modes[:, [0, -1]]).flatten(0, 1)[:, None]
        enough = 1e-7 if first.phase in (Phase.SCREEN, Phase.MARCH, Phase.ROUGH) else 1e-15
        polished = field.unpack(polish(field, ends, free, damping=1e-10, enough=enough))
        return batch.with_curves(curves.with_ends(polished.view(len(batch), 2, -1).cpu())), none

    def problem(self, batch: Batch) -> CurveProblem:
        first, field, mesh, settings = batch.first, batch.field, batch.curves.mesh, batch.settings
        is_witness = first.phase == Phase.CONFIRM
        if settings.method == "descent" and not is_witness:
            return CurveProblem(OnRational(field, 0, sawtooth=False), PinnedEnds())
        coupled = field.coarse_size() if settings.preconditioner == "coarse" or is_witness else 0
        # The pseudo-arclength condition is one on the nodes, which must then keep their times.
        stretches = coupled == field.size and not is_witness and first.tangent is None
        stretches &= not first.keeps_times
        scheme: Scheme = OnElements(field, coupled, stretches)
        if isinstance(mesh, RationalMesh):
            coupled = coupled and coupled_on_rational(field, mesh.sections)
            is_stiff = 0 < coupled < field.size and bool(has_stiff_rest(field, mesh).all())
            is_precise = first.phase in (Phase.CLOSE, Phase.POLISH, Phase.CONFIRM)
            scheme = OnRational(field, coupled, is_stiff, first.phase != Phase.POLISH, is_precise)
        return CurveProblem(scheme, PinnedEnds(first.folds), settings.free, field.shift_axes)

    def with_conditions(self, batch: Batch, start: Start) -> Start:
        if (candidate := batch.first.candidate) is None or not any(candidate.loose):
            return start
        slides = _null_directions(batch, candidate, batch.field)
        return replace(start, terms=replace(start.terms, null_directions=slides))

    def solved(self, batch: Batch, curves: Curves) -> Batch:
        return batch.with_curves(curves)

    def _through(self, batch: Batch, ends: Tensor, symmetries: Sequence[Any]) -> list[Route]:
        reference = batch.estimate.system
        systems = [reference.beside(**each.parameters) for each in batch.systems]
        given = [each.route for each in batch.attempts]
        return routes_through(systems, States(ends, batch.curves.resolution), given, symmetries)

    def routes(self, batch: Batch) -> list[Route]:
        if not batch.free:
            return [each.route for each in batch.attempts]
        return self._through(batch, batch.candidate_ends, [batch.symmetries] * len(batch))

    def most_symmetric(self, batch: Batch, tolerances: np.ndarray) -> list[Route]:
        """Where the destination's shift is solved for, it is taken as it now lies."""
        field, modes = batch.estimate.field, batch.curves.modes
        samples = modes[:, :: 1 + modes.shape[1] // 32]
        found = stabilizers(field.space, samples, tolerances, batch.symmetries)
        if field.shift_axes:
            routes = self._through(batch, modes[:, [0, -1]], found)
        else:
            routes = list(map(Route.within, batch.routes, found))
        self.linearise(routes)
        return routes

    def are_degenerate(self, batch: Batch) -> np.ndarray:
        """A point; or a loop so small that f is linear all along it."""
        estimate, is_point = batch.estimate, super().are_degenerate(batch)
        field, x, free = estimate.field, estimate.x, estimate.free
        is_loop = field.length(x[:, -1] - x[:, 0]).cpu().numpy() <= _SAME_END * estimate.extent
        if not is_loop.any():
            return is_point
        states, rest = x[:, :: 1 + x.shape[1] // _LOOP_SAMPLES], x[:, :1]
        linear = field.linearize(rest.expand_as(states).contiguous(), free).tangent(states - rest)
        beyond, within = (
            (v / estimate.units).norm(dim=-1).amax(1)
            for v in (field.rhs(states, free) - linear, linear)
        )
        return is_point | (is_loop & (beyond < _LINEAR * within).cpu().numpy())

    def tail_errors(self, batch: Batch, is_stalled: np.ndarray) -> dict[str, list[Any]]:
        """Eigenvalues are asked for only where they matter; a large state's are dear."""
        tails, is_slow = batch.estimate.shortfall(in_defect=False).tails, algebraic_tails(batch)
        matters = tails.any(1) | is_slow.any(1) | is_stalled | (batch.first.candidate is not None)
        if not matters.any():
            return {}
        counts = np.array([[(end.centre, end.null) for end in r.counts] for r in batch.routes])
        is_neutral, is_null = counts[..., 0] > 0, (counts[..., 1] > 0) & matters[:, None]
        return {
            "in_tails": (tails * ~is_neutral).max(1).tolist(),
            "in_neutral_tails": (tails * is_neutral).max(1).tolist(),
            "null_ends": list(map(tuple, is_null.tolist())),
            "algebraic_tails": list(map(tuple, is_slow.tolist())),
        }

    def mesh_needs(self, batch: Batch, in_defect: bool) -> Shortfall:
        """Longer elements at the ends are all that a longer tail takes."""
        return batch.estimate.shortfall(in_defect)

    def tails(self, batch: Batch, is_witness: bool) -> Tails:
        """Cutting off a witness's tail leaves a gap, so that must reach the floor. Only an
        algebraic tail need not, as its end may slide by the tolerance. That leaves a gap of the
        slide's square.
        """
        tails, settings = super().tails(batch, is_witness), batch.settings
        if not is_witness:
            return tails
        allowed = min(settings.accuracy or settings.tol, 0.1 * FLOOR**0.5)
        is_short, is_slow = batch.end_moves.max(1, keepdims=True) > allowed, algebraic_tails(batch)
        longest_cut = np.where(is_slow & ~is_short, np.inf, FLOOR / 10)
        return replace(tails, is_neutral=is_slow & is_short, longest_cut=longest_cut)


PINNED = Pinned()
