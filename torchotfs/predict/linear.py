"""Predictors whose output is a weighted sum of the training frames.

They see only the frames' Gram matrix, so they are blind to the phase, scale and order of taps.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero
from torchotfs.channel.taps import Taps
from torchotfs.inference.noise import noise_from_eigenvalues
from torchotfs.predict.arms import find_arms
from torchotfs.predict.inputs import observe

NOISE_FLOOR = 1e-9
"""Least noise in a frame, relative to its energy, that is assumed. It keeps solves regular."""

Extrapolator = Callable[[Tensor], Tensor]
"""From steps ``[S]`` past an arm's last frame to weights ``[B, S, A]`` over its A frames."""


class ArmPredictor(nn.Module):
    """Extends each arm of an L on its own, and joins the two for the targets between them.

    Frame (n, 0) is a mix of the frequency arm's frames, since all frames share the same few
    signatures. The same mix of that arm's frames, each taken m steps further, is frame (n, m).
    The result is the mean of this and its mirror image. All frames count alike, so of
    ``noise_var`` only the mean matters.
    """

    def _extrapolator(self, gram: Tensor, noise: Tensor) -> Extrapolator:
        """How to extend an arm.

        Args:
            gram: ``Σ_taps h_i · conj(h_j)`` of its frames in rising order, complex128
                ``[B, A, A]``. The diagonal is about 1.
            noise: The noise's share of that diagonal, ``[B]``.
        """
        raise NotImplementedError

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
        seen, name = observe(estimates, frames, noise_var), type(self).__name__
        arms = find_arms(seen.frames, name)
        offsets = arms.locate(checks.as_frames("targets", targets, seen.frames.device), name)
        rows = seen.values.flatten(2)
        gram = (rows @ rows.mH).to(torch.complex128)
        taps = (rows != 0).any(1).sum(-1)
        noise = (
            noise_from_eigenvalues(rows.to(torch.complex128), taps)
            if seen.noise_var is None
            else seen.noise_var.mean(-1)
        )
        level = nonzero(gram.diagonal(dim1=-2, dim2=-1).real.mean(-1))
        floor = max(NOISE_FLOOR, 64 * torch.finfo(seen.scale.dtype).eps)
        tap_noise = noise
        gram, noise = gram / level[:, None, None], (noise * taps / level).clamp_min(floor)

        present = {axis: arm for axis, arm in enumerate(arms.members) if arm is not None}
        places = {axis: arms.offsets[arm, axis] for axis, arm in present.items()}
        # Each arm is asked once, for every one of its frames moved by every target's offset.
        along, moved = {}, {}
        for axis, arm in present.items():
            start = torch.cat([places[axis].new_zeros(1), places[axis]]) - places[axis][-1]
            steps, which = (offsets[:, axis, None] + start).unique(return_inverse=True)
            weights = self._extrapolator(gram[:, arm][:, :, arm], noise)(steps)
            along[axis], moved[axis] = weights[:, which[:, 0]], (weights, which[:, 1:])

        total = gram.new_zeros(len(gram), len(offsets), len(seen.frames))
        between = offsets.all(-1)
        for axis, arm in present.items():
            on_axis = (offsets[:, 1 - axis] == 0) & (
                (offsets[:, axis] != 0) | (axis == min(present))
            )
            weights = along[axis] * on_axis[:, None]
            if between.any():
                other = present[1 - axis]
                mix = _mix(gram, noise, along[1 - axis][:, between], other, arm)
                table, which = moved[axis]
                shifted = (mix.unsqueeze(-2) @ table[:, which[between]]).squeeze(-2) / 2
                weights = weights.index_copy(1, between.nonzero().squeeze(-1), shifted)
            total = total.index_add(-1, arm, weights)
        result = (total.to(rows.dtype) @ rows).unflatten(-1, seen.values.shape[2:])
        if 0 in present:
            beyond = offsets - arms.offsets[present[0][-1]]
            result = self._refined(result, seen.values[:, present[0]], tap_noise, beyond)
        return seen.as_taps(result)


def _mix(gram: Tensor, noise: Tensor, weights: Tensor, source: Tensor, arm: Tensor) -> Tensor:
    """The weights over ``arm`` that best give the same frames as ``weights`` over ``source``."""
    identity = torch.eye(len(arm), dtype=gram.dtype, device=gram.device)
    # The noise on the diagonal already damps what the arm cannot see. Doubling it keeps the
    # solve regular when there are fewer taps than frames.
    own = gram[:, arm][:, :, arm] + noise[:, None, None] * identity
    return torch.linalg.solve(own, weights @ gram[:, source][:, :, arm], left=False)
