"""One item's channel as a Gaussian process, conditioned on its estimates.

At time t and frequency f the taps are ``Σ_c Σ_j X[c, j]·exp(j2π(ν_j·t − τ_c·f))·pulse(τ_c, ν_j)``,
with independent ``X[c, j] ~ CN(0, spectra[c, j])``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor, power
from torchotfs.inference.blocks import Block, Covariance
from torchotfs.inference.gaussian import strong_directions
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.spectrum.process.blocks import FrameSet
from torchotfs.predict.spectrum.shrinkage import fade
from torchotfs.predict.spectrum.whitening import Whitened


class Statistics(NamedTuple):
    """Clusters with sharp delays, each of which fades with some Doppler spectrum.

    Attributes:
        delay: In bins, ``[C]``.
        doppler: In bins, ``[J]``: a grid, and perhaps a line of sight.
        spectra: The power of each cluster at each, ``[C, J]``.
        horizon: In units of T, ``[J]``. Each Doppler begins to fade this far from the frames.
    """

    delay: Tensor
    doppler: Tensor
    spectra: Tensor
    horizon: Tensor

    @classmethod
    def on_grid(cls, whitened: Whitened, delay: Tensor, spectra: Tensor) -> "Statistics":
        """With the Dopplers of ``whitened``."""
        horizon = torch.full_like(whitened.doppler, max(whitened.span, 4))
        return cls(delay, whitened.doppler, spectra, horizon)


class Conditioned:
    """The exact posterior under given statistics.

    Attributes:
        covariance: Of the estimates.
        mean: Of the amplitudes at every cluster and Doppler, ``[S, C, J]``.
        evidence: Of the estimates, in nats.
    """

    def __init__(self, whitened: Whitened, blocks: list[FrameSet], statistics: Statistics) -> None:
        self.whitened, self.statistics = whitened, statistics
        parts = [
            Block(delay, view.atoms(whitened, statistics.doppler), data)
            for view, delay, data in blocks
        ]
        self.covariance = Covariance(parts, statistics.spectra)
        self.mean = self.covariance.mean
        with torch.no_grad():
            dropped = float(power(whitened.data).sum() - sum(power(x.data).sum() for x in blocks))
            self.evidence = self.covariance.evidence - dropped - whitened.outside

    def turns(self, frames: Tensor) -> Tensor:
        """Each Doppler's phase in ``frames``, ``[T, J]``. It fades past its horizon."""
        whitened, (_, doppler, _, horizon) = self.whitened, self.statistics
        return whitened.turns(frames, doppler) * fade(whitened.gap(frames).unsqueeze(-1) / horizon)

    def phases(self, frames: Tensor) -> Tensor:
        """By which each cluster turns at the frequency of ``frames``, ``[T, C]``."""
        return phasor(-self.whitened.phase_slopes(frames).unsqueeze(-1) * self.statistics.delay)

    def taps(self, seen: Geometry, weights: Tensor | float = 1.0) -> Tensor:
        """The mean ``[S, T, K, L]`` in ``seen`` without its twist, by ``weights`` ``[T, C]``."""
        whitened, (delay, doppler, *_) = self.whitened, self.statistics
        weights = weights * self.phases(seen.frames)
        d = seen.profiles(delay, delay[:1], slopes=True)[0].to(self.mean.dtype)
        time, stretch = whitened.times(seen.frames)
        stretched = doppler * stretch.unsqueeze(-1)
        e = seen.profiles(delay[:1], stretched if seen.moving else stretched[:1])[1]
        waves = self.turns(seen.frames).unsqueeze(-1) * e
        taps = d[0].mT @ (torch.einsum("scj,tjl->stcl", self.mean, waves) * weights.unsqueeze(-1))
        if seen.carrier_frequency is None:
            return taps * self._own_window(seen)
        drift = torch.einsum("scj,tjl->stcl", self.mean * doppler, waves)
        time = time * (seen.grid.bandwidth / seen.carrier_frequency)
        taps = taps - d[1].mT @ (drift * (weights * time.unsqueeze(-1)).unsqueeze(-1))
        return taps * self._own_window(seen)

    def _own_window(self, seen: Geometry) -> Tensor:
        """The mask ``[K, L]`` of the window that ``EffectiveChannel`` would give such paths."""
        pulse, delay, masks = seen.grid.pulse, self.statistics.delay, []
        for span, shape, (low, high) in (
            (seen.delay, pulse.delay, (float(delay.min()), float(delay.max()))),
            (seen.doppler, pulse.doppler, self.whitened.limits),
        ):
            # A place that is fitted lies a little off the bin that it is on.
            low, high = math.floor(low + 0.01), math.ceil(high - 0.01)
            bins = indices(span, delay.device)
            masks.append((bins >= low - shape.margin) & (bins <= high + shape.margin))
        return masks[0].unsqueeze(-1) & masks[1]

    def explained(self, seen: Geometry) -> tuple[Tensor, Tensor]:
        """A frame's energy under the prior, and how much of it ``[T]`` the estimates explain."""
        delay, doppler, spectra, _ = self.statistics
        taps, phases = seen.profiles(delay, delay[:1])[0], self.phases(seen.frames)
        root = (spectra.sum(-1, keepdim=True) / spectra.sum()).sqrt()
        rows = (taps @ strong_directions((taps * root).mT @ (taps * root), 1e-7)).mT
        plain = seen.profiles(delay[:1], doppler)[1].mT
        waves = strong_directions(plain @ plain.mT / plain.shape[1], 1e-7).mT @ plain
        turns = self.turns(seen.frames)
        known = taps.new_zeros(len(turns))
        for target in (turns.abs().amax(-1) > 1e-9).nonzero().flatten().tolist():
            sides = rows * phases[target], waves * turns[target]
            known[target] = self.covariance.explained(*sides)
        return rows.square().sum(0) @ spectra @ waves.square().sum(0), known
