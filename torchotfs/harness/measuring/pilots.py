"""The receivers that predict nothing, and a short search for the best of them."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.fitted import FittedEstimator
from torchotfs.link.single import Link
from torchotfs.predict.fits.paths import PathFit
from torchotfs.waveform.layouts.point import whole_bins

PDR_STEP_DB, FIRST_PDR_DB, LEAST_PDR_DB = 3.0, -9.0, -24.0

SPREAD_PDR_DB = -12.0
"""Where the search starts if rounds let the data serve as a pilot."""

FITTED_PATHS = 12
"""One frame resolves no more, and the cost of a fit grows with them."""

WORTH_A_FIT = 1.005
"""A fit takes most of a receiver's time, so it must carry this many times as much."""

Score = Callable[[Sequence[Link]], Iterable[float]]


@dataclass(frozen=True)
class Pilot:
    """A frame's pilot, and how it is read.

    Attributes:
        layout: A name, or ``None`` for the scenario's.
        delay: The largest that it allows for, in bins.
        doppler: The same, or ``None`` for the channel's own.
        fitted: Whether ``PathFit`` is run on its estimate.
    """

    layout: str | None
    delay: int
    doppler: int | None = None
    pdr_db: float = FIRST_PDR_DB
    fitted: bool = False

    def link(self, scenario: Scenario) -> Link:
        """Its frames, with the scenario's noise, equaliser and rounds."""
        grid, fast = scenario.grid, scenario.source.max_doppler
        own = scenario.model_copy(update={"layout": self.layout}) if self.layout else scenario
        layout = own.build_layout(
            grid=grid,
            max_delay=self.delay / grid.bandwidth,
            max_doppler=fast if self.doppler is None else self.doppler / grid.duration,
            pdr_db=self.pdr_db,
            streams=scenario.antennas,
        )
        link = scenario.link(layout)
        if self.fitted:
            link.estimator = FittedEstimator(link.estimator, PathFit(grid, max_paths=FITTED_PATHS))
        return link


@dataclass
class Ascent:
    """Climbs from pilot to pilot by one ``score`` of their links, which it asks for only once."""

    scenario: Scenario
    score: Score
    known: dict[Pilot, float] = field(default_factory=dict)

    def best(self, pilots: Sequence[Pilot]) -> Pilot:
        """The first of the best. One that does not fit the grid is passed over."""
        links = {}
        for pilot in dict.fromkeys(pilots):
            if pilot not in self.known:
                self.known[pilot] = -np.inf
                with contextlib.suppress(ValueError):
                    links[pilot] = pilot.link(self.scenario)
        for pilot, score in zip(links, self.score(list(links.values())), strict=True):
            self.known[pilot] = score / WORTH_A_FIT**pilot.fitted
        return max(pilots, key=self.known.__getitem__)

    def along(self, pilot: Pilot, name: str, step: float, least: float, most: float) -> Pilot:
        """The top that steps in one attribute reach: down if that gains, or else up."""
        start = pilot
        for change in -step, step:
            while least <= (value := getattr(pilot, name) + change) <= most:
                if (better := self.best([pilot, replace(pilot, **{name: value})])) == pilot:
                    break
                pilot = better
            if pilot != start:
                break
        return pilot

    def pdr(self, pilot: Pilot) -> Pilot:
        """With the best PDR near its own."""
        return self.along(pilot, "pdr_db", PDR_STEP_DB, LEAST_PDR_DB, PAPER_PDR_DB)


def search_pilot(scenario: Scenario, by_sinr: Score, by_decoding: Score) -> Pilot:
    """The best of whole guard rows, a box and a spread pilot, with or without ``PathFit``.

    A layout or estimator that the scenario sets is kept. The paper's pilot is among those tried.

    Args:
        by_sinr: Is cheap, but sees only the first round.
        by_decoding: Has the last word if there are more.
    """
    grid, source, quick = scenario.grid, scenario.source, Ascent(scenario, by_sinr)
    late = whole_bins(source.max_delay * grid.bandwidth)
    paper = Pilot(None, late, pdr_db=PAPER_PDR_DB)
    paper.link(scenario)  # Its faults are the user's to see.
    starts = [Pilot(None, late)]
    if not scenario.sets("layout") and not scenario.sets("estimator"):
        fast = whole_bins(source.max_doppler * grid.duration)
        starts += [Pilot("box", late, fast), Pilot("spread", late, fast)]

    def shaped(start: Pilot) -> Pilot:
        if start.layout == "spread":
            return start
        # Echoes come in clusters, so a guard's worth has several tops along delay.
        widths = np.unique(np.linspace(0, late, min(late + 1, 5)).round().astype(int)).tolist()
        pilot = quick.best([replace(start, delay=width) for width in widths])
        pilot = quick.along(pilot, "delay", 1, 0, late)
        return quick.along(pilot, "doppler", 1, 0, start.doppler) if start.doppler else pilot

    found = [shaped(start) for start in starts]
    last = Ascent(scenario, by_decoding) if scenario.iterations > 1 else quick
    if last is quick:
        found = [*(quick.pdr(pilot) for pilot in found), paper]
    else:
        # The first round ranks the guards well enough, but not a pilot under the data.
        spread = [replace(x, pdr_db=SPREAD_PDR_DB) for x in found if x.layout == "spread"]
        found = [quick.best([*(x for x in found if x.layout != "spread"), paper]), *spread]
    pilot = last.pdr(last.best(found))
    if scenario.antennas > 1 or scenario.sets("estimator") or pilot.layout == "spread":
        return pilot
    fitted = replace(pilot, fitted=True)
    return last.pdr(fitted) if last.best([pilot, fitted]) == fitted else pilot
