"""Real processes, interrupted for real."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest
from cases import CPU, NAGUMO

import torchorb
from torchorb.runtime.progress import Progress
from torchorb.studies.search.cluster import dask_client

SEARCH = ["search", NAGUMO, "--seeds", "3", "-p", "c=0.5", "--json"]


def hear_ctrl_c():
    """A shell's background job inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start(*arguments, **options):
    command = [sys.executable, "-m", "torchorb", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def wait_for(process, condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def summary(document):
    return [
        (o["from"], o["to"], pytest.approx(o["arc_length"], abs=1e-5)) for o in document["orbits"]
    ]


@pytest.fixture(scope="module")
def expected():
    network = torchorb.search(torchorb.load_system(NAGUMO, {"c": 0.5}), seeds=3)
    assert len(network.orbits) > 1
    return [(orbit.origin, orbit.destination, orbit.arc_length) for orbit in network.orbits]


def assert_resumes(cli, folder, expected):
    kept = {path: path.read_bytes() for path in folder.glob("*.nc")}
    assert all(torchorb.load_orbit(path).converged for path in kept)
    resumed = cli(*SEARCH, "--out", folder, "--batch-size", "2")
    assert summary(resumed.json) == expected
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert not list(folder.rglob(".partial*"))
    assert len((folder / "members.csv").read_text().splitlines()) == 1 + resumed.json["members"]


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_an_interrupted_search_resumes(cli, tmp_path, expected, number, status):
    process = start(*SEARCH, "--out", tmp_path / "run", preexec_fn=hear_ctrl_c)
    wait_for(process, lambda: any(tmp_path.glob("run/*.nc")))
    process.send_signal(number)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert_resumes(cli, tmp_path / "run", expected)
    refused = cli(*SEARCH, "--out", tmp_path / "run", "--seed", "5")
    assert refused.status == 2 and "seed was 0, now 5" in refused.err


def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    code = """
import signal, time, torchorb
from torchorb.cli.main import main

class Dropped:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

torchorb.plot = lambda *_, **__: [Dropped() and None, time.sleep(60)]
main()
"""
    process = subprocess.run([sys.executable, "-c", code, "plot", "x"], capture_output=True)
    assert (process.returncode, process.stderr) == (143, b"torchorb: interrupted\n")


def test_a_search_resumes_after_writes_fail(cli, tmp_path, expected):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    process = start(*SEARCH, "--out", tmp_path / "run", preexec_fn=small_files)
    error = process.communicate()[1]
    assert process.returncode == 2 and "resume" in error and "Traceback" not in error
    assert not list(tmp_path.rglob(".partial*"))
    assert_resumes(cli, tmp_path / "run", expected)


def test_a_long_solve_resumes_from_its_checkpoint(cli, tmp_path):
    solve = [
        "connect",
        "lorenz",
        "-p",
        "rho=2",
        "--from",
        "E0",
        "--to",
        "E1",
        "--method",
        "descent",
    ]
    solve += ["--max-step", "1e-5", "--out", tmp_path / "run", "--json"]
    process = start(*solve)
    wait_for(process, lambda: any(tmp_path.glob("run/tensorboard/*/events*")))
    process.terminate()
    process.communicate()
    (path,) = tmp_path.glob("run/progress/*.checkpoint")
    before = torchorb.load_orbit(path).history
    resumed = cli(*solve, "--max-iterations", int(before["iteration"][-1]) + 200)
    after = torchorb.load_orbit(resumed.json["orbits"][0]["file"]).history
    assert (after[:-1] == before).all() and after["J"][-1] < before["J"][-1]
    assert not path.exists()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_finds_the_same_orbits(tmp_path, expected):
    process = start(*SEARCH, "--out", tmp_path / "run", "--workers", "2")
    wait_for(process, lambda: any(tmp_path.glob("run/progress/*.npz")))
    children = psutil.Process(process.pid).children()
    workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
    assert len(workers) == 2
    os.kill(max(workers, key=lambda worker: worker.cpu_times().user).pid, signal.SIGKILL)
    assert summary(json.loads(process.communicate(timeout=300)[0])) == expected


def test_joining_a_scheduler(cli, expected):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        assert summary(cli(*SEARCH, "--scheduler", cluster.scheduler_address).json) == expected


@pytest.mark.slow
def test_a_scheduler_without_workers_is_waited_for_aloud(tmp_path, expected):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=0, threads_per_worker=2, processes=False, **local) as cluster:
        process = start(*SEARCH, "--out", tmp_path, "--scheduler", cluster.scheduler_address)
        assert any("waiting for the first worker" in line for line in process.stderr)
        cluster.scale(2)
        output, errors = process.communicate(timeout=300)
    assert "workers: 2" in errors and summary(json.loads(output)) == expected


@pytest.mark.slow
def test_a_task_that_kills_its_workers_is_bad_input(tmp_path):
    (path := tmp_path / "deadly.py").write_text(
        "import os, torchorb\nhome = os.getpid()\n"
        "system = torchorb.ODE(lambda u: u - u**3 if os.getpid() == home else os._exit(1), 1)"
    )
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    process = start("search", path, "--workers", "1", "--out", tmp_path / "run", env=environment)
    error = process.communicate(timeout=300)[1]
    assert process.returncode == 2 and "killed every worker" in error and "Traceback" not in error


@pytest.mark.slow
def test_the_local_scheduler_refuses_a_client_without_its_keys():
    from distributed import Client, Security

    with dask_client(1, None, CPU, Progress()) as client:
        address = client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError):
            Client(address, security=Security.temporary(), timeout=2, set_as_default=False)
