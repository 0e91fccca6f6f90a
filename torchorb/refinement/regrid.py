"""Moving a batch of curves to their next grids, within what the user fixed and memory allows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.meshes.base import Hints, Mesh
from torchorb.meshes.conversion import elements_for
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import split
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.batch import Batch
from torchorb.refinement.boundaries.pinned import algebraic_tails
from torchorb.refinement.estimates.corners import Crossings
from torchorb.refinement.first_grids import is_small
from torchorb.refinement.state import Attempt, Limit
from torchorb.runtime.batched import by_groups, picked
from torchorb.spaces.base import Resolution

_LONGEST_RATIONAL = 1023  # beyond this, dense time matrices cost more than elements do
_WORTH_THINNING = 2047  # below this, the calls cost more than the arithmetic
_CALLS_OF_A_BATCH = 500  # elements times components, whose arithmetic takes as long as those calls
_ROUGH = 2e-2  # a curve worse than this is not yet worth a grid that the user asked for
_GOLDEN = 0.382  # steps of this share of a cell never repeat a position within one
_CORNER_SHARE = 0.01  # of the target: the error that a corner may cause without an edge of its own
_WITNESS_GROWTH, _FLOW_GROWTH = 1.1, 1.2  # of the grid in space, so that it aliases differently

Meshes = list[Mesh | None]
"""One for each member, or None where its mesh stays."""


def is_on_requested_grid(batch: Batch) -> np.ndarray:
    settings, mesh = batch.settings, batch.curves.mesh
    fits = settings.resolution(batch.estimate.system) in (None, batch.curves.resolution)
    if not isinstance(mesh, RationalMesh):
        return np.full(len(batch), fits and not settings.needs_rational_grid)
    fits = fits and settings.M in (None, mesh.sections)
    return fits & (mesh.scale.numpy() == (settings.S or mesh.scale.numpy()))


def limits_of(batch: Batch) -> tuple[Limit, Limit]:
    """What would keep the mesh in time from growing, and the grid in space."""
    space, mesh, settings = batch.estimate.field.space, batch.curves.mesh, batch.settings
    is_witness, fits = (
        batch.first.candidate is not None,
        batch.fits(space.resolution, mesh, growth=2),
    )

    def limit(fixed: int | None, is_largest: bool) -> Limit:
        if fixed and not is_witness:
            return Limit.USER
        if not fits:
            return Limit.MEMORY
        return Limit.SIZE if is_largest else Limit.NONE

    may_change_kind = isinstance(mesh, RationalMesh) and (
        is_witness or not settings.needs_rational_grid
    )
    is_longest = 4 * mesh.sections > mesh.most_sections and not may_change_kind
    return limit(settings.M, is_longest), limit(settings.N, space.grown(2) == space.resolution)


def _need_elements(batch: Batch, targets: np.ndarray, is_witness: bool) -> np.ndarray:
    """Which curves on the rational grid would do better on elements."""
    mesh, settings, estimate = batch.curves.mesh, batch.settings, batch.estimate
    # Only the rational grid has a solver for a field that must eliminate.
    may_change = (is_witness or not settings.needs_rational_grid) and not estimate.field.eliminates
    if not (isinstance(mesh, RationalMesh) and may_change):
        return np.zeros(len(batch), bool)

    def is_slow(attempt: Attempt, target: float) -> bool:
        levels = [each.in_time for each in attempt.past[-3:]]
        return len(levels) == 3 and levels[-1] > max(0.1 * levels[0], target)

    shortfall = estimate.shortfall(not (is_witness or settings.accuracy))
    needs = mesh.sections_for(shortfall, targets) > _LONGEST_RATIONAL
    if needs.any():
        needs = mesh.planned(estimate.profile, shortfall, targets)[1] > _LONGEST_RATIONAL
    needs |= is_small(estimate.field)
    if not is_witness:
        needs |= list(map(is_slow, batch.attempts, targets))
    return needs | algebraic_tails(batch).any(1)


def _meshes_for(batch: Batch, targets: np.ndarray, is_witness: bool) -> Meshes:
    """Finer meshes of the same kind, or elements where those do better."""
    changes_kind = _need_elements(batch, targets, is_witness)

    def refined(members: list[int]) -> Sequence[Mesh | None]:
        part, own = batch.select(members), targets[members]
        if changes_kind[members[0]]:
            return list(map(elements_for, part.curves.apart(), [r.tails() for r in part.routes]))
        estimate, boundary = part.estimate, part.boundary

        def corners() -> dict[int, np.ndarray]:
            if part.curves.resolution:  # a field crosses a corner somewhere at all times
                return {}
            return Crossings(estimate).edges(_CORNER_SHARE * own)

        shortfall = boundary.mesh_needs(part, not (is_witness or part.settings.accuracy))
        hints = Hints(lambda: boundary.tails(part, is_witness), corners)
        return part.curves.mesh.refined(estimate.profile, shortfall, own, hints)

    return by_groups(changes_kind.tolist(), refined)


def _moved(batch: Batch, meshes: Meshes, resolutions: Sequence[Resolution]) -> list[Attempt]:
    """A member whose next grids would not fit in memory stays where it is."""

    def move(members: list[int]) -> list[Curves]:
        curves, resolution = batch.curves.select(members), resolutions[members[0]]
        own = [each for each in picked(meshes, members) if each is not None]
        mesh = own[0].concatenate(own) if own else curves.mesh
        if batch.fits(resolution, mesh):
            curves = curves.on(mesh).within(batch.estimate.system.space(resolution))
        return curves.apart()

    shapes = [None if mesh is None else (mesh.kind, mesh.sections) for mesh in meshes]
    moved = by_groups(zip(shapes, resolutions, strict=True), move)
    return [each.but(curve=curve) for each, curve in zip(batch.attempts, moved, strict=True)]


def _least_in_space(batch: Batch) -> float:
    """The witness measures what this leaves, and its own share is added to the error."""
    return batch.estimate.system.spatial_share * (batch.settings.accuracy or 0)


def for_witness(batch: Batch, targets: np.ndarray) -> list[Attempt]:
    """On grids whose local error is below each target, whatever the user fixed.

    An infinite target says that the grids are not what holds a witness back.
    """

    def move(members: list[int]) -> list[Attempt]:
        part, own = batch.select(members), targets[members]
        if math.isinf(own[0]):
            return part.attempts
        share = _least_in_space(part)
        growth = _FLOW_GROWTH if share else _WITNESS_GROWTH
        resolutions = part.estimate.resolutions_for(
            own.clip(share / 6), False, part.symmetries, growth
        )
        return _moved(part, _meshes_for(part, own, is_witness=True), resolutions)

    return by_groups(np.isinf(targets).tolist(), move)


def _as_requested(
    batch: Batch, mesh: Mesh | None, resolution: Resolution, is_close: bool
) -> tuple[Mesh | None, Resolution]:
    """One member's next grids, changed to those that the user asked for once that is worthwhile."""
    settings, present = batch.settings, batch.curves.mesh
    proposed = present if mesh is None else mesh
    sections = proposed.sections
    if settings.M and (is_close or sections >= settings.M):
        sections = settings.M
    wanted = settings.resolution(batch.estimate.system)
    if wanted and (is_close or resolution >= wanted or sections == settings.M):
        resolution = wanted
    if isinstance(present, RationalMesh) and isinstance(proposed, RationalMesh):
        scale = settings.S if settings.M in (None, sections) else None
        if sections != proposed.sections or scale not in (None, float(proposed.scale)):
            fixed = None if scale is None else torch.full_like(present.scale, scale)
            mesh = present.remapped(batch.estimate.profile.nodes, sections, fixed)
    return mesh, resolution


