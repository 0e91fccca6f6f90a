"""From a trajectory that is cut near its destination to a guess, with the ends that it fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import overload

import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.invariant import InvariantSolution
from torchorb.ends.routes import Route
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import SAMPLED_SECTIONS, Samples, mirrored, through_samples
from torchorb.guesses.shooting.manifolds import Shots
from torchorb.guesses.truncated import truncated_guess
from torchorb.spaces.base import Coordinates
from torchorb.symmetry.operations import Matrix

_SHIFTS = 48  # among which the destination's is chosen; the solver finds the exact one


@dataclass(frozen=True)
class Placing:
    """Shots on the host, and what it takes to make guesses of them."""

    shots: Shots
    coordinates: Coordinates
    free: tuple[str, ...] = ()
    is_backward: bool = False
    mirror: Matrix | None = None
    sections: int = SAMPLED_SECTIONS

    def _ends(self, route: Route, row: int) -> list[End]:
        """The one that is left and the one that is aimed at, at the shot's own parameters."""
        ends = (
            [route.destination, route.origin]
            if self.is_backward
            else [route.origin, route.destination]
        )
        if not self.shots.values.shape[1]:
            return ends
        values = dict(zip(self.free, self.shots.values[row].tolist(), strict=True))
        system, states = (
            route.system.beside(**values),
            self.coordinates.unpack(self.shots.ends[row]),
        )
        return [Equilibrium(system, x, end.label) for x, end in zip(states, ends, strict=True)]

    def _moved_towards(self, end: End, state: Tensor) -> End:
        """By whole turns of angles, or by a translation where the route allows one."""
        space = self.coordinates.space
        if space.angles and self.mirror is None:
            return end.transformed(space.turn_towards(state, end.modes))
        for axis in self.coordinates.shift_axes[:1]:
            shifts = torch.arange(_SHIFTS, dtype=torch.float64) / _SHIFTS
            gaps = space.norm(space.translate(space.adopt(end), shifts, axis) - state)
            return end.transformed(space.step(axis, float(shifts[gaps.argmin()])))
        return end

    def guess(self, route: Route, row: int, cut: int) -> Guess:
        """One trajectory, up to the sample with the number `cut`."""
        path, space = (
            self.shots.paths.select(slice(row, row + 1)).first(cut + 1),
            self.coordinates.space,
        )
        times, modes = path.times[0].numpy(), self.coordinates.unpack(path.x[0])
        slopes = self.coordinates.unpack(path.velocity[0]) if path.velocity.numel() else None
        if isinstance(route.origin, InvariantSolution):
            samples = Samples(times, modes, space.resolution, slopes)
            return truncated_guess(route, samples, start=0.0)
        origin, destination = self._ends(route, row)
        destination = self._moved_towards(destination, modes[-1])
        if self.is_backward:
            times, modes, origin, destination = -times[::-1], modes.flip(0), destination, origin
            slopes = None if slopes is None else -slopes.flip(0)
        samples = Samples(times, modes, space.resolution, slopes)
        samples = samples if self.mirror is None else mirrored(samples, self.mirror)
        # s = 0 is the point farthest from both ends.
        first, last = (
            space.norm(samples.modes - space.adopt(end)) for end in (origin, destination)
        )
        samples = replace(
            samples, times=samples.times - samples.times[int((first * last).argmax())]
        )
        return through_samples(Route(origin, destination, route.symmetries), samples, self.sections)


class Guesses(Sequence[Guess]):
    """Those of one route, the best first. Each is made when it is first asked for."""

    def __init__(self, placing: Placing, route: Route, cuts: Sequence[Sequence[int]]) -> None:
        """`cuts` holds the row of a shot and the number of its last sample."""
        self._placing, self._route, self._cuts = placing, route, cuts
        self._made: dict[int, Guess] = {}

    def __len__(self) -> int:
        return len(self._cuts)

    @overload
    def __getitem__(self, index: int) -> Guess: ...

    @overload
    def __getitem__(self, index: slice) -> list[Guess]: ...

    def __getitem__(self, index: int | slice) -> Guess | list[Guess]:
        if isinstance(ranks := range(len(self))[index], range):
            return [self[rank] for rank in ranks]
        if ranks not in self._made:
            self._made[ranks] = self._placing.guess(self._route, *self._cuts[ranks])
        return self._made[ranks]
