"""The kernels that the link's stages hide, and the wide windows, each beside its torch path."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch

from torchotfs._support import draws, kernels
from torchotfs.channel.models.profiles import VEH_A
from torchotfs.channel.noise import AWGN
from torchotfs.coding.nr import NRCode
from torchotfs.experiments.compare.speed.obvious import OBVIOUS, SionnaCode
from torchotfs.harness.measuring.timing import OURS, Timings, Work, cost, with_bit_rates
from torchotfs.link.single import Link
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import ORIGIN, Grid
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.layouts.point import PointPilot
from torchotfs.waveform.pulses.gaussian import GaussianSinc
from torchotfs.waveform.pulses.shapes import RRC

F = TypeVar("F", bound=Callable[..., Any])

TORCH = "torch"

MCS, SNR_DB = 14, 7.2
"""16-QAM at a rate of 0.54, just above its threshold in noise alone."""

WIDE_TPNR_DB = 18
"""The higher it is, the more of a window's tails the equaliser keeps."""

FEW = 4
"""Frames on which a slow method is timed."""


def in_torch(work: F) -> F:
    """``work`` without kernels."""
    return kernels.disabled()(work)


def both_ways(work: Work, items: int) -> list[Row]:
    """The cost of ``work`` as it runs by default, and on the torch path."""
    return cost(OURS, work, items) + cost(TORCH, in_torch(work), items, 3)


def coding(symbols: int, seed: int, count: int) -> Timings:
    """The receiving half of the coding chain, on blocks of so many ``symbols`` in noise alone."""
    code, few, noise = NRCode(MCS, symbols), min(count, FEW), 10 ** (-SNR_DB / 10)
    theirs, bits = SionnaCode(code), draws.integers(seed, (count, code.info_bits), 2)
    y, their_y = (AWGN()(chain.encode(bits), noise, seed=seed) for chain in (code, theirs))
    llrs, variance = code.llrs(y, noise), torch.full((count, 1), noise)
    demap = partial(theirs.demapper, their_y, variance)
    for stage, work, obvious, items in (
        ("demapping", partial(code.llrs, y, noise), demap, count),
        ("LDPC", partial(code.decode_llrs, llrs), partial(theirs.decoder, demap()[:few]), few),
        ("LDPC, soft output", partial(code.decode_soft, llrs), None, 0),
        ("soft symbols", partial(code.qam.moments, llrs), None, 0),
        ("calibration", partial(calibrate, y, variance, code.qam), None, 0),
    ):
        rows = both_ways(work, count) + (cost(OBVIOUS, obvious, items, 3) if obvious else [])
        yield stage, with_bit_rates(rows, code.info_bits)


def wide_windows(seed: int, count: int) -> Timings:
    """``send`` and ``equalise`` with true taps, where pulses or paths spread them widely."""
    count, tight = min(count, 2 * FEW), Grid(58, 58, pulse=RRC(0.034, 0.034))
    for name, grid, profile, doppler in (
        ("roll-offs of 0.034", tight, VEH_A, 1e3),
        ("delays of 15 µs", Grid(), VEH_A.stretched(15e-6), 1e3),
        ("Dopplers of 16 kHz", Grid(), VEH_A, 16e3),
        ("Gaussian-sinc", Grid(31, 37, pulse=GaussianSinc()), VEH_A, 1e3),
    ):
        link, code = Link(Layout(grid), WIDE_TPNR_DB), NRCode(MCS, grid.size)
        paths = profile.draw(count, doppler, seed=seed)
        symbols = code.encode(draws.integers(seed, (count, 1, code.info_bits), 2))
        send = partial(link.send, paths, ORIGIN, symbols, seed=seed)
        yield f"send, {name}", both_ways(send, count)
        equalise = partial(link.equalise, send(), link.perfect(paths, ORIGIN), code.qam)
        yield f"equalise, {name}", both_ways(equalise, count)


def crowded_pilots(seed: int, count: int) -> Timings:
    """Reading four streams' pilots, whose responses overlap, at one antenna."""
    layout = PointPilot(Grid(), max_doppler=1e3)
    estimator = PilotEstimator(layout)
    strip = draws.normal(seed, (count, len(estimator.rows), layout.grid.doppler_bins))
    yield "four pilots", both_ways(partial(estimator.read, strip, layout.pilot_shifts(4)), count)
