"""What the ends alone say about why there is no orbit between them."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchorb.ends.base import End
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.pairs import confinement, routes_for
from torchorb.ends.routes import Route
from torchorb.ends.tails import ends_of
from torchorb.errors import InputError
from torchorb.refinement.decide import Cause
from torchorb.refinement.orbit import Status
from torchorb.refinement.results.verdicts import Outcome
from torchorb.symmetry.operations import describe

_WITHOUT_ORBIT = (
    Status.LOCAL_MINIMUM,
    Status.NEAR_MISS,
    Status.COLLAPSED,
    Status.OUT_OF_BUDGET,
    Status.CHAIN,
)
_PLANE_SAMPLES = 8  # states of a cycle that must lie in an invariant plane for all of it to


def missing_manifold(origin: End | None, destination: End | None) -> str:
    """Empty if an orbit can leave the origin and arrive at the destination."""
    if origin and not (counts := origin.spectrum().counts).unstable + counts.null * _rests(origin):
        return f"the origin {origin.label} has no unstable direction: no orbit leaves it"
    if destination and _rests(destination):
        counts = destination.spectrum().counts
        if not counts.stable + counts.null:
            label = destination.label
            return f"the destination {label} has no stable direction: no orbit arrives there"
    return ""


def _parameters(count: int) -> str:
    return "parameter" if count == 1 else "parameters"


def _rests(end: End) -> bool:
    return not isinstance(end, InvariantSolution)


def require_manifolds(origin: End | None, destination: End | None) -> None:
    if reason := missing_manifold(origin, destination):
        raise InputError(reason)


def _missing_parameters(routes: Sequence[Route], free: int) -> int:
    """In the subspace with the most room, invariant planes included."""

    def within_planes(route: Route) -> Route:
        if not route.is_truncated:
            return route.within_planes()
        (origin,), (destination,) = ends_of([route])
        states = [end.states(end.phases(_PLANE_SAMPLES)) for end in (origin, destination)]
        return route.within_planes(torch.cat(list(map(route.system.space().adopt, states))))

    def room(route: Route) -> int:
        spare = max(each.spare_dimensions(free) for each in (route, within_planes(route)))
        return spare + route.bonus_dimensions([] if route.is_truncated else route.reversors())

    return -max(map(room, routes))


def obstacle(
    origin: InvariantSolution, destination: InvariantSolution, routes: Sequence[Route], free: int
) -> str:
    """Why no orbit is to be expected on any of these routes between moving ends; or nothing."""
    if not routes:
        return (
            f"The unstable manifold of {origin.label} keeps the symmetry "
            f"{describe(confinement(origin))}, and no copy of {destination.label} has it."
        )
    if not free and (levels := routes[0].levels()):
        return f"The first integral is {levels[0]:.9g} at one end and {levels[1]:.9g} at the other."
    if (missing := _missing_parameters(routes, free)) > 0:
        return (
            "By the dimensions of the manifolds an orbit needs, in general, "
            f"{missing} more free {_parameters(missing)}: add --free NAME."
        )
    return ""


def _between_equilibria(route: Route, free: int) -> str:
    if not free and (reason := route.obstacle()):
        return reason
    if levels := route.levels():
        return (
            f"The first integral is {levels[0]:.9g} at the origin and {levels[1]:.9g} at the "
            "destination, so they are connected only where a free parameter makes those equal."
        )
    first, last = route.counts
    if first.null or last.null:  # the count then depends on how the orbit arrives
        return ""
    if not first.unstable:
        return (
            f"Within the guess's symmetry ({describe(route.symmetries)}) the origin "
            "has no unstable direction; break it with --bump v1."
        )
    if (missing := _missing_parameters([route], free)) <= 0:
        return ""
    where, more = (
        " within the guess's symmetry" if route.symmetries else "",
        "more " if free else "",
    )
    return (
        f"The origin has {first.unstable} and the destination {last.unstable} unstable "
        f"directions{where}, so in general an orbit needs {missing} {more}free "
        f"{_parameters(missing)}: add --free NAME."
    )


def explained(route: Route, outcome: Outcome, free: int) -> Outcome:
    """A failure on the route that was asked for, with what its ends say added to the advice."""
    if outcome.status not in _WITHOUT_ORBIT or outcome.cause == Cause.ELSEWHERE:
        return outcome
    if route.is_truncated:
        (origin,), (destination,) = ends_of([route])
        reason = obstacle(origin, destination, routes_for(origin, destination), free)
    else:
        solved_in = outcome.attempt.route.symmetries
        reason = _between_equilibria(route.within(solved_in) if route.is_loop() else route, free)
    return replace(outcome, advice=f"{outcome.advice} {reason}".strip())
