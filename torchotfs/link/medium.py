"""From sent frames to received ones. No other part of a link sees the true channel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs._support.numerics import full_precision
from torchotfs.channel.effective import Channel
from torchotfs.channel.noise import AWGN
from torchotfs.receiver.knowledge import Knowledge

K = TypeVar("K", bound=Knowledge[Any], covariant=True)


class Propagation(Protocol[K]):
    """What paths do to one waveform's frames."""

    def __call__(
        self, paths: Channel, frames: checks.Frames, x: Tensor, source: draws.Source
    ) -> tuple[Tensor, Tensor]:
        """``x`` ``[..., F, T, ·, ·]`` at R antennas, and a power ``[..., F]`` to add as noise."""

    def truth(self, paths: Channel, frames: checks.Frames, noise_var: Tensor) -> K:
        """The channel of ``frames``, and ``noise_var`` with all the interference on top."""


@dataclass(frozen=True)
class Medium(Generic[K]):
    """``y = Hx + n``.

    Attributes:
        propagation: H, for frames of the link's waveform.
        noise_var: N₀. It broadcasts to ``[..., F]``.
        noise: Adds n, with the call of ``AWGN``.
    """

    propagation: Propagation[K]
    noise_var: Tensor
    noise: Callable[..., Tensor] = field(default_factory=AWGN)

    @full_precision
    def __call__(
        self, paths: Channel, frames: checks.Frames, x: Tensor, source: draws.Source
    ) -> Tensor:
        """What the antennas receive, ``[..., F, R, ·, ·]``, of ``x`` ``[..., F, T, ·, ·]``."""
        y, interference = self.propagation(paths, frames, x, source)
        checks.per_frame_axis("tpnr_db", self.noise_var.shape, interference.shape)
        noise_var = (self.noise_var.to(y.device) + interference)[..., None, :, None, None]
        # An antenna's noise is drawn for all its frames in a row.
        y = self.noise(y.transpose(-3, -4), noise_var, generator=draws.fork(source, "noise"))
        return y.transpose(-3, -4)

    def truth(self, paths: Channel, frames: checks.Frames) -> K:
        """The true channel and noise: a bound on every receiver, not one itself."""
        return replace(self.propagation.truth(paths, frames, self.noise_var), exact=True)
