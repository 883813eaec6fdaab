"""The spectra of many series, pooled as far as their evidence asks.

Series g is ``y_g = A·x_g + n``, with ``x_g ~ CN(0, diag(spectrum_g))``, the atoms of ``Lags`` and
white noise. All series start with one spectrum, each at its own level. The strong ones then try
models that are ever freer. Freedom always raises the evidence, even of series without structure, so
a model gets weight only where it gains more than it would from such series.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import in_chunks, indices, nonzero, power
from torchotfs.inference.evidence import Scores
from torchotfs.inference.gaussian import solve
from torchotfs.inference.shared import SharedSpectrum
from torchotfs.predict.spectrum.series.lags import Lags


class Stage(NamedTuple):
    """A model of the spectra, and how it is fitted.

    Attributes:
        pooled: The series of a group take their steps together.
        steps: Of MacKay's rule.
        blur: Standard deviation, in resolution cells, over which each step is smoothed.
        chance: The gain, in nats per degree of freedom, at which it has half the weight.
        width: The further gain that multiplies its odds by e.
    """

    pooled: bool
    steps: int
    blur: float
    chance: float
    width: float

    def step(self, lags: Lags, scores: Scores) -> Tensor:
        """The factor on a spectrum, from its ``scores`` times itself."""
        return scores.pooled(1, partial(lags.smoothed, deviation=self.blur)).over_relaxed()

    def weight(self, rate: Tensor) -> Tensor:
        """Its share of the result, given its gain per degree of freedom."""
        return ((rate - self.chance) / self.width).sigmoid()


SHARED = Stage(True, 4, 1.0, 0.55, 0.05), Stage(True, 10, 0.0, 1.8, 0.12)
"""One spectrum for all series: a smooth one, then one with lines."""


class Schedule(NamedTuple):
    """How the strong series get spectra of their own.

    Attributes:
        stages: Ever freer models, of each group or each series.
        optimism: Of the spectra that result, as ``shrinkage`` takes it.
        drift: As much more, per span of the frames ahead.
    """

    stages: tuple[Stage, ...]
    optimism: float
    drift: float = 0.0


SHARP = Schedule((Stage(True, 4, 0.0, 1.2, 0.1), Stage(False, 2, 0.0, 1.45, 0.12)), 0.25)

SMOOTH = Schedule(
    (
        Stage(True, 4, 0.55, 0.4, 0.08),
        Stage(False, 3, 0.55, 0.5, 0.08),
        Stage(True, 4, 0.0, 1.55, 0.08),
    ),
    0.45,
    2.0,
)
"""For taps in time. A delay's Doppler taps are not independent, as antennas are, and
would agree on lines that are not there. So lines come last, and must gain more."""

STRONG = 1.0
"""Energy, in units of its noise's, from which a series may have a spectrum of its own."""

BUDGET = 2**19
"""Entries of the covariances, or of the spectra, of all the strong series."""

MOST_SERIES, LEVEL_STEPS = 2**13, 8
"""The strongest, from which the shared spectrum is learned, and steps of the others' levels."""

STATIC = 30.0
"""Head start of zero Doppler. Without it, a still room's drift is carried on as a trend."""


