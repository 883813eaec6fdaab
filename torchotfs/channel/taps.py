"""Delay-Doppler filter taps on a window."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.following import FollowsReal
from torchotfs._support.numerics import indices, phasor, power, uncompiled
from torchotfs.waveform.grid import Grid

MAX_ENTRIES = 2**27
"""Of a batch of dense matrices: 1 GiB in complex64, or 21 frames of 50 × 50 bins."""


def as_window(name: str, span: range) -> range:
    """``span``, if it is a non-empty range of step 1."""
    if not isinstance(span, range) or span.step != 1 or not span:
        raise ValueError(f"{name} must be a non-empty range of step 1, got {span!r:.60}")
    return span


def union(first: range, second: range) -> range:
    """The shortest window that holds both."""
    return range(min(first.start, second.start), max(first.stop, second.stop))


@dataclass(frozen=True, eq=False)
class Taps(FollowsReal):
    """An effective channel filter ``h[k, l]``, zero outside its window.

    Indexing picks from the leading dimensions. Sums and differences cover both windows.

    Args:
        values: Complex ``[..., K, L]``.
        delay: The K delay indices, in bins of 1/B.
        doppler: The L Doppler indices, in bins of 1/T.

    Example:
        >>> taps = Taps(torch.ones(4, 3, 1), delay=range(3), doppler=range(1))
        >>> taps[0].energy()
        tensor(3.)
    """

    values: Tensor
    delay: range
    doppler: range

    @uncompiled
    def __post_init__(self) -> None:
        window = len(as_window("delay", self.delay)), len(as_window("doppler", self.doppler))
        values = checks.as_complex("taps", self.values)
        checks.trailing_shape("taps", values, window, "delay taps, Doppler taps")
        given = self.values
        checks.set_fields(self, values=values)
        self._follow("values", given)

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions before the window."""
        return self.values.shape[:-2]

    @uncompiled
    def with_values(self, values: Tensor) -> "Taps":
        """Other ``values`` on the same window."""
        return Taps(values, self.delay, self.doppler)

    @uncompiled
    def on(self, delay: range, doppler: range) -> "Taps":
        """The same filter, cut or padded with zeros to another window."""
        if (as_window("delay", delay), as_window("doppler", doppler)) == (self.delay, self.doppler):
            return self
        rows, columns = union(delay, self.delay), union(doppler, self.doppler)
        padding = (
            *(self.doppler.start - columns.start, columns.stop - self.doppler.stop),
            *(self.delay.start - rows.start, rows.stop - self.delay.stop),
        )
        values = torch.nn.functional.pad(self.values, padding)
        values = values.narrow(-2, delay.start - rows.start, len(delay))
        return Taps(values.narrow(-1, doppler.start - columns.start, len(doppler)), delay, doppler)

    def energy(self) -> Tensor:
        """Squared magnitude summed over the window, real ``[...]``."""
        return power(self.values).sum((-2, -1))

    @uncompiled
    def matrix(self, grid: Grid) -> Tensor:
        """The dense channel matrix ``H`` ``[..., MN, MN]``, with ``y = Hx``. It carries gradients.

        Bin (k, l) has index ``kN + l``, which is the order of ``frame.flatten(-2)``.
        """
        (m, n), device = checks.instance("grid", grid, Grid).shape, self.values.device
        count, window = self.batch_shape.numel(), len(self.delay) * len(self.doppler)
        if count * grid.size * max(grid.size, window) > MAX_ENTRIES:
            raise ValueError(
                f"{count} matrices of {grid.size} × {grid.size}, from {window} taps each, pass "
                f"the limit of {MAX_ENTRIES:,} entries; take fewer frames at a time, or a smaller "
                "grid"
            )
        # Axes: delay tap, Doppler tap, delay bin, Doppler bin.
        lag, shift = indices(self.delay, device).view(-1, 1, 1, 1), indices(self.doppler, device)
        shift, row = shift.view(-1, 1, 1), indices(range(grid.size), device).view(m, n)
        k, l = row // n - lag, row % n - shift
        # A frame is quasi-periodic: each delay period away, it has turned by l/N.
        turns = (k // m * l * m + shift * k) % grid.size
        roots = phasor(
            indices(range(grid.size), device, torch.float64) / grid.size, self.values.dtype
        )
        entries = (self.values[..., None, None] * roots[turns]).flatten(-4)
        places = (row * grid.size + k % m * n + l % n).flatten()
        flat = entries.new_zeros(*self.batch_shape, grid.size**2).index_add_(-1, places, entries)
        return flat.unflatten(-1, (grid.size, grid.size))

    @uncompiled
    def to(self, *args: Any, **kwargs: Any) -> "Taps":
        """As ``Tensor.to``, but a real dtype names only the precision: taps stay complex."""
        like = self.values.new_zeros((), dtype=self.values.dtype.to_real()).to(*args, **kwargs)
        return self.with_values(self.values.to(like.device, like.dtype.to_complex()))

    @uncompiled
    def __getitem__(self, index: Any) -> "Taps":
        leading = index if isinstance(index, tuple) else (index,)
        return self.with_values(self.values[(*leading, slice(None), slice(None))])

    @uncompiled
    def __add__(self, other: "Taps") -> "Taps":
        window = union(self.delay, other.delay), union(self.doppler, other.doppler)
        return Taps(self.on(*window).values + other.on(*window).values, *window)

    @uncompiled
    def __sub__(self, other: "Taps") -> "Taps":
        return self + other.with_values(-other.values)


def as_taps(name: str, value: Taps) -> Taps:
    """``value``, if it is a ``Taps`` whose values are still finite."""
    checks.instance(name, value, Taps, "Taps(values, delay, doppler)")
    checks.finite(name, checks.not_empty(name, value.values))
    return value


def trimmed(taps: Taps, allowance: Tensor) -> Taps:
    """``taps`` without the strips along each edge that hold no more energy than ``allowance``.

    Each item is cut by its own ``allowance`` ``[...]``, and the window is that of the widest.
    """
    strength, limit = power(taps.values.detach()), allowance.unsqueeze(-1)

    def inner(energy: Tensor, span: range) -> tuple[Tensor, range]:
        kept = (energy.cumsum(-1) > limit) & (energy.flip(-1).cumsum(-1).flip(-1) > limit)
        used = kept.reshape(-1, len(span)).any(0).nonzero().flatten().tolist() or [0]
        return kept, span[used[0] : used[-1] + 1]

    rows, delay = inner(strength.sum(-1), taps.delay)
    columns, doppler = inner(strength.sum(-2), taps.doppler)
    kept = rows.unsqueeze(-1) & columns.unsqueeze(-2)
    return taps.with_values(taps.values * kept).on(delay, doppler)
