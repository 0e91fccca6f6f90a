"""Members with parameters of their own."""

import pytest
from cases import ARC_LENGTHS, NAGUMO, solve

import torchorb
from torchorb import InputError, Member, Settings
from torchorb.refinement.loop import Refiner


@pytest.fixture
def batches(monkeypatch):
    sizes, solve = [], Refiner._solve

    def counted(self, batch):
        sizes.append(len(batch))
        return solve(self, batch)

    monkeypatch.setattr(Refiner, "_solve", counted)
    return sizes


def test_a_range_of_lengths_is_one_batch_and_equals_single_solves(ks, E, batches):
    members = [Member(E[0], E[1], parameters={"L": L}) for L in (20, 21, 22)]
    first, _, last = torchorb.connect(ks, members)
    assert batches[0] == 3 and first.converged and first.domain == (20,)
    assert last.arc_length == pytest.approx(ARC_LENGTHS[1], abs=1e-5)
    alone = solve(ks, E[0], E[1])
    assert last.history["J_arc"][:3] == pytest.approx(alone.history["J_arc"][:3], rel=1e-3)
    assert torchorb.verify(first).converged


def test_a_range_with_a_free_parameter_from_the_command_line(cli):
    command = "connect", NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c", "--out", "run"
    for _ in range(2):
        result = cli(*command, "-p", "a=0.24:0.26:3", "-p", "c=0.35", "--json")
        for orbit, a in zip(result.json["orbits"], (0.24, 0.25, 0.26), strict=True):
            assert orbit["parameters"] == pytest.approx({"a": a, "c": (1 - 2 * a) / 2**0.5})
    assert "already solved" in result.err
    assert "other settings" in cli(*command, "-p", "a=0.24:0.27:3", "-p", "c=0.35").err
    for text in ("a=0:1", "a=0:1:1", "a=0:1:99999999"):
        assert "FIRST:LAST:COUNT" in cli(*command, "-p", text).err


def test_an_f_that_branches_on_the_parameter_is_solved_member_by_member(batches):
    system = torchorb.ODE(lambda u, r: u * (r.max() - u * u), 1, {"r": 1})
    orbits = torchorb.connect(system, [Member([0], [1], parameters={"r": r}) for r in (1, 4, 9)])
    assert [orbit.u[-1, 0] for orbit in orbits] == pytest.approx([1, 2, 3])
    assert all(orbit.converged for orbit in orbits)


def test_an_end_that_is_lost_at_a_fold_is_named():
    system = torchorb.ODE(lambda u, r: r[..., None] - u * u, 1, {"r": 1})
    with pytest.raises(InputError, match="cannot be followed beyond r = "):
        torchorb.connect(system, Member([-1], [1], parameters={"r": -1}), Settings())
