"""The one Doppler spectrum that suits all of a channel's series best.

The model is that of ``inference.shared``, and its atoms are a grid of Dopplers. The shape is free,
or Clarke's ``1/√((ν − low)·(high − ν))``, which scatterers all round give.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, power
from torchotfs.inference.evidence import TINY
from torchotfs.inference.kronecker import real_copies
from torchotfs.inference.shared import SharedSpectrum
from torchotfs.predict.spectrum.whitening import OVERSAMPLING

STEPS, BLUR = 4, 0.25
"""Of MacKay's rule, and the standard deviation of the smoothing in each, in resolution cells."""

REACHES, MOST_MOVES = (1.0, 0.5), 4
"""Atoms by which an edge of Clarke's spectrum moves at a time, and how often by each."""

HEDGE = 0.03
"""Share of Clarke's spectrum that is spread a little wider, since its edges are uncertain."""


def smoothed(spectrum: Tensor, deviation: float) -> Tensor:
    """``[..., J]`` blurred by a Gaussian of so many resolution cells. It keeps its sum."""
    cells = indices(range(spectrum.shape[-1]), spectrum.device, spectrum.dtype) / OVERSAMPLING
    exponent = ((cells[:, None] - cells) / deviation).square().div(-2)
    return spectrum @ exponent.clamp_min(-60).softmax(-1)


class _Dopplers(NamedTuple):
    """The ``Dictionary`` of ``atoms`` ``[D, J]``."""

    atoms: Tensor

    def covariance(self, spectrum: Tensor) -> Tensor:
        return self.atoms * spectrum @ self.atoms.mH

    def of_matrices(self, matrices: Tensor) -> Tensor:
        return (matrices @ self.atoms * self.atoms.conj()).real.sum(-2).clamp_min(0)


def shared_spectrum(atoms: Tensor, series: Tensor) -> Tensor:
    """A free shape ``[J]`` with a sum of one, or Clarke's if that is nearly as likely.

    Args:
        atoms: Evenly spaced, ``[D, J]``.
        series: ``[copies, G, D]``, each of the G at a level of its own.
    """
    level = (power(series).sum(-1).mean(0) - len(atoms)).clamp_min(1) / power(atoms).sum(0).mean()
    flat = level.new_full(atoms.shape[1:], 1 / atoms.shape[1])
    series = series if atoms.is_complex() else real_copies(series)
    free = SharedSpectrum(_Dopplers(atoms), series, flat, level, fit_levels=False)
    for _ in range(STEPS):
        free = free.reshaped(smoothed(free.shape * free.scores().ratio(), BLUR))
    low, high = (float((free.shape.cumsum(0) < share).sum()) for share in (0.02, 0.98))
    by_chance = 0.6 * ((high - low) / OVERSAMPLING + 4)

    def lead(low: float, high: float) -> float:
        """Of Clarke's evidence over the free shape's."""
        return float(free.under(_clarke(flat, low, high), free.level).evidence - free.evidence)

    best = lead(low, high)
    for reach in REACHES if best > -10 * by_chance - 20 * len(level) else ():
        best, low = _climbed(partial(lead, high=high), best, low, reach)
        best, high = _climbed(partial(lead, low), best, high, -reach)
    margin = min((high - low) / 10, 1)
    clarke = _clarke(flat, low, high).lerp(_clarke(flat, low - margin, high + margin), HEDGE)
    return free.shape.lerp(clarke, flat.new_tensor((best + by_chance) / 2).sigmoid())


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


def _clarke(like: Tensor, low: float, high: float) -> Tensor:
    """Clarke's spectrum between two places counted in atoms."""
    borders = torch.arange(len(like) + 1, dtype=like.dtype, device=like.device) - 0.5
    place = (2 * borders - low - high) / max(high - low, 0.5)
    return place.clamp(-1, 1).asin().diff() / math.pi + TINY / len(like)
