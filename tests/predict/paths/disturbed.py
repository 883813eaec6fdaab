"""Estimators that spoil the pilots' taps, for the tests and for ``torchotfs evaluate``.

From the repository's root, pass ``--estimator tests.predict.paths.disturbed.PhaseNoise``.
"""

import math

import torch

import torchotfs as zak


def own_draws(y, *shape):
    """Gaussian ``[..., *shape]`` for frames ``y`` ``[..., M, N]``, seeded by each frame itself."""
    seeds = y[..., 0, 0].angle().mul(2**24).long().flatten().tolist()
    draws = [torch.randn(shape, generator=torch.Generator().manual_seed(x)) for x in seeds]
    return torch.stack(draws).view(*y.shape[:-2], *shape)


class PhaseNoise(zak.PilotEstimator):
    """Turns each frame by a phase of its own, with a deviation of ``degrees``."""

    def __init__(self, layout, degrees=1.0):
        super().__init__(layout)
        self.deviation = math.radians(degrees)

    def forward(self, y):
        return super().forward(y * torch.exp(1j * self.deviation * own_draws(y, 1, 1)))


class NoisyFrames(zak.PilotEstimator):
    """Adds noise of ``variance`` a bin to one training frame in ``every``."""

    def __init__(self, layout, every=4, variance=10.0):
        super().__init__(layout)
        self.every, self.variance = every, variance

    def forward(self, y):
        noise = torch.view_as_complex(own_draws(y, *y.shape[-2:], 2)) * (self.variance / 2) ** 0.5
        spoilt = torch.arange(y.shape[-3]) % self.every == 1
        return super().forward(y + noise * spoilt[:, None, None])
