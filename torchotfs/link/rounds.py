"""Rounds of estimator, equaliser and decoder, for the frames whose CRC has failed."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import power
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import convolve
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link.belief import Belief
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.estimation.bounded import span_of
from torchotfs.receiver.estimation.renewal import renew, renew_noise
from torchotfs.receiver.estimation.span import Span
from torchotfs.receiver.rounds import Prior
from torchotfs.waveform.layouts.bounded import BoundedPilot

if TYPE_CHECKING:
    from torchotfs.link.reception import Reception


@dataclass(frozen=True)
class _Frames:
    """B frames in one row, at R antennas and of T streams, which may both be 1.

    Attributes:
        place: Of each among all frames, ``[B]``.
        y: ``[B, R, M, N]``.
        taps: ``[B, R, T, K, L]``.
        error: Of one pair's taps, ``[B]``.
        noise_var: ``[B]``.
        symbols: As last equalised, ``[B, T, S]``.
        error_var: Theirs, ``[B, T, S]``.
    """

    place: Tensor
    y: Tensor
    taps: Taps
    error: Tensor
    noise_var: Tensor
    symbols: Tensor
    error_var: Tensor

    def __getitem__(self, index: Tensor) -> "_Frames":
        return _Frames(*(getattr(self, part.name)[index] for part in fields(self)))


@dataclass(frozen=True)
class Rounds:
    """The rounds of one call of ``link.decode``.

    Attributes:
        qam: The constellation, if the stated variances are to be checked against it.
    """

    link: "Reception"
    code: NRCode
    belief: Belief
    qam: QAM | None

    @torch.no_grad()
    def __call__(self, y: Tensor, symbols: Tensor, error_var: Tensor) -> tuple[Tensor, Tensor]:
        """Bits and ``crc_ok`` of frames ``y``, whose first round has equalised ``symbols``."""
        code, batch = self.code, symbols.shape[:-1]
        frames = first = self._in_a_row(y, symbols, error_var)
        bits, crc_ok, learned = self._decoded(frames)
        failed, prior = ~crc_ok, None
        for _ in range(self.link.iterations - 1):
            if not failed.any():
                break
            frames = frames[failed]
            new = Prior.extrinsic(code.qam, frames.symbols, frames.error_var, learned[failed])
            prior = new.after(prior and Prior(*(x[failed] for x in prior)))
            if not self.belief.exact:
                frames = self._renewed(frames, new, first[frames.place])
            frames = self._equalised(frames, prior)
            bits[frames.place], passed, learned = self._decoded(frames)
            crc_ok[frames.place], failed = passed, ~passed
        return bits.view(*batch, code.info_bits), crc_ok.view(batch)

    def _in_a_row(self, y: Tensor, symbols: Tensor, error_var: Tensor) -> _Frames:
        link, taps, batch = self.link, self.belief.taps, symbols.shape[:-1]

        def row(x: Tensor, antennas: int, core: int) -> Tensor:
            x = link._antennas_last(x, antennas, core)
            item = x.shape[x.ndim - antennas - core :]
            return x.expand(*batch, *item).reshape(batch.numel(), *item)

        def mean(name: str) -> Tensor:
            x = checks.as_variance(name, getattr(self.belief, name), symbols)
            return row(x.expand(torch.broadcast_shapes(x.shape, taps.batch_shape)), 2, 0).mean(
                (1, 2)
            )

        values = row(taps.values.to(symbols.dtype), 2, 2)
        shape = len(values), values.shape[2], link.layout.num_symbols
        return _Frames(
            torch.arange(len(values), device=y.device),
            row(y.to(symbols.dtype), 1, 2),
            taps.with_values(values),
            mean("error"),
            mean("noise_var"),
            symbols.reshape(shape),
            error_var.expand(symbols.shape).reshape(shape),
        )

    def _decoded(self, frames: _Frames) -> tuple[Tensor, Tensor, Tensor]:
        """Bits, ``crc_ok`` and the extrinsic LLRs."""
        llrs = self.code.llrs(frames.symbols.flatten(1), frames.error_var.flatten(1))
        bits, crc_ok, posterior = self.code.decode_soft(llrs)
        return bits, crc_ok, posterior - llrs

    def _renewed(self, frames: _Frames, prior: Prior, first: _Frames) -> _Frames:
        layout, window = self.link.layout, self.belief.taps
        if isinstance(layout, BoundedPilot):
            span = span_of(layout)
        else:
            span = Span(layout.grid, window.delay, window.doppler)
        # A pilot under the data has shown nothing that the correlation will not show again.
        again = layout.has_pilot and layout.num_symbols == layout.grid.size
        start = None if again else (first.taps, first.error)
        taps, error = renew(span, frames.y, self.link._sent(prior.mean), frames.taps, start)
        return replace(frames, taps=taps, error=error)

    def _equalised(self, frames: _Frames, prior: Prior) -> _Frames:
        """Cancel the prior's means, and equalise what they miss as symbols of unit energy."""
        link, layout, streams = self.link, self.link.layout, prior.mean.shape[1]
        sent = link._sent(prior.mean).unsqueeze(1)
        rest = frames.y - convolve(link.grid, frames.taps, sent).sum(2)
        spread, noise_var = prior.variance.sqrt(), frames.noise_var
        taps = frames.taps.with_values(frames.taps.values * spread[:, None, :, :, None])
        if not self.belief.exact:
            share = layout.symbol_energy * layout.num_symbols / (link.grid.size * streams)
            missed = taps.energy().sum(2).mean(1) * share
            noise_var = renew_noise(noise_var, power(rest).mean((1, 2, 3)), missed)
        # Each frame becomes a link of its own, with one frame.
        values = link._antennas_first(taps.values, 2)
        each = [x.view(-1, *[1] * (values.ndim - 3)) for x in (frames.error, noise_var)]
        y = link._antennas_first(rest, 1) / layout.symbol_energy**0.5
        missing, variance = link._equalised(y, Belief(taps.with_values(values), each[0], each[1]))
        symbols = prior.mean + spread * layout.extract(missing).reshape(prior.mean.shape)
        variance = link._of_data(variance).reshape(len(y), streams, -1) * prior.variance
        if not self.belief.exact:
            # What the equaliser cannot explain lies in the channel's nulls, and shows the noise.
            kept = 1 / (1 + (variance / prior.variance).mean(-1, keepdim=True))
            fitted = link._sent(prior.mean + kept * (symbols - prior.mean)).unsqueeze(1)
            left = power(frames.y - convolve(link.grid, frames.taps, fitted).sum(2)).sum((1, 2, 3))
            spare = frames.y[0].numel() - kept.sum((1, 2)) * layout.num_symbols
            noise_var = (left / spare.clamp_min(1) - streams * share * frames.error).relu()
        symbols, variance = calibrate(symbols, variance, self.qam)
        return replace(
            frames, noise_var=noise_var, symbols=symbols, error_var=variance.expand(symbols.shape)
        )
