"""The Gaussian posterior of one item's channel, given its clusters and their spectra."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, phasor, power
from torchotfs.predict.paths.atoms import Geometry
from torchotfs.predict.spectrum.looks import strong_directions
from torchotfs.predict.spectrum.prior import Prior

DELAY_PRICE = 10.0
"""Nats that a cluster's fitted delay and power cost."""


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


class Posterior:
    """Of the amplitudes x ``[S, C, J]`` at every cluster and Doppler.

    Attributes:
        evidence: Of the estimates, less what fitting the prior to them has gained, in nats.
    """

    def __init__(self, prior: Prior) -> None:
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
            price = DELAY_PRICE * len(prior.delay) + prior.spectra.flattery
            self.evidence = (
                -float(power(white).sum() + volume + price) - dropped - self.looks.outside
            )
            spare = self.looks.data.numel() - data.numel()
            excess = max(dropped - spare - 4 * math.sqrt(spare), 0)
            self._unexplained = (
                excess / len(self.mean) / float(self.looks.frame_root.square().sum())
            )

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

    def taps(self, seen: Geometry) -> Tensor:
        """The mean ``[S, T, K, L]`` in the frames and on the window of ``seen``, without the twist."""
        looks, (near, sure) = self.looks, self._trust(seen.frames)
        time, stretch = looks.times(seen.frames)
        doppler = looks.doppler * stretch.unsqueeze(-1)
        d = seen.profiles(self.prior.delay, doppler[0, :1], slopes=True)[0].to(self.mean.dtype)
        e = seen.profiles(doppler[0, :1], doppler if seen.moving else doppler[:1])[1]
        waves = phasor(doppler * time.unsqueeze(-1)).unsqueeze(-1) * e
        phases = phasor(-looks.levers(seen.frames).unsqueeze(-1) * self.prior.delay)
        weights = (phases * sure * near.unsqueeze(-1)).unsqueeze(-1)
        taps = d[0].mT @ (torch.einsum("scj,tjl->stcl", self.mean, waves) * weights)
        if seen.carrier_frequency is None:
            return taps
        drift = torch.einsum("scj,tjl->stcl", self.mean * looks.doppler, waves) * weights
        return (
            taps
            - d[1].mT @ drift * (time * seen.grid.bandwidth / seen.carrier_frequency)[:, None, None]
        )

    @torch.no_grad()
    def error(self, seen: Geometry) -> Tensor:
        """The expected squared error ``[S, T]`` of ``taps``."""
        looks, prior, (near, sure) = self.looks, self.prior, self._trust(seen.frames)
        d = seen.profiles(prior.delay, looks.doppler[:1], slopes=True)[0]
        gram = d[0] @ d[0].mT
        root = (prior.power / prior.power.sum()).sqrt()
        values, vectors = torch.linalg.eigh(gram * root * root.unsqueeze(-1))
        rows = (vectors * values.clamp_min(0).sqrt())[:, values > 1e-8].mT / root
        # What each frame holds of a tone depends a little on where between two taps it lies.
        plain = seen.profiles(prior.delay[:1], looks.doppler)[1].mT
        waves = strong_directions(plain @ plain.mT / plain.shape[1], 1e-8).mT @ plain
        energy = (
            rows.square().sum(0) * prior.power * (prior.shapes @ waves.square().sum(0))[prior.group]
        )

        time, stretch = looks.times(seen.frames)
        levers, errors = looks.levers(seen.frames), []
        for target, trust in enumerate(near.tolist()):
            error = energy.sum().expand(len(self.mean))
            if trust:
                delay = rows * phasor(-levers[target] * prior.delay) * sure[target]
                doppler = waves * phasor(looks.doppler * time[target] * stretch[target])
                cross = torch.cat([self._covariance(b, delay, doppler) for b in self._blocks])
                known = power(torch.linalg.solve_triangular(self._factor, cross, upper=False)).sum()
                amplitudes = self.mean @ doppler.mT * sure[target].unsqueeze(-1)
                known = known - self._misplacement(amplitudes, d, levers[target])
                error = error - trust * (2 - trust) * known.clamp_min(0)
            errors.append(error.clamp_min(0) + self._unexplained)
        return torch.stack(errors, -1)

    def _trust(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """How far the atoms' spacing ``[T]`` and each cluster's delay ``[T, C]`` hold in ``frames``."""
        looks, column = self.looks, self.prior.column
        gap = (frames[:, :1] - looks.frames[:, 0]).abs().amin(-1) * looks.expansion
        # A grid of Dopplers repeats itself, so it must be silent long before that.
        near = torch.cos(math.pi / 2 * (gap / max(looks.span, 4) - 1).clamp(0, 1)).square()
        variance = torch.linalg.inv(2 * column.curvature).diagonal()
        variance = torch.nn.functional.pad(
            variance, (0, len(self.prior.delay) - len(variance)), value=0.1
        )
        away = (looks.levers(frames)[:, None] - looks.levers(looks.frames)).abs().amin(-1)
        spread = (2 * math.pi * away.unsqueeze(-1)) ** 2 * variance
        return near.where(near > 1e-9, 0), torch.exp(-spread.square() / 4)

    def _misplacement(self, amplitudes: Tensor, d: Tensor, lever: Tensor) -> Tensor:
        """The error ``[S]`` that doubt about the delays gives clusters of ``amplitudes`` ``[S, C, L]``."""
        column = self.prior.column
        count = len(column.delay)
        phases = phasor(-lever * column.delay).unsqueeze(-1)
        atoms, slopes = (
            d[0, :count] * phases,
            (d[1, :count] - 2j * math.pi * lever * d[0, :count]) * phases,
        )
        moved, own = slopes - column.follow.mT @ atoms, amplitudes[:, :count]
        overlap = (moved @ moved.mH) * (own @ own.mH)
        return (overlap.real * torch.linalg.inv(2 * column.curvature)).sum((-2, -1))
