"""Finding the latest frame at which a path appeared or vanished."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support.numerics import identity_like, nonzero, power

ORDER, LEAST_FRAMES = 3, 12
"""Of each delay tap's recursion, and the adjacent frames that it takes to tell its usual error."""

SUDDEN, NOTABLE = 16.0, 0.01
"""A change is so many times the usual error, and at least this share of a frame's energy."""

LOCAL = 5.0
"""The mean error of a tap over the median one, from which it is no noise. Noise gives 1.44."""


def outdated(values: Tensor, frames: Tensor) -> Tensor:
    """The energy ``[B, F]`` by which a later, sudden change has made each frame wrong.

    Each delay tap is taken to follow ``h[n] = Σ_i a_i·h[n − i] + e[n]``. Fading and Doppler leave
    about the same innovation e in every frame, and a change one far larger. A spectrum would
    explain a single step by ringing, and carry that on.

    Args:
        values: Estimates ``[B, S, F, K, L]``.
        frames: ``[F, 2]``. Only adjacent ones at the commonest frequency are searched.
    """
    wrong = values.real.new_zeros(len(values), len(frames))
    row = (frames[:, 1] == frames[:, 1].mode().values).nonzero().flatten()
    n, order = frames[row, 0].sort()
    if len(row) < LEAST_FRAMES or (n.diff() != 1).any():
        return wrong
    series = values[:, :, row[order]].permute(0, 3, 1, 4, 2).flatten(2, 3)
    # A recursion explains its first windows away, so an early change shows only backwards.
    early = pad(_steps(series.flip(-1)).flip(-1)[:, : 2 * ORDER], (0, len(row) - 1 - 2 * ORDER))
    steps = torch.maximum(early, pad(_steps(series), (ORDER - 1, 0)))
    return (steps.unsqueeze(1) * (frames[:, :1] < n[1:])).sum(-1) / values.shape[1]


def _steps(series: Tensor) -> Tensor:
    """The energy ``[B, F − ORDER]`` of each later frame's sudden change in ``[B, K, Q, F]``."""
    windows = series.unfold(-1, ORDER + 1, 1)
    variance = series.real.new_ones(len(series), windows.shape[-2])
    for _ in range(3):
        weighted = (windows * nonzero(variance).rsqrt()[:, None, None, :, None]).flatten(2, 3)
        moments = weighted.mH @ weighted
        past = moments[..., :-1, :-1]
        ridge = 1e-9 * nonzero(past[..., :1, :1].real) * identity_like(past)
        weights = torch.linalg.solve(past + ridge, moments[..., :-1, -1:]).unsqueeze(2)
        cells = power(windows[..., -1:] - windows[..., :-1] @ weights).flatten(1, 2).squeeze(-1)
        left = cells.sum(1)
        usual = left.median(-1, keepdim=True).values
        variance = torch.maximum(left, usual)
    sudden = (left > SUDDEN * usual) & (left > NOTABLE * power(series).sum((1, 2)).mean(-1, True))
    # The frames after a change are mispredicted too, as long as the recursion reads across it.
    echo = pad(sudden, (ORDER, -1)).unfold(-1, ORDER, 1).any(-1)
    # A noisy frame has as large an error, but in all its taps alike.
    local = left > LOCAL * cells.shape[1] * cells.median(1).values
    return left * (sudden & ~echo & local)
