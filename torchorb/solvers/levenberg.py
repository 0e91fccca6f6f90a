"""Matrix-free Levenberg-Marquardt steps for a batch of least-squares problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchorb.linalg.cg import Operator, conjugate_gradients, dot
from torchorb.linalg.gmres import least_squares
from torchorb.runtime.batched import Batched

Point = TypeVar("Point", bound=Batched)
_GOOD_GAIN, _HOPELESS_GAIN = 0.6, -100.0  # the fall in cost, over that which the model expected
_TELLING = 0.03  # of the expected fall: a smaller μ |z|² would give the same step again
_SHARES = (0.5, 0.25)  # of a refused step; if these fail too, its direction is wrong


class Rows(NamedTuple):
    """L itself, on flat steps and rows, where a rough inverse of it is known."""

    apply: Operator
    damped: Operator
    """The part of a step that μ holds back."""
    guess: Callable[[Tensor, Tensor], Tensor]
    """(b, c) -> roughly the z with the least |L z - b|² + μ |damped(z) - c|²."""
    at: Callable[[Any], Tensor]
    """The weighted residual of a point."""


class Model(NamedTuple):
    """The damped normal equations (LᵀL + μ) z = -Lᵀr at a point, for flat steps z."""

    point: Any
    """With its `cost` in the weights that this model uses."""
    damping: Tensor
    """μ, in the units of LᵀL."""
    downhill: Tensor
    normal: Operator
    precondition: Operator
    moved: Callable[[Tensor], Any]
    """The point, with its `cost`, that a step leads to."""
    bonus: Tensor | float = 0.0
    """The fall in cost that `moved` brings even without a step."""
    downhill_at: Callable[[Any], Tensor] | None = None
    """-Lᵀr with the residual of another point, where steps may be corrected."""
    rows: Rows | None = None
    """If there are these, steps come from them and not from the normal equations."""
    damped: Operator = lambda step: step
    """The part of a step that μ holds back, in the normal equations."""


class Trial(NamedTuple):
    point: Any
    expected: Tensor
    """The fall in cost."""
    work: Tensor
    step: Tensor
    is_shortened: Tensor | None = None


class LeastSquares(Protocol):
    def model(self, point: Any, damping: Tensor) -> Model: ...


@dataclass(frozen=True)
class Damped(Batched, Generic[Point]):
    point: Point
    damping: Tensor
    promise: Tensor
    """The share of the cost that the last model expected to remove."""
    work: Tensor
    """Iterations of the linear solver so far."""


@dataclass(frozen=True)
class LevenbergMarquardt:
    """Step control. `damping` is the first value of μ, and `least_damping` its floor."""

    damping: float
    cg_tolerance: float | None = 0.1
    cg_iterations: int = 200
    least_damping: float = 1e-15
    corrects: bool = True
    leaps: bool = False
    """Whether a refused step raises μ at once to where it matters, as dear steps should."""

    @property
    def backtracks(self) -> bool:
        """Whether a corrected step that is still refused is tried at shorter lengths."""
        return False

    def start(self, point: Any) -> Damped[Any]:
        ones = torch.ones_like(point.cost)
        return Damped(point, self.damping * ones, ones, 0 * ones)

    def solve(self, model: Model, right: Tensor, tolerance: Any) -> tuple[Tensor, Tensor]:
        return conjugate_gradients(
            model.normal, model.precondition, right, tolerance, self.cg_iterations
        )

    def fit(
        self, rows: Rows, damping: Tensor, residual: Tensor, taken: Tensor, tolerance: Any
    ) -> tuple[Tensor, Tensor]:
        """The step against a residual, after a step that is already `taken`."""
        root, count = damping.sqrt().clamp_min(1e-100)[:, None], residual.shape[1]
        return least_squares(
            lambda z: torch.cat([rows.apply(z), root * rows.damped(z)], dim=1),
            lambda v: rows.guess(v[:, :count], v[:, count:] / root),
            -torch.cat([residual, root * rows.damped(taken)], dim=1),
            tolerance,
            self.cg_iterations,
        )

    def attempt(self, model: Model, tolerance: float | Tensor | None) -> Trial:
        if rows := model.rows:
            residual, none = rows.at(model.point), torch.zeros_like(model.downhill)
            step, work = self.fit(rows, model.damping, residual, none, tolerance)
            change = rows.apply(step)
            return Trial(model.moved(step), -dot(change, change + 2 * residual)[:, 0], work, step)
        step, work = self.solve(model, model.downhill, tolerance)
        # Exact for any CG iterate, since CG leaves a remainder orthogonal to it.
        expected = dot(step, model.downhill + model.damping[:, None] * model.damped(step))[:, 0]
        return Trial(model.moved(step), expected + model.bonus, work, step)

    def _corrected(self, model: Model, trial: Trial) -> Trial:
        """In a curved valley a straight step climbs the wall. The same model then undoes the part
        of the residual that it did not foresee, which is of second order in the step (geodesic
        acceleration; Transtrum and Sethna 2012). The path t step + t² bend follows the valley's
        floor, and a point on it costs no further solve.
        """
        if model.downhill_at is None or self.cg_tolerance is None or not self.corrects:
            return trial
        gain = (model.point.cost - trial.point.cost) / trial.expected
        is_poor = (gain < _GOOD_GAIN) & (gain > _HOPELESS_GAIN)
        if not is_poor.any():  # host read
            return trial
        # A path is only as good as its bend, which must then be as exact as the step.
        is_due, tolerance = is_poor[:, None], (1 if self.backtracks else 2) * self.cg_tolerance
        if rows := model.rows:
            residual, taken = rows.at(trial.point).where(is_due, 0), trial.step.where(is_due, 0)
            bend, work = self.fit(rows, model.damping, residual, taken, tolerance)
        else:
            held = model.damping[:, None] * model.damped(trial.step)
            right = model.downhill_at(trial.point) - held
            bend, work = self.solve(model, right.where(is_due, 0), tolerance)
        bent = model.moved(trial.step + bend)
        point = bent.where(is_poor & (bent.cost < trial.point.cost), trial.point)
        is_shortened = is_poor & ~(point.cost < model.point.cost) if self.backtracks else None
        for share in _SHARES if self.backtracks else ():
            is_refused = is_poor & ~(point.cost < model.point.cost)
            if not is_refused.any():  # host read
                break
            point = model.moved(share * trial.step + share**2 * bend).where(is_refused, point)
        return trial._replace(point=point, work=trial.work + work, is_shortened=is_shortened)

    def step(self, problem: LeastSquares, state: Damped[Any]) -> Damped[Any]:
        model = problem.model(state.point, state.damping)
        tried = self._corrected(model, self.attempt(model, self.cg_tolerance))
        trial, expected, work, step, is_shortened = tried
        point = model.point
        gain = ((point.cost - trial.cost) / expected).nan_to_num(-1.0)
        factor = torch.full_like(gain, 8.0)
        for threshold, change in ((0.0, 2.0), (0.25, 0.7), (_GOOD_GAIN, 0.15)):
            factor = torch.where(gain > threshold, change, factor)
        if is_shortened is not None:  # whatever it gained, the whole step was too long
            factor = factor.where(~is_shortened, factor.clamp_min(4.0))
        if self.leaps:
            held = model.rows.damped(step) if model.rows else step
            telling = _TELLING * expected / (model.damping * dot(held, held)[:, 0])
            factor = factor.where(gain > 0, factor.maximum(telling.nan_to_num(0, 0, 0)))
        return Damped(
            trial.where(gain > 0, point),
            (state.damping * factor).clamp_min(self.least_damping),
            expected / point.cost,
            state.work + work,
        )
