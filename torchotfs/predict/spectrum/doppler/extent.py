"""The least and largest Doppler that estimates ``[S, F, K, L]`` with white noise show, in bins."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, indices, phasor, power
from torchotfs.inference.evidence import fit_variances
from torchotfs.predict.geometry import Geometry

MARGIN = 0.25
"""Bins of Doppler that are allowed for past those which the estimates show."""

BEYOND, MOST_STRAYS = 0.75, 3
"""Bins past the margin in which stray paths are sought, and how many."""

STRAY = 30.0
"""A stray path's energy in one delay tap, over the noise. Chance gives about 10."""


def within_frames(geometry: Geometry, weighted: Tensor) -> tuple[float, float]:
    """From the spectrum of x in each frame's Doppler taps, which are ``pulse·x + noise``."""
    rows, window = weighted.flatten(0, 2), geometry.doppler
    moments, count = (rows.mT @ rows.conj()).real / len(rows), len(rows)
    places = indices(range(8 * window[0], 8 * window[-1] + 1), rows.device).double() / 8
    taps = geometry.profiles(places[:1], places)[1]
    share = fit_variances(taps.mT, moments, ((taps @ moments) * taps).sum(-1) / 8, 24)
    least = max(6 / math.sqrt(count), 1e-6 * float(share.sum()))
    inner = (share.cumsum(0) > least) & (share.flip(0).cumsum(0).flip(0) > least)
    inside = places[inner] if inner.any() else places[share.argmax(), None]
    return float(inside[0]), float(inside[-1])


def across_frames(
    geometry: Geometry, weighted: Tensor, time: Tensor, limits: tuple[float, float]
) -> tuple[float, float]:
    """``limits``, widened to the faint paths that only their turn from frame to frame shows.

    A spectrum would explain such a path by huge powers at its edge, which cancel in the frames and
    nowhere else.

    Args:
        geometry: Of the estimates.
        weighted: The frames at one frequency.
        time: Of each, in units of T, ``[F]``.
        limits: From ``within_frames``.
    """
    (low, high), step = limits, 0.5 / max(float(time.max() - time.min()) + 1, 4)
    reach = MARGIN + BEYOND
    places = torch.arange(low - reach, high + reach, step, dtype=time.dtype, device=time.device)
    taps, turns = geometry.profiles(places[:1], places)[1], phasor(time.unsqueeze(-1) * places)
    gram = (turns.mH @ turns) * (taps @ taps.mT)
    match = torch.einsum("sfkj,fj->jsk", weighted @ taps.mT.to(weighted.dtype), turns.conj())
    match, ridge = match.flatten(1), len(time) / (float(power(weighted).sum()) + 1)
    for _ in range(MOST_STRAYS):
        inside = (places >= low - MARGIN) & (places <= high + MARGIN)
        inner, cross = gram[inside][:, inside], gram[inside][:, ~inside]
        factor = torch.linalg.cholesky(inner + max(ridge, 1e-9) * identity_like(inner))
        both = torch.cat([cross, match[inside]], 1)
        both = torch.linalg.solve_triangular(factor, both, upper=False)
        cross, taken = both.split([cross.shape[1], match.shape[1]], 1)
        size = gram.diagonal().real[~inside]
        free = torch.maximum(size - power(cross).sum(0), 0.2 * size).clamp_min(1e-3)
        energy = power(match[~inside] - cross.mH @ taken).amax(-1) / free
        if not (energy > STRAY).any():
            break
        stray = float(places[~inside][energy.argmax()])
        low, high = min(low, stray), max(high, stray)
    return low, high
