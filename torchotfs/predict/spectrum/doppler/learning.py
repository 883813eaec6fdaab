"""Each cluster's own Doppler spectrum, learned as finely as the evidence allows.

The model is that of ``process.conditioning``. The clusters start with one spectrum. Two freer
models follow: a smooth spectrum for each, and then lines. Both climb the evidence of all frames at
once, so clusters that share a delay tap are told apart. Freedom always raises the evidence, even
where there is no structure. So a model is taken up only where it gains more than it would there.
Gains are in nats per degree of freedom.
"""

import math
from functools import partial

from torch import Tensor

from torchotfs.inference.evidence import Scores
from torchotfs.predict.spectrum.doppler.line_of_sight import Ray, has_dominant_peak
from torchotfs.predict.spectrum.doppler.shared import smoothed
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.process.conditioning import Conditioned, Statistics

SMOOTH, LINES = (0.375, 0.75, 0.75, 0.75, 0.75), (0.0875,) * 4
"""For each step of MacKay's rule, the standard deviation of its smoothing, in resolution cells."""

SMOOTH_TRIED, SMOOTH_WIDTH, LEAST_SHARE = 0.36, 0.04, 0.1
"""The expected gain at which smooth spectra get half their steps, the further gain that multiplies
the odds by e, and the share of the steps below which they are not worth their time."""

LINES_TRIED, LINES_KEPT = (0.48, 0.24), (1.45, 0.92)
"""The expected gain from which lines are tried, and the real one from which they are kept: after
the shared spectrum, and after smooth ones. Gaussian taps gain about 1.1 and 0.75 by chance."""

SMOOTH_PRICE, LINES_PRICE = 0.4, 0.6
"""What each takes off the evidence."""

COSTLY, MOST_COST = 900, 0.25
"""A step's time grows as the cube of the data's size, and so does the gain that is asked of it
besides: up to the second figure, from the first size on."""

OVER_RELAXATION = 1.4
"""Power to which each step is raised."""


class Learner:
    """Climbs from the ``prior``'s shared spectrum.

    Attributes:
        fit: The posterior under the spectra reached.
        smooth: The share of their steps that smooth spectra have got.
        lines: Whether the spectra were then sharpened to lines.
        ray: The line of sight, if one peak dominates.
        overfit: Nats by which all that has raised the evidence by chance.
    """

    fit: Conditioned
    _grid: Statistics

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self.ray: Ray | None = None
        self._condition(prior.shared)
        self.smooth = self._learn_smooth()
        freedom = self._freedom()
        self.lines = self._learn_lines(freedom)
        self.overfit = (self.smooth * SMOOTH_PRICE + self.lines * LINES_PRICE) * freedom
        if self.ray:
            self.fit = Conditioned(prior.whitened, prior.blocks, self.ray.spread(self._grid))

    def _learn_smooth(self) -> float:
        if has_dominant_peak(self._stepped(LINES[0], 1.0)):
            self.ray, spectra = Ray.taken_from(self._stepped(SMOOTH[0], OVER_RELAXATION))
            self._condition(spectra)
            self._climb(SMOOTH[1:])
            return 1.0
        share = float(((self._expected_gain(SMOOTH[0]) - SMOOTH_TRIED) / SMOOTH_WIDTH).sigmoid())
        share = share if share > LEAST_SHARE else 0.0
        self._climb(SMOOTH, share)
        return share

    def _learn_lines(self, freedom: float) -> bool:
        # The first half of the smooth steps takes nearly all that they gain by chance.
        taken = min(2 * self.smooth, 1)
        tried, kept = (a + taken * (b - a) for a, b in (LINES_TRIED, LINES_KEPT))
        if self._expected_gain(LINES[0]) < tried:
            return False
        before = self.fit, self._grid, self.ray
        self._climb(LINES)
        if self.fit.evidence - before[0].evidence > kept * freedom:
            return True
        self.fit, self._grid, self.ray = before
        return False

    def _expected_gain(self, blur: float) -> Tensor:
        """What a step would gain if the atoms did not interact, less the cost of its time."""
        scores, freedom = self._scores(blur), self._freedom()
        ratio = scores.ratio()
        gain = len(self.fit.mean) * (scores.expected * (ratio - 1 - ratio.log())).sum()
        cost = MOST_COST * min(self.fit.covariance.size / COSTLY, 1) ** 3
        # The root is about twice the scatter of a gain by chance.
        return (gain - math.sqrt(freedom)) / freedom - cost

    def _freedom(self) -> float:
        """How many amplitudes the estimates determine, and one more."""
        return float((self.fit.statistics.spectra * self.fit.covariance.scores.expected).sum()) + 1

    def _climb(self, blurs: tuple[float, ...], share: float = 1.0) -> None:
        steps = share * len(blurs)
        for step, blur in enumerate(blurs[: math.ceil(steps)]):
            spectra = self._stepped(blur, OVER_RELAXATION * min(steps - step, 1))
            if self.ray:
                self.ray = self.ray.stepped(self.fit.covariance.scores, len(self.fit.mean))
            self._condition(spectra)

    def _condition(self, spectra: Tensor) -> None:
        prior = self._prior
        self._grid = Statistics.on_grid(prior.whitened, prior.delay, spectra)
        statistics = self.ray.probed(self._grid) if self.ray else self._grid
        self.fit = Conditioned(prior.whitened, prior.blocks, statistics)

    def _scores(self, blur: float) -> Scores:
        """Of the atoms on the grid, pooled with their neighbours."""
        spectra = self._grid.spectra
        scores = Scores(*(x[:, : spectra.shape[1]] for x in self.fit.covariance.scores))
        return scores.pooled(spectra, partial(smoothed, deviation=blur))

    def _stepped(self, blur: float, exponent: float) -> Tensor:
        return self._grid.spectra * self._scores(blur).over_relaxed(exponent)
