"""The symmetric subspaces in which an orbit between moving ends can lie."""

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.routes import Route
from torchorb.spaces.base import States
from torchorb.symmetry.groups import closure, minimal_generators, subgroups
from torchorb.symmetry.operations import Generators, describe


def confinement(origin: InvariantSolution) -> Generators:
    """The symmetries that the whole unstable manifold keeps, since all its directions do."""
    found = origin.splitting()
    space = origin.system.space(found.resolution)
    state = space.adopt(origin)
    size = float(space.norm(state)) or 1.0
    directions = found.leaving * (size / space.norm(found.leaving))[:, None]
    return space.stabilizer(torch.cat([state[None], directions]), 1e-4)


def routes_for(
    origin: InvariantSolution, destination: InvariantSolution, within: Generators = ()
) -> list[Route]:
    """Those that an orbit could take, the most symmetric first."""

    def is_kept(route: Route, end: InvariantSolution) -> bool:
        field = route.field()
        if not isinstance(end, Cycle):
            return True
        probe = field.unpack(torch.arange(field.size).double().cos())
        image = field.space.act(end.placed_operation, probe)
        return bool(field.pack(image).norm() > (1 - 1e-9) * field.pack(probe).norm()) or bool(
            field.space.angles
        )

    routes = routes_between(origin, destination, within=(*within, *confinement(origin)))
    chosen: dict[str, Route] = {}  # a guess places the destination, so one copy of it is enough
    for route in routes:
        ends = route.origin, route.destination
        is_possible = all(
            isinstance(end, InvariantSolution) and is_kept(route, end) for end in ends
        )
        if is_possible and len(route.spectra()[0].unstable):
            chosen.setdefault(describe(route.symmetries), route)
    return list(chosen.values())


def fingerprint(route: Route) -> np.ndarray:
    """Numbers that symmetry operations leave unchanged, and that tell routes apart."""
    field, (first, last) = route.field(), route.ends()
    space = field.space
    if field.shift_axes:
        last = space.act(space.translation(space.fitting_shift(first, last)), last)
    between = States((0.6 * first + 0.4 * last)[None, None], space.resolution)
    lengths = [float(space.norm(v)) for v in (last - first, route.system.rhs(between))]
    growth = [np.resize(np.r_[each.values.real, 0], 6) for each in route.spectra()]
    return np.r_[len(closure(space.identity, route.symmetries)), field.size, lengths, *growth]


def same_fingerprint(a: np.ndarray, b: np.ndarray) -> bool:
    counts, lengths, growth = slice(2), slice(2, 4), slice(4, None)
    return (
        np.array_equal(a[counts], b[counts])
        and np.allclose(a[lengths], b[lengths], 1e-3, 1e-6 * a[lengths].max())
        and np.allclose(a[growth], b[growth], 1e-3, 1e-3 * np.median(abs(a[growth])))
    )


def inside(state: End, symmetries: Generators) -> End | None:
    """A copy of a state that the symmetries fix, if it has one."""
    space = state.system.space(state.resolution)
    for g in closure(space.identity, space.generators):
        turned = space.act(g, state.modes)
        for move in [space.identity, *space.mirror_moves(turned, symmetries)]:
            if all(space.fixes(h, space.act(move, turned)) for h in symmetries):
                return state.transformed(move @ g)
    return None


def routes_between(
    origin: End, destination: End, translates_only: bool = False, within: Generators = ()
) -> list[Route]:
    """A route for each subgroup that fixes the origin and each copy of the destination in it.

    The origin stays where it is. The most symmetric routes come first. Each keeps at least the
    symmetries `within`, which must fix the origin.
    """
    space = origin.system.common_space(origin, destination)
    identity, first, last = space.identity, space.adopt(origin), space.adopt(destination)
    # A uniform state has infinitely many symmetries; those of the other end are enough.
    pivot = last if 0 in space.period_counts(first) else first
    own = [g for g in closure(identity, space.stabilizer(pivot)) if space.fixes(g, first)]
    routes: list[Route] = []
    prints: list[np.ndarray] = []
    for symmetries in subgroups(identity, minimal_generators(identity, own)):
        symmetries = minimal_generators(identity, (*within, *symmetries))
        copies: list[Tensor] = []
        for g in closure(identity, () if translates_only else space.generators):
            turned = space.act(g, last)
            for move in space.mirror_moves(turned, symmetries):
                copy = space.act(move, turned)
                is_new = all(space.norm(copy - c) > 1e-6 * space.norm(c) for c in copies)
                if not is_new or not all(space.fixes(h, copy) for h in symmetries):
                    continue
                copies.append(copy)
                route = Route(origin, destination.transformed(move @ g), symmetries)
                mark = fingerprint(route)
                if route.field().size and not any(same_fingerprint(mark, m) for m in prints):
                    routes.append(route)
                    prints.append(mark)
    return routes
