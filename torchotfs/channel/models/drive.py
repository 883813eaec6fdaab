"""A channel given step by step along a route, whose paths may appear and vanish."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.models.paths import Paths
from torchotfs.waveform.grid import Grid

ROUNDING = 2e-7
"""Relative error forgiven when a frame falls on a step: a file may hold ``step`` as float32."""


def as_start(
    start: int | Tensor, steps: int, batch: torch.Size, device: torch.device
) -> tuple[int | Tensor, torch.Size]:
    """The step of frame 0 once checked, and the shape to which it broadcasts ``batch``."""
    if not isinstance(start, Tensor):
        return checks.whole("start", start, 0, steps - 1), batch
    if start.dtype != torch.int64:
        raise ValueError(f"start must be an integer or an int64 tensor, got {start.dtype}")
    for extreme in start.aminmax() if start.numel() else ():
        checks.whole("start", int(extreme), 0, steps - 1)
    batch = checks.broadcast(channels=batch, start=start.shape)
    return start.to(device).expand(batch), batch


@dataclass(frozen=True, eq=False)
class Drive:
    """Paths at evenly spaced times. Indexing picks from the dimensions before the steps.

    A frame takes the paths of the latest step at or before its time, carried forward by their
    Dopplers. A path need not keep its column from one step to the next.

    Args:
        paths: ``[..., steps, P]``. Each step's gains hold the carrier phase at that step.
        step: Seconds between steps.
        start: The step at which frame 0 sits: an integer, or int64 that broadcasts with the batch.

    Example:
        >>> paths = Paths(torch.ones(3, 10, 1), [0.0], [50.0], carrier_frequency=3.5e9)
        >>> Drive(paths, step=1e-3).at([[0, 0], [9, 0]], Grid()).gain.shape
        torch.Size([3, 2, 1])
    """

    paths: Paths
    step: float
    start: int | Tensor = 0

    def __post_init__(self) -> None:
        checks.instance("paths", self.paths, Paths, "Paths")
        if self.gain.ndim < 2 or not self.num_steps:
            raise ValueError(
                f"a drive's paths must have shape [..., steps, P], got {list(self.gain.shape)}"
            )
        checks.set_fields(self, step=checks.positive("step", self.step))
        start, batch = as_start(self.start, self.num_steps, self.batch_shape, self.gain.device)
        checks.set_fields(self, start=start)
        if batch != self.batch_shape:
            gain = self.gain.expand(*batch, -1, -1)
            checks.set_fields(self, paths=replace(self.paths, gain=gain))

    @property
    def gain(self) -> Tensor:
        """Complex ``[..., steps, P]``."""
        return self.paths.gain

    @property
    def delay(self) -> Tensor:
        """Seconds, ``[..., steps, P]``."""
        return self.paths.delay

    @property
    def doppler(self) -> Tensor:
        """Hz, ``[..., steps, P]``."""
        return self.paths.doppler

    @property
    def carrier_frequency(self) -> float | None:
        """Hz."""
        return self.paths.carrier_frequency

    @property
    def num_steps(self) -> int:
        """The length of the drive, in steps."""
        return self.gain.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions before the steps."""
        return self.gain.shape[:-2]

    @property
    def moving(self) -> bool:
        """Always true: delays and Dopplers differ between frames."""
        return True

    def normalized(self) -> "Drive":
        """Each drive scaled to unit mean power over its steps. An all-zero drive stays zero."""
        mean = power(self.gain.to(torch.complex128)).sum(-1, keepdim=True).mean(-2, keepdim=True)
        gain = (self.gain / nonzero(mean).sqrt()).to(self.gain.dtype)
        return replace(self, paths=replace(self.paths, gain=gain))

    def to(self, target: torch.device | torch.dtype | str) -> "Drive":
        """On another device, or with gains of another complex dtype."""
        return replace(self, paths=self.paths.to(target))

    def starting_at(self, start: int | Tensor) -> "Drive":
        """The same drive with frame 0 at step ``start``."""
        return replace(self, start=start)

    def __getitem__(self, index: Any) -> "Drive":
        leading = index if isinstance(index, tuple) else (index,)
        # Indexing the batch alone first keeps an index too many from reaching the steps.
        start = self._starts().expand(self.batch_shape)[leading]
        paths = self.paths[(*leading, slice(None))]
        return Drive(paths, self.step, start if isinstance(self.start, Tensor) else self.start)

    def _starts(self) -> Tensor:
        return torch.as_tensor(self.start, device=self.gain.device)

    def at(self, frames: checks.Frames, grid: Grid) -> Paths:
        """The still paths ``[..., F, P]`` of ``frames``, integer ``[F, 2]``."""
        frames = checks.as_frames("frames", frames, self.gain.device)
        time, frequency = grid.locate(frames)
        position = time.detach() / self.step
        passed = (position + ROUNDING * position.abs()).floor()
        steps = self._starts()[..., None, None] + passed
        outside = (steps < 0) | (steps >= self.num_steps)
        if outside.any():
            n = frames[:, :1].expand_as(steps)[outside][0]
            raise ValueError(
                f"frame n = {int(n)} falls on step {float(steps[outside][0]):.0f}, but the drive "
                f"has {self.num_steps} steps of {self.step:g} s ({self.num_steps * self.step:g} s "
                f"in all), numbered from 0"
            )
        index = steps.long().expand(*self.batch_shape, len(frames), self.gain.shape[-1])
        latest = self.paths.map(lambda x: x.gather(-2, index))
        return latest.advance((time - passed * self.step).clamp_min(0), frequency)
