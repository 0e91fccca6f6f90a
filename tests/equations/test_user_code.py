import math

import numpy as np
import pytest
import torch
from cases import EXAMPLES, solve

import torchorb
from torchorb import ODE, PDE, InputError, Symmetry


def decay(u):
    return u - u**3


def cube(u, grid):
    return -grid.to_spectral(grid.to_physical(u) ** 3)


def diffusion(grid):
    return 1 - grid.k**2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ODE(lambda u: u[..., :1], 2), "shape"),
        (lambda: ODE(lambda u: torch.stack([u[1], u[0]]), 2), "shape"),
        (lambda: ODE(lambda u: u.float(), 2), "float32"),
        (lambda: ODE(lambda u: np.sin(u), 2), "numpy"),
        (lambda: ODE(lambda u: np.sin(u.detach().numpy()), 2), "numpy"),
        (lambda: ODE(lambda u: u + torch.tensor(np.sin(u.detach().numpy())), 2), "autograd"),
        (lambda: ODE(lambda u: u - u.mean(), 2), "mixes"),
        (lambda: ODE(lambda u: [u[..., 1], u[..., 0]], 2), "list"),
        (lambda: ODE(lambda u: u.missing, 2), r"AttributeError.*line \d+: .*u\.missing"),
        (lambda: ODE(decay, 2, {"a": 1}), "unexpected keyword"),
        (lambda: ODE(decay, 2, {"a": float("nan")}), "finite"),
        (lambda: ODE(decay, 10**6), "dim must"),
        (lambda: ODE(decay, 2, adjoint=lambda u, r: r), "hand-written adjoint"),
        (lambda: ODE(lambda u: u**2, 2, symmetries=[[-1, 1]]), "not a symmetry"),
        (lambda: PDE(diffusion, cube, "L"), "no parameter 'L'"),
        (lambda: PDE(diffusion, cube, -1), "positive"),
        (lambda: PDE(lambda grid: grid.k**2, cube, 5), "too small to resolve"),
        (lambda: PDE(diffusion, lambda u, grid: grid.to_physical(u), 5), "shape"),
        (lambda: PDE(diffusion, cube, 5, components=2), "tuple of 2"),
        (lambda: PDE(diffusion, cube, 5, zero_mean=True), "conserve the mean"),
        (lambda: PDE(diffusion, lambda u, grid: u**2, 5, symmetries=[Symmetry(sign=-1)]), "not a"),
        (lambda: PDE(diffusion, cube, 5, linearization=lambda u, grid: (torch.neg,) * 2), "hand-w"),
    ],
)
def test_faults_are_named_in_one_line(make, message):
    with pytest.raises(InputError, match=message) as caught:
        torchorb.load_system(make())
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda u, a: decay(u), "does not depend"),
        (lambda u, a: math.sqrt(a) * decay(u), "math.sqrt"),
    ],
)
def test_a_parameter_that_cannot_be_solved_for_is_refused(f, message):
    with pytest.raises(InputError, match=message):
        solve(ODE(f, 1, {"a": 2}), [0], [1], free="a")


def test_a_correct_hand_written_adjoint_is_used():
    calls = []

    def adjoint(u, r):
        calls.append(u.shape)
        return (1 - 3 * u**2) * r

    assert solve(ODE(decay, 1, adjoint=adjoint), [0], [1]).converged
    assert len(calls) > 5


def test_constants_in_users_code_keep_double_precision():
    (state,) = torchorb.equilibria(ODE(lambda u: torch.tensor([0.1]) - u, 1))
    assert state.u[0] == pytest.approx(0.1, abs=1e-15)
    assert torch.get_default_dtype() == torch.float32


def test_a_users_ks_without_hints_gives_the_built_in_orbit(E):
    def nonlinear(u, grid):
        return -0.5j * grid.k * grid.to_spectral(grid.to_physical(u) ** 2)

    system = PDE(lambda grid: grid.k**2 - grid.k**4, nonlinear, 22, zero_mean=True)
    orbit = solve(system, E[0].u, E[1].u)
    assert orbit.converged
    assert orbit.arc_length == pytest.approx(3.71999, abs=1e-4)


def test_a_complex_symbol_and_a_forcing_that_breaks_translation():
    def forced(u, grid):
        return cube(u, grid) + grid.to_spectral(0.1 * torch.cos(grid.x))

    system = PDE(lambda grid: 0.5 - grid.k**2 + 0.3j * grid.k**3, forced, 2 * np.pi)
    orbit = solve(system, "E0", "E1")
    assert system.space().translation_axes == ()
    assert torchorb.verify(orbit).converged


def test_two_components():
    orbit = solve(EXAMPLES / "brusselator.py", "E0", "E1")
    assert orbit.u.shape[1] == 2
    assert torchorb.verify(orbit).converged


def test_allen_cahn_has_the_exact_uniform_orbit():
    orbit = solve("allen-cahn", np.zeros(16), np.ones(16))
    times = np.linspace(-3, 3, 7)
    u = orbit.at(times)[:, 0]
    assert np.diff(np.log(1 / u**2 - 1)) == pytest.approx(-2, abs=1e-4)  # u = (1 + C e^-2t)^-½
    assert orbit.arc_length == pytest.approx(np.sqrt(10), rel=1e-6)
