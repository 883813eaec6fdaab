"""How frames and a window of taps see a delay and a Doppler."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor
from torchotfs.predict.pulse_table import profile
from torchotfs.waveform.grid import Grid

TAILS = 12
"""Most bins by which a prediction's window passes that of the estimates, on each side."""


@dataclass(frozen=True)
class Geometry:
    """The frames and the window in which a channel is seen.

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
        """D, the parameters of a path: a complex gain, a delay, a Doppler and perhaps its rate."""
        return 4 + self.moving

    @functools.cached_property
    def time(self) -> Tensor:
        """Of each frame from the centre, in units of T, ``[F, 1]``."""
        return (self.frames[:, :1] - self.centre[0]) * self.grid.pulse.doppler.expansion

    @functools.cached_property
    def stretch(self) -> Tensor:
        """How each frame's frequency scales a Doppler, ``[F, 1]``."""
        return 1 + self.grid.locate(self.frames)[1] / (self.carrier_frequency or math.inf)

    @functools.cached_property
    def phase_slopes(self) -> Tensor:
        """Cycles that each frame turns per unit of delay, Doppler and rate, ``[F, D − 2]``."""
        frequency = (self.frames[:, 1:] - self.centre[1]) * self.grid.pulse.delay.expansion
        slopes = [-frequency, self.time * self.stretch, self.time**2 / 2 * self.stretch]
        return torch.cat(slopes[: 2 + self.moving], -1)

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


def widened(geometry: Geometry, targets: Tensor) -> Geometry:
    """``targets``, seen through a window that holds the paths' tails as well."""
    pulse = geometry.grid.pulse
    delay, doppler = (
        range(span.start - min(shape.margin, TAILS), span.stop + min(shape.margin, TAILS))
        for span, shape in ((geometry.delay, pulse.delay), (geometry.doppler, pulse.doppler))
    )
    return geometry.seen_in(targets, delay, doppler)
