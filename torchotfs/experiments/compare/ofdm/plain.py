"""Does Zak-OTFS, with or without pilots, carry more than a well-tuned CP-OFDM?"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from torchotfs.coding import rates
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.experiments.paper.efficiency import Efficiency
from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Table, with_metrics
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.search import Search, Steps
from torchotfs.harness.measuring.tuning import Tuner
from torchotfs.harness.probes import Methods
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.ofdm.link import OfdmLink
from torchotfs.report.rows import Row
from torchotfs.waveform.layouts.base import Layout

OFDM_METHODS = ("ofdm", "ofdm_guarded", "ofdm_perfect")
SETTINGS = ("spacing_khz", "pilot_symbols", "pilot_subcarriers", "boost_db")

SYMBOL_STEP, PILOT_STEP, BOOST_STEP_DB = 1.3, 1.3, 2.0
"""Between neighbours in the search: ratios of OFDM symbols and of pilots, and the boost."""

LEAST_GAIN = 1e-3
"""Of equalised symbols over the sent ones. Below it a frame carries nothing."""


@dataclass(frozen=True)
class OfdmScheme(Scheme):
    """An OFDM frame in the target's place. It estimates no delay-Doppler taps."""

    link: OfdmLink  # type: ignore[assignment]

    @property
    def source(self) -> str:
        return "perfect" if self.method == "ofdm_perfect" else "pilot"

    def equalised(
        self, methods: Methods, trials: Trials, target: Frame, sent: Tensor, qam: QAM | None
    ) -> tuple[Tensor, Tensor, None]:
        y = self.link.send(trials.channel, [target], sent, generator=trials.source("target"))
        truth = self.link.perfect(trials.channel, [target]) if self.source == "perfect" else None
        return *self.link.equalise(y, qam, truth), None

    def decoded(
        self, methods: Methods, trials: Trials, target: Frame, sent: Tensor, code: NRCode
    ) -> tuple[Tensor, Tensor, None]:
        if self.source == "perfect":
            return *code.decode(*self.equalised(methods, trials, target, sent, code.qam)[:2]), None
        y = self.link.send(trials.channel, [target], sent, generator=trials.source("target"))
        return *self.link.decode(y, code), None

    def sinr(self, methods: Methods, trials: Trials, target: Frame, sent: Tensor) -> Tensor:
        symbols, variance, _ = self.equalised(methods, trials, target, sent, None)
        return self.sinr_of(symbols, variance, sent)

    @staticmethod
    def sinr_of(symbols: Tensor, variance: Tensor, sent: Tensor) -> Tensor:
        """The effective SINR of equalised symbols, whatever their gain."""
        # An estimate of mere noise shrinks the symbols to zero, which would pass for 0 dB.
        gain = ((symbols * sent.conj()).real / variance).sum(-1) / (1 / variance).sum(-1)
        return rates.effective_sinr(symbols / gain.clamp(LEAST_GAIN, 1)[..., None], variance, sent)


class OfdmTuner(Tuner):
    """Also chooses OFDM's spacing, pilot density in time and in frequency, and pilot boost."""

    def best_ofdm(self, method: str) -> OfdmScheme:
        """Climb from a first guess until no step in any one setting carries more."""
        if self.scenario.snr_db is not None:
            fair = replace(self, scenario=self.scenario.at_tpnr_of(Layout(self.scenario.grid)))
            return self.scheme(method, fair.best_ofdm(method).link.layout)
        bits = rates.bits_per_symbol(self.table)
        # The rate at one BLER hangs on one or two trials, whose luck would stop the climb.
        limits = self.max_bler * np.linspace(0.2, 2, 10)

        def carried(layouts: list[OfdmLayout]) -> Iterator[float]:
            schemes = [self.scheme(method, layout) for layout in layouts]
            curves = np.maximum.accumulate(self.suggested_bler(schemes, "searching OFDM"), -1)
            for layout, bler in zip(layouts, curves, strict=True):
                yield np.interp(limits, bler, bits, left=0).mean() * layout.num_symbols

        build = partial(self.layout, method)
        return self.scheme(method, build(Search(carried).steepest_ascent(build, (0, 0, 0, 0))))

    def scheme(self, method: str, layout: OfdmLayout) -> OfdmScheme:
        """``layout`` on the scenario's channel and noise."""
        scenario = self.scenario
        level = scenario.tpnr_for(layout)
        link = OfdmLink(layout, scenario.source.max_doppler, level, scenario.iterations)
        return OfdmScheme(method, link, table=self.table)

    def layout(self, method: str, steps: Steps) -> OfdmLayout:
        """The layout nearest to ``steps`` from the first guess, in symbols and then in pilots."""
        grid, source = self.scenario.grid, self.scenario.source
        bandwidth = grid.bandwidth if method == "ofdm_guarded" else grid.frame_bandwidth
        layout = OfdmLayout(grid, bandwidth, source.max_delay, 1)

        # At this spacing the prefix, τ·Δf, and the ICI, SNR·(πν/Δf)²/6, cost the least together.
        snr, delay = 10 ** (self.scenario.tpnr_db / 10), max(source.max_delay, 1 / bandwidth)
        spacing = (snr * source.max_doppler**2 / (3 * delay)) ** (1 / 3)
        guess = min(
            max(grid.frame_duration / (1 / max(spacing, 1) + delay), 2), layout.most_symbols
        )
        symbols = stepped(guess, SYMBOL_STEP, steps[0], layout.most_symbols)
        layout = replace(layout, ofdm_symbols=symbols)
        if method == "ofdm_perfect":  # A layout has at least one pilot. This one gets no energy.
            return replace(layout, boost_db=-60.0)
        most = symbols, layout.subcarriers - 1
        chosen = pilots(self.scenario, source.max_delay, bandwidth, steps[1:], most)
        return replace(layout, **chosen)


