"""Predictors whose output is a weighted sum of the training frames.

They see only the frames' Gram matrix, so they are blind to the phase, scale and order of taps.
"""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero
from torchotfs.channel.taps import Taps
from torchotfs.inference.noise import noise_from_eigenvalues
from torchotfs.predict.arms import find_arms
from torchotfs.predict.extrapolation import Extrapolation, ridge_mix
from torchotfs.predict.inputs import Observations, observe

NOISE_FLOOR = 1e-9
"""Least noise in a frame, relative to its energy, that is assumed. It keeps solves regular."""


class ArmPredictor(nn.Module):
    """Continues each arm of an L on its own, and joins the two by ``Extrapolation``.

    All frames count alike, so of ``noise_var`` only the mean matters.
    """

    def _weights(self, gram: Tensor, noise: Tensor, steps: Tensor) -> Tensor:
        """The weights ``[B, S, A]`` over an arm's A frames that give other frames on its line.

        Args:
            gram: ``Σ_taps h_i · conj(h_j)`` of its frames in rising order, complex128
                ``[B, A, A]``. The diagonal is about 1.
            noise: The noise's share of that diagonal, ``[B]``.
            steps: How far those lie past the arm's last frame, ``[S]``.
        """
        raise NotImplementedError

    def _hinted(self, seen: Observations) -> Observations:
        """``seen``, for a predictor to which a wrong ``noise_var`` does little harm."""
        return seen

    def _noise(self, rows: Tensor, taps: Tensor, arm: Tensor) -> Tensor:
        """The variance ``[B]`` in so many ``taps`` of ``rows`` ``[B, F, N]``, with that ``arm``."""
        return noise_from_eigenvalues(rows, taps)

    def _refined(self, first: Tensor, arm: Tensor, noise: Tensor, offsets: Tensor) -> Tensor:
        """A last word on the prediction ``first`` ``[B, T, K, L]``, where there is a time arm.

        Args:
            first: The weighted sums.
            arm: The time arm's frames in rising order, ``[B, A, K, L]``.
            noise: Variance in a tap, ``[B]``.
            offsets: Of the targets from that arm's last frame, ``[T, 2]``.
        """
        return first

    @full_precision
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., F, K, L]`` of one or two arms to ``[..., T, K, L]``."""
        seen, name = self._hinted(observe(estimates, frames, noise_var)), type(self).__name__
        arms = find_arms(seen.frames, name)
        offsets = arms.locate(checks.as_frames("targets", targets, seen.frames.device), name)
        rows = seen.values.flatten(2)
        gram = (rows @ rows.mH).to(torch.complex128)
        taps = (rows != 0).any(1).sum(-1)
        if seen.noise_var is None:
            noise = self._noise(
                rows.to(torch.complex128), taps, max(arms.present.values(), key=len)
            )
        else:
            noise = seen.noise_var.mean(-1)
        level = nonzero(gram.diagonal(dim1=-2, dim2=-1).real.mean(-1))
        floor = max(NOISE_FLOOR, 64 * torch.finfo(seen.scale.dtype).eps)
        tap_noise = noise
        gram, noise = gram / level[:, None, None], (noise * taps / level).clamp_min(floor)

        # Here a frame is the row of its weights over the training frames.
        def along(axis: int, steps: Tensor) -> Tensor:
            arm = arms.present[axis]
            weights = self._weights(gram[:, arm][:, :, arm], noise, steps)
            return gram.new_zeros(*weights.shape[:2], rows.shape[1]).index_copy(2, arm, weights)

        def mix(arm: Tensor, frames: Tensor) -> Tensor:
            return ridge_mix(gram[:, arm][:, :, arm], frames @ gram[:, :, arm], noise[:, None])

        reached = Extrapolation(arms, offsets, along)
        weights = reached.joined(reached.estimates(mix))
        result = (weights.to(rows.dtype) @ rows).unflatten(-1, seen.values.shape[2:])
        if (arm := arms.members[0]) is not None:
            beyond = offsets - arms.offsets[arm[-1]]
            result = self._refined(result, seen.values[:, arm], tap_noise, beyond)
        return seen.as_taps(result)
