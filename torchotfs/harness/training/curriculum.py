"""Random channels to train on. A network that has seen one profile memorises its delays."""

import math
from typing import Annotated, Self, TypeVar

import torch
from pydantic import Field, NonNegativeFloat, model_validator
from torch import Tensor

from torchotfs._support import draws
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.files.settings import Decibels, Frame, Settings
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.batches import TapBatch, pilot_batch
from torchotfs.link.single import Link
from torchotfs.waveform.layouts.point import PointPilot

T = TypeVar("T")
Span = tuple[T, T]

DEFAULT_TARGETS = [
    *((n, 0) for n in (1, 2, 5, 10, 20, 40, 80, 160)),
    *((0, m) for m in (1, 2, 5, 10, 20, 40, 80, 160)),
    *((n, n) for n in (1, 10, 30, 60, 120)),
]


class Curriculum(Settings):
    """Ranges from which each training trial draws its own profile, Doppler spread and TPNR.

    Attributes:
        paths: Least and most paths.
        max_delay: Delays are uniform from zero to a value in this range, in seconds.
        max_doppler: Range of ν_max, in Hz.
        decay_db: Range of the fall in mean power over the delays.
        tpnr_db: Range of TPNR.
        targets: The frames to predict.
        full_chain: Send the training frames through the link. Otherwise an estimate is the true
            taps plus white noise, which is several times cheaper and leaves out leaked data.
    """

    paths: Span[Annotated[int, Field(ge=1, le=1000)]] = (1, 10)
    max_delay: Span[NonNegativeFloat] = (0.3e-6, 3e-6)
    max_doppler: Span[NonNegativeFloat] = (100.0, 1500.0)
    decay_db: Span[NonNegativeFloat] = (0.0, 25.0)
    tpnr_db: Span[Decibels] = (5.0, 25.0)
    targets: Annotated[list[Frame], Field(min_length=1)] = DEFAULT_TARGETS
    full_chain: bool = False

    @model_validator(mode="after")
    def _rising(self) -> Self:
        for name, span in self:
            if isinstance(span, tuple) and span[0] > span[1]:
                raise ValueError(f"{name} must be [least, most], got {list(span)}")
        return self

    def channels(self, seeds: draws.TrialSeeds, rays: int = 1) -> tuple[Paths, Tensor]:
        """Each trial's paths, with so many ``rays`` at each delay, and its TPNR ``[B, 1]``."""
        most = self.paths[1]
        uniform = draws.uniform(draws.fork(seeds, "profile"), (len(seeds), 5 + 2 * most))
        spans = (
            self.max_delay,
            self.max_doppler,
            self.decay_db,
            self.tpnr_db,
            (self.paths[0], most + 1),
        )
        max_delay, max_doppler, decay_db, tpnr_db, count = (
            low + (high - low) * uniform[:, i, None] for i, (low, high) in enumerate(spans)
        )
        place, angle = uniform[:, 5:].chunk(2, -1)
        number = torch.arange(most, device=uniform.device)
        place = place * (number > 0)  # The receiver's timing follows the first path.
        share = 10 ** (-decay_db * place / 10) * (number < count.floor())
        if rays > 1:
            place, share = place.repeat_interleave(rays, -1), share.repeat_interleave(rays, -1)
            angle = draws.uniform(draws.fork(seeds, "rays"), share.shape)
        gain = draws.normal(draws.fork(seeds, "gain"), share.shape)
        gain = gain * (share / share.sum(-1, keepdim=True)).sqrt().float()
        return Paths(gain, max_delay * place, max_doppler * torch.cos(2 * math.pi * angle)), tpnr_db

    def draw(self, scenario: Scenario, seeds: draws.TrialSeeds) -> TapBatch:
        """The batch that ``seeds`` name, on the grid and training frames of ``scenario``."""
        channel, tpnr_db = self.channels(seeds)
        layout = PointPilot(scenario.grid, self.max_delay[1], self.max_doppler[1], scenario.pdr_db)
        link, frames = Link(layout, tpnr_db), scenario.training_frames
        targets, clean = torch.tensor(self.targets, device=tpnr_db.device), None
        if not self.full_chain and link.grid.pulse.white:
            clean = EffectiveChannel(link.grid, layout.delay, layout.doppler)(channel, frames)
        truth = EffectiveChannel(link.grid)(channel, targets)
        return pilot_batch(link, frames, targets, channel, clean, truth, seeds)
