"""What is known of users' functions, and where autograd sees them."""

import pytest
import torch

import torchorb
from torchorb.runtime.recording import recorded, unrecorded
from torchorb.runtime.smoothness import is_analytic


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda u: u**3 / (1 - u[..., :1]).exp() + 2 / u, True),
        (lambda u: torch.stack([v.sin() * 3 for v in u.unbind(-1)], -1), True),
        (lambda u: u.abs(), False),
        (lambda u: u * (u > 0), False),
        (lambda u: (u * u) ** 0.5, False),
        (lambda u: u * u.data.sign(), False),
        (lambda u: u * u.detach().sign(), False),
        (lambda u: torch.div(u, 0.1, rounding_mode="floor"), False),
        (lambda u: u % 1, False),
    ],
)
def test_only_functions_without_corners_count_as_analytic(function, expected):
    assert is_analytic(function, torch.ones(1, 2, dtype=torch.float64)) is expected


def test_autograd_sees_only_what_is_recorded():
    x = torch.ones(2, requires_grad=True)
    with unrecorded():
        assert not (2 * x).requires_grad
        with recorded():
            assert (2 * x).requires_grad
    assert (2 * x).requires_grad


def test_a_users_function_may_take_derivatives_itself():
    def f(u):
        with torch.enable_grad():
            x = u if u.requires_grad else u.clone().requires_grad_()
            potential = (x**4 / 4 - x**2 / 2).sum()
            return -torch.autograd.grad(potential, x, create_graph=True)[0]

    (orbit,) = torchorb.connect(torchorb.ODE(f, 1), torchorb.Member([0.0], [1.0]))
    assert orbit.converged and orbit.arc_length == pytest.approx(1, abs=1e-6)
