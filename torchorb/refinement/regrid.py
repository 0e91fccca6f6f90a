"""Moving a curve to its next grids, within what the user fixed and what memory allows."""

import math
from dataclasses import replace

import numpy as np

from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.meshes.base import Hints, Mesh, Tail
from torchorb.meshes.conversion import elements_for
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.decide import FLOOR
from torchorb.refinement.settings import Settings, footprint
from torchorb.refinement.setup import is_small
from torchorb.refinement.state import Limit
from torchorb.refinement.survey import Survey
from torchorb.runtime.memory import available_bytes
from torchorb.spaces.base import Resolution, finest

_LONGEST_RATIONAL = 1023  # beyond this, dense time matrices cost more than elements do
_WORTH_THINNING = 2047  # below this, the calls cost more than the arithmetic
_ROUGH = 2e-2  # a curve worse than this is not yet worth a grid that the user asked for
_GOLDEN = 0.382  # steps of this share of a cell never repeat a position within one


def is_on_requested_grid(survey: Survey, settings: Settings) -> bool:
    curve, mesh = survey.curve, survey.curve.mesh
    if settings.resolution(survey.system) not in (None, curve.resolution):
        return False
    if not isinstance(mesh, RationalMesh):
        return not settings.needs_rational_grid
    return settings.M in (None, mesh.sections) and settings.S in (None, float(mesh.scale))


def _fits(survey: Survey, resolution: Resolution, mesh: Mesh, growth: int = 1) -> bool:
    is_elements, symmetries = isinstance(mesh, ElementMesh), survey.field.symmetries
    needs = footprint(survey.system, resolution, mesh.sections, is_elements, symmetries)
    return growth * sum(needs) <= available_bytes(survey.device)


def limit_of(survey: Survey, settings: Settings, in_space: bool) -> Limit:
    """What would keep the grid in space, or else that in time, from growing."""
    space, mesh, is_witness = (
        survey.field.space,
        survey.curve.mesh,
        survey.attempt.claim is not None,
    )
    if (settings.N if in_space else settings.M) and not is_witness:
        return Limit.USER
    if not _fits(survey, space.resolution, mesh, growth=2):
        return Limit.MEMORY
    if in_space:
        return Limit.SIZE if space.grown(2) == space.resolution else Limit.NONE
    may_change_kind = isinstance(mesh, RationalMesh) and (
        is_witness or not settings.needs_rational_grid
    )
    is_longest = 4 * mesh.sections > mesh.most_sections and not may_change_kind
    return Limit.SIZE if is_longest else Limit.NONE


def _resolution_for(
    survey: Survey, target: float, in_defect: bool, least: float = 1.0
) -> Resolution:
    """By the decay of the spectrum; and at least wide enough for what coefficients drive."""
    space, symmetries = survey.field.space, survey.attempt.route.symmetries
    if (error := survey.in_space(in_defect)) <= target:
        return space.grown(least, symmetries) if least > 1 else space.resolution
    growth = np.clip(space.growth_for(survey.curve.modes, 2 * error / target), 1.15, 2.0)
    # Between walls a residual spreads over all degrees, whatever it comes from.
    in_defect = in_defect and not any(space.walls)
    missed = survey.missed.residual if in_defect else survey.missed.response
    driven = survey.missed.space.holding(missed, target * survey.space_scale(in_defect))
    factor = max(growth, *np.divide(driven, space.resolution))
    return finest(space.resolution, space.grown(factor, symmetries))


def _tails(survey: Survey, settings: Settings, is_witness: bool) -> tuple[Tail, Tail]:
    """Cutting off a witness's tail leaves a gap, so that must reach the floor. Only an algebraic
    tail need not, as its end may slide by the tolerance. That leaves a gap of the slide's square.
    """
    tails = survey.route.tails()
    if not is_witness:
        return tails
    is_short = max(survey.end_moves) > min(settings.accuracy or settings.tol, 0.1 * FLOOR**0.5)
    first, last = (
        tail._replace(
            longest_cut=np.inf if slow and not is_short else FLOOR / 10,
            is_neutral=slow and is_short,
        )
        for tail, slow in zip(tails, survey.algebraic_tails, strict=True)
    )
    return first, last


