"""Plausible slips in a user's program are refused by name, and never give a wrong result."""

import math

import numpy as np
import pytest
import torch

import torchotfs as zak

GRID, TARGET, FRAMES = zak.Grid(24, 16), [(3, 0)], zak.l_shape(2)
PATHS = zak.VEH_A.draw(3, seed=0)
LINK, PILOTS = zak.Link(zak.Layout(GRID), 25), zak.Link(zak.PointPilot(GRID), 25)
BELIEF, ESTIMATE = LINK.perfect(PATHS, TARGET), PILOTS.sound(PATHS, FRAMES, seed=0)
SYMBOLS = torch.ones(3, 1, GRID.size)
Y = LINK.send(PATHS, TARGET, SYMBOLS, seed=0)

SLIPS = {
    "symbols must have the batch shape": lambda: LINK.send(PATHS, TARGET, SYMBOLS[:, 0], seed=0),
    "tpnr_db must have the batch shape": lambda: zak.Link(LINK.layout, torch.ones(3)).send(
        PATHS, TARGET, SYMBOLS, seed=0
    ),
    "belief must have the batch shape": lambda: LINK.equalise(Y, BELIEF[:, 0]),
    "error must have the batch shape": lambda: zak.Belief(BELIEF.taps, torch.ones(3), 0.1),
    "belief must be a Belief": lambda: LINK.equalise(Y, ESTIMATE),
    "belief must be a Belief, .* got Taps": lambda: LINK.choose_mcs(BELIEF.taps),
    "margin_db must be finite": lambda: LINK.choose_mcs(BELIEF, math.nan),
    "estimate must be": lambda: zak.Belief.predicted(zak.AR(), ESTIMATE.taps, FRAMES, TARGET),
    "got the class AR": lambda: zak.Belief.predicted(zak.AR, ESTIMATE, FRAMES, TARGET),
    "paths must be Paths, .* got Profile": lambda: PILOTS.sound(zak.VEH_A, FRAMES, seed=0),
    "code must be": lambda: LINK(PATHS, TARGET, SYMBOLS, SYMBOLS, BELIEF, seed=0),
    "tpnr_db must lie within": lambda: zak.Link(LINK.layout, -1e3),
    "signal must be a Signal": lambda: zak.Demodulator(GRID)(Y),
    "grid must be a Grid, got Paths": lambda: zak.path_bound(PATHS, GRID, FRAMES, TARGET, 0.1),
    "grid must be a Grid, got Layout": lambda: zak.PrecodedLink(LINK.layout, 18),
    "delay must be a non-empty range": lambda: BELIEF.taps.on((0, 3), (0, 3)),
    "guard must be a range": lambda: zak.LMMSE(GRID)(Y, BELIEF.taps, 0.1, guard=(1, 3)),
    "pass the limit": lambda: zak.TwistedConvolution(zak.Grid(2048, 512))(
        zak.Taps(torch.ones(1000, 1), range(1000), range(1)), torch.ones(2048, 512)
    ),
    "the number of taps": lambda: zak.EffectiveChannel(GRID, range(10**8))(PATHS, TARGET),
    "length must be an integer from": lambda: zak.l_shape(10**10),
    r"error_var of shape \[3, 1, 1, 1\] would pair": lambda: zak.QAM(2).llrs(
        Y.flatten(-2), zak.LMMSE(GRID)(Y, BELIEF.taps, 0.1)[1]
    ),
    r"noise_var of shape \[3, 5, 1, 1\] would pair": lambda: zak.ESPRIT()(
        ESTIMATE.taps, FRAMES, TARGET, ESTIMATE.tap_var[..., None, None]
    ),
    r"noise_var of shape \[3, 5, 1\] would pair": lambda: zak.path_bound(
        GRID, PATHS, FRAMES, TARGET, torch.ones(3, 5, 1)
    ),
    "^error of shape .* would pair": lambda: zak.Belief(BELIEF.taps, torch.ones(3, 1, 1, 1), 0.1),
    "and noise_var .* do not broadcast": lambda: zak.Belief(BELIEF.taps, 0.0, torch.ones(2, 1)),
    "delay must be one tensor": lambda: zak.Paths([1], [torch.zeros(()).requires_grad_()], [0]),
    "not MATLAB's": lambda: zak.save_taps("missing/taps.mat", BELIEF.taps, TARGET),
}


@pytest.mark.parametrize("cause", SLIPS)
def test_a_slip_is_refused_by_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        SLIPS[cause]()


def test_a_path_that_the_pilot_cannot_show_gets_a_warning():
    with pytest.warns(UserWarning, match="max_delay"):
        PILOTS.sound(zak.Paths([1, 1], [0, 6e-6], [0, 0]), FRAMES, seed=0)


def test_a_real_dtype_names_the_precision_of_drawn_gains():
    assert torch.equal(zak.VEH_A.draw(3, seed=0, dtype=torch.float32).gain, PATHS.gain)


def test_noise_keeps_the_shape_of_a_signal_and_the_link_takes_numpy():
    assert zak.AWGN()(torch.zeros(7), 1.0, seed=0).shape == (7,)
    assert torch.equal(LINK.equalise(Y.numpy(), BELIEF)[0], LINK.equalise(Y, BELIEF)[0])


def test_what_is_no_slip_still_broadcasts():
    sweep = zak.Link(LINK.layout, torch.tensor([0.0, 10, 20]))
    y = sweep.send(PATHS[0], TARGET, SYMBOLS[:, 0], seed=0)
    held = zak.Belief(BELIEF.taps[0], 0.0, sweep.noise_var)
    assert y.shape == (3, *GRID.shape) and LINK.equalise(y, held)[1].shape == (3, 1)


def test_a_variance_in_the_shape_of_the_batch_is_one_per_frame():
    variance = torch.tensor([0.0, 1, 0]).view(3, 1, 1)
    noise = zak.AWGN()(torch.zeros(3, 1, 1, 4, 4), variance, seed=0)
    assert noise.shape == (3, 1, 1, 4, 4) and noise.flatten(1).any(1).tolist() == [0, 1, 0]


@pytest.mark.parametrize("wrap", [np.array, torch.tensor])
def test_a_number_may_come_in_an_array_or_a_tensor(wrap):
    grid = zak.Grid(wrap(24), wrap(16), wrap(60e3), zak.RRC(wrap(0.5), wrap(0.25)))
    assert {grid} == {zak.Grid(24, 16, 60e3, zak.RRC(0.5, 0.25))}
    assert {zak.Gaussian(wrap(2.0))} == {zak.Gaussian(2.0)}
    assert zak.Paths([1], [0], [0], carrier_frequency=wrap(2.0**31)).carrier_frequency == 2**31
    assert zak.NRCode(wrap(10), wrap(384)).info_bits == zak.NRCode(10, 384).info_bits
    assert torch.equal(zak.l_shape(wrap(2)), FRAMES)
    assert torch.equal(zak.VEH_A.draw(3, wrap(1e3), seed=wrap(0)).doppler, PATHS.doppler)


def test_taps_stay_complex_in_a_real_dtype():
    taps = BELIEF.taps
    assert torch.equal(taps.to(torch.float64).values, taps.values.to(torch.complex128))
    assert taps.to(torch.complex128).to("cpu").values.dtype == torch.complex128
