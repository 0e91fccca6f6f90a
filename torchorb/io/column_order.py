"""Telling which column of a table is the time and which is each component, from the equation."""

from itertools import combinations, islice, permutations

import numpy as np
import torch

from torchorb.equations.base import System
from torchorb.errors import InputError
from torchorb.spaces.base import States

_FOLLOWS = 0.3  # of each component's motion: a coarse table of a solution misses f by less
_CLEARLY = 3.0  # times the least misfit, so that rounding never chooses between like orders
_MOST_PERMUTED = 6  # components, which have 720 orders
_MOST_ORDERS = 720  # for more components, since each order costs an evaluation of f on the table
_ROWS = 512  # at which an order is tested; they resolve any one orbit or lap
_STILL = 1e-6  # of the largest motion; a component with less holds only rounding


def _orders(count: int) -> np.ndarray:
    """The given order first. Many components are only reversed, or exchanged in pairs."""
    if count <= _MOST_PERMUTED:
        return np.array(list(permutations(range(count))))
    pairs = list(islice(combinations(range(count), 2), _MOST_ORDERS // count))
    orders = np.tile(np.arange(count), (2 + len(pairs), 1))
    orders[1] = orders[0, ::-1]
    for order, (first, second) in zip(orders[2:], pairs, strict=True):
        order[[first, second]] = second, first
    return orders


def _misfits(system: System, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For (orders, rows, components) states, the largest |Δu - c f Δt| / |Δu| of any component.

    f Δt is by the trapezoidal rule, and the factor c > 0 allows for another unit of time.
    """
    space = system.space()
    modes = space.unwrapped(system.from_physical(torch.tensor(states)).modes.transpose(0, 1))
    moves, f = modes.diff(dim=0).real, system.rhs(States(modes, ())).real
    predicted = (f[1:] + f[:-1]) / 2 * torch.tensor(np.diff(times))[:, None, None]
    sizes = moves.norm(dim=0)
    sizes = sizes.where(sizes > _STILL * sizes.amax(1, keepdim=True), sizes.amax(1, keepdim=True))
    moves, predicted = moves / sizes, predicted / sizes
    factors = (moves * predicted).sum((0, 2)) / predicted.square().sum((0, 2))
    misses = (moves - factors.clamp_min(0)[:, None] * predicted).norm(dim=0)
    return misses.amax(1).nan_to_num(torch.inf).numpy()


def _some_rows(table: np.ndarray) -> np.ndarray:
    """Rows at even steps of arc length, with each column in its own scale."""
    spans = np.ptp(table, axis=0)
    steps = np.linalg.norm(np.diff(table, axis=0) / np.where(spans, spans, 1), axis=1)
    travelled = np.r_[0, steps.cumsum()]
    return table[np.unique(np.searchsorted(travelled, np.linspace(0, travelled[-1], _ROWS)))]


def column_order(system: System, table: np.ndarray, clock: int | None) -> list[int] | None:
    """The column of the time and then that of each component, in which a table follows an ODE.

    `table` is (rows, 1 + components), and `clock` the column of the time if that is known. The
    file's order wins unless another is clearly better. The result is None if none follows f.
    """
    rows, count = _some_rows(table), table.shape[1] - 1
    steps = np.diff(rows, axis=0)
    clocks = np.flatnonzero((steps >= 0).all(0) ^ (steps <= 0).all(0)).tolist()
    found: dict[tuple[int, ...], float] = {}
    for column in [clock] if clock is not None else clocks[: _MOST_PERMUTED + 1]:
        orders = np.delete(np.arange(count + 1), column)[_orders(count)]
        try:
            misfits = _misfits(system, rows[:, column], rows[:, orders].swapaxes(0, 1))
        except InputError:  # f may refuse exchanged values, which says nothing against the file
            continue
        found |= {(column, *order): m for order, m in zip(orders.tolist(), misfits, strict=True)}
    if not (least := min(found.values(), default=np.inf)) <= _FOLLOWS:
        return None
    first = clock or 0
    given = (first, *(column for column in range(count + 1) if column != first))
    good = [order for order, misfit in found.items() if misfit <= _CLEARLY * least]
    if given not in good and len(good) > 1:
        ways = " and as ".join(f"FILE:{','.join(str(c + 1) for c in each)}" for each in good[:2])
        raise InputError(f"its columns follow f not in their own order, but as {ways}; pick one")
    return list(given if given in good else good[0])
