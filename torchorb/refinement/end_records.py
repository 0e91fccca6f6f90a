"""Between waves and cycles, and the plain records of them that results and files hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from torchorb.ends.closing import corrected, wave_at
from torchorb.ends.cycle_refinement import cycles_near
from torchorb.ends.motions import Cycle, Motion, Wave, states_at
from torchorb.ends.routes import Route, symmetries_of
from torchorb.equations.base import System
from torchorb.equations.sweeps import Sweep
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.orbit import EndRecord, Orbit
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.usercode import relative_gap
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Matrix, Operation, Symmetry

_EXACT_SYMMETRY = 1e-10  # a curve that was solved in a subspace keeps to it but for rounding


def _kind_and_motion(end: Motion) -> tuple[str, dict[str, Any]]:
    if isinstance(end, Wave):
        return "wave" if any(end.turns) else "equilibrium", {"turns": end.placed_turns.tolist()}
    g = cast(Cycle, end).placed_operation
    if isinstance(g, Matrix):
        return "cycle", {"entries": g.entries.tolist(), "offset": g.offset.tolist()}
    assert isinstance(g, Symmetry)
    return "cycle", {"reflect": list(g.reflect), "shift": list(g.shift), "sign": list(g.sign)}


def records_of(ends: Sequence[Motion]) -> list[EndRecord]:
    """The records of ends as they are placed."""

    def alike(members: list[int]) -> list[EndRecord]:
        own, times = picked(ends, members), torch.zeros(len(members), 1, dtype=torch.float64)
        if own[0].period:
            times = ElementMesh.concatenate([cast(Any, end).curve.mesh for end in own]).times()
        free = Sweep.of([end.system for end in own], own[0].system).named()
        states = own[0].system.to_physical(states_at(own, times), free).numpy()
        return [
            EndRecord(kind, u.copy(), nodes.copy(), motion)
            for (kind, motion), u, nodes in zip(
                map(_kind_and_motion, own), states, times.numpy(), strict=True
            )
        ]

    return by_groups([(end.system.reference, end.layout) for end in ends], alike)


def record_of(end: Motion) -> EndRecord:
    return records_of([end])[0]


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


def motion_of(system: System, record: EndRecord, label: str) -> Motion:
    """Found afresh from its states, of which the first stays the marked one."""
    space, shape = system.space(), record.u.shape[1:]
    grid = shape[len(shape) - len(space.resolution) :]
    if len(grid) != len(space.resolution) or shape != space.resized(grid).shape:
        raise InputError(f"{label}: states of shape {shape} do not fit {system.name}")
    states = system.from_physical(torch.tensor(record.u))
    end: Motion | None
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
