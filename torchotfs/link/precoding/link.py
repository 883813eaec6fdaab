"""Equalising at the transmitter, so that the terminal needs one tap."""

from typing import Any, ClassVar

from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs._support.numerics import uncompiled
from torchotfs.channel.effective import Channel, as_channel
from torchotfs.channel.taps import trimmed
from torchotfs.coding.nr import NRCode
from torchotfs.link.belief import Belief, as_belief
from torchotfs.link.format import Format
from torchotfs.link.precoding.precoder import Precoder
from torchotfs.link.precoding.terminal import KnownSymbols, one_tap
from torchotfs.link.receiver import in_a_block
from torchotfs.link.single import Link
from torchotfs.link.transmitter import Transmitter
from torchotfs.link.zak.equalisation import NEGLIGIBLE
from torchotfs.link.zak.receiver import zak_receiver
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.layouts.point import PointPilot

KNOWN_SYMBOLS = 50
"""They fix the tap so well that it costs 0.1 dB, and take 2 % of the paper's frame."""


class PrecodedLink(Link):
    """A downlink whose terminal knows nothing of the channel but what a few known symbols show.

    A frame goes through ``precode``, ``send``, and ``detect`` or ``decode``. ``send`` and
    ``equalise`` work on all MN bins, the known ones among them.

    Args:
        grid: Frame size and pulse.
        tpnr_db: As for ``Link``.
        interference: As for ``Link``.
        known_symbols: Bins that carry no data. They are precoded like the rest.

    Attributes:
        num_symbols: Data symbols per frame.

    Example:
        >>> import torch
        >>> from torchotfs import Paths
        >>> link, paths = PrecodedLink(Grid(), tpnr_db=18), Paths([1, 0.5j], [0, 1e-6], [0, 400])
        >>> code, belief = NRCode(10, link.num_symbols), link.perfect(paths, [[0, 0]])
        >>> link(paths, [[0, 0]], code, torch.ones(1, code.info_bits), belief, seed=0)[1]
        tensor([True])
    """

    _FIXED: ClassVar[dict[str, str]] = Link._FIXED | {
        "layout": "its frames are precoded whole",
        "num_symbols": "assign known_symbols",
        "estimator": "its terminal estimates one tap; give it to the link that sounds",
        "equaliser": "its terminal divides by one tap; assign a precoder",
        "iterations": "it has no equaliser, and so takes no iterations",
    }

    known_symbols: int
    precoder: Precoder
    _known: KnownSymbols

    def __init__(
        self,
        grid: Grid,
        tpnr_db: float | Tensor,
        interference: bool = False,
        known_symbols: int = KNOWN_SYMBOLS,
    ) -> None:
        super().__init__(Layout(grid), tpnr_db, interference)
        self._assign(known_symbols=known_symbols, precoder=Precoder(grid))

    @uncompiled
    def forward(
        self,
        paths: Channel,
        frames: checks.Frames,
        code: NRCode,
        bits: Tensor,
        belief: Belief | None = None,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> tuple[Tensor, Tensor]:
        """As ``Link``, but ``belief`` is the transmitter's, and is required."""
        belief = as_belief(belief)
        symbols = Transmitter(as_channel(paths).gain.dtype).encode(Format(self._known, code), bits)
        bins, _ = self.precode(symbols, belief)
        y = self.send(paths, frames, bins, generator=generator, seed=seed)
        return self.decode(y, code)

    @uncompiled
    def precode(self, symbols: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        """Add the known symbols to ``symbols`` ``[..., F, num_symbols]``, and precode them all.

        Returns:
            The bins ``[..., F, MN]`` for ``send``, and their ``expected_sinr`` ``[..., F]``.
        """
        belief = as_belief(belief)

        def precoder(x: Tensor) -> tuple[Tensor, Tensor]:
            noise = checks.as_variance("noise_var", belief.noise_var, x)
            noise = noise + checks.as_variance("error", belief.error, x)
            taps = trimmed(belief.taps, NEGLIGIBLE * noise.detach())
            frame, sinr = self.precoder(x.squeeze(-3), taps, noise[..., None, None])
            return frame.unsqueeze(-3), sinr

        frames, sinr = Transmitter()(Format(self._known, precoder=precoder), symbols)
        assert sinr is not None
        return frames.flatten(-3), sinr

    @uncompiled
    def detect(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Divide received frames ``[..., F, M, N]`` by the tap that their known symbols show.

        Returns:
            Symbols ``[..., F, num_symbols]``, and their error variance ``[..., F, 1]``.
        """
        terminal, format = zak_receiver(self._known.read, one_tap), Format[Layout](self._known)
        y = as_frame("y", y, self.grid).unsqueeze(-3)
        return in_a_block(*terminal.equaliser.of_data(format, y, terminal.estimator(format, y)))

    @uncompiled
    def decode(
        self, y: Tensor, code: NRCode, belief: Belief | None = None
    ) -> tuple[Tensor, Tensor]:
        """``detect`` and decode. A terminal that is given a ``belief`` decodes as ``Link`` does."""
        if belief is not None:
            return super().decode(y, code, belief)
        return checks.instance("code", code, NRCode).decode(*self.detect(y))

    @uncompiled
    def sound(
        self,
        paths: Channel,
        frames: checks.Frames,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Estimate:
        """What the base station reads of an uplink of ``PointPilot(grid)`` at the same TPNR."""
        uplink = Link(PointPilot(self.grid), self.tpnr_db, self.interference)
        uplink.channel = self.channel
        return uplink.sound(paths, frames, generator=generator, seed=seed)

    def _checked(self, name: str, value: Any) -> Any:
        if name != "known_symbols":
            return super()._checked(name, value)
        known = KnownSymbols(self.grid, value)
        vars(self).update(_known=known, _own=known.read, num_symbols=known.num_symbols)
        return known.count
