"""From the arms of an L, each continued along itself, to any frame.

All frames share the same few signatures. So frame (0, m) is a mix of the time arm's frames, and
the same mix of those frames, each taken n steps further, is frame (n, m). The mirror image of this
gives a second estimate, and a target off both arms is the mean of the two.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like
from torchotfs.predict.arms import Arms


class Extrapolation:
    """The arms, continued as far as some targets need. A frame is any row of N numbers.

    Args:
        offsets: Of the targets from the corner, ``[T, 2]``.
        along: From an axis, and rising steps ``[S]`` past its arm's last frame, to the frames
            ``[B, S, N]`` there. It is called once for each arm.
        corner_axis: The arm that predicts the corner, if that is no training frame.

    Attributes:
        between: Which targets lie off both arms, bool ``[T]``.
        projected: For each arm, the frames ``[B, T, N]`` at (n, 0) or (0, m) of each target.
    """

    def __init__(
        self,
        arms: Arms,
        offsets: Tensor,
        along: Callable[[int, Tensor], Tensor],
        corner_axis: int = 0,
    ) -> None:
        self._arms, self.between = arms, offsets.all(-1)
        self._on_time_arm = offsets[:, 0] != 0 if corner_axis else offsets[:, 1] == 0
        self.projected, self._moved = [], []
        for axis, arm in arms.present.items():
            own = arms.steps(offsets, axis)
            moved = own[self.between, None] + arms.offsets[arm, axis]
            steps, which = torch.cat([own, moved.flatten()]).unique(return_inverse=True)
            frames = along(axis, steps)
            self.projected.append(frames[:, which[: len(own)]])
            self._moved.append((frames, which[len(own) :].view_as(moved)))

    def estimates(self, mix: Callable[[Tensor, Tensor], Tensor]) -> list[Tensor]:
        """Each arm's estimate ``[B, T', N]`` of the targets between the arms, if there are any.

        Args:
            mix: From an arm's members ``[A]`` and frames ``[B, T', N]``, to the weights
                ``[B, T', A]`` over that arm which best give those frames.
        """
        found = []
        for axis, arm in self._arms.present.items() if self.between.any() else ():
            frames, which = self._moved[axis]
            weights = mix(arm, self.projected[1 - axis][:, self.between])
            spread = weights.new_zeros(*weights.shape[:2], frames.shape[1])
            found.append(spread.scatter(-1, which.expand_as(weights), weights) @ frames)
        return found

    def joined(self, estimates: list[Tensor], projected: list[Tensor] | None = None) -> Tensor:
        """``[B, T, N]``: on an arm what is ``projected`` there, else the mean of ``estimates``."""
        projected = projected or self.projected
        total = torch.where(self._on_time_arm[:, None], projected[0], projected[-1])
        if not estimates:
            return total
        return total.index_copy(1, self.between.nonzero()[:, 0], torch.stack(estimates).mean(0))


def best_mix(frames: Tensor, arm: Tensor, noise: Tensor) -> Tensor:
    """The weights ``[B, T, A]`` over ``arm`` ``[B, A, N]`` that best give ``frames`` ``[B, T, N]``.

    ``noise`` is the variance of each of the arm's entries, and broadcasts to ``[B, A]``.
    """
    wanted, rows = frames.to(torch.complex128), arm.to(torch.complex128)
    return ridge_mix(rows @ rows.mH, wanted @ rows.mH, noise * rows.shape[-1]).to(arm.dtype)


def ridge_mix(gram: Tensor, cross: Tensor, noise: Tensor) -> Tensor:
    """The same from inner products ``[B, A, A]`` and ``[B, T, A]``, and whole frames' noise."""
    # The noise on the diagonal already damps what the arm cannot see. Doubling it keeps the
    # solve regular when there are fewer taps than frames.
    return torch.linalg.solve(gram + noise.unsqueeze(-1) * identity_like(gram), cross, left=False)
