"""Telling an orbit that passes a third equilibrium from two orbits joined there.

A curve that slows down to a share d of its speed can hide a mismatch: an error of size d^ρ made on
the way in has grown to size d by the slowest point, where ρ > 1 follows from the rates of approach
and departure. A chain therefore reaches any tolerance by resting longer. On a true orbit the
equation settles how long the rest is, or the two halves can be joined after any rest.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.routes import Route
from torchorb.linalg.cg import conjugate_gradients, dot
from torchorb.refinement.batch import Batch
from torchorb.refinement.estimates.soft_directions import as_steps
from torchorb.refinement.state import Passage
from torchorb.runtime.batched import per_member, selected
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.steady import roots_near

_SHALLOWEST = 0.3  # of the speeds on both sides: a shallower dip cannot hide a mismatch
_MARGIN = 100  # for the unknown constant in d^ρ
_CG_ITERATIONS = 300  # a stiffness that takes more is not measured, and counts as none
_CORE = 2  # widths from s = 0 that hold all of a truncated orbit but its tails


def dip_depths(values: np.ndarray, least_peaks: np.ndarray) -> np.ndarray:
    """Each of (batch, count) values over the lower of the peaks on its two sides; 1 in tails."""
    before, after = np.maximum.accumulate(values, 1), np.maximum.accumulate(values[:, ::-1], 1)
    peaks = np.minimum(before, after[:, ::-1])
    return np.where(peaks > least_peaks[:, None], values / np.maximum(peaks, 1e-300), 1.0)


def _bottom(distances: np.ndarray, index: int) -> int:
    """Where the distance is least, in the stretch around an index that stays about as near.

    A walk downhill would stop where two elements meet, since both sample that time.
    """
    far = np.flatnonzero(distances > 1.5 * distances[index])
    start, stop = max(far[far < index], default=0), min(far[far > index], default=len(distances))
    return int(start + distances[start:stop].argmin())


def _speed_depths(batch: Batch) -> np.ndarray:
    trace = batch.estimate.profile.trace
    speed = trace.velocity.norm(dim=-1)
    # Speeds of any size count where the curve is still far from both ends.
    away = torch.minimum(*((trace.x - trace.x[:, end, None]).norm(dim=-1) for end in (0, -1)))
    far_speed = speed.where(away >= 0.1 * away.amax(1, keepdim=True), 0).amax(1)
    least_peaks = torch.minimum(0.01 * speed.amax(1), 0.5 * far_speed)
    depths = dip_depths(speed.cpu().numpy(), least_peaks.cpu().numpy())
    return np.where(speed.isfinite().all(1, keepdim=True).cpu().numpy(), depths, 1.0)


def doubtful_passages(batch: Batch, residuals: np.ndarray) -> dict[int, list[Passage]]:
    """The slow places, slowest first, that could hide a mismatch as large as a member's residual.

    Along a cycle the speed dips without any rest, so between moving ends only passages of an
    equilibrium count, and only between the tails.
    """
    estimate, depths = batch.estimate, _speed_depths(batch)
    trace, is_truncated = estimate.profile.trace, batch.boundary.has_free_ends
    times, columns = trace.times.cpu().numpy(), np.arange(depths.shape[1])
    found: dict[int, list[Passage]] = defaultdict(list)
    while len(members := np.flatnonzero(depths.min(1) < _SHALLOWEST)):
        own = depths[members]
        index, dips = own.argmin(1), own.min(1).clip(1e-300)
        is_outside = own >= np.sqrt(dips)[:, None]
        before = np.where(is_outside & (columns < index[:, None]), columns, 0).max(1)
        after = np.where(is_outside & (columns > index[:, None]), columns, columns[-1]).min(1)
        is_inside = (columns > before[:, None]) & (columns < after[:, None])
        depths[members] = np.where(is_inside, 1.0, own)
        durations = np.diff(times[members, np.stack([before, index, after])], axis=0).clip(1e-300)
        powers = np.fmin(1 + durations.max(0) / durations.min(0), 1e3)
        is_doubtful = ~(dips**powers > _MARGIN * residuals[members])
        if is_truncated:
            is_doubtful &= abs(times[members, index]) < _CORE * batch.time_scales.numpy()[members]
        if not (rows := members[is_doubtful].tolist()):
            continue
        index, units = index[is_doubtful].tolist(), estimate.units[rows]
        slowest = trace.x[rows, index][:, None] * units
        roots, is_root = roots_near(estimate.field, slowest, 15, free=selected(estimate.free, rows))
        distances = (trace.x[rows] - roots / units).norm(dim=-1).cpu().numpy()
        nearness = dip_depths(distances, 0.01 * distances.max(1))
        closeness = np.where(is_inside[is_doubtful], nearness, 1.0).min(1)
        is_passed = is_root.cpu().numpy() & (closeness < _SHALLOWEST)
        for i in np.flatnonzero(is_passed | (not is_truncated)):
            state = estimate.field.states(roots[i, 0]) if is_passed[i] else None
            time, nearest = times[rows[i], [index[i], _bottom(distances[i], index[i])]]
            found[rows[i]].append(Passage(time, state, float(closeness[i]), nearest))
    return dict(found)


def can_be_joined(route: Route, passages: list[Passage], free: int) -> bool:
    """Whether each part of a chain has the dimensions to persist, given the free parameters.

    Then true orbits run beside the chain and rest for any long time, as at the edge of a family.
    """
    if any(each.state is None for each in passages):
        return False
    visits = {each.nearest: each.state for each in sorted(passages, key=lambda each: each.time)}
    middles = [
        Equilibrium.at(route.system, state) for state in visits.values() if state is not None
    ]
    if any(m.spectrum(route.symmetries).counts.centre for m in middles):
        return False
    parts = pairwise([route.origin, *middles, route.destination])
    return sum(max(0, -Route(*ends, route.symmetries).spare_dimensions()) for ends in parts) <= free


def rest_stiffness(
    problem: CurveProblem, point: Iterate, times: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """The relative residual that resting longer at each member's time leaves, however the rest then
    relaxes. Zero if that is not well above `least`, the residual that the grids cause.
    """
    floors, nodes = torch.from_numpy(least).to(point.x), point.mesh.times()[:, 1:-1, None]
    model, flow = problem.model(point, (10 * floors) ** 2), problem.flow(point)
    later = flow * (nodes > per_member(torch.from_numpy(times).to(nodes)))
    flow, later = as_steps(problem, model, torch.stack([flow, later], 1)).unbind(1)
    rest = later - flow * dot(later, flow) / dot(flow, flow)
    response, steps = conjugate_gradients(
        model.normal, model.precondition, rest, 1e-4, _CG_ITERATIONS
    )
    compliance = (dot(response, rest) / dot(rest, rest))[:, 0] * problem.scheme.damping_unit(point)
    is_measured = (steps < _CG_ITERATIONS) & (compliance > 0) & (compliance < (100 * floors) ** -2)
    return compliance.rsqrt().where(is_measured, 0).cpu().numpy()
