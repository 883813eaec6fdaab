"""Each cluster's own Doppler spectrum, learned as finely as the evidence allows.

The clusters start with one spectrum. Two freer descriptions follow: a smooth spectrum for each,
and then lines. Both climb the evidence of all frames at once, so clusters that share a delay tap
are told apart. Freedom always raises the evidence, even where there is no structure. So a
description is taken up only where it gains more than it would there.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import power
from torchotfs.predict.spectrum.doppler.shared import smoothing
from torchotfs.predict.spectrum.doppler.sight import Ray, has_dominant_peak
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.process.conditioning import Conditioned, Statistics

SMOOTH, LINES = (1.5, 3.0, 3.0, 3.0, 3.0), (0.35,) * 4
"""For each step of MacKay's rule, the standard deviation of its smoothing, in atoms."""

SMOOTH_PROMISE, SMOOTH_DOUBT = 0.36, 0.04
"""The promise at which smooth spectra get half their steps, and what multiplies the odds by e."""

LINES_PROMISE, LINES_GAIN = (0.48, 0.24), (1.45, 0.92)
"""The promise from which lines are tried, and the gain from which they are kept: after the shared
spectrum, and after smooth ones. Gaussian taps gain about 1.1 and 0.75 by chance."""

SMOOTH_PRICE, LINES_PRICE = 0.4, 0.6
"""Nats per degree of freedom that each takes off the evidence."""

COSTLY, MOST_COST = 900, 0.25
"""A step's time grows as the cube of the data's size, and so does what it must promise besides: up
to the second figure, from the first size on."""

HASTE = 1.4
"""Power to which each step is raised. The plain rule is slow to empty a band."""

HEADROOM = 10.0
"""Times the shared spectrum of the whole channel that one cluster may reach. The blocks leave out
the empty Dopplers, so nothing else would stop a spectrum from growing there."""

MOST_SURPRISE = 10.0
"""Ratio of found to expected power beyond which one atom adds nothing to a promise."""

LEAST_SHARE = 0.1
"""Below it, smooth spectra are not worth their time."""

TINY = 1e-12
"""Keeps empty atoms alive, and their steps finite."""


class Learner:
    """Climbs from the ``prior``'s shared spectrum.

    Attributes:
        fit: The posterior under the spectra reached.
        smooth: The share of their steps that smooth spectra have got.
        lines: Whether the spectra were then sharpened to lines.
        ray: The line of sight, if one peak dominates.
        flattery: Nats by which all that has raised the evidence by chance.
    """

    fit: Conditioned
    _grid: Statistics

    def __init__(self, prior: Prior) -> None:
        self._prior, self._ceiling = prior, HEADROOM * prior.shared.sum(0)
        self.ray: Ray | None = None
        self._assess(prior.shared)
        self.smooth = self._learn_smooth()
        freedom = self._freedom()
        self.lines = self._learn_lines(freedom)
        self.flattery = (self.smooth * SMOOTH_PRICE + self.lines * LINES_PRICE) * freedom
        if self.ray:
            self.fit = Conditioned(prior.whitened, prior.blocks, self.ray.spread(self._grid))

    def _learn_smooth(self) -> float:
        if has_dominant_peak(self._stepped(LINES[0], 1.0)):
            self.ray, spectra = Ray.taken_from(self._stepped(SMOOTH[0], HASTE))
            self._assess(spectra)
            self._climb(SMOOTH[1:], 1.0)
            return 1.0
        share = float(((self._promise(SMOOTH[0]) - SMOOTH_PROMISE) / SMOOTH_DOUBT).sigmoid())
        share = share if share > LEAST_SHARE else 0.0
        self._climb(SMOOTH, share)
        return share

    def _learn_lines(self, freedom: float) -> bool:
        # The first half of the smooth steps takes nearly all that they gain by chance.
        taken = min(2 * self.smooth, 1)
        promise, gain = (a + taken * (b - a) for a, b in (LINES_PROMISE, LINES_GAIN))
        if self._promise(LINES[0]) < promise:
            return False
        before = self.fit, self._grid, self.ray
        self._climb(LINES, 1.0)
        if self.fit.likelihood - before[0].likelihood > gain * freedom:
            return True
        self.fit, self._grid, self.ray = before
        return False

    def _promise(self, blur: float) -> Tensor:
        """Nats per degree of freedom that a step would gain if the atoms did not interact."""
        found, expected = self._smoothed(blur)
        ratio, freedom = (found / expected).clamp_max(MOST_SURPRISE), self._freedom()
        gain = len(self.fit.mean) * (expected * (ratio - 1 - ratio.log())).sum()
        cost = MOST_COST * min(len(self.fit.covariance.white) / COSTLY, 1) ** 3
        # The root is about twice the scatter of a gain by chance.
        return (gain - math.sqrt(freedom)) / freedom - cost

    def _freedom(self) -> float:
        """How many amplitudes the estimates determine, and one more."""
        return float((self.fit.statistics.spectra * self.fit.covariance.expected).sum()) + 1

    def _climb(self, blurs: tuple[float, ...], share: float) -> None:
        steps = share * len(blurs)
        for step, blur in enumerate(blurs[: math.ceil(steps)]):
            spectra = self._stepped(blur, HASTE * min(steps - step, 1))
            if self.ray:
                self.ray = self.ray.stepped(*self._scores(), len(self.fit.mean))
            self._assess(spectra)

    def _assess(self, spectra: Tensor) -> None:
        prior = self._prior
        self._grid = Statistics.on_grid(prior.whitened, prior.delay, spectra)
        statistics = self.ray.probed(self._grid) if self.ray else self._grid
        self.fit = Conditioned(prior.whitened, prior.blocks, statistics)

    def _scores(self) -> tuple[Tensor, Tensor]:
        """The power ``[C, J]`` of each atom's match, and what it would be were the spectra true."""
        return power(self.fit.matches.detach()).mean(0), self.fit.covariance.expected

    def _smoothed(self, blur: float) -> tuple[Tensor, Tensor]:
        """The scores on the grid as degrees of freedom, averaged over their neighbours."""
        spectra = self._grid.spectra
        kernel = smoothing(spectra, blur)
        found, expected = (spectra * x[:, : len(kernel)] @ kernel + TINY for x in self._scores())
        return found, expected

    def _stepped(self, blur: float, haste: float) -> Tensor:
        # Smoothing the step, not the spectrum, keeps a band's edges sharp.
        found, expected = self._smoothed(blur)
        factor = (found / expected).clamp(1e-3, 1e3).pow(haste)
        return torch.minimum(self._grid.spectra * factor, self._ceiling)
