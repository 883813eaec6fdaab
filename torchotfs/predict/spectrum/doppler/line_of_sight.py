"""A line of sight: one ray off the grid of Dopplers, whose phase outlasts the fading round it.

It is one more atom of the model, whose power and Doppler both climb the evidence.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.inference.evidence import Scores
from torchotfs.predict.spectrum.process.conditioning import Statistics
from torchotfs.predict.spectrum.whitening import OVERSAMPLING

DOMINANT = 0.3
"""Share of the channel's power from which one cluster's peak may be a ray."""

PROBE = 0.08
"""Atoms from the ray to each of the two places at which its evidence is probed."""

CAUTION = 1.2
"""By which the ray's Doppler is less sure than its Fisher information says."""

MOST_DEVIATION = 0.4
"""Atoms. A ray that is less sure is part of a fading peak, and must not widen it."""


def has_dominant_peak(spectra: Tensor) -> bool:
    """Whether a single peak of ``spectra`` ``[C, J]`` holds much of their power."""
    return bool(_peak(spectra).sum() > DOMINANT * spectra.sum())


@dataclass(frozen=True)
class Ray:
    """Its Doppler is counted in atoms of the grid, from the first.

    Attributes:
        cluster: Whose delay it has.
        power: Of its amplitude.
        place: Its Doppler.
        deviation: The posterior standard deviation of that.
    """

    cluster: int
    power: float
    place: float
    deviation: float = MOST_DEVIATION

    @classmethod
    def taken_from(cls, spectra: Tensor) -> tuple["Ray", Tensor]:
        """Half of the highest peak, and what is left. The evidence then settles the shares."""
        half = _peak(spectra) / 2
        place = (half * indices(range(half.shape[1]), half.device)).sum() / half.sum()
        return cls(int(half.sum(1).argmax()), float(half.sum()), float(place)), spectra - half

    def probed(self, grid: Statistics) -> Statistics:
        """``grid`` with three more atoms: the ray, and one without power to each side."""
        offsets, shares = grid.doppler.new_tensor([[0, -PROBE, PROBE], [1, 0, 0]])
        return self._appended(grid, offsets, shares)

    def spread(self, grid: Statistics) -> Statistics:
        """``grid`` with the ray as a narrow Gaussian, whose phase fades as its deviation asks."""
        steps = indices(range(-6, 7), grid.doppler.device).double() / 2
        return self._appended(grid, steps * self.deviation, steps.square().div(-2).softmax(0))

    def stepped(self, scores: Scores, copies: int) -> "Ray":
        """After a step of MacKay's rule in its power, and one of Newton's in its Doppler.

        Args:
            scores: Under ``probed``, ``[C, J + 3]``.
            copies: Antenna pairs.
        """
        found, expected = (x[self.cluster, -3:] for x in scores)
        slope = self.power * float((found - expected)[1:].diff()) / (2 * PROBE)
        dip = (expected[1:].sum() - 2 * expected[0]) / PROBE**2
        information = max(self.power**2 * float(found[0] * dip), 0) + 4 / OVERSAMPLING**2
        return replace(
            self,
            power=self.power * float(scores.ratio()[self.cluster, -3]),
            place=self.place + min(max(slope / information, -1), 1),
            deviation=min(CAUTION * (copies * information) ** -0.5, MOST_DEVIATION),
        )

    def _appended(self, grid: Statistics, offsets: Tensor, shares: Tensor) -> Statistics:
        step = grid.doppler[1] - grid.doppler[0]
        spectra = grid.spectra.new_zeros(len(grid.spectra), len(shares))
        spectra[self.cluster] = self.power * shares
        spacing = step * (offsets[1] - offsets[0]).abs()
        return Statistics(
            grid.delay,
            torch.cat([grid.doppler, grid.doppler[0] + step * (self.place + offsets)]),
            torch.cat([grid.spectra, spectra], -1),
            torch.cat([grid.horizon, (1 / (OVERSAMPLING * spacing)).expand_as(shares)]),
        )


def _peak(spectra: Tensor) -> Tensor:
    """``spectra``, but zero outside the one cluster's resolution cell that holds most."""
    half = OVERSAMPLING // 2
    highest = int(torch.avg_pool1d(spectra, 2 * half + 1, 1, half).argmax())
    cluster, atom = divmod(highest, spectra.shape[1])
    clusters, atoms = (indices(range(n), spectra.device) for n in spectra.shape)
    return spectra * ((clusters == cluster).unsqueeze(-1) & ((atoms - atom).abs() <= half))
