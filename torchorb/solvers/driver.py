"""Runs a method on a pool of members: finished ones leave and waiting ones take their places."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchorb.runtime.batched import Batched
from torchorb.runtime.memory import is_out_of_memory
from torchorb.runtime.threads import threads_for

_COLUMNS = "iteration J J_arc misfit truncation cut arc_length cost step effort promise gap"
READING = np.dtype([(name, float) for name in _COLUMNS.split()])
"""One look at one member; see `Problem.measures` and `Method.controls`."""


class Problem(Protocol):
    """Its starts, points and results are `Batched` records."""

    def start(self, start: Any) -> Any: ...

    def measures(self, point: Any) -> Tensor:
        """The columns of `READING` from J to the root of the cost: (batch, 7)."""

    def found(self, point: Any) -> Any: ...

    def work(self, point: Any) -> int:
        """About how many values the largest tensor of a step holds."""


class Method(Protocol):
    """Its states are `Batched` records, with the problem's present `point`."""

    @property
    def interval(self) -> int:
        """Steps between two looks at the batch from the host."""

    def start(self, point: Any) -> Any: ...

    def advance(self, problem: Any, state: Any) -> Any: ...

    def controls(self, problem: Any, state: Any) -> Tensor:
        """Step size or damping, effort (τ or CG iterations), promise and gap: (batch, 4)."""


class Stop(IntEnum):
    RUNNING = 0
    DIVERGED = 1
    COLLAPSED = 2
    REACHED = 3
    NEEDS_GRID = 4
    STALLED = 5
    BUDGET = 6


def _of_members(limit: float | np.ndarray, members: np.ndarray) -> float | np.ndarray:
    return limit[members] if isinstance(limit, np.ndarray) else limit


