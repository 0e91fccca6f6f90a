"""Solving for the orbits of a branch, roughly one by one or with their verdicts as a batch."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.folds import folds_of, onto_folds
from torchorb.ends.following import followed, why_lost
from torchorb.ends.routes import Route, route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.equations.sweeps import solves_apart
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves, length_shares
from torchorb.refinement.actions import Step
from torchorb.refinement.batching import boundary_of
from torchorb.refinement.first_grids import first_attempt, is_small
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.regrid import on_like_meshes
from torchorb.refinement.results.orbits import to_orbits
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.refinement.stored import stored_route
from torchorb.runtime.batched import by_groups, picked
from torchorb.runtime.devices import find_device
from torchorb.solvers.driver import Stop
from torchorb.solvers.folds import Folds
from torchorb.studies.branches.charts import Chart, CoreChart, ParameterChart, Point, RetimingChart
from torchorb.studies.branches.geometry import Geometry
from torchorb.symmetry.operations import Generators, Matrix

LOST_END = "an end ceases to exist"
_SHARPEST = 1e-9  # no tolerance is tightened beyond this
_ROUGH_MESH = 1e-5  # a mesh or a tail with a larger error would hold back the next rough solve
_CUT_SHORT = 1e-3  # the largest misfit that a short tail may be taken to explain


class EndError(Exception):
    """An end of the orbit does not carry over to some parameters."""


class Prediction(NamedTuple):
    tag: Tag
    point: Point
    across: Curves | None
    """The plane of the pseudo-arclength condition; with none, the varied parameter is fixed."""
    earlier: Attempt | None = None
    """The rough solve that led to the point, whose history the orbit takes over."""


class Rough(NamedTuple):
    """A prediction after a few corrector steps, with no verdict."""

    point: Point
    attempt: Attempt


class Draft(NamedTuple):
    """A solve that has stopped short of its witness, which is sought only for a curve to keep."""

    state: Step
    refiner: Refiner
    curve: Curves
    """With the varied parameter among its values."""

    @property
    def failure(self) -> Status | None:
        if isinstance(self.state, Outcome):
            return self.state.status
        return (
            None
            if self.state.candidate and self.state.candidate.is_within
            else Status.LOCAL_MINIMUM
        )


def _turned(
    refiner: Refiner, states: Sequence[Step], is_done: Callable[[Attempt], bool]
) -> list[Step]:
    """Each member after as many turns of the loop as it needs to be done or judged."""
    results = list(states)
    while rows := [i for i, s in enumerate(results) if isinstance(s, Attempt) and not is_done(s)]:
        attempts = on_like_meshes([s for s in picked(results, rows) if isinstance(s, Attempt)])
        for row, step in zip(rows, refiner.turn(attempts), strict=True):
            results[row] = step
    return results


@dataclass(frozen=True, eq=False)
class Corrector:
    """The varied parameter, `name`, is the first of a curve's values."""

    system: System
    start: Orbit
    name: str
    settings: Settings

    @property
    def free(self) -> tuple[str, ...]:
        return (self.name, *self.settings.free)

    @cached_property
    def first(self) -> Point:
        return self.stored(self.start)

    @cached_property
    def symmetries(self) -> Generators:
        return symmetries_of(self.system, curve_of(self.start, self.system), 1e-9)

    @cached_property
    def folds(self) -> Folds | None:
        return folds_of(self.first.route, self.free, spared=1)

    @cached_property
    def reversor(self) -> Matrix | None:
        """One that maps the first orbit to itself."""
        route, curve, _ = self.first
        return None if route.is_truncated else next(iter(route.reversors_of(curve)), None)

    @cached_property
    def can_batch(self) -> bool:
        """Whether calls cost more than arithmetic, and f takes each member's own parameters."""
        return is_small(self.first.route.field()) and solves_apart(self.system, self.free)

    def _symmetrised(self, curve: Curves, reversor: Matrix) -> Curves:
        """The two fronts of a long pulse hardly feel each other, and would part at a fold."""
        times, shares = curve.mesh.times(), length_shares(curve.real_modes)[0].numpy()
        middle = np.interp(shares.sum() / 2, shares.cumsum() - shares / 2, times[0].numpy())
        image = self.system.space().act(reversor, curve.at(2 * float(middle) - times))
        return replace(curve, modes=(curve.modes + image) / 2).with_ends(curve.modes[:, [0, -1]])

    def _system_of(self, curve: Curves) -> System:
        """A field's parameters may call for another first grid."""
        values = dict(zip(self.free, curve.values[0].tolist(), strict=True))
        return (self.system.with_parameters if curve.resolution else self.system.beside)(**values)

    def _between_own_ends(self, curve: Curves) -> Point:
        labels = self.start.origin, self.start.destination
        return Point(route_of(self._system_of(curve), curve, self.symmetries, labels), curve)

    def point(self, curve: Curves, near: Point) -> Point:
        """With the ends at the curve's parameters. A truncated curve does not hold them, so they
        are followed there from those of a point that is near.
        """
        if not (route := near.route).is_truncated:
            return self._between_own_ends(curve)
        system, device = self._system_of(curve), find_device(self.settings.device)
        origin, destination = followed([route.origin, route.destination], [system] * 2, device)
        if why_lost(origin, system) or why_lost(destination, system):
            raise EndError(LOST_END)
        return Point(Route(origin, destination, route.symmetries), curve, near.width)

    def stored(self, orbit: Orbit) -> Point:
        curve = curve_of(orbit, self.system, self.free)
        if orbit.ends is None:
            return self._between_own_ends(curve)
        return Point(stored_route(orbit, self._system_of(curve), curve), curve, orbit.S)

    def chart(self, point: Point, ranges: Tensor) -> Chart:
        space = self.system.space(point.curve.resolution)
        if not point.route.is_truncated:
            return RetimingChart.near(point, space, ranges)
        kind = ParameterChart if self.start.family_dimension else CoreChart
        return kind.near(point, space, ranges)

    def guess(self, curve: Curves, near: Point) -> Point:
        """For a predicted curve, with the structure that the first orbit has."""
        if self.reversor is not None:
            curve = self._symmetrised(curve, self.reversor)
        if self.folds:
            curve = onto_folds(curve, self.first.route.field(), self.free, self.folds)
        point = self.point(curve, near)
        routes = point.route, near.route
        if near.route.is_truncated and len({each.unstable_dimensions() for each in routes}) > 1:
            raise EndError("an end changes its number of unstable directions")
        return point

    def geometry(self, point: Point) -> Geometry | None:
        """Of an ODE's orbit between equilibria."""
        route, curve, _ = point
        return None if curve.resolution or route.is_truncated else Geometry(route, curve)

    def _refiner(
        self, is_fixed: bool, observer: Observer, iterations: int | None, sharpening: float = 1.0
    ) -> Refiner:
        settings = replace(
            self.settings,
            free=self.settings.free if is_fixed else self.free,
            tol=min(self.settings.tol, max(self.settings.tol / sharpening, _SHARPEST)),
            max_iterations=self.settings.max_iterations or iterations,
        )
        return Refiner(settings, observer)

    def _attempt(self, prediction: Prediction, refiner: Refiner) -> Attempt:
        guess = Guess.stored(*prediction.point)
        attempt = first_attempt(prediction.tag, guess, refiner.settings, tangent=prediction.across)
        attempt = refiner.thinned(attempt).but(phase=Phase.CLOSE)
        if (earlier := prediction.earlier) is None:
            return attempt
        first = replace(earlier.first, values=attempt.first.values)
        return attempt.but(first=first, history=earlier.history, seconds=earlier.seconds)

    def _with_varied(self, curve: Curves, guess: Curves) -> Curves:
        values = torch.cat([guess.values[:, :1], curve.values], dim=1)[:, -len(self.free) :]
        return replace(curve, values=values)

    def _linearise(self, points: Sequence[Point]) -> None:
        """The eigenvalues of a small ODE's ends are always needed, and cheaper all at once."""
        if points and self.can_batch:
            boundary_of(points[0].route).linearise([each.route for each in points])

    def _solved_point(self, attempt: Attempt, guess: Curves) -> Point:
        near = Point(attempt.route, guess, attempt.time_scale)
        return self.point(self._with_varied(attempt.curve, guess), near)

    def rough(self, prediction: Prediction, observer: Observer) -> Rough | None:
        """None if the corrector's steps do not converge."""
        refiner = self._refiner(prediction.across is None, observer, None)
        self._linearise([prediction.point])
        attempts = [self._attempt(prediction, refiner).but(keeps_times=True)]
        for attempt, stop, last in refiner.screen(attempts, Phase.MARCH):
            is_cut_short = last["misfit"] < min(last["cut"], _CUT_SHORT)
            if stop in (Stop.REACHED, Stop.NEEDS_GRID) or is_cut_short:
                if max(last["truncation"], last["cut"]) > _ROUGH_MESH:
                    (attempt,) = refiner.regridded([attempt])
                self._linearise([point := self._solved_point(attempt, prediction.point.curve)])
                return Rough(point, attempt)
        return None

    def drafts(
        self,
        predictions: Sequence[Prediction],
        iterations: int | None = None,
        observer: Observer = SILENT,
        sharpening: float = 1.0,
    ) -> list[Draft]:
        """Solved to the tolerance, divided by `sharpening`.

        A limit on `iterations` says that a shorter step is possible, which is cheaper than rescuing
        a stalled curve.
        """

        def is_candidate(attempt: Attempt) -> bool:
            return attempt.candidate is not None and (
                attempt.candidate.is_within or bool(iterations)
            )

        def solve(rows: list[int]) -> list[Draft]:
            own = picked(predictions, rows)
            refiner = self._refiner(own[0].across is None, observer, iterations, sharpening)
            self._linearise([each.point for each in own])
            attempts = [self._attempt(each, refiner) for each in own]
            if any(each.earlier for each in own):
                attempts = refiner.regridded([each.but(keeps_times=True) for each in attempts])
            states = _turned(refiner, attempts, is_candidate)
            results = []
            for state, prediction in zip(states, own, strict=True):
                holder = state.attempt if isinstance(state, Outcome) else state.candidate or state
                curve = self._with_varied(holder.curve, prediction.point.curve)
                results.append(Draft(state, refiner, curve))
            return results

        return by_groups([each.across is None for each in predictions], solve)

    def confirmed(self, drafts: Sequence[Draft]) -> list[tuple[Orbit, Point | None]]:
        """Each with its verdict, whatever that is; and with its point, if it has converged."""

        def confirm(rows: list[int]) -> list[tuple[Orbit, Point | None]]:
            own, refiner = picked(drafts, rows), drafts[rows[0]].refiner
            states = _turned(refiner, [each.state for each in own], lambda _: False)
            outcomes = [each for each in states if isinstance(each, Outcome)]
            orbits = to_orbits(outcomes, refiner.settings, [self.first.curve.end(-1)] * len(own))
            points: list[Point | None] = [None] * len(own)
            for row, (orbit, outcome) in enumerate(zip(orbits, outcomes, strict=True)):
                orbit.shift = (orbit.shift + self.start.shift) % 1.0
                if orbit.converged:
                    with suppress(EndError):
                        points[row] = self._solved_point(outcome.attempt, own[row].curve)
            self._linearise([each for each in points if each])
            return list(zip(orbits, points, strict=True))

        return by_groups([id(each.refiner) for each in drafts], confirm)
