"""Conversions between the three signal-to-noise ratios, all in dB, for a channel of unit power.

- ``snr_db`` is Es/N₀: the mean energy of a data symbol over the noise variance of a sample.
- ``ebno_db`` is Eb/N₀: that energy, shared among the symbol's information bits.
- ``tpnr_db`` is all of a frame's energy over the noise in B'T'.

Es and Eb count neither a pilot nor a cyclic prefix, as in the textbook's curves. Only TPNR
charges a layout for them. A float gives a float, and a tensor keeps its shape and gradient.
"""

import math
from typing import Any, Protocol, TypeVar

from torch import Tensor

from torchotfs._support import checks
from torchotfs.waveform.grid import Grid

Level = TypeVar("Level", float, Tensor)


class DataLayout(Protocol):
    """Any layout, OFDM's included."""

    @property
    def grid(self) -> Grid: ...

    @property
    def symbol_energy(self) -> float | Tensor: ...


def snr_to_tpnr(layout: DataLayout, snr_db: Level) -> Level:
    """The TPNR at which a data symbol of ``layout`` has the Es/N₀ ``snr_db``.

    Example:
        >>> from torchotfs import Layout
        >>> round(snr_to_tpnr(Layout(Grid()), 10.0), 2)
        8.42
    """
    return _level("snr_db", snr_db) - _snr_over_tpnr(layout)


def tpnr_to_snr(layout: DataLayout, tpnr_db: Level) -> Level:
    """Es/N₀ of a data symbol of ``layout`` at ``tpnr_db``."""
    return _level("tpnr_db", tpnr_db) + _snr_over_tpnr(layout)


def ebno_to_snr(ebno_db: Level, bits_per_symbol: float | Tensor) -> Level:
    """Es/N₀ at an Eb/N₀. Eb counts the data's energy alone, not a pilot's.

    Args:
        ebno_db: Eb/N₀.
        bits_per_symbol: Information bits per data symbol. With a code that is
            ``code.info_bits / layout.num_symbols``.
    """
    return _level("ebno_db", ebno_db) + _decibels("bits_per_symbol", bits_per_symbol)


def snr_to_ebno(snr_db: Level, bits_per_symbol: float | Tensor) -> Level:
    """The inverse of ``ebno_to_snr``."""
    return _level("snr_db", snr_db) - _decibels("bits_per_symbol", bits_per_symbol)


def ebno_to_tpnr(layout: DataLayout, ebno_db: Level, bits_per_symbol: float | Tensor) -> Level:
    """``ebno_to_snr``, and then ``snr_to_tpnr``."""
    return snr_to_tpnr(layout, ebno_to_snr(ebno_db, bits_per_symbol))


def tpnr_to_ebno(layout: DataLayout, tpnr_db: Level, bits_per_symbol: float | Tensor) -> Level:
    """The inverse of ``ebno_to_tpnr``."""
    return snr_to_ebno(tpnr_to_snr(layout, tpnr_db), bits_per_symbol)


def _level(name: str, value: float | Tensor) -> Any:
    level = checks.as_real(name, value)
    return level if isinstance(value, Tensor) or level.ndim else float(level)


def _decibels(name: str, ratio: float | Tensor) -> Any:
    if not isinstance(ratio, Tensor):
        return 10 * math.log10(checks.positive(name, ratio))
    ratio = checks.as_real(name, ratio)
    checks.positive(name, float(ratio.detach().min()))
    return 10 * ratio.log10()


def _snr_over_tpnr(layout: DataLayout) -> Any:
    if not (hasattr(layout, "grid") and hasattr(layout, "symbol_energy")):
        raise ValueError(f"layout must have grid and symbol_energy, got {type(layout).__name__}")
    grid = layout.grid
    return _decibels("symbol_energy", layout.symbol_energy * grid.frame_area / grid.size)
