"""Random channels to train on. A network that has seen one profile memorises its delays."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self, TypeVar, cast

import torch
from pydantic import Field, NonNegativeFloat, model_validator
from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs.channel.effective import Channel, EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.noise import AWGN
from torchotfs.channel.taps import Taps
from torchotfs.files.settings import Decibels, Frame, Settings
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.single import Link
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.waveform.layouts.point import PointPilot

T = TypeVar("T")
Span = tuple[T, T]

DEFAULT_TARGETS = [
    *((n, 0) for n in (1, 2, 5, 10, 20, 40, 80, 160)),
    *((0, m) for m in (1, 2, 5, 10, 20, 40, 80, 160)),
    *((n, n) for n in (1, 10, 30, 60, 120)),
]


@dataclass(eq=False)
class Lesson:
    """A training batch: estimates, and the truth to predict from them.

    Attributes:
        channel: ``None`` if only its taps are known.
        entry: Which of ``data.channels`` it comes from.
    """

    scenario: Scenario
    seeds: draws.TrialSeeds
    channel: Channel | None
    tpnr_db: Tensor
    estimate: Estimate
    targets: Tensor
    truth: Taps
    entry: int = 0

    def __len__(self) -> int:
        return len(self.seeds)

    def to(self, device: torch.device) -> "Lesson":
        """The same lesson on ``device``."""
        parts = {
            x: getattr(self, x) for x in ("channel", "tpnr_db", "estimate", "targets", "truth")
        }
        return replace(self, **{name: x.to(device) for name, x in parts.items() if x is not None})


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

    def draw(self, scenario: Scenario, seeds: draws.TrialSeeds) -> Lesson:
        """The lesson that ``seeds`` name, on the grid and training frames of ``scenario``."""
        channel, tpnr_db = self.channels(seeds)
        layout = PointPilot(scenario.grid, self.max_delay[1], self.max_doppler[1], scenario.pdr_db)
        link, frames = Link(layout, tpnr_db), scenario.training_frames
        source = draws.fork(seeds, "training")
        if self.full_chain or not link.grid.pulse.white:
            estimate = link.sound(channel, frames, generator=source)
        else:
            estimate = quick_estimate(link, channel, frames, source)
        targets = torch.tensor(self.targets, device=tpnr_db.device)
        truth = link.channel(channel, targets)
        return Lesson(scenario, seeds, channel, tpnr_db, estimate, targets, truth)


def quick_estimate(link: Link, paths: Paths, frames: Tensor, source: draws.Source) -> Estimate:
    """A cheap model of ``link.sound``: the true taps plus the pilot's white noise."""
    layout = cast(PointPilot, link.layout)
    taps = EffectiveChannel(link.grid, layout.delay, layout.doppler)(paths, frames)
    return with_pilot_noise(link, taps, source)


def with_pilot_noise(link: Link, taps: Taps, source: draws.Source) -> Estimate:
    """True ``taps`` as the link's point pilot would show them, if no data leaked in."""
    layout = cast(PointPilot, link.layout)
    noise_var = checks.as_variance("noise_var", link.noise_var, taps.values)
    noise_var = noise_var.expand(taps.batch_shape)
    tap_var = noise_var / layout.pilot_energy
    noisy = taps.with_values(AWGN()(taps.values, tap_var[..., None, None], generator=source))
    return Estimate(noisy, tap_var, noisy, tap_var * taps.values.shape[-2:].numel(), noise_var)
