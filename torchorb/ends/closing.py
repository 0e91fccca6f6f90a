"""Correcting batches of waves and cycles: at nearby parameters, and on finer grids."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.invariant import Facts, InvariantSolution, states_at, sweep_over
from torchorb.ends.periodic.collocation import SETTLED
from torchorb.ends.periodic.correction import corrected_cycles
from torchorb.ends.periodic.problem import problem_key
from torchorb.ends.polishing import is_faded, resolve
from torchorb.ends.wave import Wave
from torchorb.equations.base import Free, System, VectorField
from torchorb.equations.frames import Comoving, drift_rates, group_tangents, in_frame
from torchorb.equations.truncation import Truncation
from torchorb.runtime.batched import by_groups, groups, picked
from torchorb.runtime.devices import CPU
from torchorb.solvers.steady import roots_near
from torchorb.spaces.actions import act_each, act_linearly
from torchorb.spaces.base import Resolution, Resolved, States, finest
from torchorb.spaces.stabilizers import stabilizers
from torchorb.symmetry.operations import Generators, Operation

_AT_REST = 1e-6  # of the pace of the largest scales; aliasing can push a state along that fast
_IDLE = 1e-6  # of a state: a mixture of translations that moves it less moves only its rounding
_RESOLVED = 1e-9  # an end with a smaller error gains nothing from a finer grid
_WAVE_SYMMETRY, _CYCLE_SYMMETRY = 1e-9, 1e-8  # how nearly an exact solution keeps its symmetries
_ANY_SHIFT = 0.382  # of the domain: no pattern repeats after this
_LINEAR = 1e-4  # a Newton step this short errs no more than the difference quotient made of it


def _canonical(field: VectorField, x: Tensor, rates: Tensor) -> Tensor:
    """Of all (batch, axes) rates that move (batch, size) states alike, those with the least speed.

    They are many where the group tangents are dependent. A plane wave exp(ikx) then only turns its
    phase, and a pattern of stripes moves at right angles to them.
    """
    if len(axes := field.shift_axes) < 2:
        return rates
    domain = field.space.domain
    lengths = np.array([domain[axis] if axis < len(domain) else 0.0 for axis in axes])
    tangents = group_tangents(field, x) / x.norm(dim=1).clamp_min(1e-300)[:, None, None]
    mixtures, sizes, _ = np.linalg.svd(tangents.cpu().numpy(), full_matrices=False)  # host read
    idle, given = mixtures * (sizes < _IDLE)[:, None], rates.cpu().numpy()[..., None]
    excess = np.linalg.pinv(lengths[:, None] * idle) @ (lengths[:, None] * given)
    return torch.from_numpy((given - idle @ excess)[..., 0]).to(rates)


def _measured_waves(
    system: System, field: VectorField, x: Tensor, free: Free
) -> tuple[list[list[float]], list[float], list[float]]:
    """The `turns`, `defect` and `error` of (batch, 1, size) roots in their own frames."""
    turns, axes = np.zeros((len(x), field.space.axes)), list(field.shift_axes)
    if not field.size:  # its symmetries leave nothing but zero, which is exact on any grid
        return turns.tolist(), [0.0] * len(x), [0.0] * len(x)
    if not axes:
        return turns.tolist(), [math.nan] * len(x), [math.nan] * len(x)
    rates = _canonical(field, x[:, 0], drift_rates(field, x, free)[:, 0])
    pace = 1 / field.balance(x, free)[0].amax((1, 2))
    speeds = rates.abs() * group_tangents(field, x[:, 0]).norm(dim=-1)
    turns[:, axes] = (rates * (speeds > _AT_REST * pace[:, None] * x.norm(dim=2))).cpu().numpy()
    whole = in_frame(system.field(field.space.resolution, (), field.device))
    missed = Truncation.of(Comoving(system), whole, whole.pack(field.unpack(x)), pace, free)
    size, speed = (field.length(each)[:, 0].cpu().numpy() for each in (x, field.rhs(x, free)))
    defects = missed.sizes(in_defect=True) / np.where(speed, speed, np.inf)
    errors = missed.sizes(in_defect=False) / np.where(size, size, 1.0)
    return turns.tolist(), defects.tolist(), errors.tolist()


def wave_at(system: System, state: Resolved, label: str = "") -> Wave:
    """The wave whose shape is a root in its own frame. An equilibrium gets no turns at all."""
    isotropy = system.space(state.resolution).stabilizer(state.modes, _WAVE_SYMMETRY)
    field = system.field(state.resolution, isotropy)
    (turns,), (defect,), (error,) = _measured_waves(
        system, field, field.adopt(state)[None, None], {}
    )
    return Wave(
        system=system, label=label, shape=States(state.modes, state.resolution),
        turns=tuple(turns), defect=defect, error=error, facts=Facts(isotropy),
    )  # fmt: skip


def wave_near(system: System, state: Resolved, device: torch.device = CPU) -> Wave | None:
    """The wave or equilibrium that Newton's method finds from a rough state, on a fine grid."""
    is_invariant = bool(system.space().translation_axes)
    if not (exact := resolve(Comoving(system) if is_invariant else system, state, device)):
        return None
    wave = wave_at(system, exact)
    return None if any(wave.turns) and is_faded(Comoving(system), exact) else wave


