"""Choices that a link makes before it is measured: the MCS or its margin, the guard and PDR.

They are made on the tuning trials, which no result is reported on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchotfs.coding.mcs import mcs_indices
from torchotfs.files.settings import Frame
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import DecodeProbe, Scheme, SinrProbe
from torchotfs.harness.probes import Methods, Probe
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link import rates
from torchotfs.report.rows import Row
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.layouts.point import DELAY_MARGIN, PointPilot

PDR_CHOICES_DB = (0.0, -3.0, -5.0, -7.0, -9.0, -12.0, -15.0)

SEARCH_TRIALS = 128
"""Most trials for guard and PDR. Their choices meet the same channels, so few tell them apart."""

CEILING_SIGMAS = 4.0
"""By how many standard deviations the BLER of the highest MCS that is tried exceeds the limit."""

MARGINS_DB = (20, 14, 10, 8, 6, 5, 4, 3, 2.5, 2, 1.5, 1.25, 1, 0.75, 0.5, 0.25, 0, -1, -2, -3, -5)
"""By which a believed SINR is lowered to pick a frame's MCS. Among equals the first is taken."""

SHIFTS_DB = (-0.4, -0.2, 0.0, 0.2, 0.4)
"""They span a step of the MCS, so that a margin is not fitted to where a few SINRs fell."""


def suggested_bits(believed: Tensor, actual: Tensor, table: int) -> Tensor:
    """Mean bits per symbol ``[...]`` of the MCS for one linear SINR, when it meets another."""
    mcs = rates.highest_mcs(believed, table).unsqueeze(-1)
    bits = actual.new_tensor(rates.bits_per_symbol(table)) * (1 - rates.block_error(actual, table))
    return bits.expand(*mcs.shape[:-1], -1).gather(-1, mcs).squeeze(-1)


def bits_by_margin(believed: Tensor, actual: Tensor, table: int) -> Tensor:
    """``suggested_bits`` ``[..., margins]`` with each of ``MARGINS_DB``."""
    shift, margin = (10 ** (actual.new_tensor(db) / 10) for db in (SHIFTS_DB, MARGINS_DB))
    believed, actual = (sinr[..., None, None] * shift for sinr in (believed, actual))
    return suggested_bits(believed / margin.unsqueeze(-1), actual, table).mean(-1)


