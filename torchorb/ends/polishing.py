"""Polishing rough states into equilibria, on grids that are fine enough to hold them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import LARGE_STATE, Equilibrium, natural_size
from torchorb.equations.base import System, VectorField
from torchorb.equations.sweeps import common
from torchorb.equations.truncation import Truncation
from torchorb.errors import InputError
from torchorb.runtime.batched import by_groups, per_member, picked
from torchorb.runtime.devices import CPU
from torchorb.solvers.fading import has_faded
from torchorb.solvers.steady import roots_near
from torchorb.spaces.base import Resolved, States, finest, stacked
from torchorb.spaces.stabilizers import stabilizers

POLISHING_MOVE = 0.1
"""Of the ends' size: a given state that must move further is not taken to mean that equilibrium."""
_LOST = {1: 0.03, 2: 0.2, 3: 0.2}
"""The share of a state that a first grid may leave out; finer planes are dear."""
_EXACT_SYMMETRY = 1e-9  # how nearly a state must keep a symmetry to be polished in its subspace
_UNRESOLVED = 1e-6  # of a member of a sweep; its solve polishes it again on each of its own grids
_GRID_SCALE = 0.05  # of a state, at the end of its spectrum; even a jump leaves far less there
_KEPT_DETAIL = 3e-5  # of a given flow, which keeps its dissipation to four decimals
_NEGLIGIBLE, _MOVED = 1e-3, 0.2  # of a state: lost on the first grid, and moved by polishing there


def holding(system: System, states: Sequence[Resolved]) -> System:
    """The system itself; or a copy with a finer first grid, if its own cannot show these states."""
    coarsest = system.space()
    for state in states if coarsest.resolution else ():
        space, modes = system.space(state.resolution), state.modes
        size = float(space.norm(modes).max())
        lost = float(
            space.norm(
                modes - space.adopt(States(coarsest.adopt(state), coarsest.resolution))
            ).max()
        )
        if lost > _LOST[len(space.resolution)] * size:
            factor = max(np.divide(space.holding(modes, 0.01 * size), coarsest.resolution))
            system = system.starting_at(coarsest.grown(factor))
    return system


def _survives(system: System, state: Resolved) -> bool:
    space = system.space(finest(state.resolution, system.space().resolution))
    field, modes = system.field(None, space.stabilizer(space.adopt(state))), space.adopt(state)
    x = field.adopt(state)[None, None]
    lost = space.norm(modes - space.adopt(field.states(x[0, 0])))
    if lost <= _NEGLIGIBLE * space.norm(modes) or not field.size:
        return True
    root, is_root = roots_near(field, x, steps=10)
    return bool(is_root and (root - x).norm() <= _MOVED * x.norm())


def keeping(system: System, states: Sequence[Resolved]) -> System:
    """Like `holding`, for equilibria: on too coarse a grid a sensitive one has no counterpart."""
    for state in states:
        while finest(state.resolution, first := system.space().resolution) != first:
            if _survives(system, state) or (finer := system.space().grown(1.15)) == first:
                break
            system = system.starting_at(finer)
    return system


def _unresolved_part(system: System, field: VectorField, x: Tensor) -> float:
    """Relative to the state: the end of its spectrum, or what a coefficient drives beyond it."""
    missed = Truncation.of(system, field, x, 1 / field.balance(x)[0].amax((1, 2)))
    size = field.space.norm(field.unpack(x).cpu() + system.background(field.space.resolution))
    beyond = missed.size(in_defect=False) / max(float(size), 1e-300)
    return max(field.space.tail(field.unpack(x)), 1e-2 * beyond)


def _keep_on_planes(system: System, modes: Tensor) -> None:
    """In place. Rounding off an invariant plane would grow along an orbit."""
    if planes := list(system.invariant_planes()):
        sizes = modes.abs()
        modes[..., planes] *= sizes[..., planes] > 1e-14 * sizes.amax(-1, keepdim=True)


def is_faded(system: System, state: Resolved) -> bool:
    """Whether a root is one only because a rate has faded there; see `has_faded`."""
    field = system.field(state.resolution)
    return bool(has_faded(field, field.adopt(state)[None, None]))


