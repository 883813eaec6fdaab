import math
import warnings

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn, run, write_recipe
from torchotfs.predict.spectrum.series import spectra

NETWORKS = ["plain_lstm", "plain_transformer", "lstm", "transformer"]
OTHERS = ["ESPRIT", "AR", "Burg", "Kalman", "SpectrumFit"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def built(name):
    return zak.load_predictor(name) if name in NETWORKS else getattr(zak, name)()


def paths(antennas, snapshots, subcarriers, count=3):
    """Channel state of paths with equal powers, each with its own angle, Doppler and delay."""
    place = torch.arange(count)

    def tones(size, cycles):
        return torch.exp(2j * math.pi * torch.arange(size)[:, None] * cycles)

    parts = tones(antennas, place * 0.37), tones(snapshots, 0.07 * place / count - 0.03)
    state = torch.einsum("ap,sp,cp->asc", *parts, tones(subcarriers, -0.11 * place / count))
    return state / count**0.5


def noisy(state, deviation=0.03):
    return zak.Response(state + deviation * randn(*state.shape, dtype=state.dtype))


@pytest.mark.parametrize("name", NETWORKS + OTHERS)
def test_a_constant_or_a_tone_goes_on_with_any_number_of_antennas_and_subcarriers(name):
    predictor = built(name)
    for antennas, subcarriers in (1, 1), (1, 2), (4, 1), (2, 16):
        for turn, deviation in (0.0, 0.0), (0.3, 0.0), (0.3, 0.03):
            state = torch.exp(1j * turn * torch.arange(34.0))[:, None].repeat(
                antennas, 1, subcarriers
            )
            past, truth = noisy(state[:, :32], deviation), state[:, 32:]
            assert db(zak.predict_response(predictor, past, [1, 2]), truth) < -15
            taps = zak.Taps(past.values.permute(1, 2, 0), range(subcarriers), range(antennas))
            found = predictor(taps, zak.l_shape(31, 0), [(1, 0), (2, 0)]).values.permute(2, 0, 1)
            assert db(found, truth) < -15


@pytest.mark.parametrize("name", ["SpectrumFit", "Burg", "plain_lstm"])
@pytest.mark.parametrize(
    ("ahead", "subcarriers", "place"),
    [
        ([1, 100_000], None, "step 100000:"),
        ([1], [3, 24, 100_000], "subcarrier 100000:"),
        ([1], [-100_000, -1], "subcarrier -100000:"),
    ],
)
def test_a_target_beyond_reach_is_named_once(name, ahead, subcarriers, place):
    with pytest.warns(UserWarning, match="fades to nothing") as told:
        zak.predict_response(built(name), noisy(paths(2, 24, 24)), ahead, subcarriers)
    assert len(told) == 1 and place in str(told[0].message)


def test_a_null_subcarrier_or_a_passing_fade_is_not_beyond_reach():
    state = paths(2, 24, 24)
    state[..., 5] = 0
    assert not zak.predict_response(zak.AR(), zak.Response(state), [1], [5]).any()
    beat = torch.cos(math.pi / 50 * torch.arange(24.0))[:, None].repeat(1, 4).to(torch.complex128)
    levels = zak.predict_response(zak.AR(), zak.Response(beat), [2, 27]).abs()[:, 0]
    assert levels.tolist() == pytest.approx([0, 1], abs=0.1)


def test_the_command_says_that_taps_fade_and_a_run_that_scores_them_does_not(tmp_path, capsys):
    taps = zak.Taps(noisy(paths(2, 12, 8)).values.permute(1, 2, 0), range(8), range(2))
    zak.save_taps(file := tmp_path / "taps.npz", taps, zak.l_shape(11, 0))
    keys = {"methods": ["plain_lstm"], "ahead": [40], "trials": 1, "figures": []}
    recipe = write_recipe(tmp_path, experiment="measured", **keys)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        words = "--predictor", "plain_lstm", "--to", "1,0", "--to", "40,0"
        assert run("predict", file, *words, "--out", tmp_path / "a") == 0
        assert capsys.readouterr().err.count("fades to nothing in frame (40, 0):") == 1
        assert run("evaluate", recipe, "--out", tmp_path / "b") == 0
        assert "fades" not in capsys.readouterr().err


@pytest.mark.parametrize(("name", "most"), [("SpectrumFit", 64), ("plain_lstm", 1024)])
def test_a_past_that_cannot_be_afforded_is_cut_with_a_warning(name, most):
    state, predictor = noisy(paths(1, 2560, 4)), built(name)
    with pytest.warns(UserWarning, match=f"only the latest {most} snapshots, not 2560"):
        found = zak.predict_response(predictor, state, [1], past=2560)
    assert torch.equal(found, zak.predict_response(predictor, state, [1], past=most))


def test_a_users_predictor_gets_all_of_a_long_past():
    class Oldest(torch.nn.Module):
        def forward(self, estimates, frames, targets, noise_var=None):
            return estimates.with_values(estimates.values[..., frames[:, 0].argmin()[None], :, :])

    state = paths(1, 1100, 4)
    found = zak.predict_response(Oldest(), zak.Response(state), [1], past=1100)
    assert torch.allclose(found, state[:, :1], atol=1e-5)


def test_the_strongest_series_teach_the_shared_spectrum_as_well_as_all_do(monkeypatch):
    state, errors = paths(8, 26, 320, count=9), []
    for most in 8 * 320, 320:
        monkeypatch.setattr(spectra, "MOST_SERIES", most)
        found = zak.predict_response(zak.SpectrumFit(), noisy(state[:, :24], 0.3), [1, 2])
        errors.append(db(found, state[:, 24:]))
    assert errors[1] < min(errors[0] + 0.2, -15)


@pytest.mark.parametrize("name", ["plain_lstm", "lstm", "transformer", *OTHERS])
def test_three_paths_on_one_tap_are_predicted_or_the_predictor_says_that_it_cannot(name):
    state = torch.exp(1j * torch.arange(34.0)[:, None] * torch.tensor([-0.5, 0.1, 0.6]))
    state = state.sum(-1)[None, :, None]
    if name == "ESPRIT":
        with pytest.warns(UserWarning, match="at most as many paths as there are taps"):
            zak.predict_response(built(name), noisy(state[:, :32]), [1, 2])
    else:
        found = zak.predict_response(built(name), noisy(state[:, :32]), [1, 2])
        assert db(found, state[:, 32:]) < -15
