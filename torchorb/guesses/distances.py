"""How far states are from an end."""

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.motions import Cycle, Motion
from torchorb.ends.recurrences import copies, features
from torchorb.ends.segments import mesh_of
from torchorb.equations.base import VectorField
from torchorb.equations.frames import group_tangents


def _landmarks(field: VectorField, end: Motion) -> Tensor:
    """Times over one period. An ODE's follow its cycle's mesh, which crowds where it jumps."""
    if field.space.resolution or not isinstance(end, Cycle):
        return end.phases(48 if field.shift_axes else 192)
    edges = mesh_of(end.curve).edges[0].numpy()
    places = np.linspace(0, len(edges) - 1, np.clip(2 * len(edges), 192, 1024), endpoint=False)
    return torch.from_numpy(np.interp(places, range(len(edges)), edges))


def distances(field: VectorField, end: Motion, x: Tensor) -> np.ndarray:
    """From states (..., size) to the nearest copy of any state of an end."""
    states = field.adopt(end.states(_landmarks(field, end)))
    targets, _ = copies(field, states)
    # The samples leave gaps along the end, which its tangents bridge.
    tangents = [targets.roll(-1, 1) - targets] if end.period else []
    if tangents:
        tangents[0][:, -1] = tangents[0][:, -2]
    if field.shift_axes:
        tangents.append(copies(field, group_tangents(field, states)[:, 0])[0])
    own, parts = features(field, field.unpack(x.nan_to_num(1e50))), []
    for rows in own.flatten(0, -2).split(4096):
        index = torch.cdist(rows, targets.flatten(0, 1)).argmin(1)
        gaps = rows - targets.flatten(0, 1)[index]
        for along in (each.flatten(0, 1)[index] for each in tangents):
            share = (gaps * along).sum(1) / along.square().sum(1).clamp_min(1e-200)
            gaps = gaps - share.clamp(-1, 1)[:, None] * along
        parts.append(gaps.norm(dim=1))
    return torch.cat(parts).view(x.shape[:-1]).where(x.isfinite().all(-1), torch.nan).numpy()
