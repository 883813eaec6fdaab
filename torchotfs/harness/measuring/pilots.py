"""The receivers that predict nothing, and a short search for the best of them."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchotfs.harness.measuring.search import Search, Steps
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.fitted import FittedEstimator
from torchotfs.link.single import Link
from torchotfs.predict.fits.paths import PathFit
from torchotfs.waveform.layouts.point import whole_bins

PDR_STEP_DB, FIRST_PDR_DB, LEAST_PDR_DB = 3.0, -9.0, -24.0

SPREAD_PDR_DB = -12.0
"""Where the search starts if turbo iterations let the data serve as a pilot."""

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
        """Its frames, with the scenario's noise, equaliser and turbo iterations."""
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


def _search(scenario: Scenario, score: Score) -> Search[Pilot]:
    """By the ``score`` of each pilot's link. One that does not fit the grid comes last."""

    def scores(pilots: list[Pilot]) -> list[float]:
        links = {}
        for pilot in pilots:
            with contextlib.suppress(ValueError):
                links[pilot] = pilot.link(scenario)
        found = dict(zip(links, score(list(links.values())), strict=True))
        return [found.get(pilot, -np.inf) / WORTH_A_FIT**pilot.fitted for pilot in pilots]

    return Search(scores)


def _with_best_pdr(search: Search[Pilot], pilot: Pilot) -> Pilot:
    def weaker(steps: Steps) -> Pilot | None:
        pdr_db = pilot.pdr_db - PDR_STEP_DB * steps[0]
        return replace(pilot, pdr_db=pdr_db) if LEAST_PDR_DB <= pdr_db <= PAPER_PDR_DB else None

    return weaker(search.coordinate_ascent(weaker, (0,))) or pilot


def _with_best_guard(search: Search[Pilot], widest: Pilot) -> Pilot:
    def narrower(steps: Steps) -> Pilot | None:
        if not (0 <= steps[0] <= widest.delay and 0 <= steps[1] <= (widest.doppler or 0)):
            return None
        doppler = widest.doppler and widest.doppler - steps[1]
        return replace(widest, delay=widest.delay - steps[0], doppler=doppler)

    # Echoes come in clusters, so a guard's worth has several tops along delay.
    widths = np.linspace(0, widest.delay, min(widest.delay + 1, 5)).round()
    start = search.ranked(replace(widest, delay=int(width)) for width in widths)[0]
    return narrower(search.coordinate_ascent(narrower, (widest.delay - start.delay, 0))) or start


def search_pilot(scenario: Scenario, by_sinr: Score, by_decoding: Score) -> Pilot:
    """The best of whole guard rows, a box and a spread pilot, with or without ``PathFit``.

    A layout or estimator that the scenario sets is kept. The paper's pilot is among those tried.

    Args:
        by_sinr: Is cheap, but sees only the first turbo iteration.
        by_decoding: Has the last word if there are more.
    """
    grid, source, quick = scenario.grid, scenario.source, _search(scenario, by_sinr)
    late = whole_bins(source.max_delay * grid.bandwidth)
    paper = Pilot(None, late, pdr_db=PAPER_PDR_DB)
    paper.link(scenario)  # Its faults are the user's to see.
    starts = [Pilot(None, late)]
    if not scenario.sets("layout") and not scenario.sets("estimator"):
        fast = whole_bins(source.max_doppler * grid.duration)
        starts += [Pilot("box", late, fast), Pilot("spread", late, fast)]

    found = [x if x.layout == "spread" else _with_best_guard(quick, x) for x in starts]
    if scenario.iterations == 1:
        last, found = quick, [*(_with_best_pdr(quick, pilot) for pilot in found), paper]
    else:
        # The first iteration ranks the guards well enough, but not a pilot under the data.
        guarded = quick.ranked([*(x for x in found if x.layout != "spread"), paper])[0]
        spread = [replace(x, pdr_db=SPREAD_PDR_DB) for x in found if x.layout == "spread"]
        last, found = _search(scenario, by_decoding), [guarded, *spread]
    pilot = _with_best_pdr(last, last.ranked(found)[0])
    if scenario.antennas > 1 or scenario.sets("estimator") or pilot.layout == "spread":
        return pilot
    best = last.ranked([pilot, replace(pilot, fitted=True)])[0]
    return _with_best_pdr(last, best) if best.fitted else pilot
