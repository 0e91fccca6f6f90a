"""The Python interface in a real Jupyter kernel."""

import base64
import os
import re
import sys
from types import SimpleNamespace

import pytest
from cases import ROOT
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager

pytestmark = pytest.mark.slow

# The kernel believes in two cores, so that it forks on any machine.
FORKING = """
import os, torch
torch.set_num_threads(2)
os.sched_getaffinity = lambda pid: {0, 1}
forks = []
os.register_at_fork(after_in_parent=lambda: forks.append(1))
"""
OWN_EQUATION = """
import torchorb
system = torchorb.PDE(
    lambda grid: 1 - grid.k**2,
    lambda u, grid: -grid.to_spectral(grid.to_physical(u) ** 3),
    length=8,
    symmetries=[torchorb.Symmetry(reflect=True), torchorb.Symmetry(sign=-1)],
)
network = torchorb.search(system, seeds=4, progress=True)
network
"""


@pytest.fixture
def cell(tmp_path):
    """Runs code in a new kernel, and returns what a notebook would show of it."""
    manager = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    private = {"IPYTHONDIR": str(tmp_path / "ipython"), "CUDA_VISIBLE_DEVICES": ""}
    (folder := tmp_path / "notebook").mkdir()
    manager.start_kernel(cwd=folder, env=os.environ | private | {"PYTHONPATH": str(ROOT)})
    client = manager.blocking_client()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=300)
        assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])

        def contents(*kinds):
            return [each["content"] for each in messages if each["msg_type"] in kinds]

        shown = contents("display_data", "update_display_data")
        return SimpleNamespace(
            value=next((each["data"] for each in contents("execute_result")), None),
            text="".join(each["text"] for each in contents("stream")),
            frames=[each["data"]["text/plain"] for each in shown],
            outputs=len(contents("display_data")),
            files=list(folder.iterdir()),
        )

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_notebook_forks_and_shows_bars_results_and_figures(cell):
    cell(FORKING)
    search = cell(OWN_EQUATION)
    assert search.value["text/plain"].startswith("<Network (orbits: 3, ")
    assert int(cell("len(forks)").value["text/plain"]) >= 2 * (sys.platform == "linux")
    assert search.outputs == 1 and search.frames[-1] == ""
    assert any(re.search(r"━.* \d+/\d+", frame) for frame in search.frames)
    assert search.text.count("converged") == 3 and "Warning" not in search.text
    assert "\x1b" not in search.text + "".join(search.frames)
    assert cell("torchorb.verify(network.orbits[0]).converged").value["text/plain"] == "True"

    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    result = cell(example)
    assert len(re.findall(r"^converged \d", result.text, re.M)) == 2 and not result.files
    assert base64.b64decode(result.value["image/png"]).startswith(b"\x89PNG")
