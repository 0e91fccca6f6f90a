"""Follows a tutorial as a reader would, from its text alone.

A `python` block with a title is a file to write, and one without is code to run. An `sh` block
holds commands. A `text` block shows what the block before it prints.
"""

import io
import re
import shlex
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from torchorb.cli.main import run

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = sorted((DOCS / "tutorials").glob("*.md"))
_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


class Step(NamedTuple):
    source: str
    shown: str
    """The output that the page gives, if any."""
    printed: str
    status: int
    """The worst exit status of its commands."""


def _execute(kind: str, source: str, names: dict[str, Any]) -> int:
    if kind == "python":
        exec(source, names)
        return 0
    statuses = [0]
    for program, *arguments in map(shlex.split, source.splitlines()):
        if program == "torchorb":
            statuses.append(run(arguments))
        elif program != "tensorboard":  # a server; the tests read its logs instead
            raise ValueError(f"a tutorial cannot run {program}")
    return max(statuses)


def follow(page: Path, folder: Path) -> Iterator[Step]:
    """Write the page's files and run its blocks in a folder, in order."""
    blocks, names = _BLOCK.findall(page.read_text()), dict[str, Any]()
    for (kind, title, source), after in zip(blocks, [*blocks[1:], ("", "", "")], strict=True):
        if title:
            (folder / title).write_text(source)
        elif kind != "text":
            with chdir(folder), redirect_stdout(io.StringIO()) as output:
                status = _execute(kind, source, names)
            yield Step(source, after[2] if after[0] == "text" else "", output.getvalue(), status)
