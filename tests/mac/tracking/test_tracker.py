import pickle

import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, randn, random_taps
from torchotfs.link.adaptive.link import AdaptiveLink, Control
from torchotfs.mac.rate_control import RateControl
from torchotfs.mac.tracking import session
from torchotfs.mac.tracking.sounding import Sounder
from torchotfs.receiver.estimation.data_aided import DataAidedEstimator

GRID = zak.Grid(24, 24, 28.8e3)
LAYOUT = zak.PointPilot(GRID, 4e-6, 500, pdr_db=-6)
STEPS, OUTAGE, BIRTH = 44, range(12, 18), 32


def drive():
    """Two moving paths that vanish for a while, and later a strong third."""
    paths = zak.Paths([0.8, 0.5j, 0.7], [0, 0.4e-6, 2.9e-6], [310, -120, 77], [300, 0, -200], 3.5e9)
    each = paths.at(torch.tensor([(n, 0) for n in range(STEPS)]), GRID)
    present = torch.tensor([[n not in OUTAGE] * 2 + [n >= BIRTH] for n in range(STEPS)])
    steps = zak.Paths((each.gain * present).cfloat(), each.delay, each.doppler, None, 3.5e9)
    return zak.Drive(steps[None], GRID.frame_duration)


@pytest.fixture(scope="module")
def tracked():
    tracker = zak.Tracker(LAYOUT, 3.5e9, feedback_delay=2, memory=6)
    air = zak.Link(zak.Layout(GRID), 15)
    records, sizes = [], []
    for record in session.run_session(air, drive(), session.tracked(tracker), STEPS, 2, 0):
        records.append(record)
        sizes.append(len(pickle.dumps(tracker)))
    return sizes, records


def test_it_decodes_without_pilots_once_it_knows_the_channel(tracked):
    for record in tracked[1][OUTAGE.start - 5 : OUTAGE.start]:
        assert not record.sent.has_pilot and record.bits > 1.5 * GRID.size
        assert record.error < 0.01 * record.energy and record.found_paths == 2


def test_it_finds_its_way_back_after_an_outage(tracked):
    records = tracked[1]
    assert not any(records[n].bits for n in OUTAGE)
    assert records[OUTAGE.stop].sent.has_pilot and records[OUTAGE.stop].bits
    assert all(not r.sent.has_pilot and r.bits for r in records[BIRTH - 4 : BIRTH])


def test_a_new_path_costs_a_pilot_that_comes_after_the_feedback_delay(tracked):
    records = tracked[1]
    assert [bool(r.sent.has_pilot) for r in records[BIRTH : BIRTH + 3]] == [False, False, True]
    assert records[-1].bits and records[-1].found_paths == 3
    assert not records[-1].sent.has_pilot


def test_the_frames_that_a_new_path_cost_arrive_late(tracked):
    records = tracked[1]
    assert len(records) == STEPS
    assert all(r.late and r.bits and r.error > 0.2 for r in records[BIRTH : BIRTH + 2])
    assert not any(r.late for r in records[: OUTAGE.stop])


def test_its_memory_is_bounded(tracked):
    sizes = tracked[0]
    # On a steady channel, five more frames take less room than a tenth of one frame's 8-byte bins.
    assert sizes[BIRTH - 2] - sizes[BIRTH - 7] < 0.8 * GRID.size


def test_the_first_frame_must_carry_a_pilot():
    with pytest.raises(ValueError, match="first frame"):
        zak.Tracker(LAYOUT)(randn(24, 24), 0, 0)
    with pytest.raises(ValueError, match="guard_bins must be one of"):
        zak.Tracker(LAYOUT)(randn(24, 24), 6, 0)


def test_known_data_gives_the_taps_with_the_variance_that_it_states():
    taps, x = random_taps(range(-1, 3), range(-2, 2), 60), randn(60, *SMALL.shape, seed=1)
    y, estimator = (
        zak.TwistedConvolution(SMALL)(taps, x),
        DataAidedEstimator(SMALL, taps.delay, taps.doppler),
    )
    assert db(estimator(y, x)[0], taps) < -200
    found, tap_var, noise_var = estimator(zak.AWGN()(y, 0.1, seed=2), x)
    assert float(noise_var.mean()) == pytest.approx(0.1, rel=0.05)
    assert float(tap_var.mean()) == pytest.approx(
        float((found - taps).energy().mean() / 16), rel=0.1
    )


def test_the_rate_stays_below_fades_that_come_faster_than_the_feedback():
    rate, sent = RateControl(), Control(torch.zeros(3).long(), torch.full((3,), 10))
    for n in range(12):
        sinr_db = torch.tensor([10.0, 14.0, 10 + 4 * (n % 2)])
        low, high, fading = rate.choose(10 ** (sinr_db / 10), sent, torch.ones(3).bool())
    assert low == fading < high


def test_a_frame_that_decodes_late_leaves_the_margin_as_if_it_had_not_been_lost():
    rate, sent = RateControl(), Control(torch.zeros(3).long(), torch.full((3,), 10))
    rate.choose(torch.full((3,), 10.0), sent, torch.tensor([True, False, False]))
    rate.forgive(torch.tensor([0, 1, 0]))
    on_time, late, lost = rate.margin_db.tolist()
    assert late == pytest.approx(on_time) and lost > late


def test_decoded_frames_show_an_echo_past_the_widest_guard():
    grid, x = zak.Grid(), randn(2, 50, 50)
    paths = zak.Paths([[1, 0], [1, 0.3]], [[0, 9.1e-6]] * 2, [[50, -80]] * 2)
    taps = zak.EffectiveChannel(grid)(paths.to(x.dtype), [(0, 0)])[:, 0]
    y = zak.AWGN()(zak.TwistedConvolution(grid)(taps, x), 0.01, seed=0)
    found, _, noise_var, far = Sounder(zak.PointPilot(grid, max_doppler=100))(y, x)
    assert far.tolist() == [False, True] and db(found[1], taps[1]) < -23
    assert noise_var.tolist() == pytest.approx([0.01, 0.01], rel=0.1)


def test_a_lone_frame_comes_back_through_the_public_call(generator):
    sent = Control(torch.tensor([len(LAYOUT.guard)]), torch.tensor([5]))
    bits = torch.randint(2, (1, 8 * GRID.size), generator=generator)
    x, size = AdaptiveLink.on_demand(LAYOUT).modulate(bits, sent, torch.complex64)
    got = zak.Tracker(LAYOUT)(zak.AWGN()(x[0], 0.01, seed=0), len(LAYOUT.guard), 5)
    assert got.crc_ok and (got.bits[:size] == bits[0, :size]).all() and got.wanted_mcs > 15


def test_the_precision_cannot_change_along_a_drive():
    tracker, y = zak.Tracker(LAYOUT), randn(24, 24)
    tracker(y.cfloat(), len(LAYOUT.guard), 0)
    with pytest.raises(ValueError, match="complex128, unlike"):
        tracker(y, 0, 0)
