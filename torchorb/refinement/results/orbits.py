"""Outcomes as the `Orbit` objects that users get."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import shift_between
from torchorb.equations.base import Free, System
from torchorb.equations.sweeps import Sweep
from torchorb.meshes.conversion import rational_for
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.batch import Batch
from torchorb.refinement.batching import batch_of, grid_keys
from torchorb.refinement.estimates.audit import Audit, audit_as_stored
from torchorb.refinement.orbit import Orbit, Status, stored_rows
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.runtime.batched import by_groups, picked, selected
from torchorb.spaces.base import Resolved, States
from torchorb.symmetry.operations import describe

_FEWEST_ROWS = 6  # of the smallest rational grid


def settings_record(settings: Settings, system: System) -> dict[str, Any]:
    record = asdict(settings) | {"source": system.source, "builtin": system.is_builtin}
    return record if system.dealias is None else record | {"dealias": system.dealias}


def _audits(batch: Batch, outcomes: Sequence[Outcome], free: Free) -> list[Audit]:
    """A candidate has had its audit already."""
    known = [each.evidence.audit for each in outcomes]

    def audit(members: list[int]) -> Sequence[Any]:
        if known[members[0]] is not None:
            return picked(known, members)
        curves = batch.curves.select(members)
        return audit_as_stored(batch.estimate.system, curves, selected(free, members))

    return by_groups([each is None for each in known], audit)


def _guesses(batch: Batch) -> Tensor:
    """The modes of each member's first curve, on its last grids."""
    firsts, space = [each.first for each in batch.attempts], batch.estimate.field.space

    def move(members: list[int]) -> Sequence[Tensor]:
        curves = Curves.concatenate(picked(firsts, members)).within(space)
        return curves.on(batch.curves.mesh.select(members)).modes.unbind()

    return torch.stack(by_groups([each.shape for each in firsts], move))


def _orbits_of(
    batch: Batch, outcomes: Sequence[Outcome], unshifted: Sequence[Resolved | None]
) -> list[Orbit]:
    curves, settings, system = batch.curves, batch.settings, batch.estimate.system
    free, rows = Sweep.of(batch.systems, system).named(), stored_rows(curves.mesh)
    modes, is_truncated = curves.modes[:, rows], batch.boundary.has_free_ends
    modes[:, [0, -1]], ends = batch.boundary.stored_ends(batch)
    states = States(modes, curves.resolution)
    u = system.to_physical(states, free).numpy()
    guesses = system.to_physical(States(_guesses(batch)[:, rows], curves.resolution), free).numpy()
    observables = {name: mean.numpy() for name, mean in system.observe(states, free).items()}
    mapping = rational_for(curves)
    scales = (batch.time_scales if is_truncated else mapping.scale).tolist()
    centers = (mapping.center * (not (settings.S or is_truncated))).tolist()
    edges = curves.mesh.edges.numpy() if isinstance(curves.mesh, ElementMesh) else None
    record, space, device = settings_record(settings, system), system.space(), str(batch.device)
    if batch.first.tangent is not None:
        record |= {"free": settings.free[1:], "varied": settings.free[0]}
    routes = [each.route or each.attempt.route for each in outcomes]
    batch.boundary.linearise(routes)
    symmetries = {each: describe(each) for each in {route.symmetries for route in routes}}
    shifts, domains = [0.0] * len(batch), [space.domain] * len(batch)
    if space.resolution:
        domains = [each.space().domain for each in batch.systems]
    for i, reference in enumerate(unshifted) if space.translation_axes and not is_truncated else ():
        if reference is not None:
            shifts[i] = shift_between(system, reference, States(modes[i, -1], curves.resolution))
    walls, members = space.walls, zip(outcomes, routes, _audits(batch, outcomes, free), strict=True)
    return [
        Orbit(
            u=u[i].copy(),
            S=scales[i],
            s0=centers[i] + 0.0,
            edges=None if edges is None else edges[i].copy(),
            system=system.name,
            names=system.names,
            parameters=dict(batch.systems[i].parameters),
            status=outcome.status,
            J_arc=checked.J_arc if is_truncated else outcome.evidence.J_arc,
            defect=max(checked.defect, outcome.evidence.cut),
            arc_length=checked.arc_length,
            error=outcome.error,
            parameter_errors=outcome.parameter_errors,
            device=device,
            origin=route.origin.label,
            destination=route.destination.label,
            advice=outcome.advice,
            shift=shifts[i],
            symmetry=symmetries[route.symmetries],
            family_dimension=max(0, outcome.family_dimension),
            unstable_dimensions=route.unstable_dimensions(),
            seconds=outcome.attempt.seconds,
            domain=domains[i],
            walls=walls,
            settings=record | {"member": outcome.attempt.tag.name},
            history=outcome.attempt.history,
            observables={name: means[i] for name, means in observables.items()},
            ends=ends[i],
            _system=batch.systems[i],
            guess=guesses[i].copy(),
        )
        for i, (outcome, route, checked) in enumerate(members)
    ]


def to_orbits(
    outcomes: Sequence[Outcome], settings: Settings, unshifted: Sequence[Resolved | None] = ()
) -> list[Orbit]:
    """Each one's shift is measured from its `unshifted` destination."""
    attempts, unshifted = [each.attempt for each in outcomes], unshifted or [None] * len(outcomes)

    def convert(members: list[int]) -> list[Orbit]:
        batch = batch_of(picked(attempts, members), settings)
        return _orbits_of(batch, picked(outcomes, members), picked(unshifted, members))

    return by_groups(grid_keys(attempts, settings), convert)


def without_curve(
    system: System, labels: tuple[str, str], member: str, settings: Settings, reason: str
) -> Orbit:
    """For a member of a sweep that has no ends to connect. Its states and its figures are NaN."""
    space = system.space()
    return Orbit(
        u=np.full((_FEWEST_ROWS, *space.shape), np.nan),
        S=1.0,
        s0=0.0,
        system=system.name,
        names=system.names,
        parameters=dict(system.parameters),
        status=Status.NO_END,
        J_arc=np.nan,
        defect=np.nan,
        arc_length=np.nan,
        origin=labels[0],
        destination=labels[1],
        advice=f"{reason[0].upper() if reason.startswith('the ') else reason[0]}{reason[1:]}.",
        domain=space.domain,
        walls=space.walls,
        settings=settings_record(settings, system) | {"member": member},
        _system=system,
    )


def to_orbit(outcome: Outcome, settings: Settings, unshifted: Resolved | None = None) -> Orbit:
    return to_orbits([outcome], settings, [unshifted])[0]
