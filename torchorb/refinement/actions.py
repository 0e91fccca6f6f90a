"""Acting on the decisions about a batch: new grids for some members, and verdicts for others."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchorb.refinement import regrid
from torchorb.refinement.batch import Batch
from torchorb.refinement.decide import Accept, Confirm, Decision, Fail, Polish, Refine
from torchorb.refinement.results.verdicts import Outcome, accepted, failed
from torchorb.refinement.state import Attempt, Evidence, Phase
from torchorb.runtime.batched import by_groups, picked

Step = Attempt | Outcome
"""A member on its way to another grid, or with its verdict."""


def acted_on(batch: Batch, decisions: list[Decision], evidence: list[Evidence]) -> list[Step]:
    """Members with the same kind of decision are again handled as one batch."""

    def act(members: list[int]) -> Sequence[Step]:
        part, own, found = (
            batch.select(members),
            picked(decisions, members),
            picked(evidence, members),
        )
        return _ACTIONS[type(own[0])](part, own, found)

    return by_groups(map(type, decisions), act)


def _polished(batch: Batch, decisions: list[Polish], evidence: list[Evidence]) -> list[Attempt]:
    return [
        each.but(
            curve=regrid.for_polishing(batch.select([member])),
            phase=Phase.POLISH,
            polishes=each.polishes + 1,
        )
        for member, each in enumerate(batch.attempts)
    ]


def _with_witnesses(
    batch: Batch, decisions: list[Confirm], evidence: list[Evidence]
) -> list[Attempt]:
    targets = np.array([each.target for each in decisions])

    def move(members: list[int]) -> list[Attempt]:
        if batch.attempts[members[0]].finer is None:
            return regrid.for_witness(batch.select(members), targets[members])
        return [each.but(curve=each.finer, finer=None) for each in picked(batch.attempts, members)]

    moved = by_groups([each.finer is None for each in batch.attempts], move)
    moved = [
        each.but(phase=Phase.CONFIRM, candidate=decision.candidate)
        for each, decision in zip(moved, decisions, strict=True)
    ]
    return batch.boundary.continued(batch, moved, evidence, targets)


def _refined(batch: Batch, decisions: list[Refine], evidence: list[Evidence]) -> list[Attempt]:
    if batch.first.candidate is not None:  # a true orbit is at hand, and the solve goes on from it
        return [
            each.but(
                phase=own.phase,
                bound=own.bound,
                past=(),
                candidate=None,
                candidates_left=each.candidates_left - 1,
            )
            for each, own in zip(regrid.after_witness(batch), decisions, strict=True)
        ]
    targets, kind = np.array([each.target for each in decisions]), batch.curves.mesh.kind
    moved = regrid.for_refinement(batch, targets)
    moved = [
        each.but(
            phase=own.phase,
            past=(*each.past, now) if each.curve.mesh.kind == kind else (),
            finer=None,
        )
        for each, own, now in zip(moved, decisions, evidence, strict=True)
    ]
    return batch.boundary.continued(batch, moved, evidence, targets)


_ACTIONS: dict[type, Callable[[Batch, Any, list[Evidence]], Sequence[Step]]] = {
    Refine: _refined,
    Polish: _polished,
    Confirm: _with_witnesses,
    Accept: accepted,
    Fail: failed,
}
