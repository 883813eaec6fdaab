"""Samples of a series that do not belong to it, told from a change that lasts.

The D entries of each sample obey one linear recursion, ``Σ_k a_k·x[t + k] ≈ 0``. An additive
outlier (Fox, 1972) leaves large errors in every window that holds it, and all of them vanish if
that one sample may take another value. After a lasting change, no one sample explains them.
At an end of the series the two look alike, so there the sample's own shape must show the fault.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support.numerics import identity_like, indices, nonzero, power

ORDER, FEWEST = 8, 12
"""Of the recursion, and the fewest samples to which one is fitted."""

SEGMENT = 256
"""Samples that share a recursion. The cost grows with their cube."""

GROSS, SIDE = 25.0, 5
"""An energy so many times the usual one, also of so many samples on each side, needs no model."""

CLEAR = 30.0
"""Times the median error of a window. Gaussian errors pass it once in 10⁹ times."""

HARMLESS = 0.01
"""Share of a sample's energy below which an error is left, however clear it is."""

SPIKE = 40.0
"""An entry's power, over the medians of its row and column. Rayleigh fading never reaches it."""


@torch.no_grad()
def outliers(x: Tensor, known: Tensor, even: bool = True) -> Tensor:
    """Which of the ``known`` ``[B, S]`` samples of ``x`` ``[B, S, D]`` are outliers.

    Args:
        x: In a basis in which a true change would touch few entries.
        known: The others are not looked at.
        even: Whether the samples are evenly spaced. If not, only their energies count.
    """
    if (count := x.shape[1]) > SEGMENT + 4 * ORDER:
        half, more = count // 2, 2 * ORDER
        early = outliers(x[:, : half + more], known[:, : half + more], even)[:, :half]
        late = outliers(x[:, half - more :], known[:, half - more :], even)[:, more:]
        return torch.cat([early, late], 1)
    if count < SIDE:
        return torch.zeros_like(known)
    x = at_unit_peak(x, 2)
    found = _too_strong(x, known)
    # One outlier can hide a smaller one.
    while even and count >= FEWEST and (new := _unpredictable(x, known & ~found)).any():
        found = found | new
    return found


def outliers_at(x: Tensor, known: Tensor, steps: Tensor) -> Tensor:
    """The same of samples at rising whole ``steps`` ``[S]`` from 0, which may leave gaps."""
    if (size := int(steps[-1]) + 1) == len(steps):
        return outliers(x, known)
    x, known = (y.new_zeros(len(y), size, *y.shape[2:]).index_copy(1, steps, y) for y in (x, known))
    return outliers(x, known)[:, steps]


@torch.no_grad()
def spikes(x: Tensor) -> Tensor:
    """Single entries of ``x`` ``[..., S, C]`` that tower over their row and their column."""
    strength = power(at_unit_peak(x, 2))
    found = torch.zeros_like(strength, dtype=torch.bool)
    if (some := strength.amax((-2, -1)) > SPIKE / 2 * strength.mean((-2, -1))).any():
        strength = strength[some]
        present, beside = (
            strength.masked_fill(strength == 0, torch.nan),
            pad(strength, (0, 0, 1, 1)),
        )
        usual = torch.maximum(*(present.nanmedian(axis, keepdim=True).values for axis in (-1, -2)))
        found[some] = strength > SPIKE * usual.maximum(beside[:, 2:].maximum(beside[:, :-2]))
    return found


def at_unit_peak(x: Tensor, core: int) -> Tensor:
    """``x``, scaled over its ``core`` last axes if its squares could overflow or underflow."""
    parts = torch.view_as_real(x.resolve_conj()).flatten(-core - 1)
    peak = nonzero(parts.amax(-1).maximum(-parts.amin(-1)))
    return x if (peak.log10().abs() < 6).all() else x / peak.view(*peak.shape, *[1] * core)


def _too_strong(x: Tensor, known: Tensor) -> Tensor:
    energy = torch.linalg.vecdot(x, x).real.double().masked_fill(~known, torch.nan)
    sides = pad(energy, (SIDE, SIDE), value=torch.nan).unfold(1, SIDE, 1).nanquantile(0.5, -1)
    before, after = sides[:, : -SIDE - 1], sides[:, SIDE + 1 :]
    found = energy > GROSS * before.fmax(after).fmax(energy.nanmedian(1, keepdim=True).values)
    at_end = found & (before.isnan() | after.isnan())
    if at_end.any():
        beside = pad(energy, (1, 1), value=torch.nan).nan_to_num()
        alone = energy > GROSS * beside[:, 2:].maximum(beside[:, :-2])
        found[at_end] = alone[at_end] & _misshapen(x, known, at_end, x[at_end], 0.0)
    return found


