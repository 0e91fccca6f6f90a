"""What the figures show."""

import math
from dataclasses import replace

import numpy as np
import pytest
from cases import NAGUMO

import torchorb
from torchorb import InputError
from torchorb.report.thumbnail import thumbnail

X = np.arange(32) / 32 * math.tau


def minus_cube(u, grid):
    values = grid.to_physical(u)
    return -grid.to_spectral(values.abs() ** 2 * values)


def panels(figure):
    """The values of each image that has a colour bar, by the bar's label."""
    images = [image for axes in figure.axes for image in axes.images if image.colorbar]
    return {image.colorbar.ax.get_ylabel(): image.get_array() for image in images}


def test_a_complex_orbit_shows_modulus_and_phase(row1):
    x = np.arange(row1.N) / row1.N * math.tau
    u = np.broadcast_to(2 * np.stack([np.cos(x), np.sin(x)]), (len(row1.u), 2, row1.N))
    orbit = replace(row1, u=u + row1.u[:, None] * 1e-9, names=("Re A", "Im A"), guess=None)
    shown = panels(torchorb.figure(orbit))
    assert list(shown) == ["|A|", "arg A"] and np.allclose(shown["|A|"], 2)
    turn = np.exp(1j * math.tau * np.arange(128) / 128)
    assert np.allclose(np.exp(1j * shown["arg A"]), turn[:, None], atol=1e-6)
    assert list(panels(torchorb.figure(replace(orbit, names=("Re", "Ra"))))) == ["Re", "Ra"]


def test_tensorboard_shows_the_modulus_of_a_complex_field(row1):
    orbit = replace(row1, u=np.stack([row1.u, 0 * row1.u], axis=1), names=("Re u", "Im u"))
    assert thumbnail(orbit) == thumbnail(replace(orbit, u=orbit.u[:, ::-1]))
    assert thumbnail(orbit) != thumbnail(replace(orbit, u=orbit.u[:, [1, 1]]))


def test_a_plane_wave_turns_and_moves_with_the_documented_signs_and_is_drawn_whole():
    system = torchorb.PDE(
        lambda grid: 1.5 - (1 + 2j) * grid.k**2, minus_cube, math.tau, complex=True
    )
    (wave,) = torchorb.waves(system, guesses=0, starts=[0.7 * np.stack([np.cos(X), np.sin(X)])])
    u = wave.u[0] + 1j * wave.u[1]
    k = round(np.angle(u[1] / u[0]) * len(u) / math.tau)
    assert wave.frequency - k * wave.speed == pytest.approx(-2)  # u = exp(ikx - 2it) / √2
    shown = panels(torchorb.figure(wave))
    assert list(shown) == ["|u|", "arg u"] and np.allclose(shown["|u|"], 0.5**0.5)
    assert repr(wave).startswith("<Wave W1: speed ") and "frequency" in repr(wave)
    states = torchorb.figure(torchorb.equilibria(system, guesses=0))
    assert [axes.get_ylabel() for axes in states.axes] == ["", "arg u (dots)"]


def test_a_cycle_shows_every_component():
    (cycle,) = torchorb.cycles(torchorb.load_system("lorenz", {"rho": 24}), guesses=0)
    lines = torchorb.figure([cycle]).axes[1].lines
    times = lines[0].get_xdata()
    assert times[-1] == cycle.period
    assert np.allclose(np.transpose([line.get_ydata() for line in lines]), cycle.at(times))


@pytest.mark.parametrize(("S", "s0"), [(1e-3, 0), (55, 0), (3, 1000.5), (2e4, -7e3)])
@pytest.mark.parametrize(("components", "least"), [(1, 9), (2, 3)])
def test_a_time_axis_has_enough_ticks_at_the_right_places(row1, S, s0, components, least):
    u = row1.u if components == 1 else np.stack([row1.u, row1.u], axis=1)
    figure = torchorb.figure(replace(row1, u=u, guess=u, S=S, s0=s0))
    axes = [each for each in figure.axes if each.images][-1]
    times = [float(label.get_text().replace("−", "-")) for label in axes.get_xticklabels()[1:-1]]
    places = axes.get_xticks()
    assert len(times) >= least and np.diff(places).min() > 0.6 * np.diff(places).mean()
    assert np.arctan2(S, s0 - np.array(times)) == pytest.approx(places[1:-1])


def test_snapshots_in_two_dimensions_have_axes(row1):
    u = row1.u[:, :, None] * np.cos(X)
    figure = torchorb.figure(replace(row1, u=u, domain=(22.0, 11.0), walls=(), guess=None))
    corner = [axes for axes in figure.axes if axes.images][4]
    assert (corner.get_xlabel(), corner.get_ylabel()) == ("x", "y")
    assert corner.get_ylim() == (0, 11) and corner.get_xticklabels() and corner.get_yticklabels()


def test_a_branch_is_the_same_from_memory_and_from_its_folder(front, tmp_path):
    branch = torchorb.continue_orbit(front, "a", 0.3, out=tmp_path)
    for source in (branch, tmp_path):
        a, c = torchorb.figure(source).axes[0].lines[0].get_data()
        assert (a[0], a[-1]) == (0.25, 0.3) and c == pytest.approx((1 - 2 * a) / 2**0.5)
    assert "converged" in torchorb.figure(branch.orbits[-1].file).get_suptitle()
    assert torchorb.figure(branch).canvas.manager is None  # pyplot keeps no hold on it


def test_a_network_names_its_states(E, row1):
    figure = torchorb.figure(torchorb.Network(E, [row1], [], []))
    assert "E1\n4 unst." in [text.get_text() for text in figure.axes[0].texts]
    assert len(figure.axes[0].patches) == 1


def test_what_has_no_figure_is_refused(E, front):
    empty = torchorb.Branch("a", [], False, "no first orbit"), torchorb.Network([], [], [], [])
    for result in ([], [front, front], [E[0], front], 3, *empty):
        with pytest.raises(InputError):
            torchorb.figure(result)


def test_a_command_that_draws_nothing_says_how_to(cli):
    result = cli("connect", NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c", "--out", "a b")
    assert result.out.endswith("To draw the orbit: torchorb plot 'a b'\n")
    with pytest.raises(InputError, match="give one of its orbits"):
        torchorb.figure("a b")
    assert cli("plot", "a b").out.endswith(".png\n")
    again = cli("connect", NAGUMO, "--from", "0,0", "--to", "1,0", "--free", "c", "--out", "a b")
    assert again.status == 0 and "To draw" not in again.out
