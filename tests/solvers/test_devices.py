"""What can be shown without a GPU: `meta` tensors hold no values, so reading one raises."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import NAGUMO, random_problem, solve
from instruments import HostReads
from kernels import problem_of
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchorb
from torchorb.linalg import cg
from torchorb.solvers.driver import StopRule, run
from torchorb.solvers.methods.descent import Descent
from torchorb.solvers.methods.gauss_newton import GaussNewton, Newton

META = torch.device("meta")


@pytest.fixture(autouse=True)
def unsimulated(request):
    if request.config.getoption("--pretend-gpu") and not request.node.get_closest_marker("cuda"):
        pytest.skip("the simulation knows no third device")


class OneDevice(TorchDispatchMode):
    """Rejects what CUDA rejects: operands on two devices, scalars and explicit copies aside."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t) and t.ndim]
        if len({t.device for t in tensors}) > 1 and "copy" not in func.__name__:
            raise AssertionError(f"{func} mixes devices")
        return func(*args, **(kwargs or {}))


class HermitianInput(TorchDispatchMode):
    """cuFFT reads the imaginary parts that the CPU's inverse real transform ignores."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten._fft_c2r.default:
            self.count += 1
            again = torch.fft.rfftn(func(args[0], args[1], 0, args[3]), dim=args[1], norm="forward")
            assert (again - args[0]).abs().max() <= 1e-12 * args[0].abs().max()
        return result


METHODS = [
    *((GaussNewton(1.0, None, 2), kind) for kind in ("diagonal", "coarse", "stiff", "all")),
    (Descent(0.01, 2), "diagonal"),
]


def test_the_guard_catches_mixed_devices():
    with pytest.raises(AssertionError, match="mixes"), OneDevice():
        torch.ones(2, 2) @ torch.ones(2, 2, device=META)


@pytest.mark.parametrize("name", ["ks", "lorenz", "allen-cahn", "kolmogorov"])
@pytest.mark.parametrize(("method", "preconditioner"), METHODS)
def test_steps_run_on_another_device_without_reading_back(name, method, preconditioner):
    problem, curves = random_problem(name, META, preconditioner)
    with OneDevice():
        state = method.advance(problem, method.start(problem.start(curves)))
    assert state.point.x.device == META
    assert state.point.x.dtype == torch.float64
    assert problem.field.unpack(state.point.x).dtype == torch.complex128


@pytest.mark.parametrize(("name", "free"), [("ks", "L"), ("lorenz", "rho"), ("kolmogorov", None)])
@pytest.mark.parametrize("preconditioner", ["diagonal", "coarse", "all"])
@pytest.mark.parametrize("method", [GaussNewton(1.0, None, 2), Newton(1.0, None, 2)])
def test_so_do_steps_on_elements_and_with_a_free_parameter(name, free, preconditioner, method):
    problem, start = random_problem(name, META, preconditioner, elements=True, free=free)
    problem = replace(problem, scheme=replace(problem.scheme, stretches=preconditioner == "all"))
    with OneDevice():
        state = method.advance(problem, method.start(problem.start(start)))
        readings = problem.measures(state.point), method.controls(problem, state)
    assert {tensor.device for tensor in (state.point.x, state.point.values, *readings)} == {META}


@pytest.mark.parametrize("name", ["ks", "allen-cahn", "kolmogorov"])
def test_spectra_entering_an_inverse_transform_are_hermitian(name):
    problem, curves = random_problem(name, torch.device("cpu"), "coarse")
    with HermitianInput() as watch:
        for method, _ in METHODS[-2:]:
            method.advance(problem, method.start(problem.start(curves)))
    assert watch.count > 0


@pytest.mark.parametrize("members", [1, 6])
def test_host_reads_happen_only_at_checks(E, members, monkeypatch):
    monkeypatch.setattr(cg, "CHECK_INTERVALS", {})  # as on a GPU: every fourth CG iteration
    problem, guess = problem_of([E[1], E[3]], 32, 47, 22, 1, "cpu")
    problem.start(guess)

    def reads(method, steps):
        with HostReads() as counter:
            run(problem, method, guess.concatenate([guess] * members), StopRule(0, steps))
        return counter.count

    assert reads(Descent(0.01, 50), 150) == 1 + 3
    assert reads(GaussNewton(1.0, 1e-12, 9), 3) == 1 + 3 * (2 + 2)  # a step is read, and judged


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["gauss-newton", "descent"])
def test_cuda_solves_like_the_cpu(ks, E, method):
    cpu, gpu = (solve(ks, E[0], E[1], method=method, tol=1e-5, device=d) for d in ("cpu", "cuda"))
    assert cpu.converged and gpu.converged
    assert gpu.arc_length == pytest.approx(cpu.arc_length, abs=1e-4)


@pytest.mark.cuda
def test_cuda_finds_the_same_parameter_and_equilibria(ks, E, front):
    gpu = solve(NAGUMO, [0, 0], [1, 0], free="c", device="cuda")
    assert gpu.parameters == pytest.approx(front.parameters, abs=1e-9)
    energies = [state.energy for state in torchorb.equilibria(ks, device="cuda")]
    assert np.allclose(energies, [state.energy for state in E])


@pytest.mark.cuda
def test_cuda_evaluates_a_2d_flow_like_the_cpu():
    results = []
    for device in (torch.device("cpu"), torch.device("cuda", 0)):
        problem, curves = random_problem("kolmogorov", device, "coarse")
        method = GaussNewton(1.0, None, 3)
        results.append(method.advance(problem, method.start(problem.start(curves))).point.x.cpu())
    assert torch.allclose(*results, atol=1e-9)