def for_refinement(batch: Batch, targets: np.ndarray) -> list[Attempt]:
    """On grids that cause no more than each target, or on those that the user asked for."""
    curves, settings, in_defect = batch.curves, batch.settings, not batch.settings.accuracy
    targets = batch.boundary.useful_targets(batch, targets)
    meshes = _meshes_for(batch, targets, is_witness=False)
    in_time, in_space = batch.estimate.shortfall(in_defect).cells.max(1), targets
    if curves.modes.shape[-1] >= LARGE_STATE:  # a rough curve is not worth a fine spatial grid yet
        is_rough = [
            each is not None and each.sections > 3 * curves.mesh.sections for each in meshes
        ]
        in_space = np.where(is_rough, np.maximum(targets, in_time**4), targets)
    in_space = in_space.clip(_least_in_space(batch))
    resolutions = batch.estimate.resolutions_for(in_space, in_defect, batch.symmetries)
    for member, mesh in enumerate(meshes) if settings.N or settings.M or settings.S else ():
        is_close = in_time[member] < _ROUGH or mesh is None
        part = batch.select([member])
        meshes[member], resolutions[member] = _as_requested(
            part, mesh, resolutions[member], is_close
        )
    return _moved(batch, meshes, resolutions)


def thinned(batch: Batch, target: float) -> Curves:
    """A single long mesh of elements, without the edges that the target does not need."""
    mesh = batch.curves.mesh
    if not isinstance(mesh, ElementMesh) or mesh.sections < _WORTH_THINNING:
        return batch.curves
    return batch.curves.on(mesh.merged(batch.estimate.shortfall(in_defect=False), target))


