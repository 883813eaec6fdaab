"""How the map tunes each waveform: climb on a proxy, then let decoding choose among the finalists.

The rate at a BLER of 0.1 hangs on the weakest tenth of the channels. So each tuning channel is
scaled to the power that bounds that tenth, and a few of them tell two frames apart.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, phasor, power
from torchotfs.coding import rates
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.limit import highest_decoded
from torchotfs.harness.measuring.search import Choice, Search
from torchotfs.harness.metrics import Quantity
from torchotfs.harness.probes import Methods, Probe, Sample
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.waveform.grid import ORIGIN

LEVEL_TRIALS, LEVELS_DB = 512, range(-40, 11)
"""On which the spread of the channels' power is counted, and the levels that it is counted at."""

SAMPLES = 48
"""Of a frame's time and of its band, over which a channel's power is averaged."""

GAP = 1.5
"""Factor of SINR from Shannon's limit to NR's codes on QAM, for the proxy."""

MOST_GAIN = 2.5
"""Factor by which turbo iterations are taken to raise a SINR, at most. They need a start."""

DELAY_STEP = 0.7
"""Between neighbours, in the share of the largest delay that a frame or its receiver allows for."""

WORTH_A_STEP = 0.002
"""Share by which the proxy must rise. Without it the climb would wander where nothing matters."""

HOPELESS = 0.15
"""Share by which a finalist's proxy may trail the best, if it is to be decoded."""

SPARE_MCS, SIGMAS = 2, 2.5
"""How far the tested MCS reach past the expected limit: steps, and deviations of its BLER."""


@dataclass(frozen=True)
class Found(Generic[Choice]):
    """What a search has chosen, and the MCS that it decodes at about the limit."""

    choice: Choice
    scheme: Scheme
    mcs: float


@dataclass(frozen=True)
class MapTuner:
    """Chooses frames for one scenario on so many tuning ``trials``.

    Attributes:
        table: Of the MCS.
        leakage_db: The most that a frame may leak to either side of the channel.
    """

    loop: Loop
    scenario: Scenario
    trials: int
    max_bler: float
    table: int
    leakage_db: float

    def level_db(self, share: float) -> float:
        """The power below which ``share`` of the channels lie."""
        return float(np.interp(share, self._shares + 1e-9 * np.array(LEVELS_DB), LEVELS_DB))

    def ceiling(self, found: Found, trials: int) -> int:
        """An MCS that loses more than the limit in resamples of so many ``trials``."""
        deviation = SIGMAS * math.sqrt(self.max_bler * (1 - self.max_bler) / trials)
        # An MCS needs about 1 dB more than the one before.
        reach = self.level_db(min(self.max_bler + deviation, 0.99)) - self.level_db(self.max_bler)
        return round(found.mcs + reach) + SPARE_MCS

    def search(self, scheme: Callable[[Choice], Scheme]) -> Search[Choice]:
        """A search by the bits that the SINR of each choice's ``scheme`` suggests."""
        return Search(
            lambda choices: self._measure([*map(scheme, choices)], _suggested, "searching"),
            WORTH_A_STEP,
        )

    def confirm(
        self,
        search: Search[Choice],
        choices: Iterable[Choice | None],
        scheme: Callable[[Choice], Scheme],
        onward: Mapping[Choice | None, Choice | None],
    ) -> Found[Choice]:
        """The finalist that decodes the most bits. The first always runs, and wins a tie.

        Where the winner has a choice ``onward``, that is tried too.
        """
        given = [choice for choice in dict.fromkeys(choices) if choice is not None]
        least = (1 - HOPELESS) * search.scores[search.ranked(given)[0]]
        given[1:] = [choice for choice in given[1:] if search.scores[choice] >= least]
        bits = self._measure([scheme(choice) for choice in given], _decoded, "confirming")
        if (more := onward.get(given[np.argmax(bits)])) is not None and more not in given:
            given.append(more)
            bits += self._measure([scheme(more)], _decoded, "confirming")
        best = int(np.argmax(bits))
        won = scheme(given[best])
        per_symbol = np.maximum.accumulate(rates.bits_per_symbol(won.table))
        mcs = np.interp(bits[best] / won.link.num_symbols, per_symbol, range(len(per_symbol)))
        return Found(given[best], won, float(mcs))

    @cached_property
    def _shares(self) -> np.ndarray:
        rows = self.loop.measure(_Powers(), self.scenario, LEVEL_TRIALS, "sorting", "tuning")
        return np.array([row.value for row in rows])

    def _measure(
        self, schemes: Sequence[Scheme], bits: Callable[[Scheme, Trials], Tensor], task: str
    ) -> list[float]:
        probe = _AtLevel(schemes, bits, self.level_db(self.max_bler))
        task = f"{task} {schemes[0].method}"
        rows = self.loop.measure(probe, self.scenario, self.trials, task, "tuning")
        return [row.value for row in rows]


