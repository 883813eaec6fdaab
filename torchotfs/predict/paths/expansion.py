"""Paths as a few fixed shapes with a weight in each frame, so that all sums are one product."""

import torch
from torch import Tensor

from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import DELAY, DOPPLER, in_frames

CURVATURE = 5.0
"""Energy that the expansion misses of a unit path, over the fourth power of its drift in bins."""


class Expansion:
    """The taps of unit paths. A moving path's drift from the centre counts to first order.

    Attributes:
        phases: ``[B, F, P]``.
        weights: Of the shapes in each frame, ``[B, F, S, P]``, S being 1 for still paths.
        shapes: Each path's own, and its slopes in delay and in Doppler, ``[B, 3·P, K·L]``.
    """

    def __init__(self, geometry: Geometry, theta: Tensor, dtype: torch.dtype) -> None:
        self.phases, t, v = in_frames(geometry, theta)
        d, e = geometry.profiles(theta[..., DELAY], theta[..., DOPPLER], slopes=True)
        self._delay, self._doppler = torch.cat([d[0], d[1], d[0]], 1), torch.cat([e[0], *e], 1)
        real = dtype.to_real()
        shapes = self._delay.to(real).unsqueeze(-1) * self._doppler.to(real).unsqueeze(-2)
        self.shapes, self.weights = shapes.flatten(2).to(dtype), self.phases.unsqueeze(2)
        if geometry.moving:
            drift = [
                torch.ones_like(t),
                t - theta[:, None, :, DELAY],
                v - theta[:, None, :, DOPPLER],
            ]
            self.weights = self.weights * torch.stack(drift, 2)
        self._used = self.weights.shape[2:].numel()

    def taps(self, gain: Tensor) -> Tensor:
        """``[B, F, K·L]`` of the paths with ``gain`` ``[B, P]``."""
        weights = (self.weights * gain[:, None, None]).flatten(2).to(self.shapes.dtype)
        return weights @ self.shapes[:, : self._used]

    def projections(self, values: Tensor) -> Tensor:
        """Of ``values`` ``[B, F, K, L]`` on each drifting path and its slopes, ``[B, F, 3, P]``."""
        each = (values.flatten(2) @ self.shapes.mT).unflatten(-1, (3, -1)).to(self.phases.dtype)
        if self.weights.shape[2] > 1:
            own = (each * self.weights.conj()).sum(2, keepdim=True) * self.phases.unsqueeze(2)
            each = torch.cat([own, each[:, :, 1:]], 2)
        return each

    def overlaps(self, row_weight: Tensor, count: int) -> Tensor:
        """Inner products ``[B, count, count]`` of the first shapes."""
        d, e = self._delay[:, :count], self._doppler[:, :count]
        return (d * row_weight.unsqueeze(1) @ d.mT) * (e @ e.mT)

    def gram(self, frame_weight: Tensor, row_weight: Tensor) -> Tensor:
        """Inner products ``[B, P, P]`` of the paths."""
        flat, sizes = self.weights.flatten(2), self.weights.shape[2:]
        gram = flat.mH @ (flat * frame_weight.unsqueeze(-1)) * self.overlaps(row_weight, self._used)
        return gram.view(-1, *sizes, *sizes).sum((1, 3))


def missed(geometry: Geometry, theta: Tensor) -> Tensor:
    """About the energy ``[B, F]`` by which an ``Expansion`` misses the paths' taps."""
    _, t, v = in_frames(geometry, theta)
    drift = (t - theta[:, None, :, DELAY]).square() + (v - theta[:, None, :, DOPPLER]).square()
    return CURVATURE * (drift.square() * theta[:, None, :, :DELAY].square().sum(-1)).sum(-1)
