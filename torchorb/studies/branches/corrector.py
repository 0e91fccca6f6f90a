"""Solving for the orbits of a branch, roughly one by one or with their verdicts as a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.folds import folds_of, onto_folds
from torchorb.ends.routes import route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.equations.sweeps import solves_apart
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves, length_shares
from torchorb.refinement.loop import Refiner, Step
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.outcome import Outcome
from torchorb.refinement.regrid import on_like_meshes
from torchorb.refinement.results import to_orbits
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt, is_small
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.batched import by_groups, picked
from torchorb.solvers.driver import Stop
from torchorb.solvers.folds import Folds
from torchorb.studies.branches.charts import Chart, Point, RetimingChart
from torchorb.studies.branches.geometry import Geometry
from torchorb.symmetry.operations import Generators, Matrix

_SHARPEST = 1e-9  # no tolerance is tightened beyond this
_ROUGH_MESH = 1e-3  # a curve whose mesh or tails cause a larger error is no guide to the next


class Prediction(NamedTuple):
    tag: Tag
    point: Point
    across: Curves | None
    """The plane of the pseudo-arclength condition; with none, the varied parameter is fixed."""
    earlier: Attempt | None = None
    """The rough solve that led to the point, whose history the orbit takes over."""


class Rough(NamedTuple):
    """A prediction after a few corrector steps, on its own mesh and with no verdict."""

    point: Point
    attempt: Attempt
    is_accurate: bool
    """Whether that mesh holds it well enough to predict from."""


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
        return None if self.state.claim and self.state.claim.is_within else Status.LOCAL_MINIMUM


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
        return next(iter(self.first.route.reversors_of(self.first.curve)), None)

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

    def point(self, curve: Curves) -> Point:
        labels = self.start.origin, self.start.destination
        return Point(route_of(self._system_of(curve), curve, self.symmetries, labels), curve)

    def stored(self, orbit: Orbit) -> Point:
        return self.point(curve_of(orbit, self.system, self.free))

    def chart(self, point: Point, ranges: Tensor) -> Chart:
        return RetimingChart.near(point.curve, self.system.space(point.curve.resolution), ranges)

    def guess(self, curve: Curves) -> Point:
        """For a predicted curve, with the structure that the first orbit has."""
        if self.reversor is not None:
            curve = self._symmetrised(curve, self.reversor)
        if self.folds:
            curve = onto_folds(curve, self.first.route.field(), self.free, self.folds)
        return self.point(curve)

    def geometry(self, point: Point) -> Geometry | None:
        """Of an ODE's orbit between equilibria."""
        return None if point.curve.resolution else Geometry(point.route, point.curve)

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

    def rough(self, prediction: Prediction, observer: Observer) -> Rough | None:
        """None if the corrector's steps do not converge."""
        refiner = self._refiner(prediction.across is None, observer, None)
        attempts = [self._attempt(prediction, refiner).but(keeps_times=True)]
        for attempt, stop, last in refiner.screen(attempts, Phase.MARCH):
            is_cut_short = last["misfit"] < min(last["cut"], _ROUGH_MESH)
            if stop in (Stop.REACHED, Stop.NEEDS_GRID) or is_cut_short:
                point = self.point(self._with_varied(attempt.curve, prediction.point.curve))
                return Rough(point, attempt, max(last["truncation"], last["cut"]) < _ROUGH_MESH)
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

        def is_claimed(attempt: Attempt) -> bool:
            return attempt.claim is not None and (attempt.claim.is_within or bool(iterations))

        def solve(rows: list[int]) -> list[Draft]:
            own = picked(predictions, rows)
            refiner = self._refiner(own[0].across is None, observer, iterations, sharpening)
            attempts = [self._attempt(each, refiner) for each in own]
            if any(each.earlier for each in own):
                attempts = refiner.regridded([each.but(keeps_times=True) for each in attempts])
            states = _turned(refiner, attempts, is_claimed)
            results = []
            for state, prediction in zip(states, own, strict=True):
                holder = state.attempt if isinstance(state, Outcome) else state.claim or state
                curve = self._with_varied(holder.curve, prediction.point.curve)
                results.append(Draft(state, refiner, curve))
            return results

        return by_groups([each.across is None for each in predictions], solve)

    def confirmed(self, drafts: Sequence[Draft]) -> list[tuple[Orbit, Point]]:
        """Each with its verdict, whatever that is."""

        def confirm(rows: list[int]) -> list[tuple[Orbit, Point]]:
            own, refiner = picked(drafts, rows), drafts[rows[0]].refiner
            states = _turned(refiner, [each.state for each in own], lambda _: False)
            outcomes = [each for each in states if isinstance(each, Outcome)]
            orbits = to_orbits(outcomes, refiner.settings, [self.first.curve.end(-1)] * len(own))
            points = []
            for orbit, outcome, draft in zip(orbits, outcomes, own, strict=True):
                orbit.shift = (orbit.shift + self.start.shift) % 1.0
                points.append(self.point(self._with_varied(outcome.attempt.curve, draft.curve)))
            return list(zip(orbits, points, strict=True))

        return by_groups([id(each.refiner) for each in drafts], confirm)
