"""What a user writes after a file's name to pick from it: FILE:NAME,NAME[INDEX]."""

import re
from pathlib import Path


def split_reference(reference: str) -> tuple[Path, list[str]]:
    """ "file.csv:E1" -> the path, and the names picked from it."""
    name, colon, picks = reference.rpartition(":")
    if colon and not Path(reference).exists() and Path(name).exists():
        return Path(name), [pick.strip() for pick in picks.split(",")]
    return Path(reference), []


def split_snapshot(picks: list[str]) -> tuple[list[str], int | None]:
    """["u", "v[-1]"] -> the names, and the number of the time that is meant."""
    if not picks or not (match := re.fullmatch(r"(.*)\[(-?\d+)\]", picks[-1])):
        return picks, None
    return [name for name in (*picks[:-1], match[1]) if name], int(match[2])
