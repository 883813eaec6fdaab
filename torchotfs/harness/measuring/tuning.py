"""Choices that a link makes before it is measured: the MCS or its margin, and the pilot.

They are made on the tuning trials, which no result is reported on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchotfs.coding import rates
from torchotfs.coding.mcs import mcs_indices
from torchotfs.files.settings import Frame
from torchotfs.harness.experiment import Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import DecodeProbe, Scheme, SinrProbe
from torchotfs.harness.measuring.limit import LadderProbe
from torchotfs.harness.measuring.pilots import search_pilot
from torchotfs.harness.probes import Methods, Probe
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.fitted import FittedEstimator
from torchotfs.link.single import Link
from torchotfs.report.rows import Row
from torchotfs.waveform.layouts.base import Layout, data_bins

SEARCH_TRIALS = 48
"""Most trials for the pilot. Its choices meet the same channels, so few tell them apart."""

DECODED_TRIALS = 24
"""Of those, the most on which pilots are decoded, where turbo iterations make that necessary."""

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
        """The receiver that carries the most without predicting: see ``search_pilot``.

        Args:
            adaptive: The MCS will follow each channel, rather than be one for all.
        """
        self.scenario.need_free("max_delay", "pdr_db")
        scenario = self.scenario.at_tpnr_of(Layout(self.scenario.grid))
        steps = np.diff(rates.bits_per_symbol(self.table), prepend=0)
        # The mean rate of the weakest trials is steadier than the rate of the one at the limit.
        weakest = 1 if adaptive else min(2 * self.max_bler, 1)

        def carried(probe: type[SinrProbe], most: int, links: Sequence[Link]) -> list[float]:
            schemes = [Scheme("pilot_tuned", link, table=self.table) for link in links]
            searcher = replace(self, scenario=scenario, trials=min(self.trials, most))
            bler = searcher.suggested_bler(schemes, "searching the pilot", probe)
            bits = (1 - bler / weakest).clip(0) @ steps
            return [rate * link.num_symbols for rate, link in zip(bits, links, strict=True)]

        by_sinr = partial(carried, SinrProbe, SEARCH_TRIALS)
        pilot = search_pilot(scenario, by_sinr, partial(carried, LadderProbe, DECODED_TRIALS))
        return Scheme("pilot_tuned", pilot.link(self.scenario), table=self.table)

    def highest_mcs(self, schemes: Sequence[Scheme]) -> list[int | None]:
        """For each scheme, the highest MCS whose decoded BLER is within the limit, if any is."""
        return self._confirmed(schemes, self.suggested_bler(schemes, "searching the MCS"))

    def ladders(self, schemes: Sequence[Scheme], trials: int) -> tuple[list[int | None], list[int]]:
        """``highest_mcs``, and for each an MCS beyond the limit in resamples of so many trials."""
        curves = self.suggested_bler(schemes, "searching the MCS")
        chosen, limit = self._confirmed(schemes, curves), self.max_bler
        deviation = math.sqrt(limit * (1 - limit) * (2 / trials + 1 / self.trials))
        # The SINRs give the slope of the BLER, and decoding its place.
        spans = ((curves > limit) & (curves <= limit + CEILING_SIGMAS * deviation)).sum(-1)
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

    def suggested_bler(
        self, schemes: Sequence[Scheme], task: str, probe: type[SinrProbe] = SinrProbe
    ) -> np.ndarray:
        """The BLER ``[schemes, MCS]`` that the SINRs suggest, or that another ``probe`` finds."""
        rows = self._measure(probe(self.methods, schemes, self.target), task) if schemes else []
        return np.reshape([row.value for row in rows], (-1, len(mcs_indices(self.table))))

    def _measure(self, probe: Probe, task: str) -> list[Row]:
        return self.loop.measure(probe, self.scenario, self.trials, task, "tuning")


def pilot_choices(scheme: Scheme, trials: int) -> list[Row]:
    """What ``best_pilot`` has chosen, in a ``Tuner`` with so many ``trials``.

    A spread pilot has a guard of 0 by 0 bins.
    """
    layout, trials = scheme.link.layout, min(trials, SEARCH_TRIALS)
    empty = ~data_bins(layout)
    choices = {
        "guard_bins": int(empty.any(1).sum()),
        "guard_doppler_bins": int(empty.any(0).sum()),
        "best_pdr_db": getattr(layout, "pdr_db", None),
        "fits_paths": int(isinstance(scheme.link.estimator, FittedEstimator)),
    }
    return [
        Row.exact(scheme.method, name, choice, trials)
        for name, choice in choices.items()
        if choice is not None
    ]


def pilot_table(rows: Sequence[Row]) -> list[Table]:
    """Those choices for the terminal, if there are any."""
    own = [row for row in rows if row.method == "pilot_tuned"]
    chosen = with_metrics(own, "guard_bins", "guard_doppler_bins", "best_pdr_db", "fits_paths")
    return [Table("The tuned pilot", chosen)] if chosen else []
