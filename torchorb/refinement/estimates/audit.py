"""Measuring a curve's defect between and beyond its grid points."""

import math
from dataclasses import dataclass, replace

import torch

from torchorb.equations.base import FIXED, Free, System
from torchorb.meshes.curves import Curves, as_modes
from torchorb.solvers.estimate import CHUNK_MODES
from torchorb.spaces.base import States

# States of so few modes are audited at no fewer times than this.
_SMALL_STATE, _LEAST_TIMES = 512, 2000
_CACHED_MODES = 2**15  # evaluated at once, so that they stay in a CPU's cache


@dataclass(frozen=True)
class Audit:
    defect: float
    """max |f(u) - du/ds| / max |du/ds|, end points included."""
    arc_length: float
    J_arc: float
    """The paper's measure, but on the fine grid."""
    top_speed: float


def audit(system: System, curves: Curves, free: Free = FIXED) -> list[Audit]:
    """Evaluate the equation at least 4 times as finely in time, and over twice as finely in space.

    No mode is dropped and no symmetry assumed, so nothing that the solver did can hide an error.
    `free` holds the parameters in which the members differ from the system.
    """
    density = 4
    if curves.modes.shape[-1] <= _SMALL_STATE:
        density = max(density, math.ceil(_LEAST_TIMES / (curves.mesh.sections + 1)))
    trace, space = (
        curves.mesh.trace(curves.real_modes, density),
        system.audit_space(curves.resolution),
    )
    # A few parts that stay in the cache are faster than one; more than a few only add calls.
    width, errors, speeds = trace.x[:, 0].numel(), [], []
    count = max(_CACHED_MODES // width, math.ceil(trace.x.shape[1] / 4))
    count = max(1, min(count, CHUNK_MODES // width))
    for parts in zip(trace.x.split(count, 1), trace.velocity.split(count, 1), strict=True):
        u, velocity = (space.adopt(States(as_modes(part), curves.resolution)) for part in parts)
        errors.append(space.defect(system.rhs(States(u, space.resolution), free) - velocity))
        speeds.append(space.norm(velocity))
    error, speed = torch.cat(errors, 1).nan_to_num(torch.inf, torch.inf), torch.cat(speeds, 1)
    top_speed, steps, norms = speed.amax(1), speed * trace.weights, system.norm_ratio(free)
    columns = [
        (error.amax(1) / top_speed).where(top_speed > 0, torch.inf),
        norms * steps.sum(1),
        norms * (error * steps).sum(1) / steps.sum(1).clamp_min(1e-300),
        norms * top_speed,
    ]
    return [Audit(*row) for row in torch.stack(columns, 1).tolist()]


def audit_as_stored(system: System, curves: Curves, free: Free = FIXED) -> list[Audit]:
    """Audit what files will hold, since rounding in physical space is amplified by f."""
    stored = system.from_physical(system.to_physical(curves, free), free)
    return audit(system, replace(curves, modes=stored.modes), free)
