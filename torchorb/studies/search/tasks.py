"""The units of work in a search. Each can run in another process."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium, same_up_to_symmetry
from torchorb.ends.polishing import resolve
from torchorb.ends.routes import Route, route_of, symmetries_of
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import Samples, through_samples
from torchorb.guesses.seeds import SEEDED_SECTIONS
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import SILENT, Observer, Tag
from torchorb.refinement.orbit import Orbit, Status
from torchorb.refinement.results.orbits import to_orbit
from torchorb.refinement.results.verdicts import Outcome
from torchorb.refinement.settings import Settings
from torchorb.refinement.state import Attempt, Phase
from torchorb.runtime.devices import find_device
from torchorb.solvers.driver import Stop
from torchorb.spaces.base import States
from torchorb.studies.search.distinct import SAME_ORBIT, Known, family_holding, twin_of
from torchorb.studies.search.plan import Plan, Planned
from torchorb.studies.search.records import NO_GUESS, PROMISING, SAME_FAMILY, MemberRecord
from torchorb.symmetry.operations import describe

_HOPELESS = {Stop.DIVERGED: Status.DIVERGED, Stop.COLLAPSED: Status.COLLAPSED}
_STEPS, _STEPS_AGAINST_ODDS = 60, 15  # the latter where the manifolds need not meet
_PART_MISFIT = 0.02  # given to the half of a chain, which ranks it among screened members


@dataclass(frozen=True)
class Context:
    """Everything that a task needs besides its members."""

    system: System
    equilibria: list[Equilibrium]
    plan: Plan
    settings: Settings
    batch_size: int


@dataclass(frozen=True)
class Result:
    records: list[MemberRecord]
    orbit: Orbit | None = None
    parts: list[MemberRecord] = field(default_factory=list)
    """The two halves of a chain, not yet numbered."""


def _updated(record: MemberRecord, attempt: Attempt, outcome: str, **more: object) -> MemberRecord:
    return replace(
        record,
        outcome=str(outcome),
        iterations=attempt.iterations,
        J_arc=float(attempt.history["J_arc"][-1]) if len(attempt.history) else np.nan,
        seconds=attempt.seconds,
        curve=attempt.curve if outcome == PROMISING else None,
        history=attempt.history,
        **more,  # type: ignore[arg-type]
    )


def screen(context: Context, members: Sequence[Planned], observer: Observer = SILENT) -> Result:
    """Let members descend together on the coarse grid, and keep the curves of the promising."""
    records, attempts = {}, []
    for member in members:
        record = context.plan.record(member)
        records[record.name] = record
        if guess := _guess(context, record):
            attempts.append(first_attempt(Tag(record.name), guess, context.settings))
    for solved in Refiner(context.settings, observer, context.batch_size).screen(attempts):
        attempt, stop, reading = solved
        records[attempt.tag.name] = _updated(
            records[attempt.tag.name],
            attempt,
            _HOPELESS.get(stop, PROMISING if solved.is_promising else "dropped"),
            misfit=float(max(reading["misfit"], reading["truncation"])),
            arc_length=float(reading["arc_length"]),
        )
    return Result(list(records.values()))


def _guess(context: Context, record: MemberRecord) -> Guess | None:
    member = context.plan.members.get(record.member)
    return context.plan.guess(member, find_device(context.settings.device)) if member else None


def _resumed(context: Context, record: MemberRecord) -> Attempt | None:
    """A member where its screening left it; or, if it had none, at its guess."""
    system, settings, curve = context.system, context.settings, record.curve
    guess, tag = _guess(context, record), Tag(record.name)
    if curve is None:
        return first_attempt(tag, guess, settings) if guess else None
    if guess is None:
        labels = record.origin, record.destination
        route = route_of(system, curve, symmetries_of(system, curve, 1e-6), labels)
        guess = Guess.stored(route, curve)
    attempt = first_attempt(tag, guess, settings, is_impatient=True)
    attempt = replace(
        attempt, curve=curve, phase=Phase.NEAR, history=record.history, seconds=record.seconds
    )
    may_meet = guess.route.spare_dimensions(len(settings.free)) >= 0
    return replace(
        attempt, budget=attempt.iterations + (_STEPS if may_meet else _STEPS_AGAINST_ODDS)
    )


def refine(
    context: Context, record: MemberRecord, known: Sequence[Known], observer: Observer = SILENT
) -> Result:
    """Refine one promising member, unless it turns out to be an orbit that is already listed."""
    system, settings, curve = context.system, context.settings, record.curve
    if curve is not None and (
        twin := twin_of(system, curve, known, min(0.02 + 3 * record.misfit, 0.08))
    ):
        return Result([replace(record, outcome="duplicate", detail=twin.name, curve=None)])
    if (first := _resumed(context, record)) is None:
        return Result([replace(record, outcome=NO_GUESS)])
    for step in Refiner(settings, observer).steps([first]):
        attempt = step.attempt if isinstance(step, Outcome) else step
        level = step.evidence.level if isinstance(step, Outcome) else step.last_level
        if twin := twin_of(system, attempt.curve, known, SAME_ORBIT + min(5 * level, 0.05)):
            return Result([_updated(record, attempt, "duplicate", detail=twin.name)])
    assert isinstance(step, Outcome)
    record = replace(record, misfit=step.evidence.misfit)
    if step.status != Status.CONVERGED:
        return Result([_updated(record, attempt, step.status)], parts=_split(context, step))
    assert step.route is not None
    if family := family_holding(known, step.route, len(settings.free)):
        return Result([_updated(record, attempt, SAME_FAMILY, detail=family.name)])
    labelled = {} if step.route.is_truncated else {e.label: e for e in context.equilibria}
    orbit = to_orbit(step, settings, labelled.get(record.destination))
    return Result([_updated(record, attempt, step.status, arc_length=orbit.arc_length)], orbit)


def _split(context: Context, outcome: Outcome) -> list[MemberRecord]:
    """The two halves of a chain as new candidates, each moved to start at its standard origin."""
    system, passage, attempt = context.system, outcome.passage, outcome.attempt
    if passage is None or passage.state is None or context.settings.free:
        return []
    if attempt.route.is_truncated:  # its halves would need the phases of its ends
        return []
    if (middle := resolve(system, passage.state)) is None:
        return []
    listed = (e.label for e in context.equilibria if same_up_to_symmetry(system, e, middle))
    third = next(listed, f"X{float(system.energy(middle)):.5g}")
    curve, space = attempt.curve, system.common_space(attempt.curve, middle)
    states = [space.adopt(each) for each in (curve.end(0), middle, curve.end(-1))]
    labels = [attempt.route.origin.label, third, attempt.route.destination.label]
    times, parts = curve.mesh.times()[0].numpy(), []
    for first, keep in enumerate([times < passage.time, times > passage.time]):
        keep &= np.isfinite(times)
        if keep.sum() < 4:
            continue
        modes = torch.cat(
            [torch.stack(states[first : first + 2]), space.adopt(curve)[0, torch.tensor(keep)]]
        )
        for state in context.equilibria:
            if state.label == labels[first]:
                modes = space.act(space.align(space.adopt(state), modes[0])[0], modes)
        start, end = (Equilibrium.at(system, States(m, space.resolution)) for m in modes[:2])
        samples = Samples(times[keep], modes[2:], space.resolution)
        half = through_samples(Route(start, end, ()), samples, SEEDED_SECTIONS)
        described = describe(space.stabilizer(modes)), f"part of {attempt.tag.name}", 0.0
        record = MemberRecord(-1, labels[first], labels[first + 1], *described, PROMISING)
        half_curve = first_attempt(attempt.tag, half, context.settings).curve
        parts.append(replace(record, misfit=_PART_MISFIT, curve=half_curve))
    return parts
