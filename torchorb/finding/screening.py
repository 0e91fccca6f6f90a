"""Choosing, among many rough states of a large system, the few that are worth a finer grid."""

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, System, VectorField
from torchorb.finding.multistart import Multistart
from torchorb.finding.starts import Starts
from torchorb.runtime.resuming import resumable
from torchorb.solvers.root_error import root_error
from torchorb.solvers.steady import descend, polish
from torchorb.spaces.base import Resolution, States

_UNLIKE = 0.02  # relative; states whose outlines differ by less would lead to one root
_BATCH = 16  # states that descend together, as one piece of work for a core
_TURNOVERS = 150  # for which trajectories run, with a state taken after each


def screening_grid(system: System) -> Resolution:
    return tuple(2 * round(0.4 * n) for n in system.space().resolution)


def screened(
    field: VectorField, x: Tensor, most: int, multistart: Multistart
) -> list[tuple[States, float]]:
    """Unlike states that (count, size) ones descend to, each with its `root_error`, the best first.

    A root near a fold may not exist on this grid, so they need not have converged.
    """

    def descended(some: Tensor) -> tuple[Tensor, Tensor]:
        y = polish(field, descend(field, some[:, None].to(field.device), 200), FIXED, 18, 1e-2)
        return y[:, 0].cpu(), root_error(field, y).cpu()

    batches = x.split(_BATCH)
    results: list[tuple[Tensor, Tensor]] = []
    title = f"{multistart.title}: screening"
    for result in resumable(title, descended, batches) if len(x) else ():
        results += zip(*result, strict=True)
        multistart.progress.stage(title, len(results), len(x))
    kept: list[tuple[States, float]] = []
    outlines: list[Tensor] = []
    for y, error in sorted(results, key=lambda pair: pair[1]):
        state = field.states(y.to(field.device))
        sizes = state.modes.abs().sort().values  # which no symmetry changes
        is_new = all((sizes - other).norm() > _UNLIKE * sizes.norm() for other in outlines)
        if is_new and len(kept) < most and y.norm() > 1e-3 * x.norm(dim=1).max():
            outlines.append(sizes)
            kept.append((state, float(error)))
    return kept


def starts_in_subspace(multistart: Multistart, count: int, random: np.random.Generator) -> Starts:
    """For a system with a `typical_size`: states that trajectories reach, screened."""
    system, symmetries = multistart.system, multistart.system.search_symmetries()
    field = system.field(screening_grid(system), symmetries, multistart.device)
    smooth = np.exp(-field.coordinates.wavenumbers / 1.5)
    x = random.standard_normal(((count + 1) // 2, field.size)) * smooth
    size = system.typical_size() / field.coordinates.unit
    x *= size * random.uniform(0.3, 1, (len(x), 1)) / np.linalg.norm(x, axis=1, keepdims=True)
    starts = torch.tensor(x, device=field.device)
    turnover = size / float(field.rhs(starts[None]).norm(dim=-1).max())
    paths = field.integrate(starts, turnover * np.arange(_TURNOVERS), 1e-3, 30 * size)
    reached = paths[:, [_TURNOVERS // 3, -1]].flatten(0, 1).cpu()
    reached = reached[reached.isfinite().all(1)]
    for state, _ in screened(field, reached, max(4, count // 8), multistart):
        yield symmetries, multistart.space.adopt(state)
