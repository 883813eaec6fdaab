"""The delays of a channel's clusters. A cluster has one delay, and fades in any way."""

import math
from dataclasses import dataclass
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor, power
from torchotfs.inference.pursuit import Fit, prune, pursue, refine
from torchotfs.predict.geometry import Geometry

MAX_CLUSTERS, PER_ROUND = 40, 6
MOST_PLACES = 2**13
"""Delays that a search tries. Frames far apart in frequency would ask for more."""

SEARCH_STEPS, FINAL_STEPS = 3, 12
"""Most Gauss–Newton steps after new clusters, and at the end."""

TOLERANCE = 0.05
"""Nats. A step that should save fewer is not taken."""

STIFF = 100.0
"""Factor on the usual damping. So few steps leave no time to find it by trial."""


@dataclass(frozen=True)
class ClusterFit(Fit):
    """One item's clusters, with the amplitudes ``[C, Q]`` that fit best.

    Attributes:
        inverse: Of their Gram matrix.
        follow: How the amplitudes make up for a change in each delay, ``[C, C]``.
        curvature: Half the cost's Gauss–Newton Hessian in the delays, with a weak prior.
        downhill: Half its negative gradient.
    """

    amplitudes: Tensor
    inverse: Tensor
    follow: Tensor
    curvature: Tensor
    downhill: Tensor

    @property
    def delay(self) -> Tensor:
        """In bins, ``[C]``."""
        return self.theta[0, :, 0]


