"""The Zak-OTFS frame of the map: its grid, roll-off and pilot, in the scenario's band and time."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs.coding import rates
from torchotfs.experiments.compare.ofdm.tuner import DELAY_STEP, Found, MapTuner, halfway
from torchotfs.files.settings import Frame
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.search import Steps, moved
from torchotfs.harness.probes import Methods
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.link.ofdm.shaped import out_of_band
from torchotfs.link.single import Link, random_qpsk
from torchotfs.report.rows import Row, decibels
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.box import BoxPilot
from torchotfs.waveform.layouts.spread import SpreadPilot
from torchotfs.waveform.modulator import Modulator
from torchotfs.waveform.pulses.shapes import RRC

METHOD = "zak_tuned"

ROLLOFFS = (0.03, 0.06, 0.12, 0.24)
"""At least, in delay and Doppler alike. Below 0.03 the taps' window outgrows the time allowed."""

ASPECT_STEP, PDR_STEP_DB = 1.4, 2.5
"""Between neighbours: the ratio of the Doppler periods, and the pilot's energy."""

STARTS = [(0, aspect, i, reach) for reach in range(4) for i in range(4) for aspect in (0, 1, -1)]
"""The climb starts from the first of these steps that gives a frame."""

TAILS = 8
"""Bins that a pulse's tails add to a spread, for the first guess."""


@dataclass(frozen=True)
class ZakFrame:
    """One choice: with a ``SpreadPilot``, or else a ``BoxPilot``, for delays up to ``reach``."""

    grid: Grid
    spread: bool
    pdr_db: float
    reach: float


@dataclass(frozen=True)
class TurboScheme(Scheme):
    """Its SINR allows for what turbo iterations gain. It guides searches, and decodes nothing."""

    def sinr(self, methods: Methods, trials: Trials, target: Frame, sent: Tensor) -> Tensor:
        link = self.link
        y, belief = self.receive(methods, trials, target, sent)
        first = rates.measured_sinr(link.equalise(y, belief)[0], sent)
        if link.iterations == 1:
            return first
        # With all other symbols cancelled, a symbol collects the energy of every tap.
        energy = belief.taps.energy() * link.layout.symbol_energy
        return halfway(first, energy / link.noise_var.to(energy))


@dataclass(frozen=True)
class ZakSide:
    """Chooses Zak-OTFS frames within the tuner's limit on leakage."""

    tuner: MapTuner

    def best(self) -> Found[ZakFrame]:
        """Each pilot climbs on its own, and decoding chooses between them."""
        search = self.tuner.search(self.scheme)
        finalists: list[ZakFrame | None] = []
        onward: dict[ZakFrame | None, ZakFrame | None] = {}
        for spread in (True, False):
            build = functools.partial(self.frame, spread)
            if (start := next((at for at in STARTS if build(at)), None)) is not None:
                at = search.coordinate_ascent(build, start)
                # The proxy is least sure of how weak a pilot under the data may be.
                weaker = build(moved(at, 0, -1)) if spread else None
                finalists += [build(at), weaker]
                onward[weaker] = build(moved(at, 0, -2))
        if not finalists:
            raise ValueError("no Zak-OTFS frame holds these spreads and keeps to the leakage_db")
        return self.tuner.confirm(search, finalists, self.scheme, onward)

    def scheme(self, frame: ZakFrame) -> TurboScheme:
        """``frame`` on the scenario's channel and noise."""
        scenario, pilot = self.tuner.scenario, SpreadPilot if frame.spread else BoxPilot
        layout = pilot(frame.grid, frame.reach, scenario.source.max_doppler, frame.pdr_db)
        link = Link(layout, scenario.tpnr_db, "mean", iterations=scenario.iterations)
        return TurboScheme(METHOD, link, table=self.tuner.table)

    def frame(self, spread: bool, steps: Steps) -> ZakFrame | None:
        """The frame, if any, ``steps`` from the first guess in PDR, grid, roll-off and reach."""
        source, given = self.tuner.scenario.source, self.tuner.scenario.grid
        width, duration = given.frame_bandwidth, given.frame_duration
        if steps[2] not in range(len(ROLLOFFS)) or steps[3] < 0:
            return None
        size = width * duration / (1 + ROLLOFFS[steps[2]]) ** 2
        late, fast = source.max_delay * width, 2 * source.max_doppler * duration
        # The paths then take the same share of both periods.
        guess = math.sqrt(size * (late + TAILS) / (fast + TAILS))
        n = max(round(size / guess * ASPECT_STEP ** steps[1]), 1)
        m = max(int(size / n), 1)
        if late >= m or fast >= n:
            return None
        expansion = math.sqrt(width * duration / (m * n))
        grid = Grid(m, n, width / expansion / m, RRC(expansion - 1, expansion - 1))
        # As with any training, the pilot's best share grows with the root of the unknowns.
        share = math.sqrt((late + 2) * (fast + 2) / size)
        pdr_db = PDR_STEP_DB * (round(decibels(share) / PDR_STEP_DB) + steps[0])
        reach = source.max_delay * DELAY_STEP ** steps[3]
        try:
            self.scheme(frame := ZakFrame(grid, spread, pdr_db, reach))
        except ValueError:
            return None
        return frame if leakage_db(grid) <= self.tuner.leakage_db else None

    def choices(self, found: Found, trials: int) -> list[Row]:
        """All that was chosen, what the frame leaks, and what its roll-off costs."""
        frame: ZakFrame = found.choice
        grid = frame.grid
        chosen = {
            "delay_bins": grid.delay_bins,
            "doppler_bins": grid.doppler_bins,
            "doppler_period_khz": grid.doppler_period / 1e3,
            "rolloff": grid.pulse.delay.expansion - 1,
            "spread_pilot": int(frame.spread),
            "best_pdr_db": frame.pdr_db,
            "delay_reach_us": frame.reach * 1e6,
            "data_symbols": found.scheme.link.num_symbols,
            "leakage_db": leakage_db(grid),
            "leakage_cost_percent": 100 * (1 - grid.size / grid.frame_area),
        }
        return [Row.exact(METHOD, *item, trials) for item in chosen.items()]


@functools.lru_cache(maxsize=64)
def leakage_db(grid: Grid) -> float:
    """Beyond the worse edge of B', measured on the time signal of a few random frames."""
    frames = random_qpsk(0, (4, *grid.shape), torch.zeros((), dtype=torch.complex64))
    return decibels(out_of_band(Modulator(grid)(frames), grid.frame_bandwidth))
