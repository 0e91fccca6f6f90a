"""The hand-written alternatives for Kuramoto-Sivashinsky orbits: solve_bvp, and shooting.

Both work on sine coefficients with analytic Jacobians, stop at a distance from each equilibrium
and add the rest of the arc length from the linearised flow. Neither uses torchorb.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp, trapezoid
from scipy.optimize import brentq

Path = Callable[[np.ndarray], np.ndarray]


class SineModel:
    """The Galerkin equation for `modes` sine coefficients; states are columns."""

    def __init__(self, modes: int, length: float = 22.0) -> None:
        self.length = length
        self.modes, k = modes, np.arange(1, modes + 1)
        self.q = 2 * np.pi / length * k
        self.growth = self.q**2 - self.q**4
        points = 3 * modes // 2 + 1
        phase = np.pi * np.outer(np.arange(points) + 0.5, k) / points
        self.to_grid, self.from_square = np.sin(phase), self.q[:, None] * np.cos(phase).T / points
        self.minus, self.plus = k[None] - k[:, None], k[None] + k[:, None]

    def f(self, b: np.ndarray) -> np.ndarray:
        return (self.growth * b.T).T + self.from_square @ (self.to_grid @ b) ** 2

    def jacobian(self, b: np.ndarray) -> np.ndarray:
        """(modes, count) -> (modes, modes, count)."""
        padded = np.concatenate([0 * b[:1], b, 0 * b, -b[::-1]])
        blocks = (padded[self.minus] + padded[self.plus]) * self.q[:, None, None] / 2
        blocks[np.diag_indices(self.modes)] += self.growth[:, None]
        return blocks


@dataclass
class End:
    model: SineModel
    rough: np.ndarray

    @cached_property
    def state(self) -> np.ndarray:
        b = np.r_[self.rough, np.zeros(self.model.modes)][: self.model.modes, None]
        for _ in range(4):
            b = b - np.linalg.solve(self.model.jacobian(b)[..., 0], self.model.f(b))
        return b[:, 0]

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(self.model.jacobian(self.state[:, None])[..., 0])
        return values, vectors, np.linalg.inv(vectors)

    def components(self, sign: int) -> np.ndarray:
        """Real rows that measure the unstable (+1) or the stable (-1) part of a deviation."""
        values, _, left = self.eigen
        return np.where((values.imag >= 0)[:, None], left.real, left.imag)[sign * values.real > 0]

    def tail(self, b: np.ndarray, sign: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States and velocities of the linear flow through b, on one of its two manifolds."""
        values, vectors, left = self.eigen
        kept = sign * values.real > 0
        sizes = (left @ (b - self.state))[kept, None] * np.exp(values[kept, None] * times)
        velocities = (vectors[:, kept] @ (values[kept, None] * sizes)).real
        return self.state[:, None] + (vectors[:, kept] @ sizes).real, velocities


@dataclass
class Piece:
    """The computed part of an orbit."""

    origin: End
    destination: End
    mesh: np.ndarray
    path: Path
    slope: Path

    def accuracy(self) -> tuple[float, float]:
        """The defect, against twice the modes and with the tails included, and the arc length."""
        times = np.interp(
            np.arange(0, len(self.mesh) - 0.99, 0.2), np.arange(len(self.mesh)), self.mesh
        )
        states, later = self.path(times), np.linspace(0, 200, 4001)
        parts = [
            (later, *self.origin.tail(states[:, 0], 1, -later)),
            (times, states, self.slope(times)),
            (later, *self.destination.tail(states[:, -1], -1, later)),
        ]
        full = SineModel(2 * len(states), self.origin.model.length)
        errors, speeds, length = [], [], 0.0
        for clock, b, velocity in parts:
            error = full.f(np.vstack([b, 0 * b])) - np.vstack([velocity, 0 * b])
            errors.append(np.linalg.norm(error, axis=0).max())
            speeds.append(np.linalg.norm(velocity, axis=0).max())
            length += trapezoid(np.linalg.norm(velocity, axis=0), clock)
        return max(errors) / max(speeds), length * np.sqrt(full.length / 2)