def on_like_meshes(attempts: Sequence[Attempt]) -> list[Attempt]:
    """With some elements cut, where that lets curves join a batch for less than a batch costs."""

    def join(members: list[int]) -> list[Attempt]:
        own = picked(attempts, members)
        if len(own) == 1 or not isinstance(own[0].curve.mesh, ElementMesh):
            return own
        counts = np.array([cast(ElementMesh, each.curve.mesh).elements for each in own])
        wanted, size = int(counts.max()), own[0].curve.modes.shape[-1]
        for count in np.unique(counts)[::-1].tolist():
            rows = np.flatnonzero(counts == count).tolist()
            if len(rows) * (wanted - count) * size > _CALLS_OF_A_BATCH:
                wanted = count
            elif count < wanted:
                curves = Curves.concatenate([own[row].curve for row in rows])
                for row, curve in zip(rows, _cut_into(curves, wanted).apart(), strict=True):
                    own[row] = own[row].but(curve=curve)
        return own

    return by_groups([(each.phase, each.curve.mesh.kind) for each in attempts], join)


def _cut_into(curves: Curves, elements: int) -> Curves:
    """The elements that cover most ground are cut first."""
    mesh = cast(ElementMesh, curves.mesh)
    chords = curves.real_modes[:, :: mesh.degree].diff(dim=1).norm(dim=-1).numpy()
    each, extra = divmod(elements, mesh.elements)
    parts = each + ((-chords).argsort().argsort() < extra)
    edges = np.array(list(map(split, mesh.edges.numpy(), parts)))
    return curves.on(ElementMesh(torch.from_numpy(edges), mesh.degree))


def after_witness(batch: Batch) -> list[Attempt]:
    """Witnesses to go on from: between their candidates' ends, and on any grid asked for."""
    settings, system = batch.settings, batch.estimate.system
    wanted = settings.resolution(system)

    def move(attempt: Attempt) -> Attempt:
        assert attempt.candidate is not None
        curve, before = attempt.curve, attempt.candidate.curve
        if wanted:
            curve = curve.within(system.space(wanted))
        is_fixed = settings.M or settings.S or curve.mesh.kind != before.mesh.kind
        if settings.needs_rational_grid and is_fixed:
            curve = curve.on(before.mesh)
        if any(attempt.candidate.loose):
            curve = curve.with_ends(system.space(curve.resolution).adopt(before)[:, [0, -1]])
        return attempt.but(curve=curve)

    return list(map(move, batch.attempts))


def for_polishing(batch: Batch) -> Curves:
    """For a single curve. Because an orbit can slide in time, one part of the collocation residual
    is out of the solver's reach. It changes sign from cell to cell, so other centres are tried.
    """
    curve, mesh, count = batch.curves, batch.curves.mesh, batch.first.polishes
    assert isinstance(mesh, RationalMesh)
    if count == 0:
        return curve
    if count == 1:  # the curve is now accurate enough to show its best centre
        return curve.on(mesh.remapped(batch.estimate.profile.nodes, mesh.sections, mesh.scale, 0.8))
    cell = math.pi * mesh.scale / (mesh.sections + 1)
    return curve.on(replace(mesh, center=mesh.center + _GOLDEN * cell))
