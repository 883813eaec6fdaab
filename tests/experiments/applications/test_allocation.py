import math

import numpy as np
import pytest
import torch

import torchotfs as zak
from tests.helpers import results, value
from torchotfs._support.draws import TrialSeeds
from torchotfs.experiments.applications.allocation import Cell
from torchotfs.harness.probes import Methods
from torchotfs.harness.runner import evaluate
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.single import random_qpsk

SETTING = {"delay_bins": 24, "doppler_bins": 23, "training_length": 30}
RECIPE = {"experiment": "allocation", "trials": 4, "figures": [], **SETTING}


def test_each_frame_reaches_its_owner_through_that_users_channel_and_noise():
    trials = Scenario(**SETTING, tpnr_db=15).draw(TrialSeeds(0, (0, 1)))
    cell = Cell(trials, [0, -10], [(1, 0), (2, 5), (7, -3)])
    assert len(cell.channel.gain[:, 0].real.unique()) == 4
    noise = cell.estimate.noise_var.mean(-1)
    assert (noise[1::2] > 4 * noise[::2]).all()

    owner, belief = torch.tensor([[0, 1, 1], [1, 0, 1]]), cell.belief(Methods({}), "perfect")
    sent = random_qpsk(0, (2, 3, 24 * 23), trials.channel.gain)
    symbols, variance = cell.link.equalise(cell.send(owner, sent), belief[cell.index(owner)])
    sinr = cell.link.expected_sinr(belief).view(2, 2, 3).gather(1, owner[:, None])[:, 0]
    torch.testing.assert_close(1 / variance[..., 0], sinr, rtol=1e-2, atol=0)
    assert ((symbols - sent).abs().square().mean(-1) * sinr).log().abs().max() < 0.5


def test_prediction_serves_users_at_their_peaks_and_the_baselines_still_decode(tmp_path):
    # Two paths beat once in 20 frames, between powers of 0.2 and 1.8. Each turn falls in a fade.
    beat = 1 / (20 * Scenario(**SETTING).grid.frame_duration)
    file = tmp_path / "users.npz"
    np.savez(file, gain=[[1, 0.5], [1, -0.5]], delay=[[0, 0]] * 2, doppler=[[0, beat]] * 2)
    keys = {"methods": ["hold", "path_fit"], "channel": str(file), "tpnr_db": 10}
    evaluate(RECIPE | keys | {"powers_db": [0, 0], "block": [[10, 0], [20, 0]]}, tmp_path / "run")
    lines, sums = results(tmp_path / "run"), {}
    for name, power in ("round_robin", 0.2), ("hold", 0.2), ("path_fit", 1.8):
        sums[name] = value(lines, name, "spectral_efficiency")
        assert 0.6 < sums[name] / (math.log2(1 + 14.4 * power) / 1.44) < 1
    expected = 100 * (sums["path_fit"] / sums["round_robin"] - 1)
    assert value(lines, "path_fit", "gain_percent") == pytest.approx(expected, abs=1e-3)


def test_a_user_out_of_reach_wastes_its_turns_in_round_robin_alone(tmp_path):
    keys = {"methods": "perfect", "receivers": {"round_robin": "perfect"}, "trials": 2}
    evaluate(RECIPE | keys | {"tpnr_db": 60, "powers_db": [0, -90]}, tmp_path)
    lines, peak = results(tmp_path), zak.NRCode(28, 24 * 23).info_bits / (24 * 23 * 1.44)
    assert value(lines, "round_robin", "spectral_efficiency") == pytest.approx(peak / 2)
    assert value(lines, "round_robin", "bler") == 0.5
    assert value(lines, "perfect", "spectral_efficiency") == pytest.approx(peak)
    assert value(lines, "perfect", "fairness") == 0.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"receivers": {"round_robin": "round_robin"}}, "round_robin knows no channel"),
        ({"receivers": {"round_robin": "pathfit"}}, "unknown method pathfit"),
        ({"receivers": {"holt": "esprit"}}, "did you mean hold"),
        ({"block": [[1, 0], [1, 0]]}, "block must hold each frame once"),
    ],
)
def test_a_bad_recipe_is_refused_before_the_run(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        evaluate(RECIPE | keys, tmp_path / "run")
    assert not (tmp_path / "run").exists()
