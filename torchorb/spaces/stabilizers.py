"""The symmetries of each member of a batch, searched for once among those that are alike."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.batched import by_groups
from torchorb.spaces.base import Space
from torchorb.spaces.fields import FieldSpace
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Generators

_SHIFTS_PER_POINT = 8  # translations that are tried; one of them is within π/16 of any phase


def _may_have_new_mirror(
    space: FieldSpace, modes: Tensor, tolerances: Tensor, known: Generators
) -> Tensor:
    """Whether a kind of operation that is not `known` may fix a member, after some translation."""
    axis, known_group = space.translation_axes[0], closure(space.identity, known)
    kinds = {(g.key[0], g.key[2]) for g in known_group}
    count = _SHIFTS_PER_POINT * max(space.resolution)
    numbers = torch.from_numpy(space.layout.numbers[:, axis] % count).to(modes.device)
    weights = torch.from_numpy(space.layout.multiplicity).to(modes.device)
    squares = (modes.abs().square() * weights).sum((1, 2))
    # Between two translations, no mode turns by more than this angle.
    allowed = (np.pi / _SHIFTS_PER_POINT / 2 + modes.shape[1] ** 0.5 * tolerances) ** 2 * squares
    is_possible = torch.zeros_like(squares, dtype=torch.bool)
    for g in closure(space.identity, space.generators):
        if (g.key[0], g.key[2]) not in kinds:
            terms = (modes.conj() * space.act(g, modes)).sum(1) * weights
            spectrum = terms.new_zeros(len(terms), count).index_add_(1, numbers, terms)
            overlap = torch.fft.ifft(spectrum, norm="forward").real.amax(1)
            is_possible |= 2 * (squares - overlap) <= allowed
    return is_possible


def stabilizers(
    space: Space, modes: Tensor, tolerances: np.ndarray | float, known: Generators = ()
) -> list[Generators]:
    """`Space.stabilizer` of each member's (batch, count, modes) states, which `known` fixes.

    Members have the same one if the same operations fix them and they repeat equally often, unless
    they may have a further mirror, which could lie anywhere.
    """
    limits = torch.tensor(np.broadcast_to(tolerances, len(modes)), device=modes.device)
    is_searched_singly = space.translation_axes and (space.axes > 1 or any(space.walls))
    keys: list[Any] = list(range(len(modes)))
    if len(modes) > 1 and not is_searched_singly:
        bounds = limits * space.norm(modes).amax(1)
        columns = [
            space.norm(space.act(g, modes) - modes).amax(1) <= bounds
            for g in closure(space.identity, space.generators)
        ]
        table = torch.stack(columns, 1).cpu().numpy().astype(int)
        if space.translation_axes:
            assert isinstance(space, FieldSpace)
            sizes = modes.abs().amax(1)
            is_active = (sizes > limits[:, None] * sizes.amax(1, keepdim=True)).cpu().numpy()
            repeats = np.gcd.reduce(is_active * space.layout.numbers[:, 0], axis=1)
            is_alone = _may_have_new_mirror(space, modes, limits, known).cpu().numpy()
            table = np.c_[table, repeats, np.where(is_alone, keys, -1)]
        keys = list(map(tuple, table.tolist()))
    return by_groups(
        keys, lambda rows: [space.stabilizer(modes[rows[0]], float(limits[rows[0]]))] * len(rows)
    )
