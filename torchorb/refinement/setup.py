"""The problem, the method and the stopping rule for attempts in each phase."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import LARGE_STATE
from torchorb.ends.folds import folds_of
from torchorb.ends.routes import route_of
from torchorb.equations.base import VectorField
from torchorb.guesses.base import Guess
from torchorb.meshes.curves import Curves, length_shares
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.decide import FINEST, FLOOR, PARAMETER_DIGITS, TRANSVERSAL_FLOOR
from torchorb.refinement.observer import Tag
from torchorb.refinement.settings import Settings, coupled_on_rational
from torchorb.refinement.state import Attempt, Claim, Phase
from torchorb.refinement.survey import solved_system
from torchorb.refinement.sweeps import sweep_of
from torchorb.solvers.driver import StopRule
from torchorb.solvers.iterate import Anchor, Scheme, Start, Terms
from torchorb.solvers.methods import Descent, GaussNewton, Method, Newton
from torchorb.solvers.on_elements import OnElements
from torchorb.solvers.on_rational import OnRational
from torchorb.solvers.problem import CurveProblem

SMALL_STATE = 16
"""Up to this many components, an ODE starts on elements: exact steps then cost little."""
_DAMPING = {Phase.ROUGH: 0.3, Phase.NEAR: 1e-2, Phase.CLOSE: 1e-6, Phase.POLISH: 1e-8}
_FIRST_MISFIT = 1e-3  # a first spatial grid is rarely better than this
_CAUTIOUS_STEPS, _BOLD_STEPS = 4, 25
_BOLD_SLACK = 0.1


def is_small(field: VectorField) -> bool:
    return not field.space.resolution and field.size <= SMALL_STATE


def first_attempt(
    tag: Tag,
    guess: Guess,
    settings: Settings,
    is_impatient: bool = False,
    tangent: Curves | None = None,
) -> Attempt:
    """A guess on its first grid: a coarse one, unless the user's is no finer or the descent's."""
    route, is_descent = guess.route, settings.method == "descent"
    resolution, wanted = guess.resolution, settings.resolution(route.system)
    if wanted and (is_descent or guess.is_near or wanted < resolution):
        resolution = wanted
    mesh: Any = None
    suits_elements = guess.prefers_elements or is_small(route.field())
    if suits_elements and not (settings.needs_rational_grid or route.field().eliminates):
        mesh = guess.elements()
    else:
        mesh = guess.rational()
        if is_descent or (settings.M or np.inf) <= mesh.sections:
            scale, resolution = settings.S or float(mesh.scale), wanted or resolution
            mesh = RationalMesh.single(settings.M or mesh.sections, scale, float(mesh.center))
    curve, phase = (
        guess.on(mesh, resolution, settings.free),
        Phase.NEAR if guess.is_near else Phase.ROUGH,
    )
    # Local errors add up along a curve, and an audit elsewhere may sample a little higher.
    share = max(0.1, route.system.spatial_share)
    bound = share * settings.accuracy if settings.accuracy else 0.95 * settings.tol
    folds = folds_of(route, settings.free, spared=int(tangent is not None))
    budget = settings.iterations
    return Attempt(tag, route, guess, curve, phase, bound, budget, is_impatient, tangent, folds)


def problem_for(attempt: Attempt, settings: Settings, device: torch.device) -> CurveProblem:
    route, curve, is_witness = attempt.route, attempt.curve, attempt.phase == Phase.CONFIRM
    symmetries = route.symmetries
    if curve.resolution == settings.resolution(route.system):
        symmetries = route.system.space(curve.resolution).exact_on_grid(symmetries)
    field, mesh = route.system.field(curve.resolution, symmetries, device), curve.mesh
    if settings.method == "descent" and not is_witness:
        return CurveProblem(OnRational(field, 0, sawtooth=False))
    coupled = field.coarse_size() if settings.preconditioner == "coarse" or is_witness else 0
    # An anchor is a condition on the nodes, which must then keep their times.
    stretches = coupled == field.size and not is_witness and attempt.tangent is None
    scheme: Scheme = OnElements(field, coupled, stretches)
    if isinstance(mesh, RationalMesh):
        coupled = coupled and coupled_on_rational(field, mesh.sections)
        shortest_step = math.pi * float(mesh.scale) / (mesh.sections + 1)
        is_stiff = 0 < coupled < field.size and field.slowest_uncoupled() * shortest_step > math.pi
        scheme = OnRational(field, coupled, is_stiff, sawtooth=attempt.phase != Phase.POLISH)
    return CurveProblem(scheme, settings.free, field.shift_axes, attempt.folds)


def batch_key(attempt: Attempt) -> tuple[Any, ...]:
    """Equal for attempts that can share a batch, if their schemes agree too."""
    curve, claim = attempt.curve, attempt.claim
    # Sliding ends and anchors differ in number, and are too rare to be worth batching.
    own = attempt if attempt.tangent is not None or (claim and any(claim.loose)) else None
    manner = (
        attempt.phase,
        attempt.is_impatient,
        attempt.phase == Phase.SCREEN and attempt.guess.is_near,
    )
    return (
        curve.resolution,
        attempt.route.symmetries,
        curve.mesh.kind,
        curve.mesh.sections,
        manner,
        attempt.folds,
        own,
    )


def _slides(attempt: Attempt, claim: Claim, problem: CurveProblem) -> Tensor:
    """The null vectors of the loose ends: (1, count, 2, size)."""
    system, field = solved_system(attempt.route.system, claim.curve, problem.free), problem.field
    route, slides = route_of(system, claim.curve, field.symmetries), []
    coarse = route.field()
    for end in np.flatnonzero(claim.loose):
        spectrum = route.spectra()[end]
        vectors = spectrum.vectors[spectrum.null]
        vectors = field.adopt(coarse.states(torch.tensor(np.vstack([vectors.real, vectors.imag]))))
        _, sizes, basis = torch.linalg.svd(vectors.cpu(), full_matrices=False)
        for vector in basis[sizes > 1e-6]:
            slides.append(torch.zeros(2, field.size, dtype=torch.float64))
            slides[-1][end] = vector
    return torch.stack(slides)[None] if slides else torch.zeros(1, 1, 2, field.size).double()


def _anchor(attempt: Attempt, field: VectorField) -> Anchor | None:
    """Confine the curve to the plane through it that is normal to the attempt's tangent.

    States are weighted by arc length, so the plane is the same on any mesh.
    """
    if attempt.tangent is None:
        return None
    curve, tangent = attempt.curve, attempt.tangent.on(attempt.curve.mesh)
    x, along = field.pack(curve.modes), field.adopt(tangent)
    units = field.units(x, x.new_tensor([attempt.route.time_scale()]))
    weight = float(((x - x[:, :1]) / (1 if units is None else units)).norm(dim=-1).max())
    gradient = field.coordinates.unit**3 * along * length_shares(x)[..., None]
    anchor = Anchor(weight * gradient, weight * tangent.values.to(x), x.new_zeros(1))
    if not len(attempt.history):  # next to a fold, polishing the ends moves a guess a long way
        curve = replace(attempt.guess.on(curve.mesh, curve.resolution), values=curve.values)
    return replace(anchor, level=anchor.of(field.pack(curve.modes), curve.values.to(x)))


def start_of(attempt: Attempt, problem: CurveProblem, swept: Sequence[str] = ()) -> Start:
    claim, slack, slides = attempt.claim, _BOLD_SLACK, None
    if claim is not None and not claim.is_bold:
        slack = 0.1 * max(claim.evidence.grid_error, FINEST)
    if claim is not None and any(claim.loose):
        slides = _slides(attempt, claim, problem)
    numbers = torch.tensor(
        [[attempt.route.time_scale()], [slack], [_gap_goal(attempt)]], dtype=torch.float64
    )
    anchor = _anchor(attempt, problem.field)
    sweep = sweep_of([attempt], problem, swept) if swept else None
    return Start(attempt.curve, Terms(numbers[0], numbers[1], numbers[2], slides, anchor, sweep))


def has_exact_steps(problem: CurveProblem) -> bool:
    return isinstance(problem.scheme, OnElements) and problem.scheme.coupled == problem.field.size


def method_for(attempt: Attempt, problem: CurveProblem, settings: Settings) -> Method:
    if attempt.phase == Phase.CONFIRM:
        return Newton(0.0, 1e-7, 12) if has_exact_steps(problem) else Newton(0.0, 3e-4, 400)
    if settings.method == "descent":
        return Descent(settings.max_step)
    phase = attempt.phase
    if phase == Phase.SCREEN:
        phase = Phase.NEAR if attempt.guess.is_near else Phase.ROUGH
    damping = _DAMPING[phase]
    if not attempt.curve.resolution:
        # Each component of an ODE has unit size, so a step that moves them all would be held back
        # the more, the more there are.
        damping *= 2 / max(problem.field.size, 2)
    if attempt.phase == Phase.SCREEN:
        return GaussNewton(damping, cg_tolerance=0.2, cg_iterations=10, corrects=False)
    # Near a solution the model is good, so fewer and more exact steps are cheaper.
    accuracy = 0.1 if phase in (Phase.ROUGH, Phase.NEAR) else 0.02
    return GaussNewton(
        damping,
        accuracy,
        40 if attempt.is_impatient else 200,
        leaps=len(attempt.curve.resolution) > 1,
    )


def _gap_goal(attempt: Attempt) -> float:
    """Far enough below both the floor and the claim's own error for the distance to be settled."""
    if (claim := attempt.claim) is None:
        return 0.0
    witnesses = [each.witness for each in claim.witnesses if each.witness]
    if any(each.passage for each in witnesses):  # how long it rests shows only in the last digits
        return FINEST
    # A large state's first witness counts on the higher floor; its verdict says if it may.
    is_large = attempt.curve.modes.shape[-1] >= LARGE_STATE
    floor = max(FLOOR, TRANSVERSAL_FLOOR * attempt.bound * is_large)
    floor = witnesses[-1].floor if witnesses else floor
    return float(np.clip(0.01 * claim.evidence.grid_error, FLOOR / 20, floor / 3))


