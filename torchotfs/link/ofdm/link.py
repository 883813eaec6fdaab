"""CP-OFDM over the paths and the noise that a Zak-OTFS frame would meet: the baseline."""

from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs.channel.effective import Channel
from torchotfs.channel.noise import noise_var_for_tpnr
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link.format import Format
from torchotfs.link.medium import Medium
from torchotfs.link.ofdm.equalisation import CarrierEqualiser, refined
from torchotfs.link.ofdm.estimation import STEPS, OfdmEstimate, OfdmEstimator
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.ofdm.propagation import CarrierPropagation
from torchotfs.link.receiver import Receiver
from torchotfs.link.transmitter import Transmitter

FIRST_STEPS = 5
"""Updates of the channel's statistics from the pilots, if turbo iterations go on with them."""


class OfdmLink(nn.Module):
    """OFDM frames through paths and noise, to equalised symbols and bits.

    Args:
        layout: Spacing, prefix and pilots.
        max_doppler: The largest Doppler that the receiver allows for, in Hz.
        tpnr_db: Total power to noise ratio over B'T', as for ``Link``.
        iterations: The most turbo iterations of ``decode``. The first has one tap per element.

    Example:
        >>> from torchotfs import VEH_A, Grid
        >>> link = OfdmLink(OfdmLayout(Grid(), 3.6e6, 2.51e-6, 14, 4, 16), 1e3, tpnr_db=18)
        >>> y = link.send(VEH_A.draw(2, seed=0), [(0, 0)], torch.ones(3394), seed=1)
        >>> link.equalise(y)[0].shape
        torch.Size([2, 1, 3394])
    """

    def __init__(
        self, layout: OfdmLayout, max_doppler: float, tpnr_db: float, iterations: int = 1
    ) -> None:
        super().__init__()
        self.layout, self.grid, self.num_symbols = layout, layout.grid, layout.num_symbols
        self.tpnr_db = checks.number("tpnr_db", tpnr_db)
        self.iterations = checks.whole("iterations", iterations)
        steps = STEPS if iterations == 1 else FIRST_STEPS
        self.estimator = OfdmEstimator(layout, max_doppler, steps)

    def send(
        self,
        paths: Channel,
        frames: checks.Frames,
        symbols: Tensor,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Received ``[..., F, ofdm_symbols, subcarriers]`` of ``[..., F, num_symbols]``."""
        x = Transmitter()(Format(self.layout), symbols).frames
        return self._medium()(paths, frames, x, draws.choose(generator, seed)).squeeze(-3)

    def perfect(self, paths: Channel, frames: checks.Frames) -> OfdmEstimate:
        """Each element's true gain, and the noise plus each OFDM symbol's true interference."""
        return self._medium().truth(paths, frames)

    def equalise(
        self, y: Tensor, qam: QAM | None = None, estimate: OfdmEstimate | None = None
    ) -> tuple[Tensor, Tensor]:
        """Estimate the channel from the pilots of ``y``, and divide by it.

        Args:
            y: Received frames ``[..., ofdm_symbols, subcarriers]``.
            qam: The constellation. With it, each frame's variances are scaled to the scatter
                that its symbols show, as ``Link.equalise`` does. This needs no sent bits.
            estimate: In place of what the pilots show, as from ``perfect``.

        Returns:
            Symbols and the error variance of each, ``[..., num_symbols]``. The variance counts
            noise, inter-carrier interference and the error of the estimate.
        """
        return self._receiver().equalise(Format(self.layout), y, estimate or self.estimator(y), qam)

    @torch.no_grad()
    def decode(self, y: Tensor, code: NRCode) -> tuple[Tensor, Tensor]:
        """Bits ``[..., info_bits]`` and the CRC's verdict ``[...]`` of received frames.

        Each further iteration refines the frames that still fail, from the decoder's soft output.
        """
        if self.iterations == 1:
            return code.decode(*self.equalise(y, code.qam))
        batch, y = y.shape[:-2], y.reshape(-1, *y.shape[-2:])
        format, receiver = Format(self.layout, code), self._receiver()
        known = receiver.estimator(format, y)
        symbols, variance = self.equalise(y, code.qam, known)
        bits, crc_ok = receiver.decode(format, y, known, (symbols[:, None], variance[:, None]))
        return bits.view(*batch, -1), crc_ok.view(batch)

    def refine(
        self, y: Tensor, estimate: OfdmEstimate, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, OfdmEstimate]:
        """One iteration: renew the estimate, cancel what each subcarrier leaks, and collect it.

        Args:
            y: Received frames.
            estimate: From the pilots or the last iteration.
            mean: Of each unit-energy symbol, as far as it is known, ``[..., num_symbols]``.
            variance: Of the same.

        Returns:
            Symbols, their error variance, and the new estimate.
        """
        return refined(self.estimator, self.layout, y, estimate, mean, variance)

    def _medium(self) -> Medium[OfdmEstimate]:
        return Medium(CarrierPropagation(self.layout), noise_var_for_tpnr(self.grid, self.tpnr_db))

    def _receiver(self) -> Receiver[Any, CarrierEqualiser]:
        estimator = self.estimator
        return Receiver(lambda _, y: estimator(y), CarrierEqualiser(self.refine), self.iterations)
