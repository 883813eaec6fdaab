"""The single-antenna link. The demo, training and every experiment send their frames here."""

import warnings

import torch
from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs._support.numerics import full_precision, power
from torchotfs.channel.effective import Channel, as_channel
from torchotfs.channel.models.offsets import extremes
from torchotfs.channel.noise import AWGN, MatchedNoise, noise_var_for_tpnr
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import TwistedConvolution, convolve
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link import rates
from torchotfs.link.assembly import Assembly
from torchotfs.link.belief import Belief, as_belief
from torchotfs.link.stand_ins import leakage, random_qpsk as random_qpsk, typical_frames
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.layouts.base import Layout, pilot_under_data, sent_pilot

NEGLIGIBLE = 1e-3
"""Share of the noise that the equaliser may leave out along each edge of the window.

That costs under 0.02 dB, and saves most of the time, which grows with the window's square.
"""

LEAK_SEED = 0
"""Of the data with which the power of interference is gauged, the same for every item."""


class Link(Assembly):
    """Frames of one layout, through paths and noise, to equalised symbols and bits.

    Args:
        layout: ``PointPilot(grid)``, ``Layout(grid)`` for frames without a pilot, or a subclass.
        tpnr_db: Total power to noise ratio, for a channel of unit power. A tensor broadcasts
            to ``[..., F]``.
        interference: Add what the eight neighbouring frames leak in, each full of random
            data. It is slow, and in the paper's setting lies below −100 dB.
        estimator: ``estimator(y)`` gives an ``Estimate``. By default the layout names it.
        equaliser: ``equaliser(y, taps, noise_var, guard)`` gives symbols ``[..., M, N]`` and
            their variance, ``[..., 1, 1]`` or ``[..., M, N]``. By default ``LMMSE``.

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
        interference: bool = False,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
    ) -> None:
        super().__init__(layout, tpnr_db, interference)
        if estimator is not None:
            self.estimator = estimator
        if equaliser is not None:
            self.equaliser = equaliser

    @property
    def noise_var(self) -> Tensor:
        """N₀, the true variance of the noise in each bin."""
        return noise_var_for_tpnr(self.grid, self.tpnr_db)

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
        return code.decode(*self.equalise(y, belief, code.qam))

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
        reach = max(-doppler[0], doppler[-1]) + 0.5 if ours is None else ours.layout.doppler_reach
        _warn_of_unseen_paths(paths, self.grid, delay, reach)
        return estimate

    def perfect(self, paths: Channel, frames: checks.Frames) -> Belief:
        """The true taps and noise: a bound on every receiver, not one itself.

        With ``interference``, the noise includes the mean power that the neighbours leak in.
        """
        taps, noise_var = self.channel(paths, frames), self._at_antennas(self.noise_var, 2)
        if self.interference:
            leak = leakage(
                self.grid, paths, frames, taps.values.new_zeros(self.grid.shape), LEAK_SEED
            )
            noise_var = noise_var + power(leak).mean((-2, -1))
        return Belief(taps, 0.0, noise_var)

    def believe(self, y: Tensor) -> Belief:
        """What the pilots of the received frames ``y`` show."""
        estimate = self._estimate(as_frame("y", y, self.grid))
        return Belief(estimate.denoised, estimate.error, estimate.noise_var)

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

    def expected_sinr(self, belief: Belief) -> Tensor:
        """Linear SINR ``[..., F]`` after the equaliser, with the error of the taps as noise.

        An equaliser other than ``LMMSE`` is asked about one simulated frame of QPSK.
        """
        variance = self._of_data(self._equalised(None, as_belief(belief))[1])
        if variance.shape[-1] == 1:
            return 1 / variance[..., 0]
        return (1 / variance).log1p().mean(-1).expm1()

    def choose_mcs(self, belief: Belief, margin_db: float | Tensor = 0.5, table: int = 1) -> Tensor:
        """The highest MCS ``[..., F]`` that ``expected_sinr`` carries with a margin, or else 0."""
        sinr = self.expected_sinr(belief)
        margin = checks.as_real("margin_db", margin_db, sinr.device).to(sinr)
        return rates.highest_mcs(sinr / 10 ** (margin / 10), table)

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
        if self.interference:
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
