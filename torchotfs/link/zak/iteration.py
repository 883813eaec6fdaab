"""A turbo iteration on Zak-OTFS frames: renew the taps, cancel the soft symbols, equalise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchotfs._support.batched import Batched
from torchotfs._support.numerics import power
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import received
from torchotfs.coding.qam import QAM
from torchotfs.link.format import Format
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.estimation.renewal import renew, renew_noise
from torchotfs.receiver.estimation.span import Span
from torchotfs.receiver.extrinsic import Prior
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.layouts.base import Layout

Equalise = Callable[[Format[Layout], Tensor, Knowledge[Taps]], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class SoftCancellation(Batched):
    """Expectation propagation between equaliser and decoder, on B frames in one row.

    Attributes:
        equalise: Frames that hold nothing but data.
        qam: The constellation, if the stated variances are to be checked against it.
        y: ``[B, R, M, N]``.
        start: What was known before the first pass.
        known: Taps ``[B, R, T, K, L]``, the error ``[B]`` of one pair's, and the noise ``[B]``.
        symbols: As last equalised, ``[B, T, S]``.
        error_var: Of each of them.
        prior: What that pass had assumed of them.
    """

    format: Format[Layout]
    equalise: Equalise
    qam: QAM | None
    y: Tensor
    start: Knowledge[Taps]
    known: Knowledge[Taps]
    symbols: Tensor
    error_var: Tensor
    prior: Prior | None = None

    @classmethod
    def first(
        cls,
        format: Format[Layout],
        equalise: Equalise,
        qam: QAM | None,
        y: Tensor,
        known: Knowledge[Taps],
        symbols: Tensor,
        error_var: Tensor,
    ) -> Self:
        """From the first pass over frames of any batch shape."""
        batch = symbols.shape[:-2]

        def row(x: Tensor, core: int) -> Tensor:
            x = x.to(symbols if x.is_complex() else error_var)
            return x.expand(*batch, *x.shape[-core:]).reshape(-1, *x.shape[-core:])

        taps = known.mean.with_values(row(known.mean.values, 4))
        error, noise_var = (row(x, 2).mean((1, 2)) for x in (known.variance, known.noise_var))
        known = replace(known, mean=taps, error=error, noise_var=noise_var)
        return cls(
            format, equalise, qam, row(y, 3), known, known, row(symbols, 2), row(error_var, 2)
        )

    def following(self, llrs: Tensor, posterior: Tensor) -> Self:
        new = Prior.extrinsic(self.format.block.qam, self.symbols, self.error_var, posterior - llrs)
        known = self.known if self.known.exact else self._renewed(new)
        return replace(self, known=known, prior=new.after(self.prior))._equalised()

    def _renewed(self, prior: Prior) -> Knowledge[Taps]:
        layout, window = self.format.layout, self.start.mean
        span = Span(layout.grid, *(layout.path_bins or (window.delay, window.doppler)))
        # A pilot under the data has shown nothing that the correlation will not show again.
        again = layout.has_pilot and layout.num_symbols == layout.grid.size
        x, start = self._sent(prior.mean), None if again else self.start
        taps, error = renew(span, self.y, x, self.known.mean, start)
        return replace(self.known, mean=taps, error=error)

    def _equalised(self) -> Self:
        """Cancel the prior's means, and equalise what they miss as symbols of unit energy."""
        assert self.prior is not None
        layout, streams, known = self.format.layout, self.format.streams, self.known
        mean, variance, noise_var = self.prior.mean, self.prior.variance, known.noise_var
        rest, spread = self._unexplained(mean), variance.sqrt()
        taps = known.mean.with_values(known.mean.values * spread[:, None, :, :, None])
        share = layout.symbol_energy * layout.num_symbols / (layout.grid.size * streams)
        if not known.exact:
            missed = taps.energy().sum(2).mean(1) * share
            noise_var = renew_noise(noise_var, power(rest).mean((1, 2, 3)), missed)
        scaled = Knowledge(taps, known.variance[:, None, None], noise_var[:, None, None])
        missing, error_var = self.equalise(self.format, rest, scaled)
        symbols = mean + spread * missing
        if not known.exact:
            # What the equaliser cannot explain lies in the channel's nulls, and shows the noise.
            kept = 1 / (1 + error_var.mean(-1, keepdim=True))
            left = power(self._unexplained(mean + kept * (symbols - mean))).sum((1, 2, 3))
            spare = self.y[0].numel() - kept.sum((1, 2)) * layout.num_symbols
            noise_var = (left / spare.clamp_min(1) - streams * share * known.variance).relu()
        symbols, error_var = calibrate(symbols, error_var * variance, self.qam)
        known = replace(known, noise_var=noise_var)
        return replace(
            self, known=known, symbols=symbols, error_var=error_var.expand(symbols.shape)
        )

    def _sent(self, symbols: Tensor) -> Tensor:
        return self.format.frames(symbols.flatten(1))

    def _unexplained(self, symbols: Tensor) -> Tensor:
        return self.y - received(self.format.layout.grid, self.known.mean, self._sent(symbols))
