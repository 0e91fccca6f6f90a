"""Finding how a PDE depends on position, which a solver's grid may alias or step over.

Nested grids alias alike, so f is sampled once on a far finer grid whose size is twice a prime.
Whatever fails to commute there with an irrational translation comes from a coefficient or a
forcing, and its spectrum tells which grids can see it.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchorb.equations.periodic.terms import SampledTerms
from torchorb.equations.trial_fields import TrialFields
from torchorb.spaces.fourier.space import FourierSpace

SURVEY_POINTS = {1: 2 * 16381, 2: 2 * 251}
"""Per axis, by the number of axes."""
_WIDEST_BAND = {1: 4096, 2: 128}  # a jump's spectrum has no end, and sampling it must stay cheap
_FAINTEST = 1e-7  # of the nonlinear term; below this lies the aliasing of a corner such as |u|
_STRONG = 1e-2  # a mode that a coefficient drives to this share of the state shapes the solution


@dataclass(frozen=True)
class Coefficients:
    invariant_axes: tuple[int, ...]
    band: int
    """The highest wavenumber index that the dependence on position brings into f."""
    strong_band: int
    """The highest that it drives too strongly for a first grid to leave out."""
    is_quasilinear: bool


def _is_quasilinear(space: FourierSpace, terms: SampledTerms, trial: TrialFields) -> bool:
    """Whether the nonlinear term answers fine waves at rates like the symbol's."""
    if len(space.resolution) > 1:  # a plane has more modes than could be coupled in any case
        return False
    space = space.resized((2048,))
    terms, modes = replace(terms, layout=space.layout), trial.modes(space, 1)
    wave = 1e-7 * space.wave(space.highest[0] // 2)
    change = space.norm(terms.nonlinear(modes + wave) - terms.nonlinear(modes))
    return bool(change > 0.05 * space.norm(terms.symbol * wave))


def survey(space: FourierSpace, terms: SampledTerms, trial: TrialFields) -> Coefficients:
    """Look at the nonlinear term in a space with `SURVEY_POINTS`."""
    modes, shells = trial.modes(space, 1), space.layout.shells
    rates, image = terms.symbol.abs().numpy(), terms.nonlinear(modes)

    def mismatch(shift: float, axis: int) -> np.ndarray:
        amount = torch.tensor(shift, dtype=torch.float64)
        moved = terms.nonlinear(space.translate(modes, amount, axis))
        return (moved - space.translate(image, amount, axis))[0, 0].abs().nan_to_num().numpy()

    # A vanishing shift changes only the rounding, which derivatives amplify towards high modes.
    rounding = np.zeros(shells.max() + 1)
    np.maximum.at(rounding, shells, mismatch(1e-15, 0))
    level = 30 * np.maximum.accumulate(rounding)[shells] + _FAINTEST * float(image.abs().max())
    effects = np.array([mismatch(np.sqrt(2) - 1, axis) for axis in range(len(space.resolution))])
    effects *= effects > level
    effect = effects.max(0)
    is_strong = effect > _STRONG * float(modes.abs().max()) * (rates + rates[shells <= 2].max())
    widest = _WIDEST_BAND[len(space.resolution)]
    return Coefficients(
        tuple(np.flatnonzero(~effects.any(axis=1)).tolist()),
        min(int(shells[effect > 0].max(initial=0)), widest),
        min(int(shells[is_strong].max(initial=0)), widest // 4),
        _is_quasilinear(space, terms, trial),
    )
