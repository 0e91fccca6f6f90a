"""Loops are closed and refined as batches, and on the chosen device."""

import numpy as np
import pytest
import simulated_device
import torch

import torchorb
from torchorb.refinement import loop

needs_pretence = pytest.mark.skipif(torch.cuda.is_available(), reason="counts a pretend GPU's work")


def rings(u):
    """Cycles of the radii 1 and 2 turn at the rates 2 and 5, and f has no value beyond 3."""
    x, y, z = u.unbind(-1)
    square = x * x + y * y
    growth, rate = (1 - square) * (4 - square) / 10, 1 + square + 0 * (9 - square).sqrt()
    return torch.stack([growth * x - rate * y, growth * y + rate * x, -z], -1)


def circle(radius, height, frequency):
    angles = np.linspace(0, 2 * np.pi, 40)
    columns = [radius * np.cos(angles), radius * np.sin(angles), height + 0 * angles]
    return angles / frequency, np.column_stack(columns)


def test_guesses_share_their_solves_and_a_bad_one_costs_only_itself(monkeypatch):
    sizes, run = [], loop.run

    def counted(problem, method, starts, *rest):
        sizes.append(len(starts))
        return run(problem, method, starts, *rest)

    monkeypatch.setattr(loop, "run", counted)
    guesses = [circle(1.05, 0.1, 2.0), circle(4.0, 0.0, 1.0), circle(1.95, -0.1, 5.0)]
    found = torchorb.cycles(torchorb.ODE(rings, 3), guess=guesses)
    assert [each.period for each in found] == pytest.approx([0.4 * np.pi, np.pi], abs=1e-11)
    assert sizes[:2] == [3, 2]


def test_distances_up_to_symmetry_are_those_of_single_alignments(ks):
    space, generator = ks.space(), torch.Generator().manual_seed(0)
    values = torch.randn(5, *space.shape, dtype=torch.float64, generator=generator)
    field = ks.field()
    target, *others = field.unpack(field.adopt(ks.from_physical(values)))
    copy = space.act(space.translation([0.3217]) @ space.generators[0], target)
    distances = space.distances(target, torch.stack([copy, *others]))
    assert distances[0] < 1e-12
    assert distances[1:] == pytest.approx([space.align(target, each)[1] for each in others])


def share_on_host(monkeypatch, system, **options):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with simulated_device.cuda() as simulation:
        found = torchorb.cycles(system, device="cuda", **options)
    return [each.period for each in found], simulation.operations[
        "cpu"
    ] / simulation.operations.total()


@pytest.mark.slow
@needs_pretence
def test_a_search_for_cycles_works_on_the_device(monkeypatch):
    options = {"starts": [[0, 0, 0]], "guesses": 8, "max_period": 4}
    periods, share = share_on_host(monkeypatch, torchorb.ODE(rings, 3), **options)
    assert periods[-1] == pytest.approx(np.pi, abs=1e-11) and share < 0.12


@pytest.mark.slow
@needs_pretence
def test_so_does_that_of_a_field(monkeypatch):
    periods, share = share_on_host(monkeypatch, "ks", guesses=12, max_period=11)
    assert periods == pytest.approx([10.252873, 10.491804], abs=1e-6) and share < 0.06
