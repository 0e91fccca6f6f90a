"""The order of a sweep, tried without any solve."""

import numpy as np

from torchorb.studies.sweeps.schedule import Schedule


def played(values, converges, home=0.0):
    """`converges(member, neighbour or None)` stands for the solver."""
    schedule, turns = Schedule(values[:, None], np.array([home]), []), []
    while any(turn := schedule.next_turn()):
        turns.append(turn)
        tried = dict.fromkeys(turn.by_themselves) | turn.from_neighbours
        schedule.converged([i for i, other in tried.items() if converges(i, other)])
    return turns


def test_one_member_then_a_few_spread_ones_then_the_rest_from_the_nearest():
    first, spread, rest = played(np.linspace(0, 1, 257), lambda *_: True)
    assert first == ([0], {}) and sorted(spread.from_neighbours) == list(range(32, 257, 32))
    assert len(rest.from_neighbours) == 248
    assert max(abs(i - j) for i, j in rest.from_neighbours.items()) == 16


def test_a_member_gives_up_only_after_its_own_guess():
    """Guesses reach 20 members far, and beyond the 150th there are no orbits."""
    solved = set()

    def converges(i, other):
        if is_found := i < 150 and (i == 60 if other is None else abs(i - other) <= 20):
            solved.add(i)
        return is_found

    turns = played(np.arange(200.0), converges, home=60)
    assert solved == set(range(150))
    assert set(range(150, 200)) <= {i for turn in turns for i in turn.by_themselves}
    assert sum(len(turn.from_neighbours) for turn in turns) < 5 * 200


def test_without_any_orbit_members_try_in_batches_that_double():
    turns = played(np.arange(100.0), lambda *_: False)
    assert [len(turn.by_themselves) for turn in turns] == [1, 2, 4, 8, 16, 32, 37]
