"""The baseline with one Kalman filter per delay tap."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.predict.inputs import observe
from torchotfs.predict.recursions.lattice import Recursion, burg
from torchotfs.predict.recursions.model import ArmPosterior, TapModel

MOST_ORDER, MOST_FRAMES = 16, 64
"""Of the default state, and of the latest frames to which its model is fitted."""

EM_ITERATIONS = 6
"""Of expectation and maximisation."""

LOADING = 1e-7
"""Least noise, relative to a tap's power. It covers the rounding in the model's covariance."""


class Kalman(nn.Module):
    """A Kalman filter per delay tap and arm, on an autoregression that is seen through noise.

    Along an arm, the true tap ``h`` and its estimate ``y`` are modelled as::

        h[t] = a₁·h[t − 1] + … + a_p·h[t − p] + w[t],    w[t] ~ CN(0, q)
        y[t] = h[t] + v[t],                              v[t] ~ CN(0, noise_var[t])

    The weights ``a`` and the variance ``q`` are fitted by expectation–maximisation. It starts from
    Burg's recursion on the estimates' moments, less the noise's. Each iteration smooths the series
    under the model, and refits the model to the expected moments. The Doppler taps or antennas at
    one delay share a model. Gradients reach the estimates with the models held fixed.

    Args:
        order: Frames in the state. By default Akaike's criterion chooses it for each delay, up to
            three quarters of the arm and at most 16.
    """

    def __init__(self, order: int | None = None) -> None:
        super().__init__()
        self.order = None if order is None else checks.whole("order", order)

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., F, K, L]`` of one or two arms to ``[..., T, K, L]``."""
        return self.fit(estimates, frames, noise_var).predict(targets)

    @full_precision
    def fit(
        self, estimates: Taps, frames: checks.Frames, noise_var: float | Tensor | None = None
    ) -> TapModel:
        """A model with ``predict`` and ``expected_error``. The noise is estimated if not given."""
        return TapModel(observe(estimates, frames, noise_var), self._follow, "Kalman")

    def _follow(self, series: Tensor, noise: Tensor) -> ArmPosterior:
        length = series.shape[1]
        order = self.order or min(3 * length // 4, MOST_ORDER)
        if order >= length:
            raise ValueError(f"Kalman of order {order} needs more frames on an arm, got {length}")
        noise = noise + LOADING * series.detach().abs().square().mean((1, 2)).unsqueeze(-1)
        latest = slice(-max(MOST_FRAMES, 2 * order), None)
        recursion = self._identify(series.detach()[:, latest], noise[:, latest], order)
        return filtered(recursion, series, noise)

    def _identify(self, series: Tensor, noise: Tensor, order: int) -> Recursion:
        length, copies = series.shape[1:]
        choice, noises = None if self.order else copies, torch.diag_embed(noise).to(series.dtype)
        windows = (series @ series.mH / copies - noises).unfold(1, order + 1, 1)
        moments = windows.unfold(2, order + 1, 1).diagonal(dim1=1, dim2=2).mean(-1)
        energies, vectors = torch.linalg.eigh((moments + moments.conj().flip(1, 2)) / 2)
        signal = (vectors * energies.clamp_min(0).unsqueeze(-2)) @ vectors.mH
        recursion = burg(signal + noises[:, -order - 1 :, -order - 1 :] / 100, order)
        for _ in range(EM_ITERATIONS):
            removed = noise.unsqueeze(-1) * torch.linalg.inv(recursion.covariance(length) + noises)
            mean, error = series - removed @ series, noises - removed * noise.unsqueeze(-2)
            recursion = burg(mean @ mean.mH / copies + error, order, choice)
        return recursion


def filtered(recursion: Recursion, series: Tensor, noise: Tensor) -> ArmPosterior:
    """The state after ``series`` ``[G, n, L]``, whose ``noise`` has the variances ``[G, n]``."""
    companion = recursion.companion()
    prior = error = recursion.covariance(companion.shape[-1])
    mean = series.new_zeros(*companion.shape[:2], series.shape[-1])
    for sample, variance in zip(series.split(1, 1), noise.unbind(1), strict=True):
        mean, error = companion @ mean, companion @ error @ companion.mH
        error[:, -1, -1] += recursion.innovation
        gain = error[..., -1:] / (error[:, -1, -1].real + variance)[:, None, None]
        mean, error = mean + gain * (sample - mean[:, -1:]), error - gain * error[:, -1:]
        error = (error + error.mH) / 2
    return ArmPosterior(companion, mean, prior - error, recursion.lags[:, 0].real)
