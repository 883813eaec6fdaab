"""The OFDM frames of the map: one that is free to choose everything, and one held to NR."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchotfs.experiments.compare.ofdm.plain import OfdmScheme, ofdm_choices, pilots, stepped
from torchotfs.experiments.compare.ofdm.tuner import DELAY_STEP, Found, MapTuner, halfway
from torchotfs.files.settings import Frame
from torchotfs.harness.measuring.search import Steps, moved
from torchotfs.harness.probes import Methods
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.link.ofdm import shaped
from torchotfs.link.ofdm.link import OfdmLink
from torchotfs.link.ofdm.shaped import NUMEROLOGIES, NrLayout, ShapedLayout
from torchotfs.report.rows import Row, decibels

SYMBOL_STEP = 1.25
"""The ratio of OFDM symbols between neighbours."""

STARTS = ((0, 0, 0, 0, 0, 0), (0, 2, 0, 0, 0, 0), (0, 2, 0, 0, 0, 1), (1, 3, 0, 0, -1, 2))
"""Where late paths are weak, a short prefix and few pilots pay, but only together."""

TAPERS = (0.0, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15)
"""Shares of a symbol's period. The one that leaves the most subcarriers is taken."""

NR_TAPERS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
"""Shares of NR's prefix."""

LEAST_SUBCARRIERS = 4


@dataclass(frozen=True)
class TurboScheme(OfdmScheme):
    """Its SINR allows for what turbo iterations gain."""

    def sinr(self, methods: Methods, trials: Trials, target: Frame, sent: Tensor) -> Tensor:
        link = self.link
        y = link.send(trials.channel, [target], sent, generator=trials.source("target"))
        estimate = link.estimator(y)
        first = self.sinr_of(*link.equalise(y, None, estimate), sent)
        if link.iterations == 1:
            return first
        symbols, variance, _ = link.refine(y, estimate, sent, 0 * sent.real)
        return halfway(first, self.sinr_of(symbols, variance, sent))


