import h5py
import numpy as np
import pytest
import torch
from cases import random
from couette_steps import couette_steps

import torchorb
from torchorb.ends.spectrum import spectrum
from torchorb.equations.channel import field as channel_field
from torchorb.equations.frames import MovingFrame
from torchorb.io.channelflow import write_field
from torchorb.io.states import read_state
from torchorb.spaces.base import States

SMALL = 6, 12, 6


@pytest.fixture(scope="module")
def couette():
    return torchorb.load_system("couette")


def smooth(field, *shape, seed=0):
    x = random(*shape, field.size, seed=seed) * torch.tensor(np.exp(-field.coordinates.wavenumbers))
    return 0.2 * x / x.norm(dim=-1, keepdim=True)


def physical(system, field, x, resolution):
    return system.to_physical(States(system.space(resolution).adopt(field.states(x)), resolution))


def test_coordinates_are_orthonormal_symmetric_and_vanish_at_the_walls(couette):
    field = couette.field(SMALL, symmetries := couette.search_symmetries())
    modes = field.unpack(x := random(3, field.size))
    torch.testing.assert_close(field.pack(modes), x)
    torch.testing.assert_close(field.space.norm(modes), field.length(x))
    assert field.space.stabilizer(modes, 1e-12) == symmetries
    u = field.space.to_physical(modes)
    assert u[..., [0, -1], :].abs().max() < 1e-10
    signs = torch.tensor([1, 1, -1]).view(3, 1, 1, 1)
    torch.testing.assert_close(signs * u.flip(-1).roll((3, 1), (-3, -1)), u)


def test_derivatives_and_blocks(couette):
    field = couette.field(SMALL)
    x, v, r = (smooth(field, 2, 5, seed=seed) for seed in range(3))
    free = {"Re": torch.tensor([300.0, 500.0], dtype=torch.float64)}
    along, exact = field.linearize(x, free), (field.rhs(x + v, free) - field.rhs(x - v, free)) / 2
    assert (along.tangent(v) - exact).norm() < 1e-6 * exact.norm()
    assert float((along.adjoint(r) * v).sum()) == pytest.approx(float((exact * r).sum()), 1e-4)
    blocks = field.jacobian(x, field.size, free)
    torch.testing.assert_close((blocks @ v[..., None])[..., 0], exact)
    leading = blocks[..., :60, :60]
    assert (field.jacobian(x, 60, free) - leading).norm() < 0.02 * leading.norm()


@pytest.mark.parametrize(
    "symmetries",
    [
        [((0, 0, 1), (0.5, 0, 0)), ((1, 1, 0), (0.5, 0, 0.5))],
        [((0, 0, 1), (0, 0, 0.37))],
        [((1, 1, 1), (0.2, 0, 0.1))],
        [((0, 0, 0), (0.5, 0, 0.5))],
        [((0, 0, 0), (1 / 3, 0, 0)), ((0, 0, 1), (0, 0, 0))],
        [((1, 0, 0), (0.3, 0, 0)), ((0, 1, 0), (0, 0, 0)), ((0, 0, 0), (0, 0, 0.5))],
    ],
)
def test_a_cell_of_any_symmetry_gives_the_products_of_the_whole_box(symmetries):
    system = torchorb.ChannelFlow(lambda y, **_: 0 * y, {"Re": 50.0, "Lx": 3.0, "Lz": 2.0})
    group = tuple(torchorb.Symmetry(r, s, [1 - 2 * each for each in r]) for r, s in symmetries)
    field = system.field((8, 8, 10), group)
    x, v = random(1, 1, field.size), random(1, 1, field.size, seed=1)
    exact = (field.rhs(x + v) - field.rhs(x - v)) / 2
    torch.testing.assert_close(v @ field.jacobian(x, field.size)[0, 0].T, exact)


def test_an_independent_integration_agrees(couette):
    grid, first = (16, 32, 12), couette.field(SMALL)
    field, x = couette.field(grid), smooth(first, 1)
    start = field.adopt(first.states(x))
    ours = physical(
        couette, field, field.integrate(start, np.array([0, 0.5]), 1e-8)[0], grid
    ).numpy()
    theirs = couette_steps(ours[0], 0.5, step=0.005, **couette.parameters)
    assert abs(theirs - ours[1]).max() < 2e-3 * abs(ours[1] - ours[0]).max()


def test_poiseuille_flow_has_orszags_eigenvalue():
    """J. Fluid Mech. 50 (1971): c = 0.23752649 + 0.00373967i at Re = 10,000 and α = 1."""
    box = {"Re": 1e4, "Lx": 2 * np.pi, "Lz": 1.0}
    system = torchorb.ChannelFlow(lambda y, **_: 1 - y * y, box, points=(8, 8, 8))
    assert {g.reflect for g in system.space().generators} == {(0, 0, 1), (0, 1, 0)}
    field = system.field((4, 64, 2))
    values = spectrum(field, field.states(torch.zeros(field.size).double())).values
    assert values[0] == pytest.approx(0.00373967 + 0.23752649j, abs=2e-8)


