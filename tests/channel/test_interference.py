import pytest

import torchotfs as zak
from tests.helpers import db, randn, veh_a
from torchotfs.channel.interference import NEIGHBOURS, InterFrameInterference

GRID = zak.Grid(8, 9, 60e3, zak.RRC(0.2, 0.3))
WIDE = zak.Paths([1, 0.7j, -0.5], [11.3e-6, -9.1e-6, 14e-6], [21e3, -17e3, -26e3])
FRAME = (4, -3)


def time_route(grid, paths, x, source):
    signal = zak.TimeChannel(grid)(paths, zak.Modulator(grid)(x, source))
    return zak.Demodulator(grid)(signal, FRAME)


@pytest.mark.parametrize("offset", NEIGHBOURS)
def test_interference_alone_matches_the_time_route(offset):
    source, x = (FRAME[0] + offset[0], FRAME[1] + offset[1]), randn(*GRID.shape)
    leaked = InterFrameInterference(GRID)(WIDE, x, FRAME, source)
    assert db(leaked, time_route(GRID, WIDE, x, source)) < -40


@pytest.mark.parametrize("offset", [(-1, 0), (0, 1), (1, -1)])
def test_the_filters_taps_give_the_same_through_twisted_convolution(offset):
    source, x = (FRAME[0] + offset[0], FRAME[1] + offset[1]), randn(*GRID.shape)
    window = range(-100, 101), range(-400, 401)
    taps = InterFrameInterference(GRID).taps(WIDE, FRAME, source, *window)
    assert db(zak.TwistedConvolution(GRID)(taps, x), time_route(GRID, WIDE, x, source)) < -30


def test_in_the_papers_setting_interference_lies_below_minus_100_db():
    grid, paths, x = zak.Grid(), veh_a(), randn(8, 50, 50)
    leak = InterFrameInterference(grid)
    leaked = sum(
        leak(paths, each, (0, 0), source) for each, source in zip(x, NEIGHBOURS, strict=True)
    )
    wanted = leak(paths, x[0], (0, 0), (0, 0))
    assert -200 < db(wanted + leaked, wanted) < -100