def _corrected_waves(
    waves: Sequence[Wave], systems: Sequence[System], field: VectorField
) -> list[InvariantSolution | None]:
    free, resolution = sweep_over(systems).to(field.device).named(), field.space.resolution
    modes = torch.stack([wave.shape.modes for wave in waves])[:, None]
    x = field.adopt(States(modes, waves[0].resolution))
    is_root = torch.ones(len(waves), dtype=torch.bool)
    if field.size:
        x, is_root = roots_near(in_frame(field) if any(waves[0].turns) else field, x, free=free)
    shapes = field.unpack(x)[:, 0].cpu()
    measures = zip(*_measured_waves(systems[0], field, x, free), is_root.tolist(), strict=True)
    return [
        Wave(
            system=systems[row], label=waves[row].label, placement=waves[row].placement,
            shape=States(shapes[row], resolution), turns=tuple(turns), defect=defect, error=error,
            facts=Facts(field.symmetries),
        )
        if is_found
        else None
        for row, (turns, defect, error, is_found) in enumerate(measures)
    ]  # fmt: skip


def _find_isotropies(ends: Sequence[InvariantSolution]) -> None:
    """Fill in `facts.isotropy` where it is not known. Corrections keep it, and hand it on."""
    unknown = list({end.facts: end for end in ends if end.facts.isotropy is None}.values())
    for rows in groups([(end.system.reference, end.layout) for end in unknown]):
        some = picked(unknown, rows)
        if isinstance(some[0], Cycle):
            modes = torch.cat([cast(Cycle, end).curve.modes[:, ::5] for end in some])
        else:
            modes = torch.stack([end.marked for end in some])[:, None]
        tolerance = _CYCLE_SYMMETRY if isinstance(some[0], Cycle) else _WAVE_SYMMETRY
        found = stabilizers(some[0].system.space(some[0].resolution), modes, tolerance)
        for end, isotropy in zip(some, found, strict=True):
            end.facts.isotropy = isotropy


def _commute(
    ends: Sequence[InvariantSolution], systems: Sequence[System], operations: Sequence[Operation]
) -> np.ndarray:
    """Whether f(g u) = g f(u) at the marked states of ends of one layout, for each one's g, about
    as nearly at its new system's parameters as at its old ones. Aliasing makes neither exact.
    """
    resolution = ends[0].resolution
    space, marked = systems[0].space(resolution), torch.stack([end.marked for end in ends])
    pairs = States(torch.stack([marked, act_each(space, operations, marked)], 1), resolution)
    both = systems, [end.system for end in ends]
    f = torch.stack([own[0].rhs(pairs, sweep_over(own).named()) for own in both], 1)
    new, old = space.norm(f[:, :, 1] - act_linearly(space, operations, f[:, :, 0])).unbind(1)
    scale = space.norm(f[:, 0, 0]) + space.norm(marked)
    return (new <= 10 * old + _WAVE_SYMMETRY * scale).numpy()


def _within_symmetries(
    ends: Sequence[InvariantSolution], systems: Sequence[System]
) -> list[InvariantSolution | None]:
    """For ends of one `_kind`. A parameter may break a symmetry. An end that it only fixed is then
    solved for in the whole space, and one that closes or travels by it is lost.
    """
    first, closings = ends[0], list[Sequence[Operation]]()
    if isinstance(first, Cycle) and first.operation.key != first.system.space().identity.key:
        closings = [[cast(Cycle, end).operation for end in ends]]
    elif isinstance(first, Wave):
        axes = np.flatnonzero(first.turns).tolist()
        closings = [[first.system.space().step(axis, _ANY_SHIFT)] * len(ends) for axis in axes]
    fixing = [[g] * len(ends) for g in first.facts.isotropy or ()]
    closes, is_fixed = (
        np.all([np.ones(len(ends), bool), *(_commute(ends, systems, each) for each in kind)], 0)
        for kind in (closings, fixing)
    )
    return [
        None if not exists else end if keeps else replace(end, facts=Facts(()))
        for end, exists, keeps in zip(ends, closes, is_fixed, strict=True)
    ]


