"""Solving for one orbit of a branch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchorb.ends.folds import folds_of, onto_folds
from torchorb.ends.routes import Route, route_of, solved_system, symmetries_of
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves, length_shares
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status, curve_of
from torchorb.refinement.outcome import Outcome
from torchorb.refinement.results import to_orbit
from torchorb.refinement.settings import Settings
from torchorb.refinement.setup import first_attempt
from torchorb.refinement.state import Attempt, Phase
from torchorb.solvers.folds import Folds
from torchorb.studies.branches.geometry import Geometry
from torchorb.symmetry.operations import Generators, Matrix


class Draft(NamedTuple):
    """A solve that has stopped short of its witness, which is sought only for a curve to keep."""

    state: Attempt | Outcome
    refiner: Refiner
    curve: Curves
    """With the varied parameter among its values."""

    @property
    def failure(self) -> Status | None:
        if isinstance(self.state, Outcome):
            return self.state.status
        return None if self.state.claim and self.state.claim.is_within else Status.LOCAL_MINIMUM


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
    def first(self) -> Curves:
        return self.curve(self.start)

    @cached_property
    def symmetries(self) -> Generators:
        return symmetries_of(self.system, self.first, 1e-9)

    @cached_property
    def folds(self) -> Folds | None:
        return folds_of(self.route(self.first), self.free, spared=1)

    @cached_property
    def reversor(self) -> Matrix | None:
        """One that maps the first orbit to itself."""
        return next(iter(self.route(self.first).reversors_of(self.first)), None)

    def _symmetrised(self, curve: Curves, reversor: Matrix) -> Curves:
        """The two fronts of a long pulse hardly feel each other, and would part at a fold."""
        times, shares = curve.mesh.times(), length_shares(curve.real_modes)[0].numpy()
        middle = np.interp(shares.sum() / 2, shares.cumsum() - shares / 2, times[0].numpy())
        image = self.system.space().act(reversor, curve.at(2 * float(middle) - times))
        return replace(curve, modes=(curve.modes + image) / 2).with_ends(curve.modes[:, [0, -1]])

    def curve(self, orbit: Orbit) -> Curves:
        return curve_of(orbit, self.system, self.free)

    def route(self, curve: Curves) -> Route:
        labels = self.start.origin, self.start.destination
        system = solved_system(self.system, curve, self.free)
        return route_of(system, curve, self.symmetries, labels)

    def geometry(self, curve: Curves) -> Geometry:
        """For an ODE only."""
        return Geometry(self.route(curve), curve)

    def draft(
        self,
        guess: Curves,
        across: Curves | None,
        name: str,
        iterations: int | None = None,
        observer: Observer = SILENT,
        sharpening: float = 1.0,
    ) -> Draft:
        """Correct within a plane; with none, at the guess's own value of the varied parameter."""
        if self.reversor is not None:
            guess = self._symmetrised(guess, self.reversor)
        if self.folds:
            guess = onto_folds(guess, self.route(guess), self.free, self.folds)
        settings = replace(
            self.settings,
            free=self.settings.free if across is None else self.free,
            tol=min(self.settings.tol, max(self.settings.tol / sharpening, 1e-9)),
            max_iterations=self.settings.max_iterations or iterations,
        )
        stored = Guess.stored(self.route(guess), guess)
        attempt = first_attempt(Tag(name), stored, settings, tangent=across)
        refiner = Refiner(settings, observer)
        attempt = refiner.thinned(attempt)
        # Where a shorter step is possible, that is cheaper than rescuing a stalled curve.
        state = next(
            each
            for each in refiner.steps([replace(attempt, phase=Phase.CLOSE)])
            if isinstance(each, Outcome) or (each.claim and (each.claim.is_within or iterations))
        )
        if isinstance(state, Outcome):
            curve = state.attempt.curve
        else:
            assert state.claim is not None
            curve = state.claim.curve
        values = torch.cat([guess.values[:, :1], curve.values], dim=1)[:, -len(self.free) :]
        return Draft(state, refiner, replace(curve, values=values))

    def confirmed(self, draft: Draft) -> Orbit:
        """With its verdict, whatever that is."""
        outcome = draft.state
        if isinstance(outcome, Attempt):
            outcome = next(draft.refiner.refine([outcome]))
        orbit = to_orbit(outcome, draft.refiner.settings, self.first.end(-1))
        orbit.shift = (orbit.shift + self.start.shift) % 1.0
        return orbit
