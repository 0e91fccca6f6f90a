"""The invariant coordinate planes of an ODE that hold a cycle, or both ends of an orbit.

Such a plane is where some components vanish together, as z and its velocity do in the three-body
problem, or one population does in a food chain. An orbit within it never feels the rates across it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.invariant import InvariantSolution, linearise, states_at
from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.runtime.batched import by_groups, picked
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Matrix

_FLAT = 1e-9  # of the largest component: one that stays below this is zero but for rounding
_PHASES = 7  # states of each end that stand for all of it
_PROBES = 5  # random states of a plane at which f must lie in it too


def _invariant_part(system: System, is_flat: np.ndarray, sizes: Tensor) -> np.ndarray:
    """The largest set of the flat components whose rates are zero wherever all of them are.

    `sizes` are typical of each component.
    """
    generator = torch.Generator().manual_seed(0)
    probes = 0.5 + torch.rand(1, _PROBES, len(sizes), dtype=torch.float64, generator=generator)
    probes = probes * sizes.where(torch.from_numpy(~is_flat), sizes.max().clamp_min(1))
    while is_flat.any():
        on_plane = States((probes * torch.from_numpy(~is_flat)).to(torch.complex128), ())
        stays = (system.rhs(on_plane)[0] == 0).all(0).numpy()
        if stays[is_flat].all():
            break
        is_flat = is_flat & stays
    return is_flat


def within_planes(routes: Sequence[Route], states: Tensor | None = None) -> list[Route]:
    """Each route within the smallest invariant plane that holds its ends and its other states.

    Those are (batch, count, modes). The plane is given as the subspace of a reflection, which need
    be no symmetry, so these routes serve for guesses and rates but not for results.
    """
    if routes[0].origin.resolution:
        return list(routes)
    sizes = routes[0].origin.modes.real.new_zeros(1)
    if states is not None:
        sizes = states.abs().amax(1)
        if (sizes > _FLAT * sizes.amax(1, keepdim=True)).all():
            return list(routes)
    ends = _ends(routes)
    periods = torch.tensor([end.period for end in ends], dtype=torch.float64)
    on_ends = states_at(ends, periods[:, None] * torch.arange(_PHASES) / _PHASES).modes
    sizes = sizes.maximum(on_ends.abs().view(len(routes), 2 * _PHASES, -1).amax(1))
    are_flat = (sizes <= _FLAT * sizes.amax(1, keepdim=True)).numpy()

    def confined(members: list[int]) -> list[Route]:
        own, first = picked(routes, members), members[0]
        is_flat = _invariant_part(own[0].system, are_flat[first], sizes[first])
        if not is_flat.any():
            return own
        symmetries = *own[0].symmetries, Matrix(np.diag(np.where(is_flat, -1.0, 1.0)))
        if not own[0].system.space().coordinates(symmetries).size:
            return own
        linearise(_ends(own), symmetries)
        return [route.within(symmetries) for route in own]

    keys = zip(map(tuple, are_flat.tolist()), (route.symmetries for route in routes), strict=True)
    return by_groups(keys, confined)


def kept_on_planes(system: System, before: Tensor, after: Tensor) -> Tensor:
    """An ODE's solved (batch, count, modes) curves, back on the invariant planes they began on.

    Least squares leaves such a plane, to make up for a little of its mesh's error. The next solve
    would take that trace of a component for its unit, and could then hardly remove it.
    """
    if system.space().resolution or not (is_zero := ~before.any(1)).any():
        return after
    sizes = before.abs().amax(1)

    def masks(members: list[int]) -> list[np.ndarray]:
        first = members[0]
        return [_invariant_part(system, is_zero[first].numpy(), sizes[first])] * len(members)

    is_held = np.array(by_groups(map(tuple, is_zero.tolist()), masks))
    return after * torch.from_numpy(~is_held)[:, None]


def _ends(routes: Sequence[Route]) -> list[InvariantSolution]:
    ends = [end for route in routes for end in (route.origin, route.destination)]
    return [end for end in ends if isinstance(end, InvariantSolution)]
