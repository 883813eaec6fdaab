"""Where does Zak-OTFS carry more than OFDM, if both are tuned alike and keep to one channel?"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar

from pydantic import Field

from torchotfs.experiments.compare.ofdm.ofdm_side import OfdmSide
from torchotfs.experiments.compare.ofdm.plain import SETTINGS, Ofdm, check_for_ofdm
from torchotfs.experiments.compare.ofdm.tuner import Found, MapTuner
from torchotfs.experiments.compare.ofdm.zak_side import METHOD, ZakSide
from torchotfs.files.settings import OneOrMore
from torchotfs.harness.experiment import Count, Table, last_swept, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.limit import LimitProbe
from torchotfs.harness.measuring.resampling import Estimates
from torchotfs.harness.probes import Methods
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import ORIGIN
from torchotfs.waveform.layouts.base import Layout

GAINS = {"ofdm_tuned": "gain_over_ofdm_percent", "ofdm_nr": "gain_over_nr_percent"}
TUNED = (METHOD, *GAINS)

MORE_MCS = 2
"""By which a ceiling is raised that leaves an interval open."""

ZAK_SETTINGS = ("delay_bins", "doppler_bins", "rolloff", "spread_pilot", "best_pdr_db")


class GainProbe(LimitProbe):
    """The efficiencies at the limit, and the paired gain of Zak-OTFS over each OFDM."""

    def _figures(self, method: str, found: dict[str, Estimates]) -> dict[str, Estimates | None]:
        rivals = [name for name in GAINS if name in found and method == METHOD]
        gains = {GAINS[name]: found[method].gain_over(found[name]) for name in rivals}
        return {"efficiency_at_limit": found[method], **gains}

    def too_low(self, rows: Sequence[Row]) -> list[bool]:
        """For each scheme, whether its interval reaches past the highest MCS that was tried."""
        ends = [row.high for row in with_metrics(rows, "efficiency_at_limit")]
        return [
            len(tried) < len(usable)
            and end * s.link.grid.frame_area > replace(s, mcs=tried[-1]).code.info_bits
            for s, end, tried, usable in zip(
                self.schemes, ends, self.ladders, self.usable, strict=True
            )
        ]


class OfdmMap(Ofdm):
    """Zak-OTFS and OFDM, each tuned at each point, in the band and time of the scenario's grid.

    ``zak_tuned``, ``ofdm_tuned`` and ``ofdm_nr`` read their own pilots in frame (0, 0), in at
    most ``iterations`` turbo iterations. Any other method is measured beside them as in ``Ofdm``:
    ``target``, ``tuning_trials`` and ``served_frames`` are for those.

    Attributes:
        leakage_db: The most power that a frame may put beyond either edge of the channel, over
            all of its power. 0 lifts the limit.
        search_trials: The tuning trials on which frames are chosen.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = (*Ofdm.OWN_METHODS, *TUNED)

    methods: Annotated[list[str], OneOrMore] = list(TUNED)
    leakage_db: Annotated[float, Field(ge=-80, le=0)] = -30.0
    search_trials: Count = 6

    @property
    def others(self) -> bool:
        """Whether any method runs on the scenario's own grid."""
        return bool(set(self.methods) - set(TUNED) or self.links or self.predictors)

    @property
    def times(self) -> Sequence[int]:
        return super().times if self.others else [0]

    def check(self, scenario: Scenario) -> None:
        check_for_ofdm(scenario)
        if self.others and not _unfit(scenario):
            return super().check(scenario)
        if scenario.source.max_delay > scenario.grid.delay_period:
            raise ValueError("max_delay lies beyond the grid's delay period; lower doppler_period")
        return None

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        rows = self._tuned(scenario.at_tpnr_of(Layout(scenario.grid)), loop)
        if self.others and (why := _unfit(scenario)):
            warnings.warn(f"only {', '.join(TUNED)} run where {why}", stacklevel=2)
            return [*rows, Row.exact("pilot", "data_symbols", 0, 0)]
        # Its search meets unscaled channels, and so needs more of them.
        usual = {"search_trials": Ofdm.defaults()["search_trials"]}
        plain = self if self.sets("search_trials") else self.model_copy(update=usual)
        return rows + (Ofdm.measure(plain, scenario, loop) if self.others else [])

    def _tuned(self, scenario: Scenario, loop: Loop) -> list[Row]:
        limits = self.max_bler, self.mcs_table, self.leakage_db
        tuner = MapTuner(loop, scenario, self.search_trials, *limits)
        zak, ofdm = ZakSide(tuner), OfdmSide(tuner)
        searches: list[Callable[[], Found]] = [zak.best, ofdm.best_free, ofdm.best_nr]
        found = [best() for name, best in zip(TUNED, searches, strict=True) if name in self.methods]
        if not found:
            return []
        schemes = [one.scheme for one in found]
        # OFDM decodes so fast that a higher ceiling costs less than measuring again.
        ceilings = [
            tuner.ceiling(one, self.trials) + MORE_MCS * (one.scheme.method != METHOD)
            for one in found
        ]
        while True:
            probe = GainProbe(Methods({}), schemes, ORIGIN[0], self.max_bler, ceilings)
            rows = loop.measure(probe, scenario, self.trials, "decoding")
            if not any(short := probe.too_low(rows)):
                break
            ceilings = [top + MORE_MCS * low for top, low in zip(ceilings, short, strict=True)]
        for one in found:
            side = zak if one.scheme.method == METHOD else ofdm
            rows += side.choices(one, self.search_trials)
        return [replace(row, labels={}) for row in rows]

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        return [Plot(name="ofdm", x=last_swept(swept), metrics=["efficiency_at_limit"])]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        tuned = [row for row in rows if row.method in TUNED]
        others = [row for row in rows if row.method not in TUNED]
        title = f"Efficiency at a BLER of {self.max_bler:g} (bit/s/Hz)"
        return [
            Table("Zak-OTFS's settings", with_metrics(tuned, *ZAK_SETTINGS)),
            Table("OFDM's settings", with_metrics(tuned, *SETTINGS)),
            Table(title, with_metrics(tuned, "efficiency_at_limit"), "method"),
            Table("Gain of Zak-OTFS", with_metrics(tuned, *GAINS.values())),
            *super().tables(others),
        ]


def _unfit(scenario: Scenario) -> str:
    """Why the scenario's own pilot, which the other methods need, does not fit its grid."""
    try:
        scenario.pilot_layout()
    except ValueError as error:
        return str(error)
    return ""
