"""The records of members' steps, which go on from one grid to the next."""

import numpy as np

from torchorb.meshes.curves import Curves
from torchorb.refinement.batch import Batch
from torchorb.refinement.orbit import HISTORY, stored_rows
from torchorb.refinement.state import Attempt, Phase
from torchorb.solvers.driver import Finished


def spent_before(batch: Batch) -> np.ndarray:
    """The iterations and the effort that each member has spent on earlier grids."""
    return np.array([(each.iterations, each.effort) for each in batch.attempts], float)


def as_history(readings: np.ndarray, offsets: np.ndarray, curves: Curves) -> np.ndarray:
    records = np.zeros(len(readings), HISTORY)
    for name in ("J", "J_arc", "step"):
        records[name] = readings[name]
    records["iteration"] = readings["iteration"] + offsets[:, 0]
    records["effort"] = readings["effort"] + offsets[:, 1]
    records["M"] = len(stored_rows(curves.mesh)) - 2
    return records


def with_histories(batch: Batch, result: Finished) -> list[Attempt]:
    """Each attempt with its solved curve. A witness's steps stay out of the history."""
    pairs = zip(batch.attempts, batch.curves.apart(), strict=True)
    if batch.first.phase == Phase.CONFIRM:
        return [each.but(curve=curve) for each, curve in pairs]
    offsets = spent_before(batch).repeat(np.diff(result.bounds), axis=0)
    records, bounds = as_history(result.readings, offsets, batch.curves), result.bounds.tolist()
    solved = []
    for (each, curve), start, stop in zip(pairs, bounds, bounds[1:], strict=False):
        if each.history.size:  # the first reading only repeats the last one of the grid before
            history = np.concatenate([each.history, records[start + 1 : stop]], dtype=HISTORY)
        else:
            history = records[start:stop].copy()
        finer = each.finer if stop == start + 1 else None  # after a step, the curve is the better
        solved.append(each.but(curve=curve, history=history, finer=finer))
    return solved
