import re

from cases import ROOT

import torchorb


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in torchorb.__all__:
        assert getattr(torchorb, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name
