"""A request for one orbit, and the first attempt that it leads to."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.nearness import nearest
from torchorb.ends.pairs import routes_between
from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.guesses.base import Guess
from torchorb.guesses.blends import blend
from torchorb.guesses.samples import Samples, clock_factor, mirrored, through_samples
from torchorb.guesses.truncated import truncated_blend, truncated_guess
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import Orbit, curve_of
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.refinement.stored import stored_route
from torchorb.runtime.progress import Progress
from torchorb.spaces.base import Space, States, finest
from torchorb.symmetry.operations import Operation

_AT_AN_END = 0.2  # of a guess's extent
_TRUNCATED_GROWTH = 1.4  # over the coarsest grid, on which a cycle's tail would not settle


@dataclass(frozen=True)
class Request:
    name: str
    origin: End
    destination: End
    shift: float | None = None
    bump: Callable[[End], States] | None = None
    """For an origin. Like the guess it is read only if needed, which few members of a sweep do."""
    guess: Callable[[System], Orbit | Samples] | None = None
    movable: bool = False
    """The destination's position is an accident of its file, so its translates may be tried."""
    given: dict[str, Any] = field(default_factory=dict)
    """What the user wrote, for the record."""
    former_name: str = ""
    """With the extensions of files, as in run folders of format 1."""
    resume: Orbit | None = None
    """A checkpoint of this request, from which to carry on."""
    result: Orbit | None = None
    """That of an earlier call, which stands, and from which others may start."""
    sweep: Hashable = None
    """Equal for several requests that differ only in their parameters."""
    lost: str = ""
    """Why an end does not exist at these parameters; it is then where it was last found."""

    @property
    def is_truncated(self) -> bool:
        return isinstance(self.origin, InvariantSolution)


def require_fit(settings: Settings) -> None:
    """For truncated orbits."""
    if settings.needs_rational_grid or settings.N:
        raise InputError("with a wave or a cycle as an end, torchorb chooses its method and grids")


def _placed(request: Request) -> End:
    """The destination, translated by the shift. Without translations that is a cycle's phase."""
    system, space = request.origin.system, request.origin.system.space()
    if not request.shift or (request.destination.period and not space.translation_axes):
        return request.destination
    if not space.translation_axes:
        raise InputError(
            f"a shift needs a PDE that is invariant under translation, not {system.name}, "
            "or a cycle as the destination"
        )
    return request.destination.transformed(space.step(space.translation_axes[0], request.shift))


def _best_turn(
    space: Space, first: Tensor, last: Tensor, states: Tensor
) -> tuple[Operation, float]:
    """The symmetry that best takes a guess to both ends, and its gap to a translate of the last."""
    options, size = [], float(space.norm(states - states[0]).max())
    for turn in [space.identity, *space.placements(first, states[0])]:
        start, end = space.act(turn, states[[0, -1]])
        gap = float(space.norm(end - space.act(space.placements(end, last)[0], last)))
        options.append((turn, gap, float(space.norm(start - first))))
    nearest = min(option[2] for option in options)
    # The guess stays as it is unless another placement is clearly better.
    turn, gap, _ = min(
        options,
        key=lambda o: (o[2] > nearest + 1e-3 * size, o[1] + 1e-3 * size * (o is not options[0])),
    )
    return turn, gap


