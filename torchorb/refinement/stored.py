"""From stored ends and orbits back to what the loop can judge, or go on from."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchorb.ends.closing import corrected, wave_at
from torchorb.ends.cycle import Cycle
from torchorb.ends.folds import folds_of
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.levels import Given, on_level_of
from torchorb.ends.routes import Route, route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.cycles import cycles_near
from torchorb.refinement.first_grids import first_bound
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import EndRecord, Orbit, curve_of
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.usercode import relative_gap
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Matrix, Operation

_EXACT_SYMMETRY = 1e-11  # a curve that was solved in a subspace keeps to it but for rounding


def on_level_of_orbit(system: System, orbit: Orbit, varied: Collection[str]) -> System:
    """`on_level_of` a stored orbit's ends, which for a cycle are its marked states."""
    if system.space().resolution or not np.isfinite(states := orbit.u[[0, -1]]).all():
        return system
    rests = [record.kind != "cycle" for record in orbit.ends] if orbit.ends else [True, True]
    return on_level_of(system, list(map(Given, torch.tensor(states), rests)), varied)


def stored_attempt(system: System, orbit: Orbit, settings: Settings) -> Attempt:
    """`system` is at the orbit's parameters. Waves and cycles are found afresh from its ends."""
    curve = curve_of(orbit, system, settings.free)
    if orbit.ends:
        route, time_scale = stored_route(orbit, system, curve), orbit.S
    else:
        symmetries, labels = (
            symmetries_of(system, curve, _EXACT_SYMMETRY),
            (orbit.origin, orbit.destination),
        )
        route = route_of(system, curve, symmetries, labels)
        time_scale = route.time_scale()
    bound = first_bound(system, settings)
    attempt = Attempt(Tag(""), route, curve, curve, Phase.CLOSE, bound, 0, time_scale)
    return attempt.but(folds=folds_of(route, settings.free))


def _closing(system: System, record: EndRecord, states: States) -> Operation:
    """Checked, since a curve that closes under anything else is no cycle."""
    space, parts = system.space(states.resolution), record.motion
    kind: Any = type(space.identity)
    try:
        if kind is Matrix:
            g = Matrix(*(np.array(parts[name], float) for name in ("entries", "offset")))
        else:
            g = kind(parts["reflect"], parts["shift"], parts["sign"])
        some, zero = states.modes[None, ::4], 0 * states.modes[0]
        image = system.rhs(States(space.act(g, some), states.resolution))
        expected = space.act(g, system.rhs(States(some, states.resolution))) - space.act(g, zero)
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError):
        raise InputError(f"its closing operation does not fit {system.name}") from None
    if not relative_gap(image, expected) < 1e-3:
        raise InputError(f"it closes under {g}, which is no symmetry of {system.name}")
    return g


def motion_of(system: System, record: EndRecord, label: str) -> InvariantSolution:
    """Found afresh from its states, of which the first stays the marked one."""
    space, shape = system.space(), record.u.shape[1:]
    grid = shape[len(shape) - len(space.resolution) :]
    if len(grid) != len(space.resolution) or shape != space.resized(grid).shape:
        raise InputError(f"{label}: states of shape {shape} do not fit {system.name}")
    states = system.from_physical(torch.tensor(record.u))
    end: InvariantSolution | None
    if record.kind == "cycle":
        mesh = ElementMesh.single(record.times[:: ElementMesh.degree])
        curve, closing = Curves.single(states, mesh), _closing(system, record, states)
        level = system.level(States(states.modes[0], states.resolution))
        (end,) = cycles_near([Cycle(system=system, curve=curve, operation=closing)], [level])
    else:
        rough = wave_at(system, States(states.modes[0], states.resolution))
        turns = (float(record.kind == "wave"),) * len(rough.turns)
        (end,) = corrected([replace(rough, turns=turns)], [system], None, afresh=True)
    if end is None:
        raise InputError(f"{label} is not near any {record.kind} of {system.name}")
    return replace(end, label=label)


def stored_route(orbit: Orbit, system: System, curve: Curves) -> Route:
    """That of a truncated orbit with this curve; `system` is at the orbit's parameters."""
    assert orbit.ends is not None
    pairs = zip(orbit.ends, (orbit.origin, orbit.destination), strict=True)
    origin, destination = (motion_of(system, *pair) for pair in pairs)
    return Route(origin, destination, symmetries_of(system, curve, _EXACT_SYMMETRY))
