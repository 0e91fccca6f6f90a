"""Writing a file so that it is whole or absent, whatever happens to the process or the disk."""

import os
import re
import uuid
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PARTIAL_PATTERN = ".partial-*"
_WRITERS = 8  # threads that wait for the disk at once; they need no cores


def write_atomically(path: Path, content: bytes, *, replace: bool = False) -> None:
    """Raise FileExistsError rather than overwrite, unless `replace` is set."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(PARTIAL_PATTERN.replace("*", uuid.uuid4().hex))
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            partial.replace(path)
            return
        try:
            os.link(partial, path)  # unlike a rename, this fails if the name is taken
        except OSError:
            if path.exists():
                raise FileExistsError(f"{path} already exists") from None
            partial.replace(path)  # a file system without hard links
    finally:
        partial.unlink(missing_ok=True)


def write_together(contents: Mapping[Path, bytes], *, replace: bool = False) -> None:
    """Write each file atomically. Threads share the waits for the disk, which take the longest."""
    with ThreadPoolExecutor(_WRITERS) as pool:
        writes = [
            pool.submit(write_atomically, *item, replace=replace) for item in contents.items()
        ]
    for write in writes:
        write.result()


def safe_name(text: str) -> str:
    """Users' text as one harmless path component or log tag."""
    return re.sub(r"[^\w.+=-]+", "_", text).strip("._-")[:60] or "unnamed"
