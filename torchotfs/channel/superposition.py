"""The taps of many paths, summed by matrix products.

A tap is a smooth function of its path's delay and Doppler, so a short Chebyshev series in the
two gives it to rounding. The sum over paths then needs only each path's polynomials, and the
pulse is evaluated once, at the series' nodes, however many paths and frames there are.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import in_chunks, indices, phasor, power
from torchotfs.waveform.grid import Grid, learning
from torchotfs.waveform.pulses.shapes import Shape

CHUNK_TAPS = 2**16
"""Taps of single paths computed at a time: what a core's cache holds."""

CHUNK_TERMS = 2**19
"""The same for the polynomials of single paths."""

MANY = 32
"""Positions of paths, over all frames of one channel, from which a series is faster."""

MAX_TABLE = 2**22
"""Entries of a series' tables. Paths that are spread wider are summed one by one."""

TOLERANCE = {torch.complex64: 1e-7, torch.complex128: 1e-13}
"""Of a series, against a unit path's taps: about the rounding of the direct sum."""


def _factors(
    grid: Grid, t: Tensor, v: Tensor, delay: range, doppler: range, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Of ``path_taps``: by delay ``[..., K, 1]``, by Doppler alone ``[..., K, L]``, by neither."""
    k = indices(delay, t.device, torch.float64).unsqueeze(-1)
    l = indices(doppler, t.device, torch.float64)
    t, v, real = t[..., None, None], v[..., None, None], dtype.to_real()
    along_delay = grid.pulse.delay.ambiguity((k - t).to(real), (v / grid.size).to(real))
    # An ambiguity is even in its shift, so opposite delays share a row.
    lags = range(max(delay[0], -delay[-1], 0), max(-delay[0], delay[-1]) + 1)
    shift = indices(lags, t.device, torch.float64).unsqueeze(-1) / grid.size
    along_doppler = grid.pulse.doppler.ambiguity((l - v).to(real), shift.to(real))
    along_doppler = along_doppler.index_select(-2, indices(delay, t.device).abs() - lags.start)
    turn = phasor(-t * v / (2 * grid.size), dtype)
    return along_delay * turn, along_doppler, phasor(k * l / (2 * grid.size), dtype)


def path_taps(
    grid: Grid, t: Tensor, v: Tensor, delay: range, doppler: range, dtype: torch.dtype
) -> Tensor:
    """Taps ``[..., K, L]`` of unit paths at delay ``t`` and Doppler ``v``, float64 bins ``[...]``.

    With the pulse's ambiguity functions R₁ and R₂ and Q = MN, a tap is
    ``exp(jπ(kl − tv)/Q) · R₁(k − t, v/Q) · R₂(l − v, k/Q)``.
    """
    along_delay, along_doppler, twist = _factors(grid, t, v, delay, doppler, dtype)
    return along_delay * along_doppler * twist


class _Axis(NamedTuple):
    """So many Chebyshev polynomials over the bins from ``low`` to ``high``."""

    low: int
    high: int
    terms: int

    @classmethod
    def over(cls, low: int, high: int, shape: Shape, tolerance: float) -> "_Axis":
        # A tone of this many radians needs as many terms, and then a few for each digit.
        turns, digits = math.pi * shape.extent * (high - low) / 2, -math.log10(tolerance)
        return cls(low, high, math.ceil(turns + 1.6 * digits ** (2 / 3) * turns ** (1 / 3)) + 2)

    def nodes(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """In bins, and the matrix ``[terms, nodes]`` from values there to coefficients."""
        order = indices(range(self.terms), device, torch.float64)
        angle, order = math.pi * (order + 0.5) / self.terms, order.unsqueeze(-1)
        fit = (order * angle).cos() * (1 + order.sign()) / self.terms
        return self.low + (1 + angle.cos()) * (self.high - self.low) / 2, fit

    def polynomials(self, position: Tensor, dtype: torch.dtype) -> Tensor:
        """``[..., terms, P]`` at ``position`` ``[..., P]``."""
        x = (2 * position - self.low - self.high) / (self.high - self.low)
        last, this, twice = x, torch.ones_like(x), 2 * x
        rows = [this.to(dtype)]
        for _ in range(self.terms - 1):
            last, this = this, (twice * this).sub_(last)
            rows.append(this.to(dtype))
        return torch.stack(rows, -2)


class _Series(NamedTuple):
    """The taps of paths on one side of zero Doppler, where ``R₁`` has a kink.

    Attributes:
        fit: ``[J, J]``, from the Doppler's nodes to its polynomials.
        along_delay: ``[J, I, K]``, for each Doppler node and polynomial of the delay.
        along_doppler: ``[K, J, L]``.
    """

    delay: _Axis
    doppler: _Axis
    fit: Tensor
    along_delay: Tensor
    along_doppler: Tensor

    def taps(self, gain: Tensor, by_delay: Tensor, v: Tensor) -> Tensor:
        """``[B, F, K, L]``, of gains ``[B, F, P]`` with the delays' polynomials ``[B, I, P]``."""
        v = v.clamp(self.doppler.low, self.doppler.high)
        by_doppler = self.doppler.polynomials(v, by_delay.dtype).unsqueeze(1)
        parts = torch.stack([gain.real, gain.imag], -2).flatten(1, 2).unsqueeze(-2)
        moments = (parts * by_doppler).flatten(1, 2) @ by_delay.mT
        at_nodes = self.fit.mT @ moments.unflatten(1, (-1, 2, self.doppler.terms))
        rows = torch.einsum("bfji,jik->bfkj", torch.complex(*at_nodes.unbind(2)), self.along_delay)
        return torch.einsum("bfkj,kjl->bfkl", rows, self.along_doppler)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _series(
    grid: Grid,
    axes: tuple[_Axis, _Axis],
    window: tuple[range, range],
    dtype: torch.dtype,
    device: torch.device,
) -> _Series | None:
    """The series, or ``None`` if this pulse is not smooth enough for it, or is being learned."""
    (t, fit_t), (v, fit_v) = (axis.nodes(device) for axis in axes)
    along_delay, along_doppler, twist = _factors(grid, t, v[:, None], *window, torch.complex128)
    tables = (fit_t + 0j) @ along_delay[..., 0], (along_doppler[:, 0] * twist).transpose(0, 1)
    series = _Series(*axes, fit_v, tables[0], tables[1].contiguous())

    # It is tried on paths between its nodes, and at the ends of its range.
    share = torch.linspace(0, 1, 12, dtype=torch.float64, device=device).unsqueeze(-1)
    t, v = (axis.low + (axis.high - axis.low) * share**n for n, axis in enumerate(axes, 1))
    units = twist.new_ones(len(t), 1, 1)
    tried = series.taps(units, axes[0].polynomials(t, torch.float64), v)
    error = power(tried - path_taps(grid, t, v, *window, torch.complex128)).sum((-2, -1))
    if error.requires_grad or not error.max().sqrt() <= 3 * TOLERANCE[dtype]:
        return None
    return _Series(*axes, fit_v.to(dtype.to_real()), *(x.to(dtype) for x in series[3:]))


def _series_for(
    grid: Grid, t: Tensor, v: Tensor, window: tuple[range, range], dtype: torch.dtype
) -> list[_Series]:
    """One for each side of zero Doppler that has paths, or none if a series does not serve."""
    if learning(grid):
        return []
    (first, last), (least, most) = (map(float, x.detach().aminmax()) for x in (t, v))
    delay = _Axis.over(math.floor(first), math.floor(last) + 1, grid.pulse.delay, TOLERANCE[dtype])
    least, most, found = math.floor(least), math.floor(most) + 1, []
    for low, high in (least, min(most, 0)), (max(least, 0), most):
        if low >= high:
            continue
        doppler = _Axis.over(low, high, grid.pulse.doppler, TOLERANCE[dtype])
        if doppler.terms * len(window[0]) * (delay.terms + len(window[1])) > MAX_TABLE:
            return []
        series = _series(grid, (delay, doppler), window, dtype, t.device)
        if series is None:
            return []
        found.append(series)
    return found


def superpose(
    grid: Grid, gain: Tensor, t: Tensor, v: Tensor, delay: range, doppler: range
) -> Tensor:
    """The taps ``[..., G, F, K, L]`` of paths whose positions change only from group to group.

    Args:
        grid: Frame size and pulse.
        gain: ``[..., G, F, P]``, in G groups of F frames.
        t: Delay in bins, float64 ``[..., G, P]``.
        v: The same for Doppler.
        delay: Window of delay taps.
        doppler: Window of Doppler taps.
    """
    (groups, frames, paths), dtype = gain.shape[-3:], gain.dtype
    sides = _series_for(grid, t, v, (delay, doppler), dtype) if groups * paths >= MANY else []

    def directly(gain: Tensor, t: Tensor, v: Tensor) -> tuple[Tensor]:
        each = path_taps(grid, t, v, delay, doppler, dtype).flatten(-2)
        return ((gain @ each).unflatten(-1, (len(delay), len(doppler))),)

    if not sides:
        size = CHUNK_TAPS // (paths * len(delay) * len(doppler))
        return in_chunks(directly, size, (gain, 2), (t, 1), (v, 1))[0]

    rows, columns = sides[0].delay.terms, max(side.doppler.terms for side in sides)
    per_frame = columns * (paths + rows)

    def by_series(gain: Tensor, t: Tensor, v: Tensor) -> tuple[Tensor]:
        by_delay, receding = sides[0].delay.polynomials(t, dtype.to_real()), v.unsqueeze(1) < 0
        parts = [
            [side.taps(some * (receding == (side.doppler.low < 0)), by_delay, v) for side in sides]
            for some in gain.split(max(CHUNK_TERMS // per_frame, 1), 1)
        ]
        return (torch.cat([functools.reduce(torch.add, part) for part in parts], 1),)

    size = CHUNK_TERMS // (paths * rows + frames * per_frame)
    return in_chunks(by_series, size, (gain, 2), (t, 1), (v, 1))[0]
