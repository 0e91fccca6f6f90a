from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import ARC_LENGTHS, NAGUMO, ROOT, duffing, ks_defect, pendulum_chain, solve

import torchorb
from torchorb.ends.pairs import routes_between
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.orbit import curve_of
from torchorb.studies.search import tasks
from torchorb.studies.search.distinct import SAME_ORBIT, shape_distance, shape_of
from torchorb.studies.search.plan import make_plan
from torchorb.studies.search.records import PROMISING, MemberRecord


def test_e3_to_e2_has_exactly_two_orbits(ks, E):
    network = torchorb.search(ks, E[3], E[2], seeds=4, shifts=2)
    lengths = sorted(orbit.arc_length for orbit in network.orbits)
    assert lengths == pytest.approx([ARC_LENGTHS[8], ARC_LENGTHS[9]], abs=1e-4)
    assert all(ks_defect(orbit) < 1e-6 for orbit in network.orbits)


def test_a_family_is_listed_once_with_its_dimension(ks, E):
    network = torchorb.search(ks, E[2], E[2], seeds=4, shifts=1)
    assert [(o.family_dimension, o.shift % 0.5) for o in network.orbits] == [(1, 0.25)]
    assert sum(member.outcome == "same family" for member in network.members) > 1


def test_routes_cover_both_placements_and_no_symmetry(E):
    routes = routes_between(E[1], E[2])
    assert [(len(r.symmetries), r.spare_dimensions()) for r in routes] == [(1, -1), (1, 1), (0, 1)]


def test_guesses_depend_on_the_seed_alone(E):
    def guesses(seed, order):
        plan = make_plan([(E[3], E[2]), (E[3], E[1])], 4, 1, seed, 0)
        made = {member.number: plan.guess(member) for member in [*plan.members.values()][::order]}
        return torch.cat([g.on(g.rational(), (32,)).modes for n in sorted(made) if (g := made[n])])

    first, other = guesses(0, 1), guesses(1, 1)
    assert torch.equal(first, guesses(0, -1))
    assert not torch.equal(first, other)


def test_shifts_in_time_and_space_do_not_make_a_new_orbit(ks, row1):
    curve = curve_of(row1, ks)
    moved = curve.on(RationalMesh.single(150, 25.0, -4.0))
    space = ks.space(curve.resolution)
    moved = replace(moved, modes=space.act(space.translation([0.3]), moved.modes))
    assert shape_distance(ks, shape_of(ks, curve), shape_of(ks, moved)) < SAME_ORBIT / 3


@pytest.mark.parametrize(("symmetries", "count"), [([], 2), ([[-1, -1]], 1)])
def test_mirror_images_count_once_if_the_symmetry_is_declared(symmetries, count):
    system = torchorb.ODE(duffing().f, 2, symmetries=symmetries)
    orbits = torchorb.search(system, "E0", "E0").orbits
    assert [abs(o.at(np.linspace(-9, 9, 9999))[:, 0]).max() for o in orbits] == pytest.approx(
        [np.sqrt(2)] * count, abs=1e-5
    )


def test_a_near_miss_is_not_listed():
    system = torchorb.load_system(NAGUMO, {"c": 0.5 / np.sqrt(2) + 1e-7})
    assert solve(system, [0, 0], [1, 0]).status == "near miss"
    network = torchorb.search(system, [0, 0], [1, 0])
    assert not network.orbits
    assert "near miss" in {member.outcome for member in network.members}
    assert "Not found" in network.remarks[-1] and "(1)" in network.remarks[-1]


def test_a_chain_is_split_and_its_parts_converge():
    system, chain = pendulum_chain(1e-3)
    record = MemberRecord(0, "A", "B", "none", "", 0.0, PROMISING, curve=curve_of(chain, system))
    context = tasks.Context(system, [], make_plan([], 1, 1, 0, 0), torchorb.Settings(), 1)
    outcome = tasks.refine(context, record, [])
    assert outcome.orbit is None and outcome.records[0].outcome == "chain"
    halves = [tasks.refine(context, part, []).orbit for part in outcome.parts]
    ends = np.array([half.u[[0, -1], 0] for half in halves]) / np.pi
    assert np.allclose(ends, [[-1, 1], [1, 3]])


@pytest.mark.parametrize("seeds", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_outcomes_do_not_depend_on_the_batch(seeds):
    system = torchorb.load_system(NAGUMO, {"c": 0.5})
    alone, together = (torchorb.search(system, seeds=seeds, batch_size=n).members for n in (1, 48))
    assert [(m.outcome, m.iterations) for m in alone] == [
        (m.outcome, m.iterations) for m in together
    ]


@pytest.mark.slow
def test_the_whole_network_at_l_22(ks):
    pairs = [(orbit.origin, orbit.destination) for orbit in torchorb.search(ks).orbits]
    assert [a[1] + b[1] for a, b in pairs] == ["01", "02", "03", "12", "13", "22", "23", "32", "32"]


def may_leonard():
    def f(u):
        return u * (1 - u - 0.8 * u.roll(-1, -1) - 1.3 * u.roll(1, -1))

    return torchorb.ODE(f, 3, names=list("xyz"))


def test_invariant_planes_rule_orbits_out():
    (orbit,) = torchorb.connect(may_leonard(), torchorb.Member([1, 0, 0], [0, 1, 0]))
    assert not orbit.converged and "The plane on which x is zero" in orbit.advice


@pytest.mark.slow
def test_a_search_skips_what_planes_forbid_and_lines_that_are_accounted_for():
    network = torchorb.search(may_leonard())
    outcomes = {(member.outcome, member.detail[:11]) for member in network.members}
    assert {("impossible", "The plane o"), ("not refined", "every orbit")} <= outcomes
    assert len(network.orbits) == 13


def test_a_search_within_a_subspace_of_a_gradient_flow():
    network = torchorb.search("chafee-infante", symmetries="u(-x)", seeds=2)
    assert {(orbit.origin, orbit.destination) for orbit in network.orbits} == {
        ("E0", "E1"),
        ("E0", "E3"),
        ("E1", "E3"),
    }
    uphill = [m.outcome for m in network.members if m.origin >= m.destination]
    assert uphill and set(uphill) == {"impossible"}
    with pytest.raises(torchorb.InputError, match=r"not among the symmetries.*-u\(-x\)"):
        torchorb.search("ks", symmetries="u(-x)")
    with pytest.raises(torchorb.InputError, match="lower --seeds or --shifts"):
        torchorb.search("ks", shifts=10**8)


def test_mirror_images_that_reach_a_cycle_count_once_also_after_a_stop(tmp_path):
    """The outcomes are lost, as if the run had stopped just after writing the orbit."""
    system, settings = (
        torchorb.load_system("lorenz", {"rho": 24.0}),
        torchorb.Settings(free=("rho",)),
    )
    cycle = ROOT / "tests/fixtures/v3/cycle.nc"
    for lost in (3, 0):
        network = torchorb.search(system, [0, 0, 0], cycle, settings, seeds=6, out=tmp_path)
        (orbit,) = network.orbits
        assert orbit.parameters["rho"] == pytest.approx(24.0579004, abs=1e-7)  # AUTO's demo pcl
        assert [each.outcome for each in network.members] == ["converged", "duplicate", "no guess"]
        for path in sorted(tmp_path.glob("progress/*.npz"))[::-1][:lost]:
            path.unlink()
