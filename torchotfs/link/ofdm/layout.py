"""A CP-OFDM frame in the place of a Zak-OTFS frame: as long, no wider, and of the same energy."""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks, draws, sionna
from torchotfs._support.numerics import full_precision, indices, phasor
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.modulator import Signal

ROUNDING = 1e-6
"""Samples. A product that is whole but for this much is taken to be whole."""

PATTERN_SEED = 0
"""Of the pilots' phases and the order of the data, which both ends know."""


@dataclass(frozen=True)
class OfdmLayout:
    """OFDM symbols that fill T', with pilots where evenly spread symbols and subcarriers cross.

    Data is interleaved over the whole frame, so that every code block meets all of its fading.
    The mean energy is MN, prefixes included, as in every Zak-OTFS layout.

    Args:
        grid: The Zak-OTFS frame that is replaced.
        bandwidth: Hz that the subcarriers fill, at most B'. It is also the sample rate.
        max_delay: Seconds that the cyclic prefix covers.
        ofdm_symbols: Per frame. This sets the subcarrier spacing, and wastes no time.
        pilot_symbols: How many of them hold pilots.
        pilot_subcarriers: Pilots in each of those.
        boost_db: Energy of a pilot over that of a data symbol.

    Example:
        >>> layout = OfdmLayout(Grid(), 3.6e6, 2.51e-6, 14, 4, 16)
        >>> layout.prefix, layout.subcarriers, layout.num_symbols
        (10, 247, 3394)
    """

    grid: Grid
    bandwidth: float
    max_delay: float
    ofdm_symbols: int
    pilot_symbols: int = 1
    pilot_subcarriers: int = 1
    boost_db: float = 0.0

    def __post_init__(self) -> None:
        checks.positive("bandwidth", self.bandwidth)
        checks.number("bandwidth", self.bandwidth, most=self.grid.frame_bandwidth * (1 + 1e-12))
        checks.number("max_delay", self.max_delay, 0, self.grid.frame_duration / 4)
        checks.whole("ofdm_symbols", self.ofdm_symbols, 1, self.most_symbols)
        checks.whole("pilot_symbols", self.pilot_symbols, 1, self.ofdm_symbols)
        checks.whole("pilot_subcarriers", self.pilot_subcarriers, 1, self.subcarriers - 1)
        checks.number("boost_db", self.boost_db, -60, 60)

    @property
    def prefix(self) -> int:
        """Samples of each cyclic prefix."""
        return math.ceil(self.max_delay * self.bandwidth - ROUNDING)

    @property
    def prefix_time(self) -> float:
        """The same in seconds."""
        return self.prefix / self.bandwidth

    @property
    def taper_time(self) -> float:
        """Seconds at the start of each prefix in which one OFDM symbol fades into the next."""
        return 0.0

    @property
    def period(self) -> float:
        """Seconds from one OFDM symbol to the next."""
        return 1 / self.spacing + self.prefix_time

    @property
    def most_symbols(self) -> int:
        """The most OFDM symbols that fit, each no shorter than its prefix or two samples."""
        return self._samples // (self.prefix + max(self.prefix, 2))

    @property
    def subcarriers(self) -> int:
        """All are in use. This is also the FFT's size."""
        return self._samples // self.ofdm_symbols - self.prefix

    @property
    def spacing(self) -> float:
        """Of the subcarriers, in Hz."""
        return self.bandwidth / self.subcarriers

    @property
    def num_pilots(self) -> int:
        """Pilots per frame."""
        return self.pilot_symbols * self.pilot_subcarriers

    @property
    def num_symbols(self) -> int:
        """Data symbols per frame."""
        return self.ofdm_symbols * self.subcarriers - self.num_pilots

    @property
    def symbol_energy(self) -> float:
        """Mean energy of a data symbol, without its share of the prefix."""
        # Two raised-cosine edges that cross hold three quarters of the power.
        useful = self.grid.size / (self.spacing * (self.period - self.taper_time / 4))
        return useful / (self.num_symbols + self.num_pilots * 10 ** (self.boost_db / 10))

    @property
    def pilot_energy(self) -> float:
        """The same of a pilot."""
        return self.symbol_energy * 10 ** (self.boost_db / 10)

    @property
    def _samples(self) -> int:
        return math.floor(self.bandwidth * self.grid.frame_duration + ROUNDING)

    def times(self, device: torch.device) -> Tensor:
        """Seconds from the first OFDM symbol to each, float64."""
        return indices(range(self.ofdm_symbols), device, torch.float64) * self.period

    def instants(self, device: torch.device) -> Tensor:
        """Seconds from the frame's centre to each sample of the first FFT window, float64."""
        half = math.floor(self.ofdm_symbols * self.period * self.bandwidth / 2 + ROUNDING)
        samples = indices(range(self.subcarriers), device, torch.float64) - half
        return samples / self.bandwidth + self.prefix_time

    def window(self, time: Tensor) -> Tensor:
        """An OFDM symbol's amplitude, at each ``time`` from the start of its prefix."""

        def risen(since: Tensor) -> Tensor:
            if not self.taper_time:
                return (since * self.bandwidth >= -ROUNDING).to(since.dtype)
            return (math.pi / 2 * (since / self.taper_time).clamp(0, 1)).sin().square()

        return risen(time) - risen(time - self.period)

    def frequencies(self, device: torch.device) -> Tensor:
        """Hz from the frame's centre to each subcarrier, float64."""
        count = self.subcarriers
        return (indices(range(count), device, torch.float64) - count // 2) * self.spacing

    def pilot_places(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The OFDM symbols and the subcarriers that hold pilots, int64 each."""

        def spread(count: int, among: int) -> Tensor:
            return (2 * indices(range(count), device) + 1) * among // (2 * count)

        return (
            spread(self.pilot_symbols, self.ofdm_symbols),
            spread(self.pilot_subcarriers, self.subcarriers),
        )

    def pilots(self, like: Tensor) -> Tensor:
        """As sent, ``[pilot_symbols, pilot_subcarriers]``. Random phases keep their peak low."""
        turns = draws.integers(PATTERN_SEED, (self.pilot_symbols, self.pilot_subcarriers), 4) / 4
        return phasor(turns.to(like.device) + 1 / 8, like.dtype) * self.pilot_energy**0.5

    def fill(self, symbols: Tensor) -> Tensor:
        """Unit-energy ``[..., num_symbols]`` to a frame ``[..., ofdm_symbols, subcarriers]``."""
        symbols = checks.as_complex("symbols", symbols)
        checks.trailing_shape("symbols", symbols, [self.num_symbols], "one per data element")
        pilots = self.pilots(symbols).flatten().expand(*symbols.shape[:-1], -1)
        listed = torch.cat([symbols * self.symbol_energy**0.5, pilots], -1)
        return self.placed(listed)

    def __call__(self, symbols: Tensor) -> Tensor:
        """``fill``, as a transmitter calls any layout."""
        return self.fill(symbols)

    def placed(self, listed: Tensor) -> Tensor:
        """A frame with ``listed`` on its data elements and, if it is that long, on its pilots."""
        flat = listed.new_zeros(*listed.shape[:-1], self.ofdm_symbols * self.subcarriers)
        flat = flat.index_copy(-1, self._places[: listed.shape[-1]].to(listed.device), listed)
        return flat.unflatten(-1, (self.ofdm_symbols, self.subcarriers))

    def extract(self, frame: Tensor) -> Tensor:
        """The data elements ``[..., num_symbols]`` of a frame, not rescaled."""
        return frame.flatten(-2)[..., self._places[: self.num_symbols].to(frame.device)]

    @full_precision
    def modulate(self, frame: Tensor, oversampling: int = 1) -> Signal:
        """The time signal of ``frame`` ``[..., ofdm_symbols, subcarriers]``, by Sionna."""
        size = self.subcarriers * checks.whole("oversampling", oversampling)
        below = size // 2 - self.subcarriers // 2
        padded = torch.nn.functional.pad(frame, (below, size - self.subcarriers - below))
        modulator, _ = _modem(size, self.prefix * oversampling, frame.dtype, frame.device)
        return Signal(modulator(padded), self.bandwidth * oversampling)

    @full_precision
    def demodulate(self, samples: Tensor) -> Tensor:
        """The frame of ``samples`` ``[..., S]`` taken at the rate ``bandwidth``, by Sionna."""
        _, demodulator = _modem(self.subcarriers, self.prefix, samples.dtype, samples.device)
        return demodulator(samples.contiguous())

    @cached_property
    def _places(self) -> Tensor:
        """Where in the flattened frame each data symbol lies, and then each pilot."""
        with sionna.building():
            rows, columns = self.pilot_places(torch.device("cpu"))
            pilots = (rows.unsqueeze(-1) * self.subcarriers + columns).flatten()
            shuffled = draws.uniform(PATTERN_SEED, [self.ofdm_symbols * self.subcarriers]).argsort()
            return torch.cat([shuffled[~torch.isin(shuffled, self._taken(pilots))], pilots])

    def _taken(self, pilots: Tensor) -> Tensor:
        """The places that hold no data, given those of the pilots."""
        return pilots


# Sionna's blocks ignore ``.to()``, so they live here and in no module.
@functools.lru_cache(maxsize=64)
def _modem(size: int, prefix: int, dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
    ofdm, precision = sionna.phy().ofdm, "double" if dtype == torch.complex128 else "single"
    with sionna.building():
        return (
            ofdm.OFDMModulator(prefix, precision=precision, device=str(device)),
            ofdm.OFDMDemodulator(size, 0, prefix, precision=precision, device=str(device)),
        )
