"""CP-OFDM over the paths and the noise that a Zak-OTFS frame would meet: the baseline."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import full_precision, indices, phasor, power
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.noise import AWGN, noise_var_for_tpnr
from torchotfs.coding.qam import QAM
from torchotfs.link.ofdm.estimation import OfdmEstimate, OfdmEstimator
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.receiver.equalisation.calibration import rescale

LEAST_GAIN = 1e-12
"""Power gain below which an element counts as erased, rather than being divided by zero."""

LEAK_SEED = 0
"""Of the data with which inter-carrier interference is gauged, the same for every item."""


class OfdmLink(nn.Module):
    """OFDM frames through paths and noise, to symbols equalised with one tap each.

    Args:
        layout: Spacing, prefix and pilots.
        max_doppler: The largest Doppler that the receiver allows for, in Hz.
        tpnr_db: Total power to noise ratio over B'T', as for ``Link``.

    Example:
        >>> from torchotfs import VEH_A, Grid
        >>> link = OfdmLink(OfdmLayout(Grid(), 3.6e6, 2.51e-6, 14, 4, 16), 1e3, tpnr_db=18)
        >>> y = link.send(VEH_A.draw(2, seed=0), [(0, 0)], torch.ones(3394), seed=1)
        >>> link.equalise(y)[0].shape
        torch.Size([2, 1, 3394])
    """

    def __init__(self, layout: OfdmLayout, max_doppler: float, tpnr_db: float) -> None:
        super().__init__()
        self.layout, self.grid, self.num_symbols = layout, layout.grid, layout.num_symbols
        self.tpnr_db = checks.number("tpnr_db", tpnr_db)
        self.estimator = OfdmEstimator(layout, max_doppler)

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
        y = self.layout.demodulate(self._propagate(local, x))
        # The demodulator is orthonormal, so white noise is the same on either side of it.
        return AWGN()(y, noise_var_for_tpnr(self.grid, self.tpnr_db), generator=source)

    def perfect(self, paths: Channel, frames: checks.Frames) -> OfdmEstimate:
        """Each element's true gain, and the noise plus each OFDM symbol's true interference."""
        layout, local = self.layout, paths.at(frames, self.grid)
        dtype, device = local.gain.dtype, local.gain.device
        shape = layout.ofdm_symbols, layout.subcarriers
        x = phasor(draws.uniform(LEAK_SEED, shape).to(device), dtype) * layout.symbol_energy**0.5
        times = layout.modulate(x).offsets().view(shape[0], -1)[:, layout.prefix :]
        delay, doppler = local.delay.unsqueeze(-1), local.doppler.unsqueeze(-1)
        # Every FFT window is the first one, later.
        in_window = phasor(doppler * (times[0] - delay), dtype).mean(-1, keepdim=True)
        in_time = in_window * phasor(doppler * layout.times(device), dtype)
        in_frequency = local.gain.unsqueeze(-1) * phasor(-delay * layout.frequencies(device), dtype)
        response = in_time.mT @ in_frequency
        leak = power(layout.demodulate(self._propagate(local, x)) - response * x).mean(-1, True)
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

    @full_precision
    def _propagate(self, paths: Paths, x: Tensor) -> Tensor:
        """Samples of ``Σ h · s(t − τ) · exp(j2πν(t − τ))`` for the continuous-time signal s.

        Interpolating between samples would smear each symbol's edges past its prefix. Within a
        symbol, a fraction of a sample is exactly a phase on each subcarrier, and whole samples
        are a shift. The frame's own ends stand in for its neighbours in time.
        """
        layout, dtype = self.layout, torch.promote_types(x.dtype, paths.gain.dtype)
        delay, doppler = paths.delay.unsqueeze(-1), paths.doppler.unsqueeze(-1)
        shift = (delay.detach() * layout.bandwidth).ceil()
        ramp = phasor((shift / layout.bandwidth - delay) * layout.frequencies(x.device), dtype)
        ramp = ramp * paths.gain.unsqueeze(-1)
        early = layout.modulate(x.unsqueeze(-3) * ramp.unsqueeze(-2))
        count = early.samples.shape[-1]
        origin = (indices(range(count), x.device) - shift.long()) % count
        delayed = early.samples.gather(-1, origin.expand(early.samples.shape))
        return (delayed * phasor(doppler * (early.offsets() - delay), dtype)).sum(-2)
