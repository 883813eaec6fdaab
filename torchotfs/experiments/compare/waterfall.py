"""How do the bit and block error rates fall as the signal rises?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

from pydantic import Field, PositiveInt

from torchotfs._support import checks
from torchotfs.channel.snr import ebno_to_snr, tpnr_to_snr
from torchotfs.coding import theory
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.experiments.compare.ofdm import OFDM_METHODS, OfdmTuner, check_for_ofdm, ofdm_choices
from torchotfs.files.settings import LEVELS, Decibels, Frame, OneOrMore
from torchotfs.harness.data import MAX_COUNT
from torchotfs.harness.experiment import Count, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.errors import ErrorRateProbe
from torchotfs.harness.measuring.links import WithLinks
from torchotfs.harness.measuring.tuning import pilot_choices
from torchotfs.harness.probes import Methods
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.models import Flat
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.layouts.base import Layout

SEARCH_BLER = 0.1
"""At which tuned methods carry the most, as in ``efficiency`` by default."""

SOME = OneOrMore, Field(min_length=1)


class Waterfall(WithLinks):
    """BER and BLER against ``snr_db``, ``ebno_db`` or ``tpnr_db``, beside theory where it exists.

    Attributes:
        trials: The most frames for a point.
        min_errors: A method's point ends at this many frames in error. ``None`` runs all trials.
        ebno_db: Eb/N₀ of an information bit, in place of ``snr_db`` or ``tpnr_db``.
        bits_per_symbol: Of uncoded frames. 1 is BPSK. Without this and ``mcs``, QPSK.
        mcs: Of coded frames.
        mcs_table: 1, 2 or 4, of TS 38.214.
        target: The frame that is sent. It matters to predictors.
        search_trials: On which each point's ``pilot_tuned`` and OFDM are tuned.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = (
        "pilot", "pilot_tuned", "pilot_training", "perfect", "theory", *OFDM_METHODS,
    )  # fmt: skip
    SWEPT: ClassVar[tuple[str, ...]] = ("bits_per_symbol", "mcs", "ebno_db")

    trials: PositiveInt = 500
    min_errors: PositiveInt | None = 100
    ebno_db: Annotated[list[Decibels], *SOME] | None = None
    bits_per_symbol: Annotated[list[Literal[1, 2, 4, 6, 8, 10]], *SOME] | None = None
    mcs: Annotated[list[Annotated[int, Field(ge=0, le=28)]], *SOME] | None = None
    mcs_table: Literal[1, 2, 4] = 1
    target: Frame = (60, 60)
    search_trials: Count = 32

    @property
    def times(self) -> Sequence[int]:
        return [self.target[0]]

    @property
    def qam(self) -> QAM | None:
        """Of uncoded frames."""
        return None if self.mcs else QAM((self.bits_per_symbol or [2])[0])

    def check(self, scenario: Scenario) -> None:
        if not self.min_errors or self.min_errors > MAX_COUNT:  # Or the errors end a point.
            checks.whole("trials", self.trials, most=MAX_COUNT)
        super().check(scenario)
        if set(self.methods) & set(OFDM_METHODS):
            check_for_ofdm(scenario)
        if "theory" in self.methods and not self._has_theory(scenario):
            raise ValueError("theory needs uncoded frames, one antenna, and awgn or rayleigh")
        self._information(scenario.data_link().num_symbols)

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        scenario = scenario if self.mcs else scenario.uncoded()
        if self.ebno_db:
            scenario = scenario.changed(snr_db=self._snr_db(Layout(scenario.grid).num_symbols))
        methods = Methods(self.build_predictors(scenario))
        schemes, rows = self._schemes(scenario, loop, methods)
        if self.mcs:
            schemes = [replace(x, mcs=self.mcs[0], table=self.mcs_table) for x in schemes]
        for link in (scheme.link for scheme in schemes if self.ebno_db):
            # Blocks of another length have a slightly different code rate.
            own = scenario.model_copy(update={"snr_db": self._snr_db(link.num_symbols)})
            link.tpnr_db = own.tpnr_for(link.layout)
        if schemes:
            probe = ErrorRateProbe(methods, schemes, self.target, self.qam, self.min_errors)
            rows = loop.measure(probe, scenario, self.trials, "counting errors") + rows
        return rows + (self._theory(scenario) if self._has_theory(scenario) else [])

    def _schemes(
        self, scenario: Scenario, loop: Loop, methods: Methods
    ) -> tuple[list[Scheme], list[Row]]:
        """What is sent, and the rows of what tuning chose."""
        schemes, choices = list[Scheme](), []

        def tuner() -> OfdmTuner:
            search = self.target, self.search_trials, SEARCH_BLER, self.mcs_table
            return OfdmTuner(loop, scenario, methods, *search)

        for name in dict.fromkeys([*self.methods, *methods.predictors]):
            if name in OFDM_METHODS:
                schemes.append(found := tuner().best_ofdm(name))
                choices += ofdm_choices(found, self.search_trials)
            elif name == "pilot_tuned":
                schemes.append(tuner().best_pilot())
                choices += pilot_choices(schemes[-1], self.search_trials)
            elif name in ("pilot", "pilot_training"):
                pdr_db = PAPER_PDR_DB if name == "pilot" else None
                schemes.append(Scheme(name, scenario.pilot_link(pdr_db=pdr_db)))
            elif name not in ("theory", *self.links):
                schemes.append(Scheme(name, scenario.data_link()))
        return schemes + self.link_schemes(scenario), choices

    def _information(self, num_symbols: int) -> float:
        """Information bits per data symbol."""
        if self.mcs:
            return NRCode(self.mcs[0], num_symbols, self.mcs_table).info_bits / num_symbols
        return (self.bits_per_symbol or [2])[0]

    def _snr_db(self, num_symbols: int) -> float:
        assert self.ebno_db
        return ebno_to_snr(self.ebno_db[0], self._information(num_symbols))

    def _has_theory(self, scenario: Scenario) -> bool:
        return not self.mcs and scenario.antennas == 1 and isinstance(scenario.opened, Flat)

    def _theory(self, scenario: Scenario) -> list[Row]:
        """Of the frame without a pilot, on a channel that the receiver knows."""
        link, bits, fading = (
            scenario.unequalised().data_link(),
            int(self._information(1)),
            scenario.channel != "awgn",
        )
        snr_db = tpnr_to_snr(link.layout, float(link.tpnr_db))
        rates = {
            "ber": theory.bit_error_rate(bits, snr_db, fading),
            "bler": theory.frame_error_rate(bits, snr_db, link.num_symbols, fading),
        }
        return [Row.exact("theory", metric, float(rate), 1) for metric, rate in rates.items()]

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        x = next((key for key in LEVELS if key in swept), "ebno_db" if self.ebno_db else "tpnr_db")
        panels = [key for key in swept if key == "channel"]
        return [Plot(name="waterfall", x=x, metrics=["ber", "bler"], panels=panels, log="y")]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        titles = {"ber": "Bit error rate", "bler": "Block error rate"}
        return [Table(title, with_metrics(rows, name), "method") for name, title in titles.items()]
