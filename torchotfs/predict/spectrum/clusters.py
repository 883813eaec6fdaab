"""The delays of a channel's clusters. A cluster has one delay, and fades in any way."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor, power
from torchotfs.predict.geometry import Geometry

MAX_CLUSTERS, PER_ROUND = 40, 6
MOST_PLACES = 2**13
"""Delays that a search tries. Frames far apart in frequency would ask for more."""

SEARCH_STEPS, FINAL_STEPS = 3, 12
"""Most Gauss–Newton steps after new clusters, and at the end."""


class State(NamedTuple):
    """Clusters at ``delay`` ``[C]``, with the amplitudes ``[C, Q]`` that fit best.

    Attributes:
        inverse: Of their Gram matrix.
        follow: How the amplitudes make up for a change in each delay, ``[C, C]``.
        curvature: Half the cost's Gauss–Newton Hessian in the delays, with a weak prior.
        downhill: Half its negative gradient.
    """

    delay: Tensor
    amplitudes: Tensor
    residual: Tensor
    inverse: Tensor
    follow: Tensor
    curvature: Tensor
    downhill: Tensor
    cost: float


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
        data: Weighted. Q counts the independent whitened.
        known: Delays that are held as they are.
    """

    def __init__(self, band: Band, data: Tensor, known: Tensor) -> None:
        self.band, self.data, self.known = band, data.flatten(0, 1), known
        whitened, window = data.shape[-1], band.geometry.delay
        self.width = 1 / (float(band.phase_slopes.max() - band.phase_slopes.min()) + 1)
        self.limits = window[0] - 0.5, window[-1] + 0.5
        count = min(math.ceil(len(window) * max(3 / self.width, 8)), MOST_PLACES)
        self.places = torch.linspace(*self.limits, count, dtype=known.dtype, device=known.device)
        self.phases, (self.taps, _) = band.parts(self.places)
        self.sizes = power(self.phases).sum(-1) * self.taps.square().sum(-1)
        self.threshold = whitened + 5 * math.sqrt(whitened) + math.log(count) + 2
        # A wide prior on the amplitudes keeps neighbours from cancelling at huge ones.
        self.ridge = float(self.sizes.max()) * whitened / max(float(power(data).sum()), whitened)
        # Frames with gaps between them have sidelobes that could pass for further clusters.
        self.at_once = PER_ROUND if 1 < len(data) > 0.5 / self.width else 1

    def run(self) -> State:
        """The known clusters, then the new ones."""
        state = self.state(self.known)
        for _ in range(MAX_CLUSTERS):
            new = self._peaks(state)[: max(MAX_CLUSTERS - len(state.delay), 0)]
            if not len(new):
                break
            grown = self._refined(self.state(torch.cat([state.delay, new])), SEARCH_STEPS)
            grown, before = self._pruned(grown), state
            state = min(before, grown, key=self._price)
            if self._price(state) > self._price(before) - self.threshold / 4:
                break
        return self._pruned(self._refined(state, FINAL_STEPS))

    def state(self, delay: Tensor) -> State:
        """The fit of clusters at ``delay``."""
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
        cost = float(power(residual).sum() + self.ridge * power(amplitudes).sum())
        return State(delay, amplitudes, residual, inverse, follow, curvature, downhill, cost)

    def _price(self, state: State) -> float:
        return state.cost + self.threshold * len(state.delay)

    def _peaks(self, state: State) -> Tensor:
        """The places of the few highest peaks in what ``state`` leaves, the highest first."""
        residual = state.residual.view(self.phases.shape[1], -1)
        match = (self.phases.conj() @ residual).view(*self.taps.shape, -1)
        height = power((match * self.taps.unsqueeze(-1)).sum(1)).sum(-1)
        phases, (taps, _) = self.band.parts(state.delay)
        overlap = (self.phases.conj() @ phases.mT) * (self.taps @ taps.mT)
        taken = (overlap @ state.inverse * overlap.conj()).real.sum(-1)
        height = height / torch.maximum(self.sizes - taken, 0.02 * self.sizes.max())
        reach = max(round(1.5 * self.width / float(self.places[1] - self.places[0])), 1)
        around = torch.max_pool1d(height[None], 2 * reach + 1, 1, reach)[0]
        tall = (height == around) & (height > max(self.threshold, 0.15 * float(height.max())))
        return self.places[tall][height[tall].argsort(descending=True)[: self.at_once]]

    def _refined(self, state: State, steps: int) -> State:
        held, damping = len(self.known), 1e-4
        for _ in range(steps if len(state.delay) > held else 0):
            curvature, downhill = state.curvature[held:, held:], state.downhill[held:]
            step = torch.linalg.solve(curvature + damping * curvature.diag().diag(), downhill)
            if step @ downhill < 0.05:
                break
            moved = state.delay[held:] + step.clamp(-self.width / 2, self.width / 2)
            trial = self.state(torch.cat([self.known, moved.clamp(*self.limits)]))
            better = trial.cost < state.cost
            state, damping = (trial, damping / 10) if better else (state, max(30 * damping, 1e-2))
        return state

    def _pruned(self, state: State) -> State:
        """Without the clusters whose neighbours fit nearly as well alone."""
        held = len(self.known)
        while len(state.delay) > held:
            loss = (power(state.amplitudes).sum(-1) / state.inverse.diagonal().real)[held:]
            if loss.min() > self.threshold:
                break
            kept = indices(range(len(state.delay)), loss.device) != held + loss.argmin()
            state = self.state(state.delay[kept])
        return state
