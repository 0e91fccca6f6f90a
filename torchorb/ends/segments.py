"""Setting up boundary-value problems of finite duration, for cycles and truncated orbits."""

import math

from torchorb.equations.base import VectorField
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime.memory import available_bytes
from torchorb.solvers.on_elements import OnElements
from torchorb.solvers.segments import SegmentProblem

_ALL_COUPLED = 16
_MOST_COUPLED = 96
_ENTRIES = 300  # numbers that a step holds, for each element and pair of coupled coordinates


def _coupled(field: VectorField) -> int:
    if field.size <= _ALL_COUPLED or not field.space.resolution:
        return min(field.size, 256)
    return min(field.coarse_size(), _MOST_COUPLED)


def problem_on(field: VectorField, free: tuple[str, ...] = ()) -> SegmentProblem:
    scheme = OnElements(field, _coupled(field))
    return SegmentProblem(scheme=scheme, free=free, shift_axes=field.shift_axes)


def members_that_fit(problem: SegmentProblem, curves: Curves) -> int:
    """How many curves on these grids the device holds at once; an error if not even one."""
    per_element = _ENTRIES * problem.scheme.coupled**2 + 400 * math.prod(problem.field.space.shape)
    needed = 8 * per_element * mesh_of(curves).elements
    if not (count := available_bytes(problem.field.device) // needed):
        raise InputError(f"this curve needs about {needed / 2**30:.1f} GiB, more than is free")
    return count


def mesh_of(curves: Curves) -> ElementMesh:
    assert isinstance(curves.mesh, ElementMesh)
    return curves.mesh
