"""TensorBoard's event files, one for each of its runs.

A SummaryWriter holds a thread and an open file for every run, and importing any of TensorBoard's
writers takes longer than a small solve, or loads TensorFlow. So only its messages are used here.
"""

import struct
import time
import uuid
from functools import cache
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event

_CASTAGNOLI = 0x82F63B78  # the polynomial of CRC-32C, with its bits reversed
_ALL_BITS = 0xFFFFFFFF


@cache
def _remainders() -> list[int]:
    table = list(range(256))
    for _ in range(8):
        table = [value >> 1 ^ (_CASTAGNOLI if value & 1 else 0) for value in table]
    return table


def _checksum(data: bytes) -> bytes:
    """CRC-32C, rotated and offset as the TFRecord format prescribes."""
    crc, table = _ALL_BITS, _remainders()
    for byte in data:
        crc = table[(crc ^ byte) & 0xFF] ^ crc >> 8
    crc ^= _ALL_BITS
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & _ALL_BITS)


def _record(event: Any) -> bytes:
    data = event.SerializeToString()
    length = struct.pack("<Q", len(data))
    return length + _checksum(length) + data + _checksum(data)


class EventFiles:
    """Events gather in memory until they are flushed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
        self._pending: dict[str, list[bytes]] = {}
        self.runs: set[str] = set()

    def add(self, run: str, summary: Any, step: float = 0) -> None:
        records, now = self._pending.setdefault(run, []), time.time()
        if run not in self.runs:
            self.runs.add(run)
            records.append(_record(Event(wall_time=now, file_version="brain.Event:2")))
        records.append(_record(Event(wall_time=now, step=int(step), summary=summary)))

    def flush(self) -> None:
        while self._pending:
            run, records = self._pending.popitem()
            (self._folder / run).mkdir(parents=True, exist_ok=True)
            with (self._folder / run / self._file).open("ab") as file:
                file.write(b"".join(records))
