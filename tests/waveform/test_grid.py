import pytest
import torch

import torchotfs as zak


def test_default_grid_has_the_papers_sizes():
    grid = zak.Grid()
    assert (grid.bandwidth, grid.frame_bandwidth) == pytest.approx((3e6, 3.6e6))
    assert (grid.duration, grid.frame_duration) == pytest.approx((1e-3 / 1.2, 1e-3))


def test_each_rolloff_widens_its_own_axis():
    grid = zak.Grid(31, 37, 30e3, zak.RRC(0.1, 0.5))
    assert grid.frame_bandwidth == pytest.approx(1.1 * 31 * 30e3)
    assert grid.frame_duration == pytest.approx(1.5 * 37 / 30e3)


def test_l_shape_holds_the_papers_training_frames():
    frames = zak.l_shape(30)
    assert frames.shape == (61, 2) and frames.dtype == torch.int64
    expected = {(-q, 0) for q in range(31)} | {(0, -q) for q in range(31)}
    assert set(map(tuple, frames.tolist())) == expected


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: zak.Grid(0), "delay_bins"),
        (lambda: zak.Grid(50, 2.5), "doppler_bins"),
        (lambda: zak.Grid(10**5, 10**5), "delay_bins × doppler_bins"),
        (lambda: zak.Grid(doppler_period=float("nan")), "doppler_period"),
        (lambda: zak.Grid(pulse="rrc"), "pulse"),
        (lambda: zak.RRC(1.2), "delay_rolloff"),
        (lambda: zak.l_shape(-1), "length"),
    ],
)
def test_a_bad_size_is_refused_by_name(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