def shared_spectrum(lags: Lags, series: Tensor) -> SharedSpectrum:
    """Of whitened ``series`` ``[G, F]``."""
    length, gain = series.shape[-1], lags.root.pow(-2).sum()
    level = (power(series).sum(-1) - length).clamp_min(length**0.5 / 2) / gain
    if len(series) <= MOST_SERIES:
        return _learned(lags, series, level)
    strongest = level.topk(MOST_SERIES).indices
    learned = _learned(lags, series[strongest], level[strongest])
    values = torch.linalg.eigvalsh(lags.covariance(learned.shape)).clamp_min(0)

    def fitted(series: Tensor, level: Tensor) -> tuple[Tensor]:
        energy = power(series @ learned.vectors.conj())
        for _ in range(LEVEL_STEPS):
            precision = 1 / (level.unsqueeze(-1) * values + 1)
            level = level * Scores(energy * precision.square() @ values, precision @ values).ratio()
        return (level,)

    (level,) = in_chunks(fitted, MOST_SERIES // 8, (series, 1), (level, 0))
    level = level.index_copy(0, strongest, learned.level)
    return SharedSpectrum(lags, series[None], learned.shape, level, fit_levels=False)


def _learned(lags: Lags, series: Tensor, level: Tensor) -> SharedSpectrum:
    flat = level.new_full((lags.size,), 1 / lags.size)
    best = SharedSpectrum(lags, series[None], flat, level, fit_levels=True)
    trial = best.under(_start(lags), level)
    for stage in SHARED:
        for _ in range(stage.steps):
            scores = Scores(*(trial.shape * x for x in trial.scores()))
            trial = trial.reshaped(trial.shape * stage.step(lags, scores))
        freedom = _freedom(lags, scores.expected)
        repeats = _repeats(best.weights[0], best.precision)
        weight = stage.weight((trial.evidence - best.evidence) / freedom / repeats)
        best = best.under(
            best.shape.lerp(trial.shape, weight), best.level.lerp(trial.level, weight)
        )
    return best


def _start(lags: Lags) -> Tensor:
    """Flat in delay. In Doppler, a flat part, one that wanders slowly, and a static one."""
    dopplers, delays = lags.shape
    place = indices(range(dopplers), lags.root.device, lags.root.dtype)
    wander = 1 / (place.minimum(dopplers - place).square() + 1)
    shape = 1 / dopplers + wander / wander.sum() + STATIC * (place == 0)
    return (shape / shape.sum() / delays).repeat_interleave(delays)


def _repeats(weights: Tensor, precision: Tensor) -> Tensor:
    """How many of the series ``[..., G, F]`` are alike, which multiplies any gain by chance."""
    white, weight = weights / precision.sqrt(), 1 - precision.mean(-1)
    white = white * (weight / nonzero(power(white).sum(-1))).sqrt().unsqueeze(-1)
    overlaps = white.mH @ white if white.shape[-2] > white.shape[-1] else white @ white.mH
    alone = weight.square().sum(-1)
    by_chance = (weight.sum(-1).square() - alone) / white.shape[-1]
    return ((power(overlaps).sum((-2, -1)) - by_chance) / nonzero(alone)).clamp_min(1)


def strong_series(lags: Lags, shared: SharedSpectrum) -> Tensor:
    """Indices of those that are worth a spectrum of their own."""
    length = len(lags.frames)
    count = int((shared.level * lags.root.pow(-2).mean() > STRONG).sum())
    most = max(BUDGET // max(length**2, lags.size), 1)
    return shared.level.topk(min(max(count, 1), most)).indices


def own_spectra(
    lags: Lags, series: Tensor, shared: SharedSpectrum, strong: Tensor, schedule: Schedule
) -> tuple[Tensor, Tensor]:
    """Of the ``strong`` among ``series`` ``[groups, members, F]``.

    Returns:
        Spectra ``[G, J]``, and the inverses ``[G, F, F]`` of their covariances.
    """
    groups, group = (strong // series.shape[1]).unique(return_inverse=True)
    members = (x.view_as(series)[groups] for x in (shared.weights, shared.precision))
    series, repeats = series.flatten(0, 1)[strong], _repeats(*members)[group]
    best = trial = shared.level[strong, None] * shared.shape
    fit = solve(lags.covariance(trial), series)
    before = fit.evidence
    for stage in schedule.stages:
        pool = partial(_group_sums, group) if stage.pooled else torch.clone
        for _ in range(stage.steps):
            scores = Scores(lags.of_vectors(fit.weights), lags.of_matrices(fit.inverse))
            scores = scores.pooled(trial, pool, 0)
            trial = trial * stage.step(lags, scores)
            fit = solve(lags.covariance(trial), series)
        gain, freedom = pool(fit.evidence - before), _freedom(lags, scores.expected)
        gain = gain / repeats if stage.pooled else gain
        # In a plane, a line has two places to choose, and gains twice as much by chance.
        gain = gain / (lags.span > 1).sum().clamp_min(1)
        # Series of one channel are of one kind, and one alone is a poor judge.
        weight = stage.weight((gain / freedom + gain.sum() / freedom.sum()) / 2)
        best, before = best.lerp(trial, weight.unsqueeze(-1)), before.lerp(fit.evidence, weight)
    return best, solve(lags.covariance(best), series).inverse


def _group_sums(group: Tensor, x: Tensor) -> Tensor:
    """For each row of ``x``, the sum over its ``group``."""
    return x.new_zeros(int(group.max()) + 1, *x.shape[1:]).index_add(0, group, x)[group]


def _freedom(lags: Lags, expected: Tensor) -> Tensor:
    """Resolution cells in which a spectrum ``[..., J]`` rises above the noise, and one more."""
    return lags.smoothed(expected, 0.5).clamp_max(1 / lags.cell).sum(-1) + 1
