"""Between waves, cycles and spans, and the plain records that results and files hold."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torchorb.ends.closing import corrected, wave_at
from torchorb.ends.cycle_refinement import cycles_near
from torchorb.ends.motions import Cycle, Motion, Wave
from torchorb.ends.segments import mesh_of
from torchorb.ends.spans import Span
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.orbit import EndRecord, Orbit, Status, curve_of, stored_rows
from torchorb.refinement.settings import Settings
from torchorb.runtime.devices import find_device
from torchorb.runtime.usercode import relative_gap
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Matrix, Operation, Symmetry, describe


def record_of(end: Motion) -> EndRecord:
    """As it is placed."""
    if isinstance(end, Wave):
        kind = "wave" if any(end.turns) else "equilibrium"
        return EndRecord(kind, end.at([0.0]), np.zeros(1), {"turns": end.placed_turns.tolist()})
    assert isinstance(end, Cycle)
    g, times = end.placed_operation, mesh_of(end.curve).times()[0].numpy()
    if isinstance(g, Matrix):
        closing = {"entries": g.entries.tolist(), "offset": g.offset.tolist()}
    else:
        assert isinstance(g, Symmetry)
        closing = {"reflect": list(g.reflect), "shift": list(g.shift), "sign": list(g.sign)}
    return EndRecord("cycle", end.at(times), times, closing)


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


def orbit_of(system: System, span: Span, settings: Settings) -> Orbit:
    """With no verdict yet. Its first and last rows are the ends' marked states."""
    curve, mesh = span.curve, mesh_of(span.curve)
    space, edges = system.space(curve.resolution), mesh.edges[0].numpy()
    modes = curve.modes[0, stored_rows(mesh)]
    modes[0], modes[-1] = space.adopt(span.origin), space.adopt(span.destination)
    states = States(modes[None], curve.resolution)
    record = asdict(settings) | {"source": system.source, "builtin": system.is_builtin}
    return Orbit(
        u=system.to_physical(states)[0].numpy(),
        S=span.width,
        s0=0.0,
        edges=edges,
        system=system.name,
        names=system.names,
        parameters=dict(system.parameters),
        status=Status.UNFINISHED,
        J_arc=math.nan,
        defect=math.nan,
        arc_length=math.nan,
        device=str(find_device(settings.device)),
        origin=span.origin.label,
        destination=span.destination.label,
        symmetry=describe(span.symmetries),
        domain=space.domain,
        walls=space.walls,
        settings=record | ({} if system.dealias is None else {"dealias": system.dealias}),
        observables={name: mean[0].numpy() for name, mean in system.observe(states).items()},
        ends=(record_of(span.origin), record_of(span.destination)),
        _system=system,
    )


def span_of(orbit: Orbit, system: System, free: tuple[str, ...]) -> Span:
    """`system` is at the orbit's parameters."""
    assert orbit.ends is not None
    labels, curve = (orbit.origin, orbit.destination), curve_of(orbit, system, free)
    origin, destination = (
        motion_of(system, *pair) for pair in zip(orbit.ends, labels, strict=True)
    )
    states = curve.modes[0, :: 1 + curve.mesh.sections // 32]
    return Span(
        curve,
        origin,
        destination,
        system.space(curve.resolution).stabilizer(states, 1e-10),
        orbit.S,
    )
