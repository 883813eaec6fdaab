import pytest
import torch

import torchotfs as zak
from tests.helpers import noisy, randn, veh_a
from torchotfs.harness.scenarios.predictors import PredictorSettings, build_predictor
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.predict.forecast import Forecast
from torchotfs.predict.wrappers import Stacked, Untold

FRAMES, TARGETS = zak.l_shape(20), [(1, 0), (10, 10)]
CHANNEL = zak.EffectiveChannel(zak.Grid(), range(-2, 11), range(-7, 8))


def untold(name):
    return build_predictor(name, PredictorSettings(told_noise=False), Scenario(), pulse=False)


@pytest.mark.parametrize("name", ["esprit", "path_fit"])
def test_a_predictor_that_is_not_told_the_noise_still_states_its_error(name):
    paths = veh_a(8)
    forecast = Forecast(untold(name), noisy(CHANNEL(paths, FRAMES), 1e-5), FRAMES, torch.ones(()))
    taps, stated = forecast(TARGETS)
    real = (taps.on(CHANNEL.delay, CHANNEL.doppler) - CHANNEL(paths, TARGETS)).energy()
    assert forecast.states_error and 0.5 < (stated / real).median() < 2


def test_a_predictor_that_is_not_told_the_noise_continues_a_response_in_its_own_way():
    response = zak.Response(randn(2, 12, 8))
    wrapped, plain = (
        zak.predict_response(x, response, [1]) for x in (untold("spectrum_fit"), zak.SpectrumFit())
    )
    assert torch.equal(wrapped, plain)


def test_stacked_pairs_each_get_their_share_of_the_stated_error():
    pairs = zak.between_arrays(veh_a(4), *3 * randn(2, 4, 6, dtype=torch.float64), 2, 3)
    estimates, predictor = noisy(CHANNEL(pairs, FRAMES), 1e-5), Stacked(zak.ESPRIT())
    taps, stated = Forecast(predictor, estimates, FRAMES, torch.tensor(1e-5))(TARGETS)
    assert 0.5 < (stated / (taps - CHANNEL(pairs, TARGETS)).energy()).median() < 2
    assert torch.equal(taps.values, predictor(estimates, FRAMES, TARGETS, 1e-5).values)


@pytest.mark.parametrize("predictor", [zak.Hold(), Untold(zak.Hold()), Untold(Stacked(zak.Hold()))])
def test_a_predictor_that_states_no_error_is_told_from_one_that_states_zero(predictor):
    forecast = Forecast(predictor, CHANNEL(veh_a((2, 2)), FRAMES), FRAMES, None)
    assert not forecast.states_error and forecast(TARGETS)[1] == 0
