"""Plausible slips in a user's program are refused by name, and never give a wrong result."""

import math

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