def _mesh_for(survey: Survey, target: float, settings: Settings, is_witness: bool) -> Mesh:
    """A finer mesh of the same kind, or elements where those do better."""
    mesh, shortfall = survey.curve.mesh, survey.shortfall(not (is_witness or settings.accuracy))
    # Only the rational grid has a solver for a field that must eliminate.
    may_change = (is_witness or not settings.needs_rational_grid) and not survey.field.eliminates
    if isinstance(mesh, RationalMesh) and may_change:
        levels = [each.in_time for each in survey.attempt.past[-3:]]
        is_slow = len(levels) == 3 and levels[-1] > max(0.1 * levels[0], target) and not is_witness
        is_long = mesh.sections_for(shortfall, target) > _LONGEST_RATIONAL
        if is_small(survey.field) or is_long or is_slow or any(survey.algebraic_tails):
            return elements_for(survey.curve, survey.route.tails())

    def crossings() -> np.ndarray:
        if survey.field.space.resolution:  # a field crosses a corner somewhere at all times
            return np.zeros(0)
        return survey.crossings.edges(0.01 * target * survey.profile.extent)

    hints = Hints(lambda: _tails(survey, settings, is_witness), crossings)
    return mesh.refined(survey.profile, shortfall, target, hints)


def _moved(survey: Survey, mesh: Mesh, resolution: Resolution) -> Curves:
    if not _fits(survey, resolution, mesh):
        return survey.curve
    return survey.curve.on(mesh).within(survey.system.space(resolution))


def _least_in_space(survey: Survey, settings: Settings) -> float:
    """The witness measures what this leaves, and its own share is added to the error."""
    return survey.system.spatial_share * (settings.accuracy or 0)


def for_witness(survey: Survey, target: float, settings: Settings) -> Curves:
    """On grids whose local error is below the target, whatever the user fixed."""
    if math.isinf(target):  # the grids are not what holds this witness back
        return survey.curve
    mesh = _mesh_for(survey, target, settings, is_witness=True)
    if share := _least_in_space(survey, settings):
        return _moved(survey, mesh, _resolution_for(survey, max(target, share / 6), False, 1.2))
    return _moved(survey, mesh, _resolution_for(survey, target, False, least=1.1))


def for_refinement(survey: Survey, target: float, settings: Settings) -> Curves:
    """On grids that cause no more than the target, or on those that the user asked for."""
    curve, in_defect = survey.curve, not settings.accuracy
    mesh = _mesh_for(survey, target, settings, is_witness=False)
    in_time = float(survey.shortfall(in_defect).cells.max())
    in_space = target
    if curve.modes.shape[-1] >= LARGE_STATE and mesh.sections > 3 * curve.mesh.sections:
        in_space = max(target, in_time**4)  # a rough curve is not worth a fine spatial grid yet
    resolution = _resolution_for(
        survey, max(in_space, _least_in_space(survey, settings)), in_defect
    )

    is_close = in_time < _ROUGH or mesh is curve.mesh
    sections = mesh.sections
    if settings.M and (is_close or sections >= settings.M):
        sections = settings.M
    wanted = settings.resolution(survey.system)
    if wanted and (is_close or resolution >= wanted or sections == settings.M):
        resolution = wanted
    if isinstance(curve.mesh, RationalMesh) and isinstance(mesh, RationalMesh):
        scale = settings.S if settings.M in (None, sections) else None
        if sections != mesh.sections or scale not in (None, float(mesh.scale)):
            mesh = curve.mesh.remapped(survey.profile.nodes, sections, scale)
    return _moved(survey, mesh, resolution)


def thinned(survey: Survey, target: float) -> Curves:
    """A long mesh of elements, without the edges that the target does not need."""
    mesh = survey.curve.mesh
    if not isinstance(mesh, ElementMesh) or mesh.sections < _WORTH_THINNING:
        return survey.curve
    return survey.curve.on(mesh.merged(survey.shortfall(in_defect=False), target))


def after_witness(survey: Survey, claimed: Curves, settings: Settings) -> Curves:
    """A witness as the curve to go on with: between the claimed ends, and on any grid asked for."""
    curve = survey.curve
    if wanted := settings.resolution(survey.system):
        curve = curve.within(survey.system.space(wanted))
    if settings.needs_rational_grid and (
        settings.M or curve.mesh.kind != claimed.mesh.kind or settings.S
    ):
        curve = curve.on(claimed.mesh)
    if survey.attempt.claim and any(survey.attempt.claim.loose):
        return curve.with_ends(survey.system.space(curve.resolution).adopt(claimed)[:, [0, -1]])
    return curve


def for_polishing(survey: Survey) -> Curves:
    """Because an orbit can slide in time, one part of the collocation residual is out of the
    solver's reach. It changes sign from cell to cell, so other centres are tried.
    """
    curve, mesh, count = survey.curve, survey.curve.mesh, survey.attempt.polishes
    assert isinstance(mesh, RationalMesh)
    if count == 0:
        return curve
    if count == 1:  # the curve is now accurate enough to show its best centre
        return curve.on(mesh.remapped(survey.profile.nodes, mesh.sections, float(mesh.scale), 0.8))
    cell = math.pi * mesh.scale / (mesh.sections + 1)
    return curve.on(replace(mesh, center=mesh.center + _GOLDEN * cell))
