"""The receiving half of a link: from frames to beliefs, symbols and bits."""

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import uncompiled
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import TwistedConvolution
from torchotfs.coding import rates
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link.assembly import Assembly
from torchotfs.link.belief import Belief, as_belief
from torchotfs.link.rounds import Rounds
from torchotfs.link.stand_ins import typical_frames
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.waveform.grid import as_frame
from torchotfs.waveform.layouts.base import pilot_under_data, sent_pilot

NEGLIGIBLE = 1e-3
"""Share of the noise that the equaliser may leave out along each edge of the window.

That costs under 0.02 dB, and saves most of the time, which grows with the window's square.
"""


class Reception(Assembly):
    """What a ``Link`` does with received frames. None of it knows the channel or the noise."""

    @uncompiled
    def believe(self, y: Tensor) -> Belief:
        """What the pilots of the received frames ``y`` show."""
        estimate = self._estimate(as_frame("y", y, self.grid))
        return Belief(estimate.denoised, estimate.error, estimate.noise_var)

    @uncompiled
    def equalise(
        self, y: Tensor, belief: Belief | None = None, qam: QAM | None = None
    ) -> tuple[Tensor, Tensor]:
        """Cancel the pilot, if there is one, and equalise the data.

        Args:
            y: Received frames ``[..., F, M, N]``.
            belief: By default, what each frame's own pilot shows.
            qam: The constellation. With it, the variance is raised where the symbols show that
                the taps are worse than believed.

        Returns:
            Symbols ``[..., F, num_symbols]``, and their error variance ``[..., F, 1]``, which
            includes the error of the taps. It is one per symbol if the equaliser's is.
        """
        layout, y = self.layout, as_frame("y", y, self.grid)
        belief = self.believe(y) if belief is None else as_belief(belief, y.shape[:-2])
        if layout.has_pilot:
            y = self._without_pilot(y, belief.taps)
        with constellation(qam):
            frame, variance = self._equalised(y / layout.symbol_energy**0.5, belief)
        return calibrate(layout.extract(frame), self._of_data(variance), qam)

    @uncompiled
    def decode(
        self, y: Tensor, code: NRCode, belief: Belief | None = None
    ) -> tuple[Tensor, Tensor]:
        """Equalise and decode, in at most ``iterations`` rounds. A frame leaves once its CRC holds.

        Args:
            y: Received frames ``[..., F, M, N]``.
            code: The one that filled them.
            belief: Where the first round starts. By default, what each frame's own pilot shows.
                Later rounds renew taps and noise from the soft symbols, unless it is ``exact``.

        Returns:
            The bits ``[..., F, info_bits]``, and ``crc_ok`` ``[..., F]``.
        """
        code, y = checks.instance("code", code, NRCode), as_frame("y", y, self.grid)
        belief = self.believe(y) if belief is None else as_belief(belief, y.shape[:-2])
        # Interference is not white, so with it even true taps leave the variance in doubt.
        qam = None if belief.exact and not self.interference else code.qam
        with constellation(code.qam):
            symbols, variance = self.equalise(y, belief, qam)
        if self.iterations == 1:
            return code.decode(symbols, variance)
        return Rounds(self, code, belief, qam)(y, symbols, variance)

    @uncompiled
    def expected_sinr(self, belief: Belief) -> Tensor:
        """Linear SINR ``[..., F]`` after the equaliser, with the error of the taps as noise.

        An equaliser other than ``LMMSE`` is asked about one simulated frame of QPSK.
        """
        with constellation(QAM(2)):
            variance = self._of_data(self._equalised(None, as_belief(belief))[1])
        if variance.shape[-1] == 1:
            return 1 / variance[..., 0]
        return (1 / variance).log1p().mean(-1).expm1()

    @uncompiled
    def choose_mcs(self, belief: Belief, margin_db: float | Tensor = 0.5, table: int = 1) -> Tensor:
        """The highest MCS ``[..., F]`` that ``expected_sinr`` carries with a margin, or else 0."""
        sinr = self.expected_sinr(belief)
        margin = checks.as_real("margin_db", margin_db, sinr.device).to(sinr)
        return rates.highest_mcs(sinr / 10 ** (margin / 10), table)

    def _sent(self, symbols: Tensor) -> Tensor:
        """What each antenna sends, ``[..., T, M, N]``, of its ``symbols`` ``[..., T, S]``."""
        return self.layout(symbols)

    def _antennas_last(self, x: Tensor, antennas: int, core: int) -> Tensor:
        """``x`` with so many axes for ``antennas`` between its frames and its ``core`` last."""
        return x[(..., *[None] * antennas, *[slice(None)] * core)]

    def _antennas_first(self, x: Tensor, antennas: int) -> Tensor:
        """Frames or taps ``[B, *antennas, ·, ·]`` as those of B links with one frame each."""
        return x.flatten(1, antennas)

    def _estimate(self, y: Tensor) -> Estimate:
        return parts.checked_estimate(self.estimator, y, y.shape[:-2])

    def _read(self, estimator: PilotEstimator, strip: Tensor) -> Estimate:
        return estimator.read(strip)

    def _without_pilot(self, y: Tensor, taps: Taps) -> Tensor:
        if isinstance(self._reader, PilotEstimator):
            parts.check_fit("estimator", self._reader, self.layout)
            return self._reader.cancel(y, taps)
        return y - TwistedConvolution(self.grid)(taps, sent_pilot(self.layout, y))

    def _of_data(self, variance: Tensor) -> Tensor:
        """An equaliser's variance as ``[..., 1]``, or if it has one per bin, ``[..., S]``."""
        return variance[..., 0] if variance.shape[-2:] == (1, 1) else self.layout.extract(variance)

    def _error_of(self, belief: Belief, like: Tensor) -> Tensor:
        """What wrong taps add to a unit symbol. They also leave some of a pilot under the data."""
        error = checks.as_variance("error", belief.error, like)
        return error * (1 + pilot_under_data(self.layout, like).to(error))

    def _equalised(self, y: Tensor | None, belief: Belief) -> tuple[Tensor, Tensor]:
        """Symbols and variances of ``y``, or without it of a typical frame."""
        like = belief.taps.values.new_zeros(self.grid.shape) if y is None else y
        noise = checks.as_variance("noise_var", belief.noise_var, like) / self.layout.symbol_energy
        noise = noise + self._error_of(belief, like)
        taps, noise = trimmed(belief.taps, NEGLIGIBLE * noise.detach()), noise[..., None, None]
        if parts.behaves_as(self.equaliser, LMMSE):
            return self.equaliser(like, taps, noise, self.layout.guard)
        if y is None:
            y = typical_frames(self.layout, taps[..., None, None], noise.unsqueeze(-1)).squeeze(-3)
        batch = checks.broadcast(y=y.shape[:-2], belief=taps.batch_shape)
        y = y.to(torch.promote_types(y.dtype, taps.values.dtype)).expand(*batch, -1, -1)
        taps = taps.with_values(taps.values.to(y.dtype).expand(*batch, -1, -1))
        noise = noise.to(y.real.dtype).expand(*batch, 1, 1)
        result = self.equaliser(y.contiguous(), taps, noise, self.layout.guard)
        return parts.checked_symbols(self.equaliser, result, y)
