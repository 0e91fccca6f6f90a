import csv
import json

import numpy as np
import pytest
import torch
from cases import second_order, solve

import torchorb
from torchorb.ends.routes import route_of
from torchorb.refinement.orbit import curve_of
from torchorb.studies.branches.geometry import Geometry


def sandstede(**parameters):
    """Sandstede's loop x = sech²(t/2), with rates 1.25 and -0.75, and a third direction."""

    def f(u, split, rate, twist, lift):
        x, y, z = u.unbind(-1)
        g = split - twist * z
        dx = x / 4 + y - x**2 / 4 + g * x * (2 - 3 * x)
        dy = x + y / 4 - 1.5 * x * (x + y / 4) - 2 * g * y
        return torch.stack([dx, dy, rate * z + lift * x + twist * (x**2 * (1 - x) - y**2)], dim=-1)

    return torchorb.ODE(f, 3, {"split": 0, "rate": -2, "twist": 0, "lift": 0} | parameters)


def with_a_driven_pair(**parameters):
    """That loop drives two components, whose eigenvalues are real ± √square."""
    loop = sandstede()

    def f(u, split, real, square):
        x, y, v, w = u.unbind(-1)
        planar = loop.f(torch.stack([x, y, 0 * x], dim=-1), split, 0, 0, 0)[..., :2]
        pair = torch.stack([real * v + w, square * v + real * w + x], dim=-1)
        return torch.cat([planar, pair], dim=-1)

    return torchorb.ODE(f, 4, {"split": 0} | parameters)


def branch_of(system, name, end, **options):
    t, origin = np.linspace(-25, 25, 300), [0] * system.dim
    planar = np.stack([1 + 0 * t, -np.tanh(t / 2), 0 * t], axis=1) / np.cosh(t / 2)[:, None] ** 2
    guess = (t, planar) if system.dim == 3 else None
    start = solve(system, origin, origin, guess=guess, free="split")
    return torchorb.continue_orbit(start, name, end, **options)


def places(branch):
    return [(event.kind, event.parameters[branch.parameter]) for event in branch.events]


def near(value, tolerance=1e-6):
    return pytest.approx(value, abs=tolerance)


def test_events_of_eigenvalues_are_located_saved_and_kept_on_resuming(tmp_path):
    system = with_a_driven_pair(real=-0.55, square=-1)
    branch = branch_of(system, "real", -0.8, out=tmp_path)
    expected = [("neutrally divergent", near(-0.625)), ("three leading eigenvalues", near(-0.75))]
    assert branch.reached and places(branch) == expected
    for event in branch.events:
        saved = torchorb.load_orbit(event.orbit.file)
        assert saved.parameters == event.parameters
        assert torchorb.verify(saved, system=system).converged
    with (tmp_path / "branch.csv").open() as file:
        marks = [row["event"] for row in csv.DictReader(file) if row["event"]]
    assert marks == [kind for kind, _ in expected]

    again = torchorb.continue_orbit(
        branch.orbits[0], "real", -0.8, system=system, max_steps=1, out=tmp_path / "short"
    )
    assert not again.events and json.loads((tmp_path / "short/events.json").read_text()) == []
    assert places(branch_of(system, "real", -0.8, out=tmp_path)) == expected
    (tmp_path / "events.json").write_text('[{"kind": "fold"}]')
    with pytest.raises(torchorb.InputError, match="not a list of events"):
        torchorb.plot(tmp_path, orbits=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "name", "end", "kind", "place"),
    [
        (
            with_a_driven_pair(real=-0.5, square=-0.02),
            "square",
            0.01,
            "double real eigenvalue",
            near(0),
        ),
        (sandstede(rate=-0.5, lift=0.1, twist=0.1), "lift", -0.07, "orbit flip", near(0)),
        # The AUTO-07p manual's value for its demo san.
        (sandstede(twist=1), "twist", 1.5, "inclination flip", near(1.23086, 1e-5)),
    ],
)
def test_one_event(system, name, end, kind, place):
    assert places(branch_of(system, name, end)) == [(kind, place)]


@pytest.mark.slow
def test_a_branch_ends_at_a_bogdanov_takens_point():
    system = second_order(lambda u, v, a, b: a + b * u + u**2 - u * v, a=-0.06, b=-0.5)
    start = solve(system, [0.6, 0], [0.6, 0], free="a")
    branch = torchorb.continue_orbit(start, "b", 0.5)
    assert not branch.reached and "no longer hyperbolic" in branch.reason
    assert places(branch) == [("non-hyperbolic end", near(0))]
    assert branch.events[0].parameters["a"] == near(0) and len(branch.orbits) < 30


@pytest.mark.slow
def test_a_rate_that_is_small_at_the_goal_does_not_end_the_branch():
    system = second_order(lambda u, v, a, c: c * v - u * (1 - u) * (u - a), a=0.25, c=0.35)
    branch = torchorb.continue_orbit(solve(system, [0, 0], [1, 0], free="c"), "a", 0.999)
    assert branch.reached and not branch.events
    assert branch.orbits[-1].parameters["c"] == near(-0.998 / np.sqrt(2), 1e-8)


def test_an_amplitude_that_vanishes_at_a_flip_keeps_its_shape(monkeypatch):
    """The search for an inclination flip compares it with those of the steps on either side."""
    branch = branch_of(sandstede(twist=0.1), "twist", 0.2)
    orbit = branch.orbits[0]
    curve = curve_of(orbit, orbit._system)
    geometry = Geometry(route_of(orbit._system, curve, ()), curve)
    usual = geometry.adjoint_amplitude(0)
    monkeypatch.setattr(Geometry, "_part", lambda *_, **__: np.zeros(3))
    vanished = geometry.adjoint_amplitude(0)
    assert usual.any() and not vanished.any() and vanished.shape == usual.shape
