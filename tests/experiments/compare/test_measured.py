import math

import numpy as np
import pytest
import torch
from scipy.special import j0

import torchotfs as zak
from tests.helpers import db, randn, results, run, value
from torchotfs.channel.models.responses import sampled
from torchotfs.experiments.compare.measured import Measured
from torchotfs.harness.data import first_trials, seeds_of
from torchotfs.harness.measuring.origins import StateProbe, Walk
from torchotfs.harness.metrics import Tally
from torchotfs.harness.probes import stack_samples
from torchotfs.harness.scenarios.scenario import Scenario

PATHS = zak.Paths([1, 0.5j], [0, 1e-6], [100, -300])
UNITS = "--step", 5e-4, "--subcarrier-spacing", 180e3
QUICK = "evaluate", "compare/measured", "--methods", "[hold, ar]", "--ahead", "1,4"


def saved(folder, paths=PATHS, snapshots=120):
    values = sampled(paths, snapshots, 64, 5e-4, 180e3).values
    np.save(folder / "csi.npy", (values + 0.01 * randn(*values.shape)).numpy())
    return folder / "csi.npy"


def test_a_walk_along_one_tone_gives_holdings_closed_form_and_draws_the_spectrum(tmp_path, capsys):
    file = saved(tmp_path, zak.Paths([1.0], [1e-6], [100.0]))
    assert run(*QUICK, "--channel", file, "--out", tmp_path / "run") == 0
    lines = results(tmp_path / "run")
    expected = 20 * math.log10(2 * math.sin(math.pi * 100 * 4 * 5e-4))
    assert value(lines, "hold", "nmse_db", ahead=4) == pytest.approx(expected, abs=0.05)
    assert value(lines, "hold", "sgcs", ahead=4) == pytest.approx(1, abs=1e-3)
    # No less than the noise on the target, which only a look at the future could undercut.
    assert -40.1 < value(lines, "ar", "nmse_db", ahead=1) < -38
    assert (tmp_path / "run" / "spectrum.png").exists() and "warning" not in capsys.readouterr().err


def test_noise_is_added_to_a_files_past_only_if_its_level_is_given(tmp_path, capsys):
    # Holding a still path misses by the noise of the past, beside the file's own at −40 dB.
    words = *QUICK, "--channel", saved(tmp_path, zak.Paths([1.0], [0.0], [0.0]))
    for name, flags, expected in ("plain", (), -37), ("noisy", ("--past_snr_db", 18), -17.95):
        assert run(*words, *flags, "--out", tmp_path / name) == 0
        error = value(results(tmp_path / name), "hold", "nmse_db", ahead=1)
        assert error == pytest.approx(expected, abs=0.3)
    assert run("evaluate", tmp_path / "noisy" / "recipe.yaml", "--out", tmp_path / "again") == 0
    assert results(tmp_path / "again") == results(tmp_path / "noisy")
    assert "warning" not in capsys.readouterr().err


def test_a_run_that_stored_the_default_level_for_a_file_is_repeated_without_noise(tmp_path):
    assert run(*QUICK, "--channel", saved(tmp_path), "--out", tmp_path / "run") == 0
    stored = tmp_path / "run" / "recipe.yaml"
    text = stored.read_text()
    assert "past_snr_db: null" in text
    stored.write_text(text.replace("past_snr_db: null", "past_snr_db: 18.0"))
    assert run("evaluate", stored, "--out", tmp_path / "again") == 0
    assert results(tmp_path / "again") == results(tmp_path / "run")


@pytest.mark.parametrize("channel", ["tdl_a", "cdl_c", "uma"])
def test_drawn_channel_state_has_a_response_for_each_pair_of_antennas(channel):
    scenario = Scenario(channel=channel, antennas=2, max_doppler=100)
    state = Measured().drawn(scenario, 4, seeds_of("test", 0, range(32))).truth
    assert state.shape == (32, 4, 14, 48) and not torch.allclose(state[:, 0], state[:, 1])
    assert state.abs().square().mean() == pytest.approx(1, abs=0.25)


