from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import random
from instruments import Launches

import torchorb
from torchorb.ends.routes import Route
from torchorb.guesses.blends import blend
from torchorb.meshes import edges as edging
from torchorb.meshes.base import Shortfall, Tail, Tails, on_ladder
from torchorb.meshes.elements import ElementMesh
from torchorb.refinement import phases
from torchorb.refinement.batching import batch_of
from torchorb.refinement.first_grids import first_attempt
from torchorb.refinement.loop import Refiner
from torchorb.refinement.observer import Tag
from torchorb.refinement.results.orbits import to_orbit
from torchorb.solvers.methods.gauss_newton import GaussNewton


def test_polynomials_are_exact_on_each_members_own_edges():
    mesh = ElementMesh(torch.tensor([[-2, -0.5, 0, 3], [0, 1e-3, 1, 1.5]]).double())
    x, times = mesh.times()[..., None] ** 8, torch.tensor([[-1.7, 0.3, 9], [0.2, 1.0, -1]]).double()
    values, slopes = mesh.sample(x)
    first, last = mesh.edges[:, 0], mesh.edges[:, -1]
    assert torch.allclose((values[..., 0] * mesh.weights()).sum(1), (last**9 - first**9) / 9)
    assert torch.allclose((slopes[..., 0] * mesh.weights()).sum(1), last**8 - first**8)
    assert torch.allclose(
        mesh.at(x, times)[..., 0], times.clamp(first[:, None], last[:, None]) ** 8
    )


def test_the_slope_converges_at_the_order_of_the_degree():
    errors = []
    for count in (16, 32):
        mesh = ElementMesh.single(np.linspace(0, 30, count + 1))
        trace = mesh.trace(mesh.times()[..., None].sin(), 3)
        errors.append((trace.velocity[..., 0] - trace.times.cos()).abs().max())
    assert errors[0] / errors[1] == pytest.approx(2**8, rel=0.2)


def test_stretching_keeps_short_elements_beside_very_long_ones():
    mesh = ElementMesh.single(np.array([-1e12, -1, -1e-6, 1e-6, 1, 1e12]))
    factors = 1 + 0.1 * random(1, 5)
    assert torch.allclose(
        mesh.stretched(factors).lengths, mesh.lengths * factors, rtol=1e-9, atol=0
    )


def test_edges_split_merge_meet_corners_and_lengthen_tails():
    edges, excess = np.arange(17.0), np.r_[np.full(8, 1e-9), 0.5, 3**8 - 1, np.full(6, 0.5)]
    tails = Tails.of([(Tail(1.0, 0.0, False), Tail(0.1, 2.0, False))] * 2)
    cuts, durations = np.array([[0, 0], [0, 1e-3]]), np.array([[4.0, 4], [4, 40]])
    shortfall = Shortfall(np.stack([1e-6 * excess] * 2), cuts, durations)
    both = edging.adapted(
        np.stack([edges] * 2), 8, shortfall, {0: np.array([12.1])}, tails, np.full((2, 1), 1e-6)
    )
    new, longer = (row[np.isfinite(row)] for row in both)
    assert len(new) - 1 == on_ladder(len(new) - 1)
    assert list(new[new < 8]) == [0, 2, 4, 6] and 12.1 in new and 12 not in new
    assert np.diff(new[(new >= 9) & (new <= 10)]).max() <= 1 / 3 + 1e-12
    assert longer[0] == 0 and longer[-1] > 16 + np.log(1e3) / 0.1
    assert np.diff(longer[longer >= 16]).max() < np.pi  # under a turn of the spiral each


def test_operations_do_not_multiply_with_members_or_elements_and_memory_is_linear():
    system, settings = torchorb.load_system("lorenz", {"rho": 2}), torchorb.Settings(device="cpu")
    guess, seen = blend(Route(*torchorb.equilibria(system), ())), {}
    for members, elements in [(6, 256), (24, 256), (6, 1024)]:
        curve = guess.on(ElementMesh.single(np.linspace(-9, 9, elements + 1)), ())
        attempt = replace(first_attempt(Tag(""), guess, settings), curve=curve)
        batch, method = batch_of([attempt] * members, settings), GaussNewton(1, None, 1)
        problem, start = batch.boundary.problem(batch), phases.start_of(batch)
        state = method.start(problem.start(start))
        with Launches() as seen[members, elements]:
            method.advance(problem, state)
    base, wide, long = seen.values()
    assert (
        wide.count <= base.count and long.count < 1.25 * base.count
    )  # two more levels of reduction
    assert max(wide.peak_bytes, long.peak_bytes) < 4.2 * base.peak_bytes


def test_a_field_on_elements_gives_the_orbit_of_the_rational_grid(ks, E, row1, tmp_path):
    guess, settings = blend(Route.most_symmetric(E[0], E[1])), torchorb.Settings()
    attempt = first_attempt(Tag(""), replace(guess, prefers_elements=True), settings)
    orbit = to_orbit(next(Refiner(settings).refine([attempt])), settings)
    assert orbit.converged and orbit.mesh == "elements"
    assert ks.field((orbit.N,), guess.route.symmetries).coarse_size() < orbit.N / 2 - 1  # so by CG
    assert orbit.arc_length == pytest.approx(row1.arc_length, abs=1e-5)
    torchorb.save_orbit(orbit, tmp_path / "orbit.nc")
    assert torchorb.verify(tmp_path / "orbit.nc").converged
    assert torchorb.plot(tmp_path / "orbit.nc")[0].exists()
