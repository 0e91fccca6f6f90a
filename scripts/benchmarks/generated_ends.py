"""Generated systems whose ends are cycles or waves, or lie in families with a conserved total.

Each adds components to a model of `generated`, in such a way that its orbit stays exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from generated import MODELS, Case, Disguise, Model, model_time
from scipy.optimize import least_squares
from torch import Tensor

import torchorb

_SWELL = 0.3  # the radius of an oscillation is 1 + this times the model's first component
_ENDS = np.array([-np.inf, np.inf])
Exact = Callable[[np.ndarray, Any, float], np.ndarray]
"""Times, an orbit for its grid, and a phase -> the states of the exact orbit."""


@dataclass(frozen=True)
class PhasedCase(Case):
    """Its exact orbits differ in the phase of an oscillation too."""

    with_phase: Exact | None = None
    pace: float = 1.0

    def true_error(self, orbit: torchorb.Orbit) -> float:
        assert self.with_phase is not None
        exact, times = self.with_phase, orbit.s[1:-1]
        states = orbit.at(times).reshape(len(times), -1)
        extent = np.linalg.norm(states - states[0], axis=1).max()

        def gaps(both: np.ndarray, step: int = 1) -> np.ndarray:
            some = exact(times[::step] + both[0] / self.pace, orbit, both[1])
            return (some.reshape(len(some), -1) - states[::step]) / extent

        starts = [np.array([s, a]) for s in np.arange(-30, 30.0) for a in np.arange(0, 6, 0.75)]
        start = min(starts, key=lambda both: np.linalg.norm(gaps(both, 1 + len(times) // 40)))
        fit = least_squares(
            lambda both: gaps(both).ravel(), start, xtol=1e-15, ftol=None, gtol=None
        )
        error = np.linalg.norm(gaps(fit.x), axis=1).max()
        return max(error, abs(orbit.parameters["p"] - self.parameter))


def _oscillation(x: Tensor, dx: Tensor, a: Tensor, b: Tensor, rate: float) -> Tensor:
    """The growth rate of (a, b) that keeps its radius on 1 + _SWELL x, and draws it there."""
    radius = 1 + _SWELL * x
    return _SWELL * dx / radius + rate * (1 - (a * a + b * b) / radius**2)


def _between_cycles(model: Model, flaw: float, start: float, random: np.random.Generator) -> Any:
    """The model beside an oscillator, all disguised."""
    disguise, (turning, rate) = Disguise(random, 2), random.uniform(0.5, 2, 2)
    disguise.ripple[2:] = 0
    own_time = model_time(model, disguise)

    def f(state: Tensor, p: Tensor) -> Tensor:
        x, y, a, b = (u := disguise.inward(state)).unbind(-1)
        dx, dy = model.f(x, y, p, flaw)
        growth = _oscillation(x, dx, a, b, rate)
        parts = [dx, dy, growth * a - turning * b, growth * b + turning * a]
        return disguise.rate(u, torch.stack(parts, dim=-1))

    def states(x: np.ndarray, y: np.ndarray, angles: np.ndarray) -> np.ndarray:
        w = (1 + _SWELL * x) * np.exp(1j * angles)
        return disguise.outward(torch.tensor(np.c_[x, y, w.real, w.imag])).numpy()

    def exact(times: np.ndarray, _: Any, phase: float) -> np.ndarray:
        own = own_time(times)
        return states(*model.orbit(own), turning * own + phase)

    def end(x: float, y: float) -> Any:
        angles = np.linspace(0, 2 * np.pi, 33)
        clock = float(disguise.clock(torch.tensor([x, y, 0, 0])))
        lap = angles / turning / clock, states(x + 0 * angles, y + 0 * angles, angles)
        return _only(torchorb.cycles(system, guess=[lap], guesses=0), "cycle")

    system = torchorb.ODE(f, 4, {"p": start})
    return system, exact, end, disguise.pace


def _between_waves(model: Model, flaw: float, start: float, random: np.random.Generator) -> Any:
    """The model at every point of a ring, beside a pattern that travels."""
    speed, rate = random.uniform(0.3, 1), random.uniform(0.5, 2)

    def linear(grid: Any, p: Tensor) -> tuple[Tensor, ...]:
        pattern = -3 * (1 - grid.k**2) ** 2 - 1j * speed * grid.k
        return -3 * grid.k**2, -3 * grid.k**2, pattern

    def nonlinear(u: tuple[Tensor, ...], grid: Any, p: Tensor) -> tuple[Tensor, ...]:
        x, y, a, b = map(grid.to_physical, (*u, 1j * grid.k * u[2] / (1 + (1 - grid.k**2) ** 2)))
        dx, dy = model.f(x, y, p, flaw)
        return tuple(map(grid.to_spectral, (dx, dy, _oscillation(x, dx, a, b, rate) * a)))

    def states(x: np.ndarray, y: np.ndarray, angles: np.ndarray, points: int) -> np.ndarray:
        wave = np.cos(2 * np.pi * np.arange(points) / points - angles[:, None])
        parts = np.broadcast_arrays(x[:, None], y[:, None], (1 + _SWELL * x[:, None]) * wave)
        return np.stack(parts, axis=1)

    def exact(times: np.ndarray, orbit: Any, phase: float) -> np.ndarray:
        return states(*model.orbit(times), speed * times + phase, orbit.N if orbit else 16)

    def end(x: float, y: float) -> Any:
        (state,) = states(np.array([x]), np.array([y]), np.zeros(1), 16)
        return _only(torchorb.waves(system, guesses=0, starts=[state]), "wave")

    system = torchorb.PDE(linear, nonlinear, 2 * np.pi, {"p": start}, components=3, points=16)
    return system, exact, end, 1.0


def _only(found: list[Any], kind: str) -> Any:
    if len(found) != 1:
        raise torchorb.InputError(f"an exact {kind} led to {len(found)} of them")
    return found[0]


def _with_total(
    model: Model, flaw: float, start: float, random: np.random.Generator, is_declared: bool
) -> Any:
    """A third component conserves a total, which acts like p. Undeclared, the total is linear."""
    disguise, weights = Disguise(random, 1), torch.tensor([*random.uniform(-1, 1, 2), 1.0])
    disguise.shear, level = disguise.shear * is_declared, random.uniform(0.5, 2)
    disguise.ripple[2:] = 0
    own_time = model_time(model, disguise)

    def total(state: Tensor, p: Tensor) -> Tensor:
        return disguise.inward(state) @ weights

    def f(state: Tensor, p: Tensor) -> Tensor:
        u = disguise.inward(state)
        dx, dy = model.f(u[..., 0], u[..., 1], p + (u @ weights - level), flaw)
        return disguise.rate(u, torch.stack([dx, dy, -weights[0] * dx - weights[1] * dy], dim=-1))

    def exact(times: np.ndarray, _: Any) -> np.ndarray:
        own = torch.tensor(np.column_stack(model.orbit(own_time(times))))
        return disguise.outward(torch.column_stack([own, level - own @ weights[:2]])).numpy()

    return torchorb.ODE(f, 3, {"p": start}, integral=total if is_declared else None), exact


def generate_with_other_ends(seed: int) -> Case:
    """Half have a conserved total, and a tenth of the rest are PDEs. Two in five are broken."""
    random = np.random.default_rng([seed, 1])
    has_total, is_field, is_broken = random.random(3) < [0.5, 0.1, 0.4]
    name = (
        "front, speed given"
        if is_broken
        else str(random.choice(["front, speed free", "saddle to node"]))
    )
    model = MODELS[name]
    flaw = is_broken * random.choice([-1, 1]) * 10 ** random.uniform(np.log10(model.least_flaw), -2)
    start = model.parameter * (1 + model.is_free * random.uniform(-0.3, 0.3))
    tol = float(random.choice([1e-4, 1e-6, 1e-6, 1e-8]))
    settings = torchorb.Settings(tol=tol, free=("p",) * model.is_free, device="cpu")
    if has_total:
        system, exact = _with_total(model, flaw, start, random, is_declared=random.random() < 0.5)
        member = torchorb.Member(*exact(_ENDS, None))
        facts = flaw, system, member, settings, model.parameter, exact, model.unstable
        return Case(f"{name}, with a conserved total", *facts)
    build = _between_waves if is_field else _between_cycles
    system, with_phase, end, pace = build(model, flaw, start, random)
    times, slowing = np.linspace(-14, 14, 200) / pace, random.uniform(0.9, 1.1)

    def ends_and_guess() -> torchorb.Member:
        guess = slowing * times, with_phase(times, None, 0.0)
        return torchorb.Member(*map(end, *model.orbit(_ENDS)), guess=guess)

    return PhasedCase(
        f"{name}, between {'waves' if is_field else 'cycles'}",
        flaw,
        system,
        ends_and_guess,
        settings,
        model.parameter,
        lambda times, orbit: with_phase(times, orbit, 0.0),
        model.unstable,
        with_phase,
        pace,
    )
