"""TensorBoard logs.

Each member is a TensorBoard run with the same tags, so that one chart overlays them. The viewer
fails near 2,000 runs; a crowded job therefore keeps its members as tags of one run, overlaid
under Custom Scalars, and only its results, or a sample of them, get runs of their own.
"""

import math
import re
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar.metadata import CONFIG_SUMMARY_TAG

from torchorb.io.atomic import safe_name
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit
from torchorb.report.crowds import CROWD, sample
from torchorb.report.event_files import EventFiles
from torchorb.report.thumbnail import thumbnail

_FLUSH_SECONDS = 1.0  # often enough for a live view, without opening files at every step
_MOST_RUNS = 1000  # half of what the viewer fails at
_SHARED_RUN = "all_members"
_RESULT = (
    "origin destination shift symmetry status defect error arc_length N M S parameters device "
    "advice"
)


def _plain(value: Any) -> str:
    """A value as text that TensorBoard does not read as Markdown or HTML."""
    return re.sub(r"[^\w ]|_", lambda found: f"&#{ord(found[0])};", str(value))


def _string(tag: str, plugin: str, content: bytes) -> Any:
    metadata = SummaryMetadata(plugin_data={"plugin_name": plugin})
    tensor = TensorProto(dtype="DT_STRING", string_val=[content])
    return Summary(value=[Summary.Value(tag=tag, metadata=metadata, tensor=tensor)])


def _table(tag: str, rows: Mapping[str, Any]) -> Any:
    lines = "".join(f"| {_plain(key)} | {_plain(value)} |\n" for key, value in rows.items())
    return _string(tag, "text", f"| setting | value |\n|---|---|\n{lines}".encode())


def _charts_of(members: Sequence[str]) -> dict[str, str]:
    """The title of each member's chart: "0001-0100", "0101-0200" and so on."""
    charts: dict[str, str] = {}
    digits = len(str(len(members)))
    for start in range(0, len(members), CROWD):
        part = members[start : start + CROWD]
        charts |= dict.fromkeys(part, f"{start + 1:0{digits}}-{start + len(part):0{digits}}")
    return charts


class TensorBoard(Observer):
    """The observer that writes the logs. `members` names a batch that is known beforehand."""

    def __init__(
        self, folder: Path, method: str, crowded: bool, members: Sequence[str] = ()
    ) -> None:
        self._files, self._crowded, self._method = EventFiles(folder), crowded, method
        self._step_tag = "step_size" if method == "descent" else "damping"
        self._chart_of = _charts_of(members) if crowded else {}
        self._sample = sample(members)
        self._charts: set[str] = set()
        self._charts_laid_out = 0
        self._shared_tag = cache(self._new_shared_tag)
        self._due = 0.0

    def _add_record(self, name: str, record: np.void) -> None:
        tags = {"J_arc": "J_arc", "J": "J", self._step_tag: "step", "M": "M"}
        summary = Summary()
        for tag, column in tags.items():
            summary.value.add(tag=tag, simple_value=record[column])
        if record["J_arc"] > 0:  # TensorBoard's axes start linear, and its tables show 1e-6 as 0
            summary.value.add(tag="J_arc_log10", simple_value=math.log10(record["J_arc"]))
        self._files.add(safe_name(name), summary, record["iteration"])

    def _new_shared_tag(self, tag: Tag) -> str:
        """A search's names are PAIR/MEMBER, and each pair has a chart."""
        pair, _, member = (f"{tag.name} guess {tag.trial}" if tag.trial else tag.name).rpartition(
            "/"
        )
        chart = self._chart_of.get(tag.name) or safe_name(pair or "all")
        self._charts.add(chart)
        return f"members {chart}/{safe_name(member)}"

    def _layout(self) -> Any:
        charts = [
            layout_pb2.Chart(title=title, multiline={"tag": [f"members {re.escape(title)}/"]})
            for title in sorted(self._charts)
        ]
        categories = [layout_pb2.Category(title="J_arc", chart=charts)]
        if self._chart_of:  # the viewer fetches every curve of an open category, one by one
            categories = [
                layout_pb2.Category(title=f"J_arc {each.title}", chart=[each], closed=place > 0)
                for place, each in enumerate(charts)
            ]
        layout = layout_pb2.Layout(category=categories).SerializeToString()
        return _string(CONFIG_SUMMARY_TAG, "custom_scalars", layout)

    def flush(self) -> None:
        if len(self._charts) > self._charts_laid_out:
            self._charts_laid_out = len(self._charts)
            self._files.add(_SHARED_RUN, self._layout(), len(self._charts))
        self._files.flush()
        self._due = time.monotonic() + _FLUSH_SECONDS

    def started(self, name: str, settings: Mapping[str, Any]) -> None:
        if not self._crowded or name in self._sample:
            self._files.add(safe_name(name), _table("settings", settings))

    def checked(
        self, tags: Sequence[Tag], records: np.ndarray, unfinished: Callable[[], list[Orbit]]
    ) -> None:
        by_step: dict[float, Any] = defaultdict(Summary)
        steps, values = records["iteration"].tolist(), records["J_arc"].tolist()
        for index, (tag, step, value) in enumerate(zip(tags, steps, values, strict=True)):
            if self._crowded or tag.trial:
                by_step[step].value.add(tag=self._shared_tag(tag), simple_value=value)
            else:
                self._add_record(tag.name, records[index])
        # The viewer drops what it has of a tag when an earlier step follows.
        for step in sorted(by_step):
            self._files.add(_SHARED_RUN, by_step[step], step)
        if time.monotonic() >= self._due:
            self.flush()

    def finished(self, name: str, orbit: Orbit) -> None:
        run, is_featured = safe_name(name), not self._sample or name in self._sample
        if self._crowded and not (is_featured and len(self._files.runs) < _MOST_RUNS):
            return
        for record in orbit.history if self._crowded else []:
            self._add_record(name, record)
        result = {key: getattr(orbit, key) for key in _RESULT.split()}
        self._files.add(run, _table("result", result | {"method": self._method}))
        if is_featured:
            picture = Summary.Image(encoded_image_string=thumbnail(orbit))
            self._files.add(run, Summary(value=[Summary.Value(tag="orbit", image=picture)]))
            self.flush()
