"""Equilibria: batched adjoint descent and Levenberg-Marquardt on |f(u)|²."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Elimination, Free, VectorField, named
from torchorb.linalg.cg import Operator
from torchorb.linalg.tridiagonal import inverse_root
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import Batched, per_member, squared_norm
from torchorb.solvers.driver import StopRule, run
from torchorb.solvers.levenberg import Damped, LevenbergMarquardt, Model, Rows
from torchorb.solvers.root_error import SOLVED, root_error
from torchorb.solvers.schemes.preconditioners import (
    after_elimination,
    column_squares,
    joined,
    rough_inverse,
)

DENSE_SIZE = 512
"""Up to this many coordinates the preconditioner is the exact inverse."""
_BESIDE_ELIMINATION = 128  # for one state, iterations cost less than a larger block would
_SAMPLES = 8  # random products that estimate the diagonal of AᵀA
_PASSES = 3  # of polishing, each in the scales of the state that the last one reached
_RIDGE = 1e-12  # keeps AᵀA definite along a line of equilibria
_ROUNDING = 1e-12  # below this error, a step that does not halve it has met rounding


@dataclass(frozen=True)
class Steady(Batched):
    """States (batch, 1, size), with the row and column scales that make A of order one."""

    x: Tensor
    values: Tensor
    rows: Tensor
    columns: Tensor
    residual: Tensor
    cost: Tensor
    size: Tensor
    """The square of the state with which the solve began, in the units of the columns."""

    def error(self) -> Tensor:
        """The residual, relative to the larger of that state and this one."""
        larger = torch.maximum(self.size, squared_norm(self.x / self.columns))
        return (self.cost / larger.clamp_min(1e-300)).sqrt()


class SteadyProblem:
    """Minimise |rows * f(x)|² over steps x + columns * z."""

    def __init__(self, field: VectorField, free: tuple[str, ...] = ()) -> None:
        self.field, self.free = field, free
        is_eliminated = field.eliminates and field.size > DENSE_SIZE
        self.coupled = _BESIDE_ELIMINATION if is_eliminated else min(field.size, DENSE_SIZE)

    def at(self, x: Tensor, values: Tensor | None = None) -> Steady:
        values = x.new_empty(len(x), 0) if values is None else values
        rows, columns = self.field.balance(x, named(self.free, values))
        residual = rows * self.field.rhs(x, named(self.free, values))
        size = squared_norm(x / columns)
        return Steady(x, values, rows, columns, residual, squared_norm(residual), size)

    def moved(self, point: Steady, step: Tensor) -> Steady:
        x = torch.addcmul(point.x, point.columns, step.view_as(point.x))
        residual = point.rows * self.field.rhs(x, named(self.free, point.values))
        return replace(point, x=x, residual=residual, cost=squared_norm(residual))

    def start(self, start: Steady) -> Steady:
        return start

    found = start

    def work(self, point: Steady) -> int:
        return len(point.x) * self.coupled**2 // 4

    def measures(self, point: Steady) -> Tensor:
        """A state has no mesh and no tails, and a length that never changes."""
        error, zero, root = point.error(), torch.zeros_like(point.cost), point.cost.sqrt()
        return torch.stack([root, zero, error, zero, zero, zero + 1, root], dim=1)

    def linearize(self, point: Steady) -> Linearization:
        raw = self.field.linearize(point.x, named(self.free, point.values))
        return Linearization(
            lambda z: point.rows * raw.tangent(point.columns * z),
            lambda r: point.columns * raw.adjoint(point.rows * r),
        )

    def _preconditioner(
        self, point: Steady, damping: Tensor, root: Tensor, others: Elimination | None
    ) -> Operator:
        """For (batch, 1, size) rows. A field that gives `others` has columns of unit scale."""
        field, count, free = self.field, self.coupled, named(self.free, point.values)

        def leading(r: Tensor) -> Tensor:
            return r @ root.mT @ root

        if count == field.size:
            return leading
        if others:
            return after_elimination(leading, others, point.rows[..., count:] ** 2)
        copies = point.x.expand(-1, _SAMPLES, -1)
        adjoint, rates = field.linearize(copies, free).adjoint, field.rates(copies, free)
        squares = column_squares(adjoint, rates, copies) * (point.rows * point.columns) ** 2
        gain = 1 / (squares + per_member(damping))[..., count:]
        return joined(leading, lambda r: gain * r, count, None)

    def model(self, point: Steady, damping: Tensor) -> Model:
        count, free = self.coupled, named(self.free, point.values)
        blocks = self.field.jacobian(point.x, count, free)[:, 0]
        is_eliminated = self.field.eliminates and count < self.field.size
        others = self.field.elimination(point.x, count, free) if is_eliminated else None
        blocks = blocks + others.feedback[:, 0] if others else blocks
        blocks = point.rows.mT[:, :count] * blocks * point.columns[..., :count]
        gram = blocks.mT @ blocks
        gram.diagonal(dim1=-2, dim2=-1).add_(damping[:, None])
        root = inverse_root(gram)
        inverse = self._preconditioner(point, damping, root, others)
        if count == self.field.size:
            scaled = Linearization(lambda z: z @ blocks.mT, lambda r: r @ blocks)
        else:
            scaled = self.linearize(point)

        def normal(z: Tensor) -> Tensor:
            return scaled.adjoint(scaled.tangent(z[:, None]))[:, 0] + damping[:, None] * z

        def precondition(r: Tensor) -> Tensor:
            return inverse(r[:, None])[:, 0]

        def downhill(at: Steady) -> Tensor:
            return -scaled.adjoint(at.residual)[:, 0]

        def fitted(r: Tensor, centre: Tensor) -> Tensor:
            return (r @ blocks + per_member(damping) * centre) @ root.mT @ root

        moved, rows = partial(self.moved, point), None
        if others:
            guess = rough_inverse(fitted, others, point.rows[..., count:])
            rows = Rows(
                lambda z: scaled.tangent(z[:, None])[:, 0],
                lambda z: z[:, :count],
                lambda r, centre: guess(r[:, None], centre),
                lambda at: at.residual[:, 0],
            )
        return Model(
            point, damping, downhill(point), normal, precondition, moved, 0.0, downhill, rows
        )

    def response(self, x: Tensor, values: Tensor) -> Operator:
        """Maps a forcing, (batch, 1, size), to the smallest dx with A dx + forcing = 0."""
        if self.coupled == self.field.size:
            blocks = self.field.jacobian(x, self.coupled, named(self.free, values))
            rows, columns = self.field.balance(x, named(self.free, values), blocks)
            scaled = rows.mT * blocks[:, 0] * columns
            gram = scaled.mT @ scaled
            gram.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
            root = inverse_root(gram)
            return lambda forcing: -columns * ((rows * forcing) @ scaled @ root.mT @ root)
        point = self.at(x, values)
        model = self.model(point, torch.full_like(point.cost, _RIDGE))
        adjoint, method = self.linearize(point).adjoint, LevenbergMarquardt(0.0, None, 500)

        def respond(forcing: Tensor) -> Tensor:
            residual = point.rows * forcing
            if model.rows:
                step, _ = method.fit(model.rows, model.damping, residual[:, 0], 0 * x[:, 0], 1e-6)
            else:
                step, _ = method.solve(model, -adjoint(residual)[:, 0], 1e-8)
            return point.columns * step[:, None]

        return respond


def descend(field: VectorField, x: Tensor, steps: int) -> Tensor:
    """Adjoint descent dx/dτ = -Aᵀ W f(x) (Farazmand 2016), with a step size for each member."""
    problem = SteadyProblem(field)
    point = problem.at(x)
    size = torch.full_like(point.cost, 0.1)
    for _ in range(steps):
        gradient = problem.linearize(point).adjoint(point.residual)
        trial = problem.moved(point, -per_member(size) * gradient)
        better = trial.cost < point.cost
        point, size = trial.where(better, point), size * torch.where(better, 1.3, 0.4)
    return point.x


@dataclass(frozen=True)
class _Polishing(LevenbergMarquardt):
    interval = 1

    def advance(self, problem: SteadyProblem, state: Damped[Steady]) -> Damped[Steady]:
        return self.step(problem, state)

    def controls(self, problem: SteadyProblem, state: Damped[Steady]) -> Tensor:
        return torch.stack([state.damping, state.work, state.promise, state.point.error()], dim=1)


def polish(
    field: VectorField,
    x: Tensor,
    free: Free = FIXED,
    steps: int = 30,
    damping: float = 1e-6,
    enough: float = 3e-16,
) -> Tensor:
    """Newton-type steps from (batch, 1, size) states. Whether they reach a root is not judged."""
    problem = SteadyProblem(field, tuple(free))
    point = problem.at(x, torch.stack(list(free.values()), dim=1) if free else None)
    going, x = (point.cost > enough**2 * point.size).nonzero()[:, 0], x.clone()  # host read
    if len(going):
        method = _Polishing(damping, 1e-3, 600, least_damping=1e-13)
        rule = StopRule(
            enough, steps, least_gap=_ROUNDING, patience=8, progress=0.05, least_promise=0
        )
        x[going] = run(problem, method, point.select(going), rule).found.x
    return x


def _trivial_radii(field: VectorField, x: Tensor, free: Free) -> Tensor:
    """If zero is a member's root, within what distance of it states differ by rounding; else -1.

    Zero has no size, so it is given the distance, at most one, over which the Jacobian holds.
    """
    zero = torch.zeros_like(x if free else x[:1])
    f = field.rhs(zero, free)
    if not f.any():  # host read
        return x.new_zeros(len(x))
    rows, columns = field.balance(zero, free)
    rounding = columns * (rows * f).abs().amax(-1, keepdim=True)
    step = rounding / (0.1 * SOLVED)
    here, there = (rows * field.linearize(at, free).tangent(step) for at in (zero, step))
    is_linear = (there - here).norm(dim=(1, 2)) < 0.1 * here.norm(dim=(1, 2))
    radii = (100 * rounding.norm(dim=(1, 2))).where(is_linear & (step.amax((1, 2)) <= 1), -1)
    return radii.where(f.any(-1)[:, 0], 0).expand(len(x))


def roots_near(
    field: VectorField, x: Tensor, steps: int = 30, damping: float = 1e-6, free: Free = FIXED
) -> tuple[Tensor, Tensor]:
    """Polish (batch, 1, size) states; return them, and which are equilibria.

    Scales from a distant start say nothing about the end, so a state that has moved far is polished
    again in its own.
    """
    first, radii = x.norm(dim=(1, 2)), _trivial_radii(field, x, free)
    is_root = first <= radii
    x = x * ~per_member(is_root)
    going = (~is_root).nonzero()[:, 0]
    for _ in range(_PASSES):
        if not len(going):  # host read
            break
        before, own = x[going], {name: values[going] for name, values in free.items()}
        after = polish(field, before, own, steps=steps, damping=damping)
        error, size = root_error(field, after, own), after.norm(dim=(1, 2))
        # A state on its way to zero is never a root relative to its own size.
        has_shrunk = (size < 1e-6 * first[going]) & (error >= SOLVED)
        is_zero = (size <= radii[going]) | (has_shrunk & (radii[going] >= 0))
        found = is_zero | (error < SOLVED)
        x[going], is_root[going] = after * ~per_member(is_zero), found
        has_moved = (after - before).norm(dim=(1, 2)) > size
        going = going[~found & (has_moved | (error < 1e-4))]
    return x, is_root
