"""Each stage of the coded link, and the whole of it, timed beside torch and the obvious way."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchotfs._support import draws
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.profiles import VEH_A, Profile
from torchotfs.channel.noise import AWGN
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import TwistedConvolution
from torchotfs.coding.nr import NRCode
from torchotfs.experiments.compare.speed import kernels
from torchotfs.experiments.compare.speed.kernels import TORCH, both_ways, in_torch
from torchotfs.experiments.compare.speed.obvious import OBVIOUS, SionnaCode, dense_lmmse
from torchotfs.harness.data import first_trials
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.timing import (
    OURS,
    Timings,
    cost,
    peak_memory,
    time_per_item,
    with_bit_rates,
)
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.predict.esprit.predictor import ESPRIT
from torchotfs.predict.fits.paths import PathFit
from torchotfs.predict.fits.spectrum import SpectrumFit
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import ORIGIN

WINDOW = range(-8, 17), range(-8, 9)
"""25 delay and 17 Doppler taps, which hold Veh-A to below −45 dB."""

MCS = 13
"""16-QAM at a rate of 0.48."""

CARRIER = 3.5e9
"""Hz. With it the paths move, so that no two frames share their delays and Dopplers."""

Code = NRCode | SionnaCode
Decode = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def stages(scenario: Scenario, loop: Loop, trials: int) -> Timings:
    """Decoding is timed on all ``trials``, and the rest on one batch of them."""
    grid, noise, seed = scenario.grid, float(scenario.data_link().noise_var), loop.seed
    code, count = NRCode(MCS, grid.size), min(trials, loop.batch_size)
    theirs, paths = SionnaCode(code), first_trials(scenario, seed, trials).channel
    bits = draws.integers(seed, (trials, code.info_bits), 2)
    channel, air, lmmse = EffectiveChannel(grid, *WINDOW), TwistedConvolution(grid), LMMSE(grid)

    def received(count: int, code: Code) -> tuple[Tensor, Taps]:
        taps = channel(paths[:count], ORIGIN)[:, 0]
        x = code.encode(bits[:count]).view(-1, *grid.shape)
        return AWGN()(air(taps, x), noise, seed=seed), taps

    def link() -> object:
        symbols, variance = lmmse(*received(count, code), noise)
        return code.decode(symbols.flatten(1), variance[:, 0])

    def obvious_link() -> object:
        y, taps = received(1, theirs)
        symbols, variance = dense_lmmse(grid, y[0], taps[0], noise)
        return theirs.decode(symbols.reshape(1, -1), variance.reshape(1, 1))

    if not torch.allclose(code.encode(bits[:1]), theirs.encode(bits[:1]), atol=1e-4):
        raise ValueError(
            f"for {grid.size} symbols Sionna takes another base graph than TS 38.212, so its "
            "decoder cannot be compared; change the grid"
        )
    y, taps = received(count, code)
    yield "effective taps", cost(OURS, partial(channel, paths[:count], ORIGIN), count)
    ours, obvious = (partial(encoder.encode, bits[:count]) for encoder in (code, theirs))
    rated = partial(with_bit_rates, bits=code.info_bits)
    yield "encoding", rated(both_ways(ours, count) + cost(OBVIOUS, obvious, count))
    yield "twisted convolution", rated(both_ways(partial(air, taps, y), count))
    banded, dense = partial(lmmse, y, taps, noise), partial(dense_lmmse, grid, y[0], taps[0], noise)
    yield "LMMSE", rated(both_ways(banded, count) + cost(OBVIOUS, dense, 1, 1))

    symbols, variance = lmmse(*received(trials, code), noise)
    batches = list(zip(symbols.flatten(1).split(count), variance[:, 0].split(count), strict=True))
    decoding = _decoding(OURS, code.decode, batches, bits, 7)
    decoding += _decoding(TORCH, in_torch(code.decode), batches, bits, 3)
    yield "decoding", rated(decoding + _decoding(OBVIOUS, theirs.decode, batches, bits, 1))
    yield "whole link", rated(both_ways(link, count) + cost(OBVIOUS, obvious_link, 1, 1))
    yield from kernels.coding(grid.size, seed, count)
    yield from kernels.wide_windows(seed, count)
    yield from kernels.crowded_pilots(seed, count)

    frames = scenario.training_frames
    sound = partial(scenario.pilot_link().sound, paths[:count], frames, seed=seed)
    yield "training frames", both_ways(sound, count)
    seen = sound()
    for name, predictor in (("ESPRIT", ESPRIT()), ("PathFit", PathFit(grid))):
        yield name, cost(OURS, partial(predictor.fit, seen.taps, frames, seen.tap_var), count)
    yield from _rays(scenario, seed, count)
    yield from _spectrum(scenario, seed, count)


def _rays(scenario: Scenario, seed: int, count: int) -> Timings:
    """The training frames of 6 paths and of 460, both stretched to fill the link's guard."""
    link, frames = scenario.pilot_link(), scenario.training_frames
    layout = scenario.pilot_layout()
    for stage, carrier in ("rays, still", None), ("rays, moving", CARRIER):
        rows = []
        for name, profile in ("veh_a", VEH_A), ("tdl_a", Profile.tdl("A")):
            paths = profile.stretched(layout.max_delay).draw(
                count, layout.max_doppler or 0, seed=seed, carrier_frequency=carrier
            )
            rows += cost(name, partial(link.sound, paths, frames, seed=seed), count)
        yield stage, rows


def _spectrum(scenario: Scenario, seed: int, count: int) -> Timings:
    """``SpectrumFit`` on Veh-A and on a fading TDL-A, beside ESPRIT on Veh-A."""
    link, frames, layout = scenario.pilot_link(), scenario.training_frames, scenario.pilot_layout()
    rows = []
    for name, predictor, profile in (
        ("esprit, veh_a", ESPRIT(), VEH_A),
        ("veh_a", SpectrumFit(link.grid), VEH_A),
        ("tdl_a", SpectrumFit(link.grid), Profile.tdl("A")),
    ):
        paths = profile.stretched(layout.max_delay).draw(count, layout.max_doppler or 0, seed=seed)
        seen = link.sound(paths, frames, seed=seed)
        rows += cost(name, partial(predictor.fit, seen.taps, frames, seen.tap_var), count, 2)
    yield "SpectrumFit", rows


def _decoding(
    method: str,
    decode: Decode,
    batches: Sequence[tuple[Tensor, Tensor]],
    sent: Tensor,
    repeats: int,
) -> list[Row]:
    """A decoder's time and memory, and the frames that it gets wrong."""
    results: list[tuple[Tensor, Tensor]] = []

    def decode_all() -> None:
        results[:] = [decode(*batch) for batch in batches]

    time = time_per_item(method, decode_all, len(sent), repeats)
    bits, crc_ok = (torch.cat(parts) for parts in zip(*results, strict=True))
    wrong, crc_ok = (bits != sent).any(-1), crc_ok.flatten()
    return [
        time,
        peak_memory(method, partial(decode, *batches[0])),
        Row.exact(method, "lost_frames", int((wrong | ~crc_ok).sum()), len(sent)),
        Row.exact(method, "false_crc_passes", int((wrong & crc_ok).sum()), len(sent)),
    ]