@dataclass(frozen=True)
class Tuner:
    """Searches on post-equaliser SINR, and confirms by decoding."""

    loop: Loop
    scenario: Scenario
    methods: Methods
    target: Frame
    trials: int
    max_bler: float
    table: int

    def best_pilot(self, adaptive: bool = False) -> Scheme:
        """The pilot frame whose guard and PDR carry the most. The paper's is among those tried.

        Args:
            adaptive: The MCS will follow each channel, rather than be one for all.
        """
        self.scenario.need_free("max_delay", "pdr_db")
        scenario = self.scenario.at_tpnr_of(Layout(self.scenario.grid))
        curves: dict[tuple[int, float], np.ndarray] = {}
        widest = len(PointPilot(scenario.grid, scenario.source.max_delay).guard) // 2 - DELAY_MARGIN

        def scheme(choice: tuple[int, float]) -> Scheme:
            link = scenario.pilot_link(choice[0] / scenario.grid.bandwidth, choice[1])
            return Scheme("pilot_tuned", link, table=self.table)

        def carried(choice: tuple[int, float]) -> float:
            bler, bits = curves[choice], np.array(rates.bits_per_symbol(self.table))
            # Between the steps of the MCS the rate is flat, so the search follows a smoothed one.
            rate = np.interp(self.max_bler, np.maximum.accumulate(bler), bits, left=0)
            rate = np.diff(bits, prepend=0) @ (1 - bler) if adaptive else rate
            return float(rate) * scheme(choice).link.num_symbols

        def best(choices: Sequence[tuple[int, float]]) -> tuple[int, float]:
            new = [choice for choice in dict.fromkeys(choices) if choice not in curves]
            searcher = replace(self, trials=min(self.trials, SEARCH_TRIALS))
            found = searcher.suggested_bler([scheme(c) for c in new], "searching guard and PDR")
            curves.update(zip(new, found, strict=True))
            return max(curves, key=carried)

        reach, _ = best([(widest, PAPER_PDR_DB), *((k, -7.0) for k in range(widest + 1))])
        _, pdr_db = best([(reach, pdr_db) for pdr_db in PDR_CHOICES_DB])
        near = range(max(reach - 1, 0), min(reach + 1, widest) + 1)
        found = scheme(best([(k, pdr_db) for k in near]))
        return replace(found, link=self.scenario.link(found.link.layout))

    def highest_mcs(self, schemes: Sequence[Scheme]) -> list[int | None]:
        """For each scheme, the highest MCS whose decoded BLER is within the limit, if any is."""
        return self._confirmed(schemes, self.suggested_bler(schemes, "searching the MCS"))

    def ladders(self, schemes: Sequence[Scheme], trials: int) -> tuple[list[int | None], list[int]]:
        """``highest_mcs``, and for each an MCS beyond the limit in resamples of so many trials."""
        curves = self.suggested_bler(schemes, "searching the MCS")
        chosen, limit = self._confirmed(schemes, curves), self.max_bler
        doubt = math.sqrt(limit * (1 - limit) * (2 / trials + 1 / self.trials))
        # The SINRs give the slope of the BLER, and decoding its place.
        spans = ((curves > limit) & (curves <= limit + CEILING_SIGMAS * doubt)).sum(-1)
        return chosen, [(mcs or 0) + int(span) + 2 for mcs, span in zip(chosen, spans, strict=True)]

    def _confirmed(self, schemes: Sequence[Scheme], curves: np.ndarray) -> list[int | None]:
        usable = [rates.usable_mcs(scheme.link.num_symbols, self.table) for scheme in schemes]
        # These count along each scheme's usable MCS.
        trying = {
            i: int(np.flatnonzero(bler[list(usable[i])] <= self.max_bler).max(initial=0))
            for i, bler in enumerate(curves)
        }
        passed: list[dict[int, bool]] = [{} for _ in schemes]
        while trying:
            candidates = [replace(schemes[i], mcs=usable[i][at]) for i, at in trying.items()]
            probe = DecodeProbe(self.methods, candidates, self.target)
            rows = self._measure(probe, "confirming the MCS")
            blers = [row.value for row in rows if row.metric == "bler"]
            for (i, at), bler in zip(list(trying.items()), blers, strict=True):
                passed[i][at] = bler <= self.max_bler
                trying[i] = at + 1 if passed[i][at] else at - 1
                if trying[i] in passed[i] or not 0 <= trying[i] < len(usable[i]):
                    del trying[i]
        return [
            max((own[at] for at, ok in seen.items() if ok), default=None)
            for own, seen in zip(usable, passed, strict=True)
        ]

    def suggested_bler(self, schemes: Sequence[Scheme], task: str) -> np.ndarray:
        """The BLER ``[schemes, MCS]`` that the SINRs suggest."""
        rows = self._measure(SinrProbe(self.methods, schemes, self.target), task) if schemes else []
        return np.reshape([row.value for row in rows], (-1, len(mcs_indices(self.table))))

    def _measure(self, probe: Probe, task: str) -> list[Row]:
        return self.loop.measure(probe, self.scenario, self.trials, task, "tuning")


def pilot_choices(scheme: Scheme, trials: int) -> list[Row]:
    """The guard and PDR that ``best_pilot`` has chosen, in a ``Tuner`` with so many ``trials``."""
    layout, trials = scheme.link.layout, min(trials, SEARCH_TRIALS)
    choices = {"guard_bins": len(layout.guard), "best_pdr_db": getattr(layout, "pdr_db", None)}
    return [
        Row.exact(scheme.method, name, choice, trials)
        for name, choice in choices.items()
        if choice is not None
    ]
