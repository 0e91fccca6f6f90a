"""TensorBoard logs.

Each member is a TensorBoard run with the same tags, so that one chart overlays them. The viewer
fails near 2,000 runs; a crowded job therefore keeps its members as tags of one run, overlaid
under Custom Scalars, and only its results get runs of their own. Events are appended directly,
because a SummaryWriter holds a thread and an open file for every run.
"""

import io
import re
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import metadata as custom_scalar
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from torchorb.io.atomic import safe_name
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit
from torchorb.report.thumbnail import thumbnail

_FLUSH_SECONDS = 1.0
_CROWD = "all_members"


def _table(rows: Mapping[str, Any]) -> str:
    def plain(value: Any) -> str:
        return "".join(c if c.isalnum() or c == " " else f"&#{ord(c)};" for c in str(value))

    return "| setting | value |\n|---|---|\n" + "".join(
        f"| {plain(k)} | {plain(v)} |\n" for k, v in rows.items()
    )


class TensorBoard(Observer):
    def __init__(self, folder: Path, method: str, crowded: bool) -> None:
        self._folder, self._crowded = folder, crowded
        self._step_tag = "step_size" if method == "descent" else "damping"
        self._file = f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
        self._pending: dict[str, io.BytesIO] = defaultdict(io.BytesIO)
        self._opened: set[str] = set()
        self._groups: set[str] = set()
        self._due = 0.0

    def _add(self, run: str, summary: Any, step: float = 0) -> None:
        writer, now = RecordWriter(self._pending[run]), time.time()
        if run not in self._opened:
            self._opened.add(run)
            writer.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        writer.write(Event(wall_time=now, step=int(step), summary=summary).SerializeToString())

    def _add_scalars(self, run: str, record: np.void, tags: Mapping[str, str]) -> None:
        values = [Summary.Value(tag=tag, simple_value=record[name]) for tag, name in tags.items()]
        self._add(run, Summary(value=values), record["iteration"])

    def _add_record(self, name: str, record: np.void) -> None:
        tags = {"J_arc": "J_arc", "J": "J", self._step_tag: "step", "M": "M"}
        self._add_scalars(safe_name(name), record, tags)
        if record["J_arc"] > 0:  # TensorBoard's axes start linear, and its tables show 1e-6 as 0
            digits = Summary.Value(tag="J_arc_log10", simple_value=np.log10(record["J_arc"]))
            self._add(safe_name(name), Summary(value=[digits]), record["iteration"])

    def _layout(self) -> Any:
        charts = [
            layout_pb2.Chart(
                title=group,
                multiline=layout_pb2.MultilineChartContent(tag=[f"members {re.escape(group)}/"]),
            )
            for group in sorted(self._groups)
        ]
        layout = layout_pb2.Layout(category=[layout_pb2.Category(title="J_arc", chart=charts)])
        value = Summary.Value(
            tag=custom_scalar.CONFIG_SUMMARY_TAG,
            metadata=custom_scalar.create_summary_metadata(),
            tensor=make_tensor_proto(layout.SerializeToString()),
        )
        return Summary(value=[value])

    def flush(self) -> None:
        while self._pending:
            run, buffer = self._pending.popitem()
            (self._folder / run).mkdir(parents=True, exist_ok=True)
            with (self._folder / run / self._file).open("ab") as file:
                file.write(buffer.getvalue())
        self._due = time.monotonic() + _FLUSH_SECONDS

    def started(self, name: str, settings: Mapping[str, Any]) -> None:
        if not self._crowded:
            self._add(safe_name(name), text_pb("settings", _table(settings)))

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        known = len(self._groups)
        for (name, trial), record in zip(tags, records, strict=True):
            if self._crowded or trial:
                group, _, member = (f"{name} guess {trial}" if trial else name).rpartition("/")
                self._groups.add(group := safe_name(group or "all"))
                self._add_scalars(_CROWD, record, {f"members {group}/{safe_name(member)}": "J_arc"})
            else:
                self._add_record(name, record)
        if len(self._groups) > known:
            self._add(_CROWD, self._layout(), len(self._groups))
        if time.monotonic() >= self._due:
            self.flush()

    def finished(self, name: str, orbit: Orbit) -> None:
        run = safe_name(name)
        for record in orbit.history if self._crowded else []:
            self._add_record(name, record)
        picture = Summary.Image(encoded_image_string=thumbnail(orbit))
        self._add(run, Summary(value=[Summary.Value(tag="orbit", image=picture)]))
        shown = "origin destination shift symmetry status defect error arc_length N M S parameters"
        shown += " device advice"
        result = {key: getattr(orbit, key) for key in shown.split()}
        self._add(run, text_pb("result", _table(result | {"method": orbit.settings["method"]})))
        self.flush()
