"""Memory, threads and processes."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from cases import CPU

import torchorb
from torchorb.refinement.boundaries import pinned
from torchorb.refinement.settings import footprint
from torchorb.runtime import forks, memory, usercode
from torchorb.runtime.threads import frugal, threads_for
from torchorb.studies.search.executors import InProcess


@pytest.mark.parametrize(
    ("line", "top", "names"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, line, top, names):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(line)
    for group, limit in (("job", "1000"), ("job/step", "max")):
        (folder := tmp_path / "sys/fs/cgroup" / top / group).mkdir(parents=True)
        (folder / names[0]).write_text(limit)
        (folder / names[1]).write_text("700")
        (folder / "memory.stat").write_text(f"anon 500\n{names[2]} 200\n")
    assert list(memory.left_in_cgroups(tmp_path)) == [500]


def test_workers_share_what_is_free(monkeypatch):
    monkeypatch.setattr(memory, "left_in_cgroups", lambda: [4000])
    monkeypatch.setenv(memory.SHARERS, "4")
    assert memory.available_bytes(CPU) == 1000


def test_time_matrices_beyond_the_address_space_are_refused():
    code = """
import resource, psutil, torchorb
torchorb.connect
limit = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
torchorb.connect("lorenz", [], torchorb.Settings(M=4095, device="cpu"))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError: this grid needs about" in result.stderr
    assert footprint(torchorb.load_system("lorenz"), (), 4095).shared > 604e6


@pytest.mark.parametrize("text", ["cuFFT error: CUFFT_ALLOC_FAILED", "CUBLAS_STATUS_ALLOC_FAILED"])
def test_a_library_out_of_memory_is_not_blamed_on_f(text):
    def f(u):
        raise RuntimeError(text)

    with pytest.raises(RuntimeError, match=text):
        usercode.call(f, torch.zeros(1))


def test_ends_are_polished_in_halves_when_memory_runs_out(ks, E, row1, monkeypatch):
    def cramped(field, ends, *arguments, **options):
        if len(ends) > 2:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return polish(field, ends, *arguments, **options)

    polish = pinned.polish
    monkeypatch.setattr(pinned, "polish", cramped)
    for orbit in torchorb.connect(ks, [torchorb.Member(E[0], E[1])] * 3):
        assert orbit.converged and orbit.arc_length == pytest.approx(row1.arc_length)


def test_the_default_precision_outlasts_the_first_thread_to_leave():
    inside, left, seen = threading.Event(), threading.Event(), []

    def slow(u):
        inside.set()
        left.wait(60)
        seen.append(torch.tensor([0.1]).dtype)

    other = threading.Thread(target=usercode.call, args=(slow, torch.zeros(1)))
    usercode.call(lambda u: [other.start(), inside.wait(60)], torch.zeros(1))
    left.set()
    other.join()
    assert seen == [torch.float64] and torch.get_default_dtype() == torch.float32


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_only_large_work_gets_threads(two_threads):
    @frugal
    def counts():
        with threads_for(2**24):
            large = torch.get_num_threads()
        return torch.get_num_threads(), large

    assert counts() == (1, 2) and torch.get_num_threads() == 2


@pytest.fixture
def two_cores(monkeypatch):
    if sys.platform != "linux" or torch.cuda.is_available():
        pytest.skip("no forks here")
    monkeypatch.setattr(forks, "allowed_threads", lambda: 2)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def test_forks_keep_the_order_and_report_faults(two_cores):
    results = list(forks.on_all_cores(lambda n: (n * n, os.getpid()), range(9)))
    assert [square for square, _ in results] == [n * n for n in range(9)]
    assert len({process for _, process in results} - {os.getpid()}) == 2
    with pytest.raises(ZeroDivisionError):
        list(forks.on_all_cores(lambda n: 1 / n, range(4)))
    with pytest.raises(torchorb.InputError, match="killed"):
        list(forks.on_all_cores(os._exit, range(4)))


@pytest.mark.skipif(sys.platform != "linux", reason="no forks here")
def test_the_cpu_of_a_machine_with_a_gpu_keeps_all_its_cores():
    code = """
import os, simulated_device, torch, torchorb
from torchorb.cli.main import main
from torchorb.runtime import forks

forks.allowed_threads, os.sched_getaffinity = lambda: 2, lambda _: {0, 1}
torchorb.load_system = lambda *_, **__: exit(f"then {forks.usable_cores()}")
with simulated_device.cuda():
    print("first", forks.usable_cores())
    main()
"""
    environment = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
    command = [sys.executable, "-c", code, "search", "ks", "--device", "cpu"]
    options = {"cwd": Path(__file__).parents[1], "env": environment, "capture_output": True}
    result = subprocess.run(command, text=True, **options)
    assert (result.stdout, result.stderr) == ("first 1\n", "then 2\n")


def test_a_forked_search_is_the_same_and_is_logged(two_cores, monkeypatch, tmp_path):
    system = torchorb.ODE(lambda u: u - u**3, 1)
    forked = torchorb.search(system, seeds=24, out=tmp_path)
    monkeypatch.setattr(forks, "allowed_threads", lambda: 1)
    alone = torchorb.search(system, seeds=24)
    assert len(forked.members) >= 64 and len(forked.orbits) == 2
    assert [m.outcome for m in forked.members] == [m.outcome for m in alone.members]
    assert torchorb.verify(forked.orbits[0]).converged
    assert any(tmp_path.glob("tensorboard/all_members/events*"))


def test_a_search_does_not_depend_on_which_task_ends_first(monkeypatch):
    def latest_first(self):
        while self._waiting:
            task, arguments = self._waiting.pop()
            yield task(self._context, *arguments, self._observer)

    monkeypatch.setattr(forks, "allowed_threads", lambda: 1)
    system = torchorb.ODE(lambda u: u - u**3, 1)
    in_order = torchorb.search(system, seeds=8)
    monkeypatch.setattr(InProcess, "results", latest_first)
    members = torchorb.search(system, seeds=8).members
    assert [m.outcome for m in members] == [m.outcome for m in in_order.members]
