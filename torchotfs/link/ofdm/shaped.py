"""OFDM frames that keep to their channel: with a guard band, a taper, and any prefix."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices, phasor, power
from torchotfs.link.ofdm.layout import ROUNDING, OfdmLayout
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.modulator import Signal

NUMEROLOGIES = ((15e3, 14), (30e3, 14), (60e3, 12), (60e3, 14), (120e3, 14))
"""NR's spacings for data below 52.6 GHz, and the symbols of a slot. 12 have the extended prefix."""

DMRS = {
    14: ((2,), (2, 11), (2, 7, 11), (2, 5, 8, 11)),
    12: ((2,), (2, 9), (2, 6, 9), (2, 5, 8, 11)),
}
"""A slot's symbols with DMRS: TS 38.211, Table 7.4.1.1.2-3, mapping type A with l₀ = 2."""

DMRS_BOOST_DB = 10 * math.log10(2)
"""Where the other comb stays empty: TS 38.214, Table 4.1-1."""

POINTS = 32
"""Of a subcarrier's spectrum, between two of its zeros."""

CPU = torch.device("cpu")


@dataclass(frozen=True, kw_only=True)
class ShapedLayout(OfdmLayout):
    """A layout whose prefix need not be whole samples, nor cover ``max_delay``.

    Args:
        size: Subcarriers in ``bandwidth``. What that leaves of B' is the guard band.
        lead: Seconds of each prefix.
        taper: Its first seconds, in which a raised cosine leads from one symbol to the next.
            They do not protect against delay.
    """

    size: int
    lead: float
    taper: float = 0.0

    def __post_init__(self) -> None:
        checks.whole("size", self.size, 2)
        checks.number("taper", self.taper, 0, checks.number("lead", self.lead, 0))
        super().__post_init__()

    @property
    def subcarriers(self) -> int:
        return self.size

    @property
    def prefix_time(self) -> float:
        return self.lead

    @property
    def prefix(self) -> int:
        """Whole samples in each prefix."""
        return math.floor(self.lead * self.bandwidth + ROUNDING)

    @property
    def taper_time(self) -> float:
        return self.taper

    @property
    def most_symbols(self) -> int:
        return math.floor(self.grid.frame_duration / self.period + ROUNDING)

    def modulate(self, frame: Tensor, oversampling: int = 1) -> Signal:
        """The time signal, term by term, centred in the channel. The link does not need it."""
        rate = self.bandwidth * checks.whole("oversampling", oversampling)
        count = math.ceil((self.ofdm_symbols * self.period + self.taper) * rate)
        time = indices(range(count), frame.device, torch.float64) / rate
        since = time - self.times(frame.device).unsqueeze(-1)
        frequencies = self.frequencies(frame.device).unsqueeze(-1)
        frequencies = frequencies - frequencies.mean()
        start = phasor(frequencies * (since[:, 0] - self.lead), frame.dtype).mT
        each = (frame * start) @ phasor(frequencies * time, frame.dtype)
        samples = (each * self.window(since).to(frame.dtype)).sum(-2)
        return Signal(samples / math.sqrt(self.size * oversampling), rate)

    def demodulate(self, samples: Tensor) -> Tensor:
        """Refused: the symbols do not start on samples."""
        raise ValueError("a ShapedLayout's symbols do not start on samples; use OfdmLink.send")


@dataclass(frozen=True, kw_only=True)
class NrLayout(ShapedLayout):
    """One of NR's numerologies with DMRS of type 1, as ``nr_layout`` builds it.

    Args:
        rows: The OFDM symbols with DMRS on every other subcarrier.
    """

    rows: tuple[int, ...]

    @property
    def num_symbols(self) -> int:
        return super().num_symbols - bool(self.boost_db) * self.num_pilots

    def pilot_places(self, device: torch.device) -> tuple[Tensor, Tensor]:
        return torch.tensor(self.rows, device=device), indices(range(0, self.size, 2), device)

    def _taken(self, pilots: Tensor) -> Tensor:
        return torch.cat([pilots, pilots + 1]) if self.boost_db else pilots


