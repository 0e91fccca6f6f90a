"""The symmetric subspaces in which an orbit between moving ends can lie."""

import torch

from torchorb.ends.motions import Cycle, Motion
from torchorb.ends.routes import Route, routes_between
from torchorb.symmetry.operations import Generators, describe


def confinement(origin: Motion) -> Generators:
    """The symmetries that the whole unstable manifold keeps, since all its directions do."""
    found = origin.splitting()
    space = origin.system.space(found.resolution)
    state = space.adopt(origin)
    size = float(space.norm(state)) or 1.0
    directions = found.leaving * (size / space.norm(found.leaving))[:, None]
    return space.stabilizer(torch.cat([state[None], directions]), 1e-4)


def routes_for(origin: Motion, destination: Motion, within: Generators = ()) -> list[Route]:
    """Those that an orbit could take, the most symmetric first."""

    def is_kept(route: Route, end: Motion) -> bool:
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
        is_possible = all(isinstance(end, Motion) and is_kept(route, end) for end in ends)
        if is_possible and len(route.spectra()[0].unstable):
            chosen.setdefault(describe(route.symmetries), route)
    return list(chosen.values())
