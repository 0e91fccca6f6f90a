from dataclasses import replace

import pytest
import torch
from cases import EXAMPLES, random, random_problem
from hypothesis import given
from hypothesis import strategies as st

import torchorb
from torchorb.meshes.rational import RationalMesh
from torchorb.solvers.schemes.rational import curve_linearization

SYSTEMS = ["ks", "lorenz", "swift-hohenberg", "kolmogorov", EXAMPLES / "brusselator.py"]
BOTH_MESHES = pytest.mark.parametrize("elements", [False, True])


@pytest.fixture(scope="module", params=SYSTEMS, ids=str)
def system(request):
    return torchorb.load_system(request.param)


def field_of(system, points, symmetries=()):
    return system.field(tuple(points for _ in system.space().resolution), symmetries)


@given(st.integers(0, 10**6), st.integers(4, 20), st.sampled_from([8, 12, 18]), st.booleans())
def test_adjoint_identity(system, seed, sections, points, symmetric):
    field = field_of(system, points, system.space().generators[:1] * symmetric)
    x, y, r = random(3, 2, sections, field.size, seed=seed)
    mesh = RationalMesh.concatenate([RationalMesh.single(sections, scale) for scale in (3, 40)])
    linear = curve_linearization(mesh, field.linearize(x))
    image = linear.tangent(y)
    assert abs((image * r).sum() - (y * linear.adjoint(r)).sum()) < 1e-13 * image.norm() * r.norm()


@BOTH_MESHES
@pytest.mark.parametrize("preconditioner", ["coarse", "all"])
def test_the_model_has_the_slope_of_the_cost_and_is_symmetric(system, elements, preconditioner):
    problem, start = random_problem(system, preconditioner=preconditioner, elements=elements)
    point = problem.start(start)
    model = problem.model(point, torch.full_like(point.cost, 0.1))
    y, z = random(2, *model.downhill.shape)
    slope = (model.moved(1e-5 * z).cost - model.moved(-1e-5 * z).cost) / 2e-5
    assert torch.allclose(slope, -2 * (model.downhill * z).sum(1), rtol=1e-5)
    for operator in (model.normal, model.precondition):
        assert torch.allclose((y * operator(z)).sum(1), (z * operator(y)).sum(1), rtol=1e-9)


@pytest.mark.parametrize("free", [None, "rho"])
@pytest.mark.parametrize("stretches", [False, True])
def test_on_elements_the_preconditioner_of_a_small_state_is_the_exact_inverse(free, stretches):
    problem, start = random_problem("lorenz", elements=True, free=free)
    problem = replace(problem, scheme=replace(problem.scheme, stretches=stretches))
    point = problem.start(start)
    model = problem.model(point, torch.full_like(point.cost, 1e-3))
    z = random(*model.downhill.shape)
    assert torch.allclose(model.precondition(model.normal(z)), z, atol=1e-6)


@BOTH_MESHES
def test_a_members_weights_come_from_itself_alone(elements):
    problem, start = random_problem("lorenz", elements=elements)
    modes = start.curves.modes * torch.tensor([1, 1e4])[:, None, None]
    start = replace(start, curves=replace(start.curves, modes=modes))
    together, alone = problem.start(start), problem.start(start.select([0]))
    for name in ("units", "row_scaling", "cost"):
        assert torch.allclose(getattr(together, name)[:1], getattr(alone, name), rtol=1e-12)


def test_jacobian_blocks_are_those_of_the_tangent(system):
    field = field_of(system, 12)
    x, v = random(2, 2, 3, field.size)
    blocks = field.jacobian(x, field.size)
    assert torch.allclose((blocks @ v[..., None])[..., 0], field.linearize(x).tangent(v))


@pytest.mark.parametrize("name", ["ks", "allen-cahn"], ids=["affine", "not affine"])
def test_the_blocks_of_a_long_curve_are_those_of_its_sections(name):
    field = torchorb.load_system(name).field((32,))
    x = random(2, 200, field.size)
    in_parts = [field.jacobian(part, 8, rows=12) for part in x.split(20, 1)]
    torch.testing.assert_close(field.jacobian(x, 8, rows=12), torch.cat(in_parts, 1))
