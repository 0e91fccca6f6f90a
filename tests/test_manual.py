"""The manual's own commands and code."""

import re

import numpy as np
import pytest
from scipy.special import jn_zeros
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tutorials import DOCS, PAGES, follow

import torchorb

FAILURE = "local minimum"


def results(text):
    """The decimal numbers, apart from those in exponent form, which are defects and errors."""
    return [float(each) for each in re.findall(r"-?\d+\.\d+(?![\de])", text)]


def differences(shown, printed):
    """The words and results that a page shows and the program did not print."""
    words = set(re.findall("[A-Za-z]{2,}", shown)) - set(re.findall("[A-Za-z]{2,}", printed))
    # Where a failed solve ends up is no result.
    wanted = results("\n".join(line for line in shown.splitlines() if FAILURE not in line))
    found = np.array(results(printed))
    return [*words, *(each for each in wanted if not np.isclose(found, each, 1e-4, 0).any())]


def test_a_changed_verdict_or_result_is_noticed():
    shown = "converged  -0.085721  4.3e-07"
    assert not differences(shown, "converged -0.085722 1.1e-08")
    assert differences(shown, "chain -0.085821 4.3e-07") == ["converged", -0.085721]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial_prints_what_it_shows(page, tmp_path):
    steps = list(follow(page, tmp_path))
    assert sum(bool(step.shown) for step in steps) == page.read_text().count("```text") > 0
    for step in steps:
        assert not differences(step.shown, step.printed), f"{step.source}\n{step.printed}"
        assert step.shown.count("converged") <= step.printed.count("converged"), step.source
        assert step.status == (FAILURE in step.shown and "converged" not in step.shown), step.source
        if step.source.startswith("tensorboard"):
            runs = {path.parent for path in (tmp_path / step.source.split()[-1]).rglob("events.*")}
            tags = [EventAccumulator(str(run)).Reload().Tags() for run in runs]
            assert any("J_arc_log10" in each["scalars"] for each in tags)
            assert any(each["images"] for each in tags)
            assert sum(tag.startswith("members ") for each in tags for tag in each["scalars"]) > 2
    for name in re.findall(r"`(runs/[\w/]+\.\w+)`", page.read_text()):
        assert (tmp_path / name).is_file()


def systems_on(page):
    for code in re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S):
        exec(code, names := {})
        yield torchorb.load_system(names["system"])


def test_the_equations_of_the_manual_load_and_the_disc_has_bessels_eigenvalues():
    *others, disc = systems_on("systems.md")
    kinds = [type(each).__name__ for each in (*others, *systems_on("couette.md"))]
    assert kinds == ["ODE", "PDE", "BoundedPDE", "ChannelFlow"]
    (zero,) = torchorb.equilibria(disc, guesses=0)
    assert zero.eigenvalues[:2] == pytest.approx(10 - jn_zeros(0, 2) ** 2, abs=1e-6)


def test_the_gallery_names_every_example():
    gallery = (DOCS / "gallery.md").read_text()
    examples = [path.name for path in (DOCS.parent / "scripts" / "examples").glob("*.py")]
    assert examples and [name for name in examples if name not in gallery] == []
