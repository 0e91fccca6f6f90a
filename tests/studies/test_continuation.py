from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import ks_defect, second_order, solve

import torchorb
from torchorb.refinement import evidence
from torchorb.studies.branches.follower import Follower


def test_nagumo_follows_the_exact_speed(front):
    branch = torchorb.continue_orbit(front, "a", 0.6)
    a, c = (np.array([orbit.parameters[name] for orbit in branch.orbits]) for name in "ac")
    assert branch.reached and a[-1] == 0.6 and not branch.folds
    assert c == pytest.approx((1 - 2 * a) / np.sqrt(2), abs=1e-8)


def test_through_two_folds():
    # The speed fixes b³ - b = p, which folds at p = ±2 / √27.
    def acceleration(u, v, p, b):
        return (0.5 / 2**0.5 + 0.1 * (b**3 - b - p)) * v - u * (1 - u) * (u - 0.25)

    def scaled(u, v, p, b):  # b also sets the width, so that the curve changes along the branch
        width = 1 + 0.3 * b
        return acceleration(u, v * width, p, b) / width**2

    start = solve(second_order(scaled, p=-1.0, b=-1.3), [0, 0], [1, 0], free="b")
    branch = torchorb.continue_orbit(start, "p", 1.0)
    p, b = (np.array([orbit.parameters[name] for orbit in branch.orbits]) for name in "pb")
    assert branch.reached
    assert b**3 - b == pytest.approx(p, abs=1e-7)
    assert p[branch.folds] == pytest.approx([2 / 27**0.5, -2 / 27**0.5], abs=0.02)
    located = np.array([[e.parameters[n] for n in "pb"] for e in branch.events if e.kind == "fold"])
    assert located == pytest.approx(np.outer([1, -1], [2 / 27**0.5, -(3**-0.5)]), abs=1e-6)


@pytest.mark.slow
def test_ks_in_the_domain_length(ks, E):
    branch = torchorb.continue_orbit(solve(ks, E[1], E[3]), "L", 22.5)
    assert branch.reached and branch.orbits[-1].parameters["L"] == 22.5
    assert ks_defect(branch.orbits[-1]) < 1e-6


def test_a_missing_free_parameter_is_named():
    kink = solve(second_order(lambda u, v, c: c * v + u**3 - u, c=0.0), [-1, 0], [1, 0])
    branch = torchorb.continue_orbit(kink, "c", 0.5)
    assert not branch.reached
    assert "--free" in branch.reason


def test_a_branch_resumes(front, tmp_path):
    short = torchorb.continue_orbit(front, "a", 0.4, max_steps=2, out=tmp_path)
    whole = torchorb.continue_orbit(front, "a", 0.4, out=tmp_path)
    assert not short.reached and whole.reached
    assert [orbit.file for orbit in whole.orbits[:3]] == [orbit.file for orbit in short.orbits]
    assert len((tmp_path / "branch.csv").read_text().splitlines()) == 1 + len(whole.orbits)


def test_the_points_of_a_branch_get_their_witnesses_together(front, monkeypatch):
    sizes, witnesses_of = [], evidence.witnesses_of

    def counted(batch, found):
        sizes.append(len(batch))
        return witnesses_of(batch, found)

    monkeypatch.setattr(evidence, "witnesses_of", counted)
    branch = torchorb.continue_orbit(front, "a", 0.6)
    assert sizes[0] == len(branch.orbits) > 4


def test_no_point_is_listed_after_one_whose_witness_fails(front, monkeypatch):
    """Rough steps pass a = 0.4 unawares. Only a witness shows that no orbit lies beyond."""
    witnesses_of = evidence.witnesses_of

    def spoilt(batch, found):
        pairs = zip(witnesses_of(batch, found), batch.systems, strict=True)
        return [replace(w, has_other_end=0.4 < s.parameters["a"] < 0.55) for w, s in pairs]

    monkeypatch.setattr(evidence, "witnesses_of", spoilt)
    branch = torchorb.continue_orbit(front, "a", 0.6, max_steps=6)
    a = np.array([orbit.parameters["a"] for orbit in branch.orbits])
    assert all(orbit.converged for orbit in branch.orbits) and not branch.reached
    assert len(a) == 7 and (np.diff(a) > 0).all() and a[-1] <= 0.4


def test_an_interrupted_branch_leaves_its_table(front, tmp_path, monkeypatch):
    def interrupted(self, max_steps):
        self._steps(3, max_steps)
        raise KeyboardInterrupt

    monkeypatch.setattr(Follower, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        torchorb.continue_orbit(front, "a", 0.45, out=tmp_path)
    _, *rows = (tmp_path / "branch.csv").read_text().splitlines()
    assert len(rows) == 3 and float(rows[0].split(",")[0]) == front.parameters["a"]


@pytest.mark.parametrize(
    ("rate", "ends", "merge"),
    [
        (lambda x, p: torch.exp(x) - (3 - p) * x, (1.5, 0.6), 3 - np.e),
        (lambda x, p: x * (1 - p - x), (0, 1), 1),
        (lambda x, p: (1 - p) * x - torch.sinh(x) ** 3, (0, 0.85), 1),
    ],
    ids=["fold", "transcritical", "pitchfork"],
)
def test_a_branch_stops_where_its_ends_merge(rate, ends, merge):
    system = torchorb.ODE(lambda u, p: rate(u[..., 0], p)[..., None], 1, {"p": 0.0})
    (start,) = torchorb.connect(system, torchorb.Member([ends[0]], [ends[1]]))
    branch = torchorb.continue_orbit(start, "p", 2 * merge)
    assert not branch.reached and "the branch ends at" in branch.reason and len(branch.orbits) < 16
    assert branch.events[-1].parameters["p"] == pytest.approx(merge, abs=1e-7)


@pytest.mark.slow
def test_a_fields_branch_stops_where_its_ends_merge():
    """The first pattern of Chafee and Infante's equation is born from zero at lam = 1."""
    system = torchorb.load_system("chafee-infante", {"lam": 2.0})
    (start,) = torchorb.connect(system, torchorb.Member("E0", "E1"))
    branch = torchorb.continue_orbit(start, "lam", 0.5)
    assert "two ends merge" in branch.reason
    assert branch.events[-1].parameters["lam"] == pytest.approx(1, abs=1e-7)