@dataclass(frozen=True)
class Band:
    """Frames at one time, in which a cluster has the same amplitudes.

    Attributes:
        phase_slopes: Cycles that each frame turns back per bin of delay, ``[F]``.
        frame_root: The root of each frame's weight, ``[F]``.
        row_root: The same of each delay tap, ``[K]``.
    """

    geometry: Geometry
    phase_slopes: Tensor
    frame_root: Tensor
    row_root: Tensor

    def parts(self, delay: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted phases ``[C, F]``, and the taps ``[2, C, K]`` with their slopes."""
        taps = self.geometry.profiles(delay, delay[:1], slopes=True)[0] * self.row_root
        return phasor(-delay.unsqueeze(-1) * self.phase_slopes) * self.frame_root, taps

    def atoms(self, delay: Tensor) -> Tensor:
        """``[2, C, F·K]``: what each cluster looks like, and the derivative by its delay."""
        phases, taps = self.parts(delay)
        both = phases.unsqueeze(-1) * taps.unsqueeze(-2)
        both[1] -= both[0] * (2j * math.pi * self.phase_slopes).unsqueeze(-1)
        return both.flatten(-2)


class Search:
    """Adds the clusters that explain most of ``data`` ``[F, K, Q]``, whose noise is white.

    Args:
        band: Of the data.
        data: Weighted. Q counts the independent observations.
        known: Delays that are held as they are.
    """

    def __init__(self, band: Band, data: Tensor, known: Tensor) -> None:
        self.band, self.data, self.known = band, data.flatten(0, 1), known
        observations, window = data.shape[-1], band.geometry.delay
        self.width = 1 / (float(band.phase_slopes.max() - band.phase_slopes.min()) + 1)
        self.limits = window[0] - 0.5, window[-1] + 0.5
        count = min(math.ceil(len(window) * max(3 / self.width, 8)), MOST_PLACES)
        self.places = torch.linspace(*self.limits, count, dtype=known.dtype, device=known.device)
        self.phases, (self.taps, _) = band.parts(self.places)
        self.sizes = power(self.phases).sum(-1) * self.taps.square().sum(-1)
        self.threshold = observations + 5 * math.sqrt(observations) + math.log(count) + 2
        # A wide prior on the amplitudes keeps neighbours from cancelling at huge ones.
        energy = max(float(power(data).sum()), observations)
        self.ridge = float(self.sizes.max()) * observations / energy
        # Frames with gaps between them have sidelobes that could pass for further clusters.
        self.at_once = PER_ROUND if 1 < len(data) > 0.5 / self.width else 1

    def __getitem__(self, items: Tensor) -> Self:
        return self

    def run(self) -> ClusterFit:
        """The known clusters, then the new ones."""
        settle = self._settle
        fit = pursue(self.state(self.known), self._propose, settle, self.threshold, MAX_CLUSTERS)
        return settle(None, fit, FINAL_STEPS)

    def state(self, delay: Tensor) -> ClusterFit:
        """The fit of clusters at ``delay`` ``[C]``."""
        count, both = len(delay), self.band.atoms(delay).flatten(0, 1)
        conjugate = both.conj_physical()
        gram, match = conjugate @ both.mT, conjugate @ self.data
        identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
        inverse = torch.linalg.inv(gram[:count, :count] + self.ridge * identity)
        amplitudes, follow = inverse @ match[:count], inverse @ gram[:count, count:]
        residual = self.data - both[:count].mT @ amplitudes
        free = gram[count:, count:] - gram[count:, :count] @ follow
        curvature = (
            free * (amplitudes.conj() @ amplitudes.mT)
        ).real + identity.real / self.width**2
        left = match[count:] - gram[count:, :count] @ amplitudes
        downhill = (left * amplitudes.conj()).real.sum(-1)
        cost = power(residual).sum() + self.ridge * power(amplitudes).sum()
        one = delay[None, :, None], residual[None], cost[None], cost.new_full((1,), count)
        return ClusterFit(*one, amplitudes, inverse, follow, curvature, downhill)

    def evaluate(self, theta: Tensor) -> ClusterFit:
        """The same for a batch of one, ``[1, C, 1]``."""
        return self.state(theta.flatten())

    def step(self, fit: ClusterFit, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The delays after a Gauss–Newton step, and the nats that it should save."""
        held = len(self.known)
        curvature, downhill = fit.curvature[held:, held:], fit.downhill[held:]
        step = torch.linalg.solve(curvature + STIFF * damping * curvature.diag().diag(), downhill)
        moved = fit.delay[held:] + step.clamp(-self.width / 2, self.width / 2)
        delay = torch.cat([self.known, moved.clamp(*self.limits)])
        return delay[None, :, None], (step @ downhill)[None]

    def significance(self, fit: ClusterFit) -> Tensor:
        """The nats ``[1, C]`` that are lost without each new cluster, if the others stay put."""
        loss = power(fit.amplitudes).sum(-1) / fit.inverse.diagonal().real
        loss[: len(self.known)] = math.inf
        return loss[None]

    def without(self, theta: Tensor, place: Tensor) -> Tensor:
        """The other delays."""
        return theta[:, indices(range(theta.shape[1]), place.device) != place]

    def _settle(self, _: Any, start: Tensor | Fit, steps: int = SEARCH_STEPS) -> ClusterFit:
        fit = refine(self, start, TOLERANCE, steps, last=False)
        return cast(ClusterFit, prune(self, fit, self.threshold, int(fit.size) - len(self.known)))

    def _propose(self, _: Tensor, fit: ClusterFit) -> tuple[Fit, Tensor, Tensor]:
        new = self._peaks(fit)[: MAX_CLUSTERS - len(fit.delay)]
        return fit, new[None, :, None], fit.cost.new_full((1,), len(new)) > 0

    def _peaks(self, fit: ClusterFit) -> Tensor:
        """The places of the few highest peaks in what ``fit`` leaves, the highest first."""
        residual = fit.residual.view(self.phases.shape[1], -1)
        match = (self.phases.conj() @ residual).view(*self.taps.shape, -1)
        height = power((match * self.taps.unsqueeze(-1)).sum(1)).sum(-1)
        phases, (taps, _) = self.band.parts(fit.delay)
        overlap = (self.phases.conj() @ phases.mT) * (self.taps @ taps.mT)
        taken = (overlap @ fit.inverse * overlap.conj()).real.sum(-1)
        height = height / torch.maximum(self.sizes - taken, 0.02 * self.sizes.max())
        reach = max(round(1.5 * self.width / float(self.places[1] - self.places[0])), 1)
        around = torch.max_pool1d(height[None], 2 * reach + 1, 1, reach)[0]
        tall = (height == around) & (height > max(self.threshold, 0.15 * float(height.max())))
        return self.places[tall][height[tall].argsort(descending=True)[: self.at_once]]
