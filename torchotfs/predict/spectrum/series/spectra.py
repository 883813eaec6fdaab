"""The spectra of many series, pooled as far as their evidence asks.

All series start with one spectrum, each at its own level. The strong ones then try descriptions
that are ever freer. Freedom always raises the evidence, even of series without structure, so a
description gets weight only where it gains more than it would from such series.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.predict.spectrum.series.lags import Lags


class Stage(NamedTuple):
    """A description, and how it is fitted.

    Attributes:
        pooled: The series of a group take their steps together.
        steps: Of the fixed-point rule.
        blur: Standard deviation, in resolution cells, over which each step is smoothed.
        chance: The gain, in nats per degree of freedom, at which it has half the weight.
        doubt: The further gain that multiplies its odds by e.
    """

    pooled: bool
    steps: int
    blur: float
    chance: float
    doubt: float

    def weight(self, rate: Tensor) -> Tensor:
        """Its share of the result, given its gain per degree of freedom."""
        return ((rate - self.chance) / self.doubt).sigmoid()


SHARED = Stage(True, 4, 1.0, 0.55, 0.05), Stage(True, 10, 0.0, 1.8, 0.12)
"""One spectrum for all series: a smooth one, then one with lines."""


class Manner(NamedTuple):
    """How the strong series get spectra of their own.

    Attributes:
        stages: Ever freer descriptions, of each group or each series.
        flattery: Half the share by which a prediction's error then passes the posterior's own.
        drift: As much more, per span of the frames ahead.
    """

    stages: tuple[Stage, ...]
    flattery: float
    drift: float = 0.0


SHARP = Manner((Stage(True, 4, 0.0, 1.2, 0.1), Stage(False, 2, 0.0, 1.45, 0.12)), 0.25)

SMOOTH = Manner(
    (
        Stage(True, 4, 0.55, 0.4, 0.08),
        Stage(False, 3, 0.55, 0.5, 0.08),
        Stage(True, 4, 0.0, 1.55, 0.08),
    ),
    0.45,
    2.0,
)
"""For taps in time. A delay's Doppler taps are no independent witnesses, as antennas are, and
would agree on lines that are not there. So lines come last, and must gain more."""

HASTE = 1.3
"""Power to which each step is raised. The plain rule is slow to empty a band."""

STRONG = 1.0
"""Energy, in units of its noise's, from which a series may have a spectrum of its own."""

BUDGET = 2**19
"""Entries of the covariances, or of the spectra, of all the strong series."""

STATIC = 30.0
"""Head start of zero Doppler. Without it, a still room's drift is carried on as a trend."""

TINY = 1e-12
"""Keeps empty atoms alive, and their steps finite."""


class Shared(NamedTuple):
    """One spectrum for G series.

    Attributes:
        shape: With a sum of one, ``[J]``.
        level: Each series' power, ``[G]``.
        vectors: Eigenvectors of the shape's covariance, ``[F, F]``.
        precision: Of each series along them, ``[G, F]``.
        evidence: Log-likelihood of each, up to a constant, ``[G]``.
    """

    shape: Tensor
    level: Tensor
    vectors: Tensor
    precision: Tensor
    evidence: Tensor


def shared_spectrum(lags: Lags, series: Tensor) -> Shared:
    """Of whitened ``series`` ``[G, F]``."""
    length, gain = series.shape[-1], lags.root.pow(-2).sum()
    level = (power(series).sum(-1) - length).clamp_min(length**0.5 / 2) / gain
    best = _levelled(lags, series, level.new_full((lags.size,), 1 / lags.size), level)
    trial = _levelled(lags, series, _start(lags), level)
    for stage in SHARED:
        for _ in range(stage.steps):
            shape, level, vectors, precision, _ = trial
            weights = (series @ vectors.conj()) * (precision * level.sqrt().unsqueeze(-1))
            moments = torch.stack([weights.mT @ weights.conj(), (level @ precision).diag() + 0j])
            found, expected = shape * lags.of_matrices(vectors @ moments @ vectors.mH)
            shape = shape * _step(lags, found, expected, stage.blur)
            shape = shape + TINY * shape.mean()
            trial = _levelled(lags, series, shape / shape.sum(), level * shape.sum())
        rate = (trial.evidence - best.evidence).sum() / _freedom(lags, expected)
        weight = stage.weight(rate / _repeats(series, best.vectors, best.precision))
        best = _levelled(
            lags, series, *(a.lerp(b, weight) for a, b in zip(best[:2], trial[:2], strict=True))
        )
    return best


def _start(lags: Lags) -> Tensor:
    """Flat in delay. In Doppler, a flat part, one that wanders slowly, and a static one."""
    dopplers, delays = lags.shape
    place = indices(range(dopplers), lags.root.device, lags.root.dtype)
    wander = 1 / (place.minimum(dopplers - place).square() + 1)
    shape = 1 / dopplers + wander / wander.sum() + STATIC * (place == 0)
    return (shape / shape.sum() / delays).repeat_interleave(delays)


