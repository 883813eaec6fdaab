"""Training frames that form an L: an arm along time, an arm along frequency, or both."""

from dataclasses import dataclass

import torch
from torch import Tensor

AXES = ("time", "frequency")


@dataclass(frozen=True)
class Arms:
    """Where the arms lie among the training frames.

    Attributes:
        corner: The frame ``(n, m)`` where they meet, int64 ``[2]``.
        members: For time and for frequency, the positions of the arm's frames in rising order,
            or ``None`` where there is no arm.
        offsets: Of all training frames from the corner, int64 ``[F, 2]``.
    """

    corner: Tensor
    members: tuple[Tensor | None, Tensor | None]
    offsets: Tensor

    @property
    def present(self) -> dict[int, Tensor]:
        """The ``members`` of the arms that there are, by axis."""
        return {axis: arm for axis, arm in enumerate(self.members) if arm is not None}

    def steps(self, offsets: Tensor, axis: int) -> Tensor:
        """How far ``offsets`` ``[T, 2]`` lie past the last frame of an arm, along it."""
        return offsets[:, axis] - self.offsets[self.present[axis][-1], axis]

    def locate(self, targets: Tensor, method: str) -> Tensor:
        """Offsets of ``targets`` from the corner. Those off a lone arm's line are refused."""
        offsets = targets - self.corner
        for axis, members in enumerate(self.members):
            if members is None and offsets[:, axis].any():
                target = tuple(targets[offsets[:, axis] != 0][0].tolist())
                raise ValueError(
                    f"{method} cannot determine target {target}: the training frames have no "
                    f"{AXES[axis]} arm, so targets need {'nm'[axis]} = {int(self.corner[axis])}"
                )
        return offsets


def find_corner(frames: Tensor) -> Tensor:
    """The ``(n, m)`` with the most ``frames`` in line with it, and the latest among equals."""
    counted = (column.unique(return_counts=True) for column in frames.unbind(-1))
    return torch.stack([values[counts == counts.max()][-1] for values, counts in counted])


def find_arms(frames: Tensor, method: str) -> Arms:
    """Split distinct ``frames`` ``[F, 2]`` into arms of adjacent frames, or say why not."""
    if len(frames) < 2:
        raise ValueError(f"{method} needs at least 2 training frames, got {len(frames)}")
    corner = find_corner(frames)
    offsets = frames - corner
    if offsets.all(-1).any():
        stray = tuple(frames[offsets.all(-1)][0].tolist())
        raise ValueError(
            f"{method} needs training frames on one line in time and one in frequency, as from "
            f"l_shape, but {stray} lies on neither"
        )
    time, frequency = (_arm(offsets, axis, method) for axis in range(2))
    return Arms(corner, (time, frequency), offsets)


def _arm(offsets: Tensor, axis: int, method: str) -> Tensor | None:
    members = (offsets[:, 1 - axis] == 0).nonzero().squeeze(-1)
    steps, order = offsets[members, axis].sort()
    if not steps.any():
        return None
    if len(steps) < 2 or (steps.diff() != 1).any():
        raise ValueError(
            f"{method} needs two or more adjacent frames on its {AXES[axis]} arm, but they lie "
            f"at {steps.tolist()!r:.80} from its corner"
        )
    return members[order]
