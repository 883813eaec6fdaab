"""The parts of recorded channel state ``[B, A, S, C]`` that are not the channel."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.notices import listed, tell
from torchotfs._support.numerics import nonzero, power
from torchotfs.inference.outliers import GROSS, at_unit_peak, outliers, outliers_at, spikes

KINDS = ("constant", "missed", "outlier", "jumps")
"""Of the faults that a user is told of."""

JUMP, JUMP_RATIO = 0.05, 20.0
"""A phase jumps if that changes a snapshot by this share of its energy, and by so many times more
than its magnitudes change. Fading and noise change both alike."""

RAYLEIGH_DB = 3.8
"""Standard deviation of a level from which it is taken to fade. Rayleigh fading has 5.6 dB."""


@dataclass(frozen=True)
class Faults:
    """Masks that broadcast to the channel state. Each item's depend on that item alone.

    Attributes:
        constant: Subcarriers that hold a filler in place of a measurement.
        missed: An antenna's snapshots that are zero.
        outlying: Snapshots, or single entries, that do not fit those around them.
    """

    constant: Tensor
    missed: Tensor
    outlying: Tensor

    @classmethod
    @torch.no_grad()
    def of_entries(cls, values: Tensor) -> Self:
        """Those that show even where the snapshots are not coherent."""
        constant = _fillers(values)
        values = values * ~constant if constant.any() else values
        heard = values.any(-1, keepdim=True)
        return cls(constant, ~heard & heard.any(-2, keepdim=True), spikes(values))

    @classmethod
    @torch.no_grad()
    def of(cls, values: Tensor, places: Tensor | None = None) -> Self:
        """Look for them. ``places`` ``[S]`` are the snapshots' times in steps, if not even."""
        found = cls.of_entries(values)
        # A path touches few delays, but every subcarrier.
        taps = torch.fft.ifft(values * ~found.constant).transpose(1, 2).flatten(2)
        known = ~found.lost.any(-1).any(1) & taps.any(-1)
        snapshots = _outliers(taps, known, places)[:, None, :, None]
        return replace(found, outlying=found.outlying | snapshots)

    @property
    def lost(self) -> Tensor:
        """Where a measurement should be, and none is to be trusted."""
        return (self.missed | self.outlying) & ~self.constant

    def tell(self, first: int = 0) -> None:
        """Warn of each kind that there is. Snapshots are counted from ``first``."""
        if len(found := self.constant.flatten(0, 2).any(0).nonzero()[:, 0]):
            tell("constant", f"{listed('subcarrier', found)}: constant, so taken to be null")
        for kind, mask, what in (
            ("missed", self.missed, "zero or NaN, so taken to be missed"),
            ("outlier", self.outlying, "outliers are left out"),
        ):
            if len(found := mask.any(-1).flatten(0, 1).any(0).nonzero()[:, 0]):
                tell(kind, f"{listed('snapshot', found + first)} (from 0): {what}")


def told_faults(items: Tensor, places: Tensor | None, first: int = 0) -> Faults:
    """The faults of ``items`` ``[B, A, S, C]``. The user is told of them, and of phase jumps."""
    faults = Faults.of(items, places)
    faults.tell(first)
    wrong = faults.constant | faults.lost
    jumps = phase_jumps((items * ~wrong if wrong.any() else items).flatten(0, 1))
    if (2 * jumps.view(items.shape[:2]).sum(1) >= items.shape[1]).any():
        tell(
            "jumps",
            "the data is not coherent: its phase jumps from snapshot to snapshot, which nothing "
            "can predict; take that out with zak.align, or the key align",
        )
    return faults


def without_nan(values: Any) -> Tensor:
    """A subcarrier that is always NaN is null. Any other NaN costs an antenna its snapshot."""
    values = checks.as_tensor("values", values)
    if values.ndim < 2 or values.detach().sum().isfinite():
        return values
    absent = values.isnan()
    null = absent.all(-2, keepdim=True)
    if null.all(-1).any():
        raise ValueError("values has an antenna that is NaN throughout; leave it out")
    values = values.masked_fill(null | (absent & ~null).any(-1, keepdim=True), 0)
    if absent.any() and not values.any():
        raise ValueError("values has a NaN in every snapshot; only a null subcarrier may")
    return values


