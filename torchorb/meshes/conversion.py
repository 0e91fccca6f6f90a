"""A mesh of one kind for a curve that lies on the other."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.meshes.base import Tail, on_ladder
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import without_blur
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh

_SECTIONS_PER_ELEMENT = 5  # a global series needs fewer nodes for the same accuracy


def mesh_of(curves: Curves) -> ElementMesh:
    """That of curves which are known to lie on elements."""
    assert isinstance(curves.mesh, ElementMesh)
    return curves.mesh


def cores_of(times: Tensor, x: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """When paths, (batch, count, size), have covered a share of their length, and all but that."""
    travelled = pad(x.diff(dim=1).norm(dim=-1).cumsum(1), (1, 0))
    wanted = travelled[:, -1:] * travelled.new_tensor([share, 1 - share])
    after = torch.searchsorted(travelled, wanted).clamp(1, x.shape[1] - 1)
    low, high = travelled.gather(1, after - 1), travelled.gather(1, after)
    found = times.gather(1, after - 1).lerp(times.gather(1, after), (wanted - low) / (high - low))
    early, late = found.where(found[:, :1] < found[:, 1:], times[:, [0, -1]]).unbind(1)
    return early, late


def core_of(times: np.ndarray, states: np.ndarray, share: float) -> tuple[float, float]:
    """The same for one path."""
    early, late = cores_of(
        torch.tensor(times.copy())[None], torch.tensor(states.copy())[None], share
    )
    return float(early), float(late)


def elements_for(curve: Curves, tails: tuple[Tail, Tail]) -> ElementMesh:
    if isinstance(curve.mesh, ElementMesh):
        return curve.mesh
    times = curve.mesh.times()[0, 1:-1].numpy()
    edges = np.r_[times[:-1:_SECTIONS_PER_ELEMENT], times[-1]]
    core = core_of(times, curve.modes[0, 1:-1].numpy(), 0.01)
    return ElementMesh.following(
        lambda t: curve.mesh.at(curve.real_modes, t[None])[0], without_blur(edges, core, tails)
    )


def rational_for(curve: Curves) -> RationalMesh:
    if isinstance(curve.mesh, RationalMesh):
        return curve.mesh
    early, late = cores_of(curve.mesh.times(), curve.real_modes, 0.003)
    sections = min(on_ladder(max(curve.mesh.sections / 2, 96)) - 1, RationalMesh.most_sections)
    return RationalMesh(0.6 * (late - early), (early + late) / 2, sections)
