"""Loops and waves that only seem to be solutions, because a rate has faded."""

import numpy as np
import pytest
import torch

import torchorb

TIMES = np.linspace(0, 2 * np.pi, 41)


def cycles_of(f, radius, *others):
    system = torchorb.ODE(lambda u: torch.stack(f(*u.unbind(-1)), -1), 2 + len(others))
    lap = np.c_[radius * np.cos(TIMES), radius * np.sin(TIMES), np.outer(TIMES**0, others)]
    return torchorb.cycles(system, guess=(TIMES, lap))


def turning(growth):
    return lambda x, y: (growth(x * x + y * y) * x - y, growth(x * x + y * y) * y + x)


def test_a_spiral_whose_growth_has_faded_is_no_cycle():
    f = turning(lambda s: (1 - s) * torch.exp(-4 * s))
    (cycle,) = cycles_of(f, 1.02)
    assert np.hypot(*cycle.u) == pytest.approx(1, abs=1e-9) and cycles_of(f, 6) == []


@pytest.mark.parametrize(
    "rate, start",
    [
        (lambda z: -z * torch.exp(-9 * z * z), 5),
        (lambda z: -z * torch.exp(-9 * z * z), 50),  # it underflows
        (lambda z: -torch.exp(1e12 * z), 1e-10),
    ],
)
def test_a_component_must_rest_at_a_zero_of_its_rate(rate, start):
    assert cycles_of(lambda x, y, z: (*turning(lambda s: 1 - s)(x, y), rate(z)), 1, start) == []


@pytest.mark.parametrize(
    "f, others",
    [
        (turning(lambda s: 1e-6 * (1 - s)), ()),
        (lambda x, y: (-y, x), ()),
        (lambda x, y, z: (*turning(lambda s: z - s)(x, y), 0 * z), (1,)),
    ],
    ids=["weak attraction", "a centre", "a constant component"],
)
def test_true_cycles_with_a_neutral_direction_are_kept(f, others):
    (cycle,) = cycles_of(f, 1, *others)
    assert cycle.period == pytest.approx(2 * np.pi, abs=1e-8) and cycle.neutral_dimension == 2


def test_a_field_whose_gain_has_faded_is_no_wave():
    def gain(u, grid):
        values = grid.to_physical(u)
        power = values.real**2 + values.imag**2
        return grid.to_spectral((1 - power) * torch.exp(-power) * values)

    system = torchorb.PDE(lambda grid: 1j - grid.k**2, gain, 3.0, complex=True)
    starts = [np.full(16, size + 0j) for size in (1.05, 3.0, 7.0, 40.0)]
    (wave,) = torchorb.waves(system, guesses=0, starts=starts)
    assert wave.frequency == pytest.approx(1) and np.hypot(*wave.u) == pytest.approx(1)
