"""Doppler spectra learned from series, as finely as their evidence allows.

A series is ``y = atoms · x + noise``, with white noise of unit variance and independent Gaussian
amplitudes x. Their variances are its spectrum. Four descriptions are tried in turn, each freer
than the last: Clarke's spectrum, any smooth one that all series share, a smooth one of each
series' own, and lines. Freedom always raises the evidence, even of a series without structure.
So each description gets weight only where it gains more than it would from such a series.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power

OVERSAMPLING = 4
"""Atoms per resolution cell of the series."""


class Stage(NamedTuple):
    """A description, and how it is fitted.

    Attributes:
        steps: Of the fixed-point rule.
        blur: Standard deviation of the smoothing in each, in atoms.
        chance: The gain, in nats per degree of freedom, at which it has half the weight.
        doubt: The further gain that multiplies its odds by e.
    """

    steps: int
    blur: float
    chance: float
    doubt: float


SHARED, SMOOTH, LINES = Stage(4, 1.0, 0, 0), Stage(3, 4.0, 0.4, 0.1), Stage(5, 0.35, 1.1, 0.15)


class Fit(NamedTuple):
    """What a spectrum makes of G series.

    Attributes:
        found: Each atom's energy in the whitened series, ``[G, J]``.
        expected: The same, were the spectrum true.
        evidence: Log-likelihood, up to a constant, ``[G]``.
    """

    found: Tensor
    expected: Tensor
    evidence: Tensor


class Spectra(NamedTuple):
    """The result for G series.

    Attributes:
        own: Variances ``[G, J]``.
        shared: The spectrum that all would share, with a sum of one, ``[J]``.
        sharpness: The weight that lines have got, ``[G]``.
        flattery: Nats by which fitting the spectra has raised their evidence by chance.
    """

    own: Tensor
    shared: Tensor
    sharpness: Tensor
    flattery: Tensor


def assess(atoms: Tensor, series: Tensor, spectrum: Tensor) -> Fit:
    """Of ``spectrum`` ``[G, J]``, for ``atoms`` ``[D, J]`` and ``series`` ``[G, D, copies]``."""
    covariance = (atoms * spectrum.unsqueeze(-2)) @ atoms.mH
    covariance.diagonal(dim1=-2, dim2=-1).add_(1)
    factor, copies, series = (
        torch.linalg.cholesky(covariance),
        series.shape[-1],
        _like(series, atoms),
    )
    both = torch.cat([series, atoms.expand(len(series), -1, -1)], -1)
    both = torch.linalg.solve_triangular(factor, both, upper=False)
    white, seen = both.split([series.shape[-1], atoms.shape[-1]], -1)
    volume = 2 * copies * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    found, expected = power(white.mH @ seen).sum(-2), copies * power(seen).sum(-2)
    return Fit(found, expected, -power(white).sum((-2, -1)) - volume)


def learn_spectra(atoms: Tensor, series: Tensor) -> Spectra:
    """The spectra of ``series`` ``[G, D, copies]``, on evenly spaced ``atoms`` ``[D, J]``."""
    copies, size = series.shape[-1], power(atoms).sum(0).mean()
    level = (power(series).sum(-2).mean(-1) - len(atoms)).clamp_min(1).unsqueeze(-1) / size
    shared = _shared(atoms, series, level)
    spectrum, start = level * shared, level * shared
    fit, flattery = assess(atoms, series, spectrum), level.new_zeros(len(series))
    before = fit.evidence
    for stage in (SMOOTH, LINES):
        before, kernel = torch.maximum(before, fit.evidence), _kernel(spectrum, stage.blur)
        for _ in range(stage.steps):
            if stage is LINES:
                start = (start * fit.found / nonzero(fit.expected)) @ kernel
            else:  # Smoothing the step, not the spectrum, keeps a band's edges sharp.
                start = (
                    start * (start * fit.found @ kernel) / nonzero(start * fit.expected @ kernel)
                )
            fit = assess(atoms, series, start)
        gain, freedom = fit.evidence - before, (start * fit.expected).sum(-1) / copies + 1
        # Series of one channel are of one kind, and one alone is a poor judge.
        rate = (gain / freedom + gain.sum() / freedom.sum()) / 2
        weight = ((rate - stage.chance) / stage.doubt).sigmoid()
        spectrum = torch.lerp(spectrum, start, weight.unsqueeze(-1))
        flattery += weight * stage.chance * freedom
    return Spectra(spectrum, shared, weight, flattery.sum())


def _shared(atoms: Tensor, series: Tensor, level: Tensor) -> Tensor:
    """One shape ``[J]`` for all series: a free one, or Clarke's if that is nearly as likely."""
    count = atoms.shape[-1]
    shape, kernel = (
        level.new_full((count,), 1 / count),
        _kernel(level.new_empty(count), SHARED.blur),
    )
    for _ in range(SHARED.steps):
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
    edges = [float((passed < share).sum()) for share in (0.02, 0.98)]
    # The free shape gains about this much by chance.
    handicap = 0.6 * ((edges[1] - edges[0]) / OVERSAMPLING + 4)

    def evidence(low: float, high: float) -> float:
        return float(_diagonalised(atoms, series, level, _clarke(shape, low, high))[-1])

    best = evidence(*edges)
    for reach in (1.0, 0.5) if best > free - 10 * handicap - 20 * series.shape[0] else ():
        for side in range(2):
            tried = [
                [x + way * reach * (i == side) for i, x in enumerate(edges)] for way in (-1, 1)
            ]
            best, edges = max([(best, edges), *((evidence(*each), each) for each in tried)])
    weight = torch.sigmoid((best + handicap - free) / 2)
    return torch.lerp(shape, _clarke(shape, *edges), weight)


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


def _kernel(like: Tensor, deviation: float) -> Tensor:
    """Smooths the last axis of ``like`` from the right, and keeps its sum."""
    place = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
    kernel = ((place[:, None] - place) / deviation).square().div(-2).clamp_min(-60).exp()
    return kernel / kernel.sum(-1, keepdim=True)
