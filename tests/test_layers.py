import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cases import ROOT


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("equations/base.py", ""),
        ("equations/base.py", "import torchorb.cli.main"),
        ("refinement/state.py", "def later():\n    from torchorb.refinement import loop"),
    ],
)
def test_the_linter_passes_the_code_and_catches_an_upward_import_or_a_circle(
    tmp_path, module, line
):
    shutil.copytree(
        ROOT / "torchorb", tmp_path / "torchorb", ignore=shutil.ignore_patterns("*.pyc")
    )
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / "torchorb" / module).open("a") as file:
        file.write(f"{line}\n")
    linter = Path(sys.executable).with_name("lint-imports")
    result = subprocess.run([linter, "--no-cache"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, "BROKEN" in result.stdout) == (bool(line), bool(line))
