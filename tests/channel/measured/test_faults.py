"""Channel state as receivers really give it: with losses, spikes, fillers and uneven times."""

import functools
import math

import pytest
import torch

import torchotfs as zak
from tests.channel.measured.slow import AHEAD, FUTURE, TIMES, paths_at, recorded
from tests.helpers import db, randn

STRICT = pytest.mark.filterwarnings("error")

PREDICTORS = {
    "ar": zak.AR,
    "burg": zak.Burg,
    "kalman": zak.Kalman,
    "esprit": zak.ESPRIT,
    "lstm": lambda: zak.load_predictor("lstm"),
    "spectrum_fit": zak.SpectrumFit,
}
FAULTS = {
    "last is zero": ((63, slice(None)), 0, "snapshot 63 .*missed"),
    "NaN": ((60, slice(None)), math.nan, "snapshot 60 .*missed"),
    "one NaN": ((60, 3), math.nan, "snapshot 60 .*missed"),
    "ten times": ((30, slice(None)), 10, "snapshot 30 .*left out"),
    "last ten times": ((63, slice(None)), 10, "snapshot 63 .*left out"),
    "burst": ((slice(55, 58), slice(None)), 10, "snapshots 55, 56, 57 .*left out"),
    "weak": ((61, slice(None)), 0.3, "snapshot 61 .*left out"),
    "turned": ((58, slice(None)), -1, "snapshot 58 .*left out"),
    "spike": ((63, 7), 1000, "snapshot 63 .*left out"),
}


@torch.no_grad()
def error(name, response):
    return db(zak.predict_response(PREDICTORS[name](), response, AHEAD), FUTURE)


@functools.cache
def clean_error(name):
    return error(name, zak.Response(recorded()))


def faulty(fault):
    (place, factor, _), values = FAULTS[fault], recorded()
    values[(..., *place)] *= factor
    return zak.Response(values)


@pytest.mark.parametrize(
    ("name", "fault"),
    [(name, fault) for name in ("ar", "spectrum_fit") for fault in FAULTS]
    + [(name, "burst") for name in ("burg", "kalman", "esprit", "lstm")],
)
def test_a_fault_is_left_out_and_said_once(name, fault):
    with pytest.warns(UserWarning, match=FAULTS[fault][2]) as said:
        found = error(name, faulty(fault))
    assert len(said) == 1 and found < clean_error(name) + 3


def test_holding_repeats_the_last_snapshot_that_came():
    with pytest.warns(UserWarning, match="missed"):
        held = zak.predict_response(zak.Hold(), faulty("last is zero"), [1])
    assert db(held, recorded()[..., 62:63, :]) < -200


@STRICT
@pytest.mark.parametrize("first", [30, 58, 62])
def test_a_path_that_appears_and_stays_is_followed(first):
    times = torch.cat([TIMES, torch.tensor([64.0])])
    new = torch.exp(2j * math.pi * (0.004 * times[:, None] - 0.22 * torch.arange(24)))
    values = recorded(times) + new * (times >= first)[:, None]
    future = zak.predict_response(zak.AR(), zak.Response(values[..., :-1, :]), [1])
    assert (future[..., 0, :] * new[-1].conj()).real.mean() == pytest.approx(1, abs=0.3)


@STRICT
def test_a_channel_that_comes_out_of_an_outage_is_no_outlier():
    values = paths_at(TIMES) * (TIMES >= 60)[:, None] + 0.03 * randn(2, 2, 64, 24)
    held = zak.predict_response(zak.Hold(), zak.Response(values), [1])
    assert db(held, values[..., -1:, :]) < -200


@STRICT
@pytest.mark.parametrize("doppler", [50, 400, 950])
@pytest.mark.parametrize("subcarriers", [1, 24])
def test_fading_draws_no_warning_and_loses_no_snapshot(doppler, subcarriers):
    paths = zak.VEH_A.draw(16, doppler, seed=0, rays=20)
    in_time = torch.exp(2j * math.pi * paths.doppler[..., None] * TIMES * 5e-4)
    in_band = torch.exp(-2j * math.pi * paths.delay[..., None] * torch.arange(subcarriers) * 180e3)
    values = torch.einsum(
        "bp,bps,bpc->bsc", paths.gain.cdouble(), in_time.cdouble(), in_band.cdouble()
    )
    values = (values + 0.1 * randn(*values.shape)).unsqueeze(1)
    assert (
        db(zak.predict_response(zak.Hold(), zak.Response(values), [1]), values[..., -1:, :]) < -200
    )


DROPPED = TIMES[[s for s in range(64) if s not in (5, 17, 18, 33, 50, 61)]]
JITTERED = torch.cat([TIMES[:-1] + 0.3 * randn(63).angle() / math.pi, TIMES[-1:]])


@STRICT
@pytest.mark.parametrize("times", [DROPPED, JITTERED], ids=["dropped", "jittered"])
@pytest.mark.parametrize("step", [1e-3, None])
def test_timestamps_are_the_snapshots_times(times, step):
    response = zak.Response(recorded(times), step, timestamps=7 + times * 1e-3)
    assert response.step == pytest.approx(1e-3, rel=0.01)
    assert error("spectrum_fit", response) < clean_error("spectrum_fit") + 1.5
    with pytest.warns(UserWarning, match="AR needs even steps"):
        assert error("ar", response) < clean_error("ar") + 1.5


