"""Judging a stored equilibrium, wave or cycle by its distance from the one found afresh from it."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchorb.ends.base import End
from torchorb.ends.closing import corrected, wave_at
from torchorb.ends.equilibrium import Equilibrium, natural_size
from torchorb.ends.wave import Wave
from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement.estimates.audit import audit
from torchorb.refinement.orbit import EndRecord, Status
from torchorb.refinement.settings import Settings
from torchorb.refinement.stored import motion_of
from torchorb.spaces.base import Resolved, States
from torchorb.studies.verify import Verification

NOT_A_SOLUTION = "not a solution"
_SHORT_TURN = 1e-4  # of the domain: far less than any wavelength, and far more than rounding
_FINER = 1.2  # as for an orbit's witness: a spectrum falls far within a fifth more modes


def _distance(system: System, a: Resolved, b: Resolved) -> float:
    space = system.common_space(a, b)
    return float(space.norm(space.adopt(a) - space.adopt(b)).max())


def _relative_gap(system: System, stored: Resolved, exact: End) -> float:
    """Relative to the exact state's norm; or to the equation's own scale, if that state is zero."""
    gap = _distance(system, stored, exact)
    whole = States(exact.modes + system.background(exact.resolution), exact.resolution)
    if gap < (size := float(system.norm(whole))) or not gap:
        return gap and gap / size
    return gap / natural_size(Equilibrium.at(system, exact))


def _velocity_error(system: System, exact: Wave, turns: np.ndarray) -> float:
    """The relative error of du/dt at these rates. A plane wave's speed and frequency are one."""
    moment = torch.tensor([0.0, _SHORT_TURN / abs(turns).max()], dtype=torch.float64)
    own, claimed = exact.states(moment), replace(exact, turns=tuple(turns)).states(moment)
    moved = float(system.norm(States(claimed.modes[1] - claimed.modes[0], own.resolution)))
    return _distance(system, own, claimed) / moved if moved else math.inf


def _steady_errors(system: System, record: EndRecord, states: States) -> tuple[float, float]:
    """The distance of an equilibrium or a wave from the root on its own grid, and on a finer one.

    That of a wave includes the relative error of its rates. Both are NaN if there is no root.
    """
    state = States(states.modes[0], states.resolution)
    moves = record.kind == "wave"
    root = replace(wave_at(system, state), turns=(float(moves),) * system.space().axes)
    claimed = np.array(record.motion.get("turns", ()), float)
    if moves and not (claimed.shape == (system.space().axes,) and claimed.any()):
        raise InputError(f"its motion does not fit {system.name}")
    errors = []
    for grid in dict.fromkeys([state.resolution, system.space(state.resolution).grown(_FINER)]):
        (found,) = corrected([root], [system], grid, afresh=True)
        if not isinstance(found, Wave):
            return math.nan, math.nan
        root, error = found, _relative_gap(system, state, found)
        if moves:
            error = max(error, _velocity_error(system, found, claimed))
        errors.append(float(error))
    return errors[0], errors[-1]


def _cycle_error(system: System, record: EndRecord, states: States) -> float:
    """The largest gap at equal phases over the cycle's extent, or the period's relative error."""
    exact = motion_of(system, record, "It")
    stretch = exact.period / record.times[-1]
    gap = _distance(system, states, exact.states(torch.from_numpy(stretch * record.times)))
    extent = float(system.norm(States(states.modes - states.modes[0], states.resolution)).max())
    return max(gap / extent, abs(stretch - 1))


def verify_state(
    system: System, record: EndRecord, tol: float = 1e-6, accuracy: float | None = None
) -> Verification:
    """Hold the error to the bound of an orbit's. Only a cycle has a defect and an arc length."""
    bound = Settings(tol=tol, accuracy=accuracy).error_bound
    states = system.from_physical(torch.tensor(record.u))
    result = Verification(NOT_A_SOLUTION, math.nan, 0.0, math.nan, math.nan, math.nan)
    try:
        system.require_state(states)
        if record.kind == "cycle":
            mesh = ElementMesh.single(record.times[:: ElementMesh.degree])
            (seen,) = audit(system, Curves.single(states, mesh))
            result = replace(
                result, defect=seen.defect, arc_length=seen.arc_length, J_arc=seen.J_arc
            )
            on_grid = error = _cycle_error(system, record, states)
        else:
            on_grid, error = _steady_errors(system, record, states)
    except InputError as refusal:
        return replace(result, advice=f"{refusal}.")
    result = replace(result, error=error)
    if error <= bound:
        return replace(result, status=str(Status.CONVERGED))
    if math.isnan(error):
        return replace(result, advice=f"Newton's method finds no {record.kind} near it.")
    if on_grid <= bound:
        advice = f"A finer grid changes it by more than {bound:g}; --accuracy sets that bound."
        return replace(result, status=str(Status.UNDER_RESOLVED), advice=advice)
    return replace(result, advice=f"The nearest {record.kind} found differs by over {bound:g}.")
