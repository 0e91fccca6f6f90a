"""What is taken for an equilibrium, and what is said about the list."""

import numpy as np
import pytest
import torch
from equilibrium_lists import try_one
from scipy.optimize import brentq

import torchorb
from torchorb import Wall
from torchorb.ends.polishing import resolve
from torchorb.finding import equilibria as finding


def ode(*rows):
    """From one function of the components for each row."""

    def f(u):
        return torch.stack([row(*u.unbind(-1)) for row in rows], -1)

    return torchorb.ODE(f, len(rows))


def root_from(system, start):
    state = resolve(system, system.from_physical(torch.tensor(start, dtype=torch.float64)))
    return state and system.to_physical(state).numpy()


def test_a_neuron_has_no_states_at_thousands_of_millivolts():
    def rest(V):
        return (1 + torch.tanh((V - 12) / 17.4)) / 2

    def current(V, w):
        return (
            30 - 2 * (1 + torch.tanh((V + 1.2) / 18)) * (V - 120) - 8 * w * (V + 84) - 2 * V - 120
        )

    def steady(V):
        V = torch.tensor(V, dtype=torch.float64)
        return float(current(V, rest(V)))

    neuron = ode(current, lambda V, w: (rest(V) - w) * torch.cosh((V - 12) / 34.8))
    exact = [brentq(steady, *bracket) for bracket in [(-60, -30), (-30, -10), (-10, 20)]]
    assert sorted(state.u[0] for state in torchorb.equilibria(neuron)) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("rows", "start"),
    [
        ([lambda x: torch.exp(x)], [600.0]),
        ([lambda x: torch.exp(-x)], [800.0]),
        ([lambda x: 1 - torch.tanh(x)], [30.0]),
        ([lambda x: 2 - torch.tanh(x)], [1e12]),
        ([lambda x: torch.cosh(100 * (x - 3))], [3.0]),
        ([lambda x, y: x - 1e12, lambda x, y: 1 + y**2], [1e12, 1.0]),
        ([lambda v, w: torch.exp(-v) + 1 - w, lambda v, w: 1 - w], [40.0, 1.0]),
        ([lambda v, w: torch.exp(-v) - w, lambda v, w: -w], [900.0, 0.0]),
    ],
    ids=["steep", "underflow", "saturated", "flat", "bowl", "masked", "valley", "valley-at-zero"],
)
def test_a_slope_or_a_faded_rate_is_no_root(rows, start):
    assert root_from(ode(*rows), start) is None


@pytest.mark.parametrize(
    ("rows", "start", "root"),
    [
        ([lambda x: x**2 - 6 * x + 9], [3.1], [3]),
        ([lambda x: (x - 3) ** 3], [3.1], [3]),
        ([lambda x, y: x - 1, lambda x, y: y**2], [1.1, 0.01], [1, 0]),
        ([lambda x, y: y - 2 * x + 1, lambda x, y: y - x**2], [1.02, 1.0], [1, 1]),
        ([lambda x, y: x - 1, lambda x, y: -y.abs()], [1.1, 0.01], [1, 0]),
        ([lambda x: torch.expm1(300 * (x - 3))], [3.001], [3]),
        ([lambda s, i: -s * i, lambda s, i: s * i - i], [3.0, 0.0], [3, 0]),
        ([lambda a, b: b - a**2, lambda a, b: a**2 - b], [2.0, 4.0], [2, 4]),
        (
            [
                lambda x, y: ((x - 5) ** 2 + y**2 - 1) * (1 + y),
                lambda x, y: ((x - 5) ** 2 + y**2 - 1) * x,
            ],
            [5.6, 0.8],
            [5.6, 0.8],
        ),
        (
            [lambda T, y: y * torch.relu(T - 1), lambda T, y: -y * torch.relu(T - 1)],
            [0.5, 1],
            [0.5, 1],
        ),
    ],
    ids=[
        "double",
        "triple",
        "at zero",
        "fold",
        "corner",
        "steep",
        "line",
        "total",
        "circle",
        "off",
    ],
)
def test_degenerate_roots_are_roots(rows, start, root):
    assert root_from(ode(*rows), start) == pytest.approx(root, abs=1e-3)


def test_connect_refuses_an_end_where_a_rate_has_only_faded():
    system = ode(lambda x: x * torch.exp(-x))
    with pytest.raises(torchorb.InputError, match="800 is far from any equilibrium"):
        torchorb.connect(system, torchorb.Member([0.0], [800.0]))


def test_bratu_has_no_state_beyond_its_fold():
    bratu = torchorb.BoundedPDE(lambda u, grid: grid.dx(u, 2) + 4 * torch.exp(u), 1, Wall(u=0))
    hot = 400 * np.sin(np.pi * (1 - np.cos(np.linspace(0, np.pi, 24))) / 2)
    assert root_from(bratu, hot) is None


