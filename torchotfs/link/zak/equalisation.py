"""Any equaliser, a user's own included, put to work on T streams with pilots and wrong taps."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.channel.noise import MatchedNoise
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import received
from torchotfs.coding.qam import QAM
from torchotfs.link.antennas import Antennas
from torchotfs.link.format import Format
from torchotfs.link.receiver import Equalised
from torchotfs.link.stand_ins import random_qpsk
from torchotfs.link.zak.iteration import SoftCancellation
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.layouts.base import Layout, data_bins, pilot_under_data

NEGLIGIBLE = 1e-3
"""Share of the noise that the equaliser may leave out along each edge of the window.

That costs under 0.02 dB, and saves most of the time, which grows with the window's square.
"""

TYPICAL_SEED = 1
"""Of the frame on which an equaliser's SINR is gauged, the same for every item."""


@dataclass(frozen=True)
class TapEqualiser:
    """Cancels the pilots, counts the taps' error as noise, and calls ``part`` in its own shapes.

    Attributes:
        part: One with a method ``of_streams`` serves any number of streams.
        cancel: From frames and taps to the frames without their pilot, in place of the format's.
    """

    part: parts.Equaliser
    antennas: Antennas
    cancel: Callable[[Tensor, Taps], Tensor] | None = None

    calibrate = staticmethod(calibrate)

    def __call__(self, format: Format[Layout], y: Tensor, known: Knowledge[Taps]) -> Equalised:
        if format.layout.has_pilot and self.cancel is not None:
            y = self.cancel(y[..., 0, :, :], known.mean[..., 0, 0]).unsqueeze(-3)
        elif format.layout.has_pilot:
            y = y - received(format.layout.grid, known.mean, format.pilots(y))
        return self.of_data(format, y, known)

    def of_data(self, format: Format[Layout], y: Tensor, known: Knowledge[Taps]) -> Equalised:
        """The same of frames that hold nothing but data."""
        layout = format.layout
        y = y / (layout.symbol_energy / format.streams) ** 0.5
        frame, variance = self._solved(layout, y, *_in_unit_energy(format, known, y))
        return layout.extract(frame), _of_data(layout, variance)

    def iteration(
        self,
        format: Format[Layout],
        y: Tensor,
        known: Knowledge[Taps],
        first: Equalised,
        qam: QAM | None,
    ) -> SoftCancellation:
        return SoftCancellation.first(format, self.of_data, qam, y, known, *first)

    def expected_sinr(self, format: Format[Layout], known: Knowledge[Taps]) -> Tensor:
        """Linear SINR ``[...]`` that carries what the streams and symbols carry on average.

        A part whose variance may depend on the data is asked about one frame of QPSK.
        """
        layout, y = format.layout, known.mean.values.new_zeros(1, *format.layout.grid.shape)
        taps, noise = _in_unit_energy(format, known, y)
        y = (
            y.expand(taps.batch_shape[-2], -1, -1)
            if self._linear
            else _typical(layout, taps, noise)
        )
        with constellation(QAM(2)):
            sinr = 1 / _of_data(layout, self._solved(layout, y, taps, noise)[1])
        return sinr[..., 0, 0] if sinr.shape[-2:] == (1, 1) else sinr.log1p().mean((-2, -1)).expm1()

    @property
    def _linear(self) -> bool:
        return bool(parts.shortcut(self.part, "of_streams")) and not parts.detects(self.part)

    def _solved(
        self, layout: Layout, y: Tensor, taps: Taps, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Frames ``[..., T, M, N]``, and a variance for each of them or for each bin."""
        call, noise = parts.shortcut(self.part, "of_streams"), noise[..., None, None, None]
        if call and self._linear:
            return call(y, taps, noise, layout.guard)
        batch = checks.broadcast(y=y.shape[:-3], belief=taps.batch_shape[:-2])
        y = y.to(torch.promote_types(y.dtype, taps.values.dtype))
        y = y.expand(*batch, taps.batch_shape[-2], -1, -1).contiguous()
        taps = taps.with_values(taps.values.to(y.dtype).expand(*batch, -1, -1, -1, -1))
        noise = noise.to(y.real.dtype).expand(*batch, 1, 1, 1)
        if call or self.antennas.shown:
            result = (call or self.part)(y, taps, noise, layout.guard)
            like = y.new_empty(*batch, self.antennas.streams, *layout.grid.shape)
            return parts.checked_symbols(self.part, result, like)
        result = self.part(y.squeeze(-3), taps[..., 0, 0], noise.squeeze(-3), layout.guard)
        frame, variance = parts.checked_symbols(self.part, result, y.squeeze(-3))
        return frame.unsqueeze(-3), variance.unsqueeze(-3)


def _in_unit_energy(
    format: Format[Layout], known: Knowledge[Taps], like: Tensor
) -> tuple[Taps, Tensor]:
    """The taps that matter, and the noise ``[...]`` that a symbol of unit energy meets."""
    layout, pairs = format.layout, known.mean.batch_shape[-2:]

    def of_pairs(x: Tensor) -> Tensor:
        return x.to(like.device, like.dtype.to_real()).expand(*x.shape[:-2], *pairs)

    noise = of_pairs(known.noise_var).mean((-2, -1)) * format.streams / layout.symbol_energy
    if known.error is not None:
        # Wrong taps also leave some of a pilot under the data.
        error = of_pairs(known.error).sum(-1).mean(-1)
        noise = noise + error * (1 + pilot_under_data(layout, like).to(error))
    allowance = NEGLIGIBLE / format.streams * noise.detach()
    return trimmed(known.mean, allowance[..., None, None]), noise


def _of_data(layout: Layout, variance: Tensor) -> Tensor:
    """An equaliser's variance as ``[..., 1]``, or if it has one per bin, ``[..., S]``."""
    return variance[..., 0] if variance.shape[-2:] == (1, 1) else layout.extract(variance)


def _typical(layout: Layout, taps: Taps, noise_var: Tensor) -> Tensor:
    """Data ``[..., R, M, N]`` after ``taps`` ``[..., R, T]`` and noise ``[...]``."""
    (receivers, streams), grid = taps.batch_shape[-2:], layout.grid
    x = random_qpsk(TYPICAL_SEED, (streams, *grid.shape), taps.values)
    x = x * data_bins(layout).to(x.device)
    unit = MatchedNoise(grid)(x.new_zeros(receivers, *grid.shape), 1.0, seed=TYPICAL_SEED + 1)
    return received(grid, taps, x) + unit * noise_var[..., None, None, None].sqrt()
