"""Measuring a curve's defect between and beyond its grid points."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchorb.equations.base import System
from torchorb.meshes.curves import Curves, as_modes
from torchorb.spaces.base import States

CHUNK_MODES = 2**18  # evaluated at once; bounds the memory that a look at a curve adds
_SMALL_STATE, _LEAST_TIMES = 512, 2000


@dataclass(frozen=True)
class Audit:
    defect: float
    """max |f(u) - du/ds| / max |du/ds|, end points included."""
    arc_length: float
    J_arc: float
    """The paper's measure, but on the fine grid."""
    top_speed: float


def audit(system: System, curve: Curves) -> Audit:
    """Evaluate the equation at least 4 times as finely in time, and over twice as finely in space.

    No mode is dropped and no symmetry assumed, so nothing that the solver did can hide an error.
    """
    density = 4
    if curve.modes.shape[-1] <= _SMALL_STATE:
        density = max(density, math.ceil(_LEAST_TIMES / (curve.mesh.sections + 1)))
    trace = curve.mesh.trace(curve.real_modes[0], density)
    space, rows = system.audit_space(curve.resolution), max(1, CHUNK_MODES // trace.x.shape[1])
    errors, speeds = [], []
    for parts in zip(trace.x.split(rows), trace.velocity.split(rows), strict=True):
        u, velocity = (space.adopt(States(as_modes(part), curve.resolution)) for part in parts)
        errors.append(space.defect(system.rhs(States(u[None], space.resolution))[0] - velocity))
        speeds.append(space.norm(velocity))
    error, speed = torch.cat(errors).nan_to_num(torch.inf, torch.inf), torch.cat(speeds)
    top_speed, steps = float(speed.max()), speed * trace.weights
    return Audit(
        defect=float(error.max()) / top_speed if top_speed > 0 else np.inf,
        arc_length=float(steps.sum()),
        J_arc=float(error @ steps / steps.sum().clamp_min(1e-300)),
        top_speed=top_speed,
    )


def audit_as_stored(system: System, curve: Curves) -> Audit:
    """Audit what a file will hold, since rounding in physical space is amplified by f."""
    stored = system.from_physical(system.to_physical(curve))
    return audit(system, Curves(stored.modes, curve.resolution, curve.mesh, curve.values))
