"""AUTO-07p's solution files: fort.8, or s.NAME.

Each solution starts with a line of 12 to 16 integers. The fourth is its label, the seventh the
number of times, the eighth the numbers per time, and the ninth the lines that follow. The
fourteenth, if present, is the size of the ODE itself, without any adjoint that AUTO carried along.
"""

import codecs
import re
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from torchorb.errors import InputError

_HEADER = re.compile(r"\s*(-?\d+\s+){11,}-?\d+\s*")
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}(\s|$))")  # Fortran drops the E to fit 1.0-100
_MAX_LINE = 4096  # far above AUTO's lines, so a file without line ends is not read whole


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        is_wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return path.open(encoding="utf-16" if is_wide else "utf-8-sig", errors="replace")


def _header(line: str) -> list[int] | None:
    numbers = [int(word) for word in line.split()] if _HEADER.fullmatch(line) else []
    return numbers if 12 <= len(numbers) <= 20 and min(numbers[6:9]) > 0 else None


def is_solution_file(path: Path) -> bool:
    with _open(path) as file:
        header, row = _header(file.readline(_MAX_LINE)), file.readline(_MAX_LINE)
    # A table of whole numbers would go on with rows of the same length.
    return header is not None and len(row.split()) == min(header[7], 7)


def _values(lines: list[str], header: list[int]) -> np.ndarray:
    label, count, width = header[3], header[6], header[7]
    words = _BARE_EXPONENT.sub("E", " ".join(lines).upper().replace("D", "E")).split()
    try:
        table = np.array(words[: count * width], dtype=float).reshape(count, width)
    except ValueError:
        raise InputError(f"AUTO's solution {label} is truncated or damaged") from None
    return table[:, : 1 + header[13]] if len(header) > 13 and header[13] > 0 else table


def read_solution(path: Path, picks: list[str]) -> np.ndarray:
    """Rows of a time in [0, 1] and the state. `picks` is the label, if there are several."""
    labels: list[str] = []
    chosen = []
    with _open(path) as file:
        for line in file:
            if not line.strip():
                continue
            if (header := _header(line)) is None:
                raise InputError(f"it is damaged after AUTO's solution {labels[-1]}")
            lines = list(islice(file, header[8]))
            labels.append(str(header[3]))
            if len(lines) < header[8] and picks in ([], labels[-1:]):
                raise InputError(f"AUTO's solution {labels[-1]} is truncated")
            if picks == labels[-1:] or (not picks and len(labels) == 1):
                chosen.append(_values(lines, header))
    if len(chosen) > 1:
        raise InputError(f"{len(chosen)} solutions have the label {picks[0]}; relabel them in AUTO")
    if not chosen or (not picks and len(labels) > 1):
        listing = ", ".join([*labels[:12], "..."] if len(labels) > 12 else labels)
        raise InputError(f"it holds AUTO's solutions {listing}; pick one as FILE:LABEL")
    return chosen[0]
