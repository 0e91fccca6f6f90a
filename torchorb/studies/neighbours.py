"""Starting members of a sweep from the orbits of their solved neighbours."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch

from torchorb.ends.following import followed, why_lost
from torchorb.ends.routes import Route, routes_through
from torchorb.equations.base import System
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.observer import Tag
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.devices import find_device
from torchorb.spaces.actions import act_each
from torchorb.spaces.base import States, stacked
from torchorb.studies.request import Request

_STEPS = 40  # Newton's method needs a handful from a near orbit; beyond this it is not near


class Neighbour(NamedTuple):
    request: Request
    solved: Attempt


def _at_solved_values(request: Request, solved: Attempt, free: tuple[str, ...]) -> System:
    return request.origin.system.beside(
        **dict(zip(free, solved.curve.values[0].tolist(), strict=True))
    )


def _copies(solved: Attempt, count: int) -> Curves:
    return solved.curve.select([0] * count)


def _between_equilibria(
    neighbour: Neighbour, own_end: States, routes: Sequence[Route]
) -> list[tuple[Curves, Route]]:
    """Each member keeps its own ends. Its destination is placed as the neighbour placed its own."""
    solved, systems = neighbour.solved, [route.system for route in routes]
    space = systems[0].space(solved.curve.resolution)
    origins = stacked(space, [route.origin for route in routes])
    destinations = stacked(space, [route.destination for route in routes])
    placement = space.align(solved.curve.modes[0, -1], space.adopt(own_end))[0]
    ends = torch.stack([origins, act_each(space, [placement] * len(routes), destinations)], dim=1)
    curves, symmetries = (
        _copies(solved, len(routes)).with_ends(ends),
        [r.symmetries for r in routes],
    )
    placed = routes_through(systems, States(ends, space.resolution), routes, symmetries)
    return list(zip(curves.apart(), placed, strict=True))


def _between_motions(solved: Attempt, routes: Sequence[Route]) -> list[tuple[Curves, Route]]:
    """A tail along a cycle takes its new period, or the phase would slip from lap to lap."""
    curves, old = _copies(solved, len(routes)), (solved.route.origin, solved.route.destination)
    mesh = cast(ElementMesh, curves.mesh)
    periods = mesh.edges.new_tensor([(r.origin.period, r.destination.period) for r in routes])
    ratios = (periods / periods.new_tensor([end.period for end in old])).nan_to_num(1)
    middles = (mesh.edges[:, 1:] + mesh.edges[:, :-1]) / 2
    factors = ratios.gather(1, (middles > 0).long()).where(middles.abs() > solved.time_scale, 1)
    space = routes[0].system.space(curves.resolution)
    new = stacked(space, [end for route in routes for end in (route.origin, route.destination)])
    moves = new.unflatten(0, (-1, 2)) - stacked(space, old)
    curves = replace(curves, mesh=mesh.stretched(factors))
    return list(
        zip(curves.with_ends(curves.modes[:, [0, -1]] + moves).apart(), routes, strict=True)
    )


def from_neighbours(
    requests: Sequence[Request], neighbours: Sequence[Neighbour], settings: Settings
) -> list[Attempt | None]:
    """Each request on its neighbour's orbit, at that orbit's values of the free parameters.

    None where an end does not exist at those values.
    """
    distinct = list({each.solved: each for each in neighbours}.values())
    wanted = [*zip(requests, neighbours, strict=True), *((n.request, n) for n in distinct)]
    systems = [_at_solved_values(request, each.solved, settings.free) for request, each in wanted]
    # A truncated orbit meets its ends at their marked states, so those ends are the ones to follow.
    given = [n.solved.route if n.solved.route.is_truncated else request for request, n in wanted]
    ends = followed(
        [each.origin for each in given] + [each.destination for each in given],
        2 * systems,
        find_device(settings.device),
    )
    symmetries = [each.solved.route.symmetries for _, each in wanted]
    routes = list(map(Route, ends[: len(given)], ends[len(given) :], symmetries))
    own_ends = {
        n.solved: r.destination for n, r in zip(distinct, routes[len(requests) :], strict=True)
    }

    def started(members: list[int]) -> list[Attempt | None]:
        neighbour, own = neighbours[members[0]], picked(routes, members)
        solved = neighbour.solved
        if are_lost[members[0]]:
            return [None] * len(members)
        if solved.route.is_truncated:
            starts = _between_motions(solved, own)
        else:
            own_end = own_ends[solved]
            starts = _between_equilibria(neighbour, States(own_end.modes, own_end.resolution), own)
        budget, bound = min(_STEPS, settings.iterations), solved.bound
        return [
            Attempt(
                Tag(requests[member].name), route, curve, curve, Phase.CLOSE, bound, budget,
                solved.time_scale, is_near=True, is_impatient=True,
            )
            for member, (curve, route) in zip(members, starts, strict=True)
        ]  # fmt: skip

    are_lost = [
        bool(why_lost(route.origin, system) or why_lost(route.destination, system))
        for route, system in zip(routes[: len(requests)], systems, strict=False)
    ]
    return by_groups(zip([each.solved for each in neighbours], are_lost, strict=True), started)
