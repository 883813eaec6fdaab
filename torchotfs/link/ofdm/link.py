"""CP-OFDM over the paths and the noise that a Zak-OTFS frame would meet: the baseline."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import phasor, power
from torchotfs.channel.effective import Channel
from torchotfs.channel.noise import AWGN, noise_var_for_tpnr
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link.ofdm.carriers import collected, leaked, propagate
from torchotfs.link.ofdm.estimation import ROUNDS, OfdmEstimate, OfdmEstimator
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.receiver.equalisation.calibration import rescale

LEAST_GAIN = 1e-12
"""Power gain below which an element counts as erased, rather than being divided by zero."""

LEAK_SEED = 0
"""Of the data with which inter-carrier interference is gauged, the same for every item."""

FIRST_STEPS = 5
"""Updates of the channel's statistics from the pilots, where rounds will go on with them."""


class OfdmLink(nn.Module):
    """OFDM frames through paths and noise, to equalised symbols and bits.

    Args:
        layout: Spacing, prefix and pilots.
        max_doppler: The largest Doppler that the receiver allows for, in Hz.
        tpnr_db: Total power to noise ratio over B'T', as for ``Link``.
        iterations: The most rounds of ``decode``. The first has one tap per element.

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
        steps = ROUNDS if iterations == 1 else FIRST_STEPS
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
        source = draws.fork(draws.choose(generator, seed), "noise")
        local = paths.at(frames, self.grid)
        x = self.layout.fill(symbols)
        local.in_bins(self.grid)
        checks.broadcast(**{"paths and frames": local.batch_shape, "symbols": x.shape[:-2]})
        y = propagate(self.layout, local, x)
        # The demodulator is orthonormal, so white noise is the same on either side of it.
        return AWGN()(y, noise_var_for_tpnr(self.grid, self.tpnr_db), generator=source)

    def perfect(self, paths: Channel, frames: checks.Frames) -> OfdmEstimate:
        """Each element's true gain, and the noise plus each OFDM symbol's true interference."""
        layout, local = self.layout, paths.at(frames, self.grid)
        dtype, device = local.gain.dtype, local.gain.device
        shape = layout.ofdm_symbols, layout.subcarriers
        x = phasor(draws.uniform(LEAK_SEED, shape).to(device), dtype) * layout.symbol_energy**0.5
        delay, doppler = local.delay.unsqueeze(-1), local.doppler.unsqueeze(-1)
        # Every FFT window is the first one, later.
        in_window = phasor(doppler * (layout.instants(device) - delay), dtype).mean(
            -1, keepdim=True
        )
        in_time = in_window * phasor(doppler * layout.times(device), dtype)
        in_frequency = local.gain.unsqueeze(-1) * phasor(-delay * layout.frequencies(device), dtype)
        response = in_time.mT @ in_frequency
        leak = power(propagate(layout, local, x) - response * x).mean(-1, True)
        noise_var = leak + noise_var_for_tpnr(self.grid, self.tpnr_db).to(leak)
        return OfdmEstimate(response, torch.zeros_like(response.real), noise_var)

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
        layout, estimate = self.layout, estimate or self.estimator(y)
        gain = power(estimate.response).clamp_min(LEAST_GAIN)
        symbols = y * estimate.response.conj() / (gain * layout.symbol_energy**0.5)
        variance = (estimate.noise_var / layout.symbol_energy + estimate.error) / gain
        symbols, variance = layout.extract(symbols), layout.extract(variance)
        return symbols, rescale(symbols, variance, qam)

    @torch.no_grad()
    def decode(self, y: Tensor, code: NRCode) -> tuple[Tensor, Tensor]:
        """Bits ``[..., info_bits]`` and the CRC's verdict ``[...]`` of received frames.

        Each further round refines the frames that still fail, from the decoder's soft output.
        """
        if self.iterations == 1:
            return code.decode(*self.equalise(y, code.qam))
        batch, y = y.shape[:-2], y.reshape(-1, *y.shape[-2:])
        estimate = self.estimator(y)
        llrs = code.llrs(*self.equalise(y, code.qam, estimate))
        bits, crc_ok, posterior = code.decode_soft(llrs)
        failing, left = (~crc_ok).nonzero()[:, 0], ~crc_ok
        for _ in range(self.iterations - 1):
            if not len(failing):
                break
            moments = code.qam.moments(posterior[left])
            symbols, variance, estimate = self.refine(y[failing], estimate[left], *moments)
            llrs = code.llrs(symbols, rescale(symbols, variance, code.qam))
            bits[failing], passed, posterior = code.decode_soft(llrs)
            crc_ok[failing], left = passed, ~passed
            failing = failing[left]
        return bits.view(*batch, -1), crc_ok.view(batch)

    def refine(
        self, y: Tensor, estimate: OfdmEstimate, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, OfdmEstimate]:
        """One round: renew the estimate, cancel what each subcarrier leaks, and collect it.

        Args:
            y: Received frames.
            estimate: From the pilots or the last round.
            mean: Of each unit-energy symbol, as far as it is known, ``[..., num_symbols]``.
            variance: Of the same.

        Returns:
            Symbols, their error variance, and the new estimate.
        """
        layout, energy = self.layout, self.layout.symbol_energy
        x, doubt = layout.fill(mean), layout.placed(variance * energy)
        if estimate.trends is None:
            raise ValueError("estimate must come from the link's estimator, or from a round")
        estimate = self.estimator.renewed(estimate, y - leaked(estimate.trends, x), x, doubt)
        response, trends = estimate.response, estimate.trends
        assert trends is not None
        left = y - response * x - leaked(trends, x)
        own, spread = power(response), power(trends).sum(-3)
        # The neighbours' doubts leak in where the channel moves fastest.
        nearby = doubt.mean(-1, keepdim=True)
        noise = (power(left) + own * doubt).mean((-2, -1), keepdim=True)
        noise = torch.maximum(noise - (spread * nearby).mean((-2, -1), keepdim=True), noise / 4)
        direct = (noise + spread * nearby + estimate.error * energy).clamp_min(LEAST_GAIN)
        # What a symbol has leaked lies under its neighbours, and so under their doubts.
        beside = direct + own * nearby
        precision = (own / direct + spread / beside).clamp_min(LEAST_GAIN)
        step = response.conj() * left / direct + collected(trends, left) / beside
        symbols = layout.extract(x + step / precision) / energy**0.5
        return symbols, layout.extract(1 / precision) / energy, replace(estimate, noise_var=noise)
