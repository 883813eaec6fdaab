"""Autoregressions by Burg's method, for G series at once."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.predict.autoregressive import companion_of

FLOOR = 1e-11
"""White noise, relative to a series' power, that keeps every recursion strictly stable."""


class Recursion(NamedTuple):
    """``x[t] = Σ_i weights[i] · x[t − p + i]`` plus white innovations.

    Attributes:
        weights: ``[G, p]``, for the oldest sample first.
        lags: The stationary ``E x[t + k] · conj(x[t])`` for k from 0 to p, ``[G, p + 1]``.
        innovation: Variance ``[G]``.
    """

    weights: Tensor
    lags: Tensor
    innovation: Tensor

    def companion(self) -> Tensor:
        """The matrix ``[G, p, p]`` that moves the last p samples on by one."""
        return companion_of(self.weights)

    def covariance(self, length: int) -> Tensor:
        """Of so many adjacent samples, ``[G, length, length]``."""
        lags, order = self.lags, self.weights.shape[-1]
        while lags.shape[-1] < length:
            lags = torch.cat([lags, (lags[:, -order:] * self.weights).sum(-1, keepdim=True)], -1)
        place = indices(range(length), lags.device)
        both = torch.cat([lags[:, 1:length].conj().flip(-1), lags[:, :length]], -1)
        return both[:, place[:, None] - place + length - 1]


def burg(moments: Tensor, order: int, copies: int | None = None) -> Recursion:
    """Fit the recursion whose stages each leave least, forwards and backwards.

    Args:
        moments: The mean of ``x[i] · conj(x[j])`` over a series' copies, ``[G, n, n]``.
        order: Below n.
        copies: If given, Akaike's criterion for so many copies ends each recursion early.
    """
    length, level = moments.shape[-1], moments.diagonal(dim1=1, dim2=2).real.mean(-1)
    windows = moments.unfold(1, order + 1, 1).unfold(2, order + 1, 1)
    sums = [windows.diagonal(dim1=1, dim2=2).sum(-1)]
    for size in range(order, 1, -1):
        sums.append(sums[-1][:, :-1, :-1] + moments[:, -size:, -size:])
    error, reflections = moments.new_ones(len(moments), 1), []
    for window in reversed(sums):
        pair = torch.stack([pad(error, (1, 0)), pad(error.conj().flip(-1), (0, 1))], 1)
        gram = pair @ window @ pair.mH
        floor = FLOOR * length * level * power(pair).sum((1, 2))
        reflections.append(
            -2 * gram[:, 0, 1] / nonzero((gram[:, 0, 0] + gram[:, 1, 1]).real + floor)
        )
        error = pair[:, 0] + reflections[-1].unsqueeze(-1) * pair[:, 1]
    stages = torch.stack(reflections, -1)
    if copies is not None:
        stage = indices(range(1, order + 1), moments.device)
        cost = torch.log1p(-power(stages)) + 2 / (copies * (length - stage + 1) + 1)
        stages = stages * (stage <= pad(cost.cumsum(-1), (1, 0)).argmin(-1, keepdim=True))
    return _from_reflections(stages, level)


def _from_reflections(reflections: Tensor, level: Tensor) -> Recursion:
    """Levinson's recursion, from ``[G, p]`` and the series' power ``[G]``."""
    error, lags = torch.ones_like(reflections[:, :1]), level.to(reflections.dtype).unsqueeze(-1)
    for reflection in reflections.split(1, -1):
        error = pad(error, (1, 0)) + reflection * pad(error.conj().flip(-1), (0, 1))
        lags = torch.cat([lags, -(error[:, :-1] * lags).sum(-1, keepdim=True)], -1)
    return Recursion(-error[:, :-1], lags, level * (1 - power(reflections)).prod(-1))
