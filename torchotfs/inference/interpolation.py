"""A sum of tones at other times than those of its samples.

The D series share one spectrum: ``x(t) = Σ_j a_j·exp(j2π·f_j·t) + noise``, on a grid of
frequencies within half a cycle a step, with ``a_j ~ CN(0, γ_j)``. γ and the noise are learned by
MacKay's rule, and the result is the posterior mean.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, indices, nonzero, phasor
from torchotfs.inference.evidence import Scores

NEAREST = 64
"""Samples from which a value is drawn. The cost grows with their cube."""

OVERSAMPLING, MOST_TONES = 8, 1024
"""Tones for each that the samples resolve, and in all."""

STEPS = 16
"""Of MacKay's rule. More gain under 0.1 dB."""

LEAST_NOISE = 1e-7
"""Over the samples' power. It keeps the covariance invertible."""


def interpolated(x: Tensor, times: Tensor, wanted: Tensor) -> Tensor:
    """The noise-free series ``[W, D]`` at ``wanted`` ``[W]``, from ``x`` ``[S, D]`` at ``times``.

    Times are float64, in steps, and rise. The weights of the samples carry no gradient.
    """
    result = x.new_zeros(len(wanted), x.shape[1])
    place, last = torch.searchsorted(times, wanted), max(len(times) - NEAREST, 0)
    hop = NEAREST // 2
    starts = ((place - hop // 2) // hop * hop).clamp(0, last)
    for start in starts.unique().tolist():
        (some,), near = (starts == start).nonzero(as_tuple=True), slice(start, start + NEAREST)
        weights = _wiener(x[near].detach(), times[near] - times[start], wanted[some] - times[start])
        result = result.index_copy(0, some, weights.to(x.dtype) @ x[near])
    return result


def _wiener(x: Tensor, times: Tensor, wanted: Tensor) -> Tensor:
    """The weights ``[W, S]``."""
    x = x.to(torch.complex128)
    moments = x @ x.mH
    moments = moments / nonzero(moments.diagonal().real.mean())
    count = min(OVERSAMPLING * math.ceil(float(times[-1]) + 1), MOST_TONES)
    tones = (indices(range(count), x.device, torch.float64) - count // 2) / count
    atoms, identity = phasor(times.unsqueeze(-1) * tones), identity_like(moments)
    # Squares of the periodogram favour the peaks, so that the floor is left to the noise.
    spectrum = (atoms.conj() * (moments @ atoms)).real.sum(0).square()
    spectrum, noise = spectrum / nonzero(spectrum.sum()), spectrum.new_tensor(0.1)
    for step in range(STEPS + 1):
        inverse = torch.linalg.inv(atoms * spectrum @ atoms.mH + noise * identity)
        if step == STEPS:
            break
        seen = inverse @ moments @ inverse
        scores = ((atoms.conj() * (each @ atoms)).real.sum(0) for each in (seen, inverse))
        spectrum = spectrum * Scores(*scores).ratio().clamp_min(0)
        noise = (noise * Scores(seen.trace().real, inverse.trace().real).ratio()).clamp_min(
            LEAST_NOISE
        )
    return phasor(wanted.unsqueeze(-1) * tones) * spectrum @ atoms.mH @ inverse