def test_a_last_snapshot_that_is_missed_keeps_its_time():
    values = recorded(JITTERED) * (TIMES < 63)[:, None]
    with pytest.warns(UserWarning, match="missed"):
        found = error("spectrum_fit", zak.Response(values, 1.0, timestamps=JITTERED))
    assert found < clean_error("spectrum_fit") + 3


@pytest.mark.parametrize(
    ("times", "message"), [(TIMES[:5], "one for each of 64"), (TIMES % 40, "snapshot 40 does not")]
)
def test_timestamps_that_cannot_be_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        zak.Response(recorded(), timestamps=times)


@pytest.mark.parametrize("wobble", [0, 0.01])
def test_guards_that_hold_a_constant_are_null(wobble):
    values, guards = recorded(), [0, 1, 12, 23]
    nulled = values.index_fill(-1, torch.tensor(guards), 0)
    values[..., guards] = 500 + wobble * randn(64, 4)
    with pytest.warns(UserWarning, match="subcarriers 0, 1, 12, 23: constant"):
        found = zak.predict_response(zak.AR(), zak.Response(values), AHEAD)
    assert torch.equal(found, zak.predict_response(zak.AR(), zak.Response(nulled), AHEAD))


@STRICT
def test_a_channel_that_stands_still_is_not_null():
    still = paths_at(0 * TIMES)
    assert db(zak.predict_response(zak.AR(), zak.Response(still), [1]), still[..., :1, :]) < -60


@pytest.mark.parametrize(("jitter_db", "snr_db"), [(0, 30), (3, 30), (0, 7)])
def test_random_phases_draw_a_warning_that_names_align(jitter_db, snr_db):
    factor = randn(2, 1, 64, 1).sgn() * 10 ** (jitter_db * 2**0.5 * randn(64, 1, seed=4).real / 20)
    with pytest.warns(UserWarning, match="not coherent.*align"):
        zak.predict_response(zak.Hold(), zak.Response(recorded(snr_db=snr_db) * factor), [1])


@pytest.mark.filterwarnings("ignore:snapshot")
@pytest.mark.parametrize("name", ["ar", "lstm", "spectrum_fit"])
def test_an_items_nulls_and_faults_do_not_reach_its_mates(name):
    values, predictor = recorded(items=3)[..., 40:, :], PREDICTORS[name]()
    values[0, ..., [0, 1, 12]] = 0
    values[1, :, -1] = 0
    together, *alone = (
        zak.predict_response(predictor, zak.Response(x), AHEAD, range(-2, 26))
        for x in (values, *values)
    )
    assert db(together, torch.stack(alone)) < -90


def test_gradients_pass_the_snapshots_that_are_kept():
    values = recorded(items=1).requires_grad_()
    with pytest.warns(UserWarning, match="left out"):
        loud = zak.Response(values * torch.where(TIMES == 62, 10, 1)[:, None])
        zak.predict_response(zak.AR(), loud, [1]).abs().sum().backward()
    assert values.grad[..., 61, :].all() and not values.grad[..., 62, :].any()


@pytest.mark.filterwarnings("ignore:(snapshot|the response)")
@pytest.mark.parametrize("fault", ["NaN", "ten times", "dropped", "nulls"])
def test_a_replay_is_of_the_mended_recording(fault):
    grid, units = zak.Grid(12, 10, 60e3), {"step": 1e-4, "subcarrier_spacing": 60e3}
    if fault == "dropped":
        given = zak.Response(recorded(DROPPED), **units, start=27, timestamps=DROPPED * 1e-4)
    elif fault == "nulls":
        values = recorded()
        values[0, ..., 12] = 0
        given = zak.Response(values, **units, start=30)
    else:
        given = zak.Response(faulty(fault).values, **units, start=30)
    found, true = (
        zak.EffectiveChannel(grid)(x, [(0, 0), (15, 0)])
        for x in (given, zak.Response(paths_at(TIMES), **units, start=30))
    )
    assert db(found, true) < -25


@pytest.mark.filterwarnings("ignore:(snapshot|the response)")
def test_a_links_outlier_does_not_reach_the_replay_of_its_mate():
    values, channel = recorded(items=1)[0], zak.EffectiveChannel(zak.Grid(12, 10, 60e3))
    values[0, 30] *= 10
    together, alone = (
        channel(zak.Response(x, 1e-4, 60e3, start=30), [(0, 0)]) for x in (values, values[1])
    )
    assert db(together[1], alone) < -100


def test_synchronising_finds_the_doppler_across_dropped_packets():
    values = torch.exp(0.3j * DROPPED)[:, None] * torch.ones(24)
    response = zak.Response(values, 1e-4, 60e3, timestamps=DROPPED * 1e-4)
    doppler = zak.synchronise(response, zak.Grid(12, 10, 60e3)).doppler
    assert doppler == pytest.approx(0.3 / (2 * math.pi * 1e-4), rel=1e-3)


def test_snapshots_at_random_times_are_predicted():
    times = torch.cat([(32 + 31 * randn(63, seed=5).angle() / math.pi).sort().values, TIMES[-1:]])
    response = zak.Response(recorded(times), step=1.0, timestamps=times)
    assert error("spectrum_fit", response) < clean_error("spectrum_fit") + 3
