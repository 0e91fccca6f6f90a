"""Starting members of a sweep from the orbits of their solved neighbours."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np
import torch

from torchorb.ends.base import End
from torchorb.ends.following import followed, why_lost
from torchorb.ends.routes import Route, routes_through
from torchorb.equations.base import System
from torchorb.equations.sweeps import parameter_table
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.batch import solved_systems
from torchorb.refinement.observer import Tag
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.batched import groups, picked
from torchorb.runtime.devices import find_device
from torchorb.spaces.base import States, stacked
from torchorb.studies.request import Request
from torchorb.studies.sweeps.interpolation import (
    HIGHEST_DEGREE,
    HIGHEST_OF_WITNESSES,
    MOST_NODES,
    in_phase,
    interpolated,
    mixed,
    nodes_needed,
    phase_of,
)

_STEPS = 40  # Newton's method needs a handful from a near orbit; beyond this it is not near
_SAMPLED_SHARE = 0.74  # of a witness's sections; a solved curve has about two thirds of them


class _Borrowed(NamedTuple):
    """The guesses of the members that have the same nearest solved one."""

    members: list[int]
    nearest: int
    nodes: list[Attempt]
    """The solved ones that the guesses are interpolated from, the nearest first."""
    curves: Curves
    weights: np.ndarray
    coarser: Curves | None
    """If the guesses come from witnesses, the nearest one's own curve, whose grids they take."""


def as_neighbour(outcome: Outcome) -> Attempt:
    """A converged member's attempt, with its witness if others should start from that.

    On the rational grid a digit costs several iterations, and a witness has three more. They do not
    help free parameters, which are wanted to still more digits; nor orbits of a family, which lie
    wherever their solves left them.
    """
    attempt, witness = outcome.attempt, outcome.witness
    is_rational = witness and all(type(c.mesh) is RationalMesh for c in (attempt.curve, witness))
    lends = is_rational and not attempt.curve.values.numel()
    # A family that needs less symmetry than the solve keeps does no harm.
    return attempt.but(finer=witness if lends and attempt.route.spare_dimensions() <= 0 else None)


def _borrowed(
    points: np.ndarray,
    solved: Sequence[int],
    attempt_of: Callable[[int], Attempt],
    phase: Callable[[int, bool], torch.Tensor],
    members: list[int],
    nearest: int,
) -> _Borrowed:
    others, first = np.array([row for row in solved if row != nearest], int), attempt_of(nearest)
    others = others[np.linalg.norm(points[others] - points[nearest], axis=1).argsort()][:MOST_NODES]
    rows = [nearest, *others.tolist()]
    rows = [row for row in rows if attempt_of(row).route.symmetries == first.route.symmetries]
    if first.route.is_truncated:  # their tails differ in duration, and match only node by node
        rows = [row for row in rows if attempt_of(row).curve.shape == first.curve.shape]
    nodes, coarser, degree = [attempt_of(row) for row in rows], None, HIGHEST_DEGREE
    if all(each.finer is not None for each in nodes):
        nodes = [each.but(curve=each.finer) for each in nodes]
        coarser, degree = first.curve, HIGHEST_OF_WITNESSES
    count = nodes_needed(points.shape[1], degree)
    rows, nodes = rows[:count], nodes[:count]
    if first.route.is_truncated:
        curves = Curves.concatenate([each.curve for each in nodes])
    else:
        space = first.route.system.space(nodes[0].curve.resolution)
        phases = torch.cat([phase(row, coarser is not None) for row in rows])
        curves = in_phase([each.curve for each in nodes], phases, space)
    guesses = interpolated(curves, points[rows], points[members], degree)
    return _Borrowed(members, nearest, nodes, *guesses, coarser)


def _between_equilibria(
    part: _Borrowed, routes: Sequence[Route], unplaced: End
) -> tuple[Curves, Sequence[Route]]:
    """Each member keeps its own ends. Its destination is placed as the nearest solved member placed
    its own, which is given as it was requested.
    """
    curve, systems = part.nodes[0].curve, [route.system for route in routes]
    space = systems[0].space(curve.resolution)
    placement = space.align(curve.modes[0, -1], space.adopt(unplaced))[0]
    origins = stacked(space, [route.origin for route in routes])
    destinations = space.act(placement, stacked(space, [route.destination for route in routes]))
    ends, symmetries = torch.stack([origins, destinations], dim=1), [r.symmetries for r in routes]
    placed = routes_through(systems, States(ends, space.resolution), routes, symmetries)
    return part.curves.with_ends(ends), placed


