"""Between waves, cycles and spans, and the plain records that results and files hold."""

import math
from dataclasses import asdict

from torchorb.ends.segments import mesh_of
from torchorb.ends.spans import Span
from torchorb.equations.base import System
from torchorb.refinement.end_records import motion_of, record_of
from torchorb.refinement.orbit import Orbit, Status, curve_of, stored_rows
from torchorb.refinement.settings import Settings
from torchorb.runtime.devices import find_device
from torchorb.spaces.base import States
from torchorb.symmetry.operations import describe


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
