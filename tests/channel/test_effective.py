import pytest
import torch

import torchotfs as zak
from tests.helpers import db, on_bins, randn, veh_a

GRID = zak.Grid()
WINDOW = range(-10, 20), range(-14, 15)


@pytest.mark.parametrize(("name", "carrier"), [("taps", None), ("taps_moving", 3.5e9)])
def test_taps_equal_an_independent_model(reference, name, carrier):
    paths = zak.Paths(*(reference[key] for key in ("gain", "delay", "doppler")), None, carrier)
    taps = zak.EffectiveChannel(GRID, *WINDOW)(paths, reference["frames"])
    assert db(taps.values, reference[name]) < -100


@pytest.mark.parametrize("carrier", [None, 3.5e9])
def test_single_precision_holds_in_far_frames(carrier):
    paths = veh_a(4, carrier_frequency=carrier)
    single = zak.Paths(
        paths.gain.cfloat(), paths.delay.float(), paths.doppler.float(), None, carrier
    )
    channel, frames = zak.EffectiveChannel(GRID), [(360, 360)]
    taps = channel(single, frames)
    assert taps.values.dtype == torch.complex64
    assert db(taps, channel(single.to(torch.complex128), frames)) < -100


@pytest.mark.parametrize("rolloff", [0.15, 0.2, 0.35, 0.6])
@pytest.mark.parametrize("shape", [(50, 50), (31, 37)])
def test_the_default_window_matches_the_time_route(rolloff, shape):
    grid = zak.Grid(*shape, pulse=zak.RRC(rolloff, rolloff))
    x, frame = randn(*shape), (7, -3)
    # Half a bin off the grid in both axes is the worst case.
    for paths in veh_a(), on_bins(grid, [1.0], [2.5], [0.5]):
        signal = zak.TimeChannel(grid)(paths, zak.Modulator(grid)(x, frame))
        y = zak.TwistedConvolution(grid)(zak.EffectiveChannel(grid)(paths, [frame])[0], x)
        assert db(y, zak.Demodulator(grid)(signal)) < -45


def test_a_still_path_on_the_grid_gives_one_tap():
    taps = zak.EffectiveChannel(GRID)(on_bins(GRID, [2j], [3], [0]), [(0, 0)])
    assert db(taps, zak.Taps(torch.tensor([[[2j]]]), range(3, 4), range(1))) < -80


def test_items_of_a_batch_keep_their_own_windows():
    paths = zak.Paths([[1, 0], [1, 1]], [[0.2e-6, 9.0], [0, 8e-6]], [[100, 1e9], [-300, 9e3]])
    channel = zak.EffectiveChannel(GRID)
    together = channel(paths.to(torch.complex128), [(1, 2)])
    for item in range(2):
        assert db(together[item], channel(paths[item].to(torch.complex128), [(1, 2)])) < -250


def test_no_path_gives_zero_taps():
    assert not zak.EffectiveChannel(GRID)(zak.Paths([0.0], [0], [0]), [(0, 0)]).values.any()


def test_a_doppler_rate_turns_and_shifts_a_path():
    rate, time = 4e3, 50 * GRID.frame_duration
    channel = zak.EffectiveChannel(GRID, *WINDOW)
    moving = zak.Paths([1.0], [1e-6], [200], doppler_rate=[rate])
    turn = torch.exp(
        2j * torch.pi * torch.tensor([200 * time + rate * time**2 / 2], dtype=torch.float64)
    )
    there = zak.Paths(turn, [1e-6], [200 + rate * time])
    assert db(channel(moving, [(50, 0)]), channel(there, [(0, 0)])) < -200


@pytest.mark.parametrize(
    ("arguments", "frames", "cause"),
    [
        (([1], [2.51], [0]), [(0, 0)], "delay period.*seconds"),
        (([1], [0], [1e6]), [(0, 0)], "Doppler period"),
        (([1, 1], [0], [0, 0]), [(0, 0)], "delay must have shape"),
        (([float("nan")], [0], [0]), [(0, 0)], "gain must be finite"),
        (([1], [1j], [0]), [(0, 0)], "delay must be real"),
        (([1], [0], [0], None, 3.5), [(0, -1)], "carrier"),
        (([1], [0], [0]), (0, 0), "frames must have shape"),
        (([1], [0], [0]), [(0.5, 0)], "whole numbers"),
    ],
)
def test_bad_paths_and_frames_are_refused_by_cause(arguments, frames, cause):
    with pytest.raises(ValueError, match=cause):
        zak.EffectiveChannel(GRID)(zak.Paths(*arguments), frames)