def _fitted(request: Request, states: States) -> tuple[Route, torch.Tensor]:
    """Bring a guess's states and the destination into line with the origin, by symmetries."""
    system, destination, modes = request.origin.system, _placed(request), states.modes
    space = system.common_space(request.origin, destination, states)
    first, last, moved = (space.adopt(each) for each in (request.origin, destination, states))
    size = float(space.norm(moved - moved[0]).max())
    turn, gap = _best_turn(space, first, last, moved)
    moved, modes = space.act(turn, moved), system.space(states.resolution).act(turn, modes)
    if gap > 2 * space.align(moved[-1], last)[1] + _AT_AN_END * size:
        raise InputError(
            f"the guess ends at a mirror image of {destination.label}, and no symmetry that keeps "
            f"{request.origin.label} undoes that; name that image with --to"
        )
    move = space.placements(moved[-1], last)[0]
    if request.shift is None and gap < float(space.norm(moved[-1] - last)) - 1e-9 * size:
        destination = destination.transformed(move)
    some = States(modes[:: 1 + len(modes) // 32], states.resolution)
    return Route.most_symmetric(request.origin, destination, some), modes


def _from_orbit(request: Request, orbit: Orbit) -> Guess:
    system = request.origin.system
    curve = curve_of(orbit, system)
    route, modes = _fitted(request, States(curve.modes[0], curve.resolution))
    space = system.space(finest(curve.resolution, system.space().resolution))
    curve = replace(curve, modes=modes[None]).within(space)
    return Guess.stored(route, curve.with_ends(torch.stack(route.ends(space.resolution))[None]))


def _completed(request: Request, samples: Samples, progress: Progress) -> Samples:
    """Half an orbit of a reversible system, either half, with its reflection added."""
    space, modes = request.origin.system.space(samples.resolution), samples.modes
    near = _AT_AN_END * float(space.norm(modes - modes[0]).max())
    for reversor in Route(request.origin, request.destination, ()).reversors():
        images = space.act(reversor, modes)
        second = Samples(-samples.times[::-1], images.flip(0), samples.resolution)
        for half in (samples, second):
            last = half.modes[-1]
            is_fixed = space.norm(space.act(reversor, last) - last) < near
            if is_fixed and space.norm(last - request.destination.modes) > 2 * near:
                progress.note(f"{request.name}: the guess is half an orbit; added its reflection")
                return mirrored(half, reversor)
    return samples


def _from_samples(request: Request, samples: Samples, progress: Progress) -> Guess:
    space = request.origin.system.space(samples.resolution)
    samples = _completed(request, replace(samples, modes=space.unwrapped(samples.modes)), progress)
    factor, times = clock_factor(request.origin.system, samples), samples.times
    if factor and not 0.67 < factor < 1.5:
        progress.note(f"{request.name}: multiplied the guess's times by {factor:.4g} to match f")
        times = times * factor
    route, modes = _fitted(request, States(samples.modes, samples.resolution))
    return through_samples(route, Samples(times, modes, samples.resolution), is_near=bool(factor))


def _between_equilibria(request: Request, progress: Progress) -> tuple[Route, Guess | None]:
    if request.guess:
        given = request.guess(request.origin.system)
        if isinstance(given, Orbit):
            guess = _from_orbit(request, given)
        else:
            guess = _from_samples(request, given, progress)
        return guess.route, guess
    bumps = [request.bump(request.origin)] if request.bump else []
    route = Route.most_symmetric(request.origin, _placed(request), *bumps)
    if not bumps and route.is_loop():
        return route, None
    if not bumps and request.movable and request.shift is None and not route.symmetries:
        others = routes_between(request.origin, route.destination, translates_only=True)
        if others[0].symmetries:  # an accidental offset; symmetric placements are the better start
            return route, None
    return route, blend(route, [(bump, 0.0) for bump in bumps])


def _truncated_through(
    origin: InvariantSolution, destination: InvariantSolution, given: Orbit | Samples
) -> Guess:
    """Each end is placed where it passes nearest the given states."""
    system = origin.system
    if isinstance(given, Orbit):
        curve = curve_of(given, system)
        times = curve.mesh.times()[0].numpy()
        given = Samples(times[rows := np.isfinite(times)], curve.modes[0, rows], curve.resolution)
    space = system.space(max(given.resolution, system.space().grown(_TRUNCATED_GROWTH)))
    modes = space.unwrapped(space.adopt(given))
    first, last = (
        nearest(end, States(state, space.resolution))[0]
        for end, state in ((origin, modes[0]), (destination, modes[-1]))
    )
    some = States(modes[:: 1 + len(modes) // 32], space.resolution)
    route = Route.most_symmetric(first, last, some)
    return truncated_guess(route, Samples(given.times, modes, space.resolution))


def _between_motions(request: Request) -> tuple[Route, Guess | None]:
    """A blend seldom leads to such an orbit, so it is tried only if a shift or bump asks for it."""
    origin, destination = (
        cast(InvariantSolution, request.origin),
        cast(InvariantSolution, _placed(request)),
    )
    route, system = Route(origin, destination, ()), origin.system
    if checkpoint := request.resume:
        there = system.beside(**checkpoint.parameters)
        curve = curve_of(checkpoint, there)
        return route, Guess.stored(stored_route(checkpoint, there, curve), curve, checkpoint.S)
    if request.guess:
        return route, _truncated_through(origin, destination, request.guess(system))
    if request.shift is None and not request.bump:
        return route, None
    phase = 0.0 if system.space().translation_axes else request.shift or 0.0
    return route, truncated_blend(route, request.bump(origin) if request.bump else None, phase)


def _resumed(attempt: Attempt, checkpoint: Orbit, free: tuple[str, ...]) -> Attempt:
    """A neighbour's orbit may have led the curve out of the subspace of the request's own guess."""
    route, curve = attempt.route, curve_of(checkpoint, attempt.route.system, free)
    kept = route.system.space(curve.resolution).fixing(route.symmetries, curve.modes[0])
    return attempt.but(
        route=route.within(tuple(kept)),
        curve=curve,
        phase=Phase.NEAR,
        history=checkpoint.history,
        seconds=checkpoint.seconds,
    )


def own_start(
    request: Request, settings: Settings, progress: Progress
) -> tuple[Route, Attempt | None]:
    """The request's route, and its first attempt; None where only guesses of our own can help."""
    if request.is_truncated:
        route, guess = _between_motions(request)
    else:
        route, guess = _between_equilibria(request, progress)
    if guess is None:
        return route, None
    attempt = first_attempt(Tag(request.name), guess, settings)
    return route, _resumed(attempt, request.resume, settings.free) if request.resume else attempt
