import math
from dataclasses import replace

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, veh_a
from torchotfs.channel.models.responses import sampled

GRID = zak.Grid()


def test_a_satellites_delay_and_doppler_are_taken_out_whatever_the_padding_holds():
    paths = zak.Paths([[1, 0.5j, 0]], [2e-3, 2.0007e-3, 0], [40.3e3, 39.9e3, 0])
    found = zak.synchronise(paths)
    assert found.delay.tolist() == [2e-3] and found.doppler.tolist() == [40.1e3]
    near = zak.Paths([[1, 0.5j]], [0, 0.7e-6], [200, -200])
    assert db(*(zak.EffectiveChannel(GRID)(x, [(3, 4)]) for x in (found.channel, near))) < -100


def driven(paths, steps=20, step=1e-3):
    return zak.Drive(paths[None].later(torch.arange(steps).double()[:, None] * step), step)


def test_a_drive_loses_one_offset_and_keeps_the_drift_between_its_paths():
    near = zak.Paths([1, 0.5j], [1e-6, 1.7e-6], [300, -300], carrier_frequency=2e9)
    far = replace(near, delay=near.delay + 2e-3, doppler=near.doppler + 40.25e3)
    found, plain = zak.synchronise(driven(far)), zak.synchronise(driven(near))
    assert float(found.doppler) == 40.25e3 and float(found.delay) == pytest.approx(2.001e-3, 1e-5)
    assert float(found.channel.delay[:, 0].max()) == pytest.approx(300 * 19e-3 / 2e9, 1e-3)
    frames = [(0, 0), (7, 0), (19, 3)]
    assert db(*(zak.EffectiveChannel(GRID)(x.channel, frames) for x in (found, plain))) < -80


def test_delays_that_count_from_each_steps_first_path_get_no_drift():
    drive = driven(zak.Paths([1.0], [0.0], [900.0], carrier_frequency=3.5e9))
    drive = replace(drive, paths=replace(drive.paths, delay=0 * drive.delay))
    assert not zak.synchronise(drive).channel.delay.any()


def test_a_response_loses_its_offsets_to_within_its_resolution():
    paths = veh_a(max_doppler=100)
    far = replace(paths, delay=paths.delay + 6e-6, doppler=paths.doppler + 500)
    found = zak.synchronise(sampled(far, 100, 256, 5e-4, 60e3))
    assert float(found.delay) == pytest.approx(6e-6, abs=0.15e-6)
    mean = (far.gain.abs().square() * far.doppler).sum() / far.power()
    assert math.isclose(found.doppler, mean, abs_tol=3)
    near = replace(far, delay=far.delay - found.delay, doppler=far.doppler - found.doppler)
    assert db(*(zak.EffectiveChannel(GRID)(x, [(9, 1)]) for x in (found.channel, near))) < -40
