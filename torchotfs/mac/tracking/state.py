"""What a tracker keeps between frames, and what it gives back for each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs.channel.taps import Taps
from torchotfs.link.belief import Belief
from torchotfs.mac.rate_control import RateControl
from torchotfs.mac.tracking.buffer import FrameBuffer
from torchotfs.mac.tracking.history import NEXT, History


@dataclass(frozen=True)
class Reception:
    """What a receiver made of one frame. All fields have the batch shape ``[...]`` in front.

    Attributes:
        bits: ``[..., most]``. The frame's own come first, and zeros pad.
        crc_ok: Whether they can be trusted.
        taps: With which the frame was equalised, ``[..., K, L]``.
        num_paths: In the receiver's model after this frame. Modes, where taps fade.
        wanted_guard: The guard in bins for the frame that the feedback reaches: 0 for no pilot.
        wanted_mcs: The MCS for that frame.
        late_bits: Of the few frames before this one, the latest first, ``[..., past, most]``.
        late_ok: Which of those were lost and have passed their CRC only now, ``[..., past]``.
            Both are ``None`` from a receiver that tries no frame again.
    """

    bits: Tensor
    crc_ok: Tensor
    taps: Taps
    num_paths: Tensor
    wanted_guard: Tensor
    wanted_mcs: Tensor
    late_bits: Tensor | None = None
    late_ok: Tensor | None = None


@dataclass
class TrackerState:
    """All that the tracker keeps between frames, for each of ``[B]`` channels.

    Attributes:
        failures: Lost frames in a row.
        asked: Whether the last request was for a pilot.
    """

    history: History
    buffer: FrameBuffer
    rate: RateControl
    noise_var: Tensor
    failures: Tensor
    asked: Tensor

    def expected(self) -> Belief:
        """The next frame."""
        forecast = self.history.forecast
        error = torch.maximum(forecast.variance[:, NEXT], self.history.innovation)
        return Belief(forecast.mean[:, NEXT], error, self.noise_var)
