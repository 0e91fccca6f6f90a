"""A mesh of one kind for a curve that lies on the other."""

import numpy as np

from torchorb.meshes.base import Tail, on_ladder
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import without_blur
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh

_SECTIONS_PER_ELEMENT = 5  # a global series needs fewer nodes for the same accuracy


def core_of(times: np.ndarray, states: np.ndarray, share: float) -> tuple[float, float]:
    """When a path, (count, size), has covered a share of its length, and all but that share."""
    travelled = np.r_[0, np.linalg.norm(np.diff(states, axis=0), axis=1).cumsum()]
    early, late = np.interp(np.array([share, 1 - share]) * travelled[-1], travelled, times)
    return (early, late) if early < late else (times[0], times[-1])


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
    early, late = core_of(curve.mesh.times()[0].numpy(), curve.modes[0].numpy(), 0.003)
    sections = min(on_ladder(max(curve.mesh.sections / 2, 96)) - 1, RationalMesh.most_sections)
    return RationalMesh.single(sections, 0.6 * (late - early), (early + late) / 2)
