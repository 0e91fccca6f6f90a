from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cases import solve
from kernels import iteration, peak_bytes, problem_of

from torchorb.solvers.driver import Stop, StopRule, run
from torchorb.solvers.iterate import Start
from torchorb.solvers.methods.descent import Descent
from torchorb.solvers.methods.gauss_newton import GaussNewton

RULE = StopRule(1e-3, 40, grid_share=1)


@pytest.fixture(scope="module")
def batch(ks, E):
    pairs = [(0, 1), (1, 3), (0, 2), (2, 3)]
    made = [problem_of([E[a], E[b]], 32, 47, 22, 1, "cpu") for a, b in pairs]
    return made[0][0], [start for _, start in made]


def outcomes(problem, guesses, method=None, **options):
    result = run(problem, method or GaussNewton(1.0), Start.concatenate(guesses), RULE, **options)
    return [
        SimpleNamespace(stop=result.stops[i], history=result.history(i), curve=curve)
        for i, curve in enumerate(result.found.apart())
    ]


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert (a.stop, len(a.history)) == (b.stop, len(b.history))
        assert torch.allclose(a.curve.modes, b.curve.modes, atol=1e-7)


@pytest.mark.parametrize("capacity", [1, 3])
def test_results_do_not_depend_on_the_batch(batch, capacity):
    assert_same(outcomes(*batch), outcomes(*batch, capacity=capacity))


def test_finished_members_leave_and_waiting_ones_join(batch):
    seen = []
    results = outcomes(*batch, capacity=2, watcher=lambda members, *_: seen.append(len(members)))
    assert max(seen) == 2
    assert sum(seen) == sum(result.history["iteration"][-1] for result in results)


@pytest.mark.parametrize("method", [GaussNewton(1.0), Descent(0.01, 20)])
def test_a_nan_member_leaves_its_neighbours_alone(batch, method):
    problem, guesses = batch
    curves = guesses[0].curves
    spoiled = replace(guesses[0], curves=replace(curves, modes=curves.modes * torch.nan))
    *healthy, lost = outcomes(problem, [*guesses, spoiled], method)
    assert lost.stop == Stop.DIVERGED
    assert_same(healthy, outcomes(problem, guesses, method))


def test_out_of_memory_halves_the_batch(batch):
    class Cramped(GaussNewton):
        def advance(self, problem, state):
            if len(state) > limit:
                raise torch.OutOfMemoryError
            return super().advance(problem, state)

    limit = 1
    assert_same(outcomes(*batch, Cramped(1.0)), outcomes(*batch))
    limit = 0
    with pytest.raises(torch.OutOfMemoryError):
        outcomes(*batch, Cramped(1.0))


def test_memory_is_linear_in_the_grid(E):
    base, wide, long = (
        peak_bytes(iteration(*problem_of([E[1], E[3]], points, sections, 40, 1, "cpu"), 1))
        for points, sections in [(256, 63), (1024, 63), (256, 255)]
    )
    assert base < wide < 4.4 * base
    assert base < long < 4.4 * base


def test_both_preconditioners_give_the_orbit_and_the_coarse_one_is_cheaper(ks, E):
    coarse, diagonal = (solve(ks, E[0], E[2], preconditioner=p) for p in ("coarse", "diagonal"))
    assert coarse.converged and diagonal.converged
    assert diagonal.arc_length == pytest.approx(coarse.arc_length, abs=1e-5)
    assert 3 * coarse.history["effort"][-1] < diagonal.history["effort"][-1]


@pytest.mark.slow
def test_descent_is_monotone_and_decays_as_in_the_paper(ks, E):
    orbit = solve(ks, E[0], E[1], method="descent", N=64, M=80, S=40, tol=1e-5)
    history = orbit.history
    assert orbit.converged
    assert (np.diff(history["J"]) <= 0).all()
    # With the paper's fixed step of 0.01, J_arc reaches 1e-6 near τ = 1800.
    assert np.interp(-np.log(1e-6), -np.log(history["J_arc"]), history["effort"]) == pytest.approx(
        1800, rel=0.2
    )


@pytest.mark.parametrize("capacity", [1, 4])
def test_a_start_that_is_good_enough_takes_no_step(batch, capacity):
    problem, guesses = batch
    rule = replace(RULE, start_misfit=np.array([0, 9.0, 0, 9.0]))
    result = run(problem, GaussNewton(1.0), Start.concatenate(guesses), rule, capacity)
    assert [len(result.history(i)) > 1 for i in range(4)] == [True, False, True, False]
    assert result.stops[1] == result.stops[3] == Stop.REACHED
    assert torch.allclose(result.found.modes[3], guesses[3].curves.modes[0], atol=1e-14)
    assert torch.allclose(result.found.modes[2], outcomes(*batch)[2].curve.modes[0], atol=1e-7)
