import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchorb
from torchorb.refinement.observer import Tag
from torchorb.refinement.orbit import HISTORY
from torchorb.report.tensorboard import TensorBoard


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def test_each_member_is_a_run_with_the_same_tags(ks, E, tmp_path):
    orbits = torchorb.connect(ks, [torchorb.Member(E[0], end) for end in E[1:3]], out=tmp_path)
    for orbit in orbits:
        log = events(tmp_path / "tensorboard" / orbit.file.stem)
        assert set(log.Tags()["scalars"]) == {"J_arc", "J_arc_log10", "J", "damping", "M"}
        assert log.Tags()["images"] == ["orbit"]
        assert set(log.Tags()["tensors"]) == {"settings", "result"}
        logged = [event.value for event in log.Scalars("J_arc")]
        assert logged == pytest.approx(orbit.history["J_arc"][1:], rel=1e-6)


def test_a_thousand_members_share_one_run_and_appear_live(tmp_path):
    names = [Tag(f"E0-E{i % 3}/m{i}") for i in range(1000)]
    TensorBoard(tmp_path, "gauss-newton", True).checked(names, np.ones(1000, HISTORY), list)
    (run,) = tmp_path.iterdir()
    assert len(events(run).Tags()["scalars"]) == 1000