@dataclass(frozen=True)
class StopRule:
    """When to stop working on a member on the present grid.

    The first four fields are one number for all members, or an array with one for each.
    """

    misfit: float | np.ndarray
    iterations: int | np.ndarray
    gap: float | np.ndarray = np.inf
    start_misfit: float | np.ndarray = 0.0
    """A start with a smaller misfit than this takes no step at all."""
    J_arc: float = np.inf
    least_gap: float = 0.0
    """Below this gap, one step without progress means that only rounding is left."""
    grid_share: float = 0.0
    """Stop once the misfit is below this multiple of the truncation error."""
    is_exact: bool = False
    """Whether steps solve their model, so that one which lands as foreseen is the last."""
    patience: int = 10
    progress: float = 0.01
    """A member stalls when its cost falls by less than this share in `patience` checks."""
    least_promise: float = 1e-5
    """Or at once, when its linear model expects to remove less than this share of the cost."""

    def spares(self, starts: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Which of these members' first readings make a step needless."""
        return starts["misfit"] < _of_members(self.start_misfit, members)

    def __call__(self, now: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """The ledger's `cost` is that at the last `patience` checks, oldest first."""
        misfit, iterations, gap = (
            _of_members(limit, ledger["member"])
            for limit in (self.misfit, self.iterations, self.gap)
        )
        recent = ledger["cost"]
        # Next to the grid's own error, slow progress means that the floor is reached.
        share = self.grid_share * np.where(now["cost"] > 0.7 * recent[:, -1], 6, 1)
        # A curve with too short a tail gains a little for ever by sliding away from it.
        is_cut_short = (now["misfit"] < np.minimum(now["cut"], 0.05)) & (self.grid_share > 0)
        with np.errstate(invalid="ignore"):  # there is no earlier cost at the first check
            has_landed = now["cost"] ** 2 < 2 * (1 - now["promise"]) * recent[:, -1] ** 2
        has_landed &= now["misfit"] <= np.maximum(0.3 * now["truncation"], 0.1 * now["cut"])
        has_landed &= self.is_exact & (now["misfit"] < 1e-6) & np.isfinite(recent[:, -1])
        conditions = [
            ~np.isfinite(now["cost"]),
            now["arc_length"] <= 1e-4 * ledger["length"],
            (now["misfit"] <= misfit) & (now["gap"] <= gap) & (now["J_arc"] <= self.J_arc),
            ((now["misfit"] <= share * now["truncation"]) & (now["misfit"] < 0.05)) | has_landed,
            (now["cost"] > (1 - self.progress) * recent[:, 0])
            | (now["promise"] < self.least_promise)
            | (is_cut_short & (now["cost"] > 0.7 * recent[:, -3:][:, 0]))
            | ((now["gap"] < self.least_gap) & (now["cost"] > 0.5 * recent[:, -1])),
            now["iteration"] >= iterations,
        ]
        holds = np.array(conditions)  # in the order of `Stop`
        return (holds.argmax(0) + 1) * holds.any(0)


@dataclass(frozen=True)
class Finished:
    """A batch after a run, in the order of its starts."""

    found: Any
    """See `Problem.found`."""
    stops: np.ndarray
    """Each member's `Stop`."""
    readings: np.ndarray
    """Those of all checks, member after member; each member's begin with that of its start."""
    bounds: np.ndarray
    """Member i has the readings from bounds[i] to bounds[i + 1]."""

    @property
    def last(self) -> np.ndarray:
        return self.readings[self.bounds[1:] - 1]

    def history(self, member: int) -> np.ndarray:
        return self.readings[self.bounds[member] : self.bounds[member + 1]]


Watcher = Callable[[np.ndarray, np.ndarray, Callable[[], Any]], None]
"""Called at each check with the members' numbers, their readings and a way to get their results."""


class _Pool:
    """The members on the device, and what the host remembers of each."""

    def __init__(self, problem: Problem, method: Method, patience: int) -> None:
        self.problem, self.method = problem, method
        self.state: Any = None
        fields = [
            ("member", int),
            ("iteration", int),
            ("length", float),
            ("cost", float, (patience,)),
        ]
        self.ledger = np.zeros(0, fields)

    def read(self, state: Any, iterations: np.ndarray) -> np.ndarray:
        parts = [self.problem.measures(state.point), self.method.controls(self.problem, state)]
        table = torch.cat(parts, dim=1).cpu().numpy()  # host read
        return np.column_stack([iterations, table]).view(READING)[:, 0]

    def add(self, members: np.ndarray, starts: Batched) -> np.ndarray:
        state = self.method.start(self.problem.start(starts))
        entries = np.zeros(len(members), self.ledger.dtype)
        readings = self.read(state, entries["iteration"])
        entries["member"], entries["length"], entries["cost"] = (
            members,
            readings["arc_length"],
            np.inf,
        )
        self.state = state.concatenate([self.state, state]) if len(self.ledger) else state
        self.ledger = np.concatenate([self.ledger, entries])
        return readings

    def advance(self) -> np.ndarray:
        with threads_for(self.problem.work(self.state.point)):
            state = self.method.advance(self.problem, self.state)
            readings = self.read(state, self.ledger["iteration"] + self.method.interval)
        self.state, self.ledger["iteration"] = state, readings["iteration"]
        return readings

    def keep(self, rows: np.ndarray) -> None:
        self.state, self.ledger = self.state.select(rows.tolist()), self.ledger[rows]

    def release(self, leaves: np.ndarray) -> list[tuple[np.ndarray, Batched]]:
        """Take out the rows that are marked; return their members and results, if there are any."""
        if not len(rows := np.flatnonzero(leaves)):
            return []
        members, point = self.ledger["member"][rows], self.state.point
        if leaves.all():
            self.ledger = self.ledger[:0]
            return [(members, self.problem.found(point))]
        self.keep(np.flatnonzero(~leaves))
        return [(members, self.problem.found(point.select(rows.tolist())))]


def run(
    problem: Problem,
    method: Method,
    starts: Batched,
    rule: StopRule,
    capacity: int | None = None,
    watcher: Watcher | None = None,
) -> Finished:
    """Advance each member until the rule stops it, with at most `capacity` on the device at once.

    If the device runs out of memory, the capacity halves and the evicted members start again.
    """
    count, pool = len(starts), _Pool(problem, method, rule.patience)
    capacity, waiting, stops = capacity or count, np.arange(count), np.zeros(count, int)
    checks: list[tuple[np.ndarray, np.ndarray]] = []
    joined = np.zeros(count, int)
    done: list[tuple[np.ndarray, Batched]] = []
    while len(waiting) or len(pool.ledger):
        members = waiting[: capacity - len(pool.ledger)]
        try:
            if len(members):
                part = starts if len(members) == count else starts.select(members.tolist())
                checks.append((members, pool.add(members, part)))
                joined[members], waiting = len(checks) - 1, waiting[len(members) :]
                spared = members[rule.spares(checks[-1][1], members)]
                if len(spared):
                    done += pool.release(np.isin(pool.ledger["member"], spared))
                    stops[spared] = Stop.REACHED
                    continue
            readings = pool.advance()
        except (RuntimeError, MemoryError) as error:
            attempted = min(capacity, len(pool.ledger) + len(waiting))
            if not is_out_of_memory(error) or attempted == 1:
                raise
            capacity = attempted // 2
            if len(pool.ledger) > capacity:
                waiting = np.r_[pool.ledger["member"][capacity:], waiting]
                pool.keep(np.arange(capacity))
            continue
        ledger, point = pool.ledger, pool.state.point
        checks.append((ledger["member"].copy(), readings))
        if watcher:
            watcher(ledger["member"], readings, partial(problem.found, point))
        stops[ledger["member"]] = now = rule(readings, ledger)
        ledger["cost"] = np.column_stack([ledger["cost"][:, 1:], readings["cost"]])
        done += pool.release(now != Stop.RUNNING)
    return _in_order(done, stops, checks, joined)


def _in_order(
    done: list[tuple[np.ndarray, Batched]],
    stops: np.ndarray,
    checks: list[tuple[np.ndarray, np.ndarray]],
    joined: np.ndarray,
) -> Finished:
    """Readings from before the check at which a member last `joined` are left out."""
    found = done[0][1].concatenate([part for _, part in done])
    if len(stops) > 1:
        found = found.select(np.concatenate([members for members, _ in done]).argsort().tolist())
    members, readings = (np.concatenate(parts) for parts in zip(*checks, strict=True))
    numbers = np.repeat(np.arange(len(checks)), [len(each) for each, _ in checks])
    kept = np.flatnonzero(numbers >= joined[members])
    kept = kept[members[kept].argsort(kind="stable")]
    return Finished(found, stops, readings[kept], np.r_[0, np.bincount(members[kept]).cumsum()])
