"""The Wiener filter of fading taps, which is told their statistics: a bound, not a receiver."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision
from torchotfs.channel.models.profiles import Profile
from torchotfs.channel.taps import Taps
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.inputs import observe
from torchotfs.predict.spectrum.process.blocks import blocks_of, row_of
from torchotfs.predict.spectrum.process.conditioning import Conditioned, Statistics
from torchotfs.predict.spectrum.whitening import Whitened
from torchotfs.waveform.grid import Grid


class WienerBound(nn.Module):
    """The best predictor of Gaussian taps with the Jakes spectrum, as many rays give.

    A predictor that resolves a few rays can beat it. Like ``SpectrumFit``, it leaves out very old
    frames, and predicts zero from twice their span on.

    Args:
        grid: Of the estimates.
        profile: The true delays and powers, without a line of sight.
        max_doppler: The true ν_max, in Hz.
        carrier_frequency: In Hz, if the paths move.
    """

    needs_pulse = True

    def __init__(
        self,
        grid: Grid,
        profile: Profile,
        max_doppler: float,
        carrier_frequency: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(profile, Profile) or profile.line_of_sight:
            raise ValueError("wiener_bound needs a power-delay profile without a line of sight")
        self.grid, self.profile, self.carrier_frequency = grid, profile, carrier_frequency
        self.max_doppler = checks.number("max_doppler", max_doppler, 0)

    @full_precision
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., F, K, L]`` of a channel of unit mean power to ``[..., T, K', L']``."""
        seen, grid = observe(estimates, frames, noise_var), self.grid
        geometry = Geometry.around(
            grid, seen.delay, seen.doppler, seen.frames, self.carrier_frequency
        )
        wide = widened(geometry, checks.as_frames("targets", targets, seen.frames.device))
        reach, means = self.max_doppler * grid.duration, []
        for item, data in enumerate(geometry.prepared(seen.values.to(torch.complex128))):
            given = None if seen.noise_var is None else seen.noise_var[item, None]
            whitened = Whitened(geometry, data[None], given, reach)
            v, scale = whitened.doppler, seen.scale[item].double()
            level = 10 ** (v.new_tensor(self.profile.power_db) / 10)
            spectra = (level / level.sum() / scale**2 / len(v)).unsqueeze(-1).expand(-1, len(v))
            delay = v.new_tensor(self.profile.delay) * grid.bandwidth
            blocks = blocks_of(whitened, row_of(whitened), delay, spectra)
            told = Conditioned(whitened, blocks, Statistics.on_grid(whitened, delay, spectra))
            means.append(told.taps(wide)[0] * scale)
        values = (torch.stack(means) * wide.twist().conj()).to(seen.values.dtype)
        return Taps(seen.unflatten(values), wide.delay, wide.doppler)