def _unpredictable(x: Tensor, known: Tensor) -> Tensor:
    count, gram = x.shape[1], (x @ x.mH).to(torch.complex128)
    energy = gram.diagonal(dim1=1, dim2=2).real
    width = min(ORDER, count // 4) + 1
    whole = known.unfold(1, width, 1).all(-1)
    # Each window counts alike, so that an outlier cannot take the recursion over.
    weight = whole / nonzero(energy.unfold(1, width, 1).sum(-1))
    windows = gram.unfold(1, width, 1).unfold(2, width, 1).diagonal(dim1=1, dim2=2)
    moments = (windows * weight[:, None, None]).sum(-1)
    moments = moments + moments.conj().flip(1, 2) + 1e-5 * identity_like(moments)
    taps = pad(-torch.linalg.solve(moments[:, :-1, :-1], moments[:, :-1, -1]), (0, 1), value=1)

    # A row for each window, run forwards and then backwards.
    lag = indices(range(count), x.device) - indices(range(count - width + 1), x.device)[:, None]
    within, lag = (lag >= 0) & (lag < width), lag.clamp(0, width - 1)
    touches = (within & whole.unsqueeze(-1)).repeat(1, 2, 1)
    rows = torch.cat([taps.conj()[:, lag], taps.flip(-1)[:, lag]], 1) * touches
    through = rows @ gram
    errors = (through * rows.conj()).real.sum(-1)
    usual = errors.masked_fill(~whole.repeat(1, 2), torch.nan).nanmedian(1, keepdim=True).values
    if not (suspect := (errors > CLEAR / 4 * usual).any(1, keepdim=True)).any():
        return torch.zeros_like(known)

    precision = rows.mH @ rows
    own = nonzero(precision.diagonal(dim1=1, dim2=2).real)
    explained = (rows.mH @ through * precision.conj()).real.sum(-1) / own
    # Few windows hold a sample near an end, so there those of its neighbours count too.
    near = indices(range(count), x.device).clamp(width - 1, count - width)
    left = (touches[..., near] * (errors - 1.5 * usual).unsqueeze(-1)).sum(1) - explained
    level = energy.masked_fill(~known, torch.nan).nanmedian(1, keepdim=True).values
    found = suspect & (explained > CLEAR * usual) & (explained > HARMLESS * level * own)
    found = found & (left < explained / 10) & (whole.sum(1, keepdim=True) >= width)
    beside = pad(known, (1, 1))
    if (at_end := found & ~(beside[:, 2:] & beside[:, :-2])).any():
        error = (precision / own.unsqueeze(-1))[at_end].to(x.dtype).unsqueeze(1)
        error = (error @ x[at_end.nonzero()[:, 0]]).squeeze(1)
        found[at_end] = _misshapen(x, known, at_end, error, (usual / level).expand_as(own)[at_end])
    return found


def _misshapen(
    x: Tensor, known: Tensor, samples: Tensor, error: Tensor, unpredictable: Tensor | float
) -> Tensor:
    """Whether some ``samples``, off by ``error`` ``[n, D]``, are so in a way that no signal is.

    ``unpredictable`` is the share of a sample's energy that is usually not foreseen.
    """
    others = (known & ~samples).unsqueeze(-1)
    usual = ((power(x) * others).sum(1) / nonzero(others.sum(1)))[samples.nonzero()[:, 0]]
    sample, level, missed = x[samples], nonzero(usual.sum(-1)), power(error)
    gain, size = power(sample).sum(-1) / level, missed.sum(-1)
    expected = sample - error
    own, foreseen = gain * level, power(expected).sum(-1)
    match = (expected.conj() * sample).sum(-1).abs()
    # Nothing but its phase, or its phase and its gain, has changed.
    allowed = 3 * unpredictable * level * (unpredictable < 0.1)
    turned = own + foreseen - 2 * match < allowed
    copied = own - match.square() / nonzero(foreseen) < allowed * gain.clamp_min(1)
    # A receiver's gain scales the noise in the empty entries too.
    floor = (power(sample) / usual).nanmedian(-1).values
    scaled = (gain.log().abs() > 1.2) & (copied | (floor.log() / gain.log() > 0.5))
    loud = (gain > GROSS) & ((sample.abs() * usual.sqrt()).sum(-1).square() > 0.6 * own * level)
    white = (missed.sqrt().mean(-1).square() > 0.6 * missed.mean(-1)) & (x.shape[-1] >= 16)
    spike = (missed.amax(-1) > 0.99 * size) & (size > GROSS * level)
    return turned | scaled | loud | white | spike | (gain < 1 / GROSS)
