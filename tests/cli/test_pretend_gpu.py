"""Every command on a simulated CUDA machine, which checks where tensors are and nothing else."""

import subprocess
import sys

import pytest
import simulated_device
import torch
from cases import FORCED_CHANNEL, NAGUMO, ROOT, solve

import torchorb
from torchorb.runtime import devices
from torchorb.spaces.base import States
from torchorb.studies.search.cluster import worker_environments

CONSTANTS = """
import torch, torchorb

mixing, layer = torch.tensor([[0.0, 1.0], [0.0, 0.0]]), torch.nn.Linear(2, 2, bias=False).float()
with torch.no_grad():
    layer.weight.copy_(torch.tensor([[0.0, 0.0], [0.25, 0.0]]))

def f(u, c):
    v, result = u[..., 0], torch.zeros(u.shape)
    result[..., 1] = c * u[..., 1] + v**3 - 1.25 * v**2
    return result + u @ mixing.T + layer(u)

system = torchorb.ODE(f, 2, {"c": 0.35})
"""


@pytest.fixture
def gpu(monkeypatch):
    if torch.cuda.is_available():  # a real one, or --pretend-gpu
        yield
        return
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with simulated_device.cuda():
        yield


def succeeds(cli, *arguments):
    result = cli(*arguments, "--json")
    assert result.status == 0, result.err
    assert "device: cuda:0" in result.err
    assert all(orbit["device"] == "cuda:0" for orbit in result.json.get("orbits", ()))
    return result.json


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_constants_and_a_trainable_module_need_no_care(gpu, tmp_path, device):
    (path := tmp_path / "constants.py").write_text(CONSTANTS)
    orbit = solve(path, [0, 0], [1, 0], free="c", device=device)
    assert orbit.converged and orbit.parameters["c"] == pytest.approx(2**-1.5, abs=1e-9)


def test_connect_continue_verify_and_plot(gpu, cli):
    found = succeeds(cli, "connect", NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c")
    file = found["orbits"][0]["file"]
    last = succeeds(cli, "continue", file, "--vary", "a=0.27")["orbits"][-1]
    assert last["parameters"]["c"] == pytest.approx(0.46 / 2**0.5, abs=1e-8)
    assert cli("verify", file).status == cli("plot", file).status == 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="only the pretend GPU counts uploads")
@pytest.mark.parametrize("name", ["lorenz", "ks", "chafee-infante", FORCED_CHANNEL], ids=str)
def test_constants_are_uploaded_once(monkeypatch, name):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    system, device = torchorb.load_system(name), torch.device("cuda", 0)
    space = system.space()

    def work():
        field = system.field(None, space.generators[:1], device)
        x = torch.full((1, 3, field.size), 0.01, dtype=torch.float64, device=device)
        field.linearize(x).adjoint(field.rhs(x))
        field.jacobian(x, min(field.size, 4))
        modes = space.act(space.generators[0], field.unpack(x))
        for axis in space.translation_axes:
            modes = modes + space.translation_rate(modes, axis)
        space.defect(system.rhs(States(modes, space.resolution)))

    with simulated_device.cuda() as simulation:
        work()
        assert simulation.operations["cuda"]
        simulation.uploads.clear()
        work()
    assert not simulation.uploads


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "equilibria ks",
        "equilibria kolmogorov -p Re=12 --guesses 4",
        f"connect {FORCED_CHANNEL} --from E0 --to E1 --accuracy 0.1",
        "reproduce --rows 1",
        "connect ks --from E0 --to E1 -p L=21:22:2",
        "connect chafee-infante --from E0 --to E3",
        "connect lorenz --from E0 --to E0 -p rho=13.5 --free rho",
        "waves ks --guesses 32",
        "cycles lorenz --guesses 8 --max-period 0.8",
        "search lorenz -p rho=2 --seeds 2",
        "search ks --from E3 --to E2 --seeds 2 --shifts 1",
    ],
)
def test_the_other_commands(gpu, cli, command):
    succeeds(cli, *command.split())


@pytest.mark.slow
def test_an_orbit_to_a_cycle_and_its_branch(gpu, cli):
    ends = "--from", "0,0,0", "--to", ROOT / "tests/fixtures/v3/cycle.nc"
    (orbit,) = succeeds(cli, "connect", "lorenz", "-p", "rho=24", *ends, "--free", "rho")["orbits"]
    succeeds(cli, "continue", orbit["file"], "--vary", "sigma=10.2", "--tol", "1e-4")


@pytest.mark.slow
def test_a_worker_on_a_chosen_gpu_gets_the_modules_beside_a_system(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/terms.py").write_text(CONSTANTS)
    (tmp_path / "model/main.py").write_text("from terms import system")
    monkeypatch.setenv("SIM_GPUS", "3")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    search = "search model/main.py -p c=0.5 --seeds 1 --device cuda:2 --workers 1"
    command = [sys.executable, ROOT / "tests/simulated_device.py", *search.split()]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and "device: cuda:2" in result.stderr, result.stderr


def test_each_worker_gets_one_of_the_visible_gpus(monkeypatch):
    def chosen(workers, index):
        environments = worker_environments(workers, torch.device("cuda", index))
        return [each["CUDA_VISIBLE_DEVICES"] for each in environments]

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert chosen(2, 0) == ["3", "5"] and chosen(1, 1) == ["5"]
    with pytest.raises(torchorb.InputError, match="as many GPUs"):
        chosen(2, 1)


def test_an_unusable_gpu_is_explained(gpu, monkeypatch):
    monkeypatch.setattr(devices, "_fault", lambda index: "cuda:0 fails with: no kernel image")
    assert "cpu; this machine has a GPU, but cuda:0 fails" in devices.describe_device("auto")
    with pytest.raises(torchorb.InputError, match="no kernel image"):
        devices.find_device("cuda")