def halfway(first: Tensor, last: Tensor) -> Tensor:
    """The SINR whose capacity lies between that of the first iteration and of the best last one."""
    return torch.minimum(((1 + first) * (1 + last)).sqrt() - 1, MOST_GAIN * first)


def frame_power(trials: Trials) -> Tensor:
    """Of each trial's channel ``[B]``, averaged over the band and the time of frame (0, 0)."""
    grid = trials.scenario.grid
    paths = trials.channel.at(ORIGIN, grid)[:, 0]
    place = (indices(range(SAMPLES), paths.gain.device, torch.float64) + 0.5) / SAMPLES - 0.5
    in_time = phasor(paths.doppler.unsqueeze(-1) * place * grid.frame_duration, paths.gain.dtype)
    in_band = phasor(-paths.delay.unsqueeze(-1) * place * grid.frame_bandwidth, paths.gain.dtype)
    return power((paths.gain.unsqueeze(-1) * in_time).mT @ in_band).mean((-2, -1))


def _suggested(scheme: Scheme, trials: Trials) -> Tensor:
    count = scheme.link.num_symbols
    sinr = scheme.sinr(Methods({}), trials, ORIGIN[0], trials.qpsk(1, count))
    return count * (1 + sinr[:, 0] / GAP).log2()


def _decoded(scheme: Scheme, trials: Trials) -> Tensor:
    highest = highest_decoded(Methods({}), scheme, trials, ORIGIN[0])
    bits = [replace(scheme, mcs=i).code.info_bits if i >= 0 else 0 for i in highest.tolist()]
    return highest.new_tensor(bits)


class _Powers(Probe):
    """The share of the channels below each of ``LEVELS_DB``."""

    quantities = tuple(Quantity("", "below", "ratio", {"db": level}) for level in LEVELS_DB)

    def forward(self, trials: Trials) -> Iterable[Sample]:
        level = 10 * frame_power(trials).log10().unsqueeze(-1)
        yield level < indices(LEVELS_DB, level.device), 1.0


class _AtLevel(Probe):
    """The mean ``bits`` of each scheme, on channels that are all scaled to ``level_db``."""

    def __init__(
        self, schemes: Sequence[Scheme], bits: Callable[[Scheme, Trials], Tensor], level_db: float
    ) -> None:
        super().__init__()
        self.schemes, self.bits, self.level_db = schemes, bits, level_db
        self.quantities = [Quantity(scheme.method, "bits", "ratio") for scheme in schemes]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        paths = trials.channel.at(ORIGIN, trials.scenario.grid)[:, 0]
        scale = (10 ** (self.level_db / 10) / nonzero(frame_power(trials))).sqrt()
        scaled = replace(paths, gain=paths.gain * scale.unsqueeze(-1))
        for scheme in self.schemes:
            yield self.bits(scheme, Trials(trials.scenario, trials.seeds, scaled)), 1.0
