"""Matrix-free Levenberg-Marquardt steps for a batch of least-squares problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchorb.linalg.cg import Operator, conjugate_gradients, dot
from torchorb.runtime.batched import Batched

Point = TypeVar("Point", bound=Batched)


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


class LeastSquares(Protocol):
    def model(self, point: Any, damping: Tensor) -> Model: ...


@dataclass(frozen=True)
class Damped(Batched, Generic[Point]):
    point: Point
    damping: Tensor
    promise: Tensor
    """The share of the cost that the last model expected to remove."""
    work: Tensor
    """Conjugate-gradient iterations so far."""


@dataclass(frozen=True)
class LevenbergMarquardt:
    """Step control. `damping` is the first value of μ, and `least_damping` its floor."""

    damping: float
    cg_tolerance: float | None = 0.1
    cg_iterations: int = 200
    least_damping: float = 1e-15

    def start(self, point: Any) -> Damped[Any]:
        ones = torch.ones_like(point.cost)
        return Damped(point, self.damping * ones, ones, 0 * ones)

    def attempt(self, model: Model, tolerance: float | Tensor | None) -> tuple[Any, Tensor, Tensor]:
        """The point that the model's step leads to, the fall in cost expected, and the work."""
        step, work = conjugate_gradients(
            model.normal, model.precondition, model.downhill, tolerance, self.cg_iterations
        )
        # Exact for any CG iterate, since CG leaves a remainder orthogonal to it.
        expected = dot(step, torch.addcmul(model.downhill, model.damping[:, None], step))[:, 0]
        return model.moved(step), expected + model.bonus, work

    def step(self, problem: LeastSquares, state: Damped[Any]) -> Damped[Any]:
        model = problem.model(state.point, state.damping)
        point, (trial, expected, work) = model.point, self.attempt(model, self.cg_tolerance)
        gain = ((point.cost - trial.cost) / expected).nan_to_num(-1.0)
        factor = torch.full_like(gain, 8.0)
        for threshold, change in ((0.0, 2.0), (0.25, 0.7), (0.6, 0.15)):
            factor = torch.where(gain > threshold, change, factor)
        return Damped(
            trial.where(gain > 0, point),
            (state.damping * factor).clamp_min(self.least_damping),
            expected / point.cost,
            state.work + work,
        )
