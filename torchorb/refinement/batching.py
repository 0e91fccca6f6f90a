"""Sorting attempts into batches that can be solved together and fit in memory."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from torchorb.ends.routes import Route
from torchorb.equations.sweeps import solves_apart
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.batch import Batch, Boundary
from torchorb.refinement.boundaries.closed import CLOSED, Ring
from torchorb.refinement.boundaries.pinned import PINNED, has_stiff_rest
from torchorb.refinement.boundaries.truncated import TRUNCATED
from torchorb.refinement.settings import Settings, footprint
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.batched import groups, picked


def boundary_of(route: Route) -> Boundary:
    if isinstance(route, Ring):
        return CLOSED
    return TRUNCATED if route.is_truncated else PINNED


def batch_of(attempts: Sequence[Attempt], settings: Settings) -> Batch:
    """Of attempts with equal `grid_keys`."""
    curves = Curves.concatenate([each.curve for each in attempts])
    return Batch(list(attempts), curves, settings, boundary_of(attempts[0].route))


def grid_keys(attempts: Sequence[Attempt], settings: Settings) -> list[Hashable]:
    """Equal for attempts whose curves can be stacked, and evaluated by one field."""
    references = [each.route.system.reference for each in attempts]
    equations: dict[Any, Hashable] = {}
    for system in dict.fromkeys(references):
        fixed = [value for name, value in system.parameters.items() if name not in settings.free]
        if len(attempts) == 1 or solves_apart(system, settings.free):
            equations[system] = system.lineage, system.space().resolution, *fixed
        else:
            equations[system] = None
    return [
        (equations[system], each.route.symmetries, boundary_of(each.route), each.curve.shape)
        if equations[system]
        else each
        for each, system in zip(attempts, references, strict=True)
    ]


def batches(attempts: Sequence[Attempt], settings: Settings) -> Iterator[list[Attempt]]:
    """Those that can be solved together, in parts whose evidence fits in memory."""
    manners = [
        (
            each.phase,
            each.is_impatient,
            each.keeps_times,
            each.is_near and each.phase is Phase.SCREEN,
            each.tangent is not None and not each.history.size,
        )
        for each in attempts
    ]
    conditions = [boundary_of(each.route).key(each) for each in attempts]
    for members in groups(zip(grid_keys(attempts, settings), manners, conditions, strict=True)):
        group = picked(attempts, members)
        if len(group) == 1:
            yield group
            continue
        example, kinds = batch_of(group[:1], settings), [False] * len(group)
        if isinstance(example.curves.mesh, RationalMesh):  # its preconditioner has two forms
            meshes: list[Any] = [each.curve.mesh for each in group]
            kinds = has_stiff_rest(example.field, RationalMesh.concatenate(meshes)).tolist()
        # Screening gathers no evidence, and its members take turns on the device.
        room = len(group) if example.first.phase is Phase.SCREEN else members_that_fit(example)
        for alike in groups(kinds):
            for part in np.array_split(alike, -(-len(alike) // room)):
                yield picked(group, part)


def members_that_fit(batch: Batch, coupled: int = 0) -> int:
    curves, field = batch.curves, batch.field
    is_elements = isinstance(curves.mesh, ElementMesh)
    needs = footprint(
        batch.shared,
        curves.resolution,
        curves.mesh.sections,
        is_elements,
        field.symmetries,
        coupled,
    )
    return needs.members_that_fit(field.device)
