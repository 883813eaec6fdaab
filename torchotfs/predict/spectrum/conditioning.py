"""One item's channel as a Gaussian process, conditioned on its estimates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor, power
from torchotfs.predict.paths.atoms import Geometry
from torchotfs.predict.spectrum.looks import strong_directions
from torchotfs.predict.spectrum.prior import Statistics


class Block(NamedTuple):
    """Observations in which delay and Doppler part: ``data = delay · x · doppler^T + noise``.

    Attributes:
        delay: ``[r, C]``.
        doppler: ``[D, J]``.
        data: With white noise of unit variance, ``[S, r, D]``.
    """

    delay: Tensor
    doppler: Tensor
    data: Tensor


class Conditioned:
    """The exact posterior under given statistics.

    Attributes:
        mean: Of the amplitudes x at every cluster and Doppler, ``[S, C, J]``.
        likelihood: Of the estimates, in nats.
        unexplained: Energy per frame, clearly more than noise, that no cluster can hold.
    """

    def __init__(self, prior: Statistics) -> None:
        self.prior, self.looks = prior, prior.looks
        self._share = prior.power * (
            prior.group == indices(range(len(prior.shapes)), prior.group.device)[:, None]
        )
        self._blocks = blocks = self._reduce()
        sizes = [block.data[0].numel() for block in blocks]
        covariance = blocks[0].delay.new_zeros(sum(sizes), sum(sizes))
        for i, rows in enumerate(covariance.split(sizes)):
            for other, part in zip(blocks[: i + 1], rows.split(sizes, 1), strict=False):
                part.copy_(self._covariance(blocks[i], other.delay, other.doppler))
        covariance.diagonal().add_(1)
        self._factor = torch.linalg.cholesky(covariance)

        data = torch.cat([block.data.flatten(1) for block in blocks], 1).mT
        white = torch.linalg.solve_triangular(self._factor, data, upper=False)
        weights = torch.linalg.solve_triangular(self._factor.mH, white, upper=True).mT
        parts = (
            block.delay.mH @ part.view_as(block.data) @ block.doppler.conj()
            for block, part in zip(blocks, weights.contiguous().split(sizes, 1), strict=True)
        )
        self.mean = (
            torch.stack(list(parts)).sum(0) * prior.power[:, None] * prior.shapes[prior.group]
        )

        with torch.no_grad():
            dropped = float(power(self.looks.data).sum() - power(data).sum())
            volume = 2 * data.shape[1] * self._factor.diagonal().real.log().sum()
            self.likelihood = -float(power(white).sum() + volume) - dropped - self.looks.outside
            spare = self.looks.data.numel() - data.numel()
            excess = max(dropped - spare - 4 * math.sqrt(spare), 0)
            self.unexplained = excess / len(self.mean) / float(self.looks.frame_root.square().sum())

    def _reduce(self) -> list[Block]:
        """The row, then the other frames in sets that share their time."""
        looks, prior, row = self.looks, self.prior, self.prior.row

        def block(atoms: Tensor, doppler: Tensor, data: Tensor) -> Block:
            level = float(power(doppler).sum(0).mean())
            root = (prior.power * level).sqrt()
            mix = strong_directions((atoms * root).mH @ (atoms * root), 0.3)
            basis = torch.linalg.qr(atoms * root @ mix).Q
            return Block(basis.mH @ atoms, doppler, basis.mH @ data)

        corner = looks.band(row.members[:1])
        blocks = [block(corner.atoms(prior.delay)[0].mT / corner.frame_root, row.atoms, row.data)]
        time, stretch = looks.times(looks.frames)
        time, others = time * stretch, looks.frames[:, 1] != looks.corner[1]
        for moment in time[others].unique():
            members = (others & (time == moment)).nonzero().flatten()
            atoms = looks.band(members).atoms(prior.delay)[0].mT
            doppler = looks.atoms(looks.frames[members[:1]])[0]
            blocks.append(block(atoms, doppler, looks.data[:, members].flatten(1, 2)))
        return blocks

    def _covariance(self, block: Block, delay: Tensor, doppler: Tensor) -> Tensor:
        """Between a block's data and ``delay · x · doppler^T``, both flattened."""
        along_delay = (block.delay * self._share.unsqueeze(1)) @ delay.mH
        along_doppler = (block.doppler * self.prior.shapes.unsqueeze(1)) @ doppler.mH
        return torch.einsum("gab,gcd->acbd", along_delay, along_doppler).flatten(2).flatten(0, 1)

    def reach(self, frames: Tensor) -> Tensor:
        """From 1 to 0, ``[T]``. A grid of Dopplers repeats itself, so it must fall silent first."""
        looks = self.looks
        gap = (frames[:, :1] - looks.frames[:, 0]).abs().amin(-1) * looks.expansion
        return (1 + torch.cos(math.pi * (gap / max(looks.span, 4) - 1).clamp(0, 1))) / 2

    def phases(self, frames: Tensor) -> Tensor:
        """By which each cluster turns at the frequency of ``frames``, ``[T, C]``."""
        return phasor(-self.looks.levers(frames).unsqueeze(-1) * self.prior.delay)

    def taps(self, seen: Geometry, weights: Tensor) -> Tensor:
        """The mean ``[S, T, K, L]`` in ``seen`` without its twist, by ``weights`` ``[T, C]``."""
        looks, delay, weights = self.looks, self.prior.delay, weights * self.phases(seen.frames)
        d = seen.profiles(delay, delay[:1], slopes=True)[0].to(self.mean.dtype)
        time, stretch = looks.times(seen.frames)
        doppler = looks.doppler * stretch.unsqueeze(-1)
        e = seen.profiles(doppler[0, :1], doppler if seen.moving else doppler[:1])[1]
        waves = phasor(doppler * time.unsqueeze(-1)).unsqueeze(-1) * e
        taps = d[0].mT @ (torch.einsum("scj,tjl->stcl", self.mean, waves) * weights.unsqueeze(-1))
        if seen.carrier_frequency is None:
            return taps * self._own_window(seen)
        drift = torch.einsum("scj,tjl->stcl", self.mean * looks.doppler, waves)
        time = time * (seen.grid.bandwidth / seen.carrier_frequency)
        taps = taps - d[1].mT @ (drift * (weights * time.unsqueeze(-1)).unsqueeze(-1))
        return taps * self._own_window(seen)

    def _own_window(self, seen: Geometry) -> Tensor:
        """The mask ``[K, L]`` of the window that ``EffectiveChannel`` would give such paths."""
        pulse, delay, masks = seen.grid.pulse, self.prior.delay, []
        for span, shape, (low, high) in (
            (seen.delay, pulse.delay, (float(delay.min()), float(delay.max()))),
            (seen.doppler, pulse.doppler, self.looks.limits),
        ):
            # A place that is fitted lies a little off the bin that it is on.
            low, high = math.floor(low + 0.01), math.ceil(high - 0.01)
            bins = indices(span, delay.device)
            masks.append((bins >= low - shape.margin) & (bins <= high + shape.margin))
        return masks[0].unsqueeze(-1) & masks[1]

    def explained(self, seen: Geometry, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """A frame's energy under the prior, and how much of it ``[T]`` the estimates explain."""
        looks, prior = self.looks, self.prior
        taps, phases = seen.profiles(prior.delay, prior.delay[:1])[0], self.phases(seen.frames)
        root = (prior.power / prior.power.sum()).sqrt().unsqueeze(-1)
        rows = (taps @ strong_directions((taps * root).mT @ (taps * root), 1e-7)).mT
        plain = seen.profiles(prior.delay[:1], looks.doppler)[1].mT
        waves = strong_directions(plain @ plain.mT / plain.shape[1], 1e-7).mT @ plain
        shapes = (prior.shapes @ waves.square().sum(0))[prior.group]
        time, stretch = looks.times(seen.frames)
        known = torch.zeros_like(time)
        for target in wanted.nonzero().flatten().tolist():
            doppler = waves * phasor(looks.doppler * time[target] * stretch[target])
            cross = [self._covariance(b, rows * phases[target], doppler) for b in self._blocks]
            white = torch.linalg.solve_triangular(self._factor, torch.cat(cross), upper=False)
            known[target] = power(white).sum()
        return (rows.square().sum(0) * prior.power * shapes).sum(), known