def nr_layout(
    grid: Grid,
    max_delay: float,
    numerology: tuple[float, int],
    dmrs_symbols: int,
    boosted: bool,
    taper: float,
    leakage_db: float,
) -> NrLayout:
    """Slots that fill the grid's frame, with as many subcarriers as ``leakage_db`` allows.

    Unlike NR's, all prefixes have the mean length, and subcarriers come in pairs, not in twelves.

    Args:
        grid: Gives the channel's width and the frame's duration.
        max_delay: That the receiver allows for.
        numerology: One of ``NUMEROLOGIES``.
        dmrs_symbols: In each slot, 1 to 4.
        boosted: Whether the other comb is empty and the DMRS 3 dB stronger.
        taper: As a share of the prefix.
        leakage_db: The most that may lie beyond either edge of the channel.
    """
    if numerology not in NUMEROLOGIES:
        raise ValueError(f"numerology must be one of {NUMEROLOGIES}, got {numerology}")
    spacing, slot = numerology
    period = 15 / (spacing * slot)
    lead, count = period - 1 / spacing, math.floor(grid.frame_duration / period + ROUNDING)
    places = DMRS[slot][checks.whole("dmrs_symbols", dmrs_symbols, 1, 4) - 1]
    rows = tuple(row for row in range(count) if row % slot in places)
    size = most_subcarriers(grid.frame_bandwidth, spacing, period, taper * lead, leakage_db)
    if not (size := size - size % 2):
        raise ValueError(f"no subcarriers keep to a leakage_db of {leakage_db:g}; raise the taper")
    pilots = len(rows), size // 2, DMRS_BOOST_DB * boosted
    shape = {"size": size, "lead": lead, "taper": taper * lead, "rows": rows}
    return NrLayout(grid, size * spacing, max_delay, count, *pilots, **shape)  # type: ignore[arg-type]


def most_subcarriers(
    width: float, spacing: float, period: float, taper: float, leakage_db: float
) -> int:
    """How many fit a channel of ``width`` Hz and leak no more than ``leakage_db`` to a side."""
    within = (leakages(width, spacing, period, taper) <= 10 ** (leakage_db / 10)).nonzero()
    return int(within.max()) + 1 if len(within) else 0


@functools.lru_cache(maxsize=256)
def leakages(width: float, spacing: float, period: float, taper: float) -> Tensor:
    """Share of the power beyond one edge of the channel, with 1, 2, … subcarriers at its centre."""
    most = math.floor(width / spacing + ROUNDING)
    step = 1 / (POINTS * period)
    offset = (indices(range(math.ceil(width / step) + 1), CPU, torch.float64) + 0.5) * step
    # The window is a rectangle convolved with half a cosine.
    edge = (torch.sinc(offset * taper - 0.5) + torch.sinc(offset * taper + 0.5)) * math.pi / 4
    density = power(period * torch.sinc(offset * period) * edge) / (period - taper / 4)
    beyond = (0.5 - step * (density.cumsum(0) - density / 2)).clamp_min(0)
    # Subcarrier k of n lies (width + (n − 1 − 2k)·spacing) / 2 from the edge.
    halves = indices(range(1 - most, most), CPU, torch.float64)
    each = beyond[((width + halves * spacing) / (2 * step)).long()]
    pairs = each[most - 1 :] + each[:most].flip(0)
    pairs[0] /= 2
    total = torch.empty_like(pairs)
    total[0::2], total[1::2] = pairs[0::2].cumsum(0), pairs[1::2].cumsum(0)
    return total / indices(range(1, most + 1), CPU, torch.float64)


def out_of_band(signal: Signal, width: float) -> float:
    """Measured share of the power beyond the worse edge of a channel of ``width`` Hz."""
    size = 2 * signal.samples.shape[-1]
    spectrum = power(torch.fft.fft(signal.samples, size)).reshape(-1, size).sum(0)
    frequency = torch.fft.fftfreq(size, 1 / signal.rate, device=spectrum.device)
    sides = spectrum[frequency > width / 2].sum(), spectrum[frequency < -width / 2].sum()
    return float(max(sides) / spectrum.sum())