def _collocate(first: End, last: End, mesh: np.ndarray, guess: Path, tol: float) -> Piece:
    """Projection boundary conditions, and an integral phase condition as one more unknown."""
    model, n = first.model, first.model.modes
    leaving, arriving = first.components(-1), last.components(1)

    def reference(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return guess(t)[:4], (guess(t + 0.05)[:4] - guess(t - 0.05)[:4]) / 0.1

    def f(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        near, slope = reference(t)
        return np.vstack([model.f(y[:n]), 1e-3 * ((y[:4] - near) * slope).sum(0)])

    def jacobian(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        blocks = np.zeros((n + 1, n + 1, len(t)))
        blocks[:n, :n], blocks[n, :4] = model.jacobian(y[:n]), 1e-3 * reference(t)[1]
        return blocks

    left, right = np.zeros((2, n + 1, n + 1))
    left[: len(leaving), :n], right[len(leaving) : n - 1, :n] = leaving, arriving
    left[n - 1, n] = right[n, n] = 1
    offset = left[:, :n] @ first.state + right[:, :n] @ last.state
    start = np.zeros((n + 1, len(mesh)))
    known = guess(mesh)[:n]
    start[: len(known)] = known
    solved = solve_bvp(
        f, lambda a, b: left @ a + right @ b - offset, mesh, start, fun_jac=jacobian,
        bc_jac=lambda a, b: (left, right), tol=tol, max_nodes=6000,
    )  # fmt: skip
    if not solved.success:
        raise ArithmeticError(solved.message)
    return Piece(first, last, solved.x, lambda t: solved.sol(t)[:n], lambda t: solved.sol(t, 1)[:n])


@dataclass(frozen=True)
class BvpSettings:
    modes: int
    distance: float
    """How near the equilibria the interval ends."""
    tol: float
    coarse_modes: int
    coarse_span: float
    mesh_tol: float
    """The tolerance to which the few-mode model shapes the mesh for the full one."""


def by_collocation(origin: np.ndarray, destination: np.ndarray, settings: BvpSettings) -> Piece:
    """From the tanh guess: few modes on a short interval, then the final mesh, then all modes."""
    few = SineModel(settings.coarse_modes)
    first, last, span = End(few, origin), End(few, destination), settings.coarse_span

    def blend(t: np.ndarray) -> np.ndarray:
        return first.state[:, None] + np.outer(last.state - first.state, (1 + np.tanh(t / 4)) / 2)

    rough = _collocate(first, last, np.linspace(-span, span, 61), blend, 1e-2)
    ends = rough.path(np.array([-span, span]))

    def extended(t: np.ndarray) -> np.ndarray:
        states = rough.path(t.clip(-span, span))
        states[:, t < -span] = first.tail(ends[:, 0], 1, t[t < -span] + span)[0]
        states[:, t > span] = last.tail(ends[:, 1], -1, t[t > span] - span)[0]
        return states

    times = np.arange(-250.0, 250.0)
    gaps = [np.linalg.norm(extended(times) - end.state[:, None], axis=0) for end in (first, last)]
    away = times[np.minimum(*gaps) > settings.distance]
    meshed = _collocate(first, last, np.arange(away[0], away[-1] + 1), extended, settings.mesh_tol)
    full = SineModel(settings.modes)
    return _collocate(
        End(full, origin), End(full, destination), meshed.mesh, meshed.path, settings.tol
    )


def by_warm_starts(
    origin: np.ndarray, destination: np.ndarray, settings: BvpSettings, lengths: np.ndarray
) -> list[Piece]:
    """For lengths from 22 on, each from the orbit and the mesh before it."""
    pieces = [by_collocation(origin, destination, settings)]
    for length in lengths[1:]:
        model, last = SineModel(settings.modes, length), pieces[-1]
        ends = End(model, last.origin.state), End(model, last.destination.state)
        pieces.append(_collocate(*ends, last.mesh, last.path, settings.tol))
    return pieces


def by_shooting(
    origin: np.ndarray, destination: np.ndarray, modes: int, distance: float, rtol: float
) -> Piece:
    """Integrate along a one-dimensional unstable manifold, or bisect on a two-dimensional one.

    The defect of the result is the integrator's business; only its arc length is checked.
    """
    model = SineModel(modes)
    first, last = End(model, origin), End(model, destination)
    values, vectors, _ = first.eigen
    leading = vectors[:, values.real.argmax()]

    def arrival(_: float, b: np.ndarray) -> float:
        return float(np.linalg.norm(b - last.state)) - target

    def fly(angle: float, accuracy: float, until: float = 250) -> tuple[float, Piece]:
        start = first.state + distance * (leading * np.exp(1j * angle)).real
        run = solve_ivp(
            lambda _, b: model.f(b), (0, until), start, "LSODA", events=arrival, dense_output=True,
            jac=lambda _, b: model.jacobian(b[:, None])[..., 0], rtol=accuracy, atol=accuracy / 100,
        )  # fmt: skip
        gaps = np.linalg.norm(run.y - last.state[:, None], axis=0)
        mesh = run.t[: gaps.argmin() + 1]
        return gaps.min(), Piece(first, last, mesh, run.sol, lambda t: model.f(run.sol(t)))

    arrival.terminal, target = True, distance
    if (values.real > 0).sum() == 1:
        return fly(np.pi * (leading.real @ (last.state - first.state) < 0), rtol)[1]

    def miss(piece: Piece) -> float:
        return float(last.components(1)[0] @ (piece.path(piece.mesh[-1]) - last.state))

    # One turn of the spiral covers the whole manifold. Bracket a change of side near the target.
    target, angles = 0.3, np.linspace(0, 2 * np.pi, 13)
    scan = [fly(angle, 1e-5, 130) for angle in angles]
    brackets = [i for i in range(12) if miss(scan[i][1]) * miss(scan[i + 1][1]) < 0]
    i = min(brackets, key=lambda i: min(scan[i][0], scan[i + 1][0]))
    target, low, high = 0.01, angles[i], angles[i + 1]
    until = max(scan[i][1].mesh[-1], scan[i + 1][1].mesh[-1]) + 25
    angle = brentq(lambda a: miss(fly(a, rtol, until)[1]), low, high, xtol=1e-7)
    target = distance
    return fly(angle, rtol, until)[1]
