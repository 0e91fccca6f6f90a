from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import torchorb
from torchorb.studies import verify as verifying


def test_a_true_orbit_passes_whatever_its_file_claims(row1):
    result = torchorb.verify(replace(row1, status=torchorb.Status.DIVERGED, defect=1.0))
    assert result.converged
    assert result.defect == pytest.approx(row1.defect, rel=0.1)
    assert result.drift < 1e-6


def nudged(orbit, where, amount):
    u = orbit.u.copy()
    u[where] += amount
    return replace(orbit, u=u)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda o: nudged(o, (20, 5), 1e-6),
        lambda o: nudged(o, -1, 1e-5 * o.u[-1]),
        lambda o: nudged(o, ..., 1e-4),  # a mean, which the solver's space leaves out
        lambda o: nudged(o, (..., slice(None, None, 2)), 1e-8),  # the Nyquist mode
        lambda o: nudged(o, (3, 3), np.nan),
        lambda o: replace(o, u=o.u[::-1].copy()),
        lambda o: replace(o, u=0 * o.u + o.u[-1]),
        lambda o: replace(o, S=1.001 * o.S),
        lambda o: replace(o, parameters={"L": 22.001, "nu": 1.0}),
    ],
)
def test_a_spoiled_orbit_fails(row1, spoil):
    assert not torchorb.verify(spoil(row1)).converged


@pytest.mark.parametrize("where", [0, -1, 1, 100, [-2, -1]])
def test_so_does_a_spoiled_orbit_on_elements(front, where):
    assert torchorb.verify(front).converged
    assert not torchorb.verify(nudged(front, where, 1e-4)).converged


def test_a_solved_parameter_may_be_off_by_the_error_that_is_reported(front):
    result = torchorb.verify(
        replace(front, parameters=front.parameters | {"c": front.parameters["c"] + 1e-7})
    )
    assert result.converged and result.parameter_errors["c"] == pytest.approx(1e-7, rel=0.01)


def test_time_integration_catches_what_blind_checks_would_miss(row1, monkeypatch):
    blind = SimpleNamespace(status="converged", error=0.0, parameter_errors={})
    monkeypatch.setattr(verifying, "_beyond_tolerance", lambda *_: None)
    monkeypatch.setattr(verifying.Refiner, "judge", lambda *_: blind)
    result = torchorb.verify(replace(row1, S=1.001 * row1.S))
    assert "integration" in result.advice
    assert result.drift == pytest.approx(1e-3, rel=0.3)