def pilots(
    scenario: Scenario, reach: float, bandwidth: float, steps: Steps, most: tuple[int, int]
) -> dict[str, Any]:
    """A layout's pilots, ``steps`` from the first guess in time, in frequency and in boost.

    Args:
        reach: The largest delay that they must show.
        most: Pilots that fit in time and in frequency.
    """
    # The sampling theorem asks for one pilot per resolution cell that the spreads cover.
    in_time = math.ceil(1.2 * 2 * scenario.source.max_doppler * scenario.grid.frame_duration + 1)
    in_frequency = math.ceil(1.2 * reach * bandwidth + 1)
    return {
        "pilot_symbols": stepped(in_time, PILOT_STEP, steps[0], most[0]),
        "pilot_subcarriers": stepped(in_frequency, PILOT_STEP, steps[1], most[1]),
        "boost_db": min(max(BOOST_STEP_DB * (2 + steps[2]), -20), 20),
    }


def stepped(guess: float, ratio: float, step: int, most: int) -> int:
    """The count from 1 to ``most`` that lies so many steps of a ``ratio`` from a guess."""
    # Small counts move by one at least, or rounding would hide their neighbours.
    count = max(round(guess * ratio ** abs(step)), round(guess) + abs(step))
    if step < 0:
        count = min(round(guess * ratio**step), round(guess) + step)
    return max(1, min(count, most))


def check_for_ofdm(scenario: Scenario) -> None:
    """Refuse what OFDM is not modelled with."""
    if scenario.interference:
        raise ValueError("interference is modelled for Zak-OTFS alone, so OFDM would be spared")
    if scenario.antennas > 1:
        raise ValueError("antennas: OFDM works with one only")


class Ofdm(Efficiency):
    """``Efficiency``, with CP-OFDM on the same channels, area, energy and code.

    The subcarriers of ``ofdm`` fill all of B', the band that Zak-OTFS needs with its roll-off.
    Those of ``ofdm_guarded`` fill B and leave the rest as a guard. Both are charged for B'T'.
    ``ofdm_perfect`` is ``ofdm`` with the true channel, no pilots, one tap and one iteration.

    Attributes:
        search_trials: The most tuning trials on which OFDM's layout is chosen.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = (*Efficiency.OWN_METHODS, *OFDM_METHODS)
    ONE_ANTENNA = True

    methods: Annotated[list[str], OneOrMore] = ["ofdm", "pilot", "esprit", "perfect"]
    search_trials: PositiveInt = 64

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        check_for_ofdm(scenario)

    def schemes(self, tuner: Tuner) -> list[Scheme]:
        searcher = OfdmTuner(**vars(replace(tuner, trials=min(tuner.trials, self.search_trials))))
        found = [searcher.best_ofdm(name) for name in OFDM_METHODS if name in self.methods]
        return [*super().schemes(tuner), *found]

    def settings(self, scheme: Scheme, trials: int) -> list[Row]:
        if not isinstance(scheme, OfdmScheme):
            return super().settings(scheme, trials)
        return ofdm_choices(scheme, min(trials, self.search_trials))

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        return [*super().tables(rows), Table("OFDM's settings", with_metrics(rows, *SETTINGS))]


def ofdm_choices(scheme: OfdmScheme, trials: int) -> list[Row]:
    """The layout that ``best_ofdm`` has chosen on so many ``trials``."""
    layout = scheme.link.layout
    choices = {
        "bandwidth_mhz": layout.bandwidth / 1e6,
        "spacing_khz": layout.spacing / 1e3,
        "prefix_us": layout.prefix_time * 1e6,
        "ofdm_symbols": layout.ofdm_symbols,
        "pilot_symbols": layout.pilot_symbols,
        "pilot_subcarriers": layout.pilot_subcarriers,
        "boost_db": layout.boost_db,
        "data_symbols": layout.num_symbols,
    }
    return [Row.exact(scheme.method, *choice, trials) for choice in choices.items()]