@dataclass(frozen=True)
class OfdmSide:
    """Chooses OFDM frames within the tuner's limit on leakage."""

    tuner: MapTuner

    def best_free(self) -> Found[ShapedLayout]:
        """Spacing, prefix, pilots in time and frequency, their boost, and the delays they show."""
        search = self.tuner.search(self.scheme)
        starts = {self.free(at): at for at in STARTS}
        if not (ranked := search.ranked(starts)):
            limit = self.tuner.leakage_db
            raise ValueError(f"no OFDM frame here keeps to a leakage_db of {limit:g}")
        at = search.coordinate_ascent(self.free, starts[ranked[0]], sweeps=2)
        # The proxy is least sure of how much interference and error turbo iterations remove.
        onward = {self.free(moved(at, i, -1)): self.free(moved(at, i, -2)) for i in (0, 2, 4)}
        return self.tuner.confirm(search, [self.free(at), *onward], self.scheme, onward)

    def best_nr(self) -> Found[ShapedLayout]:
        """Numerology, taper, symbols with DMRS, and whether they are boosted."""
        search = self.tuner.search(self.scheme)
        guesses = [(kind, self._nr_guess(kind)) for kind in range(len(NUMEROLOGIES))]
        starts = {self.nr(*guess): guess for guess in guesses}
        if not (ranked := search.ranked(starts)):
            raise ValueError("no numerology of NR fits this frame within its leakage_db")
        finalists: list[ShapedLayout | None] = []
        onward: dict[ShapedLayout | None, ShapedLayout | None] = {}
        for first in ranked[:2]:
            kind, start = starts[first]
            build = partial(self.nr, kind)
            at = search.coordinate_ascent(build, start)
            fewer = None if finalists else build(moved(at, 1, -1))
            finalists += [build(at), fewer]
            onward[fewer] = build(moved(at, 1, -2))
        return self.tuner.confirm(search, finalists, self.scheme, onward)

    def scheme(self, layout: ShapedLayout) -> TurboScheme:
        """``layout`` on the scenario's channel and noise."""
        scenario = self.tuner.scenario
        link = OfdmLink(layout, scenario.source.max_doppler, scenario.tpnr_db, scenario.iterations)
        method = "ofdm_nr" if isinstance(layout, NrLayout) else "ofdm_tuned"
        return TurboScheme(method, link, table=self.tuner.table)

    def free(self, steps: Steps) -> ShapedLayout | None:
        """The layout that lies ``steps`` from the first guess, if there is one."""
        scenario = self.tuner.scenario
        grid, source = scenario.grid, scenario.source
        width, duration = grid.frame_bandwidth, grid.frame_duration
        if min(steps[1], steps[5]) < 0:
            return None
        cover, reach = (source.max_delay * DELAY_STEP ** steps[i] for i in (1, 5))
        # As for `ofdm`, but with a taper beside the prefix, and most of the ICI cancelled.
        snr, lost = 10 ** (scenario.tpnr_db / 10), source.max_delay / 2 + 3 / width
        spacing = (snr * source.max_doppler**2 / (12 * lost)) ** (1 / 3)
        guess = max(duration / (1 / max(spacing, 1) + lost), 3 * source.max_doppler * duration, 4)
        count = stepped(guess, SYMBOL_STEP, steps[0], grid.size)
        period, fitting = duration / count, []
        for taper in (share * period for share in TAPERS if share * period + cover < period):
            useful = period - cover - taper
            size = shaped.most_subcarriers(width, 1 / useful, period, taper, self.tuner.leakage_db)
            fitting.append((size, -taper))
        size, taper = max(fitting, default=(0, 0.0))
        if size < LEAST_SUBCARRIERS:
            return None
        lead = cover + abs(taper)
        return ShapedLayout(
            grid,
            min(size / (period - lead), width),
            reach,
            count,
            **pilots(scenario, reach, width, steps[2:5], (count, size // 2)),
            size=size,
            lead=lead,
            taper=abs(taper),
        )

    def nr(self, kind: int, steps: Steps) -> ShapedLayout | None:
        """Of one numerology, by the number of its taper, its DMRS symbols, and a boost or none."""
        (taper, dmrs, boosted), scenario = steps, self.tuner.scenario
        if taper not in range(len(NR_TAPERS)) or boosted not in (0, 1):
            return None
        shape = NUMEROLOGIES[kind], dmrs, bool(boosted), NR_TAPERS[taper], self.tuner.leakage_db
        # Every other subcarrier tells delays apart up to half a symbol.
        reach = min(scenario.source.max_delay, 0.4 / NUMEROLOGIES[kind][0])
        try:
            return shaped.nr_layout(scenario.grid, reach, *shape)
        except ValueError:
            return None

    def _nr_guess(self, kind: int) -> Steps:
        """The DMRS that sample the Doppler, and the longest taper that spares most of the delay."""
        source, (spacing, slot) = self.tuner.scenario.source, NUMEROLOGIES[kind]
        dmrs = min(math.ceil(1.5 * 2 * source.max_doppler * 15 / spacing + 0.5), 4)
        spare = 1 - source.max_delay / 2 / (15 / (spacing * slot) - 1 / spacing)
        taper = max([1, *(i for i, share in enumerate(NR_TAPERS) if share <= spare)])
        fitting = (i for i in range(taper, len(NR_TAPERS)) if self.nr(kind, (i, dmrs, 0)))
        return next(fitting, taper), dmrs, 0

    def choices(self, found: Found, trials: int) -> list[Row]:
        """All that was chosen, what the frame leaks, and what keeping to the limit costs it."""
        layout: ShapedLayout = found.choice
        width = layout.grid.frame_bandwidth
        leakages = shaped.leakages(width, layout.spacing, layout.period, layout.taper)
        # NR's prefix is as long without a taper.
        freed = 0 if isinstance(layout, NrLayout) else layout.taper
        unbound = math.floor(width * (1 / layout.spacing + freed) + shaped.ROUNDING)
        more = {
            "delay_reach_us": layout.max_delay * 1e6,
            "taper_us": layout.taper * 1e6,
            "leakage_db": decibels(float(leakages[layout.size - 1])),
            "leakage_cost_percent": 100 * (1 - layout.size / unbound),
        }
        rows = ofdm_choices(found.scheme, trials)  # type: ignore[arg-type]
        return rows + [Row.exact(found.scheme.method, *item, trials) for item in more.items()]