def test_a_force_along_the_stream_gives_its_exact_flow():
    def forcing(x, y, z, Re, Lx, Lz, a):
        return a * (np.pi**2 + 1) / Re * torch.sin(np.pi * y) * torch.cos(z), 0, 0

    box = {"Re": 20.0, "Lx": 3.0, "Lz": 2 * np.pi, "a": 0.3}
    system = torchorb.ChannelFlow(lambda y, **_: y, box, forcing=forcing, points=(8, 20, 8))
    assert system.space().translation_axes == (0,)
    (state,) = torchorb.equilibria(system, guesses=0)
    _, _, ny, nz = state.u.shape
    y, z = -np.cos(np.pi * np.arange(ny) / (ny - 1)), 2 * np.pi * np.arange(nz) / nz
    assert state.u[0, 0] == pytest.approx(0.3 * np.outer(np.sin(np.pi * y), np.cos(z)), abs=1e-9)
    seen = system.observe(state)
    assert float(seen["dissipation"]) == pytest.approx(1 + 0.09 * (np.pi**2 + 1) / 4)
    assert float(seen["input"]) == pytest.approx(float(seen["dissipation"]))


def test_sectors_give_the_leading_eigenvalues(couette):
    own, whole = couette.field(SMALL, couette.search_symmetries()), couette.field(SMALL)
    state = own.states(smooth(own))
    dense, parted = spectrum(whole, state).values, spectrum(whole, state, dense_size=0).values
    assert len(parted) < len(dense) and parted[:12] == pytest.approx(dense[:12], abs=1e-5)


def test_channelflow_files(couette, cli, tmp_path):
    field = couette.field(SMALL)
    u = physical(couette, field, x := smooth(field), (8, 17, 12)).numpy()
    write_field(u, field.space.domain, path := tmp_path / "u.nc")
    with h5py.File(path) as file:
        assert file["Y"][0] == 1
        assert file["Velocity_Z"][3, 2, 1] == pytest.approx(u[2, 1, -3, 3], rel=1e-12)
    torch.testing.assert_close(field.adopt(read_state(couette, str(path))), x)
    result = cli("equilibria", "couette", "-p", "Lx=6", "--from", path)
    assert result.status == 2 and "-p Lx=5.51156" in result.err
    write_field(u + 1, field.space.domain, tmp_path / "total.nc")
    assert "deviation" in cli("equilibria", "couette", "--from", "total.nc").err
    assert cli("export", "total.nc").status == 2


@pytest.mark.parametrize(
    "options",
    [
        {"parameters": {"Re": 1.0}},
        {"parameters": {"Re": -1.0, "Lx": 1, "Lz": 1}},
        {"profile": lambda y, **_: y.log()},
        {"forcing": lambda x, y, z, **_: x},
        {"subspace": [torchorb.Symmetry((False, True, False), (0, 0, 0), (1, -1, 1))]},
        {"points": (7, 8, 8)},
    ],
)
def test_bad_definitions_are_refused(options):
    good = {"profile": lambda y, **_: y, "parameters": {"Re": 1.0, "Lx": 1, "Lz": 1}}
    with pytest.raises(torchorb.InputError):
        torchorb.load_system(torchorb.ChannelFlow(**good | options))


def test_elimination_is_exact_about_a_flow_that_is_uniform_in_x(couette):
    field, count = couette.field(SMALL, couette.search_symmetries()), 30
    x = smooth(field, 1, 1) * torch.tensor(field.coordinates.orders[:, 0] == 0)
    others, along, lead = field.elimination(x, count), field.linearize(x), random(1, 1, count)
    image = along.tangent(torch.cat([lead, others.following.tangent(lead)], -1))[0, 0]
    block = field.jacobian(x, field.size)[0, 0, :count, :count] + others.feedback[0, 0]
    assert image[count:].abs().max() < 1e-5 < others.feedback.abs().max()
    assert (image[:count] - block @ lead[0, 0]).abs().max() < 1e-5


def test_elimination_moves_with_the_frame(couette):
    field, count = couette.field(SMALL, couette.search_symmetries()[:1]), 30
    x = smooth(field, 1, 1) * torch.tensor(field.coordinates.orders[:, 0] == 0)
    frame, v = MovingFrame(field, x.new_tensor([[0.1]])), random(1, 1, field.size - count)
    image = frame.linearize(x).tangent(torch.nn.functional.pad(v, (count, 0)))[..., count:]
    assert (frame.elimination(x, count).inverse.tangent(image) - v).abs().max() < 1e-4


def test_blocks_of_the_elimination_are_linear_in_the_unknowns(couette, monkeypatch):
    """About the laminar flow the narrow groups lose nothing but their links to the wide ones."""
    monkeypatch.setattr(channel_field, "_WIDEST_GROUP", 12)
    widths = []
    eliminate = channel_field.eliminate
    monkeypatch.setattr(
        channel_field,
        "eliminate",
        lambda a, *rest: widths.append(a.shape[1]) or eliminate(a, *rest),
    )
    for points in (8, 16):
        field = couette.field((points, 12, points), couette.search_symmetries())
        x, v = torch.zeros(1, 1, field.size).double(), random(1, 1, field.size - 8)
        image = field.linearize(x).tangent(torch.nn.functional.pad(v, (8, 0)))[..., 8:]
        solved = field.elimination(x, 8).inverse.tangent(image)
    is_narrow = field.coordinates.orders[8:, 2] == field.coordinates.orders[:, 2].max()
    assert (solved - v)[..., is_narrow].abs().max() < 1e-4
    assert widths[0] == widths[1]


@pytest.mark.parametrize(("name", "value"), [("Y", 1.0), ("Velocity_", np.zeros((0, 9, 8)))])
def test_a_misshapen_channelflow_file_is_refused(couette, tmp_path, name, value):
    write_field(np.zeros((3, 8, 9, 8)), couette.space().domain, path := tmp_path / "u.nc")
    with h5py.File(path, "r+") as file:
        for key in [key for key in file if key.startswith(name)]:
            del file[key]
            file[key] = value
    with pytest.raises(torchorb.InputError, match="not on"):
        read_state(couette, str(path))