def _kind(end: InvariantSolution) -> Hashable:
    """Equal for ends that solve the same equations, apart from their parameters and shifts."""
    if isinstance(end, Wave):
        return end.layout, end.facts.isotropy, any(end.turns)
    assert isinstance(end, Cycle)
    return problem_key(end, end.facts.isotropy or ())


def _corrected(
    ends: Sequence[InvariantSolution],
    systems: Sequence[System],
    resolution: Resolution | None,
    device: torch.device,
    settled: float = SETTLED,
) -> list[InvariantSolution | None]:
    _find_isotropies(ends)

    def keys(some: Sequence[InvariantSolution | None]) -> list[Hashable]:
        return [end and (own.reference, _kind(end)) for end, own in zip(some, systems, strict=True)]

    kept = by_groups(
        keys(ends), lambda rows: _within_symmetries(picked(ends, rows), picked(systems, rows))
    )

    def alike(rows: list[int]) -> Sequence[InvariantSolution | None]:
        some, own, first = picked(kept, rows), picked(systems, rows), kept[rows[0]]
        if first is None:
            return some
        grid = finest(resolution or first.resolution, first.resolution)
        field = own[0].field(grid, cast(Generators, first.facts.isotropy), device)
        if isinstance(first, Cycle):
            return corrected_cycles(cast(list[Cycle], some), own, field, settled)
        return _corrected_waves(cast(list[Wave], some), own, field)

    return by_groups(keys(kept), alike)


def corrected(
    ends: Sequence[InvariantSolution],
    systems: Sequence[System],
    resolution: Resolution | None,
    device: torch.device = CPU,
    afresh: bool = False,
) -> list[InvariantSolution | None]:
    """Each end at its own system's nearby parameters, on at least that grid; None where it is lost.

    An end keeps its symmetries, its placement and its level of a first integral, and its marked
    state moves as little as it can. Unless `afresh`, one that needs nothing comes back as it is.
    """

    def is_coarse(end: InvariantSolution) -> bool:
        is_on_grid = not resolution or finest(resolution, end.resolution) == end.resolution
        return not (is_on_grid or end.error < _RESOLVED)

    due = [
        row
        for row, (end, system) in enumerate(zip(ends, systems, strict=True))
        if afresh or system.parameters != end.system.parameters or is_coarse(end)
    ]
    results: list[InvariantSolution | None] = list(ends)
    found = _corrected(picked(ends, due), picked(systems, due), resolution, device)
    for row, end in zip(due, found, strict=True):
        results[row] = end
    return results


def _marked_states(ends: Sequence[InvariantSolution]) -> States:
    return states_at(ends, torch.zeros(len(ends), 1, dtype=torch.float64))


def parameter_slopes(
    ends: Sequence[InvariantSolution],
    names: Sequence[str],
    steps: Tensor,
    device: torch.device = CPU,
) -> Tensor:
    """The derivative of each end's marked, placed state in each named parameter.

    It is the difference quotient of `corrected` over small (batch, names) steps. The result is
    (batch, names, modes) on the host, at the ends' finest resolution, and NaN where an end is lost.
    """
    copies = [end for end in ends for _ in names]
    nudged = [
        end.system.beside(**{name: end.system.parameters[name] + step})
        for end, own in zip(ends, steps.tolist(), strict=True)
        for name, step in zip(names, own, strict=True)
    ]
    moved = _corrected(copies, nudged, None, device, _LINEAR)
    after = [new or old for new, old in zip(moved, copies, strict=True)]
    before, later = _marked_states([*ends, *after]).modes.split([len(ends), len(after)])
    slopes = (later.view(*steps.shape, before.shape[-1]) - before) / steps.cpu()[..., None]
    is_lost = torch.tensor([end is None for end in moved], dtype=torch.bool).view(steps.shape)
    return slopes.masked_fill(is_lost[..., None], math.nan)
