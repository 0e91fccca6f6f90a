"""A user's choice of TF32 or bfloat16 neither reaches our float32 products nor is lost."""

import pytest
import torch
from cases import random
from torch.utils._python_dispatch import TorchDispatchMode

import torchorb
from torchorb.runtime.precision import full_float32

backends = torch.backends
pytestmark = pytest.mark.skipif(not hasattr(backends, "fp32_precision"), reason="torch before 2.9")
CHOICES = {
    "default": lambda: None,
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "all backends": lambda: setattr(backends, "fp32_precision", "tf32"),
    "cuda": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "mkldnn": lambda: setattr(backends.mkldnn.matmul, "fp32_precision", "bf16"),
}


def settings():
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:
        common = "contradicted"
    return common, backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for each in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
        each.fp32_precision = "none"


class Float32Products(TorchDispatchMode):
    """Collects the settings under which they are taken."""

    def __init__(self):
        super().__init__()
        self.settings = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__.rstrip("_")
        if name.endswith(("mm", "mv", "dot")) and args[0].dtype in (torch.float32, torch.complex64):
            self.settings.add(settings())
        return func(*args, **(kwargs or {}))


@pytest.fixture(scope="module")
def field():
    return torchorb.load_system("couette").field((6, 12, 6))


@pytest.mark.parametrize("choice", CHOICES)
def test_a_channels_derivatives_ignore_the_setting_and_leave_it(field, choice):
    def derivatives():
        x, v = (0.1 * random(1, 3, field.size, seed=seed) for seed in (0, 1))
        along, inverse = field.linearize(x), field.elimination(x, 40).inverse
        parts = along.tangent(v), along.adjoint(v), field.jacobian(x, 40)
        return *parts, inverse.tangent(v[..., 40:])

    expected = derivatives()
    CHOICES[choice]()
    chosen = settings()
    with Float32Products() as products:
        found = derivatives()
    assert products.settings == {("highest", "ieee", "ieee")} and settings() == chosen
    assert all(map(torch.equal, found, expected))


def test_after_an_error_a_backend_still_follows_the_setting_for_all():
    backends.fp32_precision = "tf32"
    with pytest.raises(KeyError), full_float32:
        raise KeyError
    assert backends.cuda.matmul.fp32_precision == "tf32"
    backends.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == "ieee"
