import cmath
import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from torchotfs import Grid, Paths
from torchotfs.channel.models.drive import Drive

GRID, CARRIER = Grid(), 3.5e9  # Frames are 1 ms and 3.6 MHz apart.


def random_drive(generator, shape=(3, 12, 4), step=1e-3):
    gain = torch.randn(shape, dtype=torch.complex128, generator=generator)
    delay, doppler = torch.rand(2, *shape, dtype=torch.float64, generator=generator)
    return Drive(Paths(gain, 2e-6 * delay, 2e3 * doppler - 1e3, carrier_frequency=CARRIER), step)


@pytest.mark.parametrize("step", ["1/1000", "1/400", "3/10000"])
def test_a_frame_takes_the_latest_step_carried_forward(generator, step):
    drive, step = random_drive(generator, (2, 40, 2), float(Fraction(step))), Fraction(step)
    starts, frames = [11, 17], [[0, 0], [3, -2], [-3, 5], [5, 0], [-1, 1]]
    found = drive.starting_at(torch.tensor(starts)).at(frames, GRID)
    for item, row, path in np.ndindex(2, 5, 2):
        n, m = frames[row]
        passed, since = divmod(Fraction(n, 1000), step)
        where, f = (item, starts[item] + passed, path), m * 3.6e6
        turned = float(drive.doppler[where]) * float(since)
        delay = float(drive.delay[where]) - turned / CARRIER
        gain = complex(drive.gain[where]) * cmath.exp(2j * math.pi * (turned - delay * f))
        assert complex(found.gain[item, row, path]) == pytest.approx(gain, abs=1e-9)
        assert float(found.delay[item, row, path]) == pytest.approx(delay, abs=1e-18)
        doppler = float(drive.doppler[where]) * (1 + f / CARRIER)
        assert float(found.doppler[item, row, path]) == pytest.approx(doppler)


@pytest.mark.parametrize("step", [1e-3, float(np.float32(1e-3)), math.nextafter(1e-3, 0)])
def test_rounding_never_moves_a_frame_to_another_step(step):
    gain = torch.arange(20_001.0).unsqueeze(-1)
    drive = Drive(Paths(gain, [0.0], [0.0], carrier_frequency=CARRIER), step, 10_000)
    frames = [[n, 0] for n in range(-10_000, 10_001)]
    assert torch.equal(drive.at(frames, GRID).gain.real, gain)


@pytest.mark.parametrize(("start", "n"), [(0, -1), (0, 12), (5, -6), (torch.tensor([0, 1, 5]), 7)])
def test_a_frame_outside_the_drive_is_refused_with_its_length(generator, start, n):
    with pytest.raises(ValueError, match=rf"n = {n} .* 12 steps of 0.001 s \(0.012 s"):
        random_drive(generator).starting_at(start).at([[0, 0], [n, 0]], GRID)


def test_the_last_step_lasts_a_whole_step(generator):
    drive = random_drive(generator, step=2e-3)
    assert torch.equal(drive.at([[23, 0]], GRID).doppler[:, 0], drive.doppler[:, -1])
    with pytest.raises(ValueError, match="12 steps"):
        drive.at([[24, 0]], GRID)


def test_normalizing_keeps_fades_and_empty_drives():
    gain = torch.tensor([[[3.0, 4.0], [0, 0]], [[0, 0], [0, 0]]]) * 1e-25
    drive = Drive(Paths(gain, [0.0, 0.0], [0.0, 0.0]), 1e-3).normalized()
    torch.testing.assert_close(drive.paths.power(), torch.tensor([[2.0, 0], [0, 0]]))


def test_starts_broadcast_and_follow_indexing(generator):
    drive = random_drive(generator)
    many = drive.starting_at(torch.tensor([[2], [7]]))
    assert many.batch_shape == (2, 3)
    assert torch.equal(many[1, 2].at([[1, 0]], GRID).gain[0], drive.gain[2, 8])
    assert torch.equal(many[..., 0].at([[0, 0]], GRID).gain[:, 0], drive.gain[0, [2, 7]])
    assert drive[torch.tensor([2, 2]), None].gain.shape == (2, 1, 12, 4)
    with pytest.raises(IndexError):
        drive[0, 0]


def test_precision_device_and_gradients_follow_the_gains(generator):
    drive, starts = random_drive(generator).to(torch.complex64), torch.tensor([1, 2, 3])
    drive.gain.requires_grad_()
    with torch.device("meta"):
        gain = drive.starting_at(starts)[1:].at([[0, 0]], GRID).gain
        assert drive.normalized()[0].at([[0, 0]], GRID).gain.device.type == "cpu"
    assert gain.dtype == torch.complex64
    gain.real.sum().backward()
    assert drive.gain.grad.abs().sum(-1).nonzero().tolist() == [[1, 2], [2, 3]]


@pytest.mark.parametrize("start", [-1, 12, 0.5, torch.tensor([0.0]), torch.tensor([0, 1, 12])])
def test_a_start_must_be_one_of_the_steps(generator, start):
    with pytest.raises(ValueError, match="start must be an integer"):
        random_drive(generator).starting_at(start)


def test_a_drive_needs_steps_of_positive_length(generator):
    with pytest.raises(ValueError, match=r"\[..., steps, P\]"):
        Drive(Paths([1.0], [0.0], [0.0]), 1e-3)
    with pytest.raises(ValueError, match="step must be above zero"):
        random_drive(generator, step=0.0)
