"""OFDM frames through their paths."""

from dataclasses import dataclass

from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs._support.numerics import phasor, power
from torchotfs.channel.effective import Channel
from torchotfs.link.ofdm.carriers import propagate
from torchotfs.link.ofdm.estimation import OfdmEstimate
from torchotfs.link.ofdm.layout import OfdmLayout

LEAK_SEED = 0
"""Of the data with which inter-carrier interference is gauged, the same for every item."""


@dataclass(frozen=True)
class CarrierPropagation:
    """At one antenna. The demodulator is orthonormal, so white noise may be added after it."""

    layout: OfdmLayout

    def __call__(
        self, paths: Channel, frames: checks.Frames, x: Tensor, source: draws.Source
    ) -> tuple[Tensor, Tensor]:
        local = paths.at(frames, self.layout.grid)
        local.in_bins(self.layout.grid)
        checks.broadcast(**{"paths and frames": local.batch_shape, "symbols": x.shape[:-3]})
        y = propagate(self.layout, local, x.squeeze(-3))
        return y.unsqueeze(-3), y.real.new_zeros(local.batch_shape)

    def truth(self, paths: Channel, frames: checks.Frames, noise_var: Tensor) -> OfdmEstimate:
        layout, local = self.layout, paths.at(frames, self.layout.grid)
        dtype, device = local.gain.dtype, local.gain.device
        shape = layout.ofdm_symbols, layout.subcarriers
        x = phasor(draws.uniform(LEAK_SEED, shape).to(device), dtype) * layout.symbol_energy**0.5
        delay, doppler = local.delay.unsqueeze(-1), local.doppler.unsqueeze(-1)
        # Every FFT window is the first one, later.
        in_window = phasor(doppler * (layout.instants(device) - delay), dtype).mean(-1, True)
        in_time = in_window * phasor(doppler * layout.times(device), dtype)
        in_frequency = local.gain.unsqueeze(-1) * phasor(-delay * layout.frequencies(device), dtype)
        response = in_time.mT @ in_frequency
        leak = power(propagate(layout, local, x) - response * x).mean(-1, True)
        return OfdmEstimate(response, response.real * 0, leak + noise_var.to(leak))