def _levelled(lags: Lags, series: Tensor, shape: Tensor, level: Tensor) -> Shared:
    """The ``shape``, with the levels moved one step towards their likeliest."""
    values, vectors = torch.linalg.eigh(lags.covariance(shape))
    values, energy = values.clamp_min(0), power(series @ vectors.conj())
    precision = 1 / (level.unsqueeze(-1) * values + 1)
    level = level * ((energy * precision.square()) @ values) / (precision @ values)
    precision = 1 / (level.unsqueeze(-1) * values + 1)
    return Shared(shape, level, vectors, precision, (precision.log() - energy * precision).sum(-1))


def _repeats(series: Tensor, vectors: Tensor, precision: Tensor) -> Tensor:
    """How many times over ``[..., G, F]`` tell one story, which multiplies any gain by chance."""
    white, weight = series @ vectors.conj() * precision.sqrt(), 1 - precision.mean(-1)
    white = white * (weight / nonzero(power(white).sum(-1))).sqrt().unsqueeze(-1)
    overlaps = white.mH @ white if white.shape[-2] > white.shape[-1] else white @ white.mH
    alone = weight.square().sum(-1)
    by_chance = (weight.sum(-1).square() - alone) / series.shape[-1]
    return ((power(overlaps).sum((-2, -1)) - by_chance) / nonzero(alone)).clamp_min(1)


def strong_series(lags: Lags, shared: Shared) -> Tensor:
    """Indices of those that are worth a spectrum of their own."""
    length = len(lags.frames)
    count = int((shared.level * lags.root.pow(-2).mean() > STRONG).sum())
    most = max(BUDGET // max(length**2, lags.size), 1)
    return shared.level.topk(min(max(count, 1), most)).indices


def own_spectra(
    lags: Lags, series: Tensor, shared: Shared, strong: Tensor, manner: Manner
) -> tuple[Tensor, Tensor]:
    """Of the ``strong`` among ``series`` ``[groups, members, F]``.

    Returns:
        Spectra ``[G, J]``, and the inverses ``[G, F, F]`` of their covariances.
    """
    group = strong // series.shape[1]
    repeats = _repeats(series, shared.vectors, shared.precision.view_as(series))[group]
    series, group = series.flatten(0, 1)[strong], group.unique(return_inverse=True)[1]
    best = trial = shared.level[strong, None] * shared.shape
    inverse, weights, before = _solved(lags, series, trial)
    for stage in manner.stages:
        member = group if stage.pooled else indices(range(len(group)), group.device)

        def pooled(x: Tensor, member: Tensor = member) -> Tensor:
            return x.new_zeros(int(member.max()) + 1, *x.shape[1:]).index_add(0, member, x)[member]

        for _ in range(stage.steps):
            found, expected = trial * lags.of_vectors(weights), trial * lags.of_matrices(inverse)
            expected = pooled(expected)
            trial = trial * _step(lags, pooled(found), expected, stage.blur)
            inverse, weights, evidence = _solved(lags, series, trial)
        gain, freedom = pooled(evidence - before), _freedom(lags, expected)
        gain = gain / repeats if stage.pooled else gain
        # In a plane, a line has two places to choose, and gains twice as much by chance.
        gain = gain / (lags.span > 1).sum().clamp_min(1)
        # Series of one channel are of one kind, and one alone is a poor judge.
        weight = stage.weight((gain / freedom + gain.sum() / freedom.sum()) / 2)
        best, before = best.lerp(trial, weight.unsqueeze(-1)), before.lerp(evidence, weight)
    return best, _solved(lags, series, best)[0]


def _solved(lags: Lags, series: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Inverse covariances, the series times those, and the evidence."""
    covariance = lags.covariance(spectra)
    covariance.diagonal(dim1=-2, dim2=-1).add_(1)
    factor = torch.linalg.cholesky(covariance)
    inverse = torch.cholesky_inverse(factor)
    weights = (inverse @ series.unsqueeze(-1)).squeeze(-1)
    volume = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    return inverse, weights, -(series.conj() * weights).real.sum(-1) - volume


def _step(lags: Lags, found: Tensor, expected: Tensor, blur: float) -> Tensor:
    """MacKay's factor on a spectrum. Smoothing the step, not the spectrum, keeps edges sharp."""
    ratio = (lags.smoothed(found, blur) + TINY) / (lags.smoothed(expected, blur) + TINY)
    return ratio.pow(HASTE).clamp(1e-3, 1e3)


def _freedom(lags: Lags, expected: Tensor) -> Tensor:
    """Resolution cells in which a spectrum ``[..., J]`` rises above the noise, and one more."""
    return lags.smoothed(expected, 0.5).clamp_max(1 / lags.cell).sum(-1) + 1
