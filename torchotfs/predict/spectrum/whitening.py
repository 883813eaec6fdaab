"""One item's estimates with white noise, in the few Doppler dimensions that hold more than that.

In frame f and delay tap k the noise has the variance ``noise[f] / row_root[k]²``.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, indices, nonzero, phasor, power
from torchotfs.inference.gaussian import strong_directions
from torchotfs.predict.arms import find_corner
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.noise import noise_levels
from torchotfs.predict.spectrum.clusters import Band
from torchotfs.predict.spectrum.doppler.extent import MARGIN, across_frames, within_frames

OVERSAMPLING = 4
"""Atoms per resolution cell of the Doppler spectrum."""

MOST_CELLS = 100
"""Resolution cells of the Doppler spectrum. Frames so old as to give more are left out."""

EVEN = 3.0
"""Frames whose variances lie within this ratio count alike. Most of it is scatter."""

LEAST_NOISE = 1e-9
"""Of a frame's energy, on each tap. Double precision then still factorises the covariance."""


class Whitened:
    """Estimates ``[S, F, K, L]`` of S antenna pairs, from ``Geometry.prepared``.

    Their largest Doppler is found from the taps, unless a bound is told it as ``reach``, in bins.
    The atoms are then the nodes on which equal powers give the Jakes spectrum. ``limits`` are those
    of an earlier whitening of the same estimates. The frames that ``lost`` ``[F]`` marks get no
    weight.

    Attributes:
        kept: The frames that are used, ``[F']``.
        corner: The frame ``(n, m)`` where the fullest row and column meet. Clusters are taken to
            be sharp there.
        row: Which of the kept frames lie at its frequency.
        doppler: The atoms, in bins, ``[J]``.
        limits: The least and largest Doppler that the taps show.
        frame_root: The root of each kept frame's weight.
        row_root: The same of each delay tap.
        noise: Each frame's variance, ``[F]``.
        data: Weighted, ``[S, F', K, L']``. It carries the estimates' gradient.
        outside: The energy of the weighted estimates in the other Doppler dimensions.
    """

    def __init__(
        self,
        geometry: Geometry,
        values: Tensor,
        noise_var: Tensor | None,
        reach: float | None = None,
        limits: tuple[float, float] | None = None,
        lost: Tensor | None = None,
    ) -> None:
        self._lost = values.new_zeros(values.shape[1], dtype=torch.bool) if lost is None else lost
        self.geometry, seen = geometry, values.detach()
        self._weigh(seen, noise_var)
        weighted = seen * self.noise.rsqrt()[:, None, None] * self.row_root[:, None]
        self.expansion = geometry.grid.pulse.doppler.expansion
        limits = limits if reach is None else (-reach, reach)
        self._keep(*(limits or within_frames(geometry, weighted)))
        if limits is None:
            time, stretch = self.times(self.frames[self.row])
            row = weighted[:, self.kept[self.row]]
            self._keep(*across_frames(geometry, row, time * stretch, self.limits))
        low, high = self.limits[0] - MARGIN, self.limits[1] + MARGIN
        count = math.ceil((high - low) * max(self.span, 4) * OVERSAMPLING) + 1
        self.doppler = torch.linspace(low, high, count, dtype=torch.float64, device=seen.device)
        if reach is not None:
            angle = (indices(range(count + 16), seen.device).double() + 0.5) / (count + 16)
            self.doppler = -reach * torch.cos(math.pi * angle)

        taps = self._taps(self.doppler)[0]
        total = (power(seen).sum((2, 3)).mean(0) / self.noise).sum()
        self.basis = strong_directions(taps.mT @ taps * total / count)
        rest = torch.linalg.qr(self.basis, "complete").Q[:, self.basis.shape[1] :].to(seen.dtype)
        if rest.shape[1] > 2:
            self._weigh(seen @ rest, noise_var, seen)
        self.frame_root = self.noise[self.kept].rsqrt()
        root = self.frame_root[:, None, None] * self.row_root[:, None]
        values = self._stilled(values[:, self.kept], float(total))
        self.data = values @ self.basis.to(seen.dtype) * root
        self.outside = float(power(values.detach() @ rest * root).sum())

    def band(self, members: Tensor) -> Band:
        """The kept frames ``members``, which share their time."""
        return Band(
            self.geometry,
            self.phase_slopes(self.frames[members]),
            self.frame_root[members],
            self.row_root,
        )

    def corner_band(self) -> Band:
        """One frame of unit weight at the corner's frequency."""
        return Band(
            self.geometry, self.doppler.new_zeros(1), self.doppler.new_ones(1), self.row_root
        )

    def phase_slopes(self, frames: Tensor) -> Tensor:
        """Cycles that ``frames`` turn back per bin of delay."""
        return (frames[:, 1] - self.corner[1]).double() * self.geometry.grid.pulse.delay.expansion

    def times(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Of ``frames`` from the corner in units of T, and how their frequency scales a Doppler."""
        frequency = self.geometry.grid.locate(frames)[1].squeeze(-1)
        time = (frames[:, 0] - self.corner[0]).double() * self.expansion
        return time, 1 + frequency / (self.geometry.carrier_frequency or math.inf)

    def gap(self, frames: Tensor) -> Tensor:
        """The time from each of ``frames`` to the nearest kept one, in units of T."""
        return (frames[:, :1] - self.frames[:, 0]).abs().amin(-1).double() * self.expansion

    def turns(self, frames: Tensor, doppler: Tensor) -> Tensor:
        """The phase ``[F, J]`` of each Doppler, from the middle of the corner's row."""
        time, stretch = self.times(frames)
        return phasor((time * stretch - self._middle).unsqueeze(-1) * doppler)

    def atoms(self, frames: Tensor, doppler: Tensor) -> Tensor:
        """What each Doppler looks like in ``frames``, ``[F, L', J]``."""
        return self.turns(frames, doppler).unsqueeze(1) * (self._taps(doppler)[0] @ self.basis).mT

    def _taps(self, doppler: Tensor) -> Tensor:
        return self.geometry.profiles(doppler[:1], doppler, slopes=True)[1]

    def _weigh(self, residual: Tensor, given: Tensor | None, whole: Tensor | None = None) -> None:
        energy = power(residual if whole is None else whole).sum((2, 3)).mean()
        floor = (LEAST_NOISE * nonzero(energy)).view(1, 1)
        given = None if given is None else given.mean(0, keepdim=True)
        residual = residual.movedim(0, -1).flatten(-2)[None]
        noise, rows = noise_levels(residual, given, floor, True, self._lost[None])
        self.noise, self.row_root = noise[0], rows[0].sqrt()
        heard = self.noise[~self._lost]
        if len(heard) and heard.max() < EVEN * heard.min():
            self.noise = self.noise.where(self._lost, heard.mean())

    def _keep(self, low: float, high: float) -> None:
        """Choose the frames for Dopplers within those limits."""
        frames, self.limits = self.geometry.frames, (low, high)
        age, width = (frames[:, 0].max() - frames[:, 0]) * self.expansion, high - low + 2 * MARGIN
        self.kept = (age < MOST_CELLS / width).nonzero().flatten()
        self.frames, self.span = frames[self.kept], float(age[self.kept].max()) + self.expansion
        self.corner = find_corner(self.frames)
        self.row = (self.frames[:, 1] == self.corner[1]).nonzero().flatten()
        time, stretch = self.times(self.frames[self.row])
        self._middle = (time * stretch).mean()

    def _stilled(self, values: Tensor, snr: float) -> Tensor:
        """``values`` as they would be if delays did not drift, nor Dopplers scale within a frame.

        To first order both are linear maps of a frame's taps, whatever the paths.
        """
        geometry = self.geometry
        if geometry.carrier_frequency is None:
            return values
        window, v = geometry.delay, self.doppler.unsqueeze(-1)
        places = indices(range(4 * window[0], 4 * window[-1] + 1), v.device).double() / 4
        d, e = geometry.profiles(places, self.doppler, slopes=True)

        def mapping(source: Tensor, result: Tensor) -> Tensor:
            gram = source.mT @ source
            ridge = len(source) * max(1 / snr, 1e-5) * identity_like(gram)
            return torch.linalg.solve(gram + ridge, source.mT @ result).to(values.dtype)

        time, stretch = (x[:, None, None] for x in self.times(self.frames))
        drift = mapping(d[0], d[1]).mT @ values @ mapping(e[0], v * e[0])
        drift = drift * time * (geometry.grid.bandwidth / geometry.carrier_frequency)
        return values + drift - values @ mapping(e[0], v * e[1]) * (1 - 1 / stretch)
