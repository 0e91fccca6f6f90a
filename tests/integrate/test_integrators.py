"""The batched integrators, against exact solutions and SciPy."""

import numpy as np
import pytest
import simulated_device
import torch
from scipy.integrate import solve_ivp

import torchorb
from torchorb.finding.recurrences import pace
from torchorb.integrate import radau
from torchorb.integrate.trajectories import Limits


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def van_der_pol(u, mu):
    x, v = u.unbind(-1)
    return torch.stack([v, mu * (1 - x * x) * v - x], -1)


def test_each_member_has_its_own_parameters_and_steps():
    field, mus = torchorb.ODE(van_der_pol, 2, {"mu": 1.0}).field(), [0.01, 1000.0]
    limits = Limits(900.0, 1e-6, radius=1e5, length=12)
    paths, could_go_on = radau.follow(field.rhs, tensor([[2, 0]] * 2), limits, {"mu": tensor(mus)})
    last = paths.last()
    assert last.times[0] < 30 and last.times[1] == 900 and not could_go_on.any()
    for mu, time, x in zip(mus, last.times[:, 0].tolist(), last.x[:, 0].numpy(), strict=True):

        def f(_, u, mu=mu):
            return [u[1], mu * (1 - u[0] ** 2) * u[1] - u[0]]

        expected = solve_ivp(f, (0, time), [2, 0], "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
        assert x == pytest.approx(expected, abs=2e-5)


def test_a_blow_up_or_a_bad_start_costs_only_itself():
    times, field = np.linspace(0, 3, 7), torchorb.ODE(lambda u: u * u, 1).field()
    x = field.integrate(tensor([[-1], [0.8], [np.nan]]), times, 1e-8, 1e6)[..., 0].numpy()
    assert x[0] == pytest.approx(-1 / (1 + times), abs=1e-7)
    assert x[1, :3] == pytest.approx(0.8 / (1 - 0.8 * times[:3]), rel=1e-6)
    assert np.isnan(x[1, 3:]).all() and np.isnan(x[2]).all()


@pytest.mark.parametrize("fastest", [1.0, 1e7])
def test_a_large_system_takes_implicit_steps_once_it_proves_stiff(fastest):
    rates = tensor(np.geomspace(1, fastest, 40))
    limits = Limits(2.0, 1e-7, radius=1e3, steps=150)
    paths, _ = radau.follow(lambda x, _: rates * (1 - x), tensor([[2] * 40]), limits, {})
    assert paths.at(tensor([1.9]))[0, 0] == pytest.approx(1 + (-1.9 * rates).exp(), abs=1e-6)


def test_trajectories_of_unlike_lengths_are_continued():
    def turning(x, own):
        return own["rate"][:, None, None] * torch.stack([-x[..., 1], x[..., 0]], -1)

    rates, limits = {"rate": tensor([1, 9])}, Limits(1.0, 1e-8, radius=10)
    first, _ = radau.follow(turning, tensor([[1, 0]] * 2), limits, rates)
    both = first.followed_by(radau.follow(turning, first.last().x[:, 0], limits, rates)[0])
    times = torch.linspace(0, 1.99, 50, dtype=torch.float64)
    assert both.counts()[0] < both.counts()[1]
    assert both.at(times)[..., 0] == pytest.approx((rates["rate"][:, None] * times).cos(), abs=1e-5)


def logistic(kind):
    """Uniform states follow u' = r u - u²."""
    if kind == "walls":
        return torchorb.BoundedPDE(
            lambda u, grid, r: grid.dx(u, 2) + r * u - u * u, 1, torchorb.Wall(dn=0), {"r": 1.0}
        )
    return torchorb.PDE(
        lambda grid, r: r - grid.k**2,
        lambda u, grid, r: -grid.to_spectral(grid.to_physical(u) ** 2),
        1.0,
        {"r": 1.0},
    )


@pytest.mark.parametrize("kind", ["periodic", "walls"])
@pytest.mark.parametrize("rates", [[0.5, 3.0], [0.5, 1e4]])
def test_the_members_of_a_pde_have_their_own_parameters(kind, rates):
    system, times, r = logistic(kind), np.linspace(0, 2, 5), np.array(rates)[:, None]
    field = system.field()
    starts = field.adopt(system.from_physical(torch.ones(2, *field.space.shape).double()))
    x = field.integrate(starts, times, 1e-6, 1e9, {"r": tensor(rates)})
    u = system.to_physical(field.states(x))[..., 0].numpy()
    assert u == pytest.approx(r / (1 + (r - 1) * np.exp(-r * times)), rel=1e-4)


@pytest.mark.parametrize("name", ["lorenz", "ks"])
def test_steps_stay_on_the_device_and_the_host_reads_seldom(name):
    system, times = torchorb.load_system(name), np.linspace(0, 5, 100)
    starts = 0.1 * torch.arange(2.0 * system.field().size).double().cos().view(2, -1)
    expected = system.field().integrate(starts, times, 1e-5, 1e3)
    with simulated_device.cuda() as simulation:
        field = system.field(device=torch.device("cuda", 0))
        field.integrate(starts.to(field.device), times[:2], 1e-5, 1e3)
        for counts in (simulation.operations, simulation.reads, simulation.uploads):
            counts.clear()
        x = field.integrate(starts.to(field.device), times, 1e-5, 1e3).cpu()
    assert x == pytest.approx(expected, abs=1e-12)
    assert simulation.operations["cpu"] == 0 and simulation.uploads.total() <= 3
    assert simulation.reads.total() < simulation.operations["cuda"] / 300


def test_translations_do_not_slow_the_pace_of_ks(E):
    assert 0.1 < pace(E) < 0.4
