"""`equilibria`, `waves` and `cycles` go on where they were stopped, and do no job twice."""

from collections import Counter

import numpy as np
import pytest
import torch

import torchorb
from torchorb.runtime import resuming


def van_der_pol(u):
    x, y = u.unbind(-1)
    return torch.stack([y, (1 - x**2) * y - x], -1)


GINZBURG_LANDAU = torchorb.PDE(
    lambda grid: 1 - (1 + 0.5j) * grid.k**2,
    lambda u, grid: -(1 - 1j) * grid.to_spectral(abs(v := grid.to_physical(u)) ** 2 * v),
    8.0,
    complex=True,
    points=16,
)
SEARCHES = [
    pytest.param(torchorb.equilibria, torchorb.load_system("ks", {"L": 12}), 8, id="equilibria"),
    pytest.param(torchorb.waves, GINZBURG_LANDAU, 8, id="waves", marks=pytest.mark.slow),
    pytest.param(
        torchorb.cycles, torchorb.ODE(van_der_pol, 2), 4, id="cycles", marks=pytest.mark.slow
    ),
]


@pytest.fixture
def jobs(monkeypatch):
    """Counts the jobs that are done, and presses Ctrl-C after the `limit`."""
    counts = Counter(limit=10**6)

    def counted(job, items, is_worthwhile):
        for item in items:
            if counts["done"] == counts["limit"]:
                raise KeyboardInterrupt
            counts["done"] += 1
            yield job(item)

    monkeypatch.setattr(resuming, "on_all_cores", counted)
    return counts


@pytest.mark.parametrize(("search", "system", "guesses"), SEARCHES)
def test_no_job_is_done_twice(search, system, guesses, jobs, tmp_path):
    expected = search(system, guesses=guesses)
    total = jobs.pop("done")
    jobs["limit"] = total - 1
    with pytest.raises(KeyboardInterrupt):
        search(system, guesses=guesses, out=tmp_path)
    jobs["limit"] = total
    for _ in range(2):  # it resumes, and then it is finished
        found = search(system, guesses=guesses, out=tmp_path)
        assert jobs["done"] == total and found.remark == expected.remark and expected
        for state, other in zip(found, expected, strict=True):
            assert (state.label, state.unstable_dimension) == (
                other.label,
                other.unstable_dimension,
            )
            assert np.allclose(state.u, other.u) and state.period == pytest.approx(other.period)
    assert len(list(tmp_path.glob("progress/*"))) == 1


def test_a_changed_function_does_not_get_the_old_results(tmp_path):
    torchorb.equilibria(torchorb.ODE(lambda u: 1 - u, 1), out=tmp_path)
    with pytest.raises(torchorb.InputError, match="other equilibria"):
        torchorb.equilibria(torchorb.ODE(lambda u: 2 - u, 1), out=tmp_path)


def test_damaged_work_is_done_again(cli, tmp_path):
    command = "equilibria", "lorenz", "--guesses", 16, "--out", "run", "--json"
    first = cli(*command)
    assert "already finished" in cli(*command).err
    next(tmp_path.glob("run/progress/*")).write_bytes(b"PK")
    again = cli(*command)
    assert "damaged" in again.err and again.json == first.json
