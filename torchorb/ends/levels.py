"""Finding the conserved quantities whose levels the two ends of an orbit fix."""

from collections.abc import Collection, Sequence
from textwrap import shorten
from typing import NamedTuple

import torch
from torch import Tensor

from torchorb.ends.polishing import resolve
from torchorb.equations.base import System
from torchorb.equations.ode.levels import Integral, Levels, linear_laws, with_gradient
from torchorb.equations.ode.system import ODE
from torchorb.errors import InputError
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import States

_FASTER = 5.0  # than any rate at the ends, so that the level's own is never the leading one
_REGULAR = 1e-4  # of its size nearby: an integral's gradient above this does not vanish
_ROUGHNESS = 30  # a state is taken to err along its family by at most so many times its polishing
_SAME_LEVEL = 1e-6  # of the ends' size, for ends that need no polishing


class Given(NamedTuple):
    """One state of an end, as the user gave it."""

    u: Tensor
    """(dim,)."""
    is_at_rest: bool


def _around(ends: Tensor, count: int) -> Tensor:
    """Random states at many distances, so that a term behind a threshold shows too."""
    generator, sizes = torch.Generator().manual_seed(0), ends.abs().amax(0)
    sizes = sizes.where(sizes > 0, sizes.max() if sizes.any() else 1.0)
    steps = torch.randn(count, len(sizes), dtype=ends.dtype, generator=generator)
    decades = torch.linspace(-2, 2, count, dtype=ends.dtype)[:, None]
    states = ends[torch.arange(count) % 2] + steps * sizes * 10**decades
    return torch.cat([states, states.abs()])


def _laws(system: ODE, ends: Tensor, varied: Collection[str]) -> Tensor:
    """The linear ones that hold at other values of the varied parameters too."""
    states, own = _around(ends, system.dim + 16)[None], system.parameter_tensors(CPU)
    changed = {name: 1.1 * own[name] + 0.01 * (own[name] == 0) for name in varied}
    tried = [own, own | changed] if varied else [own]
    return linear_laws(torch.cat([system.evaluate(states.clone(), each)[0] for each in tried]))


def _declared(system: ODE, ends: Tensor, laws: Tensor) -> tuple[Integral | None, bool]:
    """The declared integral, if it ties the ends as the linear laws do not; and whether it is
    accounted for either way. At an isolated equilibrium its gradient vanishes, and it is not.
    """
    if (integral := system.integral) is None:
        return None, False
    states = torch.cat([ends, _around(ends, 8)[:4]])[None]
    gradients = with_gradient(integral, states, system.parameter_tensors(CPU))[1][0]
    sizes, beyond = gradients.norm(dim=1), (gradients - gradients @ laws.T @ laws).norm(dim=1)
    if (beyond.nan_to_num(0) <= 1e-9 * sizes.nan_to_num(0)).all():
        return None, True
    is_regular = bool((beyond[:2] > _REGULAR * sizes.nanmedian()).all())
    return (integral, True) if is_regular else (None, False)


def _polished(system: ODE, end: Given) -> Tensor:
    root = resolve(system, States(end.u.to(torch.complex128), ())) if end.is_at_rest else None
    return end.u if root is None else root.modes.real


def on_level_of(system: System, ends: Sequence[Given], varied: Collection[str] = ()) -> System:
    """A copy of an ODE that keeps to the origin's level, if something conserved makes its ends one
    of a family; or else the system itself.

    `varied` names the parameters that will change. If the destination is clearly on another level,
    no orbit exists. That is left for the solve to explain, unless it could slide the ends together.
    """
    if not isinstance(system, ODE):
        return system
    system, given = system.on_levels(None), torch.stack([end.u for end in ends])
    if not len(laws := _laws(system, given, varied)) and system.integral is None:
        return system
    exact = torch.stack([_polished(system, end) for end in ends])
    integral, is_accounted = _declared(system, exact, laws)
    if integral and not all(end.is_at_rest for end in ends):  # a cycle keeps its own level
        integral, is_accounted = None, False
    if not len(laws) and integral is None:
        return system
    parameters, field = system.parameter_tensors(CPU), system.field()
    jacobians = field.jacobian(exact[None], field.size).nan_to_num(0, 0, 0)
    rate = _FASTER * float(torch.linalg.eigvals(jacobians).abs().max()) or 1.0
    levels = Levels.through(given, laws, integral, parameters, system.invariant_planes(), rate)
    values, gradients = levels.measured(given[None], parameters)
    slack = _ROUGHNESS * (exact - given).norm(dim=1).sum() + _SAME_LEVEL * given.norm(dim=1).max()
    slopes = gradients.expand(1, 2, -1, -1).norm(dim=-1).amax((0, 1))
    differs = (values[0, 1] - values[0, 0]).abs() > slack * slopes
    if varied and differs[: len(laws)].any():
        raise InputError(f"no orbit joins these ends, since {_difference(system, laws, given)}")
    return system if differs.any() else system.on_levels(levels, is_accounted)


def _difference(system: ODE, laws: Tensor, ends: Tensor) -> str:
    """In words, for the conserved sum in which (2, dim) ends differ most."""
    law = (ends[1] - ends[0]) @ laws.T @ laws
    law = law / law[law.abs().argmax()]
    names = system.names or [f"u{index}" for index in range(system.dim)]
    pairs = zip(law.tolist(), names, strict=True)
    terms = [f"{w:.6g} {name}".removeprefix("1 ") for w, name in pairs if abs(w) > 1e-9]
    total = shorten(" + ".join(terms).replace("+ -", "- "), 80, placeholder=" ...")
    first, last = (ends @ law).tolist()
    return f"{total} is conserved, and is {first:.8g} at one and {last:.8g} at the other"
