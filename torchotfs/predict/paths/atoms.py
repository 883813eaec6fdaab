"""A path's taps as a product of three vectors: over frames, over delay and over Doppler.

Once the common twist ``exp(jπkl/MN)`` is removed, that product is exact up to the pulse's
slight change with a shift of k/MN. All inner products then split into small ones.
"""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor, power
from torchotfs.channel.models.paths import Paths
from torchotfs.predict.paths.pulse_table import profile
from torchotfs.waveform.grid import Grid

DELAY, DOPPLER, RATE = 2, 3, 4
"""Columns of a path's parameters ``[..., P, D]``, after the real and imaginary part of its gain.

Delay and Doppler are in bins, and the Doppler rate in bins per T. Only moving paths have it.
"""


@dataclass(frozen=True)
class Geometry:
    """The frames and the window in which paths are seen.

    Attributes:
        centre: The frame (n, m), not necessarily whole, to which the parameters refer. Amid
            the frames, a path's gain is least tied to its delay and Doppler.
        whitened: Whether taps are seen through the filter that makes their noise white.
    """

    grid: Grid
    delay: range
    doppler: range
    frames: Tensor
    centre: Tensor
    carrier_frequency: float | None
    whitened: bool

    @classmethod
    def around(
        cls,
        grid: Grid,
        delay: range,
        doppler: range,
        frames: Tensor,
        carrier_frequency: float | None,
    ) -> "Geometry":
        """Of estimates in ``frames``, whose noise has the colour of the grid's pulse."""
        centre = frames.double().mean(0)
        return cls(grid, delay, doppler, frames, centre, carrier_frequency, not grid.pulse.white)

    @property
    def moving(self) -> bool:
        """Whether paths have a Doppler rate."""
        return self.carrier_frequency is not None

    @property
    def width(self) -> int:
        """D, the parameters per path."""
        return RATE + self.moving

    @functools.cached_property
    def time(self) -> Tensor:
        """Of each frame from the centre, in units of T, ``[F, 1]``."""
        return (self.frames[:, :1] - self.centre[0]) * self.grid.pulse.doppler.expansion

    @functools.cached_property
    def stretch(self) -> Tensor:
        """How each frame's frequency scales a Doppler, ``[F, 1]``."""
        return 1 + self.grid.locate(self.frames)[1] / (self.carrier_frequency or math.inf)

    @functools.cached_property
    def levers(self) -> Tensor:
        """Cycles that each frame turns per unit of delay, Doppler and rate, ``[F, D − 2]``."""
        frequency = (self.frames[:, 1:] - self.centre[1]) * self.grid.pulse.delay.expansion
        levers = [-frequency, self.time * self.stretch, self.time**2 / 2 * self.stretch]
        return torch.cat(levers[: self.width - DELAY], -1)

    def seen_in(
        self, frames: Tensor, delay: range | None = None, doppler: range | None = None
    ) -> "Geometry":
        """The same parameters as plain taps of other frames, perhaps on another window."""
        delay, doppler = delay or self.delay, doppler or self.doppler
        return replace(self, frames=frames, delay=delay, doppler=doppler, whitened=False)

    @functools.cached_property
    def whiteners(self) -> list[Tensor]:
        """For each axis, the inverse root of the noise's covariance among the window's taps."""
        roots, pulse = [], self.grid.pulse
        for shape, window in ((pulse.delay, self.delay), (pulse.doppler, self.doppler)):
            place = indices(window, self.frames.device, torch.float64)
            values, vectors = torch.linalg.eigh(profile(shape, window, place))
            roots.append(vectors * values.rsqrt() @ vectors.T)
        return roots

    def twist(self, dtype: torch.dtype = torch.complex128) -> Tensor:
        """The factor ``[K, L]`` that takes out of taps the twist which all paths share."""
        device = self.frames.device
        k, l = (indices(span, device, torch.float64) for span in (self.delay, self.doppler))
        return phasor(-k[:, None] * l / (2 * self.grid.size), dtype)

    def prepared(self, values: Tensor) -> Tensor:
        """Taps ``[..., K, L]`` without that twist, and with white noise."""
        values = values * self.twist(values.dtype)
        if not self.whitened:
            return values
        return self.whiteners[0].to(values.dtype) @ values @ self.whiteners[1].to(values.dtype)

    def profiles(self, t: Tensor, v: Tensor, slopes: bool = False) -> tuple[Tensor, Tensor]:
        """``profile`` along delay and along Doppler."""
        d = profile(self.grid.pulse.delay, self.delay, t, slopes)
        e = profile(self.grid.pulse.doppler, self.doppler, v, slopes)
        return (d @ self.whiteners[0], e @ self.whiteners[1]) if self.whitened else (d, e)

    def in_frames(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How each frame sees the paths ``theta`` ``[B, P, D]``.

        Returns:
            Phase factors, delays and Dopplers, each ``[B, F, P]``. Still paths have the same
            delay and Doppler in all frames, and that dimension has length 1.
        """
        cycles = self.levers @ theta[..., DELAY:].mT
        t, v = theta[:, None, :, DELAY], theta[:, None, :, DOPPLER]
        if self.carrier_frequency is not None:
            change, product = theta[:, None, :, RATE] * self.time, t * v
            t = t - (v + change / 2) * self.time * (self.grid.bandwidth / self.carrier_frequency)
            v = (v + change) * self.stretch
            cycles = cycles - (t * v - product) / (2 * self.grid.size)
        return phasor(cycles), t, v

    def to_paths(self, theta: Tensor) -> Paths:
        """Parameters as physical paths at frame (0, 0), in complex128."""
        grid, (t, v) = self.grid, theta[..., DELAY:RATE].unbind(-1)
        gain = gains(theta) * phasor(self._common_cycles(t, v))
        rate = theta[..., RATE] / grid.duration**2 if self.moving else None
        paths = Paths(gain, t / grid.bandwidth, v / grid.duration, rate, self.carrier_frequency)
        return paths.later(-self.centre[0] * grid.frame_duration)

    def from_paths(self, paths: Paths) -> Tensor:
        """The inverse of ``to_paths``."""
        grid = self.grid
        paths = paths.to(torch.complex128).later(self.centre[0] * grid.frame_duration)
        t, v = paths.in_bins(grid)
        gain = paths.gain * phasor(-self._common_cycles(t, v))
        rate = torch.zeros_like(t) if paths.doppler_rate is None else paths.doppler_rate
        return torch.stack([gain.real, gain.imag, t, v, rate * grid.duration**2][: self.width], -1)

    def _common_cycles(self, t: Tensor, v: Tensor) -> Tensor:
        return t * (self.centre[1] * self.grid.pulse.delay.expansion + v / (2 * self.grid.size))


def gains(theta: Tensor) -> Tensor:
    """The complex gains ``[..., P]``."""
    return torch.complex(theta[..., 0], theta[..., 1])


def present(theta: Tensor) -> Tensor:
    """Which places hold a path, ``[..., P]``."""
    return power(gains(theta)) > 0


def free_parameters(theta: Tensor) -> Tensor:
    """The same for each parameter, ``[B, D·P]``, in the order of a curvature or covariance."""
    return present(theta).repeat(1, theta.shape[-1])


def among_present(matrix: Tensor, theta: Tensor) -> Tensor:
    """``matrix`` ``[B, D·P, D·P]`` with zeros in the rows and columns of absent paths."""
    free = free_parameters(theta)
    return matrix.where(free[:, :, None] & free[:, None], 0)


def per_frame_product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` over ``[B, F, ...]``: one product per item if ``right`` has one frame."""
    if right.shape[1] > 1:
        return left @ right.to(left.dtype)
    return (left.flatten(1, 2) @ right[:, 0].to(left.dtype)).unflatten(1, left.shape[1:3])
