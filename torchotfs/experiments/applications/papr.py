"""How far does a frame's peak power rise above its mean, with a pilot, without, and in OFDM?"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, ClassVar, Literal, TypeAlias

from pydantic import Field, PositiveInt
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.coding.qam import QAM
from torchotfs.files.settings import Decibels, OneOrMore
from torchotfs.harness.experiment import Experiment, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Quantity
from torchotfs.harness.probes import Probe, Sample
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.modulator import Modulator, Signal
from torchotfs.waveform.papr import papr

LEVELS = range(401)
"""Thresholds in tenths of a dB. A lone pilot on a grid of 4,096 delay bins stays below the last."""

RARE = 0.01
"""Share of frames whose PAPR exceeds ``rare_papr_db``."""

Method: TypeAlias = Literal["pilot", "pilot_low", "pilot_free", "ofdm"]
Sender: TypeAlias = tuple[int, Callable[[Tensor], Signal]]
"""The symbols that a frame takes, and what turns them into its time signal."""


class PaprProbe(Probe):
    """How often the PAPR of a frame of random data exceeds each threshold."""

    def __init__(self, senders: Mapping[str, Sender], qam: QAM) -> None:
        super().__init__()
        self.senders, self.qam = senders, qam
        self.quantities = [
            quantity
            for method in senders
            for quantity in (
                Quantity(method, "median_papr_db", "median_db"),
                *(Quantity(method, "ccdf", "share", {"threshold_db": i / 10}) for i in LEVELS),
            )
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        gain = trials.channel.gain
        for count, send in self.senders.values():
            bits = trials.bits(count * self.qam.bits_per_symbol)
            signal = send(self.qam.map(bits.bool(), gain.dtype))
            ratio = papr(signal, trials.scenario.grid.frame_duration)
            yield ratio, 1.0
            yield 100 * ratio.log10().unsqueeze(-1) > indices(LEVELS, gain.device), 1.0

    def finish(self, rows: list[Row]) -> list[Row]:
        """Adds ``rare_papr_db``, and keeps of each CCDF the part that falls from one to zero."""
        kept = with_metrics(rows, "median_papr_db")
        for method in self.senders:
            curve = [row for row in with_metrics(rows, "ccdf") if row.method == method]
            value, low, high = (_rare_level(curve, end) for end in ("value", "low", "high"))
            kept.append(Row(method, "rare_papr_db", value, low, high, curve[0].trials))
            start = max(sum(row.value == 1 for row in curve) - 1, 0)
            kept += [row for row in curve[start:] if row.value > 0]
        return kept


def _rare_level(curve: Sequence[Row], end: str) -> float:
    """The first threshold at which a CCDF, or one end of its interval, is within ``RARE``."""
    reached = (float(row.labels["threshold_db"]) for row in curve if getattr(row, end) <= RARE)
    return next(reached, math.inf)


class Papr(Experiment):
    """The CCDF of each frame's peak power over its mean power in T', the spacing of frames.

    ``pilot`` has the paper's PDR. ``ofdm`` fills B'T', with a prefix for the largest delay.

    Attributes:
        low_pdr_db: The PDR of ``pilot_low``.
        oversampling: Samples per 1/B for Zak-OTFS, and per 1/B' for OFDM, which is that wide.
        bits_per_symbol: Of the data's QAM.
        ofdm_symbols: Per frame.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("pilot", "pilot_low", "pilot_free", "ofdm")
    PREDICTS = False
    ONE_ANTENNA = True

    methods: Annotated[list[Method], OneOrMore, Field(min_length=1)] = [*OWN_METHODS]  # type: ignore[assignment, list-item]
    low_pdr_db: Decibels = -7.0
    oversampling: Annotated[int, Field(ge=2, le=64)] = 4
    bits_per_symbol: Literal[2, 4, 6, 8, 10] = 4
    ofdm_symbols: PositiveInt = 14

    @property
    def noisy(self) -> bool:
        return False

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        for method in self.methods:
            self._sender(method, scenario)

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        # No frame meets a channel. Its spreads size the guard: a point pilot's in delay alone.
        scenario = scenario.aside("rays")
        if not scenario.aside().sets("layout"):
            scenario = scenario.aside("max_doppler", "speed_kmh", "carrier_frequency")
        senders = {str(method): self._sender(method, scenario) for method in self.methods}
        probe = PaprProbe(senders, QAM(self.bits_per_symbol))
        return loop.measure(probe, scenario.aside(), self.trials, "measuring peaks")

    def _sender(self, method: str, scenario: Scenario) -> Sender:
        grid = scenario.grid
        if method == "ofdm":
            delay = scenario.source.max_delay
            ofdm = OfdmLayout(grid, grid.frame_bandwidth, delay, self.ofdm_symbols)
            return ofdm.num_symbols, lambda x: ofdm.modulate(ofdm.fill(x), self.oversampling)
        pdr_db = self.low_pdr_db if method == "pilot_low" else PAPER_PDR_DB
        layout = Layout(grid) if method == "pilot_free" else scenario.pilot_layout(pdr_db=pdr_db)
        modulator = Modulator(grid, self.oversampling)
        return layout.num_symbols, lambda x: modulator(layout(x))

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        titles = {"threshold_db": "PAPR (dB)", "ccdf": "Share of frames above it"}
        return [
            Plot(
                name="papr",
                x="threshold_db",
                metrics=["ccdf"],
                panels=list(swept),
                log="y",
                titles=titles,
            )
        ]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        levels = with_metrics(rows, "median_papr_db", "rare_papr_db")
        return [Table(f"PAPR: median, and exceeded by {RARE:.0%}", levels)]
