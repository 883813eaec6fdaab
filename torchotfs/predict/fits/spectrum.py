"""The predictor for any channel: sharp paths, fading clusters, or a measurement."""

import math

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.predict.inputs import observe
from torchotfs.predict.spectrum.model import SpectrumModel
from torchotfs.predict.spectrum.series.model import SeriesModel
from torchotfs.predict.spectrum.series.state import continued_state
from torchotfs.waveform.grid import Grid


class SpectrumFit(nn.Module):
    """Learns how power is spread over delay and Doppler, and predicts the posterior mean.

    It is told nothing of the profile, the rays or the largest Doppler. The evidence chooses
    between sharp paths, clusters with lines, and smooth spectra. Where it knows nothing, its
    prediction fades to zero. Any set of training frames works. Gradients reach the estimates
    with the learned spectrum held fixed.

    Args:
        grid: Of the estimates. Without one it serves a ``Response``, or taps of an unknown pulse,
            and reads only the latest 64 frames.
        carrier_frequency: In Hz. If given, delays drift and Dopplers scale with frequency.
        joint: The estimates are ``[..., R, T, F, K, L]``, and the antenna pairs share their
            delays and spectra.

    Example:
        >>> from torchotfs import VEH_A, EffectiveChannel, l_shape
        >>> paths = VEH_A.draw(max_doppler=300.0, seed=0, rays=20)
        >>> taps = EffectiveChannel(Grid())(paths, l_shape(8))
        >>> model = SpectrumFit(Grid()).fit(taps, l_shape(8), 1e-5)
        >>> error = model.expected_error([(1, 0), (99, 0)])
        >>> bool(error[0] < 0.01 * error[1])
        True
    """

    def __init__(
        self, grid: Grid | None = None, carrier_frequency: float | None = None, joint: bool = False
    ) -> None:
        super().__init__()
        if grid is not None:
            checks.instance("grid", grid, Grid)
        if carrier_frequency is not None:
            if grid is None:
                raise ValueError("carrier_frequency has an effect only with a grid")
            least = grid.frame_bandwidth
            carrier_frequency = checks.number("carrier_frequency", carrier_frequency, least)
        self.grid, self.carrier_frequency = grid, carrier_frequency
        self.joint = checks.instance("joint", joint, bool, "true or false")

    @property
    def needs_pulse(self) -> bool:
        """Whether it models the taps of its grid's pulse."""
        return self.grid is not None

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Predict ``targets`` ``[T, 2]`` as ``[..., T, K', L']``. See ``fit`` for the rest."""
        return self.fit(estimates, frames, noise_var).predict(targets)

    @full_precision
    def continue_response(self, past: Tensor, ahead: Tensor, subcarriers: Tensor) -> Tensor:
        """What ``predict_response`` calls: from ``[B, A, S, C]`` to ``[B, A, T, subcarriers]``."""
        items = [continued_state(item, ahead, subcarriers) for item in past]
        return torch.stack(items).to(past.dtype)

    @full_precision
    def fit(
        self, estimates: Taps, frames: checks.Frames, noise_var: float | Tensor | None = None
    ) -> SpectrumModel | SeriesModel:
        """Learn the spectrum.

        Args:
            estimates: Of the training frames, ``[..., F, K, L]``.
            frames: Their indices, ``[F, 2]``.
            noise_var: Of the error on each tap, broadcast to ``[..., F]``. Estimated if ``None``.
        """
        seen = observe(estimates, frames, noise_var)
        if self.joint and len(seen.batch_shape) < 2:
            raise ValueError(
                f"estimates must be [..., R, T, F, K, L], got {list(estimates.values.shape)}"
            )
        pairs = math.prod(seen.batch_shape[-2:]) if self.joint else 1
        if self.grid is None:
            return SeriesModel(seen, pairs)
        return SpectrumModel(seen, self.grid, self.carrier_frequency, pairs)
