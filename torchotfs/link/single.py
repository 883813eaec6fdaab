"""The single-antenna link. The demo, training and every experiment send their frames here."""

import warnings

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import full_precision, power
from torchotfs.channel.effective import Channel, EffectiveChannel, as_channel
from torchotfs.channel.interference import NEIGHBOURS, InterFrameInterference
from torchotfs.channel.models.offsets import extremes
from torchotfs.channel.noise import AWGN, MatchedNoise, noise_var_for_tpnr
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import convolve
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link import rates
from torchotfs.link.belief import Belief, as_belief
from torchotfs.receiver.equalisation.calibration import calibrate
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.estimation.pilot import Estimate, PilotEstimator
from torchotfs.waveform.grid import as_frame
from torchotfs.waveform.layouts.point import Layout, PointPilot

NEGLIGIBLE = 1e-3
"""Share of the noise that the equaliser may leave out along each edge of the window.

That costs under 0.02 dB, and saves most of the time, which grows with the window's square.
"""

LEAK_SEED = 0
"""Of the data with which the power of interference is gauged, the same for every item."""


def random_qpsk(source: draws.Source, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Unit-energy symbols that stand in for data which nobody decodes."""
    points = like.new_tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) * 0.5**0.5
    return points[draws.integers(source, shape, 4).to(like.device)]


class Link(nn.Module):
    """Frames of one layout, through paths and noise, to equalised symbols and bits.

    Args:
        layout: ``PointPilot(grid)``, or ``Layout(grid)`` for frames without a pilot.
        tpnr_db: Total power to noise ratio, for a channel of unit power. A tensor broadcasts
            to ``[..., F]``.
        interference: Add what the eight neighbouring frames leak in, each full of random
            data. It is slow, and in the paper's setting lies below −100 dB.

    Example:
        >>> from torchotfs import VEH_A, Grid, l_shape
        >>> link = Link(PointPilot(Grid(), max_doppler=1e3), tpnr_db=18)
        >>> link.sound(VEH_A.draw(2, seed=0), l_shape(3), seed=1).taps.values.shape
        torch.Size([2, 7, 13, 15])
    """

    def __init__(self, layout: Layout, tpnr_db: float | Tensor, interference: bool = False) -> None:
        super().__init__()
        checks.instance("layout", layout, Layout, "a Layout or PointPilot")
        self.layout, self.grid, self.interference = layout, layout.grid, interference
        self.tpnr_db, self.num_symbols = tpnr_db, layout.num_symbols
        noise_var_for_tpnr(self.grid, tpnr_db)
        self.channel, self.equaliser = EffectiveChannel(self.grid), LMMSE(self.grid)

    @property
    def noise_var(self) -> Tensor:
        """N₀, the true variance of the noise in each bin."""
        return noise_var_for_tpnr(self.grid, self.tpnr_db)

    @property
    def estimator(self) -> PilotEstimator:
        """Reads this layout's pilot."""
        if not isinstance(self.layout, PointPilot):
            raise ValueError("these frames carry no pilot: pass a belief, or use a PointPilot")
        return PilotEstimator(self.layout)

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

        Only the delay bins that the estimator reads are computed.
        """
        source, estimator = draws.choose(generator, seed), self.estimator
        paths, frames = as_channel(paths), checks.as_frames("frames", frames)
        _warn_of_unseen_paths(paths, estimator.layout)
        shape = (*self._links_of(paths.batch_shape), len(frames), self.num_symbols)
        symbols = random_qpsk(draws.fork(source, "data"), shape, paths.gain)
        return self._read(self._receive(paths, frames, symbols, estimator.rows, source))

    def perfect(self, paths: Channel, frames: checks.Frames) -> Belief:
        """The true taps and noise: a bound on every receiver, not one itself.

        With ``interference``, the noise includes the mean power that the neighbours leak in.
        """
        taps, noise_var = self.channel(paths, frames), self._at_antennas(self.noise_var, 2)
        if self.interference:
            leak = self._leakage(paths, frames, taps.values.new_zeros(self.grid.shape), LEAK_SEED)
            noise_var = noise_var + power(leak).mean((-2, -1))
        return Belief(taps, 0.0, noise_var)

    def believe(self, y: Tensor) -> Belief:
        """What the pilots of the received frames ``y`` show."""
        estimate = self.estimator(y)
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
            includes the error of the taps.
        """
        layout, y = self.layout, as_frame("y", y, self.grid)
        belief = self.believe(y) if belief is None else as_belief(belief, y.shape[:-2])
        if isinstance(layout, PointPilot):
            y = self._without_pilot(y, belief.taps)
        frame, variance = self._equalised(y / layout.symbol_energy**0.5, belief)
        return calibrate(layout.extract(frame), variance.squeeze(-1), qam)

    def expected_sinr(self, belief: Belief) -> Tensor:
        """Linear SINR ``[..., F]`` after the equaliser, with the error of the taps as noise."""
        silence = as_belief(belief).taps.values.new_zeros(self.grid.shape)
        return 1 / self._equalised(silence, belief)[1][..., 0, 0]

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

    def _read(self, strip: Tensor) -> Estimate:
        return self.estimator.read(strip)

    def _without_pilot(self, y: Tensor, taps: Taps) -> Tensor:
        return self.estimator.cancel(y, taps)

    def _equalised(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        noise = checks.as_variance("noise_var", belief.noise_var, y) / self.layout.symbol_energy
        noise = noise + checks.as_variance("error", belief.error, y)
        taps = trimmed(belief.taps, NEGLIGIBLE * noise.detach())
        return self.equaliser(y, taps, noise[..., None, None], self.layout.guard)

    @full_precision
    def _receive(
        self,
        paths: Channel,
        frames: checks.Frames,
        symbols: Tensor,
        rows: range,
        source: draws.Source,
    ) -> Tensor:
        taps, symbols = self.channel(paths, frames), checks.as_tensor("symbols", symbols)
        batch, noise_var = (*self._links_of(paths.batch_shape), len(frames)), self.noise_var
        checks.per_frame_axis("symbols", symbols.shape[:-1], batch)
        checks.per_frame_axis("tpnr_db", noise_var.shape, batch)
        y = self._through(taps, symbols, rows)
        if self.interference:
            y = y + self._leakage(paths, frames, y, source)[..., rows.start : rows.stop, :]
        noise_var = self._at_antennas(noise_var, 1)[..., None, None]
        source = draws.fork(source, "noise")
        if self.grid.pulse.white:
            return AWGN()(y, noise_var, generator=source)
        silence = y.new_zeros(*y.shape[:-2], *self.grid.shape)
        noise = MatchedNoise(self.grid)(silence, noise_var, generator=source)
        return y + noise[..., rows.start : rows.stop, :]

    def _leakage(
        self, paths: Channel, frames: checks.Frames, y: Tensor, source: draws.Source
    ) -> Tensor:
        leak, shape = InterFrameInterference(self.grid), (*y.shape[:-3], *self.grid.shape)

        def from_neighbour(n: int, m: int, p: int, q: int) -> Tensor:
            x = random_qpsk(draws.fork(source, f"neighbour {p} {q}"), shape, y)
            return leak(paths, x, (n, m), (p, q))

        totals = [
            torch.stack([from_neighbour(n, m, n + dn, m + dm) for dn, dm in NEIGHBOURS]).sum(0)
            for n, m in checks.as_frames("frames", frames).tolist()
        ]
        return torch.stack(totals, -3)


def _warn_of_unseen_paths(paths: Channel, layout: PointPilot) -> None:
    """No estimate holds a path outside the pilot's window, and no predictor can know of it."""
    grid = layout.grid
    delays, dopplers = extremes(paths, grid)
    late = (delays * grid.bandwidth - (layout.delay[0] + layout.delay[-1]) / 2).abs()
    for name, outside in (
        ("max_delay", late > len(layout.delay) / 2),
        ("max_doppler", (dopplers * grid.duration).abs() > layout.doppler_reach),
    ):
        if outside.any():
            message = f"a path lies outside the taps that the pilot shows; raise its {name}"
            warnings.warn(message, stacklevel=3)
