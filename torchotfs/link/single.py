"""The single-antenna link. The demo, training and every experiment send their frames here."""

import warnings
from typing import Literal

import torch
from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs._support.numerics import full_precision, power, uncompiled
from torchotfs.channel.effective import Channel, as_channel
from torchotfs.channel.interference import leaked_power
from torchotfs.channel.models.offsets import extremes
from torchotfs.channel.noise import AWGN, MatchedNoise, noise_var_for_tpnr
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import convolve
from torchotfs.coding.nr import NRCode
from torchotfs.link.belief import Belief
from torchotfs.link.reception import NEGLIGIBLE as NEGLIGIBLE, Reception
from torchotfs.link.stand_ins import leakage, random_qpsk as random_qpsk
from torchotfs.receiver import parts
from torchotfs.receiver.estimation.bounded import SpanEstimator, span_of
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.base import Layout

LEAK_SEED = 0
"""Of the data with which the power of interference is gauged, the same for every item."""


class Link(Reception):
    """Frames of one layout, through paths and noise, to equalised symbols and bits.

    Args:
        layout: ``PointPilot(grid)``, ``Layout(grid)`` for frames without a pilot, or a subclass.
        tpnr_db: Total power to noise ratio, for a channel of unit power. A tensor broadcasts
            to ``[..., F]``.
        interference: Add what the eight neighbouring frames leak in, each full of random
            data. It is slow, and in the paper's setting lies below −100 dB. ``"mean"`` adds
            its mean power as noise instead, which takes no time.
        estimator: ``estimator(y)`` gives an ``Estimate``. By default the layout names it.
        equaliser: ``equaliser(y, taps, noise_var, guard)`` gives symbols ``[..., M, N]`` and
            their variance, ``[..., 1, 1]`` or ``[..., M, N]``. By default ``LMMSE``.
        iterations: The most rounds of estimator, equaliser and decoder in ``decode``.

    Each of these may also be assigned later, a layout only on the same grid.

    Example:
        >>> from torchotfs import VEH_A, PointPilot, l_shape
        >>> link = Link(PointPilot(Grid(), max_doppler=1e3), tpnr_db=18)
        >>> link.sound(VEH_A.draw(2, seed=0), l_shape(3), seed=1).taps.values.shape
        torch.Size([2, 7, 13, 15])
    """

    def __init__(
        self,
        layout: Layout,
        tpnr_db: float | Tensor,
        interference: bool | Literal["mean"] = False,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        super().__init__(layout, tpnr_db, interference)
        if estimator is not None:
            self.estimator = estimator
        if equaliser is not None:
            self.equaliser = equaliser
        if iterations != 1 or not isinstance(iterations, int):
            self.iterations = iterations

    @property
    def noise_var(self) -> Tensor:
        """N₀, the true variance of the noise in each bin."""
        return noise_var_for_tpnr(self.grid, self.tpnr_db)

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
        """Send ``bits`` ``[..., F, info_bits]``, and return them decoded with ``crc_ok``."""
        symbols = checks.instance("code", code, NRCode).encode(bits, as_channel(paths).gain.dtype)
        y = self.send(paths, frames, symbols, generator=generator, seed=seed)
        return self.decode(y, code, belief)

    @uncompiled
    def send(
        self,
        paths: Channel,
        frames: checks.Frames,
        symbols: Tensor,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """What is received, ``[..., F, M, N]``, of ``symbols`` ``[..., F, num_symbols]``."""
        rows = range(self.grid.delay_bins)
        return self._receive(paths, frames, symbols, rows, draws.choose(generator, seed))

    @uncompiled
    def sound(
        self,
        paths: Channel,
        frames: checks.Frames,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Estimate:
        """Send training frames with a pilot and random data, and estimate their taps.

        For ``PilotEstimator`` only the delay bins that it reads are computed. Any other estimator
        gets whole frames, with the same noise in those bins.
        """
        source, estimator = draws.choose(generator, seed), self.estimator
        paths, frames = as_channel(paths), checks.as_frames("frames", frames)
        shape = (*self._links_of(paths.batch_shape), len(frames), self.num_symbols)
        symbols = random_qpsk(draws.fork(source, "data"), shape, paths.gain)
        core = self._own.rows if isinstance(self._own, PilotEstimator) else None
        ours = estimator if isinstance(estimator, PilotEstimator) else None
        if ours is not None and ours.rows == core and parts.behaves_as(ours, PilotEstimator):
            estimate = self._read(ours, self._receive(paths, frames, symbols, ours.rows, source))
        else:
            rows = range(self.grid.delay_bins)
            estimate = self._estimate(self._receive(paths, frames, symbols, rows, source, core))
        delay, doppler = estimate.taps.delay, estimate.taps.doppler
        if isinstance(estimator, SpanEstimator):  # Its window also holds the pulse's tails.
            span = span_of(estimator.layout)
            delay, doppler = span.delay, span.doppler
        reach = max(-doppler[0], doppler[-1]) + 0.5 if ours is None else ours.layout.doppler_reach
        _warn_of_unseen_paths(paths, self.grid, delay, reach)
        return estimate

    @uncompiled
    def perfect(self, paths: Channel, frames: checks.Frames) -> Belief:
        """The true taps and noise: a bound on every receiver, not one itself.

        With ``interference``, the noise includes the mean power that the neighbours leak in.
        """
        taps, noise_var = self.channel(paths, frames), self._at_antennas(self.noise_var, 2)
        if self.interference == "mean":
            noise_var = noise_var + leaked_power(self.grid, taps)
        elif self.interference:
            leak = leakage(
                self.grid, paths, frames, taps.values.new_zeros(self.grid.shape), LEAK_SEED
            )
            noise_var = noise_var + power(leak).mean((-2, -1))
        return Belief(taps, 0.0, noise_var, exact=True)

    def _links_of(self, batch: torch.Size) -> torch.Size:
        """The batch of links that a batch of paths describes."""
        return batch

    def _at_antennas(self, x: Tensor, axes: int) -> Tensor:
        """A value of each link and frame, ``[..., F]``, with so many ``axes`` for antennas."""
        return x

    def _through(self, taps: Taps, symbols: Tensor, rows: range) -> Tensor:
        """Some delay bins of the frames, without noise."""
        x = self.layout(symbols)
        checks.broadcast(**{"paths and frames": taps.batch_shape, "symbols": x.shape[:-2]})
        return convolve(self.grid, taps, x, rows)

    @full_precision
    def _receive(
        self,
        paths: Channel,
        frames: checks.Frames,
        symbols: Tensor,
        rows: range,
        source: draws.Source,
        core: range | None = None,
    ) -> Tensor:
        """Some ``rows`` of the frames. Those in ``core`` get the noise that they would alone."""
        taps, symbols = self.channel(paths, frames), checks.as_tensor("symbols", symbols)
        batch, noise_var = (*self._links_of(paths.batch_shape), len(frames)), self.noise_var
        checks.per_frame_axis("symbols", symbols.shape[:-1], batch)
        checks.per_frame_axis("tpnr_db", noise_var.shape, batch)
        y = self._through(taps, symbols, rows)
        if self.interference == "mean":
            noise_var = noise_var + leaked_power(self.grid, taps)
        elif self.interference:
            y = y + leakage(self.grid, paths, frames, y, source)[..., rows.start : rows.stop, :]
        noise_var = self._at_antennas(noise_var, 1)[..., None, None]
        source = draws.fork(source, "noise")
        if self.grid.pulse.white and core is not None:
            inner = AWGN()(y[..., core.start : core.stop, :], noise_var, generator=source)
            y = AWGN()(y, noise_var, generator=draws.fork(source, "other rows"))
            return y.slice_scatter(inner, -2, core.start, core.stop)
        if self.grid.pulse.white:
            return AWGN()(y, noise_var, generator=source)
        silence = y.new_zeros(*y.shape[:-2], *self.grid.shape)
        noise = MatchedNoise(self.grid)(silence, noise_var, generator=source)
        return y + noise[..., rows.start : rows.stop, :]


def _warn_of_unseen_paths(paths: Channel, grid: Grid, delay: range, reach: float) -> None:
    """No estimate holds a path outside the pilot's window, and no predictor can know of it."""
    delays, dopplers = extremes(paths, grid)
    late = (delays * grid.bandwidth - (delay[0] + delay[-1]) / 2).abs()
    for name, outside in (
        ("max_delay", late > len(delay) / 2),
        ("max_doppler", (dopplers * grid.duration).abs() > reach),
    ):
        if outside.any():
            message = f"a path lies outside the taps that the pilot shows; raise its {name}"
            warnings.warn(message, stacklevel=3)
