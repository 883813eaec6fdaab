"""How time and memory grow when one size is multiplied by ten."""

from collections import deque
from dataclasses import replace
from functools import partial

from torchotfs._support import draws
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.noise import AWGN
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import TwistedConvolution
from torchotfs.coding.nr import NRCode
from torchotfs.experiments.compare.speed.stages import MCS, WINDOW
from torchotfs.harness.data import first_trials
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.timing import OURS, Timings, Work, cost
from torchotfs.harness.probes import ErrorProbe, Methods
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.mac.tracking.session import run_session, tracked
from torchotfs.mac.tracking.tracker import Tracker
from torchotfs.predict.esprit.predictor import ESPRIT
from torchotfs.predict.fits.paths import PathFit
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.waveform.grid import ORIGIN, Grid

NOISE_VAR = 1e-2


def scaling(scenario: Scenario, loop: Loop, trials: int) -> Timings:
    """Symbols, training frames, trials and frames along a drive; and one very large frame."""
    grid, paths = scenario.grid, first_trials(scenario, loop.seed, 1).channel
    taps = EffectiveChannel(grid, *WINDOW)(paths, ORIGIN)[0, 0]

    def frame(doppler_bins: int) -> Work:
        return _coded_frame(replace(grid, doppler_bins=doppler_bins), taps, loop.seed)

    def fit(length: int) -> Work:
        longer = scenario.changed(training_length=length)
        seen = first_trials(longer, loop.seed, 4).estimate
        return partial(PathFit(grid).fit, seen.taps, longer.training_frames, seen.tap_var)

    def drive(frames: int) -> Work:
        moving = scenario.changed(carrier_frequency=3.5e9)
        paths, air = first_trials(moving, loop.seed, 1).channel, moving.data_link()
        tracker = Tracker(moving.pilot_layout(), moving.carrier_frequency)
        return lambda: deque(run_session(air, paths, tracked(tracker), frames, 4, loop.seed), 0)

    def monte_carlo(count: int) -> Work:
        return partial(esprit_trials, scenario, loop, count)

    for stage, make, size, repeats in (
        ("symbols per frame", frame, grid.doppler_bins, 3),
        ("training frames for PathFit", fit, scenario.training_length, 3),
        ("trials", monte_carlo, loop.batch_size, 3),
        ("frames along a drive", drive, 10, 1),
    ):
        once = cost("once", make(size), 1, repeats)
        yield stage, once + cost("ten times", make(10 * size), 1, repeats)
    large = _coded_frame(Grid(512, 128), taps, loop.seed, backward=True)
    yield "512 × 128, forward and backward", cost(OURS, large, 1, 1)


def esprit_trials(scenario: Scenario, loop: Loop, count: int) -> None:
    """Run the loop on a new probe, since a used one would remember its last batch."""
    loop.measure(ErrorProbe(Methods({"esprit": ESPRIT()}), ORIGIN), scenario, count, "trials")


def _coded_frame(grid: Grid, taps: Taps, seed: int, backward: bool = False) -> Work:
    code = NRCode(MCS, grid.size)
    taps = taps.with_values(taps.values.clone().requires_grad_(backward))
    bits = draws.integers(seed, [code.info_bits], 2)

    def work() -> object:
        y = TwistedConvolution(grid)(taps, code.encode(bits).view(grid.shape))
        symbols, variance = LMMSE(grid)(AWGN()(y, NOISE_VAR, seed=seed), taps, NOISE_VAR)
        if backward:
            return code.llrs(symbols.flatten(), variance[0]).tanh().sum().backward()
        return code.decode(symbols.flatten(), variance[0])

    return work
