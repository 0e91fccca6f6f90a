"""Files that leave out where their points lie, or which column is which."""

import numpy as np
import pytest
from cases import duffing, sech_samples
from scipy.special import ellipj, ellipk

import torchorb
from torchorb import ODE, InputError, Wall
from torchorb.io.fitting import state_from_array
from torchorb.io.states import read_guess, read_state

POINTS = {
    "even": lambda n: np.linspace(0, 1, n),
    "centres": lambda n: (np.arange(n) + 0.5) / n,
    "inner": lambda n: np.linspace(0, 1, n + 2)[1:-1],
    "chebyshev": lambda n: (1 - np.cos(np.linspace(0, np.pi, n))) / 2,
    "gauss": lambda n: (1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2,
}
OWN, M = POINTS["chebyshev"], 0.8


def kink(x):
    """An equilibrium of u_t = u_xx + lam (u - u³) between no-flux walls at 0 and 1."""
    return np.sqrt(2 * M / (1 + M)) * ellipj(ellipk(M) * (2 * x - 1), M)[0]


@pytest.fixture(scope="module")
def no_flux():
    def f(u, grid, lam):
        return grid.dx(u, 2) + lam * (u - u**3)

    return torchorb.BoundedPDE(f, 1.0, Wall(dn=0), {"lam": (1 + M) * (2 * ellipk(M)) ** 2})


def read(system, path, values):
    np.save(path := path / "u.npy", values)
    return system.to_physical(read_state(system, str(path))).numpy()


@pytest.mark.parametrize("layout", POINTS)
def test_the_equation_tells_the_points_between_no_flux_walls(no_flux, tmp_path, layout):
    assert read(no_flux, tmp_path, kink(POINTS[layout](48))) == pytest.approx(
        kink(OWN(48)), abs=1e-6
    )


@pytest.mark.parametrize("layout", ["even", "chebyshev"])
def test_two_digits_are_enough(no_flux, tmp_path, layout):
    u = read(no_flux, tmp_path, kink(POINTS[layout](40)).round(2))
    assert u == pytest.approx(kink(OWN(40)), abs=0.03)


@pytest.mark.parametrize("layout", ["even", "chebyshev"])
def test_a_guess_tells_its_points_by_its_motion_in_any_unit_of_time(tmp_path, layout):
    system = torchorb.BoundedPDE(lambda u, grid: grid.dx(u, 2) + 20 * u, 1.0, Wall(dn=0))
    t = np.linspace(0, 0.1, 30)[:, None]

    def solution(x):
        return sum(np.exp((20 - (k * np.pi) ** 2) * t) * np.cos(k * np.pi * x) for k in (1, 2))

    np.savetxt(path := tmp_path / "u.txt", np.c_[7 * t, solution(POINTS[layout](40))])
    u = system.to_physical(read_guess(system, str(path))).numpy()
    assert u == pytest.approx(solution(OWN(40)), abs=1e-6)


def test_a_sketch_that_could_lie_on_either_is_refused_unless_it_is_an_array(no_flux, tmp_path):
    sketch = 0.3 * np.cos(3 * np.pi * OWN(32))
    with pytest.raises(InputError, match="even or Chebyshev points"):
        read(no_flux, tmp_path, sketch)
    assert no_flux.to_physical(state_from_array(no_flux, sketch)).numpy() == pytest.approx(sketch)


@pytest.mark.parametrize("level", [0, 1])
def test_a_uniform_state_with_noise_needs_no_points(no_flux, tmp_path, level):
    noisy = level + 1e-9 * np.random.default_rng(0).normal(size=32)
    assert read(no_flux, tmp_path, noisy) == pytest.approx(level, abs=1e-8)


@pytest.mark.parametrize("layout", ["even", "chebyshev"])
def test_a_sketch_with_a_slope_at_the_walls_tells_its_points(tmp_path, layout):
    u = read(
        torchorb.load_system("chafee-infante"), tmp_path, np.sin(3 * np.pi * POINTS[layout](64))
    )
    assert u == pytest.approx(np.sin(3 * np.pi * OWN(64)), abs=1e-6)


@pytest.mark.parametrize(
    ("header", "columns"),
    [("w,v,t", [2, 1, 0]), ("t,w,v", [0, 2, 1]), ("", [2, 1, 0]), ("v,xi,w", [1, 0, 2])],
)
def test_columns_are_put_in_the_order_in_which_they_follow_f(tmp_path, header, columns):
    t, u = sech_samples(np.sqrt(2))
    table = np.c_[t / 40, u][:, columns]
    np.savetxt(path := tmp_path / "guess.csv", table, delimiter=",", header=header)
    samples = read_guess(duffing(), str(path))
    assert samples.times == pytest.approx(t / 40) and "follow f in that order" in samples.remark
    assert samples.modes.real.numpy() == pytest.approx(u)


def test_small_components_are_ordered_too(tmp_path):
    t, rates = np.linspace(0, 2, 50), np.array([-1.0, -2.0, -3.0])
    u = np.exp(np.outer(t, rates)) * [1e3, 1, 1]
    np.save(path := tmp_path / "guess.npy", np.c_[t, u[:, [0, 2, 1]]])
    system = ODE(lambda u: u * u.new_tensor(rates), 3)
    assert read_guess(system, str(path)).modes.real.numpy() == pytest.approx(u)


def test_a_sketch_keeps_its_order_only_if_time_comes_first_or_it_is_picked(tmp_path):
    t, path = np.linspace(-5, 5, 40), tmp_path / "guess.csv"
    u = np.c_[np.exp(-(t**2)), np.exp(-(t**2)) / 2]
    np.savetxt(path, np.c_[t, u], delimiter=",", header="t,v,w")
    samples = read_guess(duffing(), str(path))
    assert samples.modes.real.numpy() == pytest.approx(u) and "v, w as the" in samples.remark
    np.savetxt(path, np.c_[u[:, ::-1], t], delimiter=",", header="w,v,t")
    with pytest.raises(InputError, match="nothing tells the order of w, v"):
        read_guess(duffing(), str(path))
    assert read_guess(duffing(), f"{path}:t,v,w").modes.real.numpy() == pytest.approx(u)
    named = ODE(duffing().f, 2, names=["V", "W"])
    assert read_guess(named, str(path)).modes.real.numpy() == pytest.approx(u)


def test_an_f_that_refuses_exchanged_values_does_not_spoil_a_good_table(tmp_path):
    def f(u):
        if (u[..., 0] < -5).any():
            raise ValueError("out of range")
        return -u

    t = np.linspace(0, 2, 30)
    u = np.outer(np.exp(-t), [1, -10])
    np.savetxt(path := tmp_path / "guess.txt", np.c_[t, u])
    assert read_guess(ODE(f, 2), str(path)).modes.real.numpy() == pytest.approx(u)