def test_a_field_does_not_rest_where_its_source_has_faded():
    system = torchorb.PDE(
        lambda grid: -(grid.k**2),
        lambda u, grid: grid.to_spectral(torch.exp(-grid.to_physical(u))),
        1.0,
    )
    found = torchorb.equilibria(system, guesses=0, starts=[np.full(32, 50.0)])
    assert not found and "leads to no equilibrium" in found.remark


def test_starts_that_add_nothing_are_named():
    system = ode(lambda x: x * (x - 2) * torch.exp(-x))
    found = torchorb.equilibria(system, guesses=0, starts=["1.9", "2.1", "900"])
    assert [state.u[0] for state in found] == pytest.approx([0, 2])
    assert "2.1 leads to E1" in found.remark and "900 leads to no equilibrium" in found.remark
    assert "1.9" not in found.remark


def test_completeness_counts_only_the_states_that_are_kept(monkeypatch):
    collect = finding._collect

    def with_a_root_of_the_grid_alone(multistart, *others):
        collect(multistart, *others)
        multistart.add(torch.tensor([900 + 0j], dtype=torch.complex128))

    monkeypatch.setattr(finding, "_collect", with_a_root_of_the_grid_alone)
    found = torchorb.equilibria(ode(lambda x: x * (x - 2) * torch.exp(-x)))
    assert len(found) == 2 and found.missing == 0 and found.remark.startswith("Probably complete")


def test_an_arrhenius_rate_is_tried_only_at_positive_temperatures():
    """Heinemann and Poore's tubular reactor; the eigenvalue is from Chebyshev collocation."""

    def f(w, grid):
        y, T = w
        rate = 0.17 * y * torch.exp(25 - 25 / T)
        return (
            grid.dx(y, 2) / 5 - grid.dx(y) - rate,
            grid.dx(T, 2) / 5 - grid.dx(T) - 2.5 * (T - 1) + rate / 2,
        )

    reactor = torchorb.BoundedPDE(f, 1, Wall(robin=(5, 1, 5)) | Wall(dn=0), components=2)
    (state,) = torchorb.equilibria(reactor, guesses=0)
    assert state.eigenvalues[0].real == pytest.approx(0.0607515, abs=1e-6)
    assert state.unstable_dimension == 2


@pytest.mark.parametrize("has_walls", [False, True])
@pytest.mark.parametrize(
    ("source", "root"),
    [
        (lambda u: 2 - u.sqrt(), 4),
        (lambda u: 1 - torch.exp(20 - 6000 / u), 300),
        (lambda u: 0.5 - u / (0.02 + u), 0.02),
    ],
    ids=["root", "kelvins", "pole"],
)
def test_a_source_that_is_meant_for_positive_fields_loads(source, root, has_walls):
    system = torchorb.PDE(
        lambda grid: -(grid.k**2), lambda u, grid: grid.to_spectral(source(grid.to_physical(u))), 1
    )
    if has_walls:
        system = torchorb.BoundedPDE(lambda u, grid: grid.dx(u, 2) + source(u), 1, Wall(dn=0))
    space = torchorb.load_system(system).space()
    assert space.resolution[0] <= 32
    assert root_from(system, np.full(space.shape, 1.02 * root)) == pytest.approx(root)


def quasilinear(diffusion):
    """u_t = (diffusion(u) u_x)_x + u (1 - u), which rests at 0 and at 1."""

    def nonlinear(u, grid):
        v, slope = grid.to_physical(u), grid.to_physical(1j * grid.k * u)
        return 1j * grid.k * grid.to_spectral((diffusion(v) - 1) * slope) - grid.to_spectral(v**2)

    return torchorb.PDE(lambda grid: 1 - grid.k**2, nonlinear, 2 * np.pi)


def test_a_count_where_diffusion_is_backward_comes_with_a_warning():
    found = torchorb.equilibria(quasilinear(lambda u: 1 - 2 * u), guesses=0, starts=[np.ones(32)])
    assert "E1 is unstable at the scale of the grid" in found.remark and "ill-posed" in found.remark
    assert "E0 is" not in found.remark and found[0].unstable_dimension == 1


def test_an_instability_finer_than_the_first_grid_is_counted_in_full():
    """At u = 1 the growth rate is 1 - k² / 30.5², so the wavenumbers up to 30 grow."""

    def nonlinear(u, grid):
        v, curvature = grid.to_physical(u), grid.to_physical(-(grid.k**2) * u)
        return grid.to_spectral(v**2 + (30.5**-2 - 1) * v * curvature)

    system = torchorb.PDE(lambda grid: -1 - grid.k**2, nonlinear, 2 * np.pi)
    found = torchorb.equilibria(system, guesses=0, starts=[np.ones(32)])
    assert found[1].unstable_dimension == 61 and "grid" not in found.remark


@pytest.mark.parametrize(
    "seed",
    [
        3,
        4,
        *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 8, 24, 37, 103, 1014, 1239, 2097)),
    ],
)
def test_generated_lists(seed):
    assert (trial := try_one(seed)).is_right, trial
