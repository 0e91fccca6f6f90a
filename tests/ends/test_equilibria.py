import numpy as np
import pytest
import torch
from cases import in_units

import torchorb

SINES = {
    1: [0.82487616, -0.18421098, 0.42447632, -0.36597954],
    2: [0, 1.11975165, 0, -0.69670839],
    3: [0, 0, 2.4794386, 0],
}
# Cvitanović, Davidchack and Siminos, SIAM J. Appl. Dyn. Syst. 9 (2010); E0 from the paper.
ENERGIES = [0, 0.2609, 0.4382, 1.5876]
EIGENVALUES = [
    [0.2198, 0.2198, 0.1952, 0.1952, 0.0749, 0.0749],
    [0.1308 + 0.3341j] * 2 + [0.0824 + 0.3402j] * 2 + [0] + [-0.2287 + 0.1963j] * 2 + [-0.2455],
    [0.139 + 0.2384j] * 2 + [0] + [-0.084 + 0.1602j] * 2 + [-0.1194] + [-0.2711 + 0.3563j] * 2,
    [0.0933, 0.0933, 0, -0.4128] + [-0.6108 + 0.3759j] * 4 + [-1.6641] * 2,
]


def test_ks_matches_the_published_tables(E):
    assert [state.label for state in E] == ["E0", "E1", "E2", "E3"]
    assert [state.unstable_dimension for state in E] == [6, 4, 2, 2]
    assert [state.energy for state in E] == pytest.approx(ENERGIES, abs=5e-5)
    for state, published in zip(E, EIGENVALUES, strict=True):
        values = state.eigenvalues[: len(published)]
        assert values.real + 1j * abs(values.imag) == pytest.approx(published, abs=1e-4)
    for index, sines in SINES.items():
        assert (2j * E[index].modes[1:5]).numpy() == pytest.approx(sines, abs=1e-8)


def test_eigenvectors_satisfy_their_equation(ks, E):
    value, vector = E[1].eigenvalues[0], E[1].eigenvectors[0]

    def slope(direction):
        ahead, behind = (
            ks.from_physical(torch.tensor(E[1].u + h * direction)) for h in (1e-4, -1e-4)
        )
        return ks.space(ahead.resolution).to_physical(ks.rhs(ahead) - ks.rhs(behind)).numpy() / 2e-4

    assert np.allclose(slope(vector.real) + 1j * slope(vector.imag), value * vector, atol=1e-6)


def test_ks_obeys_its_scaling_law():
    scaled = torchorb.equilibria(torchorb.load_system("ks", {"L": 44, "nu": 4}))
    assert [4 * state.energy for state in scaled] == pytest.approx(ENERGIES, abs=5e-5)


def test_a_short_domain_has_only_the_trivial_state():
    (state,) = torchorb.equilibria(torchorb.load_system("ks", {"L": 5}))
    assert (state.label, state.unstable_dimension) == ("E0", 0)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e3] * 3, [1e-3] * 3, [1e3, 1e-3, 1]])
def test_lorenz_in_any_units(units):
    found = torchorb.equilibria(in_units(torchorb.load_system("lorenz"), units, 100))
    expected = [[0, 0, 0], [72**0.5, 72**0.5, 27], [-(72**0.5), -(72**0.5), 27]]
    assert np.allclose([state.u / units for state in found], expected)
    assert [state.unstable_dimension for state in found] == [1, 2, 2]


def test_declared_symmetries_merge_copies():
    assert len(torchorb.equilibria("lorenz")) == 2


def test_every_listed_state_is_a_root_in_its_own_scales():
    def cubic(u):  # Newton's method from far away stalls where its first scales see a root
        x, y, z = u.unbind(-1)
        return torch.stack([10 * (1.85 + 3 * x - x**3 - 0.15 * y), x - 2 * y + z, y - z], dim=-1)

    found = sorted(state.u[0] for state in torchorb.equilibria(torchorb.ODE(cubic, 3)))
    assert found == pytest.approx(sorted(np.roots([-1, 0, 2.85, 1.85])), abs=1e-9)


def test_no_root_is_seen_in_a_near_miss_and_none_is_lost_to_rounding_at_zero():
    assert not torchorb.equilibria(torchorb.ODE(lambda u: (u - 3) ** 2 + 1e-6, 1))
    shifted = torchorb.ODE(lambda u: torch.sin(u + torch.pi) - u, 1)
    assert [state.u[0] for state in torchorb.equilibria(shifted)] == pytest.approx([0], abs=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_long_list_does_not_depend_on_the_seed(seed):
    found = torchorb.equilibria(torchorb.load_system("ks", {"L": 30}), seed=seed)
    assert len(found) == 12 and found[5].energy == pytest.approx(0.592942, abs=1e-6)
    assert found.remark.startswith("Probably complete")


def test_a_short_search_says_that_it_is_incomplete():
    found = torchorb.equilibria(torchorb.load_system("ks", {"L": 40}), guesses=40)
    assert found.remark.startswith("Probably incomplete") and found.missing >= 1


def test_given_starts_and_a_given_grid(ks, E):
    found = torchorb.equilibria(ks, guesses=0, starts=[1.05 * E[2].u], N=200)
    assert [state.energy for state in found] == pytest.approx([0, E[2].energy])
    assert len(found[1].u) >= 200