def _between_motions(part: _Borrowed, routes: Sequence[Route]) -> Curves:
    """A tail along a cycle takes its new period, or the phase would slip from lap to lap."""
    curves, mesh = part.curves, cast(ElementMesh, part.curves.mesh)
    space = routes[0].system.space(curves.resolution)

    def marks(some: Sequence[Route]) -> tuple[torch.Tensor, torch.Tensor]:
        ends = [end for route in some for end in (route.origin, route.destination)]
        periods = mesh.edges.new_tensor([end.period for end in ends])
        return stacked(space, ends).unflatten(0, (-1, 2)), periods.view(-1, 2)

    old_states, old_periods = (mixed(part.weights, v) for v in marks([n.route for n in part.nodes]))
    states, periods = marks(routes)
    middles = (mesh.edges[:, 1:] + mesh.edges[:, :-1]) / 2
    factors = (periods / old_periods).nan_to_num(1).gather(1, (middles > 0).long())
    mesh = mesh.stretched(factors.where(middles.abs() > part.nodes[0].time_scale, 1))
    return replace(curves, mesh=mesh).with_ends(curves.modes[:, [0, -1]] + states - old_states)


def _coarsened(witnesses: Curves, like: Curves, system: System, settings: Settings) -> Curves:
    """On about the grids of a solved curve. That has the least residual which its mesh allows, and
    a curve that is merely sampled needs a few more sections to do as well.
    """
    mesh = cast(RationalMesh, like.mesh)
    if not settings.needs_rational_grid:
        mesh = mesh.with_at_least(_SAMPLED_SHARE * witnesses.mesh.sections)
    return witnesses.within(system.space(like.resolution)).on(mesh.select([0] * len(witnesses)))


def _routes(
    sweep: Sequence[Request], parts: Sequence[_Borrowed], settings: Settings
) -> list[list[Route | None]]:
    """For each part, its members' ends at their guessed free parameters, and the nearest one's.

    None where an end does not exist there. A truncated orbit meets its ends at their marked states,
    so the ends of the solved orbit are then the ones to follow.
    """
    systems, given, symmetries = [], list[Request | Route](), []
    for part in parts:
        requests, route = picked(sweep, [*part.members, part.nearest]), part.nodes[0].route
        curves = Curves.concatenate([part.curves, part.nodes[0].curve])
        systems += solved_systems([each.origin.system for each in requests], curves, settings.free)
        given += [route] * len(requests) if route.is_truncated else requests
        symmetries += [route.symmetries] * len(requests)
    starts = [each.origin for each in given] + [each.destination for each in given]
    ends = followed(starts, 2 * systems, find_device(settings.device))
    routes = (
        None if why_lost(first, own) or why_lost(last, own) else Route(first, last, kept)
        for first, last, own, kept in zip(
            ends, ends[len(given) :], systems, symmetries, strict=False
        )
    )
    return [[next(routes) for _ in range(len(part.members) + 1)] for part in parts]


def from_neighbours(
    sweep: Sequence[Request],
    solved: Sequence[int],
    attempt_of: Callable[[int], Attempt],
    nearest: dict[int, int],
    settings: Settings,
) -> list[Attempt]:
    """An attempt for each member that has a `nearest` solved one, unless it loses an end."""
    table = parameter_table([request.origin.system for request in sweep])
    ranges, rows, sources = np.ptp(table, axis=0), list(nearest), list(nearest.values())
    points = table[:, ranges > 0] / ranges[ranges > 0]

    @cache
    def phase(row: int, of_witness: bool) -> torch.Tensor:
        attempt = attempt_of(row)
        return phase_of(attempt.finer if of_witness and attempt.finer else attempt.curve)

    parts = [
        _borrowed(points, solved, attempt_of, phase, picked(rows, g), sources[g[0]])
        for g in groups(sources)
    ]
    attempts, budget = [], min(_STEPS, settings.iterations)
    for part, (*found, own) in zip(parts, _routes(sweep, parts, settings), strict=True):
        kept = [index for index, route in enumerate(found) if route]
        if not kept or own is None:
            continue
        routes: Sequence[Route] = list(filter(None, found))
        part = part._replace(curves=part.curves.select(kept), weights=part.weights[kept])
        if own.is_truncated:
            curves = _between_motions(part, routes)
        else:
            curves, routes = _between_equilibria(part, routes, own.destination)
        bound, time_scale = part.nodes[0].bound, part.nodes[0].time_scale
        finer: Sequence[Curves | None] = [None] * len(kept)
        if (coarser := part.coarser) is not None:
            finer, curves = curves.apart(), _coarsened(curves, coarser, own.system, settings)
        members = zip(picked(part.members, kept), routes, curves.apart(), finer, strict=True)
        attempts += [
            Attempt(
                Tag(sweep[row].name), route, curve, curve, Phase.CLOSE, bound, budget, time_scale,
                is_near=True, is_impatient=True, finer=witness,
            )
            for row, route, curve, witness in members
        ]  # fmt: skip
    return attempts
