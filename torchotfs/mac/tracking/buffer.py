"""A soft buffer of lost frames, which are tried again once later ones have shown their taps."""

import torch
from torch import Tensor

from torchotfs.channel.taps import Taps
from torchotfs.coding import rates
from torchotfs.link.adaptive.link import AdaptiveLink, Control
from torchotfs.link.belief import Belief

NEWS = 0.05
"""Energy, over the noise, by which the taps must have changed to be worth another try."""


class FrameBuffer:
    """The last ``length`` frames of a batch of channels ``[B]``, the newest first."""

    def __init__(self, length: int, y: Tensor, taps: Taps) -> None:
        self.y = y.new_zeros(len(y), length, *y.shape[1:])
        none = y.new_zeros(len(y), length, dtype=torch.int64)
        self.sent, self._waiting = Control(none, none), none.bool()
        self._tried = taps.with_values(y.new_zeros(len(y), length, *taps.values.shape[1:]))

    def add(self, y: Tensor, sent: Control, tried: Taps, waiting: Tensor) -> None:
        """Move on one frame. It is ``waiting`` ``[B]`` if it was lost."""

        def pushed(new: Tensor, old: Tensor) -> Tensor:
            return torch.cat([new[:, None], old[:, :-1]], 1)

        taps = tried.on(self._tried.delay, self._tried.doppler)
        self._tried = taps.with_values(pushed(taps.values, self._tried.values))
        self.y, self._waiting = pushed(y, self.y), pushed(waiting, self._waiting)
        old = self.sent
        self.sent = Control(pushed(sent.guard_bins, old.guard_bins), pushed(sent.mcs, old.mcs))

    def retry(self, link: AdaptiveLink, belief: Belief, informed: Tensor) -> tuple[Tensor, Tensor]:
        """The bits ``[B, length, most]`` of the frames that decode now, and which those are.

        Args:
            link: Decodes them.
            belief: About all the frames, ``[B, length]``.
            informed: Whether the channel has just given an estimate, ``[B]``.
        """
        changed = (belief.taps - self._tried).energy() > NEWS * belief.noise_var
        # No equaliser passes the matched filter's bound, so most frames in a fade need no try.
        needed = 10 ** (self.y.real.new_tensor(rates.thresholds(link.table))[self.sent.mcs] / 10)
        strong = belief.taps.energy() > needed * belief.noise_var
        due = self._waiting & informed[:, None] & changed & strong
        bits, crc_ok = self.y.real.new_zeros(*due.shape, link.most_bits), torch.zeros_like(due)
        if due.any():
            decoded = link.decode(self.y[due], self.sent[due], belief[due])
            bits[due], crc_ok[due] = decoded.bits * decoded.crc_ok[:, None], decoded.crc_ok
            self._tried.values[due] = belief.taps.values[due]
            self._waiting = self._waiting & ~crc_ok
        return bits, crc_ok
