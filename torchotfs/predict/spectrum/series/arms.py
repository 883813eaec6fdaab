"""Taps of an unknown pulse on an L of frames, where each arm serves the targets along it."""

from functools import cached_property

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
            axis: Item(values[..., on], frames[on], noise[on], schedule=schedule)
            for axis, (on, schedule) in enumerate(zip(on_arm.mT, (SHARP, SMOOTH), strict=True))
            if on.sum() > 1 and on_arm.any(-1).all()
        }
        self._all = values, frames, noise

    def __call__(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[K, A, T]`` in ``targets``, and its squared error ``[A, T]``."""
        served_by = torch.full_like(targets[:, 0], -1)
        for axis in self._arms:
            served_by[targets[:, axis] == self._corner[axis]] = axis
        parts = [
            (self._arms.get(axis) or self._whole)(targets[served_by == axis])
            for axis in served_by.unique().tolist()
        ]
        order = served_by.argsort(stable=True).argsort()
        mean, error = (torch.cat(part, -1)[..., order] for part in zip(*parts, strict=True))
        return mean, error

    @cached_property
    def _whole(self) -> Item:
        """Of all frames. It costs several times an arm, so it waits for a target that needs it."""
        values, frames, noise = self._all
        for axis, arm in self._arms.items():
            if (frames[:, axis] == self._corner[axis]).all():
                return arm
        with torch.inference_mode(False), torch.set_grad_enabled(values.requires_grad):
            return Item(values, frames, noise)
