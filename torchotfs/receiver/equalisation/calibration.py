"""The error variance that a frame's own equalised symbols show."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchotfs._support import kernels
from torchotfs._support.numerics import in_chunks, indices, nonzero

EVIDENCE = 4.0
"""Nats by which a larger variance must explain the symbols better: three sigma."""

SAMPLES = 1024
"""Symbols that are looked at. More would cost time and gain under 0.2 dB."""

STEPS = 16
"""Variances that are tried, evenly in dB from the stated one to that of a useless frame."""

SCALES_DB, SCALE_SAMPLES = range(-2, 12), 768
"""What ``rescale`` tries, and on how many symbols. Statistics fitted to few pilots flatter."""


class Alphabet(Protocol):
    """What is needed of a square ``QAM``."""

    bits_per_symbol: int

    def levels(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The amplitudes that either axis takes."""


def calibrate(symbols: Tensor, error_var: Tensor, qam: Alphabet | None) -> tuple[Tensor, Tensor]:
    """Raise a stated variance where the symbols are clearly more scattered than it says.

    Wrong taps scatter the symbols and shrink them, and not every predictor knows its error.
    This fits both by maximum likelihood over the constellation. It needs no sent bits.

    Args:
        symbols: Equalised, complex ``[..., S]``.
        error_var: As stated, ``[..., 1]`` or ``[..., S]``. One factor raises all of a frame's.
        qam: The constellation. Nothing is changed without one, or for BPSK.

    Returns:
        The symbols and their variance, unchanged where they agree.
    """
    if qam is None or qam.bits_per_symbol == 1:
        return symbols, error_var
    with torch.no_grad():
        levels = qam.levels(error_var.dtype, error_var.device)
        parts = torch.view_as_real(symbols[..., :: math.ceil(symbols.shape[-1] / SAMPLES)])
        parts = parts.flatten(-2).unsqueeze(-2)
        step = indices(range(STEPS), parts.device, parts.dtype) / (STEPS - 1)
        stated = error_var.mean(-1, keepdim=True).clamp(1e-9, 1e9)
        variance = stated * (2 + 2 / stated) ** step
        # Each candidate keeps the measured power, so that only the shape of the cloud decides.
        gain = (nonzero(2 * parts.square().mean(-1)) / (1 + variance)).sqrt()
        likelihood = _log_likelihood(parts[..., 0, :], parts.new_ones(1), levels, gain, variance)
        likelihood -= parts.shape[-1] * (gain * variance.sqrt()).log()
        likelihood[..., 0] += EVIDENCE
        best = likelihood.argmax(-1, keepdim=True)
        gain = gain.gather(-1, best).where(best > 0, 1)
        factor = (variance / stated).gather(-1, best)
    return symbols / gain, error_var * factor


def rescale(symbols: Tensor, error_var: Tensor, qam: Alphabet | None) -> Tensor:
    """Variances ``[..., S]`` that differ by symbol, times the likeliest factor for each frame."""
    if qam is None or qam.bits_per_symbol == 1:
        return error_var
    with torch.no_grad():
        levels = qam.levels(error_var.dtype, error_var.device)
        scales = 10 ** (indices(SCALES_DB, levels.device, levels.dtype) / 10)
        parts = torch.view_as_real(symbols[..., :SCALE_SAMPLES]).flatten(-2)
        weight = 1 / error_var[..., :SCALE_SAMPLES].repeat_interleave(2, -1)
        likelihood = _log_likelihood(parts, weight, levels, torch.ones_like(scales), scales)
        likelihood = likelihood / parts.shape[-1] - scales.log() / 2
    return error_var * scales[likelihood.argmax(-1, keepdim=True)]


def _is_even(levels: Tensor) -> bool:
    """Whether they are evenly spaced about zero, as those of the standard are."""
    even = torch.linspace(-1, 1, len(levels), dtype=levels.dtype, device=levels.device)
    return torch.allclose(levels.sort().values, even * levels.max(), atol=1e-6)


def _log_likelihood(
    parts: Tensor, weight: Tensor, levels: Tensor, gain: Tensor, variance: Tensor
) -> Tensor:
    """``Σ log Σ exp(−weight·(part/gain − level)² / variance)`` over the parts and the levels.

    ``parts`` and ``weight`` are ``[..., S]``. The candidates and the result are ``[..., C]``.
    """
    if not (kernels.usable(parts, weight, gain, variance) and _is_even(levels)):
        scaled = (parts.unsqueeze(-2) / gain.unsqueeze(-1)).unsqueeze(-2)
        distance = (scaled - levels[:, None]).square() * weight[..., None, None, :]
        return (distance / -variance[..., None, None]).logsumexp(-2).sum(-1)
    from torchotfs.receiver.equalisation.calibration_kernel import likelihood

    def compiled(parts: Tensor, weight: Tensor, gain: Tensor, variance: Tensor) -> tuple[Tensor]:
        # Only the best candidate matters, and at this scale single precision finds it.
        unit, out = gain[:, :1], gain.new_empty(gain.shape, dtype=torch.float64)
        spacing = (levels.max() - levels.min()) / (len(levels) - 1)
        trials = torch.stack([gain / unit * spacing, variance / spacing**2], 1)
        inputs = [x.float().contiguous() for x in (parts / unit, weight.expand_as(parts))]
        likelihood(len(out), *inputs, len(levels), trials.float(), out, grain=4)
        return (out.to(gain.dtype),)

    return in_chunks(compiled, 2**10, (parts, 1), (weight, 1), (gain, 1), (variance, 1))[0]
