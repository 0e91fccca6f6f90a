"""The plain records of waves and cycles that results and files hold."""

from collections.abc import Sequence
from typing import Any, cast

import torch

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import InvariantSolution, states_at
from torchorb.ends.wave import Wave
from torchorb.equations.sweeps import Sweep
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.orbit import EndRecord
from torchorb.runtime.batched import by_groups, picked
from torchorb.symmetry.operations import Matrix, Symmetry


def _kind_and_motion(end: InvariantSolution) -> tuple[str, dict[str, Any]]:
    if isinstance(end, Wave):
        return "wave" if any(end.turns) else "equilibrium", {"turns": end.placed_turns.tolist()}
    g = cast(Cycle, end).placed_operation
    if isinstance(g, Matrix):
        return "cycle", {"entries": g.entries.tolist(), "offset": g.offset.tolist()}
    assert isinstance(g, Symmetry)
    return "cycle", {"reflect": list(g.reflect), "shift": list(g.shift), "sign": list(g.sign)}


def records_of(ends: Sequence[InvariantSolution]) -> list[EndRecord]:
    """The records of ends as they are placed."""

    def alike(members: list[int]) -> list[EndRecord]:
        own, times = picked(ends, members), torch.zeros(len(members), 1, dtype=torch.float64)
        if own[0].period:
            times = ElementMesh.concatenate([cast(Any, end).curve.mesh for end in own]).times()
        free = Sweep.of([end.system for end in own], own[0].system).named()
        states = own[0].system.to_physical(states_at(own, times), free).numpy()
        return [
            EndRecord(kind, u.copy(), nodes.copy(), motion)
            for (kind, motion), u, nodes in zip(
                map(_kind_and_motion, own), states, times.numpy(), strict=True
            )
        ]

    return by_groups([(end.system.reference, end.layout) for end in ends], alike)


def record_of(end: InvariantSolution) -> EndRecord:
    return records_of([end])[0]
