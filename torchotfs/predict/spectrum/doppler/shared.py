"""The one Doppler spectrum that suits all of a channel's series best.

A series is ``y = atoms · x + noise``, with white noise of unit variance and independent Gaussian
amplitudes x. Their variances are its spectrum.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.spectrum.whitening import OVERSAMPLING

STEPS, BLUR = 4, 1.0
"""Of the fixed-point rule, and the standard deviation of the smoothing in each, in atoms."""

REACHES, MOST_MOVES = (1.0, 0.5), 4
"""Atoms by which an edge of Clarke's spectrum moves at a time, and how often by each."""

HEDGE = 0.03
"""Share of Clarke's spectrum that is spread a little wider, since its edges are in doubt."""


def shared_spectrum(atoms: Tensor, series: Tensor) -> Tensor:
    """A free shape ``[J]`` with a sum of one, or Clarke's if that is nearly as likely.

    Args:
        atoms: Evenly spaced, ``[D, J]``.
        series: ``[G, D, copies]``, each of the G at a level of its own.
    """
    size = power(atoms).sum(0).mean()
    level = (power(series).sum(-2).mean(-1) - len(atoms)).clamp_min(1).unsqueeze(-1) / size
    count = atoms.shape[-1]
    shape = level.new_full((count,), 1 / count)
    kernel = smoothing(shape, BLUR)
    for _ in range(STEPS):
        precision, white, vectors, _ = _diagonalised(atoms, series, level, shape)
        seen = vectors.mH @ atoms
        found = (
            level.mT @ power((white * precision.unsqueeze(-1)).mH @ seen).sum(-2) / series.shape[-1]
        )
        expected = (level * precision).sum(0, keepdim=True) @ power(seen)
        shape = ((shape * found / nonzero(expected)) @ kernel)[0] + 1e-12 / count
        level, shape = level * shape.sum(), shape / shape.sum()
    free = _diagonalised(atoms, series, level, shape)[-1]

    passed = shape.cumsum(0)
    low, high = (float((passed < share).sum()) for share in (0.02, 0.98))
    # The free shape gains about this much by chance.
    handicap = 0.6 * ((high - low) / OVERSAMPLING + 4)

    def evidence(low: float, high: float) -> float:
        return float(_diagonalised(atoms, series, level, _clarke(shape, low, high))[-1])

    best = evidence(low, high)
    for reach in REACHES if best > free - 10 * handicap - 20 * len(series) else ():
        best, low = _climbed(partial(evidence, high=high), best, low, reach)
        best, high = _climbed(partial(evidence, low), best, high, -reach)
    doubt = min((high - low) / 10, 1)
    clarke = _clarke(shape, low, high).lerp(_clarke(shape, low - doubt, high + doubt), HEDGE)
    return shape.lerp(clarke, torch.sigmoid((best + handicap - free) / 2))


def _climbed(
    evidence: Callable[[float], float], best: float, edge: float, step: float
) -> tuple[float, float]:
    """The ``best`` evidence and its ``edge``, after steps one way or else the other."""
    for way in step, -step:
        start = edge
        for _ in range(MOST_MOVES):
            if (value := evidence(edge + way)) <= best:
                break
            best, edge = value, edge + way
        if edge != start:
            break
    return best, edge


def _diagonalised(
    atoms: Tensor, series: Tensor, level: Tensor, shape: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Precisions ``[G, D]`` and series in the shape's eigenvectors, those, and the evidence."""
    values, vectors = torch.linalg.eigh((atoms * shape) @ atoms.mH)
    precision, white = 1 / (level * values.clamp_min(0) + 1), vectors.mH @ _like(series, atoms)
    evidence = series.shape[-1] * precision.log() - power(white).sum(-1) * precision
    return precision, white, vectors, evidence.sum()


def _like(series: Tensor, atoms: Tensor) -> Tensor:
    """Beside real atoms, which are four times as cheap, a series is two real ones."""
    return series if atoms.is_complex() else torch.cat([series.real, series.imag], -1)


def _clarke(like: Tensor, low: float, high: float) -> Tensor:
    """The spectrum of scatterers all round, between two places counted in atoms."""
    borders = torch.arange(len(like) + 1, dtype=like.dtype, device=like.device) - 0.5
    place = (2 * borders - low - high) / max(high - low, 0.5)
    return place.clamp(-1, 1).asin().diff() / math.pi + 1e-12 / len(like)


def smoothing(like: Tensor, deviation: float) -> Tensor:
    """Smooths the last axis of ``like`` from the right, and keeps its sum."""
    place = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
    kernel = ((place[:, None] - place) / deviation).square().div(-2).clamp_min(-60).exp()
    return kernel / kernel.sum(-1, keepdim=True)
