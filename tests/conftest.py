import json
import re
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import simulated_device
import torch
from cases import NAGUMO, solve
from hypothesis import settings

import torchorb
from torchorb.cli.main import run

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--pretend-gpu", action="store_true", help="run on a simulated CUDA machine")


@pytest.fixture(scope="session", autouse=True)
def machine(request):
    with simulated_device.cuda() if request.config.getoption("--pretend-gpu") else nullcontext():
        yield


@pytest.fixture(autouse=True)
def gpu_if_needed(request, machine):
    if request.node.get_closest_marker("cuda") and not torch.cuda.is_available():
        is_asked_for = re.search(r"(?<!not )cuda", request.config.getoption("markexpr"))
        (pytest.fail if is_asked_for else pytest.skip)("no CUDA device")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def ks():
    return torchorb.load_system("ks")


@pytest.fixture(scope="session")
def E(ks):
    return torchorb.equilibria(ks)


@pytest.fixture(scope="session")
def row1(ks, E):
    return solve(ks, E[0], E[1])


@pytest.fixture(scope="session")
def front():
    return solve(NAGUMO, [0, 0], [1, 0], free="c")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        document = json.loads(out) if "--json" in arguments and status < 2 else None
        return SimpleNamespace(status=status, out=out, err=err, json=document)

    return call