def _outliers(taps: Tensor, known: Tensor, places: Tensor | None) -> Tensor:
    if places is None:
        return outliers(taps, known)
    slots = (places - places[0]).round()
    on_steps = (places - places[0] - slots).abs().max() < 0.05 and slots.diff().all()
    if not on_steps or slots[-1] > 2 * len(slots):
        return outliers(taps, known, even=False)
    return outliers_at(taps, known, slots.long())


def _fillers(values: Tensor) -> Tensor:
    """``[B, A, 1, C]``: what never changes where most does, or is far stronger and steadier."""
    if values.shape[-2] < 3:
        return torch.zeros_like(values[:, :, :1], dtype=torch.bool)
    size = power(at_unit_peak(values, 2)).sqrt()
    heard = size.amax(-1, keepdim=True) > 0
    last = values.gather(-2, _last(heard).expand_as(values[:, :, :1]))
    frozen = ((values == last) | ~heard).all(-2, keepdim=True)
    level = size.sum(-2, keepdim=True) / nonzero(heard.sum(-2, keepdim=True))
    change = ((size - level).abs() * heard).sum(-2, keepdim=True) / nonzero(level)
    usual, usual_change = (
        x.masked_fill(frozen, torch.nan).nanmedian(-1, keepdim=True).values for x in (level, change)
    )
    strong = (level > GROSS**0.5 * usual) & (change < usual_change / 4)
    few = 2 * (frozen & (level > 0)).sum(-1, keepdim=True) < (level > 0).sum(-1, keepdim=True)
    return (frozen & few | strong) & (level > 0)


def _last(heard: Tensor) -> Tensor:
    return heard.shape[-2] - 1 - heard.flip(-2).byte().argmax(-2, keepdim=True)


@torch.no_grad()
def phase_jumps(series: Tensor, slightly: bool = True) -> Tensor:
    """Whether the phase of each of ``series`` ``[B, S, D]`` jumps at random between its samples.

    Args:
        series: Samples that are zero are passed over.
        slightly: Count jumps too that leave the phase some coherence.
    """
    if series.shape[1] < 3:
        return series.new_zeros(len(series), dtype=torch.bool)
    series = at_unit_peak(series, 2)
    energy = torch.linalg.vecdot(series, series).real
    inner = torch.linalg.vecdot(series[:, :-1], series[:, 1:])
    match = inner / nonzero((energy[:, 1:] * energy[:, :-1]).sqrt())
    # A Doppler turns the phase too, but by as much as in the step before.
    turn = match[:, 1:] * match[:, :-1].conj()
    count, level = (turn != 0).sum(-1), 10 * energy.masked_fill(energy == 0, torch.nan).log10()
    alike = match.abs().masked_fill(match == 0, torch.nan).nanquantile(0.15, -1)
    found = (alike > (0.5 if slightly else 0.8)) & (turn.sum(-1).abs() < 0.4 * turn.abs().sum(-1))
    found &= (level.diff().square().nanmean(-1) < 2 * RAYLEIGH_DB**2) & (count >= 10)
    # A few fast paths turn as erratically, but are no noise.
    if len(some := found.nonzero()[:, 0]):
        unit = series[some] / nonzero(energy[some]).sqrt().unsqueeze(-1)
        spectrum = power(torch.fft.fft(unit, dim=1)).sum(-1)
        found[some] = spectrum.amax(-1) < (count[some].log() + 5) * spectrum.mean(-1)
    if not slightly:
        return found
    foreseen = 2 * (inner[:, 1:] * inner[:, :-1].sgn().conj()).real
    change = ((energy[:, 2:] + energy[:, 1:-1] - foreseen) * (turn != 0)).sum(-1)
    if len(some := (change > JUMP * energy[:, 2:].sum(-1)).nonzero()[:, 0]):
        fading = power(series[some, 1:]).sqrt().diff(dim=1).square().sum(-1)
        found[some] |= change[some] > JUMP_RATIO * (fading * (turn[some] != 0)).sum(-1)
    return found