def resolve(system: System, state: Resolved, device: torch.device = CPU) -> States | None:
    """Polish a state on finer and finer grids until its spectrum has decayed; None on failure.

    Large states stop at three digits of decay; a solve polishes its ends again on each grid. A root
    whose spectrum has not decayed on the finest grid is one of that grid alone, and is a failure.
    """
    coarsest = system.space()
    largest = coarsest.grown(2)
    if system.spatial_share:  # a flow's axes differ much in need, and each point is dear
        own = system.space(state.resolution)
        needed = own.holding(state.modes, _KEPT_DETAIL * float(own.norm(state.modes)))
        largest = tuple(map(min, needed, coarsest.grown(4)))
    resolution = finest(coarsest.resolution, tuple(map(min, state.resolution, largest)))
    unresolved = np.inf
    while True:
        symmetries = system.space(state.resolution).stabilizer(state.modes, _EXACT_SYMMETRY)
        field = system.field(resolution, symmetries, device)
        x = field.adopt(state)[None, None]
        if field.size and field.rhs(x).any():
            x, is_root = roots_near(field, x)
            if not is_root:
                return None
        state = field.states(x[0, 0])
        _keep_on_planes(system, state.modes)
        # Where f may have corners, as at an ignition threshold, a plateau may be truly at rest.
        if system.is_analytic() and is_faded(system, state):
            return None
        enough = 2e-3 if len(state.modes) >= LARGE_STATE else 1e-11
        # A solve must be able to refine further than its ends.
        is_finest = field.space.grown(3) == field.space.grown(4)
        before, unresolved = unresolved, _unresolved_part(system, field, x) if field.size else 0
        is_rounding = 0.5 * before < unresolved < 1e3 * enough and enough < 1e-9
        if is_finest or unresolved < enough or is_rounding:
            return state if unresolved < _GRID_SCALE else None
        resolution = field.space.grown(1.5)


def _polished_together(
    states: Sequence[Equilibrium], systems: Sequence[System], field: VectorField
) -> list[Equilibrium | None]:
    """In one field's subspace; and on finer grids, for members that its own does not resolve."""
    (system, free), space = common(systems, field.device), field.space
    x = field.pack(stacked(space, states))[:, None]
    is_root = ~field.rhs(x, free).flatten(1).any(1)
    if not is_root.all():  # host read
        roots, is_found = roots_near(field, x, free=free)
        x, is_root = x.where(per_member(is_root), roots), is_root | is_found
    modes = field.unpack(x)[:, 0].cpu()
    _keep_on_planes(system, modes)
    results = [
        Equilibrium(own, row, state.label, space.resolution) if found else None
        for own, row, state, found in zip(systems, modes, states, is_root.tolist(), strict=True)
    ]
    if not (space.resolution and field.size) or space.grown(3) == space.grown(4):
        return results
    missed = Truncation.of(system, field, x, 1 / field.balance(x, free)[0].amax((1, 2)), free)
    sizes = space.norm(modes[:, None] + system.background(space.resolution, free))[:, 0].numpy()
    rows = np.flatnonzero((missed.sizes(False) > _UNRESOLVED * sizes) & is_root.cpu().numpy())
    if len(rows):
        finer = system.field(space.grown(1.5), field.symmetries, field.device)
        again = _polished_together(picked(states, rows), picked(systems, rows), finer)
        for row, state in zip(rows, again, strict=True):
            results[row] = state
    return results


def corrected_equilibria(
    states: Sequence[Equilibrium], systems: Sequence[System], device: torch.device = CPU
) -> list[Equilibrium | None]:
    """`resolve` for each state in its own system, all of which have one reference."""

    def singly(state: Equilibrium, system: System) -> Equilibrium | None:
        root = resolve(system, state, device)
        return Equilibrium.at(system, root, state.label) if root else None

    reference = systems[0].reference
    space = reference.space(finest(reference.space().resolution, *{s.resolution for s in states}))
    modes = stacked(space, states)[:, None]
    if len(states) == 1 or modes.shape[-1] >= LARGE_STATE:  # each of those needs its own grid
        return list(map(singly, states, systems))
    shared = space.fixing(space.stabilizer(modes[0], _EXACT_SYMMETRY), modes, _EXACT_SYMMETRY)
    isotropies = stabilizers(space, modes, _EXACT_SYMMETRY, tuple(shared))

    def alike(rows: list[int]) -> list[Equilibrium | None]:
        own = picked(systems, rows)
        field = common(own)[0].field(space.resolution, isotropies[rows[0]], device)
        return _polished_together(picked(states, rows), own, field)

    return by_groups(isotropies, alike)


def polish_ends(
    system: System, given: list[tuple[str, States]], others: list[Equilibrium], device: torch.device
) -> list[tuple[Equilibrium, float]]:
    """The equilibrium next to each rough state, and how far the state moved.

    Moving is judged against the size of all the end points, `others` included.
    """
    results = []
    for label, rough in given:
        exact = resolve(system, rough, device)
        if exact is None:
            raise InputError(f"{label} is far from any equilibrium: Newton's method fails from it")
        space = system.common_space(rough, exact)
        moved = float(space.norm(space.adopt(exact) - space.adopt(rough)))
        results.append((Equilibrium.at(system, exact, label), moved))
    states = [*others, *(state for state, _ in results)]
    size = max((float(system.norm(state)) for state in states), default=0.0)
    for state, moved in results:
        if moved > POLISHING_MOVE * size and (
            size > moved or moved > POLISHING_MOVE * natural_size(state)
        ):
            raise InputError(
                f"{state.label} is far from any equilibrium: the nearest found is {moved:.3g} away"
            )
    return results
