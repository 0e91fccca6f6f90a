"""Telling that an end of an ODE's orbit lies on a fold, or was meant to."""

from dataclasses import replace

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.polishing import resolve
from torchorb.ends.routes import Route
from torchorb.equations.base import FIXED, Free, System, VectorField
from torchorb.equations.sensitivity import parameter_scales
from torchorb.meshes.curves import Curves
from torchorb.solvers.folds import FoldModel, Folds
from torchorb.solvers.steady import SOLVED, root_error
from torchorb.spaces.base import Resolved

MAX_FOLD_SIZE = 64  # components; the equations of a fold need dense second derivatives
_DEGENERATE = 1e-6  # of the terms that would cancel, as at a pitchfork or on a line of equilibria
_NEWTON_STEPS = 8  # enough to reach a fold from as far as `_NEAR`
_AS_TYPED = 1e-6  # parameters this near a fold are its own, to the digits that people give
_NEAR = 0.1  # of a parameter's scale, and of a state: a fold further off was not the one meant


def folds_of(route: Route, free: tuple[str, ...], spared: int = 0) -> Folds | None:
    """The ends with one zero eigenvalue that a change of the free parameters would split or remove.

    The first `spared` parameters are not tied to others.
    """
    if len(free) <= spared or route.origin.resolution or route.is_truncated:
        return None
    if route.field().size > MAX_FOLD_SIZE:
        return None
    ends = [end for end, spectrum in enumerate(route.spectra()) if len(spectrum.null) == 1]
    if not ends:
        return None
    field, given = route.field(), [route.system.parameters[name] for name in free]
    x = field.pack(torch.stack(route.ends()))[ends]
    model = FoldModel.at(field, free, x, x.new_tensor([given] * len(ends)))
    slopes = model.unfolding(model.in_parameters)
    slopes *= slopes.abs() > _DEGENERATE * model.in_parameters[:, :-1].norm(dim=1)
    curvature = (model.in_state[:, -1] * model.right).sum(1).abs()
    is_fold = slopes[:, spared:].any(1) & (
        curvature > _DEGENERATE * model.in_state[:, -1].norm(dim=1)
    )
    if not is_fold.any():
        return None
    # Gaussian elimination ties one parameter for each independent condition.
    rows, tied = slopes[is_fold].numpy() * np.where(given, np.abs(given), 1), []
    rows[:, :spared] = 0
    rows /= abs(rows).max(1, keepdims=True)
    for row in rows:
        if abs(row).max() > _DEGENERATE:
            tied.append(int(abs(row).argmax()))
            rows -= np.outer(rows[:, tied[-1]], row / row[tied[-1]])
    return Folds(tuple(np.array(ends)[is_fold.numpy()].tolist()), tuple(tied))


def onto_folds(
    curves: Curves, field: VectorField, free: tuple[str, ...], folds: Folds, others: Free = FIXED
) -> Curves:
    """Curves whose ends are near folds, with ends and tied parameters moved exactly there.

    `others` are the parameters in which members differ from the field, but that are not free.
    """
    given = field.pack(curves.modes[:, [0, -1]])
    ends, values = folds.settled(field, free, given, curves.values.to(given), 4, others)
    is_found = (ends.isfinite().all((1, 2)) & values.isfinite().all(1))[:, None]
    moved = replace(curves, values=values.cpu().where(is_found.cpu(), curves.values))
    return moved.with_ends(field.unpack(ends.where(is_found[..., None], given)).cpu())


def _fold_near(system: System, state: Resolved, name: str) -> Equilibrium | None:
    field = system.field((), system.space().stabilizer(state.modes, 1e-9))
    if not 0 < field.size <= MAX_FOLD_SIZE:
        return None
    start = field.adopt(state).expand(1, 2, -1)
    ends, value = Folds((0,), (0,)).settled(
        field, (name,), start, start.new_tensor([[system.parameters[name]]]), _NEWTON_STEPS
    )
    if not (ends.isfinite().all() and value.isfinite().all()):
        return None
    moved = system.with_parameters(**{name: float(value)})
    fold = Equilibrium.at(moved, field.states(ends[0, 0]))
    is_root = root_error(moved.field((), field.symmetries), ends[:, :1]) < SOLVED
    return fold if is_root and folds_of(Route(fold, fold, ()), (name,)) else None


def intended_fold(
    system: System, state: Resolved, free: tuple[str, ...], is_origin: bool
) -> Equilibrium | None:
    """The fold that a rough state stands for, in a system with one free parameter moved onto it.

    That is so if the parameter is all but there, or if it is near and the state is closer to the
    fold than to any equilibrium that could serve.
    """
    if state.resolution or not free:
        return None
    plain, norm = resolve(system, state), system.space().norm
    gap = np.inf if plain is None else float(norm(plain.modes - state.modes))
    if plain is not None:
        spectrum = Equilibrium.at(system, plain).spectrum()
        if not len(spectrum.unstable if is_origin else spectrum.stable):
            gap = np.inf
    field = system.field()
    x = field.adopt(state)[None]
    around = torch.cat([1.5 * x, 0.5 * x, x + 0.1])
    for name in free:
        if (fold := _fold_near(system, state, name)) is None:
            continue
        given, distance = {name: system.parameters[name]}, float(norm(fold.modes - state.modes))
        move = abs(fold.system.parameters[name] - given[name])
        move /= float(parameter_scales(field, around, given))
        is_near = move < _NEAR and distance < min(gap, _NEAR * max(float(norm(state.modes)), 1e-2))
        is_there = move < _AS_TYPED and distance < gap + 1e-2 * float(norm(state.modes))
        if is_near or (is_there and gap < np.inf):
            return fold
    return None
