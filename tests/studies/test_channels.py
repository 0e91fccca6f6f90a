import shutil

import numpy as np
import pytest
import torch
from cases import FORCED_CHANNEL, ROOT, solve
from couette_steps import couette_steps

import torchorb
from torchorb.ends.polishing import keeping
from torchorb.io.states import read_state

ORBIT = ROOT / "tests/fixtures/v3/channel.nc"


@pytest.fixture(scope="module")
def jets():
    return torchorb.load_system(FORCED_CHANNEL)


def test_a_stored_orbit_opens_and_exports(cli, jets, tmp_path):
    orbit = torchorb.load_orbit(shutil.copy(ORBIT, tmp_path))
    assert orbit.converged and orbit.unstable_dimensions == (1, 0)
    assert orbit.observables["energy"][0] == pytest.approx(1 / 8)
    assert cli("export", "channel.nc", "--at", "2", "--out", "fields").status == 0
    field = read_state(jets, "fields/channel_s2_field.nc")  # on Channelflow's own grid
    wanted = jets.space(field.resolution).adopt(jets.from_physical(torch.tensor(orbit.at([2])[0])))
    assert field.modes.numpy() == pytest.approx(wanted.numpy(), abs=1e-12)
    assert cli("export", "channel.nc", "--at", "2", "--out", "fields").status == 2


@pytest.mark.slow
def test_a_forced_flow_from_its_equilibria_to_a_branch(cli, jets):
    found = cli("equilibria", FORCED_CHANNEL, "--guesses", "8", "--out", "states", "--json").json
    assert [each["unstable_in_subspace"] for each in found["equilibria"]] == [1, 0]
    ends = "--from", "states/E0.nc", "--to", "states/E1.nc"
    result = cli("connect", FORCED_CHANNEL, *ends, "--accuracy", "0.1", "--json")
    (orbit,) = result.json["orbits"]
    assert orbit["status"] == "converged" and orbit["error"] < 0.03
    assert orbit["arc_length"] == pytest.approx(2.8989, rel=0.01)
    assert "--accuracy 0.1" in cli("verify", orbit["file"]).out
    assert torchorb.verify(orbit["file"], accuracy=0.1).converged
    assert [path.suffix for path in torchorb.plot(orbit["file"])] == [".png", ".gif"]
    branch = torchorb.continue_orbit(orbit["file"], "Re", 20.2, torchorb.Settings(accuracy=0.1))
    assert branch.reached and branch.orbits[-1].arc_length > orbit["arc_length"]


@pytest.mark.slow
def test_couette_flow_gives_nagatas_states_and_an_orbit():
    """Dissipations of the fields in J. F. Gibson's database."""
    system = torchorb.load_system("couette")
    laminar, *others = torchorb.equilibria(system)
    by_dissipation = {round(float(system.observe(e)["dissipation"]), 3): e for e in others}
    lower, upper = by_dissipation[1.429], by_dissipation[3.044]
    for state, values in ((lower, [0.0501]), (upper, [0.032 + 0.107j, 0.032 - 0.107j])):
        spectrum = state.spectrum(system.search_symmetries())
        assert spectrum.values[spectrum.unstable] == pytest.approx(values, abs=0.015)

    orbit = solve(system, lower, laminar, accuracy=0.03)
    assert orbit.converged and orbit.unstable_dimensions == (1, 0)
    start, end = orbit.at([0, 5])
    reached = couette_steps(start, 5, **system.parameters)
    assert np.linalg.norm(reached - end) < 0.05 * np.linalg.norm(end - start)

    poor = torchorb.ChannelFlow(system.profile, system.parameters, points=(8, 8, 8))
    assert keeping(poor, [upper]).space().resolution > (8, 8, 8)
    assert keeping(system, [upper]) is system
