"""Taps of an unknown pulse on an L of frames, where each arm serves the targets along it."""

import torch
from torch import Tensor

from torchotfs.predict.arms import find_corner
from torchotfs.predict.spectrum.series.item import Item, noise_in
from torchotfs.predict.spectrum.series.spectra import SHARP, SMOOTH


class ItemByArms:
    """As ``Item``. A spectrum over both axes is coarse, and fading smears its delays.

    So it serves only the targets off both arms, and frames that form no L.
    """

    def __init__(self, values: Tensor, frames: Tensor, noise: Tensor | None) -> None:
        self.noise = noise = noise_in(values, frames) if noise is None else noise
        self._corner = find_corner(frames)
        on_arm = frames == self._corner
        self._arms = {
            axis: Item(values[..., on], frames[on], noise[on], manner=manner)
            for axis, (on, manner) in enumerate(zip(on_arm.mT, (SHARP, SMOOTH), strict=True))
            if on.sum() > 1 and on_arm.any(-1).all()
        }
        whole = [arm for axis, arm in self._arms.items() if on_arm[:, axis].all()]
        self._whole = whole[0] if whole else Item(values, frames, noise)

    def __call__(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[K, A, T]`` in ``targets``, and its squared error ``[A, T]``."""
        mean, error = self._whole(targets)
        for axis, arm in self._arms.items():
            along = (targets[:, axis] == self._corner[axis]).nonzero().flatten()
            if arm is not self._whole and len(along):
                parts = zip((mean, error), arm(targets[along]), strict=True)
                mean, error = (torch.index_copy(x, -1, along, part) for x, part in parts)
        return mean, error
