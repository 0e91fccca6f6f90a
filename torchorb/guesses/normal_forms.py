"""The small loops that are born at a Bogdanov-Takens point.

On the centre manifold, w'' = β₁ + β₂ w' + a w² + b w w' (Kuznetsov, Elements of Applied Bifurcation
Theory, section 8.4). To leading order its loop lies 6 ε² sech²(ε t) / a behind a saddle whose two
small eigenvalues have the product -4 ε² and the sum 24 b ε² / (7 a). Solving for the saddle with
those eigenvalues gives the parameters, with no need of the map from them to β.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.routes import Route
from torchorb.equations.base import System, VectorField, named
from torchorb.errors import InputError
from torchorb.guesses.base import Guess
from torchorb.guesses.samples import Samples, through_samples
from torchorb.solvers.folds import FoldModel
from torchorb.spaces.base import Resolved

MAX_SIZE = 64  # components; the normal form needs dense second derivatives
_MISFIT = 0.3  # of the top speed, which the leading order may leave
_DEGENERATE = 1e-6  # of the second derivative: a smaller coefficient counts as zero
_SIZES, _SHRINKING = 40, 0.6  # loops that are tried, each smaller than the last by this factor


@dataclass(frozen=True)
class BogdanovTakens:
    """`point` holds the coordinates of the state, and then the values of the two parameters."""

    system: System
    field: VectorField
    names: tuple[str, str]
    point: np.ndarray

    @classmethod
    def near(cls, system: System, state: Resolved, names: tuple[str, str]) -> "BogdanovTakens":
        if state.resolution or not 2 <= system.field().size <= MAX_SIZE:
            raise InputError(f"a Bogdanov-Takens start needs an ODE of 2 to {MAX_SIZE} components")
        field = system.field()
        given = np.r_[field.adopt(state).numpy(), [system.parameters[name] for name in names]]
        point = cls(system, field, names, given).with_eigenvalues(0, 0)
        if point is None:
            raise InputError(
                "no Bogdanov-Takens point (a double zero eigenvalue) was found near that state, "
                f"varying {' and '.join(names)}; give closer values with --from and -p"
            )
        return cls(system, field, names, point)

    @property
    def parameters(self) -> dict[str, float]:
        return self._system_at(self.point).parameters

    def _system_at(self, point: np.ndarray) -> System:
        return self.system.with_parameters(**dict(zip(self.names, point[-2:], strict=True)))

    def _at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f and its Jacobian."""
        x, free = (
            torch.tensor(point[:-2])[None, None],
            named(self.names, torch.tensor(point[None, -2:])),
        )
        jacobian = self.field.jacobian(x, self.field.size, free)
        return self.field.rhs(x, free)[0, 0].numpy(), jacobian[0, 0].nan_to_num(0, 0, 0).numpy()

    def _model(self, point: np.ndarray, left: np.ndarray, right: np.ndarray) -> FoldModel:
        points = torch.tensor(point).expand(len(left), -1)
        return FoldModel.between(
            self.field, self.names, points, torch.tensor(left), torch.tensor(right)
        )

    def _equations(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f, then the sum and product of the two least eigenvalues; and their derivatives."""
        f, jacobian = self._at(point)
        left, right = _slow_plane(jacobian)
        block, model = (
            left @ jacobian @ right.T,
            self._model(point, left[[0, 0, 1, 1]], right[[0, 1, 0, 1]]),
        )
        slopes = torch.cat([model.in_state, model.in_parameters], dim=-1).numpy()
        (p, q), (r, s) = block
        rows = np.array([[1, 0, 0, 1], [s, -r, -q, p]]) @ slopes[:, -1]
        return np.r_[f, p + s, p * s - q * r], np.vstack([slopes[0, :-1], rows])

    def with_eigenvalues(self, total: float, product: float) -> np.ndarray | None:
        """The equilibrium nearby whose two least eigenvalues have this sum and product."""
        from scipy.optimize import root

        wanted = np.r_[np.zeros(self.field.size), total, product]
        try:
            # Newton's own measure of the misses does not depend on any units.
            inverse = np.linalg.inv(self._equations(self.point)[1])

            def misses(move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                values, slopes = self._equations(self.point + move)
                return inverse @ (values - wanted), inverse @ slopes

            # MINPACK would take its first step's size from a start that may be nearly zero.
            move = root(misses, 0 * self.point, jac=True, method="lm", tol=1e-13).x
            left, size = np.linalg.solve(*misses(move)[::-1]), abs(np.r_[move, self.point]).max()
            return self.point + move if abs(left).max() <= 1e-9 * size else None
        except np.linalg.LinAlgError:
            return None

    def normal_form(self) -> tuple[np.ndarray, float, float]:
        """The rows q₀ and q₁, with A q₀ = 0 and A q₁ = q₀; and a and b."""
        jacobian = self._at(self.point)[1]
        left, sizes, right = np.linalg.svd(jacobian)
        q0, p1 = right[-1], left[:, -1]
        inverse = right[:-1].T / np.maximum(sizes[:-1], 1e-300) @ left[:, :-1].T
        q1 = inverse @ q0
        p1 = p1 / (p1 @ q1)
        p0 = inverse.T @ p1
        p0 = p0 - (p0 @ q1) * p1
        model = self._model(self.point, np.array([p0, p1]), np.array([q0, q0]))
        first, second = model.in_state[:, -1].numpy()
        a, b = second @ q0 / 2, first @ q0 + second @ q1
        if not abs(a) > _DEGENERATE * np.linalg.norm(second) > _DEGENERATE**2:
            raise InputError(
                "that Bogdanov-Takens point is degenerate (no quadratic term, as under a "
                "symmetry); find a loop near it with `connect`, and continue that"
            )
        return np.array([q0, q1]), a, b

    def loops(self) -> Iterator[Guess]:
        """Ever smaller ones, from the largest that the leading order describes."""
        vectors, a, b = self.normal_form()
        phases = np.linspace(-8, 8, 161)
        bump = 1 / np.cosh(phases) ** 2
        largest = float(np.linalg.norm(self._at(self.point)[1], 2))
        largest = min(largest, 0.3 * abs(a / b)) if b else largest
        for epsilon in largest * _SHRINKING ** np.arange(_SIZES):
            point = self.with_eigenvalues(24 / 7 * b / a * epsilon**2, -4 * epsilon**2)
            if point is None:
                continue
            shape = np.c_[-bump, 2 * epsilon * bump * np.tanh(phases)] * 6 * epsilon**2 / a
            x, times = torch.tensor(point[:-2] + shape @ vectors), phases / epsilon
            system = self._system_at(point)
            if _misfit(system, times, x, vectors * [[1], [epsilon]]) < _MISFIT:
                saddle = Equilibrium.at(
                    system, self.field.states(torch.tensor(point[:-2])), "saddle"
                )
                samples = Samples(times, self.field.unpack(x), ())
                yield through_samples(Route(saddle, saddle, ()), samples)


def _slow_plane(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dual pairs of rows that span the left and right spaces of the two least eigenvalues."""
    values, identity = np.linalg.eigvals(jacobian), np.eye(len(jacobian))
    first, second = values[abs(values).argsort()[:2]]
    left, _, right = np.linalg.svd(
        ((jacobian - first * identity) @ (jacobian - second * identity)).real
    )
    return np.linalg.solve(left[:, -2:].T @ right[-2:].T, left[:, -2:].T), right[-2:]


def _misfit(system: System, times: np.ndarray, x: Tensor, plane: np.ndarray) -> float:
    """The residual in the coordinates of a plane, over the top speed; faster directions relax."""
    field, velocity = system.field(), np.gradient(x.numpy(), times, axis=0)
    residual = field.rhs(x[None])[0].numpy() - velocity
    slow = _slow_plane(field.jacobian(x[None, :1], field.size)[0, 0].numpy())[0].T
    measure = slow @ np.linalg.pinv(plane @ slow)
    return float(abs(residual @ measure).max() / abs(velocity @ measure).max())
