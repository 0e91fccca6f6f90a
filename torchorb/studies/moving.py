"""Connecting, where an end is a wave or a cycle."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchorb.ends.motions import Motion
from torchorb.ends.nearness import nearest
from torchorb.ends.routes import Route
from torchorb.ends.spans import Span, confinement, routes_for, spare_dimensions
from torchorb.errors import InputError
from torchorb.guesses.samples import Samples
from torchorb.guesses.shooting import shots_for
from torchorb.guesses.truncated import as_span, span_through
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.settings import Settings
from torchorb.refinement.span_orbits import span_of
from torchorb.refinement.spans import SpanRefiner, Verdict
from torchorb.spaces.base import States
from torchorb.symmetry.operations import describe


@dataclass(frozen=True)
class MovingRequest:
    name: str
    origin: Motion
    destination: Motion
    guess: Orbit | Samples | None = None
    given: dict[str, Any] = field(default_factory=dict)
    resume: Orbit | None = None

    @property
    def former_name(self) -> str:
        return self.name


def require_fit(settings: Settings) -> None:
    if settings.needs_rational_grid or settings.N:
        raise InputError("with a wave or a cycle as an end, torchorb chooses its method and grids")


def obstacle(origin: Motion, destination: Motion, routes: list[Route], free: int) -> str:
    """Why no orbit is to be expected, if there is a reason."""
    if not routes:
        return (
            f"The unstable manifold of {origin.label} keeps the symmetry "
            f"{describe(confinement(origin))}, and no copy of {destination.label} has it."
        )
    if not free and (levels := routes[0].levels()):
        return f"The first integral is {levels[0]:.9g} at one end and {levels[1]:.9g} at the other."
    every = (r for route in routes for r in (route, route.within_planes(_states(route))))
    if (missing := -max(spare_dimensions(route, free) for route in every)) > 0:
        return (
            "By the dimensions of the manifolds an orbit needs, in general, "
            f"{missing} more free parameter{'s' * (missing > 1)}: add --free NAME."
        )
    return ""


def _states(route: Route) -> torch.Tensor:
    ends = [end for end in (route.origin, route.destination) if isinstance(end, Motion)]
    return torch.cat([route.system.space().adopt(end.states(end.phases(8))) for end in ends])


def _given(request: MovingRequest, free: tuple[str, ...]) -> Span:
    system, guess = request.origin.system, request.guess
    if isinstance(guess, Orbit):
        curve = curve_of(guess, system)
        times = curve.mesh.times()[0].numpy()
        guess = Samples(times[rows := np.isfinite(times)], curve.modes[0, rows], curve.resolution)
    assert guess is not None
    space = system.space(max(guess.resolution, system.space().grown(1.4)))
    modes = space.unwrapped(space.adopt(guess))
    origin, destination = (
        nearest(end, States(state, space.resolution))[0]
        for end, state in ((request.origin, modes[0]), (request.destination, modes[-1]))
    )
    some = States(modes[:: 1 + len(modes) // 32], space.resolution)
    route = Route.most_symmetric(origin, destination, some)
    return span_through(route, Samples(guess.times, modes, space.resolution), free)


def _blend(origin: Motion, destination: Motion, free: tuple[str, ...]) -> Span:
    """Where no trajectory comes near, so that there is a curve to judge."""
    route, space = Route(origin, destination, ()), origin.system.space()
    width = max(origin.period, destination.period, 1 / route.tails()[0].rate) / 2
    times = torch.linspace(-3 * width, 3 * width, 121, dtype=torch.float64)
    first, last = (space.adopt(end.states(times)) for end in (origin, destination))
    modes = first + (last - first) * (1 + (times / width).tanh()[:, None]) / 2
    return span_through(route, Samples(times.numpy(), modes, space.resolution), free)


def _own_guesses(routes: list[Route], free: tuple[str, ...]) -> Iterator[Span]:
    random = np.random.default_rng(0)
    for route in sorted(routes, key=lambda route: spare_dimensions(route, len(free)) < 0):
        yield from (as_span(guess, free) for guess in shots_for([route], free, [random])[0])


def connect(request: MovingRequest, settings: Settings, observer: Observer) -> Orbit:
    """The first guess that converges; or else the one that came nearest."""
    origin, destination, free = request.origin, request.destination, settings.free
    require_fit(settings)
    if not origin.unstable_dimension:
        raise InputError(f"the origin {origin.label} has no unstable direction: no orbit leaves it")
    observer.started(request.name, request.given | origin.system.parameters)
    routes, results = routes_for(origin, destination), []
    reason = obstacle(origin, destination, routes, len(free))
    if checkpoint := request.resume:
        system = origin.system.with_parameters(**checkpoint.parameters)
        spans = iter([span_of(checkpoint, system, free)])
    else:
        spans = iter([_given(request, free)]) if request.guess else _own_guesses(routes, free)
    for trial, span in enumerate(spans if routes else ()):
        refiner = SpanRefiner(settings, Tag(request.name, trial), observer)
        refiner.history = checkpoint.history if checkpoint else refiner.history
        results.append((refiner.refine(span), refiner))
        if results[-1][0].status == Status.CONVERGED or reason:
            break
    if not results:
        advice = "" if reason else "No trajectory comes near the destination; give a --guess."
        verdict = Verdict(_blend(origin, destination, free), Status.LOCAL_MINIMUM, advice)
        results.append((verdict, SpanRefiner(settings, Tag(request.name))))
    verdict, refiner = min(results, key=lambda r: (r[0].status != Status.CONVERGED, r[0].misfit))
    if verdict.status != Status.CONVERGED:
        verdict = replace(verdict, advice=f"{verdict.advice} {reason}".strip())
    orbit = refiner.orbit(verdict)
    orbit.settings |= {"request": request.given, "first_parameters": origin.system.parameters}
    observer.finished(request.name, orbit)
    return orbit
