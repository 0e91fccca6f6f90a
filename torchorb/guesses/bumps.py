"""Named bumps: `2*sin1`, `cos3`, `-1*v1`."""

import re

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.errors import InputError
from torchorb.spaces.base import States
from torchorb.symmetry.groups import subgroups

_NAMED = re.compile(
    r"(?:(?P<size>[-+]?[\d.]+(?:e[-+]?\d+)?)\*|(?P<sign>[-+]))?(?P<kind>v|sin|cos)(?P<k>\d+)"
)


def _unstable_vector(origin: End, number: int) -> Tensor:
    """Re v of unit norm. A repeated eigenvalue gets its most symmetric eigenvector."""
    space, whole = origin.system.space(), origin.spectrum()
    if not 1 <= number <= len(whole.unstable):
        raise InputError(
            f"no v{number}: {origin.label} has {len(whole.unstable)} unstable directions"
        )
    value = whole.values[whole.unstable[number - 1]]
    own = origin.system.space(origin.resolution).stabilizer(origin.modes)
    for symmetries in subgroups(space.identity, own):
        inside = origin.spectrum(symmetries)
        if len(matches := np.flatnonzero(abs(inside.values - value) < 1e-3 * abs(value))):
            break
    modes = space.coordinates(symmetries).unpack(torch.tensor(inside.vectors[matches[0]].real))
    # A sign that does not depend on the basis: the largest physical value is positive.
    values = space.to_physical(modes).flatten()
    peak = values[(values.abs() > (1 - 1e-6) * values.abs().max()).int().argmax()]
    return modes * peak.sign() / space.norm(modes)


def named_bump(text: str, origin: End) -> States | None:
    """A named bump on the coarsest grid; None if the text is not such a name."""
    match, space = _NAMED.fullmatch(text.replace(" ", "")), origin.system.space()
    if not match:
        return None
    try:
        size = float(match["size"] or f"{match['sign'] or ''}1")
    except ValueError:
        raise InputError(f"the size of the bump {text!r} is not a number") from None
    number = int(match["k"])
    if match["kind"] == "v":
        return States(size * _unstable_vector(origin, number), space.resolution)
    try:
        wave = space.wave(number, phase=0.25 if match["kind"] == "cos" else 0.0)
    except InputError as error:
        raise InputError(f"the bump {text!r}: {error}") from None
    return States(size * wave, space.resolution)