def test_intervals_hold_although_origins_overlap():
    count, covered, expected = 100, 0, 10 * math.log10(2 - 2 * j0(2 * math.pi * 100 * 4 * 5e-4))
    values = sampled(zak.VEH_A.draw(count, 100, seed=0, rays=50), 400, 4, 5e-4, 720e3).values
    for recording in values:
        walk = Walk(zak.Response(recording), 48, 4, 32, 256)
        probe = StateProbe({"hold": zak.Hold()}, walk, 48, [4])
        tally, trials = Tally(probe.quantities), first_trials(Scenario(), 0, walk.trials)
        tally.update(*stack_samples(probe(trials), trials))
        covered += tally.rows()[0].low <= expected <= tally.rows()[0].high
    assert covered >= 88


def test_drawn_fading_is_held_as_jakes_says(tmp_path):
    keys = "--channel", "tdl_a", "--max_doppler", 100, "--past_snr_db", 60, "--trials", 64
    assert run(*QUICK, *keys, "--figures", "[]", "--out", tmp_path) == 0
    expected = 10 * math.log10(2 - 2 * j0(2 * math.pi * 100 * 5e-4))
    assert value(results(tmp_path), "hold", "nmse_db", ahead=1) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("name", ["wifi_raw_phase", "wifi_aligned", "radar_two_movers"])
def test_only_raw_packets_are_called_incoherent(name, shared, tmp_path, capsys):
    file = shared / "measured" / f"{name}.npz"
    assert run("predict", file, "--ahead", "1,2,5", "--past", 16, "--out", tmp_path) == 0
    assert ("not coherent" in capsys.readouterr().err) == (name == "wifi_raw_phase")


def test_predict_writes_the_snapshots_in_the_designs_order(tmp_path):
    values = sampled(PATHS, 40, 16, 5e-4, 180e3).values
    np.savez(tmp_path / "h.npz", H=values[:35].T.numpy())
    flags = "--ahead", "1,2,5", "--axes", "subcarrier,snapshot", "--out", tmp_path / "run"
    assert run("predict", tmp_path / "h.npz", *flags) == 0
    with np.load(tmp_path / "run" / "predicted.npz") as stored:
        assert stored["ahead"].tolist() == [1, 2, 5]
        assert db(torch.from_numpy(stored["response"]), values[[35, 36, 39]]) < -50


@pytest.mark.parametrize("units", [UNITS, ()])
def test_the_demo_also_decodes_where_the_grid_fits(units, tmp_path, capsys):
    flags = "--trials", 3, "--methods", "[ar]", "--out", tmp_path / "run"
    assert run("demo", "--channel", saved(tmp_path), *units, *flags) == 0
    lines = results(tmp_path / "run")
    assert value(lines, "ar", "nmse_db", ahead=1) < -35
    if units:
        assert value(lines, "ar", "spectral_efficiency") > value(
            lines, "pilot", "spectral_efficiency"
        )
    else:
        assert "no frames are decoded" in capsys.readouterr().err


def test_the_tracker_follows_a_response(tmp_path):
    flags = "--methods", "[tracked, perfect]", "--out", tmp_path / "run"
    assert run("track", saved(tmp_path, snapshots=24), *UNITS, *flags) == 0
    tracked, perfect = (
        value(results(tmp_path / "run"), name, "net_spectral_efficiency")
        for name in ("tracked", "perfect")
    )
    assert tracked > 0.8 * perfect > 0.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--methods", "path_fit"), "needs the pulse"),
        (("--past", 120), "too few for a past of 120"),
        (("--rays", 20), "has its own rays"),
    ],
)
def test_mistakes_are_named(flags, message, tmp_path, capsys):
    assert run(*QUICK, "--channel", saved(tmp_path), *flags, "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err