def rule_for(attempts: Sequence[Attempt], problem: CurveProblem, settings: Settings) -> StopRule:
    first = attempts[0]
    if first.phase == Phase.CONFIRM:
        goals = np.array([_gap_goal(each) for each in attempts])
        is_bold = [each.claim is not None and each.claim.is_bold for each in attempts]
        steps = np.where(is_bold, _BOLD_STEPS, _CAUTIOUS_STEPS)
        return StopRule(np.inf, steps, goals, least_gap=FLOOR / 3, patience=_BOLD_STEPS)
    if first.phase == Phase.SCREEN:
        return StopRule(_FIRST_MISFIT, 50, grid_share=1.0, patience=5, progress=0.08)
    left = np.array([each.budget - each.iterations for each in attempts])
    goal, J_arc = 0.2 * np.array([each.bound for each in attempts]), settings.J_arc or np.inf
    if settings.method == "descent":
        share = 0.0 if settings.J_arc else 0.03
        return StopRule(goal, left, J_arc=J_arc, grid_share=share, patience=50, progress=1e-3)
    if first.phase == Phase.POLISH:
        return StopRule(goal, left, J_arc=0.8 * J_arc, patience=2, progress=0.3)
    rule = StopRule(goal, left, grid_share=0.5)
    is_bound_by_space = first.route.system.spatial_share and settings.accuracy
    if (settings.free and not is_bound_by_space) or isinstance(problem.scheme, OnElements):
        # Parameters are more sensitive than the defect, and an exact step gains many digits.
        rule = replace(rule, misfit=PARAMETER_DIGITS * 0.01 * goal, grid_share=0.05)
    if isinstance(problem.scheme, OnElements):  # stretching finds a little to gain for ever
        rule = replace(rule, patience=8, progress=0.1)
        rule = replace(rule, is_exact=first.phase == Phase.CLOSE and has_exact_steps(problem))
    if first.phase == Phase.ROUGH and first.curve.resolution:
        rule = replace(rule, misfit=np.maximum(rule.misfit, _FIRST_MISFIT))
    return replace(rule, patience=6, progress=0.2) if first.is_impatient else rule
