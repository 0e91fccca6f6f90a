import numpy as np
import pytest
import torch
from cases import random
from hypothesis import given
from hypothesis import strategies as st

import torchorb
from torchorb.spaces.base import States
from torchorb.spaces.fourier.space import FourierSpace
from torchorb.symmetry.groups import closure, subgroups

X = torch.arange(32, dtype=torch.float64) * 22 / 32
Q = 2 * np.pi / 22


def test_ks_matches_its_formula(ks):
    u = torch.sin(Q * X) + 0.5 * torch.cos(2 * Q * X)
    slope = Q * torch.cos(Q * X) - Q * torch.sin(2 * Q * X)
    linear = (Q**2 - Q**4) * torch.sin(Q * X) + 0.5 * (4 * Q**2 - 16 * Q**4) * torch.cos(2 * Q * X)
    assert torch.allclose(ks.space().to_physical(ks.rhs(ks.from_physical(u))), linear - u * slope)
    assert ks.norm(ks.from_physical(u)) == pytest.approx(np.sqrt(22 * 0.625))


def test_translation_and_inversion_follow_the_paper(ks):
    def field(x):
        return torch.sin(Q * x) + torch.cos(3 * Q * x)

    space = ks.space((32,))
    modes = space.from_physical(field(X))
    images = [space.act(g, modes) for g in (space.translation([0.1]), space.generators[0])]
    assert torch.allclose(space.to_physical(images[0]), field(X + 2.2))
    assert torch.allclose(space.to_physical(images[1]), -field(-X))


@pytest.mark.parametrize(
    ("name", "resolution"),
    [("ks", (16,)), ("allen-cahn", (16,)), ("kolmogorov", (16, 16)), ("kolmogorov", (12, 32))],
)
def test_subspaces_are_orthonormal_invariant_and_closed_under_f(name, resolution):
    system = torchorb.load_system(name)
    whole, space = system.field(resolution), system.space(resolution)
    for symmetries in subgroups(space.identity, space.generators):
        field = system.field(resolution, symmetries)
        if not field.size:
            continue
        x = random(1, 1, field.size)
        modes = field.unpack(x)
        assert torch.allclose(field.pack(modes), x)
        assert torch.allclose(space.norm(modes), field.length(x))
        assert all(space.fixes(g, modes, 1e-12) for g in symmetries)
        assert torch.allclose(
            whole.unpack(whole.rhs(whole.pack(modes))), field.unpack(field.rhs(x))
        )


def test_products_of_symmetries_act_in_order():
    space = torchorb.load_system("kolmogorov").space((16, 16))
    (g, h), coordinates = space.generators, space.coordinates()
    modes = coordinates.unpack(random(coordinates.size))
    assert len(closure(space.identity, (g, h))) == 16
    assert torch.allclose(space.act(g @ h, modes), space.act(g, space.act(h, modes)))
    assert not torch.allclose(space.act(g @ h, modes), space.act(h @ g, modes))


@given(shift=st.floats(0, 1), index=st.integers(1, 3))
def test_symmetries_are_found_wherever_a_state_lies(ks, E, shift, index):
    space = ks.space(E[index].resolution)
    moved = space.act(space.translation([shift]), E[index].modes)
    assert len(closure(space.identity, space.stabilizer(moved))) == 2 * index
    assert space.align(E[index].modes, moved)[1] < 1e-5


@pytest.mark.parametrize("source", [(9, 9), (12, 12), (40, 40), (8, 30), (16, 10)])
@pytest.mark.parametrize("target", [(16, 16), (24, 10)])
def test_resampling_keeps_a_resolved_field(source, target):
    def field(resolution):
        x, y = (torch.arange(n, dtype=torch.float64) * 2 * np.pi / n for n in resolution)
        return torch.sin(2 * x[:, None] - 3 * y) + torch.cos(x[:, None] + y)

    given, space = (FourierSpace(1, each, (2 * np.pi,) * 2) for each in (source, target))
    resampled = space.adopt(States(given.from_physical(field(source)), source))
    assert torch.allclose(space.to_physical(resampled), field(target))


def test_dealiasing_removes_the_aliasing_error(ks):
    errors, fine = {}, ks.space((96,))
    for dealias in (False, True):
        field = ks.with_dealiasing(dealias).field((24,))
        x = random(1, 1, field.size)
        exact = States(ks.rhs(States(fine.adopt(field.states(x)), (96,))), (96,))
        errors[dealias] = (field.rhs(x) - field.adopt(exact)).norm()
    assert errors[True] < 1e-10 < 1 < errors[False]
