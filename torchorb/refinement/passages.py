"""Telling an orbit that passes a third equilibrium from two orbits joined there.

A curve that slows down to a share d of its speed can hide a mismatch: an error of size d^ρ made on
the way in has grown to size d by the slowest point, where ρ > 1 follows from the rates of approach
and departure. A chain therefore reaches any tolerance by resting longer. On a true orbit the
equation settles how long the rest is, or the two halves can be joined after any rest.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.routes import Route
from torchorb.equations.base import VectorField
from torchorb.linalg.cg import conjugate_gradients, dot
from torchorb.meshes.base import Trace
from torchorb.solvers.iterate import Iterate
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.steady import roots_near
from torchorb.spaces.base import States

_SHALLOWEST = 0.3
_MARGIN = 100  # for the unknown constant in d^ρ
_CG_ITERATIONS = 300


@dataclass(frozen=True)
class Passage:
    time: float
    state: States | None
    """The equilibrium that the curve passes, if one is found there."""
    closeness: float
    """Distance from it, relative to the smaller of the excursions before and after."""
    nearest: float
    """The time of that visit's nearest approach, which both flanks of a wide dip share."""


def _depth(values: np.ndarray, least_peak: float) -> np.ndarray:
    """Each value relative to the lower of the peaks on its two sides; 1 in the tails."""
    peaks = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return np.where(peaks > least_peak, values / np.maximum(peaks, 1e-300), 1.0)


def _bottom(distances: np.ndarray, index: int) -> int:
    """Where the distance is least, in the stretch around an index that stays about as near.

    A walk downhill would stop where two elements meet, since both sample that time.
    """
    far = np.flatnonzero(distances > 1.5 * distances[index])
    start, stop = max(far[far < index], default=0), min(far[far > index], default=len(distances))
    return int(start + distances[start:stop].argmin())


def doubtful_passages(
    field: VectorField, trace: Trace, units: torch.Tensor, residual: float
) -> list[Passage]:
    """The slow places, slowest first, that could hide a mismatch as large as the residual.

    `trace` is in the given units.
    """
    speed, times = trace.velocity.norm(dim=-1).cpu().numpy(), trace.times.cpu().numpy()
    if not np.isfinite(speed).all():
        return []
    # Speeds of any size count where the curve is still far from both ends.
    away = np.minimum(*((trace.x - end).norm(dim=-1).cpu().numpy() for end in trace.x[[0, -1]]))
    least_peak = min(0.01 * speed.max(), 0.5 * speed[away >= 0.1 * away.max()].max())
    depth, found = _depth(speed, least_peak), []
    while (dip := max(depth.min(), 1e-300)) < _SHALLOWEST:
        index = int(depth.argmin())
        outside = np.flatnonzero(depth >= np.sqrt(dip))
        before, after = outside[outside < index][-1], outside[outside > index][0]
        depth[before + 1 : after] = 1.0
        durations = np.diff(times[[before, index, after]]).clip(1e-300)
        if dip ** min(1 + durations.max() / durations.min(), 1e3) > _MARGIN * residual:
            continue
        root, is_root = roots_near(field, (trace.x[index] * units)[None, None], steps=15)
        distances = (trace.x - root[0] / units).norm(dim=-1).cpu().numpy()
        closeness = float(_depth(distances, 0.01 * distances.max())[before:after].min())
        state = field.states(root[0, 0]) if is_root and closeness < _SHALLOWEST else None
        found.append(Passage(times[index], state, closeness, times[_bottom(distances, index)]))
    return found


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
    if any(len(m.spectrum(route.symmetries).centre) for m in middles):
        return False
    parts = pairwise([route.origin, *middles, route.destination])
    return sum(max(0, -Route(*ends, route.symmetries).spare_dimensions()) for ends in parts) <= free


def rest_stiffness(problem: CurveProblem, point: Iterate, time: float, least: float) -> float:
    """The relative residual that resting longer at `time` leaves, however the rest then relaxes.

    Zero if that is not well above `least`, the residual that the grids cause.
    """
    nodes, scheme = point.mesh.times()[:, 1:-1, None], problem.scheme
    flow = (problem.flow(point) * scheme.node_weights(point)).flatten(1)
    later = flow * (nodes > time).expand(-1, -1, problem.field.size).flatten(1)
    rest = later - flow * dot(later, flow) / dot(flow, flow)
    model = problem.model(point, torch.full_like(point.cost, (10 * least) ** 2))
    rest = torch.nn.functional.pad(rest, (0, model.downhill.shape[1] - rest.shape[1]))
    response, steps = conjugate_gradients(
        model.normal, model.precondition, rest, 1e-4, _CG_ITERATIONS
    )
    compliance = float(dot(response, rest) / dot(rest, rest) * scheme.damping_unit(point))
    is_measured = int(steps) < _CG_ITERATIONS and 0 < compliance < (100 * least) ** -2
    return compliance**-0.5 if is_measured else 0.0
