"""The Doppler spectrum, delay profile and noise under which readings of a channel are likeliest.

The readings are ``A·X·Bᵀ + noise``. The columns of A and B are waves in time and in frequency, and
the variance of X is a Doppler spectrum times a delay profile.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.inference.evidence import Scores
from torchotfs.inference.kronecker import Factor, Kronecker

FIRST_NOISE, LEAST_NOISE = 0.05, 1e-9
"""Noise over the pilots' received power: where its fit starts, and what float64 still resolves."""


@torch.no_grad()
def fit(
    seen: Tensor, held: Tensor, waves: tuple[Tensor, ...], spectra: tuple[Tensor, ...], steps: int
) -> tuple[Factor, Factor, Tensor]:
    """The factors in time and in frequency, and the noise ``[...]``, by MacKay's rule.

    Args:
        seen: The readings, ``[..., times, frequencies]``.
        held: Their part in the bases of ``waves``, ``[..., 1, I, J]``. The rest is noise.
        waves: A and B in those bases.
        spectra: Where to start, ``[..., points]`` each. If there are none, they start flat.
        steps: Of the rule.
    """
    total, count = power(seen).sum((-2, -1)), seen.shape[-2:].numel()
    rest = (total - power(held).sum((-3, -2, -1))).clamp_min(0)
    level, spare = nonzero(total / count), count - held.shape[-2:].numel()
    noise = FIRST_NOISE * level
    if spectra and spare:
        noise = torch.maximum(rest / spare, LEAST_NOISE * level)
    spectra = spectra or tuple(
        level.sqrt().unsqueeze(-1).expand(*level.shape, w.shape[-1]) / w.shape[-1] for w in waves
    )
    time, frequency = map(Factor.of, waves, spectra)
    for _ in range(steps):
        model = Kronecker(held, time, frequency, noise)
        found, expected = model.noise_scores()
        scores = Scores(found + bool(spare) * rest / noise.square(), expected + spare / noise)
        noise = torch.maximum(noise * scores.ratio(), LEAST_NOISE * level)
        # Both axes step at once and their spectra multiply, so each takes half a step.
        time = Factor.of(waves[0], time.variances * model.row_scores().ratio().sqrt())
        frequency = Factor.of(waves[1], frequency.variances * model.column_scores().ratio().sqrt())
    return time, frequency, noise
